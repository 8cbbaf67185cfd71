"""The header of a book."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxmc.book.reading.classifiers import adds_a_term, terms_of_label
from jaxmc.book.reading.columns import BOOK, places_of, resembled, squeezed
from jaxmc.book.reading.contracts import Terms
from jaxmc.book.reading.extras import Extras, way_out
from jaxmc.book.reading.labels import is_trade_date
from jaxmc.book.reading.scalars import is_blank, shown
from jaxmc.book.reading.table import Row

# "CP" and "ref" are labels if their cell holds a name. Otherwise they may mean call or put, and a note's reference.
_TWO_MEANINGS = {"kind": re.compile("cp"), "reference": re.compile(r"ref\d?|refindex|indexref")}
_NAME = re.compile(r"(?!(c|p|calls?|puts?)$)[^\W\d_]", re.IGNORECASE)


class Header(NamedTuple):
    """Where each column lies in a row."""

    places: dict[str, int]
    extras: Extras
    suspects: list[tuple[int, str]]
    """The place of each unknown column that may be a misspelling, with each column that it resembles."""
    classifiers: dict[int, frozenset[str]]
    """The place of each label that classifies a trade, with the words that would state a term there."""
    trade_dates: list[int]

    @classmethod
    def of(cls, names: Sequence[str]) -> "Header":
        places = places_of(BOOK, names)
        extras = Extras.of(names, places.values())
        others = {place: name for place, name in enumerate(names) if place not in extras.known}
        labels = {place: name for place, name in others.items() if place in extras.passed and name[:1] != "#"}
        suspects = [(place, meant) for place in others.keys() - extras.passed for meant in resembled(names[place])]
        for meant, pattern in _TWO_MEANINGS.items():
            suspects += [(place, meant) for place, name in labels.items() if pattern.fullmatch(squeezed(name))]
        classifiers = {place: terms for place, name in labels.items() if (terms := terms_of_label(name))}
        trade_dates = [place for place, name in labels.items() if is_trade_date(name)]
        return cls(places, extras, sorted(suspects, key=lambda suspect: suspect[0]), classifiers, trade_dates)

    def misspellings(self, row: Row) -> Iterator[tuple[str, str]]:
        """The name of each suspect that the row fills, with a column that it may stand for."""
        for place, meant in self.suspects:
            if not is_blank(cell := row.at(place)) and not (place in self.extras.passed and _NAME.match(str(cell))):
                yield self.extras.name(place), meant

    def terms_in_labels(self, row: Row, stated: Terms) -> Iterator[tuple[str, str]]:
        """The column and the refusal, for each label that states a term which `stated` lacks."""
        for place, terms in self.classifiers.items():
            if not is_blank(cell := row.at(place)) and adds_a_term(cell, terms, stated):
                name = self.extras.name(place)
                yield name, f"{shown(cell)} bears on the price, and is not read from here. To go on, {way_out(name)}"

    def name(self, column: str) -> str:
        """As the book spells it, where that is a synonym such as B/S."""
        name = self.extras.name(self.places[column]) if column in self.places else column
        return column if squeezed(name) == squeezed(column) else name
