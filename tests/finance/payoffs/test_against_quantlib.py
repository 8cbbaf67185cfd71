"""Contracts drawn at random against analytic prices; parities; and watching between dates."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as mc
from tests import oracles
from tests.support import (
    KEY,
    assert_agrees,
    assert_matches_sample,
    assert_sums_to,
    at_random,
    black_scholes,
    numpy_paths,
)

price = functools.partial(mc.price, key=KEY, samples=1 << 16, method=mc.Sobol())

MARKETS = st.tuples(st.just(100.0), st.floats(0.1, 0.5), st.floats(0.03, 0.1), st.floats(-0.01, 0.02))
MATURITIES = st.integers(3, 36).map(lambda months: months / 12)
# In standard deviations, so that no option is too rare for points without a shift.
MONEYNESS = st.floats(-0.8, 0.8)
MARKET = 100.0, 0.25, 0.05, 0.02
MODEL, CALL = mc.BlackScholes(*MARKET), mc.European(100.0, 1.0)
LONG = pytest.mark.long


def away(deviations, market, maturity):
    return 100 * np.exp(deviations * market[1] * maturity**0.5)


@pytest.mark.parametrize(
    ("kind", "direction"),
    [("call", "up"), *(pytest.param(*x, marks=LONG) for x in [("call", "down"), ("put", "up"), ("put", "down")])],
)
@pytest.mark.filterwarnings("ignore:(no|few)_hits")  # Without its rebate, a knock-out may be worthless.
@at_random
@given(market=MARKETS, moneyness=MONEYNESS, maturity=MATURITIES, distance=st.floats(0.2, 1), rebate=st.floats(1, 5))
def test_barriers_match_quantlib_and_in_and_out_make_a_european(
    kind, direction, market, moneyness, maturity, distance, rebate
):
    strike, model = away(moneyness, market, maturity), mc.BlackScholes(*market)
    level = away(distance if direction == "up" else -distance, market, maturity)
    option, plain = mc.European(strike, maturity, kind), []
    for knock in ("in", "out"):
        expected = oracles.barrier(market, strike, maturity, kind, level, direction, knock, rebate)
        assert_agrees(price(model, mc.Barrier(option, level, direction, knock, rebate=rebate)), expected, error=0.002)
        plain.append(price(model, mc.Barrier(option, level, direction, knock)))
    spot, vol, rate, dividend = market
    assert_sums_to(plain, [1, 1], black_scholes(spot, strike, vol, rate, maturity, dividend, kind), error=0.03)


def test_in_and_out_make_the_plain_option_path_by_path():
    model, asian = mc.Merton(100.0, 0.2, 1.0, -0.1, 0.2, 0.05), mc.Asian(100.0, 1.0, 4)
    run = functools.partial(price, model, method=mc.Crude(), samples=4096, steps=4)
    knocked_in, knocked_out = (run(mc.Barrier(asian, 90.0, knock=knock)).value for knock in ("in", "out"))
    assert min(knocked_in, knocked_out) > 0.5
    assert float(knocked_in + knocked_out) == pytest.approx(float(run(mc.Barrier(asian, 0.0)).value), rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "floats"),
    [("call", True), *(pytest.param(*x, marks=LONG) for x in [("call", False), ("put", True), ("put", False)])],
)
@at_random
@given(market=MARKETS, moneyness=MONEYNESS, maturity=MATURITIES, lead=st.floats(0, 0.2))
def test_lookbacks_match_quantlib(kind, floats, market, moneyness, maturity, lead):
    strike, extremum = (
        None if floats else away(moneyness, market, maturity),
        100 * (1 - lead if (kind == "call") == floats else 1 + lead),
    )
    result = price(mc.BlackScholes(*market), mc.Lookback(strike, maturity, kind, extremum=extremum))
    assert_agrees(result, oracles.lookback(market, strike, maturity, kind, extremum), error=0.01)


def test_a_lookback_on_dates_sees_those_alone():
    paths = numpy_paths(100, 0.25, 0.03, [0.25, 0.5, 1.0])[..., 0]
    sample = np.exp(-0.05) * np.maximum(110 - paths[:, :2].min(axis=1), 0)
    assert_matches_sample(price(MODEL, mc.Lookback(110.0, 1.0, "put", dates=[0.25, 0.5])), sample, error=0.001)


@at_random
@given(market=MARKETS, strike=st.floats(90, 100), past=st.lists(st.floats(95, 110), min_size=1, max_size=5))
def test_part_fixed_geometric_asians_match_quantlib(market, strike, past):
    fixings = [0.25, 0.5, 0.75, 1.0]
    result = price(mc.BlackScholes(*market), mc.Asian(strike, 1.0, fixings, average="geometric", past=past))
    assert_agrees(result, oracles.geometric_asian(market, strike, 1.0, "call", fixings, past), error=0.002)


def test_past_fixings_move_the_strike_of_an_arithmetic_asian():
    result = price(MODEL, mc.Asian(100.0, 1.0, 2, past=[90.0, 96.0]))
    assert_agrees(result, oracles.arithmetic_asian(MARKET, 107.0, 1.0, [0.5, 1.0]) / 2, error=0.001)


def test_a_spot_beyond_a_continuous_barrier():
    def beyond(knock, rebate):
        return price(MODEL, mc.Barrier(CALL, 95.0, "up", knock, rebate=rebate))

    assert (beyond("out", 3.0).value, beyond("out", 3.0).status) == (3, mc.Status.OK)
    assert (beyond("out", 0.0).value, beyond("out", 0.0).stderr, beyond("out", 0.0).status) == (0, 0, mc.Status.OK)
    assert_agrees(beyond("in", 3.0), black_scholes(100, 100, 0.25, 0.05, 1, 0.02), error=0.001)


def test_without_volatility_a_rebate_is_paid_when_the_forward_hits():
    result = price(mc.BlackScholes(100.0, 0.0, 0.1), mc.Barrier(CALL, 105.0, "up", rebate=3.0))
    assert_agrees(result, 3 / 1.05, error=1e-5)


def test_at_zero_maturity_a_watch_sees_today():
    assert_agrees(price(MODEL, mc.Barrier(mc.European(90.0, 0.0), 105.0, "up", rebate=3.0)), 10.0, error=1e-5)
    assert_agrees(price(MODEL, mc.Lookback(None, 0.0, extremum=80.0)), 20.0, error=1e-5)


def test_a_double_barrier():
    result = price(MODEL, mc.Barrier(mc.Barrier(CALL, 80.0), 140.0, "up"), steps=16)
    assert_agrees(result, oracles.double_knock_out(MARKET, 100.0, 1.0, 80.0, 140.0), error=0.002)


@pytest.mark.parametrize("per_asset", [False, pytest.param(True, marks=LONG)])
def test_a_watch_on_several_assets(per_asset):
    """The basket is one lognormal asset, since its two move as one; or the second asset's level is out of reach."""
    model = mc.BlackScholes([60.0, 140.0], 0.25, 0.05, 0.02, correlation=1.0)
    payoff = mc.Barrier(mc.European(100.0, 1.0, on=mc.Basket()), [54.0, 1.0] if per_asset else 90.0, rebate=2.0)
    expected = oracles.barrier(MARKET, 100.0, 1.0, "call", 90.0, "down", "out", 2.0)
    assert_agrees(price(model, payoff, steps=32), expected, error=0.002)


@LONG
def test_a_watch_under_heston_matches_finite_differences():
    parameters = 100.0, 0.04, 2.0, 0.04, 0.3, -0.5, 0.03, 0.0
    result = price(mc.Heston(*parameters), mc.Barrier(CALL, 90.0))
    # The reference moves by about this much when its grid is refined.
    assert_agrees(
        result, oracles.heston_down_and_out(parameters, 100.0, 1.0, 90.0), error=0.003, reference_stderr=0.003
    )


@LONG
@pytest.mark.parametrize(
    "model",
    [
        mc.Merton(100.0, 0.25, 3.0, 0.0, 0.0, 0.05, 0.02),
        mc.LocalVol(100.0, lambda t, spots: 0.25, 0.05, 0.02),
        mc.SDE(100.0, lambda t, x: 0.03 * x, lambda t, x: 0.25 * x, 0.05),
    ],
    ids=["Merton", "LocalVol", "SDE"],
)
def test_every_model_has_a_bridge(model):
    assert_agrees(price(model, mc.Lookback(None, 1.0)), oracles.lookback(MARKET, None, 1.0, "call", 100.0), error=0.002)


@LONG
def test_a_watch_sees_a_jump_between_dates():
    """Jumps go far down, so the contract survives only if none comes."""
    model, one = mc.Merton(100.0, 0.01, 0.7, -2.0, 0.0), mc.PathPayoff(lambda path: jnp.ones(()), [1.0])
    assert_agrees(price(model, mc.Barrier(one, 50.0)), np.exp(-0.7), error=0.005)
