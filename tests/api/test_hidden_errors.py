"""Errors that no spread of the draws shows: rounding, a slow scheme, an unseen tail and wrong weights."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import log_ndtr, ndtr
from jax.tree_util import Partial
from scipy import stats

import jaxmc as mc
from tests import oracles
from tests.support import KEY, assert_agrees

expectation = functools.partial(mc.expectation, key=KEY, samples=1 << 16)
price = functools.partial(mc.price, key=KEY, method=mc.Sobol())
quietly = functools.partial(warnings.catch_warnings, action="ignore", category=mc.EstimateWarning)


def _gumbel_beyond(level, g):
    return -jnp.log(-jnp.log(ndtr(g[0]))) > level


@pytest.mark.long
@pytest.mark.parametrize(("level", "error"), [(2.0, 1e-3), (8.0, 1e-3), (12.0, 0.02), (14.0, 0.1)])
def test_the_rounding_of_a_normal_probability_counts_in_the_error(level, error):
    assert_agrees(expectation(Partial(_gumbel_beyond, level), 1), stats.gumbel_r.sf(level), error=error)


@pytest.mark.long
@pytest.mark.parametrize("level", [17.0, 23.0])
def test_an_event_that_rounding_makes_has_a_status_that_names_the_remedy(level):
    with pytest.warns(mc.EstimateWarning, match="from_normal"):
        assert expectation(Partial(_gumbel_beyond, level), 1).status == mc.Status.PRECISION_LIMIT


@pytest.mark.long
def test_from_normal_gives_that_event():
    gumbel = mc.from_normal(stats.gumbel_r())
    assert_agrees(expectation(lambda g: gumbel(g[0]) > 23, 1), 1.026188e-10, error=0.01)


@pytest.mark.long
def test_a_probability_that_loses_no_digits_costs_no_precision():
    result = expectation(lambda g: ndtr(g[0] - 1), 1, samples=1 << 20, method=mc.Sobol())
    assert_agrees(result, stats.norm.cdf(-(0.5**0.5)), error=1e-5)


MARKET = 100.0, 0.2, 0.03, 0.0


@pytest.mark.long
@pytest.mark.parametrize("low", [99.9, 99.99, 99.997])
def test_the_rounding_of_a_level_beside_the_spot_counts_in_the_error(low):
    model, resolution = mc.BlackScholes(*MARKET), np.finfo(np.float32).eps / (1 - low / 100)
    no_touch = np.exp(-0.03) - oracles.one_touch(MARKET, low, 1.0)
    digital = mc.Digital(1.0, 1.0)
    for payoff, exact in [
        (mc.Touch((low, 150.0), 1.0, "no"), oracles.double_no_touch(MARKET, low, 150.0, 1.0)),
        (mc.Touch(low, 1.0, "no"), no_touch),
        (mc.Barrier(digital, low), no_touch),
    ]:
        assert_agrees(price(model, payoff), exact, error=resolution)
    # What is paid on a touch hardly depends on the level.
    assert_agrees(price(model, mc.Touch(low, 1.0)), np.exp(-0.03) - no_touch, error=5e-6)


@pytest.mark.long
@pytest.mark.parametrize("strike", [99.997, 100.001, 100.007])
def test_the_rounding_of_a_strike_counts_where_the_spot_hardly_moves(strike):
    deviation = 0.02 * 1e-4**0.5
    exact = stats.norm.cdf(np.log(100 / strike) / deviation - deviation / 2)
    assert_agrees(price(mc.BlackScholes(100.0, 0.02), mc.Digital(strike, 1e-4)), exact, error=1e-3)


class Rough(mc.CustomModel):
    """It ends as a standard normal, and its scheme has the order 2 × `hurst`."""

    spot: float
    hurst: float

    def start(self):
        return self.spot

    def step(self, state, time, dt, normals):
        return state + jnp.sqrt(2 * self.hurst * dt) * (1 - time) ** (self.hurst - 0.5) * normals[0]

    def observe(self, state, time):
        return state, 1.0


@pytest.mark.long
def test_the_order_of_convergence_is_measured():
    def call(hurst):
        return price(Rough(1.0, hurst), mc.European(1.0, 1.0), samples=1 << 14)

    for hurst, error in [(0.2, 0.1), (0.3, 0.02), (0.45, 0.002)]:
        result = call(hurst)
        assert_agrees(result, 0.398942, error=error)
        assert abs(result.value - 0.398942) < 2.5 * result.stderr
    with pytest.warns(mc.EstimateWarning):
        assert call(0.05).status == mc.Status.STEP_BIAS


def _pareto(index, g):
    return jnp.exp(-log_ndtr(-g[0]) / index)


def pareto_risks(index):
    with quietly():
        keys = jax.random.split(KEY, 20)
        return [mc.tail_risk(Partial(_pareto, index), 1, 0.99, key=key, samples=1 << 16, throw=False) for key in keys]


@pytest.mark.long
@pytest.mark.parametrize("index", [3.0, 2.0, 1.5, 1.3])
def test_a_pareto_shortfall_is_right_or_has_a_status(index):
    exact = 100 ** (1 / index) * index / (index - 1)
    trusted = [risk.shortfall for risk in pareto_risks(index) if risk.ok]
    assert len(trusted) >= (19 if index >= 2 else 4)
    assert all(abs(figure.value - exact) < 3.5 * figure.stderr < 0.1 * exact for figure in trusted)


@pytest.mark.long
def test_an_infinite_shortfall_is_never_ok():
    assert not any(risk.ok for risk in pareto_risks(0.95))


class Widened(mc.CustomMethod):
    """It is right if `jacobian` is 1 and `constant` is 0."""

    scale: float
    shift: float = 0.0
    jacobian: float = 1.0
    constant: float = 0.0

    def sample(self, normals):
        point = self.scale * normals + self.shift
        log_volume = self.jacobian * len(normals) * jnp.log(self.scale)
        return point, (normals @ normals - point @ point) / 2 + log_volume + self.constant


def _exceeds(level, g):
    return g.sum() > level * 2**0.5


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [
        Widened(2.0, jacobian=0.0),
        Widened(1.01, 3.0, jacobian=0.0),
        Widened(2.0, jacobian=0.5),
        Widened(1.0, constant=0.1),
    ],
    ids=["no Jacobian", "none far out", "half of it", "a constant"],
)
def test_wrong_weights_have_a_status(method):
    with pytest.warns(mc.EstimateWarning, match="Jacobian"):
        assert expectation(Partial(_exceeds, 1.0), 2, method=method).status == mc.Status.WRONG_WEIGHTS


class UpperHalf(mc.CustomMethod):
    """Its weights average 1/2, as it draws only where something is paid."""

    def sample(self, normals):
        along = normals.sum() / 2
        return normals + jnp.abs(along) - along, jnp.log(0.5)


@pytest.mark.long
@pytest.mark.parametrize(("method", "level"), [(Widened(2.0), 1.0), (Widened(1.0, 4.0), 5.5), (UpperHalf(), 1.0)])
def test_right_weights_need_not_seem_to_average_1(method, level):
    assert_agrees(expectation(Partial(_exceeds, level), 2, method=method), stats.norm.sf(level), error=0.02)
