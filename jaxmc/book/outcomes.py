"""What pricing one trade gave, in a form that a journal and other processes can take."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc.book.valuation import Valuation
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
    """A value, a standard error and a bias for each of `GREEKS`, if they were asked for."""
    bias: float
    """The part of the price's error that is not random, and that other trades may share."""
    ladder: list[Any] | None = None
    """The same three figures for the change under each shock, once those are priced."""
    ladder_doubt: str | None = None
    """Why their errors may not hold."""


def outcomes_of(trades: Sequence[int], attempt: int, results: Sequence[Valuation]) -> Iterator[Outcome]:
    value, stderr, freedom = np.array([(own.value, own.stderr, own.freedom) for own in results], working_dtype()).T
    with np.errstate(invalid="ignore"):
        half_width = student_errors(0.95, freedom) * stderr
        figures = np.stack([value, stderr, value - half_width, value + half_width], axis=1).tolist()
    for trade, own, row in zip(trades, results, figures, strict=True):
        risks = [[part.tolist() for part in greek] for greek in own.greeks]
        status, samples = str(Status(int(own.status))), int(own.samples.to_number())
        yield Outcome(trade, attempt, status, samples, row, risks, float(own.bias))


def encoded(outcomes: Sequence[Outcome]) -> bytes:
    return json.dumps(outcomes, separators=(",", ":")).encode()


def decoded(record: bytes) -> list[Outcome]:
    return [Outcome(*fields) for fields in json.loads(record)]
