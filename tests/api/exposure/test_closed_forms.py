"""Exposures whose trades need no regression, against independent values."""

import math

import jax
import numpy as np
import pytest
from scipy.stats import norm, qmc

import jaxmc as mc
from tests.api.exposure.lattice import assert_near, default_chances
from tests.finance import rates
from tests.support import KEY, black, black_scholes

CURVE, VOLS = ([2.0, 5.0], [0.02, 0.03, 0.035]), ([3.0], [0.012, 0.008])
RATE = mc.HullWhite(mc.Piecewise(*CURVE), 0.05, mc.Piecewise(*VOLS))
STOCK, TIMES = mc.BlackScholes(100.0, 0.25, 0.04, 0.01), np.array([0.0, 0.25, 0.5, 0.9])
CALL, PUT = (mc.European(105.0, 1.0, kind) for kind in ("call", "put"))
# Hull and White, "CVA and wrong-way risk". The forward is paid just after the last of the times.
CURRENCY, WEEKS = mc.BlackScholes(1.0, 0.15, 0.05, 0.05), np.arange(1, 53) / 52
FORWARD = [mc.European(1.0, 1.00001, kind) for kind in ("call", "put")]


def spot_at(chance, times):
    return 100 * np.exp((0.03 - 0.25**2 / 2) * times + 0.25 * times**0.5 * norm.ppf(chance))


def test_a_swaps_profiles_are_its_strips_of_swaptions():
    dates = np.arange(11.0)
    found = mc.exposure(RATE, [mc.Swap(0.03, dates)], dates[1:], key=KEY)
    assert found.ok
    for figure, kind in ((found.positive, "payer"), (found.negative, "receiver")):
        swaptions = [rates.swaption(CURVE, 0.05, VOLS, 0.03, dates[start:], kind) for start in range(1, 10)]
        assert_near(figure, [*swaptions, 0], 0.002)
    assert found.pfe.value[-1] == 0 == found.pfe.stderr[-1]


def present_value(swap, after):
    """Of the periods that end after that time."""
    dates, bonds = swap.dates, np.array([rates.discount(CURVE, max(time, 0)) for time in swap.dates])
    floating = np.where(dates[:-1] < 0, (swap.fixing or 0) * np.diff(dates) * bonds[1:], -np.diff(bonds))
    periods = swap.notional * (floating - swap.fixed_rate * np.diff(dates) * bonds[1:])
    return swap.sign * periods[dates[1:] > after].sum()


def test_between_resets_the_running_coupons_count():
    swaps = [
        mc.Swap(0.02, np.arange(-0.3, 8), notional=np.linspace(2, 1, 8), fixing=0.05),
        mc.Swap(0.035, np.arange(0.6, 30, 0.5), "receiver"),
        mc.Swap(0.01, np.arange(0.6, 9, 0.5)),
    ]
    times, quantities = [0, 0.5, 1.0, 4.35, 7.65, 29.5], [1, 0.5, -2]
    found = mc.exposure(RATE, swaps, times, key=KEY, quantities=quantities)
    means = [np.dot(quantities, [present_value(swap, time) for swap in swaps]) for time in times]
    errors = found.positive.stderr + found.negative.stderr
    assert np.all(np.abs(found.positive.value - found.negative.value - np.array(means)) <= 4 * errors)
    assert np.all(errors < 1e-3)


def test_in_its_last_period_a_swap_is_a_caplet_and_a_floorlet():
    found = mc.exposure(RATE, [mc.Swap(0.03, [3.0, 4.0, 5.0])], [4.6], key=KEY)
    for figure, kind in ((found.positive, "payer"), (found.negative, "receiver")):
        assert_near(figure, rates.swaption(CURVE, 0.05, VOLS, 0.03, [4.0, 5.0], kind), 0.002)


@pytest.mark.parametrize(("kind", "quantity"), [("cap", 1), ("floor", -2)])
def test_a_caps_exposure_is_the_price_of_the_caplets_not_yet_paid(kind, quantity):
    dates, times = np.arange(1.0, 6), np.array([0.5, 1.0, 2.5, 4.9])
    found = mc.exposure(RATE, [mc.Cap(0.03, dates, kind)], times, key=KEY, quantities=[quantity])
    side = "payer" if kind == "cap" else "receiver"
    caplets = np.array([rates.swaption(CURVE, 0.05, VOLS, 0.03, dates[k : k + 2], side) for k in range(4)])
    held, other = (found.positive, found.negative)[:: np.sign(quantity)]
    assert_near(held, abs(quantity) * (dates[1:] > times[:, None]) @ caplets, 0.002)
    assert np.all(other.value < 1e-6)


def test_a_swaption_keeps_its_price_until_it_becomes_a_swap():
    dates = np.arange(2.0, 7)
    found = mc.exposure(RATE, [mc.Swaption(mc.Swap(0.03, dates))], [0, 1, 2, 2.9], key=KEY)
    price = rates.swaption(CURVE, 0.05, VOLS, 0.03, dates)
    net = found.positive.value - found.negative.value
    assert np.all(np.abs(net - price) <= 4 * (found.positive.stderr + found.negative.stderr))
    assert np.all(found.positive.stderr < 0.002 * price)
    assert found.negative.value[2] < 1e-4 * price < 0.02 * price < found.negative.value[3]


def test_a_payer_less_a_receiver_swaption_is_the_swap():
    swaps = [mc.Swap(0.03, np.arange(2.0, 7), kind) for kind in ("payer", "receiver")]
    trades, times = [*map(mc.Swaption, swaps), swaps[0]], [1, 2, 2.5, 4.2]
    found = mc.exposure(RATE, trades, times, key=KEY, quantities=[1, -1, -1], samples=1)
    assert max(found.positive.value.max(), found.negative.value.max(), np.abs(found.pfe.value).max()) < 1e-6


@pytest.mark.parametrize("level", [0.975, 0.999, 0.05])
def test_an_options_profiles(level):
    found = mc.exposure(STOCK, [CALL], TIMES, key=KEY, level=level)
    assert found.ok
    assert_near(found.positive, np.full(4, black_scholes(100, 105, 0.25, 0.04, 1, 0.01)), 0.002)
    assert_near(found.pfe, black_scholes(spot_at(level, TIMES), 105, 0.25, 0.04, 1 - TIMES, 0.01), 0.005)


def test_an_option_far_out_of_the_money_keeps_its_digits():
    found = mc.exposure(STOCK, [mc.European(300.0, 1.0)], TIMES, key=KEY)
    assert_near(found.positive, np.full(4, black_scholes(100, 300, 0.25, 0.04, 1, 0.01)), 0.02)


def test_a_straddles_quantile_has_two_tails():
    found = mc.exposure(STOCK, [CALL, PUT], [0.5], key=KEY, level=0.9)
    spots = spot_at((np.arange(10**6) + 0.5) / 10**6, 0.5)
    values = sum(black_scholes(spots, 105, 0.25, 0.04, 0.5, 0.01, kind) for kind in ("call", "put"))
    assert_near(found.pfe, np.quantile(values, 0.9), 0.005)


def test_digitals_on_one_of_several_assets_with_curves():
    vols = mc.Piecewise([0.4], [[0.1, 0.2], [0.5, 0.3]])
    model = mc.BlackScholes([50.0, 80.0], vols, mc.Piecewise([0.6], [0.02, 0.05]), [0.0, 0.01], 0.4)
    on, deviation, growth = mc.Asset(1, reference=[1.0, 2.0]), (0.4 * 0.04 + 0.6 * 0.09) ** 0.5, 0.032
    trades = [mc.Digital(42.0, 1.0, "put", on), mc.Digital(42.0, 1.0, "call", on, "asset")]
    upper = (np.log(40 / 42) + growth - 0.01) / deviation + deviation / 2
    price = 30 * np.exp(-growth) * norm.cdf(deviation - upper) + 40 * np.exp(-0.01) * norm.cdf(upper)
    assert_near(mc.exposure(model, trades, TIMES, key=KEY, quantities=[30, 1]).positive, np.full(4, price), 0.002)


def forward_cva(side, wrong_way, **options):
    counterparty = mc.Counterparty(0.0125 / 0.6, wrong_way=wrong_way)
    quantities = [100 * side, -100 * side]
    return mc.exposure(CURRENCY, FORWARD, WEEKS, key=KEY, quantities=quantities, counterparty=counterparty, **options)


@pytest.mark.parametrize("method", [mc.Auto(), mc.Sobol(), mc.Crude()], ids=lambda method: type(method).__name__)
def test_a_forwards_profiles_and_its_published_cva(method):
    found = forward_cva(1, 0.0, method=method)
    assert found.ok
    assert_near(found.cva, 0.0474614, 0.005, 1e-7)
    assert_near(found.negative, black(100, 100, 0.15 * WEEKS**0.5, np.exp(-0.05), "put"), 0.005)
    spots = np.exp(0.15 * WEEKS**0.5 * norm.ppf(0.975) - 0.15**2 / 2 * WEEKS)
    # The errors have 31 degrees of freedom, so one of 52 quantiles is beyond 4 of them in about one run of 20.
    assert_near(found.pfe, 100 * (spots - 1) * np.exp(-0.05 * (1 - WEEKS)), 0.01, errors=5)


@pytest.mark.parametrize(("side", "wrong_way"), [(1, 0.03), (-1, 0.03), (1, -0.03), (1, 0.15)])
def test_wrong_way_risk(side, wrong_way):
    def cva(seed):
        moves = np.random.default_rng(seed).standard_normal((52, 1 << 13)) * 0.15 / 52**0.5
        spots = np.exp(np.cumsum(np.hstack([moves, -moves]) - 0.15**2 / 104, axis=0))
        values = side * 100 * (spots - 1) * np.exp(-0.05 * (1 - WEEKS))[:, None]
        chances = default_chances(0.0125 / 0.6, wrong_way, WEEKS, values)
        return 0.6 * np.exp(-0.05 * WEEKS) @ (chances * values.clip(0)).mean(axis=1)

    expected = [cva(seed) for seed in range(12)]
    assert_near(forward_cva(side, wrong_way).cva, np.mean(expected), 0.005, np.std(expected) / 11**0.5)


@pytest.mark.parametrize("wrong_way", [0.1, -0.3])
def test_a_strong_wrong_way_cva_does_not_keep_the_pilots_calibration(wrong_way):
    times = np.array([0.25, 0.5, 0.9])
    moves = norm.ppf(qmc.Sobol(3, seed=0).random(1 << 17)).T * np.diff(times, prepend=0)[:, None] ** 0.5
    spots = 100 * np.exp((0.03 - 0.25**2 / 2) * times[:, None] + 0.25 * moves.cumsum(axis=0))
    left = 1 - times[:, None]
    values = black(spots * np.exp(0.03 * left), 105, 0.25 * left**0.5, np.exp(-0.04 * left))
    expected = 0.6 * np.exp(-0.04 * times) @ (default_chances(0.8, wrong_way, times, values) * values).mean(axis=1)
    for key in jax.random.split(KEY, 4):
        found = mc.exposure(STOCK, [CALL], times, key=key, counterparty=mc.Counterparty(0.8, wrong_way=wrong_way))
        assert_near(found.cva, expected, 0.003)


def test_a_cva_that_rests_on_rare_paths_is_learned():
    trades, times = [mc.European(280.0, 1.001), mc.European(280.0, 1.001, "put")], np.array([0.5, 0.75, 1.0])
    found = mc.exposure(STOCK, trades, times, key=KEY, quantities=[1, -1], counterparty=mc.Counterparty(0.1, 0.0))
    calls = black(100 * np.exp(0.03 * 1.001), 280, 0.25 * times**0.5, np.exp(-0.04 * 1.001))
    assert found.ok
    assert_near(found.cva, calls @ -np.diff(np.exp(-0.1 * times), prepend=1), 0.03)


def test_collateral_leaves_the_move_over_the_margin_period():
    model, times, period = mc.BlackScholes(100.0, 0.2), np.array([0.01, 0.3, 0.8]), 10 / 252
    found = mc.exposure(model, [CALL, PUT], times, key=KEY, quantities=[1, -1], collateral=mc.Collateral())
    for figure in (found.positive, found.negative):
        assert_near(figure, black(100, 100, 0.2 * np.minimum(times, period) ** 0.5), 0.005)


def test_without_a_margin_period_a_threshold_caps_the_exposure():
    model, collateral = mc.BlackScholes(100.0, 0.2), mc.Collateral(4.0, 0.0, own_threshold=math.inf)
    found = mc.exposure(model, [CALL, PUT], [0.5], key=KEY, quantities=[1, -1], collateral=collateral)
    deviation = 0.2 * 0.5**0.5
    assert_near(found.positive, black(100, 105, deviation) - black(100, 109, deviation), 0.002)
    assert_near(found.negative, black(100, 105, deviation, kind="put"), 0.002)
    assert_near(found.pfe, 4.0, 1e-4)


def test_float64_and_a_mesh_give_the_same_figures(float64):
    mesh = jax.sharding.Mesh(jax.devices(), "paths")
    alone, spread = (mc.exposure(STOCK, [CALL], TIMES, key=KEY, samples=1, mesh=own) for own in (None, mesh))
    assert alone.pfe.value.dtype == np.float64
    for name in ("positive", "pfe"):
        np.testing.assert_allclose(getattr(spread, name).value, getattr(alone, name).value, rtol=1e-9)
