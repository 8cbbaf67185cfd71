"""The book's value, Greeks and shocks, summed by underlying and currency."""

import collections
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxmc.book.amounts import Amount, total
from jaxmc.book.market.items import key_of
from jaxmc.book.outcomes import Outcome
from jaxmc.book.reading.trades import Trade
from jaxmc.book.valuation import GREEKS
from jaxmc.core.results.status import Status

_LONGEST = 200
ZERO = Amount(0.0, 0.0, 0.0)

Figures = Callable[[Trade, Outcome], list[Amount] | None]
"""What is summed of a trade, for a quantity of 1; or None if it is not known."""


def risk_columns(shocks: Sequence[float], has_currencies: bool = False) -> list[str]:
    figures = (name + part for name in _figures(shocks) for part in ("", "_stderr"))
    return ["underlying", *figures, "trades", "status", "missing", "doubtful", *["currency"] * has_currencies]


class Position:
    """The trades on one underlying, or on one set of them, in one currency, which is "" if it is not known."""

    def __init__(self, name: str, currency: str) -> None:
        self.name, self.currency, self.amounts = name, currency, []
        self.missing: list[str] = []
        self.doubtful: list[str] = []

    def row(self, figures: Sequence[str], has_currencies: bool) -> dict[str, Any]:
        row: dict[str, Any] = {"underlying": self.name}
        for place, name in enumerate(figures):
            whole = total(own[place] for own in self.amounts) if self.amounts else (math.nan, math.nan)
            row[name], row[f"{name}_stderr"] = whole[:2]
        status = "incomplete" if self.missing else "doubtful" if self.doubtful else str(Status.OK)
        named = {"missing": "|".join(self.missing), "doubtful": "|".join(self.doubtful)}
        named |= {"currency": self.currency} if has_currencies else {}
        return row | {"trades": len(self.amounts), "status": status} | named


def risk_rows(
    trades: Sequence[Trade], outcomes: Sequence[Outcome | None], shocks: Sequence[float], names: dict[Any, str]
) -> list[dict[str, Any]]:
    """A row per position, sorted by name. `names` has the market's spelling of each underlying."""

    def figures(_: Trade, outcome: Outcome) -> list[Amount] | None:
        # A short rate has no spot to shock.
        ladder = map(Amount.of, outcome.ladder or [ZERO] * len(shocks))
        return [outcome.price, *map(Amount.of, outcome.greeks), *ladder] if outcome.greeks else None

    has_currencies = any(trade.currency for trade in trades)
    return [own.row(_figures(shocks), has_currencies) for own in positions_of(trades, outcomes, figures, names)]


def positions_of(
    trades: Sequence[Trade], outcomes: Sequence[Outcome | None], figures_of: Figures, names: dict[Any, str] | None
) -> list[Position]:
    """Sorted by name. If `names` is None, each currency has a single position, of all its trades."""
    positions: dict[Any, dict[str, Position]] = collections.defaultdict(dict)
    # A refused row with no known currency goes last, so as to be listed as missing from every position on its names.
    for trade, outcome in sorted(zip(trades, outcomes, strict=True), key=lambda pair: _is_unplaced(pair[0])):
        label, currency = trade.name or trade.where, trade.currency or ""
        found = None if trade.fault or outcome is None else figures_of(trade, outcome)
        for own, figures in _holdings(() if names is None else trade.labels, found, trade.quantity).items():
            by_currency = positions[tuple(map(key_of, own))]
            if currency not in by_currency and not (by_currency and _is_unplaced(trade)):
                spelt = ((names or {}).get(key_of(name), name) for name in own)
                by_currency[currency] = Position("|".join(spelt), currency)
            if figures is None or outcome is None:
                for position in by_currency.values() if _is_unplaced(trade) else [by_currency[currency]]:
                    position.missing.append(label)
                continue
            by_currency[currency].amounts.append(figures)
            if doubt := (outcome.status if outcome.status != str(Status.OK) else outcome.ladder_doubt):
                by_currency[currency].doubtful += [f"{label} ({doubt})"] * (trade.quantity != 0)
    every = [position for by_currency in positions.values() for position in by_currency.values()]
    return sorted(every, key=lambda position: (position.name.casefold(), position.currency))


def _is_unplaced(trade: Trade) -> bool:
    return bool(trade.fault) and not trade.currency


def faults(rows: Sequence[dict[str, Any]]) -> Iterator[str]:
    for row in rows:
        for column, verb in (("missing", "lacks"), ("doubtful", "is doubtful for")):
            if ids := row[column]:
                name = row["underlying"] or "trades with no underlying"
                yield f"the risk of {name} {verb} {ids[:_LONGEST]}{'...' * (len(ids) > _LONGEST)}"


def _figures(shocks: Sequence[float]) -> list[str]:
    return ["value", *GREEKS, *(f"shock_{100 * shock:+.10g}%" for shock in shocks)]


def _holdings(
    names: tuple[str, ...], figures: list[Amount] | None, quantity: float
) -> dict[tuple[str, ...], list[Amount] | None]:
    """A trade's figures on each of its names, and on the set of them all. They are None if any is unknown.

    Delta, gamma, vega and the shocks go by name. The value, rho and theta belong to the set.
    """
    names = names or ("",)
    each, whole = [(name,) for name in names], tuple(sorted(names, key=key_of))
    figures = figures and [figure.times(quantity) if quantity else ZERO for figure in figures]
    if not figures or not all(np.isfinite(figure.value + figure.stderr).all() for figure in figures):
        return dict.fromkeys([*each, whole])
    holdings: Any = {own: [ZERO] * len(figures) for own in (*each, whole)}
    for place, figure in enumerate(figures):
        if np.size(figure.value) == len(names) > 1:
            for index, own in enumerate(each):
                holdings[own][place] = figure.at(index)
        else:
            holdings[whole][place] = _summed(figure)
    return holdings


def _summed(figure: Amount) -> Amount:
    """Over any axis of assets. Their errors come from the same paths, and add in full unless they are known."""
    if not np.ndim(figure.value):
        return figure
    if figure.shared is not None:
        return total(map(figure.at, range(len(figure.value))))
    return Amount(*(part.sum() for part in figure[:3]))
