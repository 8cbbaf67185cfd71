"""The header of a book."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxmc.book.reading.columns import BOOK, places_of, resembled, squeezed
from jaxmc.book.reading.extras import Extras
from jaxmc.book.reading.scalars import is_blank
from jaxmc.book.reading.table import Row

_TRADE_DATES = "tradedate", "tradedt", "dealdate", "tradedon", "executiondate", "bookingdate"

# These are labels if their cell is a name. Otherwise they may stand for call or put, and for a note's reference.
_TWO_MEANINGS = "cp", "ref"
_NAME = re.compile(r"(?!(c|p|calls?|puts?)$)[^\W\d_]", re.IGNORECASE)


class Header(NamedTuple):
    """Where each column lies in a row."""

    places: dict[str, int]
    extras: Extras
    suspects: list[tuple[int, str]]
    """The place of each unknown column that may be a misspelling, with each column that it resembles."""
    trade_date: int | None

    @classmethod
    def of(cls, names: Sequence[str]) -> "Header":
        places = places_of(BOOK, names)
        extras = Extras.of(names, places.values())
        read = extras.known | {place for place in extras.passed if squeezed(names[place]) not in _TWO_MEANINGS}
        unknown = (place for place in range(len(names)) if place not in read)
        suspects = [(place, meant) for place in unknown for meant in resembled(names[place])]
        trade_date = next((place for place, name in enumerate(names) if squeezed(name) in _TRADE_DATES), None)
        return cls(places, extras, suspects, trade_date)

    def misspellings(self, row: Row) -> Iterator[tuple[str, str]]:
        """The name of each suspect that the row fills, with a column that it may stand for."""
        for place, meant in self.suspects:
            if not is_blank(cell := row.at(place)) and not (place in self.extras.passed and _NAME.match(str(cell))):
                yield self.extras.name(place), meant

    def name(self, column: str) -> str:
        """As the book spells it, where that is a synonym such as B/S."""
        name = self.extras.name(self.places[column]) if column in self.places else column
        return column if squeezed(name) == squeezed(column) else name
