"""The times at which a netting set is valued."""

import datetime
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxmc.api.exposure.entry import MAX_TIMES
from jaxmc.book.life.dating import Dating
from jaxmc.book.reading.scalars import Scalars, is_bare
from jaxmc.book.reading.slips import PLAUSIBLE_YEARS, years_or_less
from jaxmc.book.reading.table import Table
from jaxmc.core.errors import ArgumentError
from jaxmc.finance.calendars import DAYS_IN_YEAR, Calendar

DAY = 1 / DAYS_IN_YEAR
_STEPS = DAY, 7 * DAY, 1 / 12, 1 / 4, 1 / 2, 1, 2, 5
# More times leave each a smaller share of the nested simulation.
_MOST_STEPS, _MOST_ENDS = 30, 12


def as_times(given: Any, today: datetime.date | None) -> tuple[float, ...] | None:
    """From dates, tenors, years or rules, in a list or in one text."""
    if given is None:
        return None
    if isinstance(given, str):
        given = [entry for own in re.split("[,;|]", given) if (entry := own.strip())]
    entries, scalars = list(given) if isinstance(given, Iterable) else [given], Scalars(Table([], []), (), today)
    try:
        if not 1 <= len(entries) <= MAX_TIMES:
            raise ValueError(f"got {len(entries):,}")
        times = sorted(
            {round(time, 12) for time in Dating(today, Calendar.of(None), "unadjusted").times(scalars, entries)}
        )
        if (last := max(map(scalars.number, filter(is_bare, entries)), default=0)) > PLAUSIBLE_YEARS:
            raise ValueError(years_or_less(last))
        if times[0] < 0 or len(times) > MAX_TIMES:
            raise ValueError("one is before today" if times[0] < 0 else f"got {len(times):,}")
    except ValueError as error:
        allowed = f"must be from 1 to {MAX_TIMES:,} dates, tenors or years, such as 1M,6M,2"
        raise ArgumentError("exposure_times", allowed, str(error)) from None
    return tuple(times)


def default_times(ends: Sequence[float]) -> np.ndarray:
    """Even steps from today to the last of the trades' `ends`, and the day before some of those.

    A period's default is charged at the exposure at its end, by when a trade that ends within it is worth nothing.
    """
    last, eves = max(ends), np.unique([end - DAY for end in ends if end > DAY])
    step = next((own for own in _STEPS if last <= _MOST_STEPS * own), last / _MOST_STEPS)
    eves = eves[::-1][:: max(math.ceil(len(eves) / _MOST_ENDS), 1)]
    even = step * np.arange(max(math.ceil(last / step), 1))
    are_apart = (np.abs(even[:, None] - np.append(eves, last)[None]) > DAY / 2).all(axis=1)
    return np.unique([0.0, *even[are_apart], *eves, last])
