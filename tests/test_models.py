import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxmc as mc
from tests.support import KEY, assert_agrees, black, black_scholes, price

SAMPLES = 1 << 18


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    vol=st.floats(0.05, 0.8),
    rate=st.floats(-0.02, 0.1),
    dividend=st.floats(0, 0.1),
    maturity=st.floats(0.05, 5),
    moneyness=st.floats(-2, 2),
    kind=st.sampled_from(["call", "put"]),
)
def test_europeans_agree_with_quantlib(vol, rate, dividend, maturity, moneyness, kind):
    forward, deviation = 100 * np.exp((rate - dividend) * maturity), vol * np.sqrt(maturity)
    strike = forward * np.exp(moneyness * deviation - deviation**2 / 2)
    side = ql.Option.Call if kind == "call" else ql.Option.Put
    expected = ql.blackFormula(side, strike, forward, deviation, np.exp(-rate * maturity))
    model, payoff = mc.BlackScholes(100.0, vol, rate, dividend), mc.European(strike, maturity, kind)
    assert_agrees(price(model, payoff, key=KEY, samples=SAMPLES), expected, error=0.004)


@pytest.mark.parametrize("rho", [-1.0, -0.4, None, 0.7, 1.0])
@pytest.mark.parametrize("as_matrix", [False, True])
def test_margrabes_exchange_option_at_any_correlation(precision, rho, as_matrix):
    correlation = [[1, rho or 0], [rho or 0, 1]] if as_matrix else rho
    model = mc.BlackScholes([100.0, 95.0], [0.3, 0.1], 0.05, [0.02, 0.0], correlation)
    result = price(model, mc.European(0.0, 2.0, on=mc.Basket([1, -1])), key=KEY, samples=SAMPLES)
    deviation = np.sqrt(2 * (0.09 + 0.01 - 2 * (rho or 0) * 0.03))
    assert_agrees(result, black(100 * np.exp(-0.04), 95.0, deviation), error=0.002)


@pytest.mark.parametrize("rank", [3, 12])
def test_a_large_correlation_matrix_gives_the_right_covariance(rank):
    """The geometric mean of the assets is lognormal. Rank 3 makes the matrix singular."""
    factors = np.random.default_rng(0).standard_normal((12, rank)) + 0.5
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    correlation, vol = factors @ factors.T, np.linspace(0.1, 0.5, 12)
    payoff = mc.PathPayoff(_geometric_call, [0.5, 1.0])
    result = price(mc.BlackScholes(1.0, vol, correlation=correlation), payoff, key=KEY, samples=SAMPLES)
    variance = vol @ correlation @ vol / 144
    assert_agrees(result, black(np.exp(variance / 2 - np.mean(vol**2) / 2), 1.0, variance**0.5), error=0.002)


def _geometric_call(path):
    return jnp.maximum(jnp.exp(jnp.log(path[-1]).mean()) - 1, 0)


def test_a_common_correlation_and_its_matrix_give_the_same_paths():
    payoff = mc.European(100.0, 1.0, on=mc.WorstOf())
    number, matrix = (
        price(mc.BlackScholes([120.0] * 3, 0.2, correlation=c), payoff, key=KEY, samples=5000, method=mc.Crude())
        for c in (-0.5, 1.5 * np.eye(3) - 0.5)
    )
    assert float(number.value) == pytest.approx(float(matrix.value), rel=1e-5)


@pytest.mark.parametrize("rate", [1e-4, 3e-4, 1e-3, 3e-3])
def test_the_error_bar_covers_the_rounding_of_a_spot_that_nearly_cancels_the_strike(rate):
    result = price(mc.BlackScholes(100.0, 0.0, rate), mc.European(100.0, 1.0), key=KEY, samples=10_000)
    assert_agrees(result, -100 * np.expm1(-rate), error=2e-7 / rate)


@pytest.mark.parametrize("vol", [0.0, 1e-8])
def test_vanishing_volatility_gives_the_forward(precision, vol):
    result = price(mc.BlackScholes(100.0, vol, 0.05), mc.European(90.0, 2.0), key=KEY, samples=10_000)
    assert_agrees(result, 100 - 90 * np.exp(-0.1), error=3e-6)


@pytest.mark.parametrize(("vol", "maturity"), [(0.0, 1.0), (0.2, 0.0)])
def test_a_worthless_option_without_randomness_is_exactly_zero(vol, maturity):
    result = price(mc.BlackScholes(100.0, vol, 0.05), mc.European(120.0, maturity), key=KEY, rtol=1e-3)
    assert (result.value, result.stderr, result.status) == (0, 0, mc.Status.OK)
    assert result.samples < 100_000


@pytest.mark.parametrize(
    ("model", "payoff", "expected"),
    [
        (mc.BlackScholes(100.0, 0.2, 0.05), mc.Asian(90.0, 0.0, 4), 10.0),
        (mc.LocalVol(100.0, lambda t, s: 0.2), mc.Barrier(mc.European(90.0, 0.0), 80.0, dates=[0.0]), 10.0),
        (mc.CIR(0.08, 0.2, 0.08, 0.02), mc.Caplet(0.0, 0.0), 0.08),
    ],
)
def test_zero_maturity_gives_the_intrinsic_value(model, payoff, expected):
    assert_agrees(price(model, payoff, key=KEY, samples=1000, steps=4), expected, error=3e-6)


def test_an_exact_model_ignores_steps():
    model, payoff = mc.BlackScholes(100.0, 0.2), mc.European(100.0, 1.0)
    assert len({float(price(model, payoff, key=KEY, samples=SAMPLES, steps=n).value) for n in (None, 50)}) == 1


def test_local_vol_of_time_alone(precision):
    """Euler's scheme reads the volatility at the start of each step, and is otherwise exact."""
    model = mc.LocalVol(100.0, lambda t, spots: 0.1 + 0.3 * t, 0.05, 0.02)
    result = price(model, mc.European(110.0, 1.0), key=KEY, samples=SAMPLES, steps=5)
    vol = np.sqrt(np.mean((0.1 + 0.3 * np.arange(5) / 5) ** 2))
    assert_agrees(result, black_scholes(100, 110, vol, 0.05, 1, 0.02), error=0.002)


def test_local_vol_at_its_default_steps_matches_a_displaced_diffusion():
    """With vol = 0.1 (S + 100) / S, the sum S + 100 is lognormal."""
    model = mc.LocalVol(100.0, lambda t, spots: 0.1 * (spots + 100) / spots)
    result = price(model, mc.European(120.0, 1.0), key=KEY, samples=SAMPLES)
    assert_agrees(result, black(200.0, 220.0, 0.1), error=0.002)


def cir_caplet(r0, kappa, theta, vol, strike, maturity):
    """Under the forward measure the rate is a scaled non-central chi-squared (Cox, Ingersoll and Ross)."""
    gamma = np.sqrt(kappa**2 + 2 * vol**2)
    growth = np.expm1(gamma * maturity)
    denominator, degrees = 2 * gamma + (kappa + gamma) * growth, 4 * kappa * theta / vol**2
    bond = (2 * gamma * np.exp((kappa + gamma) * maturity / 2) / denominator) ** (degrees / 2)
    bond *= np.exp(-2 * growth / denominator * r0)
    rho, psi = 2 * gamma / (vol**2 * growth), (kappa + gamma) / vol**2
    rate = stats.ncx2(degrees, 2 * rho**2 * r0 * (growth + 1) / (rho + psi), scale=1 / (2 * (rho + psi)))
    return bond, bond * rate.expect(lambda r: r - strike, lb=strike)


def test_cir_with_the_feller_condition_broken_converges_to_the_closed_form():
    parameters = 0.04, 0.5, 0.04, 0.6  # 2 kappa theta = 0.04, far below vol² = 0.36.
    _, exact = cir_caplet(*parameters, 0.04, 2.0)
    results = [
        price(mc.CIR(*parameters), mc.Caplet(0.04, 2.0), key=KEY, samples=1 << 20, steps=n, method=mc.Crude())
        for n in (2, 8, None)
    ]
    coarse, finer, _ = (abs(float(result.value) - exact) for result in results)
    assert coarse > 2 * finer > 16 * float(results[1].stderr)
    assert_agrees(results[-1], exact, error=0.004)


def test_cir_discounts_a_path_payoff_along_the_path(precision):
    parameters = 0.0, 0.8, 0.06, 0.1
    result = price(mc.CIR(*parameters), mc.PathPayoff(lambda rates: 1.0, [3.0]), key=KEY, samples=1 << 14)
    # The scheme's mean is that of Euler's method on the drift, which moves the bond by 2.5e-4 at 256 steps.
    assert_agrees(result, cir_caplet(*parameters, 0.0, 3.0)[0], error=2e-4, reference_stderr=1e-4)


def test_cir_without_volatility_is_eulers_method_with_the_trapezoid_rule(precision):
    result = price(mc.CIR(0.02, 1.0, 0.1, 0.0), mc.Caplet(0.01, 1.0, 100.0), key=KEY, samples=1000, steps=4)
    rates = 0.1 - 0.08 * 0.75 ** np.arange(5)
    assert_agrees(result, np.exp(-np.trapezoid(rates, dx=0.25)) * 100 * (rates[-1] - 0.01), error=3e-6)


def test_small_moves_of_the_rate_do_not_round_away_in_float32():
    result = price(mc.CIR(0.08, 0.01, 0.0801, 0.0), mc.Caplet(0.07, 1.0), key=KEY, samples=1000)
    rates = 0.0801 - 0.0001 * (1 - 0.01 / 256) ** np.arange(257)
    assert_agrees(result, np.exp(-np.trapezoid(rates, dx=1 / 256)) * (rates[-1] - 0.07), error=4e-5)
    assert float(result.value) == pytest.approx(np.exp(-0.0800005) * 0.010000995, rel=1e-5)


def test_a_local_volatility_that_is_infinite_at_zero_absorbs():
    """For dS = 3 √S dW, the law of S is known (Feller's branching diffusion): Poisson-many exponential jumps."""
    scale = 9 * 3.0 / 2
    counts = np.arange(1, 60)
    calls = counts * scale * stats.gamma.sf(100, counts + 1, scale=scale) - 100 * stats.gamma.sf(
        100, counts, scale=scale
    )
    model = mc.LocalVol(100.0, lambda t, spots: 3 / jnp.sqrt(spots))
    result = price(model, mc.European(100.0, 3.0), key=KEY, samples=SAMPLES)
    assert_agrees(result, stats.poisson.pmf(counts, 100 / scale) @ calls, error=0.002)
