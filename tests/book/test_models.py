"""Rates, hybrids, quantos and stochastic volatilities in a book: their prices, their risk, and what is refused."""

import datetime
import itertools
import re

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxmc as mc
from jaxmc.book.market.items import Items
from jaxmc.book.market.lookup import MarketData
from jaxmc.book.reading.trades import read_book
from jaxmc.book.structures import Structure
from tests import oracles
from tests.book.markets import MARKET as EQUITIES
from tests.book.markets import RATES, closed_form, item, quoted_value, smile, trade
from tests.finance import rates
from tests.support import assert_close, black, slopes

LONG = pytest.mark.long
HESTON = {"v0": 0.05, "kappa": 1.5, "theta": 0.05, "xi": 0.4, "rho": -0.6}
JUMPS = {"jump_rate": 0.3, "jump_mean": -0.1, "jump_std": 0.1}
ROUGH = {"xi0": 0.05, "eta": 1.2, "hurst": 0.15}
MARKET = [
    *EQUITIES,
    *(item("ACME", name, value) for name, value in (HESTON | JUMPS | ROUGH).items()),
    *(item("BOLT", name, value) for name, value in (HESTON | {"v0": 0.09}).items()),
    *(item("USD", "reversion", 0.05), item("USD", "rate_vol", "1%"), item("BOLT|USD", "correlation", 0.3)),
]
FOREIGN = [
    *MARKET,
    *(item(name, "currency", "USD") for name in ("ACME", "BOLT")),
    *(item("EUR", "zero_rate", 0.02), item("EURUSD", "fx_vol", 0.1)),
    *(item(f"{name}|EURUSD", "correlation", 0.4) for name in ("ACME", "BOLT")),
]
DATES = [1.0, 1.5, 2.0, 2.5, 3.0]
SWAP = {"id": "s", "model": "hull_white", "payoff": "swap", "fixed_rate": 0.04, "dates": DATES}
SWAPTION = SWAP | {"payoff": "swaption"}
CAP = SWAP | {"payoff": "cap", "fixed_rate": None, "strike": 0.04}
HYBRID = trade("h", "BOLT", strike=50, maturity=3, rate_model="hull_white")
QUANTO = trade("q", "BOLT", strike=50, currency="EUR")
LEVERED = trade("l", model="stochastic_local_vol")


def forwards(zero_rates):
    times = np.array(list(RATES))
    return list(times), list(np.diff(times * zero_rates, prepend=0) / np.diff(times, prepend=0))


def assert_priced(row, expected, error):
    assert row["status"] == "ok", row["message"]
    assert_close(row["price"], row["stderr"], expected, error)


def assert_buckets(rows, function, point, error):
    """`point` has the value of each (name, item, time) that `function` takes. No other row has a sensitivity."""
    expected = dict(zip(point, slopes(lambda values: function(*values), list(point.values())), strict=True))
    for row in rows.buckets:
        assert row["status"] == "ok"
        wanted = expected.pop((row["name"], row["item"], row["time"]), 0.0)
        assert abs(row["sensitivity"] - wanted) <= 4 * row["sensitivity_stderr"] + 1e-5, (row, wanted)
        assert row["sensitivity_stderr"] <= error, row
    assert not expected


PILLARS = {("USD", "zero_rate", time): rate for time, rate in RATES.items()}
OF_RATE = PILLARS | {("USD", "reversion", None): 0.05, ("USD", "rate_vol", None): 0.01}


def swap_value(curve, fixed_rate, dates):
    bonds = np.array([rates.discount(curve, time) for time in dates])
    return bonds[0] - bonds[-1] - fixed_rate * np.diff(dates) @ bonds[1:]


@pytest.mark.long
def test_swaps_caps_and_swaptions_have_their_closed_forms_and_their_risk():
    def values(*numbers):
        model = forwards(np.array(numbers[:3])), *numbers[3:]
        cap = sum(rates.swaption(*model, 0.04, period) for period in itertools.pairwise(DATES))
        return np.array([-swap_value(model[0], 0.04, DATES), cap, 2 * rates.swaption(*model, 0.04, DATES, "receiver")])

    book = [SWAP | {"side": "sell"}, CAP | {"id": "c"}, SWAPTION | {"id": "o", "kind": "Receiver", "notional": 2}]
    moves = [
        {"scenario": "up", "item": "rate_vol", "shift": "50bp"},
        {"scenario": "all vols", "item": "vol", "shift": 0.1},
    ]
    rows, today = mc.price_book(book, market=MARKET, greeks=True, buckets=True, scenarios=moves), [*OF_RATE.values()]
    shift = np.array([1e-5] * 3 + [0, 0])
    rhos = (values(*today + shift) - values(*today - shift)) / 2e-5
    for row, value, rho in zip(rows, values(*today), rhos, strict=True):
        assert_priced(row, value, 1e-3)
        assert_close(row["rho"], row["rho_stderr"], rho, 0.01)
    assert_buckets(rows, lambda *numbers: values(*numbers).sum(), OF_RATE, 0.02)
    up, unmoved = rows.scenarios
    assert_close(up["pnl"], up["pnl_stderr"], (values(*today[:4], 0.015) - values(*today)).sum(), 0.005)
    assert (unmoved["pnl"], rows[0]["currency"]) == (0, "USD")


def test_a_running_swap_takes_its_fixing_from_the_market_or_its_row():
    running = SWAP | {"dates": "2026-03-18 to 2027-09-18 every 6M"}
    market = [*MARKET, item("USD", "fixing", "-0.25%", "2026-09-18")]
    book = [running, running | {"id": "own", "fixing": "5%"}, SWAP | {"id": "ended", "dates": "2025-03-18|2026-03-18"}]
    rows = mc.price_book(book, market=market, valuation_date="2026-12-18")
    curve, left = forwards(np.array(list(RATES.values()))), np.array([90, 274]) / 365
    for row, fixing in zip(rows, (-0.0025, 0.05), strict=False):
        coupon = (fixing - 0.04) * 181 / 365 * rates.discount(curve, left[0])
        assert_priced(row, coupon + swap_value(curve, 0.04, left), 1e-3)
    assert (rows[2]["price"], rows[2]["status"]) == (0, "ok")


@LONG
def test_a_bermudan_swaption_has_the_price_and_the_vega_of_finite_differences():
    def value(vol):
        return rates.bermudan(0.03, 0.05, vol, 0.03, DATES, grid=(200, 200))

    own = {"rate": 0.03, "reversion": 0.05, "vol": 0.01, "fixed_rate": 0.03, "exercise": "bermudan"}
    [row] = mc.price_book([SWAPTION | own], greeks=True)
    assert_priced(row, value(0.01), 0.005)
    assert_close(row["vega"], row["vega_stderr"], (value(0.0105) - value(0.0095)) / 0.001, 0.05)


def test_a_script_reads_bonds_under_hull_white(tmp_path):
    (scripts := tmp_path / "scripts.py").write_text("def put(t, end, level):\n    pay(max(level - bond(t, end), 0), t)")
    cells = {"id": "p", "model": "hull_white", "payoff": "put", "t": "1Y", "end": "3Y", "level": 1 / 1.08}
    [row] = mc.price_book([cells], market=MARKET, scripts=scripts)
    assert_priced(row, rates.swaption(forwards(np.array([*RATES.values()])), 0.05, 0.01, 0.04, [1, 3]) / 1.08, 1e-3)


@pytest.mark.long
def test_an_equity_under_a_random_rate_has_mertons_price_and_its_risk():
    def value(*numbers):
        reversion, rate_vol, spot, vol, correlation = numbers[3:]
        return rates.hybrid_call(spot, vol, forwards(np.array(numbers[:3])), reversion, rate_vol, correlation, 50, 3)

    point = OF_RATE | {("BOLT", "spot", None): 50, ("BOLT", "vol", None): 0.3, ("BOLT|USD", "correlation", None): 0.3}
    rows = mc.price_book([HYBRID], market=MARKET, buckets=True)
    assert_priced(rows[0], value(*point.values()), 0.002)
    assert_buckets(rows, value, point, 0.5)


def test_a_foreign_underlying_makes_a_quanto_with_its_risk():
    def value(foreign_rate, rate, fx_vol, correlation, spot, vol):
        # EURUSD is the inverse of the price of the asset's currency.
        return black(spot * np.exp(foreign_rate + correlation * fx_vol * vol), 50, vol, np.exp(-rate))

    point = {("USD", "zero_rate", 1.0): RATES[1.0], ("EUR", "zero_rate", None): 0.02, ("EURUSD", "fx_vol", None): 0.1}
    point |= {("BOLT|EURUSD", "correlation", None): 0.4, ("BOLT", "spot", None): 50, ("BOLT", "vol", None): 0.3}
    rows = mc.price_book([QUANTO | {"Product Type": "Quanto"}], market=FOREIGN, buckets=True)
    own = {"spot": 50, "vol": 0.3, "rate": 0.02, "foreign_rate": RATES[1.0], "fx_vol": 0.1, "fx_correlation": -0.4}
    for row in (*rows, *mc.price_book([QUANTO | own | {"currency": "USD", "pay_currency": "EUR"}])):
        assert_priced(row, value(*point.values()), 0.001)
        assert row["currency"] == "EUR"
    assert_buckets(rows, value, point, 0.1)


@LONG
def test_the_greeks_of_a_quanto_of_local_volatility_hold_its_quotes():
    flat = [row for row in FOREIGN if (row["name"], row["item"]) != ("BOLT", "vol")] + [
        item("BOLT", "implied_vol", 0.3)
    ]
    book = [QUANTO | {"model": "local_vol"}, QUANTO | {"id": "exact"}]
    local, exact = mc.price_book(book, market=flat, greeks=True)
    for name in ("price", "delta", "gamma", "vega", "rho", "theta"):
        errors = [row["stderr" if name == "price" else f"{name}_stderr"] for row in (local, exact)]
        assert_close(local[name], np.hypot(*errors), exact[name], 0.05)


@LONG
def test_bates_has_its_fourier_price_and_a_bucket_for_each_parameter():
    def value(rate, spot, dividend, *numbers):
        return oracles.bates((spot, *numbers, rate, dividend), 100, 1)

    point = {("USD", "zero_rate", 1.0): RATES[1.0], ("ACME", "spot", None): 100, ("ACME", "dividend_yield", None): 0.01}
    point |= {("ACME", name, None): number for name, number in (HESTON | JUMPS).items()}
    rows = mc.price_book([trade("b", model="bates")], market=MARKET, buckets=True)
    assert_priced(rows[0], value(*point.values()), 0.005)
    assert_buckets(rows, value, point, 2)


@LONG
def test_rough_bergomi_has_the_price_and_the_sensitivities_of_python():
    rows = mc.price_book([trade("r", model="rough_bergomi", rate=0.03)], market=MARKET, buckets=True)
    model = mc.RoughBergomi(100.0, **ROUGH, rho=-0.6, rate=0.03, dividend=0.01)
    risks = mc.greeks(model, mc.European(100.0, 1.0), key=jax.random.key(0), samples=1 << 14, method=mc.Sobol())
    assert_close(rows[0]["price"], np.hypot(rows[0]["stderr"], risks.price.stderr), risks.price.value, 0.005)
    found = {row["item"]: row for row in rows.buckets if row["name"] == "ACME"}
    for name in (*ROUGH, "rho"):
        expected, stderr = (getattr(tree, name) for tree in (risks.sensitivities, risks.sensitivity_stderrs))
        stderr = np.hypot(stderr, found[name]["sensitivity_stderr"])
        assert_close(found[name]["sensitivity"], stderr, expected, 0.5)


@LONG
def test_each_of_several_heston_names_has_its_own_parameters():
    def value(v0):
        return oracles.heston((50, *(HESTON | {"v0": v0}).values(), RATES[1.0], 0), 50, 1)

    second = trade("b", "ACME|BOLT", model="heston", weights="0|1", strike=50)
    rows = mc.price_book([second], market=MARKET, greeks=True, buckets=True)
    assert_priced(rows[0], value(0.09), 0.005)
    [slope], bucket = (
        slopes(lambda point: value(*point), [0.09]),
        next(r for r in rows.buckets if (r["name"], r["item"]) == ("BOLT", "v0")),
    )
    assert_close(bucket["sensitivity"], bucket["sensitivity_stderr"], slope, 0.03)
    assert_close(rows[0]["vega"][1], rows[0]["vega_stderr"][1], 0.6 * slope, 0.03)
    assert rows[0]["vega"][0] == pytest.approx(0, abs=0.01)


@LONG
def test_stochastic_local_volatility_reprices_a_quote_and_is_fitted_again_for_its_risk():
    moves = [{"scenario": "vol", "item": "implied_vol", "shift": 0.05}, {"scenario": "xi", "item": "xi", "shift": 0.2}]
    rows = mc.price_book([LEVERED], market=MARKET, greeks=True, scenarios=moves)
    [row], exact = rows, closed_form(100, 100, smile(1, 100), 0.01)
    assert_priced(row, exact["value"], 0.005)
    for name, share in {"delta": 0.03, "gamma": 0.3, "vega": 0.05, "rho": 0.15, "theta": 0.15}.items():
        assert_close(row[name], row[f"{name}_stderr"], exact[name], share)
    for found, change in zip(rows.scenarios, (quoted_value(1, 100, 1, shift=0.05) - exact["value"], 0), strict=True):
        assert abs(found["pnl"] - change) <= 4 * found["pnl_stderr"] <= 0.2


@LONG
def test_stochastic_local_volatility_has_a_bucket_for_each_row_that_can_move_both_ways():
    """A quoted call depends on its own quote, and not on the other quotes or on Heston's parameters."""
    market = [item("USD", "zero_rate", RATES[1.0]), item("ACME", "spot", 100), item("ACME", "rho", -0.96)]
    market += [item("ACME", "implied_vol", smile(1, strike), 1, strike) for strike in (70, 100, 130)]
    market += [item("ACME", "xi", 0.1), item("BOLT", "spot", 50)]
    own = LEVERED | {"v0": 0.04, "kappa": 1, "theta": 0.04, "quantity": -2}
    with pytest.warns(UserWarning, match="the buckets lack l"):
        rows = mc.price_book([own], market=market, buckets=True, samples=1 << 16).buckets
    deviation, discount = smile(1, 100), np.exp(-RATES[1.0])
    score = RATES[1.0] / deviation + deviation / 2
    exact = 100 * discount * norm.cdf(score - deviation), norm.cdf(score), None, 0, 100 * norm.pdf(score), 0, 0, 0
    for row, slope, most in zip(rows, exact, (8, 0.05, None, 4, 4, 4, 4, 0), strict=True):
        assert row["status"] == ("incomplete" if slope is None else "ok")
        assert slope is None or abs(row["sensitivity"] + 2 * slope) <= 4 * row["sensitivity_stderr"] <= 4 * most, row


def read(book, market):
    today = datetime.date(2026, 12, 18)
    return read_book(book, today, market=market and MarketData(Items(market, today, None))).trades


def test_trades_on_one_name_share_one_leverage():
    book = [LEVERED, LEVERED | {"id": "later", "maturity": 2}, LEVERED | {"id": "own", "xi": 0.3}]
    first, later, own = (found.terms["leverage"].particles for found in read(book, MARKET))
    assert (later is first, own is first) == (True, False)


def without(name, what):
    return [row for row in FOREIGN if (row["name"], row["item"]) != (name, what)]


PLAIN = trade("p", None, spot=100, vol=0.2)


@pytest.mark.parametrize(
    ("cells", "market", "cause"),
    [
        (SWAP | {"model": "heston"}, MARKET, "model: a swap needs cir or hull_white"),
        (SWAP | {"fixed_rate": 4}, MARKET, "fixed_rate: 4 may mean"),
        (SWAP | {"kind": "call"}, MARKET, "kind: 'call' is not one of a swap's: payer, receiver"),
        (SWAP | {"Product Type": "Receiver swap"}, MARKET, "Product Type: 'Receiver swap' bears on the price"),
        (SWAP | {"dates": 8}, MARKET, "dates: list the start"),
        (SWAP | {"dates": "2Y|1Y"}, MARKET, "dates: `dates` must be"),
        (SWAP | {"maturity": 5}, MARKET, "maturity: it is not the last"),
        (SWAP | {"payment_lag": 2}, MARKET, "payment_lag: under hull_white"),
        (SWAP | {"dates": "2026-09-18|1Y"}, MARKET, "no fixing for USD on 2026-09-18"),
        (SWAP | {"dates": "2026-09-18|1Y"}, [*MARKET, item("USD", "fixing", 3.5, "2026-09-18")], "in doubt.*may mean"),
        (
            SWAP | {"dates": "2026-09-18|1Y", "underlying": "BOLT", "reversion": 0.1, "rate_vol": 0.01},
            [*MARKET, item("BOLT", "fixing", 48, "2026-09-18")],
            "fixing: .*BOLT fixed at 48",
        ),
        (SWAP | {"dates": "2026-09-18|1Y", "model": "cir"}, MARKET, "fixing: it is empty"),
        (SWAP | {"rate_vol": -0.01}, MARKET, "rate_vol: `rate_vol` must be"),
        (SWAP | {"rate_vol": 0.8}, MARKET, "rate_vol: 0.8 may mean"),
        (SWAP | {"currency": "EUR"}, FOREIGN, "no reversion for EUR"),
        (SWAP | {"underlying": "USD", "currency": "EUR"}, FOREIGN, "hull_white has no quanto"),
        (SWAPTION | {"exercise_dates": "5Y"}, MARKET, "exercise_dates: .*no later than"),
        (SWAPTION | {"dates": "2026-09-18|1Y"}, MARKET, "dates: its last day of exercise was 2026-09-18"),
        (SWAPTION | {"exercise": "american"}, MARKET, "exercise: 'american' is not a style"),
        (trade("c", "USD", model="hull_white"), MARKET, "payoff: .*Use caplet"),
        (HYBRID | {"rate_correlation": 1.5}, MARKET, "rate_correlation: .*between -1 and 1"),
        (HYBRID | {"model": "heston", "rate_correlation": 0.9}, MARKET, "rate_correlation: .*semi-definite"),
        (HYBRID | {"underlying": "CORE"}, MARKET, r"no correlation for CORE\|USD"),
        (HYBRID | {"underlying": "ACME", "rate_correlation": 0}, MARKET, "rate_model: .*implied_vol"),
        (HYBRID | {"underlying": "ACME", "rate_correlation": 0, "model": "rough_bergomi"}, MARKET, "got rough_bergomi"),
        (HYBRID | {"payment_date": 3.01}, MARKET, "payment_date: under hull_white"),
        (PLAIN | {"rate_correlation": 0.3}, None, "reversion: it is empty"),
        (QUANTO, without("EURUSD", "fx_vol"), "quanto.*no fx_vol"),
        (QUANTO, without("BOLT|EURUSD", "correlation"), r"quanto.*no correlation for BOLT\|EURUSD"),
        (QUANTO | {"fx_correlation": 2}, FOREIGN, "fx_correlation: .*between -1 and 1"),
        (QUANTO | {"currency": None, "fx_vol": 0.1}, FOREIGN, "fx_vol: it is a quanto's"),
        (QUANTO | {"underlying": "ACME", "model": "rough_bergomi"}, FOREIGN, "model: .*quanto"),
        (PLAIN | {"fx_vol": 0.1, "fx_correlation": 0.2}, None, "foreign_rate: it is empty"),
        (trade("r", model="rough_bergomi", hurst=0.7), MARKET, "hurst: .*at most 0.5"),
        (trade("b", "ACME|BOLT", model="bates", on="basket"), MARKET, "bates has one asset"),
        (LEVERED | {"rho": -2}, MARKET, "rho: .*between -1 and 1"),
        (LEVERED | {"underlying": "BOLT"}, MARKET, "no implied_vol for BOLT"),
        (LEVERED, None, "model: stochastic_local_vol is fitted to a market's quotes"),
    ],
)
def test_what_is_impossible_is_refused_by_name(cells, market, cause):
    [found] = read([cells], market)
    if found.fault:
        assert re.search(cause, found.fault), found.fault
        return
    with pytest.raises(ValueError, match=cause):
        Structure.of(found.terms).problem(found)
