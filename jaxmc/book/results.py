"""The rows of results, and their summary."""

import collections
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from jaxmc.book.amounts import Amount, total
from jaxmc.book.outcomes import Outcome
from jaxmc.book.reading.trades import Trade
from jaxmc.core.numerics import working_dtype
from jaxmc.core.results.estimate import with_error
from jaxmc.core.results.status import Status

_COLUMNS = "id", "price", "stderr", "low", "high", "samples", "status", "message"
_SHOWN = 10
_WARNING = "warning: "
# These replace the statuses' own messages, whose advice names arguments of `price` that a book lacks.
_MESSAGES = {
    Status.OK: "",
    Status.INVALID_INPUT: "A number lies on the edge of its range, and rounding takes it outside.",
    Status.NON_FINITE: "A path overflowed. Look for a volatility, a rate or a maturity that is far too large.",
    Status.NO_HITS: "Every path paid 0, so nothing is known about the error. If it can pay at all, raise `samples`.",
    Status.FEW_HITS: "Too few paths pay for the error bar to hold. Raise `samples`.",
    Status.HEAVY_TAIL: "A few paths carry the variance, so the error bar may be far too small. Raise `samples`.",
    Status.STEP_BIAS: "The time steps leave too much bias. Use the method auto, which refines them, or set `steps`.",
    Status.PRECISION_LIMIT: "The tolerance is below the rounding error. Loosen it, or use float64.",
}


def columns(greeks: Sequence[str], has_currencies: bool) -> list[str]:
    figures = (name + part for name in greeks for part in ("", "_stderr"))
    return [*_COLUMNS, *figures, *["currency"] * has_currencies]


def row_of(trade: Trade, outcome: Outcome | None, greeks: Sequence[str], has_currencies: bool) -> dict[str, Any]:
    row: dict[str, Any] = dict.fromkeys(columns(greeks, False), math.nan) | {"id": trade.id}
    row |= {"currency": trade.currency or ""} if has_currencies else {}
    if trade.fault or outcome is None:
        return row | {"samples": 0, "status": str(Status.INVALID_INPUT), "message": trade.fault}

    status, quantity = Status[outcome.status.upper()], trade.quantity
    remedy = _MESSAGES.get(status, status.message)
    story = trade.standing.story and f"{trade.where}: {trade.standing.story}."
    messages = [story, *(f"{_WARNING}{caution}." for caution in trade.cautions), remedy and f"{trade.where}: {remedy}"]
    price, stderr, *ends = outcome.figures
    low, high = sorted(_scaled(end, quantity) for end in ends)
    row |= {"price": _scaled(price, quantity), "stderr": _scaled(stderr, abs(quantity)), "low": low, "high": high}
    row |= {"samples": outcome.samples, "status": outcome.status, "message": " ".join(filter(None, messages))}
    for name, (value, error, *_) in zip(greeks, outcome.greeks, strict=False):
        row[name], row[f"{name}_stderr"] = _scaled(value, quantity), _scaled(error, abs(quantity))
    return row


def _scaled(figure: Any, quantity: float) -> Any:
    if isinstance(figure, list):
        return [_scaled(entry, quantity) for entry in figure]
    if quantity == 0 or figure == 0:
        return 0.0
    return float(f"{figure * quantity:.8g}") if working_dtype().itemsize == 4 else figure * quantity


def first_few(lines: Sequence[str], advice: str = "; see the column `message`") -> Iterator[str]:
    yield from lines[:_SHOWN]
    if len(lines) > _SHOWN:
        yield f"and {len(lines) - _SHOWN:,} more{advice}"


def faults(rows: Sequence[dict[str, Any]]) -> Iterator[str]:
    yield from first_few([f"{row['id']!r} is {row['status']}: {row['message']}" for row in rows if not is_ok(row)])


def needing_attention(rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The trades with no price, then those that are not ok, and then those with a warning."""
    flagged = (row for row in rows if not is_ok(row) or _WARNING in row["message"])
    return sorted(flagged, key=lambda row: (is_ok(row), math.isfinite(row["price"])))


def cause_of(row: dict[str, Any]) -> str:
    return row["message"].removeprefix(_WARNING)


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def tally(words: Iterable[str]) -> str:
    return ", ".join(f"{count:,} {word}" for word, count in collections.Counter(words).most_common())


def totals_of(trades: Sequence[Trade], outcomes: Sequence[Outcome | None]) -> dict[str, Amount]:
    """The total value of the trades that are ok, by currency. An unknown currency has the key ''."""
    amounts = collections.defaultdict(list)
    for trade, own in zip(trades, outcomes, strict=True):
        if own and own.status == str(Status.OK) and not trade.fault:
            amounts[trade.currency or ""].append(own.price.times(trade.quantity))
    return {currency: total(amounts[currency])._replace(shared=None) for currency in sorted(amounts)}


def summary(rows: Sequence[dict[str, Any]], totals: Mapping[str, Amount], seconds: float) -> Iterator[str]:
    statuses = tally(row["status"] for row in rows) or "the book is empty"
    yield f"{counted(len(rows), 'trade')} in {seconds:.1f} s: {statuses}"
    scope = "" if all(map(is_ok, rows)) else " of those that are ok"
    for currency, (value, stderr, *_) in totals.items():
        unit = f" in {currency}" if currency else " with no currency" * (len(totals) > 1)
        yield f"total{unit}{scope}: {with_error(value, stderr)}"


def scenario_faults(rows: Sequence[dict[str, Any]]) -> Iterator[str]:
    """A scenario that could not be read has had its warning."""
    flagged = (row for row in rows if not is_ok(row) and row["status"] != str(Status.INVALID_INPUT))
    yield from first_few([f"scenario {row['scenario']!r} is {row['status']}: {row['message']}" for row in flagged])


def scenario_summary(risks: Sequence[dict[str, Any]]) -> Iterator[str]:
    for row in risks:
        var, shortfall = (with_error(row[name], row[f"{name}_stderr"]) for name in ("var", "shortfall"))
        unit, flag = (
            f" in {row['currency']}" if row.get("currency") else "",
            "" if is_ok(row) else f" ({row['status']})",
        )
        yield f"at {100 * row['level']:g}%{unit}: value at risk {var}, expected shortfall {shortfall}{flag}"


def is_ok(row: dict[str, Any]) -> bool:
    return row["status"] == str(Status.OK)
