"""Each built-in contract, replayed on its past fixings. Payoffs and books both season a contract here.

The `terms` of a contract are its arguments by name, with each schedule from `dates_of`.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmc.core.checks import enforce, inspectable, positive, replaced
from jaxmc.core.errors import ArgumentError
from jaxmc.core.tracing import is_traced
from jaxmc.finance.grid import Dates
from jaxmc.finance.payoffs.life.history import ContractHistory, in_one_library
from jaxmc.finance.payoffs.life.levels import are_beyond, are_missing, demand, library_of, values_of
from jaxmc.finance.payoffs.underlyings import Underlying


class Event(NamedTuple):
    time: float
    what: str
    """As in "it was called"."""


class Life(NamedTuple):
    """What a contract's past has made of it. Numbers are traced if they follow from any that is.

    Attributes:
        changes: the arguments with which it would be written today.
        is_alive: whether any payment is still unknown. If so it is worth the contract with those `changes`, and in
            either case what is `paid` and `owed`.
        paid: the time and the amount of each payment that has fallen due, up to today.
        owed: what it is sure to pay at maturity.
        event: the latest that changed its nature, if that is not traced.
        lacking: the time of the first fixing that is needed and missing, if that is traced; positive if none is.
    """

    changes: dict[str, Any]
    is_alive: Any = True
    paid: tuple[tuple[float, Any], ...] = ()
    owed: Any = 0.0
    event: Event | None = None
    lacking: Any = 1.0


def replay_european(history: ContractHistory, on: Underlying, terms: dict[str, Any]) -> Life:
    """Or a digital, which says what it `pays`."""
    if not history.has_matured:
        return Life({})
    [final], _ = _values_at(history, on, np.array([history.end]), "`maturity`")
    if "pays" not in terms:
        return _decided(history, on, terms, final, Life({}))
    is_out = are_beyond(final, terms["strike"], -1 if terms["kind"] == "call" else 1)
    owed = 0.0 if is_out else final if terms["pays"] == "asset" else 1.0
    return Life({}, False, owed=owed, event=Event(history.end or 0.0, "matured"))


def replay_asian(history: ContractHistory, on: Underlying, terms: dict[str, Any]) -> Life:
    """Its changes have `past` both as a list and in short. The list lacks any fixings that were given in short."""
    fixed, left = history.progress(terms["fixings"])
    is_all_given = left is not None and left.used is not None
    if not len(fixed) and not (is_all_given and history.has_matured):
        return Life({"fixings": left})
    count, average, listed = terms.get("past_count"), terms.get("past_average"), terms.get("past", ())
    if count is not None or len(listed):
        refuse_counting_twice("past", fixed)
    values, lacking = _values_at(history, on, fixed, "`fixings`")
    xp, listed, values, count, average = in_one_library(
        listed, values, *((0, 1) if count is None else (count, average))
    )
    values, is_geometric = xp.append(listed, values), terms["average"] == "geometric"
    if is_geometric:
        enforce([positive("past", xp.where(xp.isnan(values), 1, values))])
    into, back = (xp.log, xp.exp) if is_geometric else (xp.asarray, xp.asarray)
    average = back((count * into(average) + into(values).sum()) / (count + len(values)))
    changes = {"fixings": left or Dates.none("fixings"), "past": values}
    life = Life(changes | {"past_count": count + len(values), "past_average": average}, lacking=lacking)
    return _decided(history, on, terms, average, life) if history.has_matured else life


def replay_lookback(history: ContractHistory, on: Underlying, terms: dict[str, Any]) -> Life:
    """If it is alive and `is_over`, as its changes say, it is a European that is struck at the `extremum`."""
    dates, extremum, strike = (terms.get(name) for name in ("dates", "extremum", "strike"))
    side = 1 if (terms["kind"] == "call") == (strike is not None) else -1
    (fixed, left), spots = history.watched(dates)
    values = values_of(on, spots)
    # A continuous watch may lack fixings anyway, and the extremum that is given speaks for them.
    is_needed = dates is not None or extremum is None
    lacking = demand(fixed, are_missing(values), "the extremum") if is_needed else 1.0
    if len(fixed):
        xp, values, so_far = in_one_library(values, -side * np.inf if extremum is None else extremum)
        extremum = side * xp.nanmax(side * xp.append(values, so_far))
    is_over = history.has_matured if dates is None else left is None
    life = Life({"dates": left, "extremum": extremum, "is_over": is_over}, lacking=lacking)
    if is_over and history.has_matured:
        return _decided(history, on, terms, extremum, life)
    if is_over and strike is not None:
        return _decided(history, on, terms, extremum, life)._replace(event=Event(fixed[-1], "had its last fixing"))
    return life


def replay_barrier(history: ContractHistory, on: Underlying, terms: dict[str, Any]) -> Life:
    """If it is alive, and its changes say that it `was_hit` or that its watch `is_over`, only its payoff remains."""
    level, direction, knock, rebate = (terms[name] for name in ("level", "direction", "knock", "rebate"))
    dates = terms.get("dates")
    (fixed, left), spots = history.watched(dates)
    values = spots if np.ndim(level) else values_of(on, spots)[:, None]
    level = in_one_library(level)[1].reshape(1, -1)
    hits = are_beyond(values, level, -1 if direction == "down" else 1).any(axis=1)
    xp, rebate = library_of(hits, rebate), in_one_library(rebate)[1]
    was_hit, so_far = hits.any(), library_of(hits).cumsum(hits.astype(np.int32))
    # A later hit makes a fixing needless, unless it says when a rebate was paid.
    has_rebate = (inspectable(rebate)[1] != 0) & (knock == "out")
    lacking = demand(fixed, are_missing(values).any(axis=1) & (so_far == 0) & (~was_hit | has_rebate), "the barrier")
    is_over = history.has_matured if dates is None else left is None
    changes, event = (
        {"dates": left, "was_hit": was_hit, "is_over": is_over},
        _first(fixed, hits, f"was knocked {knock}"),
    )
    if knock == "out":
        rebates = xp.where(hits & (so_far == 1), rebate, 0)
        return Life(changes, ~was_hit, _payments(fixed, rebates), 0.0, event, lacking)
    if not is_over:
        return Life(changes, event=event, lacking=lacking)
    event = event or Event(history.end or 0.0 if dates is None else fixed[-1], "was never knocked in, and lapsed")
    return Life(changes, was_hit, (), xp.where(was_hit, 0, rebate), event, lacking)


def replay_touch(history: ContractHistory, on: Underlying, terms: dict[str, Any]) -> Life:
    """A single level is approached from the spots at the start, which become its `origin`."""
    level, kind, dates = terms["level"], terms["kind"], terms.get("dates")
    (fixed, left), spots = history.watched(dates)
    values, changes, lacking = values_of(on, spots), dict[str, Any](dates=left), 1.0
    if np.ndim(level):
        hits = are_beyond(values, level[0], -1) | are_beyond(values, level[1], 1)
    else:
        start = float(fixed[0]) if history.start is None and dates is None and len(fixed) else history.start
        if start is None or not history.is_fixed(start):
            if history.has_begun or len(fixed):
                raise ArgumentError("start", "must be given, since the level is touched from the side of the spot then")
            return Life(changes)
        changes["origin"] = _as_spots(history.spots(np.array([start]))[0])
        origin, lacking = _values_at(history, on, np.array([start]), "`start`")
        is_above = are_beyond(origin[0], level, -1)
        hits = are_beyond(values, level, library_of(is_above).where(is_above, 1.0, -1.0))
    was_hit, xp = hits.any(), library_of(hits)
    lacking = xp.minimum(lacking, demand(fixed, are_missing(values) & ~was_hit, "the level"))
    is_over = history.has_matured if dates is None else left is None
    event, owed = _first(fixed, hits, "was touched"), was_hit if kind == "one" else ~was_hit & is_over
    if is_over and event is None:
        event = Event(history.end or 0.0 if dates is None else fixed[-1], "was never touched, and ended")
    return Life(changes, not is_over and ~was_hit, (), xp.where(owed, 1.0, 0.0), event, lacking)


def replay_cliquet(history: ContractHistory, on: Underlying, terms: dict[str, Any]) -> Life:
    fixed, left = history.progress(terms["dates"])
    last_reset, past = terms.get("last_reset"), terms.get("past")
    if past is not None or last_reset is not None:
        refuse_counting_twice("last_reset" if past is None else "past", fixed)
    if last_reset is not None and terms.get("reference") is None and history.fixings.spots.shape[1] == 1:
        on, changes = replaced(on, reference=last_reset), {}
    else:
        on, changes = _measured(history, on, terms.get("reference"), len(fixed) > 0)
    if not len(fixed):
        return Life(changes | {"dates": left})
    values, lacking = _values_at(history, on, fixed, "`dates`")
    _, first = in_one_library(on.reference if last_reset is None else last_reset)
    first = values_of(on, library_of(first).broadcast_to(first, history.fixings.spots.shape[1:])[None])
    xp, values, first, past = in_one_library(values, first, () if past is None else past)
    returns = xp.append(past, values / xp.append(first, values[:-1]) - 1)
    if left is not None:
        changes |= {"dates": left, "past": returns, "last_reset": _as_spots(history.spots(fixed[-1:])[0])}
        return Life(changes, lacking=lacking)
    total = _clipped(_clipped(returns, terms.get("floor"), terms.get("cap")).sum(), *_global_bounds(terms))
    return Life(changes, False, (), terms["notional"] * total, Event(fixed[-1], "had its last reset"), lacking)


def replay_autocallable(history: ContractHistory, on: Underlying, terms: dict[str, Any]) -> Life:
    (fixed, left), knock_in_dates = history.progress(terms["dates"]), terms.get("knock_in_dates")
    refuse_counting_twice("missed_coupons", fixed, terms["missed_coupons"])
    watched, later = history.progress(knock_in_dates) if knock_in_dates else (np.zeros(0), None)
    has_matured = history.has_matured and left is None and later is None
    if knock_in_dates is None and has_matured:
        watched = np.array([history.end])
    on, changes = _measured(history, on, terms.get("reference"), len(fixed) + len(watched) > 0)

    def so_far(values: Any) -> Any:
        return in_one_library(values)[1][: len(fixed)] if np.ndim(values) else values

    values, coupon_level = values_of(on, history.spots(fixed)), terms.get("coupon_level")
    calls = are_beyond(values, so_far(terms["trigger"]), 1)
    earned = calls if coupon_level is None else are_beyond(values, so_far(coupon_level), 1)
    was_called, counts = calls.any(), calls.astype(np.int32)
    was_alive = library_of(calls).cumsum(counts) == counts
    lacking = demand(fixed, are_missing(values) & was_alive, "`dates`")
    coupons, owing = _coupons(earned, terms)
    xp = library_of(calls, coupons, terms["notional"])
    amounts = terms["notional"] * xp.where(was_alive, coupons + xp.where(calls, 1.0, 0.0), 0)
    life = Life(changes, ~was_called, _payments(fixed, amounts), 0.0, _first(fixed, calls, "was called"), lacking)

    is_knocked_in = inspectable(terms["knocked_in"])[1] != 0
    if (knock_in := terms.get("knock_in")) is not None:
        values = values_of(on, history.spots(watched))
        hits = ~are_beyond(values, knock_in, 1) & ~are_missing(values)
        is_knocked_in = is_knocked_in | hits.any()
        unknown = demand(watched, are_missing(values) & ~is_knocked_in & ~was_called, "`knock_in`")
        life = _also_lacking(life, unknown)._replace(event=life.event or _first(watched, hits, "was knocked in"))
        changes |= {"knocked_in": is_knocked_in, "knock_in_dates": later}
        if knock_in_dates is not None and later is None:  # Nothing can knock it in any more.
            changes["knock_in"] = 0.0 if is_traced(is_knocked_in) else knock_in if is_knocked_in else None
    if has_matured:
        return _redeemed(life, history, on, is_knocked_in, terms["notional"])
    changes |= _dates_left(len(fixed), left, owing, terms)
    return life


def refuse_counting_twice(name: str, fixed: np.ndarray, amount: Any = 1) -> None:
    """What is given by hand is the state before today, so today's fixing may still add to it."""
    _, amount = inspectable(amount)
    if len(fixed) and fixed[0] < 0 and not is_traced(amount) and amount != 0:
        cause = "and the past dates would count the same past twice. Leave it out, or list only the dates from today on"
        raise ArgumentError(name, cause)


def _decided(history: ContractHistory, on: Underlying, terms: dict[str, Any], value: Any, life: Life) -> Life:
    """A call or a put whose `value` is known. If its strike floats, that is the strike."""
    if (strike := terms.get("strike")) is None:
        final, lacking = _values_at(history, on, np.array([history.end]), "`maturity`")
        value, strike, life = final[0], value, _also_lacking(life, lacking)
    xp, value, strike = in_one_library(value, strike)
    owed = xp.maximum(value - strike if terms["kind"] == "call" else strike - value, 0)
    return life._replace(is_alive=False, owed=owed, event=Event(history.end or 0.0, "matured"))


def _coupons(earned: Any, terms: dict[str, Any]) -> tuple[Any, Any]:
    """What each past date pays if the note is alive; and what it then remembers, counted as `missed_coupons` is.

    With a coupon for each date, what it remembers is an amount instead.
    """
    count, is_per_date = len(earned), bool(np.ndim(terms["coupon"]))
    xp, coupon, missed, marks = in_one_library(terms["coupon"], terms["missed_coupons"], earned.astype(float))
    each, unit = (coupon[:count], 1.0) if is_per_date else (xp.ones(count), coupon)
    if not terms["memory"]:
        return unit * each * marks, 0.0
    accrued = xp.append(0.0, missed * (coupon[0] if is_per_date else 1) + xp.cumsum(each))
    last_paid = xp.maximum.accumulate(xp.append(0, xp.where(earned, np.arange(1, count + 1), 0)))
    settled = accrued[last_paid]
    return unit * xp.diff(settled), accrued[-1] - settled[-1]


def _dates_left(count: int, left: Dates | None, owing: Any, terms: dict[str, Any]) -> dict[str, Any]:
    """The terms of a note that `count` of its dates have left."""
    if not count:
        return {"dates": left}
    if left is None:  # A call at maturity and at par changes nothing, and gives the note the date that it needs.
        dates = Dates("dates", in_one_library(terms["maturity"])[1][None])
        return {"dates": dates, "coupon": 0.0, "trigger": 1.0, "coupon_level": None, "missed_coupons": 0.0}
    per_date = (name for name in ("coupon", "trigger", "coupon_level") if np.ndim(terms.get(name)))  # pyright: ignore
    changes = {name: in_one_library(terms[name])[1][count:] for name in per_date}
    if "coupon" in changes:  # What is owed is paid or missed with the next coupon, which may be 0.
        xp, coupon, owing = in_one_library(changes["coupon"], owing)
        changes["coupon"], owing = xp.append(coupon[0] + owing, coupon[1:]), 0.0
    return changes | {"dates": left, "missed_coupons": owing}


def _redeemed(life: Life, history: ContractHistory, on: Underlying, is_knocked_in: Any, notional: Any) -> Life:
    end = np.array([history.end])
    final = values_of(on, history.spots(end))
    lacking = demand(end, are_missing(final) & is_knocked_in & life.is_alive, "`maturity`")
    xp = library_of(final, is_knocked_in, life.is_alive, notional)
    owed = notional * xp.where(life.is_alive, xp.where(is_knocked_in, xp.minimum(final[0], 1), 1), 0)
    if not is_traced((life.is_alive, is_knocked_in)) and life.is_alive:
        life = life._replace(event=Event(end[0], "had been knocked in, and matured" if is_knocked_in else "matured"))
    return _also_lacking(life, lacking)._replace(is_alive=False, owed=owed)


def _measured(
    history: ContractHistory, on: Underlying, reference: Any, is_read: bool
) -> tuple[Underlying, dict[str, Any]]:
    """A note's underlying with its reference; and that as a change, if it is the fixing on the start."""
    if reference is not None and on.reference is not None:
        raise ArgumentError("reference", "must be given to the contract or to its `on`", "both have one")
    if reference is not None or on.reference is not None:
        on = on if reference is None else replaced(on, reference=reference)
        on.require_assets(history.fixings.spots.shape[1])
        return on, {}
    if history.start is not None and history.is_fixed(history.start):
        reference = _as_spots(history.fixings.at(history.start, "`start`"))
        return replaced(on, reference=reference), {"reference": reference}
    if is_read or history.has_begun:
        raise ArgumentError("reference", "or `start` must be given, since the contract has begun")
    return on, {}


def _values_at(history: ContractHistory, on: Underlying, times: np.ndarray, needed_by: str) -> tuple[Any, Any]:
    """The underlying at times that are all needed, and `Life.lacking`."""
    values = values_of(on, history.spots(times))
    return values, demand(times, are_missing(values), needed_by)


def _as_spots(spots: Any) -> Any:
    """One asset has a number and not a list, as it has when it is written by hand."""
    return spots if len(spots) > 1 else spots[0]


def _also_lacking(life: Life, lacking: Any) -> Life:
    return life._replace(lacking=library_of(life.lacking, lacking).minimum(life.lacking, lacking))


def _first(times: np.ndarray, happens: Any, what: str) -> Event | None:
    return None if is_traced(happens) or not happens.any() else Event(float(times[np.argmax(happens)]), what)


def _payments(times: np.ndarray, amounts: Any) -> tuple[tuple[float, Any], ...]:
    """If they are traced, only today's is kept: no other can count without a lag."""
    places = np.flatnonzero(times == 0 if is_traced(amounts) else amounts)
    return tuple((float(times[place]), amounts[place]) for place in places)


def _global_bounds(terms: dict[str, Any]) -> tuple[Any, Any]:
    return terms.get("global_floor"), terms.get("global_cap")


def _clipped(values: Any, low: Any, high: Any) -> Any:
    xp, *arguments = in_one_library(values, -np.inf if low is None else low, np.inf if high is None else high)
    return xp.clip(*arguments)
