"""From the rows of a table to trades. A bad row becomes a trade with a fault, and a bad book raises."""

import contextlib
import datetime
import hashlib
import unicodedata
from typing import Any, NamedTuple

from jaxmc.book.reading.cells import Cells
from jaxmc.book.reading.columns import BOOK, FIRST_MODELS, FIRST_PAYOFFS, WORDS, Header, squeezed
from jaxmc.book.reading.contracts import Terms, assets_of
from jaxmc.book.reading.scalars import as_label, is_blank, shown
from jaxmc.book.reading.slips import CellError
from jaxmc.book.reading.sources import read_table, reading
from jaxmc.book.reading.table import Row, Table
from jaxmc.book.reading.terms import RowReader, Supplier

_TEXT_COLUMNS = frozenset(["id", "underlying", "currency", *WORDS])


class Trade(NamedTuple):
    id: Any
    """As it was given, or as text if it came from a file."""
    name: str
    """The id in the one spelling that keys and duplicates go by."""
    where: str
    terms: Terms
    stated: Terms
    """The terms without those that come from a market."""
    underlyings: tuple[str, ...] = ()
    currency: str | None = None
    quantity: float = 1.0
    cautions: tuple[str, ...] = ()
    fault: str | None = None
    is_early_by_payoff: bool = False
    """Whether `payoff` says american or bermudan."""


class Book(NamedTuple):
    trades: list[Trade]
    notes: list[str]

    def digests(self) -> tuple[str, ...]:
        """The same for the same trades in the same order, however the file was saved.

        The others are as in the journals of releases that read some rows otherwise.
        """
        readings = (lambda trade: trade), _without_new_words, _as_first_released
        digests = [hashlib.sha256() for _ in readings]
        for trade in self.trades:
            for digest, reading_of in zip(digests, readings, strict=True):
                read = reading_of(trade)
                names = filter(None, (read.underlyings, read.currency))
                digest.update(ascii((read.name, read.stated, read.quantity, *names)).encode())
        return tuple(digest.hexdigest() for digest in digests)


def _without_new_words(trade: Trade) -> Trade:
    """A row with another model or payoff was refused."""
    is_known = trade.stated.get("model") in FIRST_MODELS and trade.stated["payoff"] in FIRST_PAYOFFS
    return trade if is_known and not trade.is_early_by_payoff else trade._replace(stated={}, quantity=1.0)


def _as_first_released(trade: Trade) -> Trade:
    """So was an Asian with no fixing left, and the column `exercise` was ignored."""
    trade = _without_new_words(trade)
    if trade.stated.get("fixings") == ():
        return trade._replace(stated={}, quantity=1.0)
    ignored = ("exercise", "dates") if "exercise" in trade.stated else ()
    return trade._replace(stated={column: term for column, term in trade.stated.items() if column not in ignored})


def was_always_read_so(trade: Trade) -> bool:
    return _as_first_released(trade).stated == trade.stated


def read_book(
    source: Any,
    valuation_date: datetime.date | None = None,
    encoding: str | None = None,
    market: Supplier | None = None,
    is_named: bool = False,
) -> Book:
    """With a market, or if `is_named`, the trades have their `underlyings`."""
    with reading(BOOK, source):
        table = read_table(BOOK, source, encoding)
        header = Header.of(table.names)
        cells = Cells(table, _numeric_places(table, header), valuation_date)
        trades, used = [], set()
        for row in table.rows:
            reader = RowReader(row, header, cells, market)
            trades.append(_trade(row, table, header, reader, is_named or market is not None))
            used |= reader.used
        _refuse_duplicates(trades)
    # A table for several kinds of trade may have columns that none of today's needs.
    special = {place for places in header.special.values() for place in places} if used or market else set()
    unknown = [
        f"`{name}`"
        for place, name in header.ignored.items()
        if place not in used and (place not in special or not all(is_blank(row.at(place)) for row in table.rows))
    ]
    notes = ["these columns are unknown, and are ignored: " + ", ".join(unknown)] if unknown else []
    return Book(trades, [*table.notes, *notes])


def located(where: str, column: str, message: str) -> str:
    return f"{where}, column {column}: {message}"


def _numeric_places(table: Table, header: Header) -> list[int]:
    """Those whose cells show how the book writes numbers and dates."""
    places = [place for column, place in header.places.items() if column not in _TEXT_COLUMNS]
    payoffs = {squeezed(text) for text in {str(row.at(header.places["payoff"])) for row in table.rows}}
    if payoffs & {"autocallable", "cliquet", "touch"}:
        places += [place for column, own in header.special.items() if column not in _TEXT_COLUMNS for place in own]
    return places


def _refuse_duplicates(trades: list[Trade]) -> None:
    first: dict[str, Trade] = {}
    for trade in trades:
        if trade.name and (other := first.setdefault(trade.name, trade)) is not trade:
            raise ValueError(f"duplicate id {shown(trade.name)}, on {other.where} and {trade.where}. Ids must differ")


def _by_name(terms: Terms, names: int) -> Terms:
    """With a spot and a volatility for each name, so that each has its own Greeks."""
    if names < 2:
        return terms
    if (assets := assets_of(terms)) != names:
        raise CellError("underlying", f"it has {names} names, and the trade has {assets} asset{'s' * (assets > 1)}")
    return terms | {
        column: (terms[column],) * names for column in ("spot", "vol") if isinstance(terms.get(column), float)
    }


def _trade(row: Row, table: Table, header: Header, reader: RowReader, is_named: bool) -> Trade:
    where = f"{'line' if table.is_file else 'row'} {row.line}"
    label = "" if (cell := row.at(header.places["id"])) is None else cell
    text = as_label(label)
    trade = Trade(text if table.is_file else label, unicodedata.normalize("NFC", text), where, {}, {})
    try:
        with contextlib.suppress(CellError):  # If the price needs them, it is raised again.
            trade = trade._replace(underlyings=reader.underlyings() if is_named else ())
        if row.fault:
            place, cause = row.fault
            raise CellError(str(table.names[place]).strip() if place < len(table.names) else place + 1, cause)
        if not trade.name:
            raise CellError("id", "it is empty, and every trade needs an id")
        stated, terms = reader.terms()
        quantity, _ = stated.pop("quantity"), terms.pop("quantity", None)
        cautions = tuple(located(where, *caution) for caution in reader.cautions)
        # A trade that is refused from here on keeps its terms, so that a journal which priced it still knows the book.
        trade = trade._replace(
            terms=_by_name(terms, len(trade.underlyings)), stated=stated, quantity=quantity, cautions=cautions
        )
        trade = trade._replace(currency=reader.currency, is_early_by_payoff=reader.is_early_by_payoff)
        reader.refuse_other_contracts(terms)
    except CellError as error:
        return trade._replace(fault=located(where, *error.args))
    return trade
