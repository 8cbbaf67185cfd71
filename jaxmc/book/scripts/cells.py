"""From a cell to the term of a script. A cell that cannot be read raises `ValueError` with the cause."""

import datetime
import re
from typing import Any

import numpy as np

from jaxmc.book.life.dating import Dating, is_rule
from jaxmc.book.reading import notation
from jaxmc.book.reading.cells import Cells, as_flag, entries_of
from jaxmc.book.reading.limits import MAX_DATES
from jaxmc.book.reading.scalars import is_bare, is_percentage, scalar, shown
from jaxmc.book.reading.slips import PLAUSIBLE_YEARS, fraction_or_percentage, may_be_percentage, years_or_less
from jaxmc.book.reading.table import Suffixed
from jaxmc.book.scripts.file import BookScript

# The library's scripts take these as fractions, as an autocallable takes the column beside each.
_FRACTIONS = {"coupon": "coupon"} | dict.fromkeys(["trigger", "coupon_level", "knock_in", "low", "high"], "trigger")
_MONTHS_OR_MILLIONS = re.compile(r"-?[\d.,]+ ?m")


def term_in(cell: Any, term: str, script: BookScript, cells: Cells, dating: Dating) -> float | tuple[float, ...]:
    """Dates and tenors become years from today."""
    roles, entries = script.roles, entries_of(cell, MAX_DATES, "entries")
    each, is_time = entries or [cell], term in roles.dates or term in roles.spans
    if is_time or any(map(is_rule, each)):
        # No holiday changes the length of a lag.
        values = (dating._replace(roll="unadjusted") if term in roles.spans else dating).times(cells, each)
    else:
        values = tuple(_number(entry, cells, dating) for entry in each)
    if is_time:
        for time in (cells.number(entry) for entry in each if is_bare(entry)):
            _refuse_bare_time(time, term, script, entries is None)
    else:
        cells.refuse_unmarked_list(cell)
    if script.is_standard and term in _FRACTIONS:
        for value, entry in zip(values, each, strict=False):
            if may_be_percentage(_FRACTIONS[term], value) and not is_percentage(entry):
                raise ValueError(fraction_or_percentage(value))
    return values if entries or is_rule(cell) or term in roles.lists else values[0]


def _refuse_bare_time(time: float, term: str, script: BookScript, is_alone: bool) -> None:
    is_whole, roles = is_alone and time.is_integer(), script.roles
    if is_whole and time > 1 and term in roles.lists:
        advice = f"Write {time:g}Y for that date; or list the dates, or give a rule such as 0D to 1Y every 3M"
        raise ValueError(f"{time:g} may be a count of dates, which a script does not take, or one date. {advice}")
    if time > PLAUSIBLE_YEARS or (is_whole and time >= 1 and term in roles.lags):
        raise ValueError(years_or_less(time))


def _number(entry: Any, cells: Cells, dating: Dating) -> float:
    """For a term that the script does not plainly use as a time. It may still be one."""
    entry = scalar(entry)
    text = repr(entry) if isinstance(entry, Suffixed) else entry if isinstance(entry, str) else ""
    if isinstance(entry, bool | np.bool_) or text.isalpha():
        try:
            return float(as_flag(entry))
        except ValueError:
            raise ValueError(f"{shown(entry)} is not a number, a time, yes or no") from None
    if _MONTHS_OR_MILLIONS.fullmatch(notation.plain(text)):
        raise ValueError(f"{shown(entry)} may be months or millions. Write the word months, or the number in full")
    is_time = not notation.as_number(text) and (notation.as_date(text) or notation.as_tenor(text) is not None)
    is_time = is_time or isinstance(entry, datetime.date | datetime.timedelta)
    return dating.time(cells, entry) if is_time else cells.number(entry)
