"""From a cell to the value of its column. A cell that cannot be read raises `ValueError` with the cause."""

import datetime
import functools
import math
import numbers
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from jaxmc.book.reading import notation
from jaxmc.book.reading.columns import COLUMNS, PER_ASSET, SCHEDULES, WORDS, Header, spelling
from jaxmc.book.reading.limits import MAX_ASSETS, MAX_DATES, MAX_NORMALS, MAX_YEARS
from jaxmc.book.reading.table import Row, Table

Readings = Callable[[str], Mapping[str, Any]]

_NUMERIC = frozenset(COLUMNS) - {"id", *WORDS}
_WORDS_FOR_NONE = {"strike": "floating", "dates": "continuous"}
_LISTS = frozenset([*PER_ASSET, *SCHEDULES, "past"])
_NOT_A_BAR = re.compile(r"[,;\s]+")
_LIKE_SIZE = 4


class Cells:
    """Reads one book. A form with two readings is settled by the rest of its row, or else of the book."""

    def __init__(self, table: Table, header: Header, valuation_date: datetime.date | None) -> None:
        self._table, self._valuation_date = table, valuation_date
        self._places = [place for column, place in header.places.items() if column in _NUMERIC]
        self._book_conventions = functools.cache(lambda readings: self._conventions(readings, table.rows))
        self._row, self.doubts = Row(0, ()), []

    def read(self, row: Row, column: str, cell: Any) -> Any:
        """The value, or None if the cell asks for the default. `doubts` then lists what had to be inferred."""
        self._row, self.doubts = row, []
        value = self._value(column, cell)
        if column in _LISTS and isinstance(cell, str) and self._may_be_list(cell):
            self.doubts.insert(0, f"{shown(cell)} is read as one number{_list_advice(cell)}")
        return value

    def _may_be_list(self, text: str) -> bool:
        """Whether one number, such as 100,105,110, is as likely to be several."""
        pieces = _NOT_A_BAR.split(text)
        if len(pieces) < 2 or not all(piece.isdecimal() for piece in pieces):
            return False
        if max(map(int, pieces)) >= _LIKE_SIZE * min(map(int, pieces)):
            return False
        # Where every decimal has a comma, 100,95 is no more than a price.
        return "." in notation.as_number(text) or "." in self._settled(notation.as_number)

    def _value(self, column: str, cell: Any) -> Any:
        if column in WORDS:
            return _word(column, str(cell))
        if isinstance(cell, str) and cell.lower() == _WORDS_FOR_NONE.get(column):
            return None
        if column == "maturity":
            return self._time(cell)
        if column == "steps":
            return _count(self._number(cell), MAX_NORMALS, "steps")
        if column in SCHEDULES:
            return self._schedule(cell)
        if column == "past":
            return tuple(map(self._number, _entries(cell, MAX_DATES, "fixings") or [cell]))
        if column == "correlation" and (entries := _entries(cell, MAX_ASSETS**2, "correlations")):
            return _square(tuple(map(self._number, entries)))
        if column in PER_ASSET and (entries := _entries(cell, MAX_ASSETS, "assets")):
            return tuple(map(self._number, entries))
        return (self._number(cell),) if column == "weights" else self._number(cell)

    def _number(self, cell: Any) -> float:
        if isinstance(cell, str):
            number = self._written_number(cell)
        elif isinstance(cell := _scalar(cell), numbers.Real | Decimal) and not isinstance(cell, bool):
            number = float(Decimal(cell) if isinstance(cell, int) else cell)  # A huge int would overflow.
        else:
            raise ValueError(f"{shown(cell)} is not a number")
        if not math.isfinite(number):
            raise ValueError(f"{shown(cell)} is not a finite number")
        return number

    def _written_number(self, text: str) -> float:
        readings = notation.as_number(text)
        if not readings:
            raise ValueError(f"{shown(text)} is not {'a single' if '|' in text else 'a'} number{_list_advice(text)}")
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

    def _time(self, cell: Any) -> float:
        """In years."""
        if isinstance(cell, str):
            return self._written_time(cell)
        if isinstance(cell := _scalar(cell), datetime.date):
            return self._years_until(cell)
        if isinstance(cell, datetime.timedelta):
            return _years(cell / datetime.timedelta(notation.DAYS_IN_YEAR))
        number = self._number(cell)
        return self._written_time(f"{number:.0f}") if number > MAX_YEARS else number

    def _written_time(self, text: str) -> float:
        if (years := notation.as_tenor(text)) is not None:
            return _years(years)
        if dates := notation.as_date(text):
            return self._years_until(self._one_date(text, dates))
        if not notation.as_number(text):
            forms = "a time in years, a tenor such as 6M or a date such as 2027-04-30"
            raise ValueError(f"{shown(text)} is not {forms}{_list_advice(text)}")
        return _years(self._number(text))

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
        today, day = self._valuation_date, f"{date:%Y-%m-%d}"
        if today is None:
            raise ValueError(f"the date {day} needs a valuation date: pass --valuation-date, or `valuation_date`")
        if date.toordinal() < today.toordinal():
            raise ValueError(f"{day} is before the valuation date, {today}")
        return _years((date.toordinal() - today.toordinal()) / notation.DAYS_IN_YEAR)

    def _schedule(self, cell: Any) -> int | tuple[float, ...]:
        if entries := _entries(cell, MAX_DATES, "dates"):
            return tuple(map(self._time, entries))
        if isinstance(cell := _scalar(cell), numbers.Real) or (isinstance(cell, str) and notation.as_number(cell)):
            # A whole number counts dates even as 12.0, which is how a data frame holds it.
            number = self._number(cell)
            return _count(number, MAX_DATES, "dates") if number.is_integer() else (_years(number),)
        return (self._time(cell),)

    def _settled(self, readings: Readings) -> set[str]:
        return self._conventions(readings, [self._row]) or self._book_conventions(readings)

    def _conventions(self, readings: Readings, rows: Iterable[Row]) -> set[str]:
        """The conventions that some cell cannot be read without."""
        return {next(iter(found)) for text in set(self._texts(rows)) if len(found := readings(text)) == 1}

    def _texts(self, rows: Iterable[Row]) -> Iterator[str]:
        for row in rows:
            for place in self._places:
                if isinstance(cell := row.at(place), str):
                    yield from cell.split("|")


def shown(cell: Any) -> str:
    text = repr(cell.strip() if isinstance(cell, str) else cell)
    return text if len(text) <= 40 else text[:37] + "..."


def _list_advice(text: str) -> str:
    looks_like_list = "|" not in text and sum(piece[:1].isdigit() for piece in _NOT_A_BAR.split(text)) > 1
    return ". The entries of a list are separated by |" if looks_like_list else ""


@functools.lru_cache(1 << 10)
def _word(column: str, text: str) -> str:
    for word in WORDS[column]:
        if spelling(text).replace("_", "") == word.replace("_", ""):
            return word
    raise ValueError(f"{shown(text)} is not one of {', '.join(WORDS[column])}")


def _scalar(cell: Any) -> Any:
    """A NumPy or JAX scalar as Python's own."""
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[D]")
    return cell.item() if getattr(cell, "shape", None) == () else cell


def _entries(cell: Any, most: int, things: str) -> list[Any] | None:
    """The entries of a list, or of a matrix row by row; None if the cell holds a single value."""
    if isinstance(cell, str):
        entries = cell.strip("|").split("|", most) if "|" in cell else None
    elif isinstance(cell, list | tuple | range) or getattr(cell, "ndim", 0):
        entries = np.asarray(cell[: most + 1], object).ravel().tolist()
    else:
        return None
    if entries is not None and not 1 <= len(entries) <= most:
        raise ValueError(f"a trade may have at most {most:,} {things}" if entries else "the list is empty")
    return entries


def _square(entries: tuple[float, ...]) -> tuple[tuple[float, ...], ...]:
    size = math.isqrt(len(entries))
    if size * size != len(entries):
        raise ValueError(f"give one number, or the whole matrix row by row; got {len(entries)} numbers")
    return tuple(entries[start : start + size] for start in range(0, len(entries), size))


def _count(number: float, most: int, things: str) -> int:
    if not (number.is_integer() and 1 <= number <= most):
        raise ValueError(f"a trade may have from 1 to {most:,} {things}; got {number:g}")
    return int(number)


def _years(years: float) -> float:
    if years > MAX_YEARS:
        raise ValueError(
            f"{years:g} years is more than the limit of {MAX_YEARS}. If it is a spreadsheet's serial number for a "
            "date, format it as a date"
        )
    return years
