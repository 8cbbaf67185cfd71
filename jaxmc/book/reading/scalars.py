"""From a cell to a number or a time. A cell that cannot be read raises `ValueError` with the cause."""

import datetime
import functools
import math
import numbers
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from jaxmc.book.reading import notation
from jaxmc.book.reading.limits import MAX_YEARS
from jaxmc.book.reading.table import Percentage, Row, Suffixed, Table

Readings = Callable[[str], Mapping[str, Any]]

# How R, databases and accountants write an empty cell.
_BLANKS = frozenset(["NA", "N/A", "n/a", "NULL", "null", "None", "none", "-"])
NOT_A_BAR = re.compile(r"[,;\s]+")


class PastDateError(ValueError):
    pass


class Scalars:
    """Reads one table. An ambiguous cell follows the conventions of `places` in its row, or else in the table."""

    def __init__(self, table: Table, places: Sequence[int], valuation_date: datetime.date | None) -> None:
        self._table, self._places, self.today = table, places, valuation_date
        self._table_conventions = functools.cache(lambda readings: self._conventions(readings, table.rows))
        self._row, self.doubts = Row(0, ()), []

    def turn_to(self, row: Row) -> None:
        """Start on a cell of that row, and clear `doubts`, the list of what had to be inferred."""
        self._row, self.doubts = row, []

    def number(self, cell: Any) -> float:
        if isinstance(cell, str):
            number = self._written_number(cell)
        elif isinstance(cell := scalar(cell), numbers.Real | Decimal) and not isinstance(cell, bool):
            number = float(Decimal(cell) if isinstance(cell, int) else cell)  # A huge int would overflow.
        else:
            raise ValueError(f"{shown(cell)} is not a number")
        if not math.isfinite(number):
            raise ValueError(f"{shown(cell)} is not a finite number")
        return number

    def _written_number(self, text: str) -> float:
        readings = notation.as_number(text)
        if not readings:
            raise ValueError(f"{shown(text)} is not {'a single' if '|' in text else 'a'} number{list_advice(text)}")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        usual = {"."} if self._table.favours_points and "." in text else set()
        marks = self._settled(notation.as_number) or usual
        if len(marks) != 1:
            small, large = sorted(readings.values(), key=abs)
            raise ValueError(
                f"{shown(text)} is ambiguous: its separator may mark thousands or decimals. Write {large:g} or "
                f"{small:.4f}"
            )
        [mark] = marks
        if mark not in text:
            self.doubts.append(f"{shown(text)} is read as {readings[mark]:g}, since other decimals follow a '{mark}'")
        return readings[mark]

    def time(self, cell: Any, may_be_past: bool = False) -> float:
        """In years. A past date raises `PastDateError`, unless it `may_be_past`."""
        years = self._time(cell)
        if years < 0 and not may_be_past and (dates := dates_in(cell)):
            raise PastDateError(f"{min(dates)} is before the valuation date, {self.today}")
        return years

    def _time(self, cell: Any) -> float:
        if isinstance(cell, str):
            return self._written_time(cell)
        if isinstance(cell, Suffixed):
            return self._written_time(repr(cell))
        if isinstance(cell := scalar(cell), datetime.date):
            return self._years_until(cell)
        if isinstance(cell, datetime.timedelta):
            return within_limit(cell / datetime.timedelta(notation.DAYS_IN_YEAR))
        number = self.number(cell)
        return self._written_time(f"{number:.0f}") if number > MAX_YEARS else within_limit(number)

    def years_since(self, cell: Any) -> float:
        """The years from a past date, in its latest reading, to the valuation date; or 0 if that is not known."""
        today = self.today
        days = [(today - date).days for date in dates_in(cell) if date <= today] if today else []
        return min(days, default=0) / notation.DAYS_IN_YEAR

    def _written_time(self, text: str) -> float:
        if (years := notation.as_tenor(text, self.today)) is not None:
            return within_limit(years)
        if dates := notation.as_date(text):
            return self._years_until(self._one_date(text, dates))
        if not notation.as_number(text):
            forms = "a time in years, a tenor such as 6M or a date such as 2027-04-30"
            raise ValueError(f"{shown(text)} is not {forms}{list_advice(text)}")
        return within_limit(self.number(text))

    def _one_date(self, text: str, dates: Mapping[str, datetime.date]) -> datetime.date:
        if len(set(dates.values())) == 1:
            return next(iter(dates.values()))
        if len(orders := self._settled(notation.as_date)) != 1:
            either = " or ".join(map(str, dates.values()))
            raise ValueError(f"{shown(text)} is ambiguous: the day or the month may come first. Write {either}")
        [order] = orders
        self.doubts.append(f"{shown(text)} is read as {dates[order]}, since other dates put the {order} first")
        return dates[order]

    def _years_until(self, date: datetime.date) -> float:
        today, day = self.today, f"{date:%Y-%m-%d}"
        if today is None:
            raise ValueError(f"the date {day} needs a valuation date: pass --valuation-date, or `valuation_date`")
        return within_limit((date.toordinal() - today.toordinal()) / notation.DAYS_IN_YEAR)

    def _settled(self, readings: Readings) -> set[str]:
        return self._conventions(readings, [self._row]) or self._table_conventions(readings)

    def _conventions(self, readings: Readings, rows: Iterable[Row]) -> set[str]:
        """The decimal marks, or date orders, of the cells that have only one reading."""
        return {next(iter(found)) for text in set(self._texts(rows)) if len(found := readings(text)) == 1}

    def _texts(self, rows: Iterable[Row]) -> Iterator[str]:
        for row in rows:
            for place in self._places:
                if isinstance(cell := row.at(place), str):
                    yield from cell.split("|")


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell in _BLANKS)


def is_percentage(cell: Any) -> bool:
    return isinstance(cell, Percentage) or (isinstance(cell, str) and notation.has_percent_sign(cell))


def is_bare(cell: Any) -> bool:
    """Whether a time is a number with no unit, and so is read as years."""
    if isinstance(cell := scalar(cell), numbers.Real | Decimal):
        return not isinstance(cell, Suffixed) and cell <= MAX_YEARS
    return isinstance(cell, str) and bool(notation.as_number(cell)) and not notation.as_date(cell)


def dates_in(cell: Any) -> list[datetime.date]:
    """Every date that the cell can be read as."""
    return list(notation.as_date(as_label(scalar(cell))).values())


def as_label(cell: Any) -> str:
    """A workbook or a data frame may hold the name 7203 as 7203.0."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def shown(cell: Any) -> str:
    text = repr(cell.strip() if isinstance(cell, str) else cell)
    return text if len(text) <= 40 else text[:37] + "..."


def list_advice(text: str) -> str:
    looks_like_list = "|" not in text and sum(piece[:1].isdigit() for piece in NOT_A_BAR.split(text)) > 1
    return ". The entries of a list are separated by |" if looks_like_list else ""


def scalar(cell: Any) -> Any:
    """A NumPy or JAX scalar as Python's own."""
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[D]")
    return cell.item() if getattr(cell, "shape", None) == () else cell


def within_limit(years: float) -> float:
    if abs(years) > MAX_YEARS:
        raise ValueError(
            f"{years:g} years is more than the limit of {MAX_YEARS}. If it is a spreadsheet's serial number for a "
            "date, format it as a date"
        )
    return years
