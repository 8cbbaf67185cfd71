"""From a trade as it was written, and its names' fixings, to the terms that would be written by hand today."""

from typing import Any, NamedTuple

import numpy as np

from jaxmc.book.reading.columns import SCHEDULES, SHORT_RATE_MODELS
from jaxmc.book.reading.contracts import Terms, payoff_of, underlying_of
from jaxmc.core.errors import ArgumentError
from jaxmc.finance.calendars import DAYS_IN_YEAR
from jaxmc.finance.grid import Dates
from jaxmc.finance.models.black_scholes import BlackScholes
from jaxmc.finance.payoffs.base import cash_flows_of
from jaxmc.finance.payoffs.life import replay
from jaxmc.finance.payoffs.life.history import ContractHistory, dates_of
from jaxmc.finance.payoffs.life.replay import Event, Life

_REPLAYS = {
    "european": replay.replay_european,
    "digital": replay.replay_european,
    "caplet": replay.replay_european,
    "asian": replay.replay_asian,
    "lookback": replay.replay_lookback,
    "autocallable": replay.replay_autocallable,
    "cliquet": replay.replay_cliquet,
    "touch": replay.replay_touch,
}
_OF_BARRIERS = "barrier", "direction", "knock", "rebate"
_NOT_TERMS = "was_hit", "is_over", "past_count", "past_average"


class Seasoned(NamedTuple):
    """What is left to price, or None if nothing is; and each amount that is known, with the time that it falls due."""

    terms: Terms | None
    amounts: tuple[tuple[float, float], ...] = ()
    event: Event | None = None


def seasoned(terms: Terms, history: ContractHistory) -> Seasoned:
    """Raises `ArgumentError` for bad terms, and `MissingFixingError`."""
    _require_valid(terms, history.fixings.spots.shape[1])
    terms = terms | {name: _from_start(terms, name, history) for name in SCHEDULES if name in terms}
    terms = without_past_exercise(terms)
    on, event = underlying_of(terms), None
    if "barrier" in terms:
        life = replay.replay_barrier(history, on, _arguments(terms, history) | {"level": terms["barrier"]})
        if not life.is_alive:
            if life.owed and terms["model"] == "cir" and terms["maturity"] > 0:
                raise ArgumentError("rebate", "is all that is left of this trade, and under cir a book cannot price it")
            return Seasoned(None, _amounts(life, terms), life.event)
        terms, event = _after_barrier(terms, life), life.event
    if terms["payoff"] == "caplet":
        life = _REPLAYS["caplet"](history, on, terms | {"kind": "call"})
        life = life._replace(owed=life.owed * terms["notional"])
    else:
        life = _REPLAYS[terms["payoff"]](history, on, _arguments(terms, history))
    if not life.is_alive:
        return Seasoned(None, _amounts(life, terms), life.event)
    return Seasoned(_changed(terms, life), _amounts(life, terms), life.event or event)


def without_past_exercise(terms: Terms) -> Terms:
    """A Bermudan that is still in the book was not exercised. After its last date it is a European."""
    if terms.get("exercise") != "bermudan" or isinstance(terms["dates"], int):
        return terms
    if left := tuple(time for time in terms["dates"] if time >= 0):
        return terms | {"dates": left}
    return _without(terms, "dates", "exercise")


def _require_valid(terms: Terms, assets: int) -> None:
    """As a new trade. Once it has ended, nothing else would look at its terms."""
    counts = {name: len(terms[name]) for name in SCHEDULES if isinstance(terms.get(name), tuple) and terms[name]}
    payoff = cash_flows_of(payoff_of(_without(terms, "exercise") | counts | {"maturity": 1.0}))
    if terms["model"] not in SHORT_RATE_MODELS and terms["payoff"] != "caplet":
        payoff.bind(BlackScholes(np.ones(assets), 0.0))


def _from_start(terms: Terms, name: str, history: ContractHistory) -> Any:
    """A count of dates runs from the start. They fall on whole days, as fixings do, but for the maturity."""
    if not isinstance(count := terms[name], int) or history.start is None or history.start == 0:
        return count
    days = np.rint(DAYS_IN_YEAR * np.linspace(history.start, terms["maturity"], count + 1)[1:-1])
    return *(days / DAYS_IN_YEAR + 0.0).tolist(), terms["maturity"]


def _arguments(terms: Terms, history: ContractHistory) -> Terms:
    def dates(name: str) -> Dates:
        return Dates.none(name) if terms[name] == () else dates_of(name, terms[name], terms["maturity"], history)

    return terms | {name: dates(name) for name in SCHEDULES if name in terms}


def _after_barrier(terms: Terms, life: Life) -> Terms:
    """A lookback has the barrier's dates too, and moves them on itself."""
    is_gone = life.changes["was_hit"] or life.changes["is_over"]
    if terms["payoff"] == "lookback":
        return _without(terms, *_OF_BARRIERS) if is_gone else terms
    return _without(terms, *_OF_BARRIERS, "dates") if is_gone else _changed(terms, life)


def _changed(terms: Terms, life: Life) -> Terms:
    changes = {name: _as_term(value) for name, value in life.changes.items() if name not in _NOT_TERMS}
    if terms["payoff"] == "lookback" and life.changes["is_over"]:
        changes |= {"payoff": "european", "strike": changes["extremum"], "extremum": None}
    return {name: value for name, value in (terms | changes).items() if value is not None}


def _as_term(value: Any) -> Any:
    if isinstance(value, Dates):
        return value.count or (() if value.used is not None else _as_term(value.times))
    return None if value is None else tuple(value.tolist()) if np.ndim(value) else np.asarray(value).item()


def _amounts(life: Life, terms: Terms) -> tuple[tuple[float, float], ...]:
    amounts = *life.paid, (terms["maturity"], life.owed)
    return tuple((time, float(amount)) for time, amount in amounts if amount)


def _without(terms: Terms, *names: str) -> Terms:
    return {name: value for name, value in terms.items() if name not in names}


def times_of(terms: Terms) -> dict[str, tuple[float, ...]]:
    """The maturity and any listed dates, by column."""
    lists = {name: terms[name] for name in SCHEDULES if isinstance(terms.get(name), tuple) and terms[name]}
    return {"maturity": (terms["maturity"],)} | lists


def is_always_watched(terms: Terms) -> bool:
    return "dates" not in terms and ("barrier" in terms or terms["payoff"] in ("touch", "lookback"))
