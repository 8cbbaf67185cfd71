"""A book stays as it was written, and the market's fixings season it."""

import datetime
import time
import warnings

import numpy as np
import pytest

import jaxmc as mc
from jaxmc.book.market.items import Items
from jaxmc.book.market.lookup import MarketData
from jaxmc.book.reading.trades import read_book
from tests.book.life import ACME, DAYS, RATE, SCRIPTS, TRADES, day, market_on
from tests.book.markets import item
from tests.support import ROOT

TODAY = day("04-15")
MARKET = market_on(TODAY)
CALL = {"model": "black_scholes", "underlying": "ACME", "payoff": "european", "strike": 90, "maturity": "2026-10-15"}
CALLED = TRADES["called"].written | {"model": "black_scholes"}


def priced(book, market=MARKET, today=TODAY, **options):
    book = [{"id": str(place), "model": "black_scholes"} | row for place, row in enumerate(book)]
    options |= {"samples": 1 << 11, "method": "sobol", "scripts": SCRIPTS}
    return mc.price_book(book, market=market, valuation_date=today, **options)


def read(row, market=MARKET, today=TODAY):
    return read_book([{"id": "A"} | row], today, None, market and MarketData(Items(market, today, None))).trades[0]


def without(name, date, market=MARKET):
    return [row for row in market if (row["name"], row["time"]) != (name, day(date))]


def days_of(times):
    return [round(365 * own) for own in times]


@pytest.mark.long
@pytest.mark.parametrize("has_todays_fixing", [True, False])
def test_an_unchanged_book_agrees_each_day_with_the_trades_seasoned_by_hand(has_todays_fixing):
    """Equal ids give equal paths, so the prices agree to rounding; or within their errors, if only one is a script."""
    written = [trade.written | {"id": name} for name, trade in TRADES.items()]
    messages = set()
    for today in DAYS:
        last = today if has_todays_fixing else today - datetime.timedelta(1)
        rows = priced(written, market_on(today, last), today)
        by_hand = {name: trade.by_hand(today, last) for name, trade in TRADES.items()}
        left = [cells | {"id": name} for name, (cells, _) in by_hand.items() if cells]
        values = {row["id"]: row for row in priced(left, market_on(today, None), today)}
        for row, (_, payments) in zip(rows, by_hand.values(), strict=True):
            due = sum(cash * np.exp(-RATE * (date - today).days / 365) for date, cash in payments if date >= today)
            other = values.get(row["id"], {"price": 0, "status": "ok"})
            assert row["status"] == other["status"] == "ok", (today, row, other)
            noise = (
                4 * np.hypot(row["stderr"], other.get("stderr", 0)) * (row["id"] in ("scripted phoenix", "accumulator"))
            )
            assert row["price"] == pytest.approx(other["price"] + due, rel=2e-5, abs=1e-6 + noise), (today, row)
            assert noise < 1.5
            messages.add((row["id"], row["message"].partition(": ")[2]))
    assert messages >= {
        ("called", "it was called on 2026-04-20, and its last payment is on 2026-04-27."),
        ("called", "it was called on 2026-04-20, and pays nothing more."),
        ("accumulator", "it has ended, and pays nothing more."),
        ("phoenix", "it was knocked in on 2026-04-14."),
        ("knock-out", "it was knocked out on 2026-04-14, and pays nothing more."),
        ("asian", "it matured on 2026-04-24, and its last payment is on 2026-04-28."),
    }


def test_an_ended_trade_has_the_value_and_the_risk_of_its_dues():
    today, years = day("04-22"), 5 / 365
    market = [row for row in market_on(today) if row["item"] in ("zero_rate", "fixing")]
    scenarios = [{"scenario": "hike", "item": "zero_rate", "shift": "1%"}]
    options = {"greeks": True, "risk": True, "shocks": [0.1], "buckets": True, "scenarios": scenarios}
    both = {"underlying": "BOLT|ACME", "on": "best_of", "quantity": -2}
    [row] = rows = priced([CALLED | both], market, today, **options)
    value = -2 * 102 * np.exp(-RATE * years)
    assert (row["status"], row["stderr"], row["samples"], row["currency"]) == ("ok", 0, 0, "USD")
    assert row["delta"] == row["gamma"] == row["vega"] == [0, 0]
    assert [row["price"], row["rho"], row["theta"]] == pytest.approx([value, -years * value, RATE * value])
    assert rows.totals["USD"].value == pytest.approx(value)
    assert {own["underlying"]: (own["status"], own["shock_+10%"]) for own in rows.risk} == dict.fromkeys(
        ["ACME", "ACME|BOLT", "BOLT"], ("ok", 0)
    )
    assert [own["sensitivity"] for own in rows.buckets] == pytest.approx([-years * value] + [0] * (len(market) - 1))
    assert rows.scenarios[0]["pnl"] == pytest.approx(value * np.expm1(-0.01 * years))


@pytest.mark.long
def test_risk_moves_the_market_and_not_the_fixings():
    asian = TRADES["asian"]
    scenarios = [{"scenario": "fall", "name": "ACME", "factor": 0.9}]
    options = {"greeks": True, "risk": True, "shocks": [-0.1], "scenarios": scenarios}
    written = priced([asian.written], **options)
    by_hand = priced([asian.by_hand(TODAY, TODAY)[0]], market_on(TODAY, None), **options)
    for name in ("delta", "theta", "rho", "shock_-10%"):
        assert written.risk[0][name] == pytest.approx(by_hand.risk[0][name], rel=1e-4)
    assert written.scenarios[0]["pnl"] == pytest.approx(by_hand.scenarios[0]["pnl"], rel=1e-4)
    with pytest.warns(UserWarning, match="a fixing is history"):
        priced([], scenarios=[{"scenario": "restated", "item": "fixing", "factor": 0.9}])


def test_lags_differ_by_date():
    """Each is sure to pay on Friday, and so four days later. At maturity it would be two."""
    lagged = {"payment_lag": "T+2"}
    note = CALLED | lagged | {"dates": "2026-04-17|2026-10-20", "trigger": "10%"}
    rebate = CALL | lagged | {"maturity": "2026-10-20", "barrier": 500, "dates": "2026-04-17", "rebate": 102}
    scenarios = [{"scenario": "hike", "item": "zero_rate", "shift": "1%"}]
    rows = priced([note, rebate | {"direction": "down", "vol": 0}], scenarios=scenarios)
    value = 102 * np.exp(-RATE * 6 / 365)
    assert [row["status"] for row in rows] == ["ok", "ok"]
    assert rows[0]["price"] == pytest.approx(value, rel=1e-6)
    assert abs(rows[1]["price"] - value) <= 1.01 * rows[1]["stderr"] < 0.03
    [hike] = rows.scenarios
    assert abs(hike["pnl"] - 2 * value * np.expm1(-0.01 * 6 / 365)) <= 1.01 * hike["pnl_stderr"]


def test_a_missing_fixing_stops_only_the_trades_that_need_it():
    book = [TRADES[name].written for name in ("phoenix", "asian", "called")]
    phoenix, asian, called = priced(book, without("BOLT", "04-08"))
    assert phoenix["message"] == "row 1, column underlying: the market has no fixing for BOLT on 2026-04-08"
    assert (phoenix["status"], asian["status"], called["status"]) == ("invalid_input", "ok", "ok")
    assert read(CALLED, market_on(day("11-02"), day("04-20")), day("11-02")).standing.story.startswith("it was called")


def test_a_trade_that_is_paid_up_needs_no_fixing():
    for cells in ({}, {"barrier": 50}, {"payoff": "asian", "fixings": 12}):
        trade = read(CALL | {"maturity": "2025-12-19"} | cells)
        assert trade.standing[:3] == ((), True, "it reached its maturity on 2025-12-19, and pays nothing more")
    assert "no fixing for ACME on 2025-12-19" in read(CALL | {"maturity": "2025-12-19", "payment_lag": 250}).fault
    assert "no fixing for ACME on 2025-04-15" in read(CALL | {"maturity": -1}).fault


@pytest.mark.parametrize(
    ("cells", "amount"),
    [
        ({"kind": "put"}, 90 - ACME[day("04-14")]),
        ({"kind": "put", "exercise": "american"}, 90 - ACME[day("04-14")]),
        ({"payoff": "digital", "kind": "put", "pays": "asset"}, ACME[day("04-14")]),
        ({"payoff": "digital", "strike": ACME[day("04-14")]}, None),
        ({"payoff": "asian", "strike": None, "kind": "put", "past": "100|90"}, 95 - ACME[day("04-14")]),
        ({"payoff": "lookback", "extremum": 91}, 1),
        ({"strike": "60%", "start": "2026-04-01"}, ACME[day("04-14")] - 0.6 * ACME[day("04-01")]),
        ({"barrier": 50, "knock": "in", "rebate": 3, "start": "2026-04-01"}, 3),
        ({"payoff": "touch", "strike": None, "level": "50|150", "kind": "no", "start": "2026-04-01"}, 1),
    ],
)
def test_a_trade_that_has_matured_is_owed_its_payoff(cells, amount):
    trade = read(CALL | {"maturity": "2026-04-14", "payment_date": "2026-04-17"} | cells)
    assert trade.standing.has_ended, trade.fault
    np.testing.assert_allclose(trade.standing.dues, [(2 / 365, amount)] if amount else [])


def test_dates_follow_the_rows_calendar():
    rule = {
        "payoff": "asian",
        "fixings": "2026-04-25|2026-04-25 to 2026-07-25 EVERY\xa01\xa0month",
        "maturity": "2026-07-25",
    }
    plain, rolled, back = (
        read(CALL | rule | cells) for cells in ({}, {"calendar": "xnys", "payment_lag": 2}, {"roll": "Preceding"})
    )
    assert days_of(plain.terms["fixings"]) == [10, 40, 71, 101]
    assert days_of(rolled.terms["fixings"]) == [12, 41, 71, 103]  # Over two weekends and Memorial Day.
    assert days_of([rolled.terms["maturity"], rolled.lag]) == [103, 2]
    assert days_of(back.terms["fixings"]) == [9, 40, 71, 100]
    counted = read(CALL | {"payoff": "asian", "fixings": 4, "start": "-2W", "maturity": "2W"})
    assert counted.terms["past"] == (ACME[day("04-08")], ACME[TODAY])
    assert days_of(counted.terms["fixings"]) == [7, 14]


def test_a_bermudan_drops_its_past_dates_without_a_market():
    put = CALL | {"underlying": None, "spot": 90, "vol": 0.2, "payoff": "bermudan"}
    assert days_of(read(put | {"dates": "-1M|0D|1M"}, None).terms["dates"]) == [0, 30]
    assert "exercise" not in read(put | {"dates": "2026-01-15|2026-02-16"}, None).terms


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"payoff": "asian", "fixings": "-1D|1M", "past": 100}, "past: `past` and the past dates would count"),
        (CALLED | {"strike": None, "dates": "-1D|1M", "memory": "yes", "missed_coupons": 1}, "the same past twice"),
        (CALLED | {"strike": None, "dates": "-1D|1M", "start": None}, "`reference` or `start` must be given"),
        ({"payoff": "cliquet", "strike": None, "dates": "1D|2D", "start": "-2W"}, "past: it is empty"),
        ({"barrier": 50, "Trade Date": "2026-04-01"}, "start: it is empty, and a trade that has begun"),
        ({"barrier": 50, "start": "2025-04-01"}, "no fixing for ACME on 2025-04-01"),
        ({"barrier": 50, "start": "-1W", "spot": 1}, "spot: 1 is far from the last fixing of ACME"),
        ({"barrier": 50, "start": "-1W", "underlying": None}, "underlying: it is empty, and the trade needs"),
        ({"barrier": "90|90", "start": "-1W"}, "barrier: `barrier` must have one entry for each of 1 assets"),
        ({"payoff": "touch", "strike": None, "level": "150|50", "start": "-1W"}, "strictly increasing"),
        ({"strike": "90%", "barrier": "50%", "dates": "-1D|1M"}, "or its date as `start`"),
        ({"start": "1M"}, "start: 2026-05-15 is after today"),
        ({"maturity": "2016-10-15", "Trade Date": "2026-04-01"}, "maturity: 2016-10-15 is before the trade date"),
        ({"barrier": 50, "dates": "0D to 1Y"}, "is not a schedule such as"),
        ({"barrier": 50, "dates": "0D to 6M every 3Q"}, "the schedule's period must be a period such as"),
        ({"barrier": 50, "dates": "0D to 150Y every 1B"}, "at most 10,000 dates"),
        ({"barrier": 50, "dates": "|".join(["0D to 20Y every 1D"] * 5000)}, "at most 10,000 dates"),
        ({"calendar": "Narnia"}, "calendar: `calendar` must be an exchange"),
        ({"roll": "nearest"}, "roll: 'nearest' is not one of following"),
        ({"payment_lag": "2W"}, "payment_lag: '2W' is not a number of business days"),
        ({"payment_lag": 0.5}, "a whole number of business days"),
        ({"payment_lag": 2, "payment_date": "2026-10-16"}, "Keep one of the two"),
    ],
)
def test_a_row_that_cannot_be_seasoned_is_refused(cells, message):
    assert message in read(CALL | cells).fault


def test_a_barriers_direction_is_doubted_by_the_spot_at_its_start():
    assert not read(CALL | {"barrier": 85, "start": "2026-04-01"}).cautions
    assert "Write up or down" in read(CALL | {"barrier": 75, "start": "2026-04-14"}).cautions[0]


def test_a_watch_with_no_start_is_from_today_and_says_so():
    trade = read(CALL | {"barrier": 75})
    assert not trade.standing.has_ended
    assert "watched from today" in trade.cautions[0]


@pytest.mark.parametrize(
    ("row", "message", "spares_others"),
    [
        (item("ACME", "fixing", 1, "2026-04-08"), "ACME has two fixings on 2026-04-08", True),
        (item("ACME", "fixing", "#N/A", "2026-04-08"), "the value of fixing is #N/A", True),
        (item("ACME", "fixing", "98%", "2026-04-08"), "Write it as a price", True),
        (item("ACME", "fixing", 0, "-1W"), "fixing must be positive", True),
        (item("ACME", "fixing", 98), "fixing needs a time", False),
        (item("ACME", "fixing", 98, "1W"), "a past date, or a time with a minus", False),
        (item("ACME", "fixing", 98, "-1W", 100), "fixing has no strike", False),
        (item("ACME", "fixng", 98, "-1W"), "Is it meant as fixing?", False),
        (item(None, "fixing", 98, "-1W"), "fixing needs one name", False),
    ],
)
def test_a_bad_fixing_stops_the_trades_that_may_read_it(row, message, spares_others):
    market, asian = [*MARKET, row], CALL | {"payoff": "asian"}
    for trade in (asian | {"fixings": "-1W|1M"}, CALL | {"barrier": 50, "start": "2026-04-01"}):
        assert f"market row {len(market)}: " in (fault := read(trade, market).fault)
        assert message in fault
    assert (read(asian | {"fixings": "-1D|1M"}, market).fault is None) == spares_others
    assert read(CALL, market).fault is None


def test_later_fixings_are_left_out_and_a_change_of_units_is_doubted():
    items = Items(market_on(TODAY, DAYS[-1]), TODAY, None)
    assert items.digest() == Items(MARKET[::-1], TODAY, None).digest()
    assert "after the valuation date is left out" in items.notes[0]
    assert items.digest() != Items(without("BOLT", "04-08"), TODAY, None).digest()
    in_cents = [*without("ACME", "04-08"), item("ACME", "fixing", 9800, day("04-08"))]
    assert "Check their units" in read(CALL | {"payoff": "asian", "fixings": "-1W|1M"}, in_cents).cautions[0]


def test_files_without_the_new_columns_keep_their_digests():
    """The digests are those that the example had before books knew of fixings and calendars."""
    examples = ROOT / "jaxmc/book/examples"
    items = Items(examples / "market.csv", None, None)
    digests = items.digest(), read_book(examples / "book.csv", market=MarketData(items)).digest()
    assert [digest[:16] for digest in digests] == ["94d29e622f2928e0", "19dfdf06dbc99892"]


@pytest.mark.long
def test_years_of_fixings_for_many_names_are_read_quickly():
    rng, dates = np.random.default_rng(0), [str(TODAY - datetime.timedelta(back)) for back in range(1000)]
    market, book = [item("USD", "zero_rate", RATE)], []
    for name in (f"N{number}" for number in range(100)):
        market += [item(name, "spot", 100), item(name, "vol", 0.2)]
        market += [
            item(name, "fixing", f"{spot:.2f}", date)
            for spot, date in zip(rng.uniform(90, 99, 1000), dates, strict=True)
        ]
        note = CALLED | {"underlying": name, "start": "-2Y", "dates": "-2Y to 6M every 3M", "maturity": "6M"}
        note |= {"trigger": 1.2, "knock_in_dates": "-2Y to 6M every 1B"}
        book += [note | {"id": f"{name} {copy}"} for copy in range(10)]
    began = time.process_time()
    with warnings.catch_warnings(action="error"):
        trades = read_book(book, TODAY, None, MarketData(Items(market, TODAY, None))).trades
    assert not [trade.fault for trade in trades if trade.fault or trade.standing.has_ended]
    assert time.process_time() - began < 20
