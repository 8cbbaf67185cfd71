"""From the rows of a table to trades. A bad row becomes a trade with a fault, and a bad book raises."""

import contextlib
import datetime
import functools
import hashlib
import unicodedata
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from jaxmc.book.life.dating import Dating
from jaxmc.book.life.trade import TradeState
from jaxmc.book.rates import RatesRowReader
from jaxmc.book.reading.cells import Cells
from jaxmc.book.reading.columns import BOOK, RATE_PAYOFFS, WORDS, places_of, spelling, squeezed
from jaxmc.book.reading.contracts import Terms, assets_of
from jaxmc.book.reading.extras import commented_out
from jaxmc.book.reading.header import Header
from jaxmc.book.reading.scalars import as_label, is_blank, shown
from jaxmc.book.reading.slips import CellError
from jaxmc.book.reading.sources import read_table, reading
from jaxmc.book.reading.table import Row, Table
from jaxmc.book.reading.terms import RowReader, RowReading, Supplier
from jaxmc.book.scripts.file import ScriptsFile, may_be_script
from jaxmc.book.scripts.row import ScriptedRowReader

# These columns hold text, so they are not used to infer how the book writes numbers and dates.
_TEXT_COLUMNS = frozenset(["id", "underlying", "currency", "pay_currency", "side", "calendar", "roll", *WORDS])
TOTALS = frozenset(["total", "totals", "subtotal", "sum"])
_NO_SCRIPTS = ScriptsFile({})


class Trade(NamedTuple):
    id: Any
    """As it was given, or as text if it came from a file."""
    name: str
    """The id as normalised text, which gives the trade's random key and reveals duplicates."""
    where: str
    terms: Terms
    """The arguments of the model and the contract."""
    stated: Terms
    """What the row says or leaves to a default, without what comes from a market."""
    underlyings: tuple[str, ...] = ()
    currency: str | None = None
    quantity: float = 1.0
    """The factor on the contract's value, with the side, the participation and any notional that is not a term."""
    lag: float = 0.0
    """The years by which each payment follows the time at which it falls due."""
    other_lags: tuple[float, ...] = ()
    """The least and the most of those before the maturity, if they are in business days."""
    standing: TradeState = TradeState()
    """If it has ended, `terms` have only the rate of its dues."""
    cautions: tuple[str, ...] = ()
    fault: str | None = None
    labels: tuple[str, ...] = ()
    """The names in its cell `underlying`, even where they bear on nothing and it has no `underlyings`."""
    delay: tuple[Dating, int] | None = None
    """As in `Booking`."""


class Book(NamedTuple):
    """`table` has a row for each trade."""

    trades: list[Trade]
    notes: list[str]
    table: Table

    def digest(self) -> str:
        """The same for the same trades in the same order, however the file was saved."""
        digest = hashlib.sha256()
        for trade in self.trades:
            digest.update(ascii((trade.name, trade.stated, trade.underlyings, trade.currency)).encode())
        return digest.hexdigest()


def read_book(
    source: Any,
    valuation_date: datetime.date | None = None,
    encoding: str | None = None,
    market: Supplier | None = None,
    is_named: bool = False,
    ignored: Collection[str] = (),
    scripts: ScriptsFile = _NO_SCRIPTS,
) -> Book:
    """With a market, or if `is_named`, the trades have their `underlyings`."""
    with reading(BOOK, source):
        table = commented_out(read_table(scripts.book_kind(), source, encoding), ignored)
        header = Header.of(table.names)
        totals = {row.line: _where(row, table) for row in table.rows if _is_total(row, header)}
        table = table._replace(rows=[row for row in table.rows if row.line not in totals])
        payoffs = (row.at(header.places["payoff"]) for row in table.rows)
        has_own_dates = (may_be_script(cell) or squeezed(cell) in RATE_PAYOFFS for cell in payoffs)
        if "maturity" not in header.places and not (scripts.scripts or any(has_own_dates)):
            places_of(BOOK, table.names)  # This raises, with any guess at the column.
        terms = scripts.terms()
        numeric = [place for column, place in header.places.items() if column not in _TEXT_COLUMNS]
        numeric += [place for place, name in enumerate(table.names) if squeezed(name) in terms]
        cells, is_named = Cells(table, numeric, valuation_date), is_named or market is not None
        header_for = functools.cache(lambda script: header.with_terms(script.definition.defaults))

        def reading_of(row: Row) -> RowReading:
            if script := scripts.named(payoff := row.at(header.places["payoff"])):
                return ScriptedRowReader(row, header_for(script), cells, market, script).read()
            reader = RatesRowReader if squeezed(payoff) in RATE_PAYOFFS else RowReader
            return reader(row, header, cells, market).read()

        trades = [_trade(row, table, header, reading_of, is_named) for row in table.rows]
        _refuse_duplicates(trades)
    notes = [f"{where} is a row of totals, and is left out" for where in totals.values()]
    return Book(trades, [*table.notes, *notes], table)


def located(where: str, column: str, message: str) -> str:
    return f"{where}, column {column}: {message}"


def _where(row: Row, table: Table) -> str:
    return f"{'line' if table.is_file else 'row'} {row.line}"


def _is_total(row: Row, header: Header) -> bool:
    if not all(is_blank(row.at(header.places[column])) for column in ("model", "payoff")):
        return False
    return any(not TOTALS.isdisjoint(spelling(cell).split("_")) for cell in row.cells if isinstance(cell, str))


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
        column: (terms[column],) * names for column in ("spot", "vol", "v0") if isinstance(terms.get(column), float)
    }


def _trade(row: Row, table: Table, header: Header, read: Callable[[Row], RowReading], is_named: bool) -> Trade:
    where, label = _where(row, table), "" if (cell := row.at(header.places["id"])) is None else cell
    text = as_label(label)
    trade = Trade(text if table.is_file else label, unicodedata.normalize("NFC", text), where, {}, {})
    try:
        with contextlib.suppress(CellError):  # If the price needs these, `read` raises the error again.
            trade = trade._replace(underlyings=header.underlyings(row) if is_named else ())
            trade = trade._replace(currency=header.currency(row, "pay_currency") or header.currency(row))
        with contextlib.suppress(CellError):
            trade = trade._replace(labels=trade.underlyings or header.underlyings(row))
        if damage := header.extras.damage(row):
            raise CellError(*damage)
        if not trade.name:
            raise CellError("id", "it is empty, and every trade needs an id")
        stated, booking, currency, cautions, standing = read(row)
        terms = booking.terms if standing.has_ended else _by_name(booking.terms, len(trade.underlyings))
        trade = trade._replace(quantity=booking.size, lag=booking.lag, other_lags=booking.other_lags())
        trade = trade._replace(delay=booking.delay)
    except CellError as error:
        return trade._replace(fault=located(where, header.name(error.args[0]), error.args[1]))
    cautions = tuple(located(where, header.name(column), caution) for column, caution in cautions)
    return trade._replace(terms=terms, stated=stated, currency=currency, standing=standing, cautions=cautions)
