"""Units that no single row of a market settles, but that an item's rows together cast doubt on."""

import itertools
import statistics
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jaxmc.book.market.credit import CREDIT_ITEMS
from jaxmc.book.reading.scalars import is_bare, is_percentage
from jaxmc.book.reading.slips import fraction_or_percentage, may_be_percentage, years_or_less

# The book's column whose values are of the same size.
_LIKE = {"zero_rate": "rate", "dividend_yield": "dividend", "implied_vol": "vol"}
# Schedules in months end on one of these or pass through the quarters. Those in years that go far have round ones.
_LAST_MONTHS, _QUARTERS, _ROUND_YEARS = {6, 9, 12, 18, 24, 36, 48}, {3, 6, 12}, {5, 10, 15, 20}
_TWO_WEEKS, _PLAUSIBLE_YEARS = 14, 60
# A yield that moves the forward by less than this may be one dividend, spread over a few days.
_ONE_DIVIDEND = 0.01
# No forward rate has been as low, and a discount factor with three decimals is not off by as much.
_LEAST_FORWARD, _ROUNDING = -0.05, 0.002
# Strikes lie about the spot. It is this far from a strike of 100, as a ratio, before that suggests a percentage.
_OFF_CENTRE, _FAR_OFF_CENTRE = 1.1, 1.25
# Strikes that all lie beyond this factor from the spot are in other units.
_NEAR = 3


class Entry(NamedTuple):
    time: float | None
    strike: float | None
    value: Any
    line: int
    written: tuple[Any, Any, Any] = None, None, None
    """The cells of its time, strike and value."""
    is_discount: bool = False
    """Whether it is a zero rate that was written as a discount factor."""


class Doubt(NamedTuple):
    line: int
    cause: str
    is_fault: bool = True


def doubts_about(item: str, entries: Sequence[Entry], spot: float | None) -> Iterator[Doubt]:
    """About all the rows of one name's item. `spot` is that name's."""
    if item not in ("currency", *CREDIT_ITEMS):
        # With no spot, `theta` is the level of a short rate, and not a variance.
        yield from _about_values(item, "rate" if item == "theta" and spot is None else _LIKE.get(item, item), entries)
    if item == "zero_rate":
        yield from _about_discounts(entries)
    yield from _about_times(item, entries)
    if spot is not None:
        yield from _about_strikes([entry for entry in entries if entry.strike is not None], spot)


def _about_values(item: str, like: str, entries: Sequence[Entry]) -> Iterator[Doubt]:
    """A smile is judged by its median, since one wing may be very steep and the fit deals with one bad quote."""
    last = max(entry.time or 0 for entry in entries)
    bare = sorted((entry for entry in entries if _is_bare_value(entry)), key=lambda entry: entry.time or 0)
    for time, group in itertools.groupby(bare, lambda entry: entry.time or 0):
        smile = list(group)
        value = statistics.median_high(entry.value for entry in smile)
        is_one_dividend = item == "dividend_yield" and time < last and abs(value * time) < _ONE_DIVIDEND
        if may_be_percentage(like, value) and not is_one_dividend:
            advice = ". A discount factor is the item discount_factor" * (item == "zero_rate" and 0.5 < value <= 1)
            line = next(entry.line for entry in smile if entry.value == value)
            yield Doubt(line, f"{item} {fraction_or_percentage(value)}{advice}")


def _is_bare_value(entry: Entry) -> bool:
    return entry.written[2] is not None and not is_percentage(entry.written[2])


def _about_discounts(entries: Sequence[Entry]) -> Iterator[Doubt]:
    """A discount factor has no written rate. One that is mistyped shows as a steep rise to it, or to the next."""
    logs = sorted(
        (entry.time, entry.time * entry.value, entry.line)
        for entry in entries
        if entry.time and entry.written[2] is None
    )
    for (start, before, _), (end, after, line) in itertools.pairwise(logs):
        if before - after > _ROUNDING and (forward := (after - before) / (end - start)) < _LEAST_FORWARD:
            yield Doubt(line, f"this discount_factor and the one before it mean a forward rate of {forward:.0%}")


def _about_times(item: str, entries: Sequence[Entry]) -> Iterator[Doubt]:
    lines = {entry.time: entry.line for entry in entries if entry.time and is_bare(entry.written[0])}
    if not lines:
        return
    times, last = sorted(lines), max(lines)
    # One time alone makes a rate or a volatility flat, whatever its unit. A discount factor has no written rate.
    matters = len({entry.time for entry in entries}) > 1 or item == "cash_dividend" or entries[0].written[2] is None
    if last > _PLAUSIBLE_YEARS or (matters and _may_not_be_years(times, item)):
        yield Doubt(lines[last], f"the times of {item} have no unit: {years_or_less(last)}, and the others alike")


def _may_not_be_years(times: list[float], item: str) -> bool:
    last = times[-1]
    if times == list(range(1, len(times) + 1)):  # Curves and dividends often run yearly, and quotes seldom do.
        return last in _LAST_MONTHS and (item == "implied_vol" or last % 12 == 0)
    if {5, 10}.issubset(times):
        return False
    ends_on_months = last in _LAST_MONTHS and (last >= 12 or all(time.is_integer() for time in times))
    return ends_on_months or _QUARTERS.issubset(times) or (last >= _TWO_WEEKS and _ROUND_YEARS.isdisjoint(times))


def are_all_far(strikes: Sequence[float], spot: float) -> bool:
    return bool(strikes) and not any(spot / _NEAR < strike < spot * _NEAR for strike in strikes)


def _about_strikes(entries: Sequence[Entry], spot: float) -> Iterator[Doubt]:
    lines = {entry.strike: entry.line for entry in entries if entry.strike and not is_percentage(entry.written[1])}
    if not (strikes := sorted(lines)):
        return
    low, high, line = strikes[0], strikes[-1], min(lines.values())
    found = f"the strikes run from {low:g} to {high:g}, and the spot is {spot:g}"
    is_outside = not low <= spot <= high
    for whole in (100, 1):
        off = max(spot / whole, whole / spot)
        advice = f"For shares of the spot, write {100 * low / whole:g}% and so on"
        if low <= whole <= high and is_outside and off > _OFF_CENTRE:
            yield Doubt(
                line, f"{found}: they may be prices or percentages. {advice}; for prices, quote one at the spot"
            )
        elif statistics.median(strikes) == whole and off > _FAR_OFF_CENTRE:
            yield Doubt(line, f"{found}; they are read as prices. {advice}", is_fault=False)
    if are_all_far(strikes, spot):
        yield Doubt(line, f"{found}, so none is near it. Write them as prices, or as shares of the spot such as 90%")
    elif is_outside and len(strikes) > 1 and len(lines) == len({entry.strike for entry in entries}):
        yield Doubt(line, f"{found}, which lies outside them. Check their units", is_fault=False)
