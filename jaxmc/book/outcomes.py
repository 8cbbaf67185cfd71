"""What pricing one trade gave, in a form that a journal and other processes can take."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc.core.results.estimate import Estimate, Figure
from jaxmc.core.results.status import Status

GREEKS = "delta", "gamma", "vega", "rho"


class Outcome(NamedTuple):
    """For a quantity of 1."""

    trade: int
    """Its place in the book."""
    attempt: int
    status: str
    samples: int
    figures: list[float]
    """The price, its standard error, and the ends of its interval."""
    greeks: list[Any]
    """A value and a standard error for each of `GREEKS`, if they were asked for."""


def outcomes_of(trades: Sequence[int], attempt: int, estimate: Estimate, greeks: Sequence[Figure]) -> Iterator[Outcome]:
    """From results with a row per trade."""
    with np.errstate(invalid="ignore"):
        figures = np.stack([estimate.value, estimate.stderr, *estimate.interval()], axis=1).tolist()
    statuses, samples = estimate.status.tolist(), estimate.samples.tolist()
    for row, trade in enumerate(trades):
        risks = [[greek.value[row].tolist(), greek.stderr[row].tolist()] for greek in greeks]
        yield Outcome(trade, attempt, str(Status(statuses[row])), samples[row], figures[row], risks)


def encoded(outcomes: Sequence[Outcome]) -> bytes:
    return json.dumps(outcomes, separators=(",", ":")).encode()


def decoded(record: bytes) -> list[Outcome]:
    return [Outcome(*fields) for fields in json.loads(record)]
