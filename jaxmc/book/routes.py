"""What a book asks of a batch of trades, and how trades on paths of their own answer."""

import abc
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.book.amounts import Amount, components, stacked
from jaxmc.book.market.volatility import surfaces_of
from jaxmc.book.options import Attempt
from jaxmc.book.programs import Pricer, priced_alone
from jaxmc.book.reading.contracts import Terms
from jaxmc.book.reading.trades import Trade
from jaxmc.book.structures import Structure, key_of
from jaxmc.book.valuation import GROUPS, Valuation, with_errors
from jaxmc.core.results.status import Status
from jaxmc.engine.verdict.accuracy import UNSEEN_PATHS

_THIN = Status.NO_HITS, Status.FEW_HITS
# A tolerance is on the price, and not on what another market makes of it.
_SOUND = Status.OK, Status.TOLERANCE_NOT_MET, Status.PRECISION_LIMIT, Status.DUALITY_GAP

Cases = Callable[[Terms, Trade], list[Terms]]
"""From the terms of a trade or of its model, to those in each other market. Terms that stay are the same object."""


class ValueChanges(NamedTuple):
    """In a trade's value, with an entry for each case; and for each, why its error may not hold, or None."""

    amounts: Amount
    doubts: list[str | None]


class Route(abc.ABC):
    """A way to value trades. Each figure is for a quantity of 1, and `samples` are those of each trade's price."""

    has_derivatives = True
    """Whether its `derivatives` reach the market's rows. If not, each row must be bumped."""

    @abc.abstractmethod
    def valued(self, trades: Sequence[Trade], with_greeks: bool) -> list[Valuation]:
        """Their prices, and any Greeks."""

    @abc.abstractmethod
    def changes(self, trades: Sequence[Trade], samples: Sequence[int], cases: Cases) -> list[ValueChanges]:
        """By revaluing each in full, on the noise of its price."""

    @abc.abstractmethod
    def derivatives(
        self, trades: Sequence[Trade], samples: Sequence[int], quantities: np.ndarray
    ) -> Iterator[tuple[list[int], Terms, Any]]:
        """For each model: the places of its trades, its terms, and the derivatives of their total value in it.

        Those are a model whose every number has the rows of `with_errors`, or None if they are not known.
        """


def doubts_of(cases: Sequence[Terms]) -> list[str | None]:
    def is_strained(terms: Terms) -> bool:
        return any(own.is_strained for own in surfaces_of(terms))

    def is_missed(terms: Terms) -> bool:
        return "leverage" in terms and terms["leverage"].particles.is_strained

    doubts = {"its quotes allow arbitrage": is_strained, "its leverage misses its quotes": is_missed}
    return [next((doubt for doubt, holds in doubts.items() if holds(terms)), None) for terms in cases]


class OwnPaths(Route):
    """For trades of one structure, each with the key of its id."""

    def __init__(self, structure: Structure, pricer: Pricer, seed: int) -> None:
        self._structure, self._pricer, self._seed = structure, pricer, seed

    @staticmethod
    def alone(attempt: Attempt, seed: int, with_greeks: bool) -> Callable[[Trade], Valuation]:
        """`valued` for one trade of any structure."""

        def valued(trade: Trade) -> Valuation:
            structure = Structure.of(trade.terms)
            inputs = structure.numbers(trade.terms, with_greeks), key_of(trade, seed)
            return priced_alone(structure, attempt, "greeks" if with_greeks else "price", inputs)

        return valued

    def valued(self, trades: Sequence[Trade], with_greeks: bool) -> list[Valuation]:
        return self._pricer(
            [(self._structure.numbers(own.terms, with_greeks), key_of(own, self._seed)) for own in trades]
        )

    def changes(self, trades: Sequence[Trade], samples: Sequence[int], cases: Cases) -> list[ValueChanges]:
        each = [cases(trade.terms, trade) for trade in trades]
        moved = [[terms for terms in own if terms is not trade.terms] for trade, own in zip(trades, each, strict=True)]
        priced = [
            [trade._replace(terms=terms) for terms in (trade.terms, *own)]
            for trade, own in zip(trades, moved, strict=True)
            if own
        ]
        valuations, results = iter(self.valued(list(itertools.chain(*priced)), False)), []
        for trade, own, others in zip(trades, each, moved, strict=True):
            base, amounts, doubts = next(valuations) if others else None, [], doubts_of(own)
            for case, terms in enumerate(own):
                if base is None or terms is trade.terms:
                    amounts.append(Amount(0.0, 0.0, 0.0))
                    continue
                is_thin = _is_thin(trade.terms, base, after := next(valuations))
                amounts.append(_change(base, after, is_thin))
                doubts[case] = doubts[case] if after.status in _SOUND or is_thin else str(Status(after.status))
            results.append(ValueChanges(stacked(amounts), doubts))
        return results

    def derivatives(
        self, trades: Sequence[Trade], samples: Sequence[int], quantities: np.ndarray
    ) -> Iterator[tuple[list[int], Terms, Any]]:
        for place, (trade, own, quantity) in enumerate(
            zip(trades, self.valued(trades, False), quantities, strict=True)
        ):

            def rows(value: Any, stderr: Any, deviations: Any, quantity: float = quantity) -> np.ndarray:
                estimates = value + np.asarray(deviations, float).reshape(-1, GROUPS, *np.shape(value)).mean(axis=0)
                # What the replicates do not show is taken to be a share of each derivative.
                unseen = np.sqrt(np.maximum(stderr**2 - np.var(deviations, axis=0, ddof=1) / len(deviations), 0))
                return quantity * with_errors(estimates, np.copysign(unseen, value))

            with np.errstate(all="ignore"):  # A derivative in a date is NaN, and is never read.
                found = own.sensitivities and jax.tree.map(rows, *own.sensitivities)
            yield [place], trade.terms, found


def _is_thin(terms: Terms, base: Valuation, moved: Valuation) -> bool:
    """Whether the move takes the trade where few paths pay, or none, and those missed would pay as today's do."""
    # Scouts then see the paths that were missed. Only a rebate, or a script's payment, may be of another size.
    has_receded = abs(moved.value) < abs(base.value) and not terms.get("rebate") and "script" not in terms
    is_missed = moved.status in _THIN or (moved.status == Status.MISSED_REGION and has_receded)
    return bool(is_missed and base.parts is not None and base.parts.heaviest > 0)


def _change(base: Valuation, moved: Valuation, is_thin: bool) -> Amount:
    before, after = base.parts, moved.parts
    if before is None or after is None:  # The move makes the trade invalid.
        return Amount(math.nan, math.nan, math.nan)
    missed = UNSEEN_PATHS * max(before.heaviest, after.heaviest) if is_thin else 0
    value, bias = float(moved.value) - float(base.value), float(before.bias + after.bias)
    if not len(before.deviations):
        # However the two errors are related, that of their difference is at most their sum.
        stderr = base.stderr + (missed if is_thin and np.isinf(moved.stderr) else moved.stderr + missed)
        return Amount(value, float(stderr), bias)
    shared = components(0.0, np.subtract(after.deviations, before.deviations, dtype=float))
    return Amount(value, math.hypot(*shared, before.unseen, after.unseen, bias, missed), bias, shared)
