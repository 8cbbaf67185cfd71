"""Checking a netting set's trades, and binding to the model those that have no closed form."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float

from jaxmc.api.exposure.values.netting import in_closed_form
from jaxmc.api.exposure.values.rights import LearnedRule
from jaxmc.core.checks import Check, enforce, require_instance
from jaxmc.core.dual import array_library
from jaxmc.core.errors import ArgumentError
from jaxmc.core.tracing import is_traced
from jaxmc.exercise.contracts import has_rights
from jaxmc.exercise.swaption import StoppedSwaption
from jaxmc.finance.grid import latest
from jaxmc.finance.models.base import Dynamics, Model
from jaxmc.finance.payoffs.base import Payoff
from jaxmc.finance.payoffs.swaps import Cap, Swap, Swaption, require_bonds

MAX_TRADES = 1 << 16


class BoundTrades(NamedTuple):
    """`checks` are those that wait on traced values. `rules` has that of each trade with rights, by its place."""

    trades: list[Any]
    checks: list[Check]
    rules: dict[int, LearnedRule]

    @classmethod
    def of(
        cls,
        model: Model,
        trades: Sequence[Any],
        nodes: np.ndarray,
        cleared: Mapping[int, np.ndarray],
        steps: int | None,
        key: Array,
        throw: bool,
    ) -> Self:
        found, dynamics = cls([], [], {}), model.as_dynamics()
        for place, trade in enumerate(trades):
            with _as_trade(place):
                found.trades.append(_bound(trade, dynamics))
                checks = enforce(_checks_of(trade, found.trades[-1]))
                found.checks.extend(check._replace(name=f"trades[{place}].{check.name}") for check in checks)
        # Learning takes a while, so every trade has been checked first.
        for place, trade in enumerate(trades):
            if has_rights(trade):
                dates = np.append(nodes, cleared[place].clip(0)) if place in cleared else nodes
                with _as_trade(place):
                    found.rules[place] = LearnedRule.of(model, trade, steps, key, throw).on(dates)
                found.trades[place] = found.rules[place].stopped
        return found

    def notionals(self, quantities: Array, times: Array) -> Float[Array, " times"]:
        """Those of the periods' bonds, which cancel, at each time. Their rounding errors add in quadrature."""
        sizes, ends = zip(*map(_notional_and_end, self.trades), strict=True)
        xp, are_live = array_library(sizes, quantities), np.array(ends)[None] > latest(times)[:, None]
        return xp.linalg.norm(xp.where(are_live, (quantities * xp.asarray(sizes, quantities.dtype))[None], 0), axis=1)


def as_trades(trades: Any) -> list[Any]:
    trades = [trades] if isinstance(trades, Payoff) else trades
    if not isinstance(trades, list | tuple) or not 1 <= len(trades) <= MAX_TRADES:
        found = f"{len(trades):,}" if isinstance(trades, list | tuple) else type(trades).__name__
        raise ArgumentError("trades", f"must be a list of from 1 to {MAX_TRADES:,} payoffs", f"got {found}")
    return list(trades)


def _notional_and_end(trade: Any) -> tuple[Any, Any]:
    option = trade.payoff if isinstance(trade, StoppedSwaption) else trade
    periods = option.swap if isinstance(option, Swaption) else option
    return (abs(periods.notional).max(), periods.dates[-1]) if isinstance(periods, Swap | Cap) else (0.0, 0.0)


def _bound(trade: Any, model: Dynamics) -> Any:
    require_instance("payoff", trade, Payoff, "a payoff such as jaxmc.Swap(...)")
    swap = trade.swap if isinstance(trade, Swaption) else trade
    if isinstance(swap, Swap | Cap):
        require_bonds(trade, model)
        _require_known((swap.dates, getattr(trade, "exercise", None)))
    if has_rights(trade) or (isinstance(trade, Swap | Cap) and in_closed_form(trade, model)):
        return trade
    bound = trade.as_cash_flows().bind(model)
    if bound.strikes is not None:
        found, advice = f"got {len(bound.strikes):,}", "List a contract for each strike"
        raise ArgumentError("strike", "must be one number in a netting set", found, advice)
    if in_closed_form(bound, model):
        _require_known(bound.maturity)
    return bound


def _checks_of(given: Any, bound: Any) -> Iterator[Check]:
    """A concrete contract was checked as it was built, and checking it again would take as long as valuing it."""
    if isinstance(bound, Swap | Cap):
        yield from bound.checks_of_payments() if is_traced(bound) or bound.dates[0] < 0 else ()
    elif not has_rights(given):
        yield from bound.checks()


def _require_known(dates: Any) -> None:
    if is_traced(dates):
        advice = "Close over the trades, rather than pass them to the function that is compiled"
        raise ArgumentError("payoff", "must have dates that are not traced in `exposure`", advice=advice)


@contextlib.contextmanager
def _as_trade(place: int) -> Iterator[None]:
    """Names the trade in an error."""
    try:
        yield
    except ArgumentError as error:
        raise error.within("payoff", f"trades[{place}]") from None
