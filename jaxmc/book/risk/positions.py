"""The book's value, Greeks and shocks, summed by underlying and currency."""

import collections
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxmc.book.amounts import Amount, total
from jaxmc.book.market.items import key_of
from jaxmc.book.outcomes import Outcome
from jaxmc.book.reading.trades import Trade
from jaxmc.book.valuation import GREEKS
from jaxmc.core.results.status import Status

_LONGEST = 200
_ZERO = Amount(0.0, 0.0, 0.0)


def risk_columns(shocks: Sequence[float], has_currencies: bool = False) -> list[str]:
    figures = (name + part for name in _figures(shocks) for part in ("", "_stderr"))
    return ["underlying", *figures, "trades", "status", "missing", "doubtful", *["currency"] * has_currencies]


class _Position:
    """The trades on one underlying, or on one set of them, in one currency, which is "" if it is not known."""

    def __init__(self, name: str, currency: str) -> None:
        self.name, self.currency, self.amounts = name, currency, []
        self.missing: list[str] = []
        self.doubtful: list[str] = []

    def row(self, shocks: Sequence[float], has_currencies: bool) -> dict[str, Any]:
        row: dict[str, Any] = dict.fromkeys(risk_columns(shocks), math.nan) | {"underlying": self.name}
        for name, amounts in zip(_figures(shocks), zip(*self.amounts, strict=True), strict=False):
            row[name], row[f"{name}_stderr"], *_ = total(amounts)
        status = "incomplete" if self.missing else "doubtful" if self.doubtful else str(Status.OK)
        named = {"missing": "|".join(self.missing), "doubtful": "|".join(self.doubtful)}
        named |= {"currency": self.currency} if has_currencies else {}
        return row | {"trades": len(self.amounts), "status": status} | named


def risk_rows(
    trades: Sequence[Trade], outcomes: Sequence[Outcome | None], shocks: Sequence[float], names: dict[Any, str]
) -> list[dict[str, Any]]:
    """A row per position, sorted by name. `names` has the market's spelling of each underlying."""
    positions: dict[Any, dict[str, _Position]] = collections.defaultdict(dict)
    # A refused row with no known currency goes last, so as to be listed as missing from every position on its names.
    for trade, outcome in sorted(zip(trades, outcomes, strict=True), key=lambda pair: _is_unplaced(pair[0])):
        label, currency = trade.name or trade.where, trade.currency or ""
        for own, figures in _holdings(trade, outcome, len(shocks)).items():
            by_currency = positions[tuple(map(key_of, own))]
            if currency not in by_currency and not (by_currency and _is_unplaced(trade)):
                by_currency[currency] = _Position("|".join(names.get(key_of(name), name) for name in own), currency)
            if figures is None or outcome is None:
                for position in by_currency.values() if _is_unplaced(trade) else [by_currency[currency]]:
                    position.missing.append(label)
                continue
            by_currency[currency].amounts.append(figures)
            if doubt := (outcome.status if outcome.status != str(Status.OK) else outcome.ladder_doubt):
                by_currency[currency].doubtful += [f"{label} ({doubt})"] * (trade.quantity != 0)
    every = [position for by_currency in positions.values() for position in by_currency.values()]
    every.sort(key=lambda position: (position.name.casefold(), position.currency))
    has_currencies = any(trade.currency for trade in trades)
    return [position.row(shocks, has_currencies) for position in every]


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


def _holdings(trade: Trade, outcome: Outcome | None, shocks: int) -> dict[tuple[str, ...], list[Amount] | None]:
    """The trade's figures on each of its names, and on the set of them all. They are None if any is unknown.

    Delta, gamma, vega and the shocks go by name. The value, rho and theta belong to the set.
    """
    names = trade.underlyings or ("",)
    each, whole = [(name,) for name in names], tuple(sorted(names, key=key_of))
    if trade.fault or outcome is None or not outcome.greeks:
        return dict.fromkeys([*each, whole])
    # A short rate has no spot to shock.
    figures = [outcome.price, *map(Amount.of, outcome.greeks), *map(Amount.of, outcome.ladder or [_ZERO] * shocks)]
    figures = [figure.times(trade.quantity) if trade.quantity else _ZERO for figure in figures]
    if not all(np.isfinite(figure.value + figure.stderr).all() for figure in figures):
        return dict.fromkeys([*each, whole])
    holdings: Any = {own: [_ZERO] * len(figures) for own in (*each, whole)}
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
