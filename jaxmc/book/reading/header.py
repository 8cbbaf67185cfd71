"""The header of a book."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxmc.book.reading.columns import BOOK, places_of, resembled, squeezed
from jaxmc.book.reading.extras import Extras

_TRADE_DATES = "tradedate", "tradedt", "dealdate", "tradedon", "executiondate", "bookingdate"

# These are labels, unless the row lacks the column that they may also stand for: call or put, and a note's reference.
_TWO_MEANINGS = "cp", "ref"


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
        read = extras.known | {place for place in extras.passed if names[place].lower() not in _TWO_MEANINGS}
        unknown = (place for place in range(len(names)) if place not in read)
        suspects = [(place, meant) for place in unknown for meant in resembled(names[place])]
        trade_date = next((place for place, name in enumerate(names) if squeezed(name) in _TRADE_DATES), None)
        return cls(places, extras, suspects, trade_date)

    def name(self, column: str) -> str:
        """As the book spells it, where that is a synonym such as B/S."""
        name = self.extras.name(self.places[column]) if column in self.places else column
        return column if squeezed(name) == squeezed(column) else name
