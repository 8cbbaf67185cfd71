"""Business days, and schedules of dates. The holidays are those of the package `holidays`."""

import contextlib
import datetime
import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxmc.core.checks import as_choice, as_count, as_flag, refuse
from jaxmc.core.errors import ArgumentError

DAYS_IN_YEAR = 365
MAX_DATES = 10_000
MAX_YEARS = 200
MAX_LAG = 250
ROLLS = "following", "modified_following", "preceding", "modified_preceding", "unadjusted"

Day = datetime.date | np.datetime64 | str

_WEEKENDS = "WEEKENDS"
_ALIASES = {"TARGET": "XECB", "NASDAQ": "XNAS", "WEEKDAYS": _WEEKENDS}
_MOST_JOINED = 16
_PERIOD = re.compile(r"(\d{1,6})? ?(b|bd|business days?|d|days?|w|weeks?|m|months?|y|years?)")
# No calendar has fewer business days in a year.
_LEAST_OPEN = 200


class Calendar(NamedTuple):
    """A day is a business day if it is one in all of `names`."""

    names: tuple[str, ...]

    @classmethod
    def of(cls, given: str | Sequence[str] | None) -> Self:
        names = [_WEEKENDS] if given is None else re.split("[|+,]", given) if isinstance(given, str) else given
        is_list = isinstance(names, Sequence) and 1 <= len(names) <= _MOST_JOINED
        if not is_list or not all(isinstance(name, str) for name in names):
            refuse("calendar", f"a name such as 'XNYS', or a list of at most {_MOST_JOINED}", given)
        codes = sorted({_ALIASES.get(code := name.strip().upper(), code) for name in names})
        for code in codes:
            _years_covered(code)
        return cls(tuple(codes))

    def rolled(self, days: np.ndarray, roll: str) -> np.ndarray:
        """Each day, or the business day that the rule takes for it."""
        return days if roll == "unadjusted" else self._offset(days, 0, roll.replace("_", ""))

    def later(self, days: np.ndarray, count: int) -> np.ndarray:
        """The `count`th business day after each."""
        return self._offset(days, count, "preceding") if count else days

    def are_open(self, days: np.ndarray) -> np.ndarray:
        return np.is_busday(days, busdaycal=self._around(days, 0))

    def _offset(self, days: np.ndarray, count: int, roll: Any) -> np.ndarray:
        moved = np.busday_offset(days, count, roll, busdaycal=self._around(days, count))
        self._require_covered(moved)
        return moved

    def _around(self, days: np.ndarray, count: int) -> np.busdaycalendar:
        first, last = self._require_covered(days)
        return _business_days(self.names, first - 1, last + 1 + count // _LEAST_OPEN)

    def _require_covered(self, days: np.ndarray) -> tuple[int, int]:
        """The first year and the last. Outside its years, `holidays` would say that there are none."""
        first, last = (int(day.astype("datetime64[Y]").astype(int)) + 1970 for day in (days.min(), days.max()))
        for name in self.names:
            if first not in (years := _years_covered(name)) or last not in years:
                found = f"got a date in {last if first in years else first}"
                raise ArgumentError("calendar", f"{name} has the holidays of {years[0]} to {years[-1]} only", found)
        return first, last


def schedule(
    start: Day,
    end: Day,
    every: str,
    *,
    calendar: str | Sequence[str] | None = None,
    roll: str | None = None,
    lag: int = 0,
    today: Day | None = None,
    include_start: bool = False,
) -> list[float]:
    """The ends of the periods from `start` to `end`, in years of 365 days from `today`.

    Periods count from `start`, and the last may be short. Dates that roll to the same day are one date.

    Args:
        start: a date, or its text as YYYY-MM-DD.
        end: the last date, before it is rolled.
        every: a period in days, weeks, months or years, such as "3M"; or in business days, such as "1B".
        calendar: an exchange such as "XNYS", "XLON" or "TARGET", a country such as "JP" or "GB-SCT", or "weekends".
            With a list, a business day is one in all of them. By default only weekends are closed.
        roll: where a date goes that is no business day: "following", "modified_following", "preceding",
            "modified_preceding" or "unadjusted". A modified rule turns back rather than leave the month. The default
            is "following" with a `calendar`, and otherwise "unadjusted".
        lag: business days to add to each date, as from a fixing to its payment.
        today: the valuation date: by default `start`. Earlier dates are negative.
        include_start: whether `start` is the first of the dates.

    Example:
        >>> import jaxmc as mc
        >>> times = mc.schedule("2026-04-03", "2027-01-03", "3M", calendar="XNYS", today="2026-08-03")
        >>> [round(365 * time) for time in times]  # 3 July is a holiday, and the other two fall on weekends.
        [-28, 63, 154]
    """
    first, last = as_day("start", start), as_day("end", end)
    origin, lag = first if today is None else as_day("today", today), as_count("lag", lag, 0, MAX_LAG)
    open_days, roll = Calendar.of(calendar), roll_for(calendar, roll)
    days = days_of(first, last, every, open_days, roll, as_flag("include_start", include_start))
    return years_from(origin, open_days.later(days, lag)).tolist()


def roll_for(calendar: Any, roll: str | None) -> str:
    return as_choice("roll", ("unadjusted" if calendar is None else "following") if roll is None else roll, *ROLLS)


def years_from(today: np.datetime64, days: np.ndarray) -> np.ndarray:
    return (days - today).astype(int) / DAYS_IN_YEAR


def as_day(name: str, value: Any) -> np.datetime64:
    day = value.astype("datetime64[D]").item() if isinstance(value, np.datetime64) else value
    with contextlib.suppress(ValueError):
        day = datetime.date.fromisoformat(day.strip()) if isinstance(day, str) else day
        if isinstance(day, datetime.date) and day == day:  # pandas has a date that is not one, NaT.
            return np.datetime64(datetime.date(day.year, day.month, day.day), "D")
    refuse(name, "a date, or its text as YYYY-MM-DD", value)


def days_of(
    start: np.datetime64, end: np.datetime64, every: Any, calendar: Calendar, roll: str, include_start: bool = False
) -> np.ndarray:
    """Those of `schedule`, before any lag."""
    period = _PERIOD.fullmatch(every.strip().lower()) if isinstance(every, str) else None
    if period is None or not (count := int(period[1] or 1)):
        refuse("every", "a period such as 1D, 2W, 3M or 1Y, or in business days such as 1B", every)
    if not 0 < (span := int((end - start).astype(int))) <= MAX_YEARS * 366:
        raise ArgumentError("end", f"must be after `start`, by at most {MAX_YEARS} years", f"got {start} to {end}")
    unit, closing = period[2][0], np.array([end])
    if unit in "my":
        count *= 12 if unit == "y" else 1
        days = _months_after(start, np.arange(count, span // 28 + 1, count))
    elif unit in "dw":
        count *= 7 if unit == "w" else 1
        days = start + np.arange(count, span, count).astype("timedelta64[D]")
    else:
        _require_few(span // DAYS_IN_YEAR * _LEAST_OPEN // count)  # Before centuries of holidays are worked out.
        days = start + np.arange(1, span + 1).astype("timedelta64[D]")
        days = days[calendar.are_open(days)][count - 1 :: count]
        if roll == "unadjusted" and len(days):  # Every date is a business day, the last too.
            closing = calendar.rolled(closing, "preceding")
    days = np.concatenate([np.array([start])[: int(include_start)], days[days < end], closing])
    _require_few(len(days))
    return np.unique(calendar.rolled(days, roll))


def _require_few(count: int) -> None:
    if count > MAX_DATES:
        raise ArgumentError("every", f"must give at most {MAX_DATES:,} dates", f"got {count:,} or more")


def _months_after(start: np.datetime64, counts: np.ndarray) -> np.ndarray:
    """The same day of each month, or its last if it is shorter."""
    month, one = start.astype("datetime64[M]"), np.timedelta64(1, "D")
    months = month + counts.astype("timedelta64[M]")
    firsts, nexts = (own.astype("datetime64[D]") for own in (months, months + np.timedelta64(1, "M")))
    return np.minimum(firsts + (start - month.astype("datetime64[D]")), nexts - one)


def _holidays(name: str) -> Any:
    """A new one for each use, since it fills itself in as it is read."""
    import holidays  # Most runs have no calendar, and need not wait for it.

    country, _, region = name.partition("-")
    with contextlib.suppress(NotImplementedError):
        if name in holidays.list_supported_financial():
            return holidays.financial_holidays(name)
        if re.fullmatch("[A-Z]{2,3}", country):
            return holidays.country_holidays(country, region or None)
    allowed = "an exchange such as XNYS, XLON or TARGET, a country such as US or GB-SCT, or weekends"
    refuse("calendar", allowed, name)


@functools.lru_cache(1 << 8)
def _years_covered(name: str) -> range:
    if name == _WEEKENDS:
        return range(datetime.MINYEAR, datetime.MAXYEAR + 1)
    source = _holidays(name)
    return range(source.start_year, source.end_year + 1)


@functools.lru_cache(1 << 12)
def _closed_days(name: str, year: int) -> np.ndarray:
    """Weekends too, which differ by country and have changed over the years."""
    days = np.arange(np.datetime64(year - 1970, "Y"), np.datetime64(year - 1969, "Y"), dtype="datetime64[D]")
    if name == _WEEKENDS or year not in _years_covered(name):
        return days[~np.is_busday(days)]
    is_open = _holidays(name).is_working_day
    return days[[not is_open(day) for day in days.tolist()]]


@functools.lru_cache(1 << 10)
def _business_days(names: tuple[str, ...], first: int, last: int) -> np.busdaycalendar:
    closed = [_closed_days(name, year) for name in names for year in range(first, last + 1)]
    return np.busdaycalendar("1111111", np.concatenate(closed))
