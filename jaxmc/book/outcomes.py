"""What pricing one trade gave, in a form that a journal and other processes can take."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc.book.valuation import Valuation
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
    """A value, a standard error and a bias for each of `GREEKS`, if they were asked for."""
    bias: float
    """The part of the price's error that is not random, and that other trades may share."""
    ladder: list[Any] | None = None
    """The same three figures for the change under each shock, once those are priced."""
    ladder_doubt: str | None = None
    """Why their errors may not hold."""


def outcomes_of(trades: Sequence[int], attempt: int, rows: Valuation) -> Iterator[Outcome]:
    """From a valuation with a row per trade."""
    with np.errstate(invalid="ignore"):
        half_width = student_errors(0.95, rows.freedom) * rows.stderr
        figures = np.stack([rows.value, rows.stderr, rows.value - half_width, rows.value + half_width], axis=1).tolist()
    statuses, samples, biases = rows.status.tolist(), rows.samples.to_number().tolist(), rows.bias.tolist()
    for row, trade in enumerate(trades):
        risks = [[part[row].tolist() for part in greek] for greek in rows.greeks]
        yield Outcome(trade, attempt, str(Status(statuses[row])), samples[row], figures[row], risks, biases[row])


def encoded(outcomes: Sequence[Outcome]) -> bytes:
    return json.dumps(outcomes, separators=(",", ":")).encode()


def decoded(record: bytes) -> list[Outcome]:
    return [Outcome(*fields) for fields in json.loads(record)]
