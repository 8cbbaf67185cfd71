"""Numbers, tenors and dates as people write them. Each function gives every reading that a text allows."""

import calendar
import contextlib
import datetime
import functools
import re
import unicodedata

from jaxmc.book.reading.limits import MAX_YEARS
from jaxmc.finance.calendars import DAYS_IN_YEAR as DAYS_IN_YEAR

_CACHED = 1 << 14
_LONGEST = 64

_DECORATED = re.compile(r"([-+]?)[$€£¥]? ?([-+]?)([\d., ']*\d[.,]?)(?:e([-+]?\d{1,3}))? ?(%|bps?|[$€£¥])?(-?)")
_POWERS = {"%": -2, "bp": -4, "bps": -4}
# Normalising alone would turn 10⁶ into 106.
_PLAIN = str.maketrans("−–’⁰¹²³⁴⁵⁶⁷⁸⁹", "--'" + "^" * 10)
# Before the decimal mark come bare digits, or groups of three, or the Indian groups of two and then three.
_DIGITS = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})(?:[{mark}](\d*))?")
    for mark, group in (".,", ",.")
}

_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(d(?:ays?)?|w(?:eeks?|ks?)?|m(?:onths?|ths?|os?)?|y(?:ears?|rs?)?) ?")
_YEARS = {"d": (1, DAYS_IN_YEAR), "w": (7, DAYS_IN_YEAR), "m": (1, 12), "y": (1, 1)}

_TIME_OF_DAY = re.compile(r"[t ]\d\d?:\d\d(:\d\d(\.\d+)?)? ?([ap]m|z|[-+]\d\d:?\d\d)?$")
_YEAR_FIRST = "%Y %m %d", "%Y %b %d"
_MONTH_NAMED = "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%d %B %y"
DAY_FIRST, MONTH_FIRST = "day", "month"


def plain(text: str) -> str:
    """In lower case, with ordinary digits, spaces and signs."""
    return unicodedata.normalize("NFKC", text.translate(_PLAIN)).lower().strip()


@functools.lru_cache(_CACHED)
def as_number(text: str) -> dict[str, float]:
    """The value under each decimal mark, "." or ",", that makes sense of it."""
    text = plain(text)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    if len(text) > _LONGEST or not (match := _DECORATED.fullmatch(text)):
        return {}
    before, between, digits, exponent, unit, after = match.groups()
    if len(sign := before + between + after) > 1:
        return {}
    # Scaling the text, not the float, makes 7% exactly the number that 0.07 is.
    power = int(exponent or 0) + _POWERS.get(unit, 0)
    splits = ((mark, pattern.fullmatch(digits.strip())) for mark, pattern in _DIGITS.items())
    return {
        mark: float(f"{sign}0{''.join(filter(str.isdigit, split[1]))}.{split[2] or 0}e{power}")
        for mark, split in splits
        if split
    }


@functools.lru_cache(_CACHED)
def has_percent_sign(text: str) -> bool:
    """Basis points count too."""
    return bool(re.search("%|bp", plain(text)))


@functools.lru_cache(_CACHED)
def as_tenor(text: str, start: datetime.date | None = None) -> float | None:
    """The years in 6M, 1Y6M, 2 weeks and the like. From a `start`, whole months follow the calendar.

    With a minus it counts back.
    """
    sign, text = -1 if plain(text).startswith("-") else 1, plain(text).removeprefix("-")
    if not text or len(text) > _LONGEST or _TENOR.sub("", text):
        return None
    parts = [(float(count.replace(",", ".")), *_YEARS[unit[0]]) for count, unit in _TENOR.findall(text)]
    units = [size / per_year for _, size, per_year in parts]
    if units != sorted(set(units), reverse=True):  # 3M 6M is a list without its separator, and not 9M.
        return None
    months = sum(count * 12 / per_year for count, _, per_year in parts if per_year != DAYS_IN_YEAR)
    if start is None or not 1 <= months <= 12 * MAX_YEARS:
        return sign * sum(count * size / per_year for count, size, per_year in parts) + 0.0
    days = sum(count * size for count, size, per_year in parts if per_year == DAYS_IN_YEAR)
    return (_days_in(sign * int(months), start) + sign * days) / DAYS_IN_YEAR + sign * (months % 1) / 12


def _days_in(months: int, start: datetime.date) -> int:
    """To the same day of another month, or to that month's last day if it is shorter."""
    year, month = divmod(12 * start.year + start.month - 1 + months, 12)
    return (datetime.date(year, month + 1, min(start.day, calendar.monthrange(year, month + 1)[1])) - start).days


@functools.lru_cache(_CACHED)
def as_date(text: str) -> dict[str, datetime.date]:
    """The date if the day comes first and if the month does, for each order that makes sense of it."""
    text = _TIME_OF_DAY.sub("", plain(text))
    fields = re.findall(r"\d+|[a-z]+", re.sub(r"^((?:19|2\d)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text))
    if len(fields) != 3 or len(text) > _LONGEST:
        return {}
    if date := _parsed(fields, *_YEAR_FIRST, *_MONTH_NAMED):
        return {DAY_FIRST: date, MONTH_FIRST: date}
    # A two-digit year is accepted last with slashes or points, but not with dashes: 27-04-03 could be in any order.
    year = "%y" if len(fields[2]) == 2 and "-" not in text else "%Y"
    orders = {DAY_FIRST: f"%d %m {year}"}
    if re.fullmatch(r"\d+([-/])\d+\1\d+", text):
        orders[MONTH_FIRST] = f"%m %d {year}"
    elif not re.fullmatch(r"\d+\. ?\d+\. ?\d+", text):  # A date with points, such as 3.4.2027, is always day first.
        return {}
    return {order: date for order, layout in orders.items() if (date := _parsed(fields, layout))}


def _parsed(fields: list[str], *layouts: str) -> datetime.date | None:
    for layout in layouts:
        with contextlib.suppress(ValueError):
            date = datetime.datetime.strptime(" ".join(fields), layout).date()
            return date.replace(year=2000 + date.year % 100) if "%y" in layout else date
    return None
