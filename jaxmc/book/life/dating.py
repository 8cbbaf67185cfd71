"""A row's dates: on its own calendar, before or after today, listed or given by a rule."""

import datetime
import functools
import re
from typing import Any, NamedTuple

import numpy as np

from jaxmc.book.reading.limits import MAX_DATES
from jaxmc.book.reading.scalars import Scalars, is_bare, shown
from jaxmc.core.errors import ArgumentError
from jaxmc.finance.calendars import DAYS_IN_YEAR, Calendar, days_of, years_from

_RULE = re.compile(r"(.{1,64}?) to (.{1,64}?) every (.{1,64})", re.IGNORECASE)


class Dating(NamedTuple):
    """Times are in years from `today`. Each method raises `ValueError` with the cause."""

    today: datetime.date | None
    calendar: Calendar
    roll: str

    def time(self, scalars: Scalars, cell: Any) -> float:
        """A date or a tenor is rolled to a business day. A number of years is taken as it is."""
        time = scalars.time(cell, may_be_past=True)
        if self.roll == "unadjusted" or is_bare(cell):
            return time
        return self._years(self.calendar.rolled(self._days([time], "a `calendar` or a `roll`"), self.roll))[0]

    def times(self, scalars: Scalars, entries: list[Any]) -> tuple[float, ...]:
        """Each entry is a time or a rule."""
        times: list[float] = []
        for entry in entries:
            times += self._ruled(scalars, entry) if is_rule(entry) else [self.time(scalars, entry)]
            if len(times) > MAX_DATES:
                raise ValueError(f"a trade may have at most {MAX_DATES:,} dates")
        return tuple(times)

    def later(self, times: Any, days: int) -> tuple[float, ...]:
        """So many business days after each."""
        return self._years(self.calendar.later(self._days(times, "a lag in business days"), days))

    def business_times(self, end: float) -> np.ndarray:
        """Today, and each business day up to that time."""
        times = np.arange(round(end * DAYS_IN_YEAR) + 1) / DAYS_IN_YEAR
        return times[self.calendar.are_open(self._days(times, "a lag in business days")) | (times == 0)]

    def _ruled(self, scalars: Scalars, text: str) -> tuple[float, ...]:
        rule = _RULE.fullmatch(" ".join(text.split()))
        if rule is None:
            raise ValueError(f"{shown(text)} is not a schedule such as 2026-03-16 to 2029-03-16 every 3M")
        ends = [scalars.time(end, may_be_past=True) for end in rule.group(1, 2)]
        try:
            return _ruled(self, *self._days(ends, "a schedule"), rule[3])
        except ArgumentError as error:
            part = {"every": "period", "end": "end"}.get(error.argument, error.argument)
            requirement = error.requirement.replace("`start`", "its start")
            raise ValueError(f"the schedule's {part} {requirement}; {error.found}") from None

    def _days(self, times: Any, user: str) -> np.ndarray:
        if self.today is None:
            raise ValueError(f"{user} needs a valuation date: pass --valuation-date, or `valuation_date`")
        return np.datetime64(self.today, "D") + np.rint(np.multiply(times, DAYS_IN_YEAR)).astype("timedelta64[D]")

    def _years(self, days: np.ndarray) -> tuple[float, ...]:
        return tuple(years_from(np.datetime64(self.today, "D"), days).tolist())


@functools.lru_cache(1 << 10)
def _ruled(dating: Dating, start: np.datetime64, end: np.datetime64, every: str) -> tuple[float, ...]:
    return dating._years(days_of(start, end, every, dating.calendar, dating.roll))


def is_rule(cell: Any) -> bool:
    """Whether it is meant as one, though it may be malformed."""
    return isinstance(cell, str) and not {"to", "every"}.isdisjoint(cell.lower().split())


def day_named(time: float, today: datetime.date | None) -> str:
    """For a message."""
    return f"time {time:.6g}" if today is None else str(today + datetime.timedelta(round(time * DAYS_IN_YEAR)))
