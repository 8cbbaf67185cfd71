"""From a book's cell to the value of its column. A cell that cannot be read raises `ValueError` with the cause."""

import functools
import math
import numbers
import re
from typing import Any

import numpy as np

from jaxmc.book.life.dating import Dating
from jaxmc.book.reading import notation
from jaxmc.book.reading.columns import FLAGS, PER_ASSET, PER_DATE, SCHEDULES, WORDS, spelling, squeezed
from jaxmc.book.reading.extras import way_out
from jaxmc.book.reading.limits import MAX_ASSETS, MAX_DATES, MAX_NORMALS
from jaxmc.book.reading.scalars import NOT_A_BAR, Scalars, as_label, is_percentage, scalar, shown, within_limit
from jaxmc.book.reading.table import Row
from jaxmc.finance.calendars import MAX_LAG, ROLLS, Calendar

_WORDS_FOR_NONE = {"strike": "floating", "dates": "continuous", "global_floor": "none"}
_LISTS = frozenset([*PER_ASSET, *PER_DATE, *SCHEDULES, "past"])
_YES, _NO = ("yes", "y", "true", "t", "1"), ("no", "n", "false", "f", "0")
_SIDES = {
    "buy": "buy b bought bot buyer purchase purchased long l lg 1 +1 buytoopen buytoclose buytocover bto btc",
    "sell": "sell s sold sld seller sale short sh write written -1 selltoopen selltoclose sellshort shortsell sto stc",
}
_SIDE_OF = {word: side for side, words in _SIDES.items() for word in words.split()}
_ROLLS = {"f": "following", "mf": "modified_following", "p": "preceding", "mp": "modified_preceding"}
_ROLLS |= {"modfollowing": "modified_following", "modpreceding": "modified_preceding"}
_BUSINESS_DAYS = re.compile(r"(?:t ?\+ ?)?(\d{1,6}) ?(?:b|bd|business days?)?")
# Numbers that differ by less than this factor may be the entries of one list.
_LIKE_SIZE = 4


class Cells(Scalars):
    def read(self, row: Row, column: str, cell: Any, dating: Dating) -> Any:
        """The value, or None if the cell asks for the default. `doubts` then lists what had to be inferred."""
        self.turn_to(row)
        value = self._value(column, cell, dating)
        if column in _LISTS:
            self.refuse_unmarked_list(cell)
        return value

    def refuse_unmarked_list(self, cell: Any) -> None:
        if isinstance(cell, str) and self._may_be_list(cell):
            one, several = f"{self.number(cell):.15g}", "|".join(NOT_A_BAR.split(cell))
            raise ValueError(f"{shown(cell)} may be one number or a list. Write {one} or {several}")

    def _may_be_list(self, text: str) -> bool:
        """Whether one number, such as 100,105,110, is as likely to be several."""
        pieces = NOT_A_BAR.split(text)
        if len(pieces) < 2 or not all(piece.isdecimal() for piece in pieces):
            return False
        if max(map(int, pieces)) >= _LIKE_SIZE * min(map(int, pieces)):
            return False
        # In a table that writes all its decimals with a comma, 100,95 is one number.
        return "." in notation.as_number(text) or "." in self._settled(notation.as_number)

    def _value(self, column: str, cell: Any, dating: Dating) -> Any:
        if column in WORDS:
            return word_among(WORDS[column], str(cell))
        if column == "side":
            if not (side := side_of(cell)):
                raise ValueError(f"{shown(cell)} is not buy or sell")
            return side
        if column in FLAGS:
            return as_flag(cell)
        if says_none(column, cell):
            return None
        if column in ("maturity", "payment_date", "start"):
            return dating.time(self, cell)
        if column == "calendar":
            return _calendar(cell)
        if column == "roll":
            return _ROLLS.get(squeezed(cell)) or word_among(ROLLS, str(cell))
        if column == "payment_lag":
            return self._business_days(cell)
        if column == "steps":
            return _count(self.number(cell), MAX_NORMALS, "steps")
        if column in (*SCHEDULES, "exercise_dates"):
            return self._schedule(cell, dating)
        if column == "past":
            return tuple(map(self.number, entries_of(cell, MAX_DATES, "fixings") or [cell]))
        if column in PER_DATE and (entries := entries_of(cell, MAX_DATES, "dates")):
            return tuple(map(self.number, entries))
        if column == "correlation" and (entries := entries_of(cell, MAX_ASSETS**2, "correlations")):
            return _square(tuple(map(self.number, entries)))
        if column in PER_ASSET and (entries := entries_of(cell, MAX_ASSETS, "assets")):
            return tuple(map(self.number, entries))
        return (self.number(cell),) if column == "weights" else self.number(cell)

    def _business_days(self, cell: Any) -> int:
        written = _BUSINESS_DAYS.fullmatch(notation.plain(cell)) if isinstance(cell, str) else None
        if not (written or isinstance(scalar(cell), numbers.Real) or notation.as_number(str(cell))):
            raise ValueError(f"{shown(cell)} is not a number of business days, such as 2, 2B or T+2")
        if not (days := self.number(written[1] if written else cell)).is_integer() or not 0 <= days <= MAX_LAG:
            raise ValueError(f"it must be a whole number of business days from 0 to {MAX_LAG}; got {days:g}")
        return int(days)

    def _schedule(self, cell: Any, dating: Dating) -> int | tuple[float, ...]:
        if entries := entries_of(cell, MAX_DATES, "dates"):
            return dating.times(self, entries)
        if isinstance(cell := scalar(cell), numbers.Real) or (isinstance(cell, str) and notation.as_number(cell)):
            # A whole number counts dates even as 12.0, which is how a data frame holds it.
            number = self.number(cell)
            return _count(number, MAX_DATES, "dates") if number.is_integer() else (within_limit(number),)
        return dating.times(self, [cell])


def says_none(column: str, cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() == _WORDS_FOR_NONE.get(column)


def says_no(cell: Any) -> bool:
    return as_label(scalar(cell)).lower() in (*_NO, "0.0", "0%")


def side_of(cell: Any) -> str | None:
    """The side that a desk's word stands for, "buy" or "sell"; or None."""
    return _SIDE_OF.get(re.sub(r"[\s._]|(?<=\w)-", "", notation.plain(as_label(scalar(cell))).removesuffix(".0")))


def currency_code(cell: Any) -> str:
    """The code in upper case. GBp means pence, so it becomes GBX and is never added to pounds."""
    text = as_label(cell)
    return "GBX" if text == "GBp" else notation.plain(text).upper()


def exercise_style(cell: Any) -> str | None:
    """The exercise style that a cell names, in full or abbreviated; or None."""
    if not (said := spelling(cell)) or said in ("vanilla", "0_0", "na", "n_a", *_NO):
        return "european"
    return next((word for word in WORDS["exercise"] if word.startswith(said)), None)


def are_percentages(cell: Any) -> list[bool]:
    """For each entry of a valid cell, whether it is written as a percentage."""
    return list(map(is_percentage, entries_of(cell, MAX_DATES, "entries") or [cell]))


def names_in(cell: Any) -> tuple[str, ...]:
    return tuple(as_label(name).strip() for name in entries_of(cell, MAX_ASSETS, "assets") or [cell])


@functools.lru_cache(1 << 10)
def word_among(words: tuple[str, ...], text: str) -> str:
    for word in words:
        if squeezed(text) == squeezed(word):
            return word
    raise ValueError(f"{shown(text)} is not one of {', '.join(words)}")


def _calendar(cell: Any) -> tuple[str, ...]:
    try:
        return Calendar.of(cell if isinstance(cell, list | tuple) else str(cell)).names
    except ValueError as error:
        raise ValueError(f"{error}. If the dates need none, {way_out('calendar')}") from None


def as_flag(cell: Any) -> bool:
    if (said := as_label(scalar(cell)).lower()) not in _YES + _NO:
        raise ValueError(f"{shown(cell)} is not yes or no")
    return said in _YES


def entries_of(cell: Any, most: int, things: str) -> list[Any] | None:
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
