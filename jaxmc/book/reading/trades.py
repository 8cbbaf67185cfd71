"""From the rows of a table to trades. A bad row becomes a trade with a fault, and a bad book raises."""

import datetime
import hashlib
import os
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxmc.book.reading import notation
from jaxmc.book.reading.cells import Cells, shown
from jaxmc.book.reading.columns import SCHEDULES, WORDS, Header
from jaxmc.book.reading.contracts import Terms, arguments_of
from jaxmc.book.reading.limits import MAX_QUANTITY
from jaxmc.book.reading.sources import read_table
from jaxmc.book.reading.table import Percentage, Row, Table
from jaxmc.book.reading.unsupported import EARLY_EXERCISE, exercise_style, unsupported_term

# How R, databases and accountants write an empty cell.
_BLANKS = frozenset(["NA", "N/A", "n/a", "NULL", "null", "None", "none", "-"])
# Beyond these sizes, a fraction was more likely meant as a percentage.
_PLAUSIBLE = {"vol": 3, "v0": 3, "theta": 3, "xi": 10, "jump_std": 3, "jump_mean": 3, "rate": 1, "dividend": 1, "r0": 1}
# Beyond this, a bare maturity was more likely meant in days or months.
_PLAUSIBLE_YEARS = 50


class Trade(NamedTuple):
    id: Any
    """As it was given, or as text if it came from a file."""
    name: str
    """The id in the one spelling that keys and duplicates go by."""
    where: str
    terms: Terms
    quantity: float = 1.0
    cautions: tuple[str, ...] = ()
    fault: str | None = None


class Book(NamedTuple):
    trades: list[Trade]
    notes: list[str]

    def digests(self) -> tuple[str, str]:
        """The same for the same trades in the same order, however the file was saved.

        The second is as in a journal of a release that read some rows otherwise: see `_as_first_released`.
        """
        digests = hashlib.sha256(), hashlib.sha256()
        for trade in self.trades:
            for digest, read in zip(digests, (trade, _as_first_released(trade)), strict=True):
                digest.update(ascii((read.name, read.terms, read.quantity)).encode())
        return digests[0].hexdigest(), digests[1].hexdigest()


def _as_first_released(trade: Trade) -> Trade:
    """An Asian with no fixing left was refused, and the column `exercise` was ignored."""
    if trade.terms.get("fixings") == ():
        return trade._replace(terms={}, quantity=1.0)
    ignored = ("exercise", "dates") if "exercise" in trade.terms else ()
    return trade._replace(terms={column: term for column, term in trade.terms.items() if column not in ignored})


class _BadCell(Exception):
    """Its arguments are the column and the cause."""


def read_book(source: Any, valuation_date: datetime.date | None = None, encoding: str | None = None) -> Book:
    is_path = isinstance(source, str | os.PathLike)
    try:
        table = read_table(source, encoding)
        header = Header.of(table.names)
        cells = Cells(table, header, valuation_date)
        trades = [_trade(row, table, header, cells) for row in table.rows]
        _refuse_duplicates(trades)
    except ValueError as error:
        raise ValueError(f"Cannot read {os.fspath(source) if is_path else 'the book'}: {error}") from None
    notes = list(table.notes)
    if header.ignored:
        notes.append(
            "these columns are unknown, and are ignored: " + ", ".join(f"`{name}`" for name in header.ignored.values())
        )
    return Book(trades, notes)


def located(where: str, column: str, message: str) -> str:
    return f"{where}, column {column}: {message}"


def _refuse_duplicates(trades: list[Trade]) -> None:
    first: dict[str, Trade] = {}
    for trade in trades:
        if trade.name and (other := first.setdefault(trade.name, trade)) is not trade:
            raise ValueError(f"duplicate id {shown(trade.name)}, on {other.where} and {trade.where}. Ids must differ")


def _trade(row: Row, table: Table, header: Header, cells: Cells) -> Trade:
    where = f"{'line' if table.is_file else 'row'} {row.line}"
    given = {
        column: cell
        for column, place in header.places.items()
        if (cell := row.at(place)) is not None and not (isinstance(cell, str) and cell in _BLANKS and column != "id")
    }
    label = given.pop("id", "")
    text = str(int(label) if isinstance(label, float) and label.is_integer() else label)
    label, name = text if table.is_file else label, unicodedata.normalize("NFC", text)
    cautions: list[tuple[str, str]] = []
    style = exercise_style(said := given.pop("exercise", ""))
    try:
        if row.fault:
            place, cause = row.fault
            raise _BadCell(str(table.names[place]).strip() if place < len(table.names) else place + 1, cause)
        if not name:
            raise _BadCell("id", "it is empty, and every trade needs an id")
        terms = _terms(row, given, style, header, cells, cautions)
    except _BadCell as bad:
        return Trade(label, name, where, {}, fault=located(where, *bad.args))
    quantity = terms.pop("quantity")
    trade = Trade(label, name, where, terms, quantity, tuple(located(where, *caution) for caution in cautions))
    # A trade that is refused from here on keeps its terms, so that a journal which priced it still knows the book.
    if refusal := _refusal_of_exercise(terms, style, said):
        return trade._replace(fault=located(where, *refusal))
    for place, column in header.ignored.items():
        if (cell := row.at(place)) is None or not (term := unsupported_term(column, cell)):
            continue
        if term != EARLY_EXERCISE or "exercise" not in terms:
            limit = "is read only from a column `exercise`" if term == EARLY_EXERCISE else "a book cannot price"
            cause = f"{shown(cell)} speaks of {term}, which {limit}. To ignore it, start the column with #"
            return trade._replace(fault=located(where, column, cause))
    return trade


def _refusal_of_exercise(terms: Terms, style: str | None, said: Any) -> tuple[str, str] | None:
    if style is None:
        return "exercise", f"{shown(said)} is not one of {', '.join(WORDS['exercise'])}"
    if style != "european" and "exercise" not in terms:
        return "exercise", "only the payoff european, with no barrier, can be exercised early"
    if style == "bermudan" and "dates" not in terms:
        return "dates", "it is empty or missing, and a Bermudan needs its dates of exercise"
    return None


def _terms(
    row: Row, given: dict[str, Any], style: str | None, header: Header, cells: Cells, cautions: list[tuple[str, str]]
) -> Terms:
    def read(column: str, default: Any) -> Any:
        if column not in given:
            if default is ...:
                raise _BadCell(column, "it is empty or missing, and this trade needs it")
            if default == 1 and row.at(header.places.get(column)) == "-":  # A spreadsheet's accounting format.
                raise _BadCell(column, "'-' is ambiguous: it may be 0, or the default of 1. Write the number")
            return default
        try:
            value = cells.read(row, column, given[column])
        except ValueError as error:
            raise _BadCell(column, str(error)) from None
        if value is None and default is ...:
            raise _BadCell(column, f"this trade needs a number; got {shown(given[column])}")
        if cells.doubts:
            cautions.append((column, cells.doubts[0]))
        return value

    model, payoff = read("model", ...), read("payoff", ...)
    defaults = arguments_of(model, payoff, "barrier" in given) | {"quantity": 1.0}
    is_early = style in ("american", "bermudan") and payoff == "european" and "barrier" not in given
    if is_early and style == "bermudan":
        defaults["dates"] = None
    for place, name, meant in header.suspects:
        if meant in defaults and meant not in given and row.at(place) is not None:
            raise _BadCell(name, f"is it meant as `{meant}`? Rename it so, or put # before its name to ignore it")

    if "fixings" in defaults and "fixings" not in given and "past" in given:
        defaults["fixings"] = ()
        cautions.append(("fixings", "it is empty, so the `past` fixings are taken to be all"))

    terms = {"model": model, "payoff": payoff} | ({"exercise": style} if is_early else {})
    terms |= {column: value for column, default in defaults.items() if (value := read(column, default)) is not None}
    _refuse_misreadings(terms, given)
    cautions += [*_implausible(terms), *_unlikely(terms, given)]
    for column in given:
        if column not in defaults and column not in terms:
            reason = "without a `barrier`" if column in arguments_of(model, payoff, True) else f"by {model} {payoff}"
            cautions.append((column, f"{shown(given[column])} is ignored, since it is not used {reason}"))
    return terms


def _refuse_misreadings(terms: Terms, given: dict[str, Any]) -> None:
    """Refuse what has a price, but surely not that of the trade that was meant."""

    def is_percentage(column: str) -> bool:
        return isinstance(cell := given.get(column), Percentage) or (isinstance(cell, str) and "%" in cell)

    if abs(terms["quantity"]) > MAX_QUANTITY:
        raise _BadCell("quantity", f"it may be at most {MAX_QUANTITY:g} in size; got {terms['quantity']:g}")
    if terms["payoff"] == "caplet" and str(given.get("kind")).lower() == "put":
        raise _BadCell("kind", "a caplet is a call on the rate, and cannot be a put")
    if "weights" in terms and terms.setdefault("on", "basket") != "basket":
        raise _BadCell("weights", f"only a basket has weights, and `on` is {terms['on']}")
    if terms.get("average") == "geometric" and min(terms.get("past", [1])) <= 0:
        raise _BadCell("past", f"a geometric average needs positive fixings; got {min(terms['past']):g}")
    for column in ("strike", "barrier", "extremum", "past"):
        if column in terms and is_percentage(column) and terms.get("spot", 1) != 1 and not is_percentage("spot"):
            raise _BadCell(column, f"{shown(given[column])} is ambiguous beside `spot`. Write it in the same units")


def _implausible(terms: Terms) -> Iterator[tuple[str, str]]:
    limits = _PLAUSIBLE | {"strike": 1} if terms["payoff"] == "caplet" else _PLAUSIBLE
    for column, limit in limits.items():
        if column in terms and abs(size := max(_listed(terms[column]), key=abs)) >= limit:
            yield column, f"{size:g} means {100 * size:g}%. For {size:g}%, write {size / 100:g} or {size:g}%"


def _unlikely(terms: Terms, given: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """What is valid as written, but more often a slip."""
    maturity = terms["maturity"]
    if maturity > _PLAUSIBLE_YEARS and notation.as_number(str(given["maturity"])):
        yield "maturity", f"{maturity:g} means years. For days or months, write {maturity:g}D or {maturity:g}M"
    for column in SCHEDULES:
        is_tenor = column in terms and isinstance(cell := given.get(column), str) and notation.as_tenor(cell)
        if is_tenor and 2 * terms[column][0] <= maturity:
            count = round(maturity / terms[column][0])
            yield column, f"{shown(given[column])} is one date. For a date that often, write their count, {count}"
    is_down_by_default = "barrier" in terms and "direction" not in given and "weights" not in terms
    if is_down_by_default and min(_listed(terms["barrier"])) > max(_listed(terms.get("spot", terms.get("r0")))):
        yield "direction", "it is empty, which means down, but the barrier is above today's level. Write up or down"


def _listed(value: Any) -> tuple[float, ...]:
    return value if isinstance(value, tuple) else (value,)
