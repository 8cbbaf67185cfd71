"""For derivatives on shared paths, a contract that jumps is held as two smoothed ones whose biases cancel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmc.book.shared.members import Facts
from jaxmc.core.numerics import working_dtype
from jaxmc.finance.market import Bandwidth
from jaxmc.finance.shared.readers import Holding

# Multiples of a ramp's width, each with Richardson's weight for a bias in its square.
_MULTIPLES = (1, 4 / 3), (2, -1 / 3)
# That width in standard deviations between two dates, for up to so many paths.
_WIDTH, _PATHS = 0.7, 1 << 14
# Those dates count as at most this share of the maturity apart, or a ramp would blur the shape that a smile gives.
_LONGEST_WAIT = 1 / 4
# A ramp must fit between 0 and twice its level, so a standard deviation to maturity counts as at most this.
_LARGEST_DEVIATION = 1.0


def ramp_for(samples: int) -> float:
    """The bias that is left goes as the fourth power of the width, and so keeps pace with the noise."""
    return _WIDTH * min(_PATHS / samples, 1) ** (1 / 8)


def holdings_of(members: Sequence[Any], quantities: np.ndarray, ramp: float) -> list[list[Holding]]:
    """For each member, those whose values add up to so many of it. With a `ramp` of 0 its jumps stay."""
    number: Any = working_dtype().type

    def bandwidth(facts: Facts, width: float) -> Bandwidth:
        units = (np.minimum(own, _LARGEST_DEVIATION / facts.maturity**0.5) for own in facts.unit[:2])
        assets, underlying = (number(width) * unit for unit in units)
        return Bandwidth(assets, underlying, widest=number((_LONGEST_WAIT * facts.maturity) ** 0.5))

    return [
        [
            Holding(contract, bandwidth(facts, ramp * multiple), number(weight * quantity))
            for multiple, weight in _MULTIPLES
        ]
        if ramp and facts.may_jump
        else [Holding(contract, None, number(quantity))]
        for (contract, facts), quantity in zip(members, quantities, strict=True)
    ]
