"""The book's value, Greeks and shocks, summed by underlying and currency."""

import collections
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc.book.market.items import key_of
from jaxmc.book.outcomes import Outcome
from jaxmc.book.reading.trades import Trade
from jaxmc.book.valuation import GREEKS
from jaxmc.core.results.status import Status

_LONGEST = 200


class Amount(NamedTuple):
    value: float
    stderr: float
    bias: float
    """The part of `stderr` that is not random."""

    def times(self, factor: float) -> "Amount":
        return Amount(self.value * factor, self.stderr * abs(factor), self.bias * abs(factor))


def total(amounts: Iterable[Amount]) -> Amount:
    """Each trade has its own key, so noise adds in quadrature. Biases may all lie on one side, and add in full."""
    values, stderrs, biases = np.array(list(amounts), float).reshape(-1, 3).T
    biases = np.minimum(biases, stderrs)
    noise, bias = math.sqrt(math.fsum(stderrs**2 - biases**2)), math.fsum(biases)
    return Amount(math.fsum(values), math.hypot(noise, bias), bias)


def value_of(outcome: Outcome) -> Amount:
    return Amount(outcome.figures[0], outcome.figures[1], outcome.bias)


def risk_columns(shocks: Sequence[float], has_currencies: bool = False) -> list[str]:
    figures = (name + part for name in _figures(shocks) for part in ("", "_stderr"))
    return ["underlying", *figures, "trades", "status", "missing", "doubtful", *["currency"] * has_currencies]


class _Position:
    """The trades on one underlying in one currency, which is "" if it is not known."""

    def __init__(self, name: str, currency: str) -> None:
        self.name, self.currency, self.amounts = name, currency, []
        self.missing: list[str] = []
        self.doubtful: list[str] = []

    def row(self, shocks: Sequence[float], has_currencies: bool) -> dict[str, Any]:
        row: dict[str, Any] = dict.fromkeys(risk_columns(shocks), math.nan) | {"underlying": self.name}
        for name, amounts in zip(_figures(shocks), zip(*self.amounts, strict=True), strict=False):
            row[name], row[f"{name}_stderr"], _ = total(amounts)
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
        own, label, currency = trade.underlyings or ("",), trade.name or trade.where, trade.currency or ""
        shares = None if trade.fault or outcome is None else _shares(trade, outcome, len(own), len(shocks))
        for place, name in enumerate(own):
            by_currency = positions[key := key_of(name)]
            if currency not in by_currency and not (by_currency and _is_unplaced(trade)):
                by_currency[currency] = _Position(names.get(key, name), currency)
            if shares is None or outcome is None:
                for position in by_currency.values() if _is_unplaced(trade) else [by_currency[currency]]:
                    position.missing.append(label)
                continue
            by_currency[currency].amounts.append(shares[place])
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


def _shares(trade: Trade, outcome: Outcome, names: int, shocks: int) -> list[tuple[Amount, ...]] | None:
    """For each name, its share of every figure; or None if some figure or its error is unknown."""
    # A short rate has no spot to shock.
    figures = [value_of(outcome), *outcome.greeks, *(outcome.ladder or [(0.0, 0.0, 0.0)] * shocks)]
    shares = []
    for figure in figures:
        parts = np.array(figure, float).reshape(3, -1)
        parts = parts if trade.quantity else np.zeros_like(parts)
        if not np.isfinite(parts).all():
            return None
        if parts.shape[1] != names:
            parts = np.repeat(parts.sum(axis=1, keepdims=True) / names, names, axis=1)
        shares.append([Amount(*own).times(trade.quantity) for own in parts.T.tolist()])
    return list(zip(*shares, strict=True))
