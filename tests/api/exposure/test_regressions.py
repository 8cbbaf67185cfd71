"""Exposures by regression, against a nested valuation, and against the prices of what is still to be paid."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxmc as mc
from jaxmc.api.exposure.values import regression
from jaxmc.core.programs import store
from tests.api.exposure.lattice import Case, assert_near
from tests.finance import rates
from tests.support import KEY, black, black_scholes

pytestmark = pytest.mark.long
STOCK, TIMES, FEW = mc.BlackScholes(100.0, 0.25, 0.04), np.array([0.1, 0.5, 0.8]), {"key": KEY, "samples": 1 << 14}
RATE, CALL = mc.HullWhite(0.03, 0.05, 0.01), mc.European(100.0, 1.0)
SCRIPTED_CALL = mc.Script("def call(end):\n pay(max(spot(end) - 100, 0), end)", end=1.0)
PROFILES = "positive", "negative", "pfe"


@pytest.mark.parametrize(
    "case", [Case(wrong_way=0.05), Case(threshold=0.0), Case(threshold=3.0, quantile=0.99)], ids=["bare", "0", "3"]
)
def test_a_barrier_a_bermudan_and_a_script_agree_with_a_nested_valuation(case):
    found = case.exposure(KEY)
    assert found.ok
    for name, expected, stderr in zip((*PROFILES, "cva"), *case.expected(1 << 15), strict=True):
        # The negative exposure is a small part of the profile, and its error rests on a few outer paths.
        assert_near(getattr(found, name), expected, 0.06 if name == "negative" else 0.03, stderr)


def test_the_errors_cover_over_random_netting_sets(study):
    covered, trusted = [], []
    for seed in range(study.keys(48)):
        case = Case.drawn(seed)
        with warnings.catch_warnings(action="ignore", category=mc.EstimateWarning):
            found = case.exposure(jax.random.key(seed))
        expected, stderrs = case.expected(1 << (16 if study.is_full else 14))
        figures = [getattr(found, name) for name in (*PROFILES, "cva")]
        for figure, truth, stderr in zip(figures, expected, stderrs, strict=True):
            covered.extend(np.ravel(np.abs(figure.value - truth) <= 2.04 * np.hypot(figure.stderr, stderr) + 1e-6))
        peaks = [max(expected.positive.max(), expected.negative.max())] * 2 + [np.abs(expected.pfe).max()]
        is_precise = all(figure.stderr.max() < 0.03 * peak for figure, peak in zip(figures, peaks, strict=False))
        trusted.append(bool(found.ok) and is_precise)
    study.assert_covers(np.mean(covered), 0.93)
    study.assert_covers(np.mean(trusted), 0.9)


def test_the_errors_cover_a_regression_that_is_far_off(monkeypatch):
    value_of = regression.value_of
    monkeypatch.setattr(regression, "value_of", lambda fit, state: value_of(fit, state) + 2 * jnp.sin(state[0] / 3) + 1)
    case = Case(quantities=(1.0, 0.0, -1.0), points=(12, 30))
    try:
        store.clear(), jax.clear_caches()
        with warnings.catch_warnings(action="ignore", category=mc.EstimateWarning):
            found = case.exposure(KEY)
    finally:
        store.clear(), jax.clear_caches()
    for name, expected, stderr in zip((*PROFILES, "cva"), *case.expected(1 << 14), strict=True):
        assert_near(getattr(found, name), expected, 0.1, stderr)


def test_a_forward_as_a_script():
    forward = mc.Script("def forward(end):\n pay(spot(end) - 105, end)", end=1.0)
    found = mc.exposure(STOCK, forward, TIMES, key=KEY, level=0.999)
    assert_near(found.positive, black(100 * np.exp(0.04), 105, 0.25 * TIMES**0.5, np.exp(-0.04)), 0.003)
    spots = 100 * np.exp((0.04 - 0.25**2 / 2) * TIMES + 0.25 * TIMES**0.5 * norm.ppf(0.999))
    assert_near(found.pfe, spots - 105 * np.exp(-0.04 * (1 - TIMES)), 0.005)


@pytest.mark.parametrize("trade", [CALL, SCRIPTED_CALL], ids=["closed form", "regression"])
def test_a_quantile_on_a_kink(trade):
    times = np.array([0.0, 0.99, 0.999])
    medians = black_scholes(100 * np.exp((0.04 - 0.25**2 / 2) * times), 100, 0.25, 0.04, 1 - times)
    assert_near(mc.exposure(STOCK, [trade], times, key=KEY, level=0.5).pfe, medians, 0.03)


def test_a_geometric_asians_quantile_knows_its_past_fixings():
    fixings, time = np.arange(1, 13) / 12, 0.7
    found = mc.exposure(STOCK, [mc.Asian(100.0, 1.0, 12, average="geometric")], [time], key=KEY)
    known, whole = (0.25**2 * np.minimum.outer(own, own).mean() for own in (np.minimum(fixings, time), fixings))
    centre = np.log(100) + (0.04 - 0.25**2 / 2) * fixings.mean() + known**0.5 * norm.ppf(0.975)
    value = black(np.exp(centre + (whole - known) / 2), 100, (whole - known) ** 0.5, np.exp(-0.04 * (1 - time)))
    assert_near(found.pfe, value, 0.01)


def test_a_knock_in_and_its_knock_out_net_to_the_plain_option():
    trades = [mc.Barrier(CALL, 90.0, knock=knock) for knock in ("in", "out")]
    found = mc.exposure(STOCK, trades, TIMES, **FEW)
    spots = 100 * np.exp((0.04 - 0.25**2 / 2) * TIMES + 0.25 * TIMES**0.5 * norm.ppf(0.975))
    assert_near(found.pfe, black_scholes(spots, 100, 0.25, 0.04, 1 - TIMES), 0.02)


class Coupons(mc.CustomPayoff):
    times = (0.25, 0.5, 1.0)

    def cash_flows(self, path):
        return jnp.maximum(path[:, 0] - 95, 0)


LAGGED = "def f(dates):\n for t in dates:\n  pay(spot(t), t + 0.3)\n  if spot(t) > 110:\n   return"
REPLAYED = (
    "def f(dates):\n for t in dates:\n  pay(spot(t), t)\n for t in dates:\n  pay(max(spot(t) - spot(0.25), 0), 0.75)"
)
PAIR = mc.BlackScholes([100.0, 100.0], [0.2, 0.3], 0.03, correlation=0.5)
HESTON = mc.Heston(100.0, 0.04, 1.5, 0.04, 0.5, -0.7, 0.03)
HYBRID = mc.BlackScholes(100.0, 0.2, mc.HullWhite(0.03, 0.05, 0.02), rate_correlation=0.3)
LONG_ONLY = {
    "a touch": (STOCK, mc.Touch(120.0, 1.0)),
    "a lookback": (STOCK, mc.Lookback(None, 1.0)),
    "an American": (STOCK, mc.American(mc.European(105.0, 1.0, "put"))),
    "a long path": (STOCK, mc.PathPayoff(lambda path: path.max() - path.mean(), np.arange(1, 21) / 20)),
    "a custom payoff": (STOCK, Coupons()),
    "a replayed script": (STOCK, mc.Script(REPLAYED, dates=[0.25, 0.5, 0.75])),
    "lagged payments": (HYBRID, mc.Script(LAGGED, dates=[0.05, 0.3, 0.6])),
    "a worst-of note": (PAIR, mc.Autocallable(1.0, 4, 0.02, coupon_level=0.8, knock_in=0.7, memory=True)),
    "Heston": (HESTON, mc.Barrier(CALL, 130.0, "up", dates=12, rebate=2.0)),
    "jumps": (mc.Merton(100.0, 0.2, 1.0, -0.1, 0.1, 0.03), mc.Cliquet(1.0, 4, -0.02, 0.05)),
    "CIR": (mc.CIR(0.03, 0.5, 0.04, 0.1), mc.Cap(0.03, [0.0, 0.3, 0.6, 0.9], notional=100.0)),
}


@pytest.mark.parametrize("name", LONG_ONLY)
def test_a_contract_that_never_costs_has_the_price_of_its_later_payments(name):
    model, trade = LONG_ONLY[name]
    times = np.array([0.0, 0.5, 0.75]) if name == "an American" else TIMES
    found = mc.exposure(model, [trade], times, **FEW)
    with warnings.catch_warnings(action="ignore", category=mc.EstimateWarning):  # The first dates seldom pay.
        flows = mc.cash_flows(model, trade, method=mc.Sobol(), **FEW)
    is_later = np.asarray(flows.times)[None] > times[:, None] + 1e-4
    expected, stderr = (
        is_later @ np.nan_to_num(own, posinf=0) for own in (flows.present_values.value, flows.present_values.stderr)
    )
    assert found.ok
    assert_near(found.positive, expected, 0.02, stderr)
    assert np.all(found.negative.value <= 4 * found.negative.stderr)


def test_a_bermudan_swaption_becomes_what_is_left_of_its_swap():
    dates = np.arange(1.0, 6)
    swaption = mc.Swaption(mc.Swap(0.03, dates), dates[:-1])
    found = mc.exposure(RATE, [swaption], [0.5, 1.5, 4.5], key=KEY)
    price = rates.bermudan(0.03, 0.05, 0.01, 0.03, dates, "payer", (200, 200))
    net, errors = found.positive.value - found.negative.value, found.positive.stderr + found.negative.stderr
    assert np.all(np.abs(net[:2] - price) <= 4 * errors[:2] + 1e-3 * price)
    assert np.all(errors < 0.01 * price)
    # In the last period the swap has been entered wherever its coupon is positive.
    assert abs(found.positive.value[2] - rates.swaption(0.03, 0.05, 0.01, 0.03, dates[-2:])) <= 4 * errors[2]
    assert found.negative.value[2] > 10 * errors[2]


def test_a_swaption_by_regression_is_the_one_in_closed_form():
    swaps = (mc.Swap(0.03, np.arange(1.0, 5), notional=own) for own in (1.0, np.ones(3)))
    exact, found = (mc.exposure(RATE, [mc.Swaption(swap)], [0.5, 1.0, 2.5], **FEW) for swap in swaps)
    for name in ("positive", "pfe"):
        assert_near(getattr(found, name), getattr(exact, name).value, 0.01, getattr(exact, name).stderr)


def test_the_error_covers_the_time_steps():
    model = mc.SDE(100.0, lambda t, s: 0 * s, lambda t, s: 0.6 * s)
    found = mc.exposure(model, [CALL], TIMES, key=KEY)
    spots = 100 * np.exp(-0.18 * TIMES + 0.6 * TIMES**0.5 * norm.ppf(0.975))
    assert_near(found.pfe, black(spots, 100, 0.6 * (1 - TIMES) ** 0.5), 0.02)
    assert_near(found.positive, np.full(3, black(100, 100, 0.6)), 0.01)


def test_a_payment_that_no_path_has_found_is_not_ok():
    with pytest.warns(mc.EstimateWarning, match="no_hits"):
        assert not mc.exposure(STOCK, [mc.Asian(1000.0, 1.0, 12, average="geometric")], [0.7], key=KEY).ok


@pytest.mark.parametrize(
    ("trades", "terms"),
    [
        ([SCRIPTED_CALL] * 2, {"quantities": [1, -1]}),
        ([SCRIPTED_CALL], {"collateral": mc.Collateral(margin_period=0.0)}),
        ([mc.Barrier(CALL, 90.0, dates=[-0.25, 1.0], past={-0.25: 80.0})], {}),
        ([mc.Bermudan(mc.European(200.0, 1.0, "put"), [0.0, 0.5, 1.0])], {}),
    ],
    ids=["back to back", "fully covered", "knocked out", "exercised today"],
)
def test_an_exposure_that_is_truly_nothing_is_ok(trades, terms):
    found = mc.exposure(STOCK, trades, TIMES, **FEW, **terms)
    assert found.ok
    assert not np.any([found.positive.value, found.negative.value, found.pfe.value])


def test_a_set_that_has_matured_is_worth_nothing():
    case = dataclasses.replace(Case(), quantities=(0.0, 0.0, 1.0), points=(48, 60))
    found = case.exposure(KEY, samples=1)
    assert found.ok
    assert not np.any([found.positive.value, found.negative.value, found.pfe.value])
