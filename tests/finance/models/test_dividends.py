"""The spot drops by each cash dividend, in every equity model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxmc as mc
from tests import oracles
from tests.exercise.cases import assert_brackets
from tests.support import KEY, assert_agrees, assert_close, assert_matches_sample, black_scholes, slopes

MARKET, PAID = (100.0, 0.25, 0.04, 0.01), [(0.25, 3.0), (0.75, 4.0)]
HESTON = 100.0, 0.05, 2.0, 0.06, 0.4, -0.6, 0.04, 0.01
long = pytest.mark.long


def priced(model, payoff, **options):
    return mc.price(model, payoff, **{"key": KEY, "samples": 1 << 17, "method": mc.Sobol()} | options)


def lognormal(payments=PAID):
    return mc.BlackScholes(*MARKET, cash_dividends=payments)


def test_a_european_agrees_with_finite_differences(precision):
    expected = oracles.with_cash_dividends(MARKET, PAID, 95.0, 1.0, "call")
    assert_agrees(priced(lognormal(), mc.European(95.0, 1.0)), expected, error=2e-4, reference_stderr=1e-4)


@pytest.mark.parametrize(
    ("payments", "strike"),
    [([(1.0, 5.0), (2.0, 9.0)], 100.0), ([(1.00001, 5.0), (0.5, 0.0)], 95.0), ([(1.0, 2.0), (1.0, 3.0)], 100.0)],
    ids=["at the maturity", "after it", "two at once"],
)
def test_a_dividend_counts_up_to_the_maturity(payments, strike):
    """At the maturity it is the same as a higher strike."""
    expected = black_scholes(100, strike, 0.25, 0.04, 1, 0.01)
    assert_agrees(priced(lognormal(payments), mc.European(95.0, 1.0)), expected, error=2e-4)


def test_a_dividend_above_the_spot_leaves_nothing():
    result = priced(lognormal([(0.25, 500.0), (0.75, 4.0)]), mc.European(95.0, 1.0, "put"), samples=1 << 17)
    assert_agrees(result, 95 * np.exp(-0.04), error=1e-5)


@long
@pytest.mark.parametrize(
    "model",
    [
        mc.LocalVol(100.0, lambda t, s: 0.25, 0.04, 0.01, cash_dividends=PAID),
        mc.Merton(100.0, 0.25, 1.0, 0.0, 0.0, 0.04, 0.01, cash_dividends=PAID),
    ],
    ids=["LocalVol", "Merton"],
)
def test_a_barrier_under_models_that_reduce_to_black_scholes(model):
    expected = oracles.barrier_with_cash_dividends(MARKET, PAID, 95.0, 1.0, "call", 85.0, "down")
    assert_agrees(priced(model, mc.Barrier(mc.European(95.0, 1.0), 85.0)), expected, error=4e-3, reference_stderr=2e-3)


@long
def test_under_heston():
    expected = oracles.with_cash_dividends(HESTON, PAID, 95.0, 1.0, "put")
    result = priced(mc.Heston(*HESTON, cash_dividends=PAID), mc.European(95.0, 1.0, "put"))
    assert_agrees(result, expected, error=2e-3, reference_stderr=2e-3)


@pytest.mark.parametrize(("kind", "level", "direction"), [("put", 80.0, "down"), ("call", 125.0, "up")])
def test_a_continuous_barrier_sees_both_sides_of_a_drop(kind, level, direction):
    expected = oracles.barrier_with_cash_dividends(MARKET, PAID, 100.0, 1.0, kind, level, direction)
    result = priced(lognormal(), mc.Barrier(mc.European(100.0, 1.0, kind), level, direction))
    assert_agrees(result, expected, error=2e-3, reference_stderr=5e-4)


@long
@pytest.mark.parametrize(("kind", "strike"), [("call", 85.0), ("put", 110.0)])
def test_an_american_agrees_with_finite_differences(kind, strike):
    expected = oracles.with_cash_dividends(MARKET, PAID, strike, 1.0, kind, is_american=True)
    assert expected > oracles.with_cash_dividends(MARKET, PAID, strike, 1.0, kind) + 0.2
    result = priced(lognormal(), mc.American(mc.European(strike, 1.0, kind)))
    assert_brackets(result, expected - 1e-3, expected + 1e-3, width=0.05)


@long
def test_dates_on_the_day_see_each_assets_own_drop_in_the_continuous_form_too():
    amounts, rng, spots = np.array([[0.0, 6.0], [5.0, 2.0]]), np.random.default_rng(1), np.full((400_000, 2), 100.0)
    is_alive = np.ones(len(spots), bool)
    for paid in amounts:
        spots = spots * np.exp((0.04 - 0.25**2 / 2) / 2 + 0.25 * 0.5**0.5 * rng.standard_normal(spots.shape)) - paid
        is_alive &= spots.min(axis=1) > 85
    model = mc.BlackScholes([100.0, 100.0], 0.25, 0.04, cash_dividends=zip((0.5, 1.0), amounts, strict=True))
    option = mc.Barrier(mc.European(90.0, 1.0, on=mc.WorstOf()), 85.0, dates=2)
    result = priced(model, option, method=mc.Auto())
    assert_matches_sample(result, np.exp(-0.04) * is_alive * np.maximum(spots.min(axis=1) - 90, 0), error=3e-3)


@long
def test_greeks_and_gradients_reach_the_amounts():
    def exact(point):
        return oracles.with_cash_dividends(
            (point[0], *MARKET[1:]), [(0.25, point[1]), (0.75, point[2])], 95.0, 1.0, "call"
        )

    expected, call = slopes(exact, np.array([100.0, 3.0, 4.0]), 2e-3), mc.European(95.0, 1.0)
    risks = mc.greeks(lognormal(), call, key=KEY, samples=1 << 14, method=mc.Sobol())
    value, stderr = (
        [tree.spot, *tree.cash_dividends.amounts] for tree in (risks.sensitivities, risks.sensitivity_stderrs)
    )
    assert_close(value, stderr, expected, 5e-3)
    assert np.isnan(risks.sensitivities.cash_dividends.times).all()
    gradient = jax.grad(lambda paid: priced(lognormal([(0.25, paid[0]), (0.75, paid[1])]), call).value)
    np.testing.assert_allclose(gradient(jnp.array([3.0, 4.0])), expected[1:], rtol=2e-3)


@long
def test_a_dividend_on_a_date_leaves_a_digitals_greeks_sharp():
    paying = mc.LocalVol(100.0, lambda t, s: 0.25, cash_dividends=[(1.0, 3.0)])
    delta = mc.greeks(paying, mc.Digital(100.0, 1.0), key=KEY, samples=1 << 14, method=mc.Sobol()).delta
    assert_close(delta.value, delta.stderr, norm.pdf(np.log(100 / 103) / 0.25 - 0.125) / 25, 0.02)


@pytest.mark.parametrize(
    ("spot", "payments", "message"),
    [
        (100.0, [0.5, 1.0], r"a list of \(time, amount\)"),
        (100.0, [(0.0, 1.0)], "after today"),
        (100.0, [(0.5, -1.0)], "got -1"),
        (100.0, [(0.5, "much")], "much"),
        ([100.0] * 3, [(0.5, [1.0, 2.0])], "has 2"),
    ],
)
def test_bad_dividends_are_named(spot, payments, message):
    with pytest.raises(ValueError, match=f"cash_dividends.*{message}"):
        mc.BlackScholes(spot, 0.2, cash_dividends=payments)
