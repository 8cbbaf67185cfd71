"""Prices and Greeks at the edges of their ranges, against closed forms."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc as mc
from tests import oracles
from tests.support import KEY, assert_agrees, assert_close, black_scholes

HOUR, DAY = 1 / 365 / 24, 1 / 365
seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def spread_over(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


def down_and_out(spot, strike, level, vol, rate, maturity):
    """A call struck at or above the level, by reflection."""
    mirrored = black_scholes(level**2 / spot, strike, vol, rate, maturity)
    return black_scholes(spot, strike, vol, rate, maturity) - (spot / level) ** (1 - 2 * rate / vol**2) * mirrored


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.long)])
@seeded
@given(spread_over(HOUR, 50), spread_over(0.02, 0.6), st.floats(-0.01, 0.05), st.floats(-2, 2), spread_over(1e-3, 2))
def test_black_scholes_from_an_hour_to_fifty_years_and_beside_a_barrier(x64, maturity, vol, rate, moneyness, room):
    deviation, model = vol * maturity**0.5, mc.BlackScholes(100.0, vol, rate)
    strike, level = 100 * np.exp(rate * maturity + moneyness * deviation), 100 * np.exp(-room * deviation)
    above = max(strike, level)
    exact = black_scholes(100, strike, vol, rate, maturity), down_and_out(100, above, level, vol, rate, maturity)
    payoffs = mc.European(strike, maturity), mc.Barrier(mc.European(above, maturity), level)
    # The barrier's value is in proportion to its distance from the spot, which the type rounds.
    errors = 0.1, 0.1 + 4 * np.finfo(np.float64 if x64 else np.float32).eps / (room * deviation)
    with jax.enable_x64(x64):
        for payoff, value, error in zip(payoffs, exact, errors, strict=True):
            assert_agrees(mc.price(model, payoff, key=KEY, samples=1 << 16), value, error=error)


@pytest.mark.long
@pytest.mark.parametrize("x64", [False, True])
@settings(seeded, max_examples=12)
@given(spread_over(HOUR, 50), st.floats(-1, 1))
def test_schemes_from_an_hour_to_fifty_years(x64, maturity, moneyness):
    """Heston's model scales in time, which brings any maturity to the whole days that QuantLib takes."""
    strike, rate = (
        100 * np.exp(moneyness * 0.2 * maturity**0.5),
        0.04 * np.exp(moneyness * 0.4 * min(maturity, 3) ** 0.5),
    )
    heston = oracles.heston((100.0, *np.multiply([0.04, 1.5, 0.04, 0.5], maturity), -0.7, 0.0, 0.0), strike, 1.0, "put")
    merton = 100.0, 0.15, 0.5, -0.1, 0.1, 0.0, 0.0
    cases = [
        (mc.Heston(100.0, 0.04, 1.5, 0.04, 0.5, -0.7), mc.European(strike, maturity, "put"), heston),
        (
            mc.CIR(0.04, 0.15, 0.04, 0.08),
            mc.Caplet(rate, maturity),
            oracles.cir_caplet(0.04, 0.15, 0.04, 0.08, rate, maturity)[1],
        ),
        (mc.Merton(*merton), mc.European(strike, maturity, "put"), oracles.merton(merton, strike, maturity, "put")),
    ]
    with jax.enable_x64(x64):
        for model, payoff, exact in cases:
            assert_agrees(mc.price(model, payoff, key=KEY, samples=1 << 15, method=mc.Sobol()), exact, error=0.02)


@pytest.mark.long
def test_rounding_does_not_build_up_over_a_days_heston_steps():
    result = mc.price(mc.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7), mc.European(100, DAY), key=KEY, samples=1 << 16)
    assert_agrees(result, 0.41731897, error=4e-5)


@pytest.mark.long
@pytest.mark.parametrize(("vol", "maturity"), [(3.0, 10.0), (2.0, 50.0)])
def test_a_call_whose_paths_overflow_float32(vol, maturity, precision):
    for key in jax.random.split(KEY, 4):
        result = mc.price(mc.BlackScholes(100, vol, 0.02), mc.European(100, maturity), key=key)
        assert_agrees(result, black_scholes(100, 100, vol, 0.02, maturity), error=1e-4)
        assert result.value.dtype == precision


@pytest.mark.long
def test_a_rare_jump_is_no_heavy_tail():
    for key in jax.random.split(KEY, 16):
        result = mc.price(mc.Merton(100, 0.15, 0.005, -1, 0.1, 0.03), mc.European(99, DAY, "put"), key=key)
        assert_agrees(result, 0.03705058, error=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(("spot", "gamma"), [(119.99, 0.0055223), (120.0, 0.0), (120.01, 0.0)])
def test_gamma_beside_a_barrier_is_that_of_its_own_side(spot, gamma):
    result = mc.greeks(mc.BlackScholes(spot, 0.2, 0.03), mc.Barrier(mc.European(100, 0.25), 120, "up"), key=KEY)
    assert result.ok
    assert_close(result.gamma.value, result.gamma.stderr, gamma, 0.1)


@pytest.mark.long
def test_gamma_beside_a_lookbacks_extremum():
    result = mc.greeks(mc.BlackScholes(100, 0.25, 0.04), mc.Lookback(None, 0.5, "put", extremum=100.01), key=KEY)
    assert_close(result.gamma.value, result.gamma.stderr, 0.042888, 0.02)


def test_an_asian_with_no_fixing_left():
    model, exact = mc.BlackScholes(100.0, 0.2, 0.04), 7 * np.exp(-0.004)
    assert_agrees(
        mc.price(model, mc.Asian(100, 0.1, [], past=[104, 108, 109]), key=KEY, method=mc.Crude(), samples=1024),
        exact,
        error=1e-5,
    )
    trade = {
        "id": "A",
        "model": "black_scholes",
        "payoff": "asian",
        "spot": 100,
        "vol": 0.2,
        "rate": 0.04,
        "strike": 100,
    }
    with pytest.warns(UserWarning, match="the `past` fixings are taken to be all"):
        [row] = mc.price_book([trade | {"maturity": 0.1, "past": "104|108|109"}])
    assert (row["price"], row["status"]) == (pytest.approx(exact, rel=1e-6), "ok")


CALL, PUT = mc.European(120, 1), mc.European(80, 1, "put")
WORTHLESS = [
    mc.Barrier(CALL, 110, "up"),
    mc.Barrier(PUT, 80, dates=4),
    mc.Barrier(mc.Digital(120, 1), 120, "up"),
    mc.Barrier(mc.Asian(120, 1, 4), 110, "up"),
    mc.Barrier(mc.Lookback(120, 1, dates=2), 110, "up"),
    mc.Barrier(mc.Barrier(CALL, 110, "up"), 90, knock="in", dates=2),
    mc.Barrier(CALL, 0, knock="in"),
    mc.Asian(100, 0.1, [0.1], "put", past=[112] * 11),
    mc.Asian(100, 0.1, [], past=[99]),
    mc.European(0, 1, "put"),
]
UNLIKELY = [
    mc.Barrier(CALL, 120.5, "up"),
    mc.Barrier(CALL, 110, "up", dates=[0.99]),
    mc.Barrier(CALL, 110, "up", rebate=1.0),
    mc.Barrier(mc.Asian(120, 1, 4), 110, "up", dates=2),
    mc.Barrier(mc.Asian(120, 1, 4, past=[500]), 110, "up"),
    mc.Barrier(mc.Lookback(120, 1, dates=2, extremum=121), 110, "up"),
    mc.Asian(100, 0.1, [0.1], "put", past=[109] * 11),
    mc.Asian(100, 0.1, [0.1], "put", average="geometric", past=[112] * 11),
    mc.European(0, 1, "put", on=mc.Basket([-1.0])),
    mc.European(1e-3, 1, "put"),
]


@pytest.mark.parametrize(("payoff", "is_worthless"), [(p, True) for p in WORTHLESS] + [(p, False) for p in UNLIKELY])
def test_only_what_cannot_pay_is_known_to_be_worthless(payoff, is_worthless):
    assert mc.as_function(mc.BlackScholes(100.0, 0.2), payoff).integrand.hints.is_deterministic == is_worthless


@pytest.mark.parametrize("index", [0, 7, 9])
def test_what_cannot_pay_is_exactly_zero(index):
    result = mc.price(mc.BlackScholes(100.0, 0.2), WORTHLESS[index], key=KEY, method=mc.Crude(), samples=1024)
    assert (result.value, result.stderr, result.status) == (0, 0, mc.Status.OK)
