import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc as mc
from tests.support import KEY, assert_agrees, black, price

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
