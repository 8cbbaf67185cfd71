"""From one row of a book to the terms of its trade."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jaxmc.book.reading.cells import Cells, names_in, says_no, says_none, word_among
from jaxmc.book.reading.columns import SPECIAL_COLUMNS, WORDS, Header, squeezed
from jaxmc.book.reading.contracts import Terms, arguments_of, model_arguments
from jaxmc.book.reading.scalars import is_blank, shown
from jaxmc.book.reading.slips import CellError, cautions_of, refuse_misreadings
from jaxmc.book.reading.table import Row
from jaxmc.book.reading.unsupported import EARLY_EXERCISE, exercise_style, refusal_of, unsupported_term

_EARLY = "american", "bermudan"
_CONTRACT_COLUMNS = frozenset(SPECIAL_COLUMNS) - {"underlying", "currency"}


class Request(NamedTuple):
    """What a trade asks of a market."""

    stated: Terms
    underlyings: tuple[str, ...]
    currency: str | None


Supplier = Callable[[Request], tuple[Terms, list[str]]]
"""Gives the terms that the trade's model lacks, and any cautions. It may raise `CellError`."""


class RowReader:
    """`used` collects the special columns that the trade takes, and `cautions` pairs of a column and a warning."""

    def __init__(self, row: Row, header: Header, cells: Cells, market: Supplier | None) -> None:
        self._row, self._header, self._cells, self._market = row, header, cells, market
        self._given = {
            column: cell
            for column, place in header.places.items()
            if column != "id" and not is_blank(cell := row.at(place))
        }
        self._said = self._given.pop("exercise", "")
        self._style, self.is_early_by_payoff = exercise_style(self._said), False
        self.used: set[int] = set()
        self.currency: str | None = None
        self.cautions: list[tuple[str, str]] = []

    def underlyings(self) -> tuple[str, ...]:
        """NA is a ticker, so only a cell with nothing in it is empty."""
        cell = self._special("underlying", lambda cell: not (isinstance(cell, str) and cell == "-"))
        try:
            return () if cell is None else names_in(cell)
        except ValueError as error:
            raise CellError("underlying", str(error)) from None

    def terms(self) -> tuple[Terms, Terms]:
        """Those that the row states or leaves to a default; and those with what the market adds."""
        given, model, payoff = self._given, self._read("model", ...), self._payoff()
        is_early = self._style in _EARLY and payoff == "european" and "barrier" not in given
        defaults = self._defaults(model, payoff, is_early)
        stated = {"model": model, "payoff": payoff} | ({"exercise": self._style} if is_early else {})
        if payoff == "touch" and "kind" in given:
            defaults["kind"] = self._touch_kind()
        stated |= {
            name: value for name, default in defaults.items() if (value := self._read(name, default)) is not None
        }
        if "weights" in stated:
            stated.setdefault("on", "basket")

        terms = stated | self._supplied(stated) if self._market else stated
        refuse_misreadings(terms, given)
        self.cautions += [*cautions_of(terms, stated, given), *self._unused(model, payoff, defaults)]
        return stated, _anchored(terms)

    def refuse_other_contracts(self, terms: Terms) -> None:
        """Raise if a cell speaks of a term that the price would lack."""
        if self._style is None:
            raise CellError("exercise", f"{shown(self._said)} is not one of {', '.join(WORDS['exercise'])}")
        if self._style != "european" and "exercise" not in terms:
            raise CellError("exercise", "only the payoff european, with no barrier, can be exercised early")
        if self._style == "bermudan" and "dates" not in terms:
            raise CellError("dates", "it is empty or missing, and a Bermudan needs its dates of exercise")
        for place, column in self._header.ignored.items():
            if place in self.used or (cell := self._row.at(place)) is None:
                continue
            if (term := unsupported_term(column, cell)) and (term != EARLY_EXERCISE or "exercise" not in terms):
                raise CellError(column, f"{shown(cell)} {refusal_of(term)}")

    def _payoff(self) -> str:
        if (payoff := self._read("payoff", ...)) not in _EARLY:
            return payoff
        if self._said and self._style != payoff:
            raise CellError("exercise", f"{shown(self._said)} contradicts the payoff, {payoff}")
        self._style, self.is_early_by_payoff = payoff, True
        return "european"

    def _touch_kind(self) -> str:
        text = str(self._given.pop("kind"))
        try:
            return word_among(("one", "no"), squeezed(text).removesuffix("touch") or text)
        except ValueError:
            raise CellError("kind", f"{shown(text)} is not one of a touch's: one, no") from None

    def _defaults(self, model: str, payoff: str, is_early: bool) -> dict[str, Any]:
        """The columns to read, each with its default, or with `...` if it has none."""
        given = self._given
        defaults = arguments_of(model, payoff, "barrier" in given) | {"quantity": 1.0}
        if is_early and self._style == "bermudan":
            defaults["dates"] = None
        if self._market:
            defaults |= dict.fromkeys(model_arguments(model))
            if "on" in defaults and ("on" in given or "weights" in given):
                defaults.setdefault("reference", None)
        elif model == "local_vol":
            raise CellError("model", "local_vol is fitted to a market's quotes: pass --market, or `market`")

        for column in self._header.special.keys() & defaults.keys():
            cell = self._special(column, lambda cell, column=column: not is_blank(cell) or says_none(column, cell))
            if cell is not None:
                given[column] = cell
        if payoff == "touch" and "barrier" in given:
            if "level" in given:
                raise CellError("barrier", "a touch has one `level`, and both are given")
            given["level"] = given.pop("barrier")
        for place, name, meant in self._header.suspects:
            if meant in defaults and meant not in given and place not in self.used and self._row.at(place) is not None:
                raise CellError(name, f"is it meant as `{meant}`? Rename it so, or put # before its name to ignore it")

        if "fixings" in defaults and "fixings" not in given and "past" in given:
            defaults["fixings"] = ()
            self.cautions.append(("fixings", "it is empty, so the `past` fixings are taken to be all"))
        return defaults

    def _special(self, column: str, is_filled: Callable[[Any], bool]) -> Any:
        places = self._header.special.get(column, ())
        self.used.update(places)
        cells = [cell for place in places if (cell := self._row.at(place)) is not None and is_filled(cell)]
        if len(cells) > 1:
            raise CellError(column, "it is given twice")
        return cells[0] if cells else None

    def _read(self, column: str, default: Any) -> Any:
        if column not in self._given:
            if default is ...:
                raise CellError(column, "it is empty or missing, and this trade needs it")
            if default == 1 and self._row.at(self._header.places.get(column)) == "-":  # An accounting format.
                raise CellError(column, "'-' is ambiguous: it may be 0, or the default of 1. Write the number")
            return default
        try:
            value = self._cells.read(self._row, column, self._given[column])
        except ValueError as error:
            raise CellError(column, str(error)) from None
        if value is None and default is ...:
            raise CellError(column, f"this trade needs a number; got {shown(self._given[column])}")
        if self._cells.doubts:
            self.cautions.append((column, self._cells.doubts[0]))
        return value

    def _supplied(self, stated: Terms) -> Terms:
        assert self._market is not None
        currency = self._special("currency", lambda cell: not is_blank(cell))
        self.currency = None if currency is None else str(currency).upper()
        supplied, cautions = self._market(Request(stated, self.underlyings(), self.currency))
        self.cautions += [("underlying", caution) for caution in cautions]
        return supplied

    def _unused(self, model: str, payoff: str, defaults: dict[str, Any]) -> Iterator[tuple[str, str]]:
        special = ((column, self._row.at(places[0])) for column, places in self._header.special.items())
        stray = {column: cell for column, cell in special if column in _CONTRACT_COLUMNS and not is_blank(cell)}
        for column, cell in (self._given | (stray if self._market else {})).items():
            if column == "knocked_in" and "knock" in defaults and not says_no(cell):
                raise CellError(column, "an option that has been knocked in has no barrier any more. Leave that empty")
            if column not in defaults and column not in ("model", "payoff"):
                lacks_barrier = column in arguments_of(model, payoff, True)
                reason = "without a `barrier`" if lacks_barrier else f"by {model} {payoff}"
                yield column, f"{shown(cell)} is ignored, since it is not used {reason}"


def _anchored(terms: Terms) -> Terms:
    """With what the contract takes from today's spots written out, so that a shock leaves it as it is."""
    if "spot" not in terms:
        return terms
    if terms["payoff"] == "touch":
        return terms | {"origin": terms["spot"]}
    needs_own = "last_reset" in terms and isinstance(terms["spot"], tuple)
    return (
        {"reference": terms["spot"]} | terms
        if terms["payoff"] in ("autocallable", "cliquet") and not needs_own
        else terms
    )
