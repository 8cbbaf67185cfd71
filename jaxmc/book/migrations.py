"""Reading what earlier releases wrote. Nothing else in the package knows of their formats."""

import dataclasses
import hashlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmc.book.market.items import MARKET, Items, key_of
from jaxmc.book.market.lookup import MarketData
from jaxmc.book.options import METHODS, Attempt, Options
from jaxmc.book.outcomes import decoded, encoded
from jaxmc.book.reading import notation
from jaxmc.book.reading.booking import Booking
from jaxmc.book.reading.columns import BOOK, SCHEDULES, TableKind, places_of, squeezed
from jaxmc.book.reading.contracts import Terms, takes_notional
from jaxmc.book.reading.scalars import is_blank, is_percentage
from jaxmc.book.reading.table import Table
from jaxmc.book.reading.trades import Book, Trade, read_book
from jaxmc.core.checks import unchecked
from jaxmc.sampling.base import Method
from jaxmc.sampling.methods.custom import CustomMethod
from jaxmc.sampling.proposals.auto import AutoProposal

_NEW_COLUMNS = "side", "participation", "repo", "payment_date", "pay_currency"
_NEW_ITEMS = "discountfactor", "df", "repo", "borrow"
_TIMES = "maturity", "time", *SCHEDULES
_FIRST_MODELS = "black_scholes", "heston", "merton", "cir"
_FIRST_PAYOFFS = "european", "digital", "asian", "lookback", "caplet"


class EarlierJournal:
    """Reads a journal of version 1 or 2 for this run.

    It knows its book and market by digests of how they were read then. So they are read once more in that way, and a
    result is kept only if its row means the same both times.
    """

    def __init__(self, options: Options, book: Book, items: Items | None) -> None:
        self._options, self._book, self._items = options, book, items
        self._kept: set[int] = set()
        self.is_recognised = False

    def header(self, header: dict[str, Any]) -> dict[str, Any]:
        """As today's version would have written it."""
        options, items, settings = self._options, self._items, header.get("settings", {})
        if "method" in settings:
            header = header | {"settings": settings | {"method": _method_of_version_2(settings["method"], options)}}
        today, market = options.valuation_date, items and items.digest()
        old_items = items and Items(_as_read_then(MARKET, items.table), today, None)
        old_market = old_items and old_items.digest()
        table = _as_read_then(BOOK, self._book.table, () if items else ("currency",))
        old_book = read_book(table, today, None, old_items and MarketData(old_items), options.risk)
        for digest, stated in _digests(old_book, header["version"]):
            if (digest, old_market) == (header.get("book"), header.get("market")):
                pairs = enumerate(zip(self._book.trades, stated, strict=True))
                self._kept = {place for place, pair in pairs if old_market == market and self._is_same(*pair)}
                self.is_recognised = True
                break
        if self.is_recognised or (self._may_differ() and bool(header.get("market")) == bool(market)):
            return header | {"book": self._book.digest(), "market": market}
        return header | ({"market": market} if header.get("market") == old_market else {})

    def records(self, records: Sequence[bytes]) -> list[bytes]:
        batches = ([own for own in decoded(record) if own.trade in self._kept] for record in records)
        return [encoded(batch) for batch in batches if batch]

    def _is_same(self, trade: Trade, stated: Terms) -> bool:
        if trade.fault or Booking.of(trade.stated).terms != stated:
            return False
        # Cash dividends now give way to a trade's own, and `black_scholes` now reprices its quote under them.
        entries, keys = self._items.entries if self._items else {}, map(key_of, trade.underlyings)
        paying = [key for key in keys if (key, "cash_dividend") in entries]
        is_quoted = stated["model"] == "black_scholes" and "vol" not in stated
        return not any("dividend" in stated or (is_quoted and (key, "vol") not in entries) for key in paying)

    def _may_differ(self) -> bool:
        """Whether some row may have been refused then and not now, or the reverse. No digest can then be checked."""
        trades, items = self._book.trades, self._items
        if self._book.notes or any(trade.fault or trade.stated["payoff"] == "touch" for trade in trades):
            return True
        if items and (items.faults or any(squeezed(own).startswith(_NEW_ITEMS) for own in _cells(MARKET, items.table))):
            return True
        levels = *_cells(BOOK, self._book.table), *(_cells(MARKET, items.table) if items else ())
        return any(map(is_percentage, levels))


def _cells(kind: TableKind, table: Table) -> Iterator[Any]:
    """Those of the columns whose vocabulary has grown."""
    places = places_of(kind, table.names)
    return (row.at(places.get(column)) for row in table.rows for column in ("item", "strike", "barrier"))


def _as_read_then(kind: TableKind, table: Table, unread: Collection[str] = ()) -> Table:
    """Without the columns that were passed over, and with each month of a tenor as a twelfth of a year."""
    places = places_of(kind, table.names)
    read = {place: column for column, place in places.items() if column not in (*_NEW_COLUMNS, *unread)}

    def nominal(column: str | None, cell: Any) -> Any:
        if column not in _TIMES or is_blank(cell):
            return cell
        entries = cell.strip("|").split("|") if isinstance(cell, str) else np.ravel(np.array(cell, object)).tolist()
        years = [isinstance(entry, str) and notation.as_tenor(entry) for entry in entries]
        times = [own or entry for own, entry in zip(years, entries, strict=True)]
        return cell if not any(years) else times if column in SCHEDULES else times[0]

    names = [name if place in read else f"# {name}" for place, name in enumerate(table.names)]
    rows = [
        row._replace(cells=tuple(nominal(read.get(place), cell) for place, cell in enumerate(row.cells)))
        for row in table.rows
    ]
    return table._replace(names=names, rows=rows)


def _digests(book: Book, version: int) -> Iterator[tuple[str, list[Terms]]]:
    """Each by which a journal of that version may know the book, with the terms that its release read."""
    places = places_of(BOOK, book.table.names)
    for age in range(3 if version == 1 else 1):
        digest, terms = hashlib.sha256(), []
        for trade, row in zip(book.trades, book.table.rows, strict=True):
            stated = _stated_then(trade.stated, squeezed(row.at(places["payoff"])), age)
            currency = None if trade.fault or is_blank(row.at(places.get("currency"))) else trade.currency
            quantity = trade.stated["quantity"] if stated else 1.0
            digest.update(ascii((trade.name, stated, quantity, *filter(None, (trade.underlyings, currency)))).encode())
            terms.append(stated)
        yield digest.hexdigest(), terms


def _stated_then(stated: Terms, payoff: str, age: int) -> Terms:
    """At an `age` of 1 the later models and payoffs were refused. At 2 so was an Asian with no fixing left, and the
    column `exercise` was passed over."""
    is_known = stated.get("model") in _FIRST_MODELS and payoff in _FIRST_PAYOFFS
    if not stated or (age and not is_known) or (age == 2 and stated.get("fixings") == ()):
        return {}
    unread = {"quantity", "side", *(() if takes_notional(stated["payoff"]) else ("notional",))}
    unread |= {"exercise", "dates"} if age == 2 and "exercise" in stated else set()
    return {column: term for column, term in stated.items() if column not in unread}


def _method_of_version_2(said: str, options: Options) -> str:
    """Versions 1 and 2 name the classes that were tried. A hash cannot be translated, so it is taken again."""
    names = {kind.__name__: name for name, kind in METHODS.items() if name != "auto"} | {"Sobol, then Auto": "auto"}
    if isinstance(options.method, Method) and said == _hashed_as_in_version_2(options.method, options.attempts[-1]):
        return options.described()["method"]
    return names.get(said, said)


def _hashed_as_in_version_2(method: Method, attempt: Attempt) -> str:
    """By the `repr` of the learner, under the names that its class and fields had then."""
    learner: Any = attempt.method
    values = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(learner)]
    if isinstance(method, CustomMethod):
        learner = _stand_in("_Learning", given=learner.start.learned)
    elif isinstance(getattr(method, "learned", None), CustomMethod):
        learner = _stand_in("_Sampling", learned=learner.learned)
    elif isinstance(method, AutoProposal):
        fields = "centres", "weights", "mirrors", "sobol", "drivers", "_basis", "_lifts"
        learner = _stand_in("Tailored", **{name: getattr(method, name, None) for name in fields})
    return f"{type(learner).__name__} {hashlib.sha256(repr((learner, values)).encode()).hexdigest()[:8]}"


def _stand_in(name: str, **fields: Any) -> eqx.Module:
    """A module that prints as one of that name and those fields did."""
    defaults = {field: dataclasses.field(default=None) for field in fields}
    metaclass: Any = type(eqx.Module)
    kind = metaclass(name, (eqx.Module,), {"__annotations__": dict.fromkeys(fields, Any), **defaults})
    return unchecked(kind, **fields)
