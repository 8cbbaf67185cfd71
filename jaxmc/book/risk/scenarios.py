"""The book's profit and loss in each scenario, and the value at risk and expected shortfall over them all."""

import collections
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxmc.book.amounts import COMPONENTS, Amount, stacked, total
from jaxmc.book.life.dues import changes_in_dues
from jaxmc.book.market.quoted import MarketMove
from jaxmc.book.market.scenarios import MarketScenario
from jaxmc.book.outcomes import Outcome
from jaxmc.book.payments import discount_of
from jaxmc.book.reading.contracts import Terms, model_columns
from jaxmc.book.reading.trades import Trade
from jaxmc.book.routes import Route
from jaxmc.book.run import BookRun
from jaxmc.core.results.status import Status

LEVELS = 0.95, 0.975, 0.99
# So many scenarios share a pass over the book, and with it the noise and today's values.
_AT_ONCE = 25
# The errors of the scenarios are drawn so many times, to see how far they move a quantile.
_DRAWS = 256
_MOST_NAMED = 10


def pnl_columns(has_currencies: bool) -> list[str]:
    return ["scenario", "pnl", "pnl_stderr", "status", "message", *["currency"] * has_currencies]


def revalued(run: BookRun, scenarios: Sequence[MarketScenario]) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """A row for each scenario and currency; and one for each of the `LEVELS` and currency."""
    starts = range(0, len(scenarios), _AT_ONCE)
    currencies = sorted({trade.currency or "" for trade in run.trades if trade.currency or not trade.fault}) or [""]
    amounts: dict[str, list[Amount]] = {currency: [] for currency in currencies}
    remarks: dict[tuple[int, str], list[tuple[int, str | None]]] = collections.defaultdict(list)
    with run.progress_bar("scenarios", len(starts) * len(run.priced)) as advance:
        for first in starts:
            moves = [MarketMove(scenario.changes) for scenario in scenarios[first : first + _AT_ONCE]]
            parts = run.parts(f"scenarios from {first}", "shock", _Revaluation(moves), advance, 1 + len(moves))
            for currency, own in amounts.items():
                zeros = Amount(*np.zeros((3, len(moves))))
                sums = (Amount.of(part["sums"][currency]) for part in parts if currency in part["sums"])
                dues = (changes_in_dues(trade, moves) for trade in run.owed if (trade.currency or "") == currency)
                whole = total([zeros, *sums, *dues])
                own += map(whole.at, range(len(moves)))
            for case, index, doubt in sorted(remark for part in parts for remark in part["remarks"]):
                remarks[first + case, run.trades[index].currency or ""].append((index, doubt))

    rows, risks, has_currencies = [], [], any(trade.currency for trade in run.trades)
    for currency, own in amounts.items():
        lacking = [(index, None) for index in run.unpriced if run.trades[index].currency in (None, currency)]
        doubted = [pair for pair in run.doubted if (run.trades[pair[0]].currency or "") == currency]
        label, is_valid = {"currency": currency} if has_currencies else {}, [not each.fault for each in scenarios]
        found = [
            _row(
                scenario,
                amount,
                [(run.trades[i], doubt) for i, doubt in (*lacking, *doubted, *remarks[case, currency])],
            )
            | label
            for case, (scenario, amount) in enumerate(zip(scenarios, own, strict=True))
        ]
        statuses = {row["status"] for row in found} - {str(Status.OK)}
        status = "incomplete" if statuses - {"doubtful"} else "doubtful" if statuses else str(Status.OK)
        risks += [row | {"status": status} | label for row in _tail_risks(list(itertools.compress(own, is_valid)))]
        rows.append(found)
    return [row for same in zip(*rows, strict=True) for row in same], risks


class _Revaluation:
    """Of a batch in some moved markets."""

    def __init__(self, moves: list[MarketMove]) -> None:
        self._moves = moves

    def __call__(
        self, route: Route, indices: Sequence[int], trades: Sequence[Trade], outcomes: Sequence[Outcome]
    ) -> Any:
        """The sums by currency; and the case, the trade and the doubt of each remark: "" if it has no value."""
        changes = route.changes(trades, [own.samples for own in outcomes], self._cases)
        sums, remarks = collections.defaultdict(list), []
        for index, trade, outcome, (amounts, doubts) in zip(indices, trades, outcomes, changes, strict=True):
            if trade.lag:
                each = trade.terms, *self._cases(trade.terms, trade)
                factors, spreads = np.transpose([discount_of(own, trade.lag, trade.other_lags) for own in each])
                # Earlier payments have other lags, whose discounts do not move just as that at maturity does.
                doubt = np.abs(outcome.price.value * (spreads[1:] - spreads[0]))
                delayed = outcome.price.times(factors[1:] - factors[0])
                amounts = total([amounts.times(factors[1:]), delayed, Amount(0 * doubt, doubt, doubt)])
            is_known = np.isfinite(amounts.value) & np.isfinite(amounts.stderr)
            remarks += [
                (case, index, doubt if is_known[case] else "")
                for case, doubt in enumerate(doubts)
                if doubt or not is_known[case]
            ]
            if not is_known.all():
                amounts = stacked(
                    [amounts.at(case) if known else Amount(0.0, 0.0, 0.0) for case, known in enumerate(is_known)]
                )
            sums[trade.currency or ""].append(amounts.times(trade.quantity))
        return {"sums": {currency: total(own).stored() for currency, own in sums.items()}, "remarks": remarks}

    def _cases(self, terms: Terms, _: Trade) -> list[Terms]:
        return in_moved_markets(self._moves, terms)


def in_moved_markets(moves: Sequence[MarketMove], terms: Terms) -> list[Terms]:
    """Terms that stay are the same object."""
    columns = [column for column in model_columns(terms["model"]) if column in terms]
    moved = ({column: move(terms[column]) for column in columns} for move in moves)
    return [terms if all(own[column] is terms[column] for column in columns) else terms | own for own in moved]


def _row(scenario: MarketScenario, amount: Amount, remarks: list[tuple[Trade, str | None]]) -> dict[str, Any]:
    row = {"scenario": scenario.label, "pnl": float(amount.value), "pnl_stderr": float(amount.stderr)}
    if scenario.fault:
        return row | {
            "pnl": math.nan,
            "pnl_stderr": math.nan,
            "status": str(Status.INVALID_INPUT),
            "message": scenario.fault,
        }
    missing = [trade.name or trade.where for trade, doubt in remarks if not doubt]
    doubtful = [f"{trade.name} ({doubt})" for trade, doubt in remarks if doubt]
    messages = (
        f"{cause} {'|'.join(names[:_MOST_NAMED])}"
        + f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
        for cause, names in (("it lacks", missing), ("it is doubtful for", doubtful))
        if names
    )
    return row | {
        "status": "incomplete" if missing else "doubtful" if doubtful else str(Status.OK),
        "message": "; ".join(messages),
    }


def _tail_risks(amounts: list[Amount]) -> Iterator[dict[str, Any]]:
    """As `tail_risk` defines them, for equally likely scenarios. Their errors are those that the `pnl`s pass on."""
    if not amounts:
        return
    pnl, rng = stacked(amounts), np.random.default_rng(0)
    errors = (
        rng.standard_normal((_DRAWS, len(amounts))) * np.sqrt(pnl.own_variance)
        + rng.standard_normal((_DRAWS, 1)) * pnl.bias
    )
    if pnl.shared is not None:
        errors += np.einsum("dk,sk->ds", rng.standard_normal((_DRAWS, COMPONENTS)), pnl.shared)
    losses = np.sort(-np.vstack([pnl.value, pnl.value + errors]), axis=1)
    for level in LEVELS:
        var = losses[:, math.ceil(level * len(amounts) - 1e-9) - 1]
        shortfall = var + np.maximum(losses - var[:, None], 0).mean(axis=1) / (1 - level)
        row: dict[str, Any] = {"level": level}
        for name, figures in (("var", var), ("shortfall", shortfall)):
            row |= {
                name: float(figures[0]) + 0.0,
                f"{name}_stderr": float(np.sqrt(np.mean((figures[1:] - figures[0]) ** 2))),
            }
        yield row
