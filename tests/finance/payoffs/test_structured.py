"""Autocallables, cliquets, touches and performances, against NumPy and QuantLib."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import jaxmc as mc
from tests import notes, oracles
from tests.support import (
    KEY,
    assert_agrees,
    assert_close,
    assert_matches_sample,
    assert_sums_to,
    black_scholes,
    numpy_paths,
)

LONG = pytest.mark.long
price = functools.partial(mc.price, key=KEY, samples=1 << 16)
SPOTS, VOLS, RATE = np.array([100.0, 50.0, 80.0]), np.array([0.2, 0.25, 0.3]), 0.03
ONE, THREE = mc.BlackScholes(100.0, 0.25, RATE), mc.BlackScholes(SPOTS, VOLS, RATE, correlation=0.5)
TIMES = np.arange(1, 9) / 4


@functools.cache
def performances(assets):
    if assets == 1:
        return numpy_paths(1.0, 0.25, RATE, TIMES)
    return numpy_paths(np.ones(3), VOLS, RATE, TIMES, 0.5 + 0.5 * np.eye(3))


STEP_DOWN = np.linspace(1.05, 0.8, 8)
TERMS = {
    "a knock-in at maturity": {"coupon": 0.02, "coupon_level": 0.7, "knock_in": 0.6},
    "no knock-in": {"coupon": np.linspace(0.01, 0.05, 8)},
    "memory, stepping down": {
        "coupon": 0.03,
        "trigger": STEP_DOWN,
        "coupon_level": 0.85,
        "knock_in": 0.9,
        "memory": True,
    },
    "a snowball": {"coupon": 0.03, "knock_in": 0.7, "memory": True},
    "seasoned": {
        "coupon": 0.03,
        "coupon_level": 0.8,
        "knock_in": 0.6,
        "memory": True,
        "missed_coupons": 2,
        "knocked_in": True,
    },
}


@pytest.mark.parametrize("method", [mc.Crude(), mc.Auto()], ids=["plain", "continuous"])
@pytest.mark.parametrize("name", [name if "stepping" in name else pytest.param(name, marks=LONG) for name in TERMS])
def test_a_worst_of_autocallable_matches_numpy(name, method):
    reference = SPOTS * [1.1, 0.95, 1.0]
    result = price(THREE, mc.Autocallable(2.0, 8, **TERMS[name], reference=reference), method=method)
    worst = (performances(3) * SPOTS / reference).min(axis=2)
    assert_matches_sample(result, notes.autocallable(worst, TIMES, RATE, **TERMS[name]), error=0.002)


@LONG
@pytest.mark.parametrize(
    ("on", "reduce"), [(mc.BestOf(), np.max), (mc.Basket(), np.mean), (mc.Asset(1), lambda w, axis: w[..., 1])]
)
def test_an_autocallable_with_dates_of_its_own_for_the_knock_in(on, reduce):
    """Its last date comes before the maturity."""
    note = mc.Autocallable(2.0, [0.5, 1.0, 1.5], 0.04, 1.1, 0.9, 0.85, knock_in_dates=8, on=on)
    sample = notes.autocallable(reduce(performances(3), axis=2), TIMES, RATE, 0.04, 1.1, 0.9, 0.85, [1, 3, 5], range(8))
    assert_matches_sample(price(THREE, note), sample, error=0.001)


@LONG
def test_an_autocallable_that_is_called_today_is_certain():
    result = price(ONE, mc.Autocallable(1.0, [0.0, 1.0], 0.05, knock_in=0.6, reference=90.0))
    assert_agrees(result, 105.0, error=1e-5)


@pytest.mark.long
def test_the_greeks_of_an_autocallable_match_bumps_that_hold_its_reference(float64):
    terms = TERMS["a knock-in at maturity"]
    risks = mc.greeks(ONE, mc.Autocallable(2.0, 8, **terms), key=KEY, samples=1 << 16)
    expected = [
        notes.autocallable_by_quadrature(spot, vol, RATE, TIMES, **terms)
        for spot, vol in ((1, 0.25), (1.002, 0.25), (0.998, 0.25), (1, 0.2501), (1, 0.2499))
    ]
    centre, up, down, wider, narrower = expected
    assert_agrees(risks.price, centre, error=1e-4)
    assert_close(risks.delta.value, risks.delta.stderr, (up - down) / 0.4, 0.002)
    assert_close(risks.gamma.value, risks.gamma.stderr, (up - 2 * centre + down) / 0.04, 0.01)
    assert_close(risks.vega.value, risks.vega.stderr, (wider - narrower) / 2e-4, 0.002)


def test_a_seasoned_cliquet_matches_numpy():
    terms = {"floor": -0.05, "cap": 0.08, "global_floor": 0.02, "global_cap": 0.3, "past": [0.2, -0.01]}
    result = price(ONE, mc.Cliquet(2.0, 8, **terms, reference=96.0))
    assert_matches_sample(
        result, np.exp(-2 * RATE) * notes.cliquet(performances(1)[..., 0] / 0.96, **terms), error=0.001
    )


@LONG
def test_a_cliquet_on_a_basket_of_performances_matches_numpy():
    result = price(THREE, mc.Cliquet(2.0, 8, -0.05, 0.08, on=mc.Basket([2.0, 1.0, 1.0])))
    assert_matches_sample(
        result, np.exp(-2 * RATE) * notes.cliquet(performances(3) @ [0.5, 0.25, 0.25], -0.05, 0.08), error=0.002
    )


@LONG
def test_a_cliquet_with_a_floor_of_0_is_a_strip_of_calls_and_only_the_first_has_a_delta():
    risks = mc.greeks(ONE, mc.Cliquet(2.0, 8, floor=0.0), key=KEY, samples=1 << 16)

    def call(spot):
        return black_scholes(spot, 100.0, 0.25, RATE, 0.25) * np.exp(-1.75 * RATE)

    assert_agrees(risks.price, 8 * call(100.0), error=0.001)
    assert_close(risks.delta.value, risks.delta.stderr, (call(100.01) - call(99.99)) / 0.02, 0.005)


MARKET = 100.0, 0.25, 0.05, 0.02


@pytest.mark.parametrize("levels", [(90.0, 110.0), (70.0, 150.0), (85.0, 120.0), (50.0, 200.0)])
def test_a_double_touch_matches_quantlib(levels):
    expected, model = oracles.double_no_touch(MARKET, *levels, 1.0), mc.BlackScholes(*MARKET)
    no_touch, touch = (price(model, mc.Touch(levels, 1.0, kind), method=mc.Sobol()) for kind in ("no", "one"))
    assert_agrees(no_touch, expected, error=0.001)
    assert_sums_to([no_touch, touch], [1, 1], np.exp(-0.05), error=1e-4)


def test_pillars_past_the_maturity_do_not_pass_for_short_steps():
    spot, vol, rate, dividend = MARKET
    model = mc.BlackScholes(spot, vol, mc.Piecewise(2 + np.arange(70.0), np.full(70, rate)), dividend)
    result = price(model, mc.Touch((85.0, 115.0), 1.0, "no"), samples=1 << 14)
    assert_agrees(result, oracles.double_no_touch(MARKET, 85.0, 115.0, 1.0), error=0.001)


def test_a_seasoned_cliquet_compares_its_assets_by_their_first_reference():
    """The first asset has halved and stays the worst, so the last period's return is its own."""
    spots, terms = [50.0, 300.0], {"floor": 0.0, "on": mc.WorstOf(), "past": [-0.5, 0.1]}
    model = mc.BlackScholes([55.0, 300.0], 0.2, RATE)
    result = price(model, mc.Cliquet(1.0, 1, reference=100.0, last_reset=spots, **terms), method=mc.Sobol())
    assert_agrees(result, 100 * (0.1 * np.exp(-RATE) + black_scholes(1.1, 1.0, 0.2, RATE, 1.0)), error=0.001)
    with pytest.raises(ValueError, match="`reference` must be given beside `last_reset`"):
        price(model, mc.Cliquet(1.0, 1, last_reset=spots, **terms))


@pytest.mark.parametrize("level", [80.0, 130.0])
def test_a_single_touch_is_approached_from_the_side_of_the_spot(level):
    result = price(mc.BlackScholes(*MARKET), mc.Touch(level, 1.0), method=mc.Sobol())
    assert_agrees(result, oracles.one_touch(MARKET, level, 1.0), error=0.001)


@LONG
@pytest.mark.parametrize("method", [mc.Crude(), mc.Auto()], ids=["plain", "continuous"])
@pytest.mark.parametrize(("level", "kind"), [(0.8, "one"), (1.1, "one"), ((0.8, 1.1), "no")])
def test_a_touch_on_dates_matches_numpy(level, kind, method):
    worst = performances(3).min(axis=2)
    low, high = level if kind == "no" else (level, np.inf) if level < 1 else (0, level)
    sample = np.exp(-2 * RATE) * (((worst <= low) | (worst >= high)).any(axis=1) == (kind == "one"))
    result = price(THREE, mc.Touch(level, 2.0, kind, 8, on=mc.WorstOf(reference=SPOTS)), method=method)
    assert_matches_sample(result, sample, error=0.015)


@LONG
def test_a_double_no_touch_reaches_continuous_time_under_a_scheme():
    flat = mc.LocalVol(100.0, lambda t, s: 0.25, 0.05, 0.02)
    assert_agrees(
        price(flat, mc.Touch((75.0, 130.0), 1.0, "no")), oracles.double_no_touch(MARKET, 75, 130, 1.0), error=0.01
    )


@pytest.mark.filterwarnings("error")
def test_a_spot_outside_the_levels_has_touched_them():
    touch, no_touch = (price(ONE, mc.Touch((105.0, 120.0), 1.0, kind), method=mc.Sobol()) for kind in ("one", "no"))
    assert_agrees(touch, np.exp(-RATE), error=1e-5)
    assert (no_touch.ok, no_touch.value) == (True, 0)


def test_an_option_on_one_performance_is_black_scholes():
    result = price(THREE, mc.European(1.1, 1.0, on=mc.Asset(1, reference=SPOTS / 1.05)), method=mc.Sobol())
    assert_agrees(result, black_scholes(1.05, 1.1, VOLS[1], RATE, 1.0), error=0.002)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mc.Autocallable(1.0, 4, [0.01, 0.02]), "`coupon` must be a number, or one for each of 4 dates"),
        (lambda: mc.Autocallable(1.0, 4, 0.02, trigger=-1.0), "`trigger` must be at least 0"),
        (
            lambda: mc.Autocallable(1.0, 4, 0.02, missed_coupons=1),
            "`missed_coupons` must be 0 for a note without `memory`",
        ),
        (lambda: mc.Autocallable(1.0, 4, 0.02, knocked_in=True), "`knocked_in` must be False for a note without"),
        (lambda: mc.Autocallable(1.0, 4, 0.02, knock_in_dates=4), "need a `knock_in`"),
        (lambda: mc.Autocallable(1.0, 4, 0.02, reference=0.0), "`reference` must be positive"),
        (lambda: price(THREE, mc.Autocallable(1.0, 4, 0.02, reference=[1, 2])), "one entry for each of 3 assets"),
        (lambda: price(ONE, mc.Autocallable(1.0, 4, 0.02, reference=1, on=mc.WorstOf(1))), "both have one"),
        (lambda: price(mc.CIR(0.05, 0.5, 0.05, 0.1), mc.Cliquet(1.0, 4)), "Cliquet needs a `model` of asset prices"),
        (lambda: price(THREE, mc.Cliquet(1.0, 4)), "`on` must be"),
        (lambda: mc.Cliquet(1.0, 4, floor=0.02, cap=0.01), "`cap` must be at least `floor`"),
        (lambda: mc.Touch((110.0, 90.0), 1.0), "`level` must be strictly increasing"),
        (lambda: mc.Touch((1.0, 2.0, 3.0), 1.0), "a number or a pair"),
        (lambda: price(THREE, mc.European(1.0, 1.0, on=mc.Asset(3))), "`index` must be from 0 to 2"),
    ],
)
def test_bad_terms_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@LONG
def test_autodiff_passes_through_an_autocallable_unless_a_jump_is_left():
    terms = TERMS["a knock-in at maturity"]

    def value(vol, **more):
        note = mc.Autocallable(2.0, 8, **terms, **more)
        return mc.price(dataclasses.replace(ONE, vol=vol), note, key=KEY, samples=1 << 16, method=mc.Sobol()).value

    wider, narrower = (notes.autocallable_by_quadrature(1, vol, RATE, TIMES, **terms) for vol in (0.2501, 0.2499))
    assert float(jax.grad(value)(0.25)) == pytest.approx((wider - narrower) / 2e-4, rel=0.008)
    with pytest.raises(ValueError, match="an autocallable jumps at a knock-in"):
        jax.grad(value)(0.25, knock_in_dates=4)
