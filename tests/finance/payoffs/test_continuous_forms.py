"""A continuous form has the mean of the plain one, under every model that allows it, and does not jump."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc.core.functions import in_working_precision
from jaxmc.finance.payoffs.crossing.band import Band
from jaxmc.finance.pricing import Pricing
from tests.support import KEY, assert_close

LONG = pytest.mark.long
PATHS = 1 << 17
CALL, NOTE = mc.European(95.0, 1.0), mc.Autocallable(1.0, 4, 0.03, coupon_level=0.85, knock_in=0.8)
OPPOSED = [[1, -0.6, -0.6], [-0.6, 1, 0], [-0.6, 0, 1]]
MODELS = {
    "Heston": mc.Heston(100.0, 0.06, 1.5, 0.06, 0.6, -0.7, 0.03),
    "Merton": mc.Merton(100.0, 0.2, 3.0, -0.1, 0.15, 0.03),
    "LocalVol": mc.LocalVol(100.0, lambda t, s: 2.5 * s**-0.5, 0.03),
    "SDE": mc.SDE(100.0, lambda t, x: 0.0, lambda t, x: x[1] * jnp.array([x[0], 0.8]), 0.03, -0.6, factors=0.25),
    "a matrix": mc.BlackScholes(
        [100.0, 80.0, 90.0], [0.2, 0.3, 0.0], 0.03, correlation=[[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]]
    ),
    "no common direction": mc.BlackScholes([100.0] * 3, 0.25, 0.03, correlation=OPPOSED),
}
ONE, TWO = mc.BlackScholes(100.0, 0.25, 0.05), mc.BlackScholes([100.0, 90.0], [0.2, 0.3], 0.05, correlation=0.4)
CONTRACTS = {
    "a rebate": (ONE, mc.Barrier(CALL, 120.0, "up", dates=6, rebate=3.0)),
    "today among the dates": (ONE, mc.Barrier(mc.Asian(100.0, 1.0, 3), 90.0, dates=[0.0, 0.4, 0.9], rebate=1.0)),
    "two levels on a digital": (
        ONE,
        mc.Barrier(mc.Barrier(mc.Digital(100.0, 1.0, "put"), 85.0, dates=4), 115.0, "up", dates=3),
    ),
    "nested rebates": (ONE, mc.Barrier(mc.Barrier(CALL, 85.0, dates=4, rebate=2.0), 125.0, "up", dates=3, rebate=5.0)),
    "around a note": (ONE, mc.Barrier(NOTE, 0.75, dates=8)),
    "a level for each asset": (TWO, mc.Barrier(mc.European(90.0, 1.0, on=mc.Basket()), [85.0, 70.0], dates=4)),
    "the best asset": (TWO, mc.Digital(110.0, 1.0, on=mc.BestOf(), pays="asset")),
    "the worst asset": (TWO, mc.Barrier(mc.European(80.0, 1.0, on=mc.WorstOf()), 105.0, "up", dates=4)),
    "rare jumps": (mc.Merton(100.0, 0.1, 0.009, -1.0, 0.3), mc.Asian(95.0, 1.0, 6, "put")),
    "jumps on many dates": (mc.Merton(100.0, 0.1, 4.0, -0.1, 0.2), mc.Lookback(None, 1.0, dates=40)),
}


def paths_of(model, payoff, steps=8):
    return in_working_precision(Pricing(model, payoff, steps).for_method(None)).integrand(0)


def assert_same_mean(paths):
    noise = np.random.default_rng(0).standard_normal((paths.dim, PATHS), np.float32)
    plain, recast = (
        np.asarray(jax.jit(lambda f, z: f(z))(form, noise), float) for form in (paths, paths.equivalent_form())
    )
    stderr = np.std(plain - recast) / PATHS**0.5
    assert abs(plain.mean() - recast.mean()) <= 4 * stderr + 1e-6 * plain.mean()
    assert stderr < 0.03 * plain.mean()


@pytest.mark.parametrize("name", [name if name == "Heston" else pytest.param(name, marks=LONG) for name in MODELS])
def test_an_autocallable_keeps_its_mean_under_each_model(name):
    assert_same_mean(paths_of(MODELS[name], NOTE))


@pytest.mark.parametrize(
    "name", [name if "two levels" in name else pytest.param(name, marks=LONG) for name in CONTRACTS]
)
def test_each_contract_keeps_its_mean(name):
    assert_same_mean(paths_of(*CONTRACTS[name], steps=None))


def test_an_autocallable_does_not_jump_along_a_line_through_the_noise():
    paths = paths_of(TWO, NOTE)
    line = np.outer(np.random.default_rng(0).uniform(0.5, 1, paths.dim), np.linspace(-2, 2, 4096)).astype(np.float32)
    plain, continuous = (
        np.abs(np.diff(jax.jit(lambda f, z: f(z))(form, line))).max() for form in (paths, paths.equivalent_form())
    )
    assert plain > 10 > 0.1 > continuous


@pytest.mark.parametrize(
    ("low", "high"), [(None, -7.5), (None, 1.0), (8.0, None), (-0.5, 2.0), (6.0, 6.5), (-7.0, -6.0)]
)
def test_a_band_keeps_the_rank_of_a_normal_even_far_out(low, high, precision):
    normal = jnp.linspace(-3, 3, 13)
    band = Band(*(None if cut is None else jnp.full_like(normal, cut) for cut in (low, high)))
    points, inside, outside = jax.jit(Band.draw)(band, normal)
    law = stats.truncnorm(low or -np.inf, high or np.inf)
    np.testing.assert_allclose(points, law.ppf(stats.norm.cdf(np.asarray(normal, float))), rtol=5e-5, atol=1e-5)
    np.testing.assert_allclose(inside, stats.norm.pdf(law.mean()) / law.pdf(law.mean()), rtol=2e-5)
    np.testing.assert_allclose(inside + outside, 1, rtol=1e-6)


@LONG
@pytest.mark.parametrize("is_traced", [False, True])
def test_greeks_fall_back_on_a_ramp_where_the_diffusion_cannot_smooth_the_jump(is_traced):
    """Without any diffusion, the continuous form's paths would have a delta of 0."""

    def delta(vol):
        model = mc.Merton(100.0, vol, 8.0, 0.0, 0.1)
        return mc.greeks(model, mc.Digital(110.0, 1.0), key=KEY, samples=1 << 16, method=mc.Crude()).delta

    counts = np.arange(1, 60)
    means, deviations = -8 * np.expm1(0.005), 0.1 * np.sqrt(counts)
    expected = stats.poisson.pmf(counts, 8) @ stats.norm.pdf(np.log(1.1), means, deviations) / 100
    found = (jax.jit(delta) if is_traced else delta)(0.0)
    assert_close(found.value, found.stderr, expected, 0.03)


@LONG
@pytest.mark.parametrize(
    "model",
    [
        mc.BlackScholes(100.0, mc.Piecewise([0.9], [0.2, 0.0])),
        mc.LocalVol(100.0, lambda t, s: jnp.where(t < 0.89, 0.2, 0.0), continuous=True),
    ],
    ids=["curve", "function"],
)
def test_greeks_see_a_jump_that_follows_a_period_without_volatility(model):
    payoff, deviation = mc.Barrier(mc.Digital(100.0, 1.0), 1.0, dates=[0.9, 1.0]), 0.2 * 0.9**0.5
    delta = mc.greeks(model, payoff, key=KEY, samples=1 << 16, steps=10).delta
    assert_close(delta.value, delta.stderr, stats.norm.pdf(deviation / 2) / (100 * deviation), 0.02)


@LONG
def test_greeks_see_a_jump_while_a_heston_variance_stays_at_zero():
    """The continuous form's paths would give a delta of 0.66."""
    payoff = mc.Barrier(mc.European(100.0, 1.0), 115.0, "up", dates=26)

    def run(entry, spot, samples):
        model = mc.Heston(spot, 0.04, 0.5, 0.04, 1.0, -0.9, rate=0.05)
        return entry(model, payoff, key=KEY, samples=samples, steps=26, method=mc.Crude())

    delta = run(mc.greeks, 100.0, 1 << 17).delta
    bumped = (run(mc.price, 100.25, 1 << 22).value - run(mc.price, 99.75, 1 << 22).value) / 0.5
    assert_close(delta.value, delta.stderr, float(bumped), 0.05)


@LONG
def test_a_continuous_form_leaves_the_factors_of_an_sde_in_their_domain():
    model = mc.SDE(
        100.0,
        lambda t, x: jnp.array([0.0, 6 * (0.04 - x[1])]),
        lambda t, x: jnp.sqrt(x[1]) * jnp.array([x[0], 0.2]),
        correlation=-0.8,
        factors=0.04,
    )
    paths = paths_of(model, mc.Barrier(CALL, 95.0, dates=2), steps=64)
    assert_same_mean(paths)


def test_a_spot_on_a_level_today_counts_alike_in_both_forms(precision):
    """0.6 × 100 rounds up in float32, and 0.55 × 100 in float64."""
    for spot in (55.0, 60.0):
        note = mc.Autocallable(1.0, [0.0, 0.5, 1.0], 0.05, coupon_level=spot / 100, knock_in=0.5, reference=100.0)
        assert_same_mean(paths_of(mc.BlackScholes(spot, 0.25, 0.03), note, steps=None))
