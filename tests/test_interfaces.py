"""Every model, payoff and method keeps the contract that its base class states, the users' examples too."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc.api.price import problem_of
from jaxmc.core.checks import enforce, replaced
from jaxmc.core.functions import in_working_precision
from jaxmc.core.numerics import take_rows
from jaxmc.exercise.problem import ExercisePricing
from jaxmc.exercise.radial import Radial
from jaxmc.finance.grid import Grid
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bandwidth
from jaxmc.finance.models.base import Dynamics, Model, Needs
from jaxmc.finance.payoffs.base import CashFlows, Payoff
from jaxmc.finance.payoffs.traits import smoothing
from jaxmc.finance.payoffs.wrapper import Wrapper
from jaxmc.finance.scheme import Scheme
from jaxmc.sampling.base import Method, Proposal
from tests.exercise.cases import MARKET, PUT, SAVED
from tests.finance.scripts.cases import PHOENIX
from tests.support import KEY, assert_agrees, assert_close, beyond, extending_page

PATHS = 64


ONE, TWO = mc.BlackScholes(100.0, 0.2, 0.05), mc.BlackScholes([100.0, 90.0], [0.2, 0.3], 0.05, correlation=0.4)
RATE, CALL = mc.CIR(0.05, 0.5, 0.05, 0.1), mc.European(100.0, 1.0)
MODELS = {
    "BlackScholes": lambda: TWO,
    "Merton": lambda: mc.Merton(100.0, 0.2, 2.0, -0.1, 0.15, 0.03),
    "Heston": lambda: mc.Heston(100.0, 0.04, 1.5, 0.04, 0.3, -0.7, 0.03),
    "Heston on two assets": lambda: mc.Heston([100.0, 90.0], 0.04, 1.5, [0.04, 0.06], 0.3, -0.7, correlation=0.8),
    "Bates": lambda: mc.Bates(100.0, 0.04, 1.5, 0.04, 0.3, -0.7, 2.0, -0.1, 0.15, 0.03),
    "Quanto": lambda: mc.Quanto(MODELS["Bates"](), 0.1, 0.3, 0.05),
    "RoughBergomi": lambda: mc.RoughBergomi(100.0, 0.04, 1.9, 0.1, -0.8, 0.03),
    "LocalVol": lambda: mc.LocalVol(100.0, lambda t, s: 2 * s**-0.5),
    "StochasticLocalVol": lambda: mc.StochasticLocalVol(MODELS["Heston"](), lambda t, s: 10 * s**-0.5),
    "CIR": lambda: RATE,
    "HullWhite": lambda: mc.HullWhite(mc.Piecewise([0.1], [0.02, 0.03]), 0.1, mc.Piecewise([0.2], [0.01, 0.02])),
    "a random rate": lambda: mc.Merton(
        100.0, 0.2, 2.0, -0.1, 0.15, mc.HullWhite(0.03, 0.0, 0.01), rate_correlation=0.5
    ),
    "SDE": lambda: mc.SDE(1.0, lambda t, x: -x, lambda t, x: 0.3, lambda t, x: x[1], factors=0.02),
    "CustomModel": lambda: extending_page().commodity,
    "CustomModel of a rate": lambda: extending_page().Vasicek(0.03, 0.5, 0.04, 0.01),
    "least": lambda: extending_page().Bachelier(100.0, 20.0),
}
PAYOFFS = {
    "European": lambda: (TWO, mc.European(95.0, 1.0, on=mc.Basket())),
    "Digital": lambda: (TWO, mc.Digital(95.0, 1.0, on=mc.WorstOf())),
    "Asian": lambda: (TWO, mc.Asian(None, 1.0, 4, on=mc.BestOf())),
    "Lookback": lambda: (ONE, mc.Lookback(None, 1.0)),
    "Lookback on dates": lambda: (ONE, mc.Lookback(100.0, 1.0, dates=4)),
    "Caplet": lambda: (RATE, mc.Caplet(0.05, 1.0)),
    "Swap": lambda: (RATE, mc.Swap(0.03, [-0.5, 0.5, 1.0, 1.5], fixing=0.04)),
    "Cap": lambda: (RATE, mc.Cap(0.05, [0.5, 1.0, 1.5])),
    "Swaption": lambda: (RATE, mc.Swaption(mc.Swap(0.05, [1.0, 2.0, 3.0]))),
    "Barrier": lambda: (ONE, mc.Barrier(CALL, 90.0, rebate=1.0)),
    "Barrier on dates": lambda: (ONE, mc.Barrier(mc.Barrier(CALL, 90.0, dates=4, rebate=1.0), 110.0, "up", "in", 2)),
    "Touch": lambda: (ONE, mc.Touch((80.0, 130.0), 1.0, "no")),
    "Touch on dates": lambda: (TWO, mc.Touch(100.0, 1.0, dates=4, on=mc.Asset(1))),
    "Cliquet": lambda: (TWO, mc.Cliquet(1.0, 4, -0.05, 0.05, on=mc.Basket())),
    "Autocallable": lambda: (TWO, mc.Autocallable(1.0, 2, 0.03, 1.0, 0.9, 0.8, 4, memory=True)),
    "PathPayoff": lambda: (ONE, mc.PathPayoff(lambda s: s[1, 0] > s[0, 0], [0.5, 1.0])),
    "Script": lambda: (TWO, mc.Script(PHOENIX, dates=[0.5, 1.0], coupon=0.03, coupon_level=0.9, knock_in=0.8, lag=0.1)),
    "Bermudan": lambda: (MARKET, mc.Bermudan(PUT, [0.25, 0.5])),
    "American": lambda: (MARKET, mc.American(PUT)),
    "CustomPayoff": lambda: (ONE, extending_page().note),
    "least": lambda: (ONE, extending_page().Annuity(1.0)),
}
METHODS = {
    **{kind.__name__: kind for kind in (mc.Auto, mc.Sobol, mc.Crude, mc.RIS, mc.ADIS, mc.NADIS, mc.PMC)},
    **{kind.__name__: kind for kind in (mc.Mixture, mc.CrossEntropy, mc.ModeShift)},
    "Shift": lambda: mc.Shift(0.5),
    "Drift": lambda: mc.Drift(lambda t, spots: spots / 200),
    "CustomMethod": lambda: extending_page().WeightedMean(),
    "least": lambda: extending_page().Widened(1.1),
}


def subclasses(base):
    return {name for name in mc.__all__ if isinstance(kind := getattr(mc, name), type) and issubclass(kind, base)}


def test_every_public_class_is_held_to_its_interface():
    for base, listed, users in (
        (Model, MODELS, "CustomModel"),
        (Payoff, PAYOFFS, "CustomPayoff"),
        (Method, METHODS, "CustomMethod"),
    ):
        assert users in subclasses(base) <= set(listed)


def layout(tree):
    return jax.tree.map(lambda array: (array.shape, array.dtype), tree)


def normals(*shape):
    return np.random.default_rng(0).standard_normal((*shape, PATHS)).astype(np.float32)


@pytest.mark.parametrize("name", MODELS)
def test_a_model(name):
    model = in_working_precision(MODELS[name]().as_dynamics())
    assert not enforce(model.checks())

    kind = model.scheme(Needs())

    @functools.partial(jax.jit, static_argnums=2)
    def walk(model, noise, kind=kind):
        """A step of a quarter, and then one of length 0."""
        scheme, times = kind(model), jnp.array([0.0, 0.25, 0.25])
        intervals, discounts = Interval.between(times, jnp.ones(3, bool), jnp.ones(3, bool)), model.discount(times)
        intervals = intervals._replace(discounts=(discounts[:-1], discounts[1:]))
        intervals = intervals._replace(terms=scheme.terms(model, intervals))
        state, variances = scheme.start(PATHS), []
        markets = [scheme.market(state, Interval.at())]
        for index in range(2):
            interval, before = take_rows(intervals, index), state
            state = scheme.step(before, interval, noise[index])
            assert layout(state) == layout(before)
            markets.append(scheme.market(state, interval._replace(terms=None)))
            variances.append(scheme.bridge(before, state, interval, noise[index]).variances)
        return [(market.spots, market.discount) for market in markets], variances

    noise = normals(2, model.drivers)
    (today, later, padded), variances = jax.device_get(walk(model, noise))
    assert today[0].shape == later[0].shape == (model.assets, PATHS)
    np.testing.assert_allclose(today[0].T, np.broadcast_to(model.spot, (PATHS, model.assets)), rtol=1e-6)
    assert np.all(today[1] == 1)
    assert np.all(later[0].std(axis=1) > 0)
    assert np.all(np.isfinite(later[0]) & (later[1] > 0))
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-6), padded, later)
    np.testing.assert_allclose(walk(model, noise[..., ::-1])[0][1][0], later[0][:, ::-1], rtol=1e-6)
    assert np.all(variances[0] > 0)
    assert np.all(variances[1] == 0)
    unmoved = jax.jit(lambda model: model.bumped(*model.zero_bumps))(model)
    np.testing.assert_allclose(walk(unmoved, noise, kind.for_derivatives())[0][1][0], later[0], rtol=1e-6)


@pytest.mark.parametrize("name", PAYOFFS)
def test_a_payoff(name):
    problem = problem_of(*PAYOFFS[name](), 4)
    if isinstance(problem, ExercisePricing):
        problem = replaced(problem.with_payoff(approximator=Radial(16)), rules=mc.load_policy(SAVED)._rules)
    problem = in_working_precision(problem)
    (steps, drivers), payoff = problem.shape, problem.payoff
    noise, padded = normals(steps + 2, drivers).reshape(-1, PATHS), np.r_[0 : steps + 1, steps, steps]

    @jax.jit
    def values(problem, noise):
        paths, longer = problem.integrand(), problem.on(Grid(problem.grid().times[padded], None))
        # Unless the payoff says that it jumps, a bandwidth must change nothing. If it does, a tiny one changes little.
        width = 0.5 if smoothing(payoff).discontinuity is None else 1e-6
        bandwidth = Bandwidth(
            jnp.full((problem.model.assets, 1), width), jnp.array(width), jnp.arange(PATHS, dtype=np.uint32)
        )
        own = noise[: paths.dim]
        return paths(own), longer(noise), replaced(paths, bandwidth=bandwidth)(own)

    plain, with_padding, smoothed = jax.device_get(values(problem, noise))
    assert layout(plain) == ((PATHS,), np.float32)
    assert np.isfinite(plain).all()
    assert plain.std() > 0
    for other in (with_padding, smoothed, values(problem, noise[:, ::-1])[0][::-1]):
        np.testing.assert_allclose(other, plain, atol=1e-4 * plain.max())


@pytest.mark.long
@pytest.mark.parametrize("name", METHODS)
def test_a_method(name):
    mean = functools.partial(mc.expectation, beyond(1), 2, key=KEY, samples=1 << 14)
    if name == "Drift":  # The same event, with a spot to look at.
        event = mc.BlackScholes(100.0, 0.2), mc.Digital(100 * np.exp(0.18), 1.0)
        mean = functools.partial(mc.price, *event, key=KEY, samples=1 << 14)
    first = mean(method=METHODS[name]())
    assert_agrees(first, stats.norm.sf(1), error=0.02)
    assert first.evaluations >= first.samples >= 1 << 14
    assert isinstance(first.proposal, Proposal)
    again, in_chunks = mean(method=first.proposal), mean(method=first.proposal, chunk_size=256)
    assert_agrees(again, stats.norm.sf(1), error=0.02)
    assert again.evaluations == again.samples
    assert float(in_chunks.value) == pytest.approx(float(again.value), rel=1e-5)


def test_a_new_model_scheme_or_payoff_needs_at_most_five_members():
    for kind in (Dynamics, Scheme, CashFlows):
        assert len({name for name in (*kind.__abstractmethods__, *kind.__abstractvars__) if name[0] != "_"}) <= 5
    price, page = functools.partial(mc.price, key=KEY, samples=1 << 14, method=mc.Crude()), extending_page()
    assert_agrees(price(page.Bachelier(100.0, 20.0), CALL), 20 / np.sqrt(2 * np.pi), error=0.02)
    assert_agrees(price(ONE, page.Annuity(1.0)), 400.0, error=0.002)
    # A barrier withholds what falls due within it, and pays all of that if it is never hit.
    assert_agrees(price(ONE, mc.Barrier(page.Annuity(1.0), 1.0, dates=4)), 400.0, error=0.002)


@pytest.mark.long
def test_the_least_model_has_a_path_between_dates_and_greeks():
    model, options = extending_page().Bachelier(100.0, 20.0), {"key": KEY, "samples": 1 << 14, "method": mc.Crude()}
    # By the reflection principle.
    assert_agrees(mc.price(model, mc.Touch(90.0, 1.0), **options), 2 * stats.norm.sf(0.5), error=0.01)
    risks = mc.greeks(model, CALL, **options)
    figures = risks.delta, risks.vega
    assert_close([f.value for f in figures], [f.stderr for f in figures], [0.5, stats.norm.pdf(0)], 0.02)


def test_greeks_of_a_payoff_that_is_not_smoothable_are_refused():
    payoff = mc.Barrier(extending_page().Annuity(1.0), 1.0, dates=4)
    with pytest.raises(ValueError, match="the payoff does not say whether it jumps"):
        mc.greeks(ONE, payoff, key=KEY, samples=1 << 14, method=mc.Crude())


def test_a_wrapper_forwards_the_whole_interface_of_a_payoff():
    members = {name for base in Wrapper.__bases__ for name in vars(base) if name[0] != "_"}
    # The default `stripped` reaches any inner payoff.
    assert members - {"as_cash_flows", "stripped"} <= set(vars(Wrapper))
