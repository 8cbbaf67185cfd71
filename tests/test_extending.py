"""The model, payoff and method of docs/extending.md, which use public names alone, work with the built-in ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate
from scipy.stats import norm

import jaxmc as mc
from jaxmc.finance.models.custom import PerPathDynamics
from jaxmc.finance.payoffs.wrapper import Wrapper
from jaxmc.sampling.base import Learner
from tests import oracles
from tests.support import KEY, assert_agrees, assert_close, black, curvature, examples_of, extending_page, slopes

BLOCKS = examples_of("docs/extending.md") + examples_of("docs/interfaces.md")
price = functools.partial(mc.price, key=KEY, samples=1 << 16, method=mc.Sobol())
POINT = np.array([100.0, 90.0, 1.5, 0.3, 0.05])


@pytest.fixture(scope="module")
def page():
    return extending_page()


def reverting_call(point):
    spot, level, speed, vol, rate = point
    variance = vol**2 * -np.expm1(-2 * speed) / (2 * speed)
    return black(level * (spot / level) ** np.exp(-speed) * np.exp(variance / 2), 95.0, variance**0.5, np.exp(-rate))


def autocall(spot):
    """Under Black-Scholes with a volatility of 0.2 and a rate of 0.05."""

    def second_year(x):
        lower = (x - np.log(100) + 0.03) / 0.2
        return 116 * np.exp(-0.05) * norm.cdf(lower) + np.exp(x) * norm.cdf(-lower - 0.2)

    law = norm(np.log(spot) + 0.03, 0.2)
    later = integrate.quad(lambda x: law.pdf(x) * second_year(x), 2, np.log(100), epsabs=1e-12, epsrel=1e-12)[0]
    return np.exp(-0.05) * (108 * law.sf(np.log(100)) + later)


def test_each_is_under_forty_lines():
    assert len(BLOCKS) == 8
    assert max(block.count("\n") for block in BLOCKS) < 40


def test_the_model(page):
    assert_agrees(price(page.commodity, mc.European(95.0, 1.0), method=mc.RIS()), reverting_call(POINT), error=0.003)


def test_the_payoff(page):
    assert_agrees(price(mc.BlackScholes(100.0, 0.2, 0.05), page.note), autocall(100.0), error=2e-4)


def test_the_method(page):
    model, payoff = mc.BlackScholes(100.0, 0.2), mc.European(150.0, 1.0)
    result = price(model, payoff, method=page.WeightedMean())
    assert_agrees(result, black(100.0, 150.0, 0.2), error=0.005)
    assert result.evaluations == result.samples + 2 * 4096
    assert price(model, payoff, method=result.proposal).value == result.value


@pytest.mark.long
def test_their_greeks(page):
    result = jax.jit(functools.partial(mc.greeks, samples=1 << 18, method=page.WeightedMean()))(
        page.commodity, mc.European(95.0, 1.0), key=KEY
    )
    first = slopes(reverting_call, POINT)
    assert_close(result.sensitivities, result.sensitivity_stderrs, first, 0.01)
    assert_close(result.vega.value, result.vega.stderr, first[3], 0.01)
    assert_close(result.gamma.value, result.gamma.stderr, curvature(reverting_call, POINT), 0.5)
    result = mc.greeks(mc.BlackScholes(100.0, 0.2, 0.05), page.note, key=KEY, samples=1 << 18, method=mc.Sobol())
    assert_close(result.delta.value, result.delta.stderr, slopes(lambda x: autocall(x[0]), POINT[:1]), 0.01)


class _Pair(mc.CustomModel):
    spot: np.ndarray

    drivers, default_steps, continuous = 2, 16, True

    def start(self):
        return self.spot

    def step(self, state, time, dt, normals):
        return state * jnp.exp(0.2 * jnp.sqrt(dt) * normals - 0.02 * dt)

    def observe(self, state, time):
        return state, 1.0


@pytest.mark.long
def test_a_model_of_several_assets_under_a_continuous_barrier():
    def exact(spots):
        return oracles.barrier((spots[1], 0.2, 0.0, 0.0), 100.0, 1.0, "call", 85.0, "down", "out")

    spots, payoff = np.array([50.0, 100.0]), mc.Barrier(mc.European(100.0, 1.0, on=mc.Basket([0, 1])), [1.0, 85.0])
    result = mc.greeks(_Pair(spots), payoff, key=KEY, samples=1 << 18, method=mc.Sobol())
    assert_agrees(result.price, exact(spots), error=0.001)
    assert_close(result.delta.value[1], result.delta.stderr[1], slopes(exact, spots)[1], 0.01)
    assert_close(result.gamma.value[1], result.gamma.stderr[1], curvature(exact, spots, 1), 0.1)
    assert (result.vega, result.rho) == (None, None)


def test_mistakes_are_named(page):
    class OneAmount(page.Autocall):
        def cash_flows(self, path):
            return path[-1, 0]

    class NoWeight(page.WeightedMean):
        def sample(self, normals):
            return normals, normals

    class Forgetful(page.MeanReverting):
        def step(self, state, time, dt, normals):
            return normals

    for message, model, payoff, method in [
        ("`cash_flows`", page.commodity, OneAmount((1.0, 2.0), 100.0, 8.0), mc.Crude()),
        ("`sample`", page.commodity, page.note, NoWeight()),
        ("`step`", Forgetful(*POINT), page.note, mc.Crude()),
        ("`vol` must be finite", page.MeanReverting(1.0, 1.0, 1.0, np.nan, 0.0), page.note, mc.Crude()),
        ("`spot` must be a number or a flat array", _Pair([1.0, 2.0]), page.note, mc.Crude()),
    ]:
        with pytest.raises(ValueError, match=message):
            price(model, payoff, method=method)


def test_a_short_rate_model_prices_a_caplet(page):
    """Under the forward measure Vasicek's rate is normal."""
    (r0, speed, level, vol), strike, maturity = (0.03, 0.5, 0.04, 0.01), 0.035, 2.0
    duration = -np.expm1(-speed * maturity) / speed
    variance = vol**2 * -np.expm1(-2 * speed * maturity) / (2 * speed)
    log_bond = (
        (level - vol**2 / speed**2 / 2) * (duration - maturity) - (vol * duration) ** 2 / speed / 4 - duration * r0
    )
    gap = level + (r0 - level) * np.exp(-speed * maturity) - (vol * duration) ** 2 / 2 - strike
    exact = (
        1000 * np.exp(log_bond) * (gap * norm.cdf(gap / variance**0.5) + variance**0.5 * norm.pdf(gap / variance**0.5))
    )
    assert_agrees(price(page.Vasicek(r0, speed, level, vol), mc.Caplet(strike, maturity, 1000.0)), exact, error=0.002)


def test_a_model_must_say_that_it_is_of_the_short_rate(page):
    with pytest.raises(ValueError, match=r"got MeanReverting.*is_short_rate = True"):
        price(page.commodity, mc.Caplet(0.03, 1.0))
    with pytest.raises(ValueError, match=r"European needs a `model` of asset prices.*Vasicek"):
        price(page.Vasicek(0.03, 0.5, 0.04, 0.01), mc.European(0.03, 1.0))


class _Switching(mc.CustomModel):
    """Its volatility goes from 10% to 40% at `switch`. A step is exact unless it straddles that date."""

    spot: float
    switch: float

    default_steps, continuous = None, True

    def mandatory_times(self):
        return [self.switch, 5.0]

    def start(self):
        return self.spot

    def step(self, state, time, dt, normals):
        vol = jnp.where(time + dt / 2 < self.switch, 0.1, 0.4)
        return state * jnp.exp(vol * jnp.sqrt(dt) * normals[0] - vol**2 * dt / 2)

    def observe(self, state, time):
        return state, 1.0


def switching_call(point):
    spot, switch = point
    return black(spot, 100.0, np.sqrt(0.1**2 * min(switch, 1) + 0.4**2 * max(1 - switch, 0)))


@pytest.mark.parametrize("switch", [0.0, 0.3, 1.0, 2.0])
def test_a_model_adds_its_dates_to_the_grid(switch):
    assert_agrees(
        price(_Switching(100.0, switch), mc.European(100.0, 1.0)), switching_call([100.0, switch]), error=1e-3
    )


def test_a_bad_date_of_a_model_is_named():
    with pytest.raises(ValueError, match=r"`mandatory_times` must be at least 0.*got -1"):
        price(_Switching(100.0, -1.0), mc.European(100.0, 1.0))


@pytest.mark.long
def test_a_derivative_in_a_models_date_is_right_or_nan_and_never_zero():
    call, (delta, slope) = mc.European(100.0, 1.0), slopes(switching_call, np.array([100.0, 0.3]))
    assert jax.grad(lambda switch: price(_Switching(100.0, switch), call).value)(0.3) == pytest.approx(slope, rel=0.01)
    result = mc.greeks(_Switching(100.0, 0.3), call, key=KEY, samples=1 << 16, method=mc.Sobol())
    assert_close(result.delta.value, result.delta.stderr, delta, 0.01)
    assert result.ok
    assert np.isnan(result.sensitivities.switch)


def test_a_users_fields_may_have_the_names_of_the_engines_members(page):
    def crowded(given, base):
        """`given`, with a field for each member of `base` that its own class lacks."""
        kind = type(given)
        names = {name for inner in base.__mro__ for name in vars(inner) if name[0] != "_"} | {"maturity", "dates"}
        fields = dict.fromkeys(names - set(dir(kind)) - set(vars(given)), 1.0)
        assert len(fields) > 5
        return type(kind)("Crowded", (kind,), {"__annotations__": dict.fromkeys(fields, float), **fields})(
            **vars(given)
        )

    model, payoff = crowded(page.commodity, PerPathDynamics), crowded(page.note, Wrapper)
    result = price(model, payoff, method=crowded(page.WeightedMean(), Learner))
    assert result.value == price(page.commodity, page.note, method=page.WeightedMean()).value
