"""From a row whose `payoff` names a script to the terms of its trade."""

import ast
import contextlib
import math
from typing import Any

from jaxmc.book.reading import notation
from jaxmc.book.reading.booking import Booking, size_of
from jaxmc.book.reading.cells import Cells, entries_of
from jaxmc.book.reading.columns import column_named
from jaxmc.book.reading.contracts import SCRIPT, Terms, assets_of, model_arguments, model_columns, spot_column
from jaxmc.book.reading.extras import way_out
from jaxmc.book.reading.header import Header
from jaxmc.book.reading.limits import MAX_DATES
from jaxmc.book.reading.scalars import dates_in, is_blank, shown
from jaxmc.book.reading.slips import CellError, listed
from jaxmc.book.reading.table import Row
from jaxmc.book.reading.terms import RowReader, RowReading, Supplier, with_repo
from jaxmc.book.scripts.cells import term_in
from jaxmc.book.scripts.file import BookScript
from jaxmc.book.scripts.life import first_times, remainder_of

# Beside its model's, these columns cannot be given up to a term.
_RESERVED = "id", "model", "payoff", "underlying", "currency", "pay_currency", "steps", "repo"
# Only the script could say what these do to it.
_NOT_BOOKED = "start", "payment_date", "payment_lag", "participation"


class ScriptedRowReader(RowReader):
    """`header` is that of the script: see `Header.with_terms`."""

    def __init__(self, row: Row, header: Header, cells: Cells, market: Supplier | None, script: BookScript) -> None:
        super().__init__(row, header, cells, market)
        self._script, self._defaults_of_terms = script, script.definition.defaults
        self._term_cells = {term: row.at(header.terms.get(term)) for term in self._defaults_of_terms}

    def read(self) -> RowReading:
        self._refuse_clashes()
        stated = self._checked()
        terms = {term: self._term(term) for term in self._term_cells}
        stated |= {"script": self._script.definition.name}
        stated |= {"terms": {term: value for term, value in terms.items() if value is not None}}
        self._require_start(stated)
        names, archive = (self._header.underlyings(self._row), self._market.history) if self._market else ((), None)
        spots = self._spots(stated, names)
        flows, horizon, standing, has_past = remainder_of(
            self._script, stated, spots, names, archive, self._cells.today
        )
        if archive and has_past:
            self._cautions += [("underlying", caution) for caution in archive.cautions(names)]
        self._doubt_lone_tenors(stated, horizon)

        columns = "payoff", "steps", "repo", *model_columns(stated["model"])
        terms = {column: stated[column] for column in columns if column in stated}
        terms |= {"horizon": horizon} | ({} if flows is None else {"script": flows, "maturity": float(flows.maturity)})
        supplied, currency = self._supplied(stated, terms, horizon, standing.has_ended)
        terms = self._of_ended(terms | supplied) if standing.has_ended else with_repo(terms | supplied)
        return RowReading(stated, Booking(terms, size_of(stated), 0.0), currency, self._cautions, standing)

    def _payoff(self) -> str:
        if self._style != "european":
            raise CellError("exercise", f"{shown(self._said)} is not read here. A script gives its own rights")
        return SCRIPT

    def _defaults(self, model: str, payoff: str) -> dict[str, Any]:
        for column in filter(self._given.__contains__, _NOT_BOOKED):
            if self._read(column, None) != {"payment_lag": 0, "participation": 1}.get(column):
                found = f"{shown(self._given[column])} is not a term of {self._script}, and may bear on its price"
                raise CellError(column, f"{found}. Write it into the script; or {way_out(column)}")
        return super()._defaults(model, payoff)

    def _lacks(self, column: str, defaults: dict[str, Any]) -> bool:
        return is_blank(self._term_cells[column]) if column in self._term_cells else super()._lacks(column, defaults)

    def _refuse_clashes(self) -> None:
        """Such a term may only be left to its default."""
        for term, cell in self._term_cells.items():
            column = column_named(term)
            is_taken = column in _RESERVED or column in model_arguments(self._read("model", ...))
            if is_taken and not (is_blank(cell) and self._defaults_of_terms[term] is not None):
                found = f"it may be the trade's `{column}`, or the term `{term}` of {self._script}"
                raise CellError(term, f"{found}. Rename the term")

    def _term(self, term: str) -> float | tuple[float, ...] | None:
        """None leaves it to its default."""
        cell, default = self._term_cells[term], self._defaults_of_terms[term]
        if is_blank(cell):
            if default is None:
                raise CellError(term, f"it is empty or missing, and {self._script} needs it")
            if cell == "-" and ast.unparse(default) not in ("0", "0.0", "False", "[]"):
                raise CellError(term, f"'-' is ambiguous: it may be 0, or the default, {ast.unparse(default)}")
            return None
        self._cells.turn_to(self._row)
        try:
            value = term_in(cell, term, self._script, self._cells, self._dating)
        except ValueError as error:
            raise CellError(term, str(error)) from None
        self._cautions += [(term, doubt) for doubt in self._cells.doubts[:1]]
        return value

    def _require_start(self, stated: Terms) -> None:
        """A date that defaults to today would strike a trade that has begun again on every day."""
        firsts = first_times(self._script, stated)
        # Tenors and years count from today, so such a trade may be new despite its trade date.
        entries = (entries_of(cell := self._term_cells[term], MAX_DATES, "dates") or [cell] for term in firsts)
        is_dated = any(dates_in(own[0]) or dates_in(str(own[0]).lower().partition(" to ")[0]) for own in entries)
        if min(firsts.values(), default=0) >= 0 and not (is_dated and self._age()):
            return
        for term, default in self._defaults_of_terms.items():
            is_today = isinstance(default, ast.Constant) and default.value == 0
            if is_today and term in self._script.roles.dates and term not in firsts:
                raise CellError(term, "it is empty, which means today, and the trade has begun. Give its date")

    def _spots(self, stated: Terms, names: tuple[str, ...]) -> list[float]:
        """Today's, or NaN. A trade that has ended does without them, and any other is refused later."""
        column, count = spot_column(stated["model"]), len(names) or assets_of(stated)
        if column is None:
            return [math.nan]
        if len(own := listed(stated.get(column, ()))) in (1, count):
            return list(own) * (count // len(own))
        spots = [math.nan] * count
        for place, name in enumerate(names):
            with contextlib.suppress(CellError):
                spots[place] = float(self._market.spot(name, column)) if self._market else math.nan
        return spots

    def _doubt_lone_tenors(self, stated: Terms, horizon: float) -> None:
        for term, first in first_times(self._script, stated).items():
            is_tenor = isinstance(cell := self._term_cells[term], str) and notation.as_tenor(cell)
            if is_tenor and term in self._script.roles.lists and 0 < 2 * first <= horizon:
                advice = f"For a date that often, write a rule such as 0D to 1Y every {cell}"
                self._cautions.append((term, f"{shown(cell)} is one date. {advice}"))
