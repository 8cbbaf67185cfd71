"""Trades that share their paths: their prices and Greeks, and the errors of their sums."""

from unittest import mock

import numpy as np
import pytest
from scipy.stats import norm

import jaxmc as mc
from jaxmc.core import hardware
from jaxmc.engine.random.brownian import BridgeOrder
from jaxmc.finance.shared.grids import horizon_for, nested_grids
from tests import oracles
from tests.book.markets import MARKET, QUOTED, STRIKES, TIMES, closed_form, item, quoted_value, smile, trade
from tests.support import assert_close, black_scholes

LONG = pytest.mark.long
FLAT = 100.0, 0.25, 0.03, 0.01
FLAT_MARKET = [
    item("USD", "zero_rate", 0.03),
    *(item("ACME", *pair) for pair in (("spot", 100), ("implied_vol", 0.25), ("dividend_yield", 0.01))),
]
HESTON = {"spot": 100, "v0": 0.05, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.7, "rate": 0.03, "dividend": 0.01}


def local(name, underlying="ACME", **cells):
    return trade(name, underlying, **{"model": "local_vol"} | cells)


def figures(rows, column="price"):
    assert {row["status"] for row in rows} == {"ok"}, rows
    errors = "stderr" if column == "price" else f"{column}_stderr"
    return np.array([[row[column] for row in rows], [row[errors] for row in rows]])


@pytest.fixture
def only_shared():
    """No trade may fall back on paths of its own."""
    with mock.patch("jaxmc.book.programs.valuation", side_effect=AssertionError("it was priced alone")):
        yield


def test_the_bridge_has_the_covariance_of_a_brownian_motion():
    times = np.append(0, np.cumsum(np.random.default_rng(0).uniform(0.01, 0.2, 23)))
    order, loadings = BridgeOrder.of(times.tolist(), 1.7, 32), np.zeros((len(times), len(times) - 1))
    for index, ((point, left, right), weights) in enumerate(list(zip(*order[:2], strict=True))[: order.size]):
        loadings[point] = weights[0] * loadings[left] + weights[1] * loadings[right]
        loadings[point, index] = weights[2]
    np.testing.assert_allclose(loadings @ loadings.T, np.minimum.outer(times, times), atol=1e-5)


@pytest.mark.parametrize("maturity", [0.003, 0.5, 1.0, 1.01, 7.0])
def test_the_grids_are_nested_and_hold_every_dividend(maturity):
    model = mc.Heston(**HESTON, cash_dividends=[(0.4, 1.0), (0.9, 1.0)])
    horizon = horizon_for(maturity)
    fine, middle, coarse = (set(level.times.tolist()) for level in nested_grids(model, horizon))
    assert maturity <= np.float32(horizon) == max(coarse) < 1.42 * maturity
    assert {float(np.float32(time)) for time in (0.4, 0.9) if time < horizon} < coarse < middle < fine


@LONG
def test_contracts_with_their_own_dates_agree_with_closed_forms(only_shared):
    fixings, barrier = [0.1, 0.35, 0.375, 0.8], {"barrier": 85, "direction": "down"}
    cases = [
        ({"maturity": 0.775, "strike": 105}, black_scholes(100, 105, 0.25, 0.03, 0.775, 0.01)),
        (barrier, oracles.barrier(FLAT, 100, 1, "call", 85, "down", "out")),
        (barrier | {"knock": "in", "kind": "put"}, oracles.barrier(FLAT, 100, 1, "put", 85, "down", "in")),
        (barrier | {"rebate": 3}, oracles.barrier(FLAT, 100, 1, "call", 85, "down", "out", 3.0)),
        ({"payoff": "touch", "strike": None, "level": 120}, oracles.one_touch(FLAT, 120, 1)),
        ({"payoff": "digital"}, np.exp(-0.03) * norm.cdf(0.02 / 0.25 - 0.25 / 2)),
        (
            {"payoff": "asian", "average": "geometric", "fixings": "|".join(map(str, fixings))},
            oracles.geometric_asian(FLAT, 100, 1, "call", fixings),
        ),
    ]
    rows = mc.price_book([local(place, **cells) for place, (cells, _) in enumerate(cases)], market=FLAT_MARKET)
    assert_close(*figures(rows), [value for _, value in cases], 0.006)


@LONG
def test_rows_with_no_market_share_a_model(only_shared, precision):
    call = {"model": "heston", "payoff": "european", "maturity": 0.9} | HESTON
    book = [call | {"id": strike, "strike": strike} for strike in (80, 100, 110)]
    rows = mc.price_book([*book, call | {"id": "out", "strike": 100, "barrier": 85}])
    parameters = tuple(HESTON.values())
    exact = [oracles.heston(parameters, strike, 0.9) for strike in (80, 100, 110)]
    assert_close(*figures(rows), [*exact, oracles.heston_down_and_out(parameters, 100, 0.9, 85)], 0.008)
    hedged = mc.price_book([book[1], book[1] | {"id": "sold", "quantity": -1}]).totals[""]
    assert (hedged.value, hedged.stderr) == pytest.approx((0, 0), abs=1e-3)


@LONG
@pytest.mark.parametrize("samples", [1 << 14, 1 << 16])
def test_europeans_at_their_quotes_have_the_greeks_of_black_and_scholes(only_shared, samples):
    strikes = 90, 100, 110
    rows = mc.price_book([local(own, strike=own) for own in strikes], market=MARKET, greeks=True, samples=samples)
    exact = [closed_form(100, strike, smile(1, strike), 0.01) for strike in strikes]
    for name, error in {"delta": 0.015, "gamma": 0.2, "vega": 0.02, "rho": 0.01, "theta": 0.06}.items():
        assert_close(*figures(rows, name), [own[name] for own in exact], error)


@LONG
@pytest.mark.parametrize(("vol", "maturity"), [(0.25, 1.0), (0.7, 4.0)])
def test_the_greeks_of_a_digital_are_not_those_of_its_ramp(only_shared, vol, maturity):
    strikes = 100 * np.exp(vol * maturity**0.5 * np.array([-1.5, -0.5, 0.2, 1]))
    market = [row | {"value": vol} if row["item"] == "implied_vol" else row for row in FLAT_MARKET]
    book = [local(place, payoff="digital", strike=own, maturity=maturity) for place, own in enumerate(strikes.tolist())]
    rows = mc.price_book(book, market=market, greeks=True, samples=1 << 16)
    lower = (np.log(100 / strikes) + (0.02 - vol**2 / 2) * maturity) / (deviation := vol * maturity**0.5)
    density, upper = np.exp(-0.03 * maturity) * norm.pdf(lower), lower + deviation
    assert_close(*figures(rows, "delta"), density / (100 * deviation), 0.03)
    for name, exact in {"vega": -density * upper / vol, "gamma": -density * upper / (100 * deviation) ** 2}.items():
        values, errors = figures(rows, name)
        assert np.all((np.abs(values - exact) < 4 * errors) & (errors < 0.1 * np.abs(exact).max())), (values, exact)


@LONG
@pytest.mark.parametrize("options", [{}, {"method": "crude", "samples": 1 << 16}], ids=["shared", "alone"])
@pytest.mark.parametrize("maturity", [1.0, 0.7])
def test_theta_is_what_a_days_roll_does_on_unchanged_quotes(options, maturity):
    """The quotes fall from 40% to 28%. A local volatility that stayed in the calendar would give twice the theta."""
    quotes = {0.25: 0.4, 0.5: 0.34, 1.0: 0.28}

    def value(elapsed):
        times = np.array(list(quotes)) - elapsed
        variance = np.interp(maturity - elapsed, times, times * np.array(list(quotes.values())) ** 2)
        return black_scholes(100, 100, np.sqrt(variance / (maturity - elapsed)), 0.03, maturity - elapsed)

    market = [*FLAT_MARKET[:2], *(item("ACME", "implied_vol", vol, time) for time, vol in quotes.items())]
    book = [trade(model, model=model, maturity=maturity) for model in ("black_scholes", "local_vol")]
    rows = mc.price_book(book, market=market, greeks=True, **options)
    assert_close(*figures(rows, "theta"), (value(1e-4) - value(-1e-4)) / 2e-4, 0.05)


@LONG
def test_no_trade_changes_the_price_of_another():
    book = [local("a"), local("b", strike=90, maturity=0.8), local("c", payoff="asian", fixings=7, maturity=0.9)]
    others = [local("d", maturity=0.75, barrier=80), local("e", maturity=2), local("f", "BOLT", strike=50)]
    rows = mc.price_book(book, market=QUOTED, samples=1024)
    assert mc.price_book([*others, *book[::-1]], market=QUOTED, samples=1024)[:2:-1] == rows
    assert mc.price_book(book[1:2], market=QUOTED, samples=1024) == rows[1:2]


@LONG
def test_a_rare_trade_gets_a_proposal_of_its_own():
    rows = mc.price_book([local("near"), local("far", strike=260)], market=FLAT_MARKET)
    assert_close(*figures(rows), [black_scholes(100, strike, 0.25, 0.03, 1, 0.01) for strike in (100, 260)], 0.01)


@LONG
def test_each_trade_is_sampled_to_the_tolerance():
    rows = mc.price_book([local("in", strike=70), local("out", strike=125)], market=FLAT_MARKET, rtol=2e-3)
    assert_close(*figures(rows), [black_scholes(100, strike, 0.25, 0.03, 1, 0.01) for strike in (70, 125)], 1.03e-3)
    assert rows[0]["samples"] < rows[1]["samples"]


@LONG
def test_an_accelerators_layout_changes_the_figures_only_by_rounding(monkeypatch):
    def priced():
        book = [local("call", "CORE", strike=20), local("put", "CORE", strike=20, kind="put", payoff="american")]
        rows = mc.price_book(book, market=QUOTED, samples=1024, buckets=True)
        return [*figures(rows)[0], *(row["sensitivity"] for row in rows.buckets)]

    on_cpu = priced()
    monkeypatch.setattr(hardware, "_FEWEST_LAUNCHED", 1)
    with hardware.laid_out_for("gpu"):
        assert priced() == pytest.approx(on_cpu, rel=2e-3, abs=1e-4)


@LONG
def test_the_errors_of_prices_sums_and_scenarios_cover_and_fit_their_spread(study):
    """Europeans at quotes are worth Black's prices in every market. Most of a sum's error is common to its trades."""
    rng, moves = np.random.default_rng(0), [(1.05, 0.0), (0.9, 0.02), (1.0, -0.01)]
    quotes = [(time, strike, 1 if strike >= 100 else -1) for time in TIMES for strike in STRIKES[2:5]]
    quantities = rng.integers(-2, 9, len(quotes)) + 0.5
    book = [
        local(f"{time} {strike}", maturity=time, strike=strike, kind="call" if sign > 0 else "put", quantity=quantity)
        for (time, strike, sign), quantity in zip(quotes, quantities.tolist(), strict=True)
    ]
    scenarios = [
        {"scenario": place, "name": "ACME"} | cells
        for place, (factor, shift) in enumerate(moves)
        for cells in ({"item": "spot", "factor": factor}, {"item": "implied_vol", "shift": shift})
    ]
    today, *moved = (
        quantities * [quoted_value(*quote, 100 * factor, shift) for quote in quotes]
        for factor, shift in [(1, 0), *moves]
    )
    runs = [
        mc.price_book(book, market=MARKET, scenarios=scenarios, samples=4096, seed=seed)
        for seed in range(study.keys(320))
    ]
    found = (
        (np.array([figures(rows) for rows in runs]), today),
        (np.array([rows.totals["USD"][:2] for rows in runs])[..., None], today.sum()),
        (np.array([figures(rows.scenarios, "pnl") for rows in runs]), np.sum(moved, axis=1) - today.sum()),
    )
    for table, exact in found:
        values, errors = np.moveaxis(table, 1, 0)
        study.assert_covers(np.mean(np.abs(values - exact) <= 1.96 * errors), 0.93)
        assert np.median(np.median(errors, axis=0) / values.std(axis=0, ddof=1)) < 1.5


NOTE = {"payoff": "autocallable", "strike": None, "dates": 4, "coupon": 0.02, "coupon_level": 0.8, "memory": "yes"}
NOTE |= {"knock_in": 0.65, "knock_in_dates": 252, "reference": "112|57", "missed_coupons": 1}


@LONG
def test_a_note_with_a_daily_knock_in_has_tight_greeks_and_an_error_that_fits(only_shared):
    def priced(**options):
        return mc.price_book([local("note", "ACME|BOLT", **NOTE)], market=QUOTED, **options)

    values, errors = figures([priced(samples=4096, seed=seed)[0] for seed in range(30)])
    assert 0.7 < np.median(errors) / values.std(ddof=1) < 1.5
    [row] = priced(greeks=True)
    for name, error in {"delta": 0.03, "vega": 0.03, "gamma": 0.25}.items():
        assert np.all(np.array(row[f"{name}_stderr"]) < error * np.abs(row[name])), (name, row)
    # Repricing takes the jumps as they are.
    shocked = priced(shocks=[-0.03, 0.03], samples=1 << 16).risk[::2]
    (down, up), errors = np.swapaxes([figures(shocked, f"shock_{size}%") for size in ("-3", "+3")], 0, 1)
    spots = np.array([100, 50])
    assert_close(
        row["delta"], np.hypot(row["delta_stderr"], errors.sum(0) / 0.06 / spots), (up - down) / 0.06 / spots, 0.04
    )
