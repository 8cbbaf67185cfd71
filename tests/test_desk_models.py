"""Heston, Merton, term structures, a grid of local volatilities, one's own SDE, and the bias of their steps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, special, stats

import jaxmc as mc
from jaxmc.core.special import exponential_from
from jaxmc.finance.models.poisson import Quantiles
from tests import oracles
from tests.support import KEY, assert_agrees, assert_sums_to, at_random, black, black_scholes

price = functools.partial(mc.price, key=KEY, samples=1 << 16, method=mc.Sobol())
CALL = mc.European(100.0, 1.0)
FELLER_BROKEN = 100.0, 0.04, 0.5, 0.04, 1.0, -0.9, 0.0, 0.0
LONG = pytest.mark.long


@LONG
@at_random
@given(
    variance=st.tuples(
        st.floats(0.01, 0.1), st.floats(0.5, 4), st.floats(0.02, 0.1), st.floats(0.1, 1), st.floats(-0.9, 0)
    ),
    strike=st.floats(90, 110),
    months=st.integers(6, 24),
)
def test_heston_matches_quantlib_and_put_call_parity(variance, strike, months):
    parameters, maturity = (100.0, *variance, 0.03, 0.01), months / 12
    call, put = (price(mc.Heston(*parameters), mc.European(strike, maturity, kind)) for kind in ("call", "put"))
    assert_agrees(call, oracles.heston(parameters, strike, maturity), error=0.01)
    assert_sums_to([call, put], [1, -1], 100 * np.exp(-0.01 * maturity) - strike * np.exp(-0.03 * maturity), error=0.08)


@pytest.mark.parametrize(("xi", "kappa"), [(0.0, 2.0), (1e-8, 2.0), (1e-8, 0.0), (1e-8, 3000.0)])
def test_heston_without_a_volatility_of_variance_is_black_scholes(xi, kappa):
    v0 = 0.09 if kappa < 10 else 0.04
    variance = 0.04 + (v0 - 0.04) * special.exprel(-kappa)
    result = price(mc.Heston(100.0, v0, kappa, 0.04, xi, -0.7, 0.05), CALL)
    assert_agrees(result, black_scholes(100, 100, variance**0.5, 0.05, 1), error=0.001)


def test_heston_at_its_edges():
    assert_agrees(price(mc.Heston(*FELLER_BROKEN), mc.European(90.0, 0.0)), 10.0, error=2e-4)
    assert_agrees(price(mc.Heston(100.0, 0.0, 1.0, 0.0, 0.5, 0.0, 0.05), CALL), -100 * np.expm1(-0.05), error=2e-4)
    for parameters in [(100.0, 0.0, 2.0, 0.04, 0.5, -0.5, 0.0, 0.0), (100.0, 0.04, 2.0, 0.04, 0.3, -1.0, 0.0, 0.0)]:
        nearby = np.clip(parameters, [0, 1e-9, 0, 0, 0, -1 + 1e-6, 0, 0], None)
        assert_agrees(price(mc.Heston(*parameters), CALL), oracles.heston(nearby, 100.0, 1.0), error=0.003)


@LONG
def test_heston_with_the_feller_condition_broken_has_a_bias_that_falls_with_the_step(precision):
    exact, payoff = oracles.heston(FELLER_BROKEN, 100.0, 10.0), mc.European(100.0, 10.0)
    coarse, finer, finest = (price(mc.Heston(*FELLER_BROKEN), payoff, steps=n, samples=1 << 18) for n in (10, 20, None))
    assert abs(coarse.value - exact) > 2 * abs(finer.value - exact) > 16 * finer.stderr
    assert_agrees(finest, exact, error=0.002)


def test_heston_keeps_the_forward_and_the_law_at_every_look():
    parameters = 100.0, 0.04, 1.0, 0.04, 0.6, -0.5, 0.0, 0.0
    payoff = mc.PathPayoff(
        lambda path: jnp.maximum(path[1, 0] - 100, 0) + (path[2, 0] - path[0, 0]) / 10, [0.1, 0.5, 1.0]
    )
    assert_agrees(price(mc.Heston(*parameters), payoff, steps=32), oracles.heston(parameters, 100.0, 0.5), error=0.003)


def test_a_call_with_an_infinite_variance_says_so_and_its_put_is_right():
    parameters = 100.0, 0.09, 0.5, 0.09, 1.0, 0.5, 0.0, 0.0  # The second moment explodes after 1.8 years.
    assert price(mc.Heston(*parameters), mc.European(100.0, 0.5)).ok
    with pytest.warns(mc.EstimateWarning, match="price the put"):
        assert price(mc.Heston(*parameters), mc.European(100.0, 2.0)).status == mc.Status.HEAVY_TAIL
    put = price(mc.Heston(*parameters), mc.European(100.0, 10.0, "put"))
    assert_agrees(put, oracles.heston(parameters, 100.0, 10.0, "put"), error=0.003)


@pytest.mark.parametrize("jump_rate", [0.0, 0.3, 15.9, 16.1, 200.0])
def test_merton_matches_its_series(precision, jump_rate):
    parameters = 100.0, 0.15, jump_rate, -0.1 / (1 + jump_rate) ** 0.5, 0.2 / (1 + jump_rate) ** 0.5, 0.05, 0.02
    assert_agrees(price(mc.Merton(*parameters), CALL), oracles.merton(parameters, 100.0, 1.0), error=0.001)


def test_a_count_has_the_rank_of_its_normal(float64):
    means, normals = np.array([1e-6, 0.5, 16.0, 16.5, 1e4]), np.linspace(-7, 7, 20_001)
    counts = jax.jit(lambda: jax.vmap(lambda row: row.count_at(normals))(Quantiles.of(jnp.asarray(means))))()
    wrong = counts != stats.poisson.ppf(stats.norm.cdf(normals), means[:, None])
    assert np.all(np.asarray(wrong) @ stats.norm.pdf(normals) * np.diff(normals)[0] < 3e-4)
    assert not np.asarray(wrong)[:3, np.abs(normals) < 6].any()


def test_an_exponential_has_the_rank_of_its_normal(precision):
    normals = jnp.linspace(-7, 7, 1001)
    tolerance = 2e-6 if precision == "float32" else 3e-11
    np.testing.assert_allclose(exponential_from(normals), -special.log_ndtr(-np.float64(normals)), tolerance, tolerance)


RATE, VOL = mc.Piecewise([0.5, 3.0], [0.02, 0.06]), mc.Piecewise([0.25, 2.0], [0.1, 0.3, 0.5])


@pytest.mark.parametrize(("maturity", "rate", "variance"), [(0.2, 0.004, 0.002), (1.0, 0.04, 0.07), (4.0, 0.22, 0.66)])
def test_term_structures_are_integrated_exactly(maturity, rate, variance):
    model = mc.BlackScholes(100.0, VOL, RATE, mc.Piecewise([0.1], [0.1, 0.0]))
    expected = black(100 * np.exp(rate - 0.01), 100.0, variance**0.5, np.exp(-rate))
    assert_agrees(price(model, mc.European(100.0, maturity)), expected, error=0.001)


def test_volatilities_that_change_out_of_step_keep_their_correlation():
    model = mc.BlackScholes([100.0] * 2, mc.Piecewise([0.5, 9.0], [[0.1, 0.4], [0.4, 0.1], [1, 1]]), correlation=0.9)
    result = price(model, mc.European(0.0, 1.0, on=mc.Basket([1, -1])))
    assert_agrees(result, black(100.0, 100.0, (0.17 - 2 * 0.9 * 0.04) ** 0.5), error=0.001)


def test_a_watch_follows_a_term_structure():
    """A rate in proportion to the variance is the constant model on another clock."""
    model = mc.BlackScholes(100.0, mc.Piecewise([0.5], [0.1, 0.07**0.5]), mc.Piecewise([0.5], [0.02, 0.14]))
    expected = oracles.barrier((100.0, 0.2, 0.08, 0.0), 100.0, 1.0, "call", 92.0, "down", "out", 5.0)
    assert_agrees(price(model, mc.Barrier(CALL, 92.0, rebate=5.0)), expected, error=3e-4)


@pytest.mark.parametrize("nodes", [1, 5, 40])
def test_a_grid_is_bilinear_and_flat_beyond(nodes):
    rng, times, spots = np.random.default_rng(0), np.array([0.2, 0.5, 1.0]), np.geomspace(60, 150, nodes)
    vols, queries = rng.uniform(0.1, 0.5, (2, 3, nodes)), rng.uniform(40, 170, (2, 50))
    at = jax.jit(mc.VolGrid.at)
    for time in (0.0, 0.7, 2.0):
        smiles = interpolate.interp1d(times, vols, axis=1)(np.clip(time, 0.2, 1))
        expected = [np.interp(row, spots, smile) for row, smile in zip(queries, smiles, strict=True)]
        np.testing.assert_allclose(at(mc.VolGrid(times, spots, vols), time, queries), expected, rtol=1e-4)


def test_local_vol_from_a_grid_matches_a_displaced_diffusion():
    spots = np.geomspace(40, 250, 32)
    model = mc.LocalVol(100.0, ([0.0], spots, [0.1 * (spots + 100) / spots]))
    # The interpolation adds about this much.
    assert_agrees(price(model, CALL, steps=64), black(200.0, 200.0, 0.1), error=3e-4, reference_stderr=0.001)


def _growth(t, x, args):
    return args["rate"] * x


def _shocks(t, x, args):
    return args["vol"] * x


def test_an_sde_takes_new_numbers_without_compiling(compilations):
    def call(vol):
        return price(mc.SDE(100.0, _growth, _shocks, 0.05, args={"rate": 0.05, "vol": vol}), CALL)

    call(0.1)
    compilations.clear()
    assert_agrees(call(0.2), black_scholes(100, 100, 0.2, 0.05, 1), error=5e-4, reference_stderr=5e-4)
    assert not compilations


@LONG
def test_an_sde_with_a_hidden_factor_and_a_matrix():
    def diffusion(t, x):
        vol = jnp.sqrt(jnp.maximum(x[1], 0))
        return vol * jnp.array([[0.8 * x[0], -0.6 * x[0]], [0, 0.3]])

    model = mc.SDE(100.0, lambda t, x: jnp.array([0, 2 * (0.04 - x[1])]), diffusion, factors=0.04)
    assert_agrees(price(model, CALL), oracles.heston((100, 0.04, 2, 0.04, 0.3, -0.6, 0, 0), 100.0, 1.0), error=0.002)


@LONG
def test_an_sde_discounts_by_a_short_rate():
    """Vasicek's bond, with the rate starting at its mean."""
    model = mc.SDE(0.05, lambda t, r: 0.05 - r, lambda t, r: 0.1, rate=lambda t, r: r)
    variance = 0.01 * (2 + 2 * np.expm1(-2) - np.expm1(-4) / 2)
    result = price(model, mc.PathPayoff(lambda rates: 1.0, [2.0]))
    assert_agrees(result, np.exp(variance / 2 - 0.1), error=1e-4, reference_stderr=1e-5)


@pytest.mark.parametrize("method", [mc.Crude(antithetic=True), pytest.param(mc.Auto(), marks=LONG)], ids=repr)
def test_the_bias_of_the_steps_is_measured(method):
    """A volatility of time alone is read at the start of each step, so the scheme's own price is known."""
    model = mc.LocalVol(100.0, lambda t, spots: 0.1 + 0.3 * t)
    result = price(model, mc.European(100.0, 1.0), steps=8, bias=True, method=method)
    at_8, at_16, limit = (black(100, 100, np.mean((0.1 + 0.3 * np.arange(n) / n) ** 2) ** 0.5) for n in (8, 16, 10**6))
    assert abs(result.bias.value - 2 * (at_8 - at_16)) < 4 * result.bias.stderr < 0.06 * abs(at_8 - limit)
    assert float(result.bias.value) == pytest.approx(at_8 - limit, rel=0.08)
    assert "time-step bias" in repr(result)


@LONG
def test_the_bias_of_heston_is_measured_under_jit():
    payoff = mc.European(100.0, 10.0)
    result = jax.jit(lambda model: price(model, payoff, steps=10, bias=True, samples=1 << 20))(
        mc.Heston(*FELLER_BROKEN)
    )
    true_bias = float(result.value) - oracles.heston(FELLER_BROKEN, 100.0, 10.0)
    assert 0.5 < float(result.bias.value) / true_bias < 2
    assert result.bias.stderr < 0.2 * abs(true_bias)


def test_exact_steps_have_no_bias():
    model = mc.BlackScholes(100.0, VOL, RATE, mc.Piecewise([0.1], [0.1, 0.0]))
    assert price(model, CALL).bias is None
    assert jax.tree.leaves(price(model, CALL, bias=True).bias) == [0, 0]


@LONG
@pytest.mark.parametrize(
    "method",
    [mc.Shift(0.1), mc.RIS(), mc.ADIS(), mc.NADIS(), mc.ModeShift(), mc.CrossEntropy(), mc.Mixture(), mc.PMC((0, 0.5))],
    ids=lambda method: type(method).__name__,
)
def test_every_method_prices_a_jump_model(method):
    parameters = 100.0, 0.15, 1.0, -0.1, 0.2, 0.05, 0.0
    assert_agrees(
        price(mc.Merton(*parameters), CALL, method=method), oracles.merton(parameters, 100.0, 1.0), error=0.01
    )
