"""The value and the risk of payments that are known and not yet made. They rest on the zero curve alone."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmc.book.amounts import Amount, total
from jaxmc.book.market.curves import accrued, accrued_slopes, curve_of
from jaxmc.book.market.quoted import MarketMove, pulled_back
from jaxmc.book.outcomes import Outcome
from jaxmc.book.reading.slips import listed
from jaxmc.book.reading.trades import Trade
from jaxmc.book.valuation import DERIVATIVE_ROWS, GREEKS
from jaxmc.core.results.status import Status

_BY_ASSET = "delta", "gamma", "vega"
_MOMENT = 1e-6


def outcome_of_ended(place: int, trade: Trade, with_greeks: bool) -> Outcome:
    """Nothing, before its dues."""
    shape = (len(trade.underlyings),) * (len(trade.underlyings) > 1)
    greeks = [Amount(*np.zeros((3, *shape * (name in _BY_ASSET)))).stored() for name in GREEKS if with_greeks]
    return Outcome(place, 0, str(Status.OK), 0, [0.0] * 4, greeks, 0.0)


def with_dues(trade: Trade, outcome: Outcome) -> Outcome:
    if not trade.standing.dues:
        return outcome
    curve, greeks = _curve(trade), list(outcome.greeks)
    times, values = _discounted(trade, curve)
    value = float(values.sum())
    if greeks:
        short_rate = accrued(curve, np.array(_MOMENT)) / _MOMENT
        for name, more in (("rho", -times @ values), ("theta", short_rate * value)):
            place = GREEKS.index(name)
            greeks[place] = total([Amount.of(greeks[place]), Amount(more, 0.0, 0.0)]).stored()
    price, stderr, low, high = outcome.figures
    return outcome._replace(figures=[price + value, stderr, low + value, high + value], greeks=greeks)


def changes_in_dues(trade: Trade, moves: list[MarketMove]) -> Amount:
    """For the whole position, with an entry for each move."""
    curve = _curve(trade)
    before, *after = (_discounted(trade, own)[1].sum() for own in (curve, *(move(curve) for move in moves)))
    return Amount(trade.quantity * (np.array(after) - before), *np.zeros((2, len(moves))))


def derivatives_of_dues(trade: Trade) -> Iterator[tuple[Any, np.ndarray]]:
    """For the whole position, in each line of the market, as the rows of `with_errors`."""
    curve = _curve(trade)
    times, values = _discounted(trade, curve)
    slopes = -trade.quantity * values @ accrued_slopes(curve, times)
    return pulled_back(listed(getattr(curve, "values", curve)), np.outer(np.eye(DERIVATIVE_ROWS)[0], slopes))


def _curve(trade: Trade) -> Any:
    """Under a short rate, only what is due today is known."""
    return curve_of(trade.terms.get("rate", 0.0))


def _discounted(trade: Trade, curve: Any) -> tuple[np.ndarray, np.ndarray]:
    times, amounts = np.transpose(trade.standing.dues)
    return times, amounts * np.exp(-accrued(curve, times))
