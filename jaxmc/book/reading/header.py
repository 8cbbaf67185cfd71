"""The header of a book."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxmc.book.reading.cells import currency_code, names_in
from jaxmc.book.reading.classifiers import adds_a_term, terms_of_label
from jaxmc.book.reading.columns import BOOK, places_of, resembled, squeezed
from jaxmc.book.reading.contracts import Terms
from jaxmc.book.reading.extras import Extras, is_error, way_out
from jaxmc.book.reading.labels import is_trade_date
from jaxmc.book.reading.scalars import is_blank, shown
from jaxmc.book.reading.slips import CellError
from jaxmc.book.reading.table import Row

# "CP" and "ref" are labels if their cell holds a name. Otherwise they may mean call or put, and a note's reference.
_TWO_MEANINGS = {"kind": re.compile("cp"), "reference": re.compile(r"ref\d?|refindex|indexref")}
_NAME = re.compile(r"(?!(c|p|calls?|puts?)$)[^\W\d_]", re.IGNORECASE)
_ALWAYS = "id", "model", "payoff"


class Header(NamedTuple):
    """Where each column lies in a row."""

    places: dict[str, int]
    extras: Extras
    suspects: list[tuple[int, str]]
    """The place of each unknown column that may be a misspelling, with each column that it resembles."""
    classifiers: dict[int, frozenset[str]]
    """The place of each label that classifies a trade, with the words that would state a term there."""
    trade_dates: list[int]
    terms: Mapping[str, int] = {}
    """The place of each term of a script."""

    @classmethod
    def of(cls, names: Sequence[str]) -> "Header":
        """A book of scripts has no need of `maturity`, so the caller checks for that."""
        places = places_of(BOOK._replace(required=_ALWAYS), names)
        extras = Extras.of(names, places.values())
        others = {place: name for place, name in enumerate(names) if place not in extras.known}
        labels = {place: name for place, name in others.items() if place in extras.passed and name[:1] != "#"}
        suspects = [(place, meant) for place in others.keys() - extras.passed for meant in resembled(names[place])]
        for meant, pattern in _TWO_MEANINGS.items():
            suspects += [(place, meant) for place, name in labels.items() if pattern.fullmatch(squeezed(name))]
        classifiers = {place: terms for place, name in labels.items() if (terms := terms_of_label(name))}
        trade_dates = [place for place, name in labels.items() if is_trade_date(name)]
        return cls(places, extras, sorted(suspects, key=lambda suspect: suspect[0]), classifiers, trade_dates)

    def with_terms(self, terms: Collection[str]) -> "Header":
        """For the rows of a script. Its terms take their columns, whatever those mean to other rows."""
        extras, spelt = self.extras, [squeezed(name) for name in self.extras.names]
        own = {term: spelt.index(squeezed(term)) for term in terms if squeezed(term) in spelt}
        taken = set(own.values())
        unknown = sorted(set(range(len(spelt))) - extras.known - extras.passed)
        suspects = [(place, meant) for place in unknown for meant in resembled(extras.names[place], list(terms))]
        return Header(
            {column: place for column, place in self.places.items() if place not in taken or column in _ALWAYS},
            extras._replace(known=extras.known | taken, passed=extras.passed - taken),
            [suspect for suspect in (*suspects, *self.suspects) if suspect[0] not in taken],
            {place: words for place, words in self.classifiers.items() if place not in taken},
            self.trade_dates,
            own,
        )

    def underlyings(self, row: Row) -> tuple[str, ...]:
        """NA is a ticker, so only a cell with nothing in it is empty."""
        cell = row.at(self.places.get("underlying"))
        try:
            return () if cell is None or (isinstance(cell, str) and cell == "-") else names_in(cell)
        except ValueError as error:
            raise CellError("underlying", str(error)) from None

    def currency(self, row: Row, column: str = "currency") -> str | None:
        if is_error(cell := row.at(self.places.get(column))):
            raise CellError(column, f"{shown(cell)} is not a currency")
        return None if is_blank(cell) else currency_code(cell)

    def misspellings(self, row: Row) -> Iterator[tuple[str, str]]:
        """The name of each suspect that the row fills, with a column that it may stand for."""
        for place, meant in self.suspects:
            if not is_blank(cell := row.at(place)) and not (place in self.extras.passed and _NAME.match(str(cell))):
                yield self.extras.name(place), meant

    def terms_in_labels(self, row: Row, stated: Terms, is_quanto: bool) -> Iterator[tuple[str, str]]:
        """The column and the refusal, for each label that states a term which `stated` lacks."""
        for place, terms in self.classifiers.items():
            if not is_blank(cell := row.at(place)) and adds_a_term(cell, terms, stated, is_quanto):
                name = self.extras.name(place)
                yield name, f"{shown(cell)} bears on the price, and is not read from here. To go on, {way_out(name)}"

    def name(self, column: str) -> str:
        """As the book spells it, where that is a synonym such as B/S."""
        name = self.extras.name(self.places[column]) if column in self.places else column
        return column if squeezed(name) == squeezed(column) else name
