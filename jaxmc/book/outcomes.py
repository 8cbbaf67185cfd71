"""What pricing one trade gave, in a form that a journal and other processes can take."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc.book.amounts import Amount, packed, total, unpacked
from jaxmc.book.market.surfaces import rolls_of
from jaxmc.book.reading.trades import Trade
from jaxmc.book.valuation import GREEKS, Valuation
from jaxmc.core.numerics import working_dtype
from jaxmc.core.results.estimate import student_errors
from jaxmc.core.results.status import Status


class Outcome(NamedTuple):
    """For a quantity of 1. A journal stores the fields in this order."""

    trade: int
    """Its place in the book."""
    attempt: int
    status: str
    samples: int
    figures: list[float]
    """The price, its standard error, and the ends of its interval."""
    greeks: list[Any]
    """A stored `Amount` for each of `GREEKS`, if they were asked for."""
    bias: float
    """The part of the price's error that is not random, and that other trades may share."""
    ladder: list[Any] | None = None
    """Likewise for the change under each shock, once those are priced."""
    ladder_doubt: str | None = None
    """Why their errors may not hold."""
    shared: str | None = None
    """As in `Amount`, of the price; or None if it had paths of its own."""

    @property
    def price(self) -> Amount:
        value, stderr, *_ = self.figures
        return Amount(value, stderr, self.bias, None if self.shared is None else unpacked(self.shared))


def outcomes_of(
    places: Sequence[int], trades: Sequence[Trade], attempt: int, results: Sequence[Valuation]
) -> Iterator[Outcome]:
    value, stderr, freedom = np.array([(own.value, own.stderr, own.freedom) for own in results], working_dtype()).T
    with np.errstate(invalid="ignore"):
        half_width = student_errors(0.95, freedom) * stderr
        figures = np.stack([value, stderr, value - half_width, value + half_width], axis=1).tolist()
    for place, trade, own, row in zip(places, trades, results, figures, strict=True):
        greeks = [greek.stored() for greek in _rolled(trade, [Amount(*greek) for greek in own.greeks])]
        status, samples = str(Status(int(own.status))), int(own.samples.to_number())
        shared = None if own.shared is None else packed(own.shared)
        yield Outcome(place, attempt, status, samples, row, greeks, float(own.bias), shared=shared)


def _rolled(trade: Trade, greeks: list[Amount]) -> list[Amount]:
    """Theta holds each quote at its date, so a volatility that is read between two expiries moves with time."""
    if not greeks or not any(rolls := rolls_of(trade.terms.get("vol"))):
        return greeks
    vegas = greeks[GREEKS.index("vega")]
    each = [vegas.at(index) for index in range(len(rolls))] if np.ndim(vegas.value) else [vegas]
    return [*greeks[:-1], total([greeks[-1], *(vega.times(roll) for vega, roll in zip(each, rolls, strict=True))])]


def encoded(record: Any) -> bytes:
    """Some outcomes, or a part of a sum."""
    return json.dumps(record, separators=(",", ":")).encode()
