"""Reading what earlier releases wrote. Nothing else in the package knows of their formats.

Only journals need translating. Each earlier proposal, policy, book and market is also a valid file of today's format.
"""

import hashlib
import json
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial

from jaxmc.book.life.seasoning import times_of
from jaxmc.book.market.items import MARKET, Items, key_of
from jaxmc.book.market.lookup import MarketData
from jaxmc.book.market.surfaces import LocalVols, rolls_of
from jaxmc.book.options import METHODS, Options
from jaxmc.book.outcomes import Outcome, encoded
from jaxmc.book.reading import notation
from jaxmc.book.reading.booking import Booking
from jaxmc.book.reading.columns import BOOK, SCHEDULES, TableKind, places_of, squeezed
from jaxmc.book.reading.contracts import Terms, takes_notional
from jaxmc.book.reading.scalars import is_blank, is_percentage
from jaxmc.book.reading.table import Table
from jaxmc.book.reading.trades import Book, Trade, read_book
from jaxmc.core.functions import UserFunction
from jaxmc.sampling.base import Method
from jaxmc.sampling.methods.custom import CustomMethod

_NEW_COLUMNS = (
    "side",
    "participation",
    "repo",
    "payment_date",
    "pay_currency",
    "start",
    "calendar",
    "roll",
    "payment_lag",
)
_NEW_ITEMS = "discountfactor", "df", "repo", "borrow", "fixing"
_TIMES = "maturity", "time", *SCHEDULES
_FIRST_MODELS = "black_scholes", "heston", "merton", "cir"
_FIRST_PAYOFFS = "european", "digital", "asian", "lookback", "caplet"
# The fields that each method printed in versions 1 and 2, in order. A star marks an array.
_APPROXIMATING = "*matrix basis *gain *radius *window rule gradient averaged batch pilot"
_PRINTED = {
    "ADIS": _APPROXIMATING,
    "NADIS": _APPROXIMATING,
    "Auto": "pilot",
    "AutoProposal": "*centres *weights *mirrors *sobol drivers",
    "CrossEntropy": "*matrix basis pilot score",
    "Crude": "antithetic",
    "Drift": "fn *memory",
    "Mixture": "*matrix basis pilot components starts",
    "ModeShift": "*matrix basis pilot",
    "PMC": "*drifts *weights iterations",
    "RIS": "*matrix basis pilot reuse",
    "Shift": "*shift",
    "ShiftMixture": "*shifts *weights",
}


class EarlierJournal:
    """Reads a journal of version 1 or 2 for this run.

    Its header has digests of the book and the market as that release read them. To check those, both are read again in
    the old way. A trade's result is kept only if the old reading and today's agree on its row.
    """

    def __init__(self, options: Options, book: Book, items: Items | None) -> None:
        self._options, self._book, self._items = options, book, items
        self._kept: set[int] = set()
        self.is_recognised = False

    def header(self, header: dict[str, Any]) -> dict[str, Any]:
        """The header as today's version would have written it."""
        options, items, settings = self._options, self._items, header.get("settings", {})
        if "method" in settings:
            header = header | {"settings": settings | {"method": _method_today(settings["method"], options)}}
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
        """The results that still hold, in today's format. Call `header` first."""
        batches = ([_outcome(own) for own in json.loads(record) if own[0] in self._kept] for record in records)
        return [encoded(batch) for batch in batches if batch]

    def _is_same(self, trade: Trade, stated: Terms) -> bool:
        if trade.fault or Booking.of(trade.stated).terms != stated:
            return False
        # Theta then left a local volatility, or one read between two expiries, as it was.
        vols = trade.terms.get("vol")
        if self._options.greeks and (isinstance(vols, LocalVols) or any(rolls_of(vols))):
            return False
        # Two rules on cash dividends changed: a trade's own yield replaces them, and an implied vol allows for them.
        entries, keys = self._items.entries if self._items else {}, map(key_of, trade.underlyings)
        paying = [key for key in keys if (key, "cash_dividend") in entries]
        is_quoted = stated["model"] == "black_scholes" and "vol" not in stated
        return not any("dividend" in stated or (is_quoted and (key, "vol") not in entries) for key in paying)

    def _may_differ(self) -> bool:
        """Whether some row may have been refused then and not now, or the reverse. No digest can then be checked."""
        trades, items = self._book.trades, self._items
        if self._book.notes or any(trade.fault or trade.stated["payoff"] == "touch" for trade in trades):
            return True
        if any(min(times) < 0 for trade in trades for times in times_of(trade.stated).values()):
            return True
        if items and (items.faults or any(squeezed(own).startswith(_NEW_ITEMS) for own in _cells(MARKET, items.table))):
            return True
        levels = *_cells(BOOK, self._book.table), *(_cells(MARKET, items.table) if items else ())
        return any(map(is_percentage, levels))


def _outcome(fields: list[Any]) -> Outcome:
    """Version 1 ends at the Greeks, and has no biases and no theta. Only runs with a market or risk show theta."""
    if len(fields) == 6:
        *head, greeks = fields
        greeks = [[value, stderr, np.zeros_like(value).tolist()] for value, stderr in greeks]
        fields = [*head, greeks and [*greeks, [math.nan] * 3], 0.0]
    return Outcome(*fields)


def _cells(kind: TableKind, table: Table) -> Iterator[Any]:
    """The cells of the columns that accept more today than they did."""
    places = places_of(kind, table.names)
    return (row.at(places.get(column)) for row in table.rows for column in ("item", "strike", "barrier"))


def _as_read_then(kind: TableKind, table: Table, unread: Collection[str] = ()) -> Table:
    """The table without the columns that were ignored then, and with a tenor's month as a twelfth of a year."""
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
    """Each digest that a journal of that version may hold for the book, with the terms that went into it."""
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
    """A row's terms as they were read `age` revisions before version 2, or none if the row was refused.

    Revision 1 lacked the later models and payoffs. Revision 2 also refused an Asian with no fixing left, and ignored
    the column `exercise`.
    """
    is_known = stated.get("model") in _FIRST_MODELS and payoff in _FIRST_PAYOFFS
    if not stated or (age and not is_known) or (age == 2 and stated.get("fixings") == ()):
        return {}
    unread = {"quantity", "side", *(() if takes_notional(stated["payoff"]) else ("notional",))}
    unread |= {"exercise", "dates"} if age == 2 and "exercise" in stated else set()
    return {column: term for column, term in stated.items() if column not in unread}


def _method_today(said: str, options: Options) -> str:
    """Today's description of the method that an old header describes. A hash is checked by computing it again."""
    if isinstance(options.method, Method) and said == _hashed_then(options.method):
        return options.described()["method"]
    names = {kind.__name__: name for name, kind in METHODS.items() if name != "auto"} | {"Sobol, then Auto": "auto"}
    return names.get(said, said)


def _hashed_then(method: Any) -> str | None:
    """Versions 1 and 2 hashed a method's `repr` and its leaves. Both are rebuilt here from its public attributes."""
    name = type(method).__name__
    own = method if issubclass(type(method), CustomMethod) else getattr(method, "learned", None)
    if isinstance(own, CustomMethod):
        name, field = ("_Learning", "given") if own is method else ("_Sampling", "learned")
        fields = {field: jax.tree.map(lambda leaf: Partial(leaf) if callable(leaf) else leaf, own)}
        leaves = jax.tree.leaves(fields)
    elif name in _PRINTED:
        fields = {field.lstrip("*"): _field_then(method, field) for field in _PRINTED[name].split()}
        unprinted = []
        if name == "Drift":
            name, fields = "DriftProposal", fields | {"steering_shape": None}
        elif name == "AutoProposal":
            name = "Tailored"
            hedge = [getattr(method.hedge, part, None) for part in ("centres", "units", "coefficients")]
            unprinted = [method.recast, method.by_period, method.spreads, *hedge]
        leaves = filter(eqx.is_array, jax.tree.leaves([*fields.values(), *unprinted]))
    else:
        return None
    text = repr((_stand_in(name, **fields), [np.asarray(leaf).tolist() for leaf in leaves]))
    return f"{name} {hashlib.sha256(text.encode()).hexdigest()[:8]}"


def _field_then(method: Method, field: str) -> Any:
    """That field of `_PRINTED`, in the type that it had."""
    if (value := getattr(method, field.lstrip("*"))) is None:
        return None
    if field in ("fn", "score"):
        return _function_then(field, value.given if isinstance(value, UserFunction) else value)
    if field.startswith("*"):
        return value if eqx.is_array(value) else np.asarray(value, float)
    return value.item() if eqx.is_array(value) else value


def _function_then(name: str, function: Any) -> eqx.Module:
    leaves, structure = jax.tree.flatten(function)
    leaves = [np.asarray(leaf) if isinstance(leaf, float) else leaf for leaf in leaves]
    arrays, others = list(filter(eqx.is_array, leaves)), tuple(None if eqx.is_array(own) else own for own in leaves)
    call = function.func if isinstance(function, Partial) else type(function).__call__
    return _stand_in("UserFunction", parameters=arrays, skeleton=(structure, others), call=call, name=name)


def _stand_in(name: str, /, **fields: Any) -> eqx.Module:
    """A module that prints as one of that name and those fields did."""
    metaclass: Any = type(eqx.Module)
    return metaclass(name, (eqx.Module,), {"__annotations__": dict.fromkeys(fields, Any)})(**fields)
