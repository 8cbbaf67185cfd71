"""April 2026: a market for each day, and trades that are both written once and seasoned by hand.

ACME falls to 70 on the 14th and then recovers, and BOLT rises. New York is closed on the 3rd.
"""

import datetime
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxmc.finance.scripts
from tests.book.markets import item

RATE = 0.04


def day(text):
    return datetime.date.fromisoformat(f"2026-{text}")


def open_days(first, last):
    holidays = [day("04-03"), day("05-25"), day("06-19"), day("07-03")]
    days = (day(first) + datetime.timedelta(count) for count in range((day(last) - day(first)).days + 1))
    return [date for date in days if date.weekday() < 5 and date not in holidays]


def path(knots):
    dates, days = open_days("03-02", "04-30"), [day(text).toordinal() for text in knots]
    return {date: round(float(np.interp(date.toordinal(), days, list(knots.values()))), 2) for date in dates}


DAYS = open_days("04-01", "04-30")
ACME = path({"03-02": 100, "03-09": 84, "04-08": 93, "04-13": 80, "04-14": 70, "04-15": 81, "04-22": 84, "04-30": 96})
BOLT = path({"03-02": 50, "03-20": 46, "04-20": 52, "04-30": 49})


def market_on(today, last=...):
    """With the fixings up to `last`, which by default is today; or with none."""
    last, spots = today if last is ... else last, {"ACME": ACME, "BOLT": BOLT}
    rows = [item("USD", "zero_rate", RATE), item("ACME|BOLT", "correlation", 0.5)]
    for name, closes in spots.items():
        rows += [item(name, "spot", closes.get(today, 90)), item(name, "vol", 0.3)]
        rows += [item(name, "fixing", close, date) for date, close in closes.items() if last and date <= last]
    return rows


class Case(NamedTuple):
    written: dict
    by_hand: Callable
    """From today and the last day that has fixed, to the row for what is left, or None; and each (date, payment)."""


def split(dates, last):
    return [date for date in dates if date <= last], [date for date in dates if date > last]


PHOENIX = {"payoff": "autocallable", "underlying": "ACME|BOLT", "maturity": "2026-07-08", "coupon": "2%"}
PHOENIX |= {"coupon_level": "90%", "knock_in": "75%", "memory": "yes"}


def phoenix(today, last):
    def worst(date):
        return min(ACME[date] / 100, BOLT[date] / 50)

    past, dates = split([day(text) for text in ("03-09", "04-08", "04-22", "05-08", "06-08", "07-08")], last)
    watched, to_watch = split(open_days("03-03", "05-15"), last)
    missed, payments = 0, []
    for date in past:
        missed += 1
        if worst(date) >= 0.9:
            payments.append((date, 2 * missed))
            missed = 0
    state = {"reference": "100|50", "missed_coupons": missed, "knocked_in": min(map(worst, watched)) < 0.75}
    return PHOENIX | state | {"dates": dates, "knock_in_dates": to_watch}, payments


def scripted_phoenix(today, last):
    """The library's note also watches its last date."""
    cells, payments = phoenix(today, last)
    return cells | {"knock_in_dates": [*cells["knock_in_dates"], day("07-08")]}, payments


CALLED = {"payoff": "autocallable", "underlying": "BOLT", "maturity": "2026-10-20", "coupon": "2%", "knock_in": "60%"}


def called(today, last):
    if last >= day("04-20"):
        return None, [(day("04-27"), 102)]
    cells = {"reference": 50, "dates": "2026-04-20|2026-07-20|2026-10-20", "payment_date": "2026-10-27"}
    return CALLED | cells, []


ASIAN = {"payoff": "asian", "underlying": "ACME", "strike": 80, "maturity": "2026-04-24"}


def asian(today, last):
    past, dates = split(open_days("03-31", "04-24"), last)
    if not dates:
        return None, [(day("04-28"), np.mean([ACME[date] for date in past]) - 80)]
    return ASIAN | {"fixings": dates, "past": [ACME[date] for date in past], "payment_date": "2026-04-28"}, []


BARRIER = {"payoff": "european", "underlying": "ACME", "maturity": "2026-09-18"}


def knock_out(today, last):
    return (
        (None, [(day("04-14"), 3)])
        if last >= day("04-14")
        else (BARRIER | {"strike": 90, "barrier": 75, "direction": "down", "rebate": 3}, [])
    )


def knock_in(today, last):
    dates = [date for date in (day("04-07"), day("04-14"), day("04-21"), day("04-28")) if date > last]
    barrier = {} if last >= day("04-14") else {"barrier": 85, "direction": "down", "knock": "in", "dates": dates}
    return BARRIER | {"kind": "put", "strike": 90} | barrier, []


TOUCH = {"payoff": "touch", "underlying": "BOLT", "maturity": "2026-09-18", "level": 51.5}


def touch(today, last):
    is_touched = max(close for date, close in BOLT.items() if date <= last) >= 51.5
    return (None, [(day("09-18"), 1)]) if is_touched or BOLT[today] >= 51.5 else (TOUCH, [])


LOOKBACK = {"payoff": "lookback", "underlying": "ACME", "maturity": "2026-09-18"}


def lookback(today, last):
    return LOOKBACK | {"extremum": min(close for date, close in ACME.items() if day("03-16") <= date <= last)}, []


CLIQUET = {"payoff": "cliquet", "underlying": "BOLT", "maturity": "2026-06-17", "floor": "-2%", "cap": "5%"}


def cliquet(today, last):
    past, dates = split([day(text) for text in ("03-17", "04-17", "05-18", "06-17")], last)
    returns = [BOLT[end] / BOLT[start] - 1 for start, end in itertools.pairwise(past)]
    state = {"past": returns, "last_reset": BOLT[past[-1]]} if returns else {"reference": BOLT[past[0]]}
    return CLIQUET | state | {"dates": dates}, []


BERMUDAN = {"payoff": "bermudan", "underlying": "BOLT", "kind": "put", "strike": 55, "maturity": "2026-06-17"}


def bermudan(today, last):
    return BERMUDAN | {"dates": [day(text) for text in ("04-17", "05-18", "06-17") if day(text) >= today]}, []


SCRIPTS = Path(jaxmc.finance.scripts.__file__).with_name("library.txt")


ACCUMULATOR = {"payoff": "accumulator", "underlying": "BOLT", "strike": 47, "knock_out": 51.2}


def accumulator(today, last):
    """It is knocked out on the 22nd. Each purchase is paid for three days later."""
    past, dates = split([day("04-01") + datetime.timedelta(7 * week) for week in range(9)], last)
    bought = list(itertools.takewhile(lambda date: BOLT[date] < 51.2, past))
    payments = [(date + datetime.timedelta(3), BOLT[date] - 47) for date in bought]
    return ACCUMULATOR | {"dates": dates, "lag": "3D"} if bought == past else None, payments


NEW_YORK, SINCE_MARCH = {"calendar": "XNYS"}, {"start": "2026-03-02"}
MONTHLY = "2026-03-17 to 2026-06-17 every 1M"
OBSERVED = "2026-03-08|2026-04-08|2026-04-22|2026-04-08 to 2026-07-08 every 1M"
WATCHED = "2026-03-02 to 2026-05-15 every 1B"
TRADES = {
    "phoenix": Case(PHOENIX | SINCE_MARCH | NEW_YORK | {"dates": OBSERVED, "knock_in_dates": WATCHED}, phoenix),
    "called": Case(CALLED | SINCE_MARCH | {"dates": "2026-01-20 to 2026-10-20 every 3M", "payment_lag": 5}, called),
    "asian": Case(ASIAN | NEW_YORK | {"fixings": "2026-03-30 to 2026-04-24 every 1B", "payment_lag": 2}, asian),
    "knock-out": Case(BARRIER | SINCE_MARCH | {"strike": "90%", "barrier": "75%", "rebate": 3}, knock_out),
    "knock-in": Case(
        BARRIER
        | {
            "kind": "put",
            "strike": 90,
            "barrier": 85,
            "direction": "down",
            "knock": "in",
            "dates": "2026-03-31 to 2026-04-28 every 1W",
        },
        knock_in,
    ),
    "touch": Case(TOUCH | SINCE_MARCH, touch),
    "lookback": Case(LOOKBACK | {"start": "2026-03-16"}, lookback),
    "cliquet": Case(CLIQUET | NEW_YORK | {"start": "2026-03-17", "dates": MONTHLY}, cliquet),
    "bermudan": Case(BERMUDAN | NEW_YORK | {"dates": MONTHLY}, bermudan),
    "scripted phoenix": Case(
        {"payoff": "phoenix", "underlying": "ACME|BOLT", "coupon": "2%", "coupon_level": "90%", "knock_in": "75%"}
        | SINCE_MARCH
        | NEW_YORK
        | {"dates": OBSERVED, "watched": WATCHED},
        scripted_phoenix,
    ),
    "accumulator": Case(ACCUMULATOR | {"dates": "2026-03-25 to 2026-05-27 every 1W", "lag": "3D"}, accumulator),
}
