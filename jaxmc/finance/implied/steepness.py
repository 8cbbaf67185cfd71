"""Shorter time steps for the expiries in which a fitted local volatility is steep.

Euler's scheme holds σ over a step, in which the spot's move changes σ by a share of about |∂σ/∂log S| √dt. The bias
is in proportion to the step, as extrapolation supposes, only while that share is under 1 on the coarsest grid.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxmc.core import hardware
from jaxmc.finance.implied.calibration import REMOTE
from jaxmc.finance.implied.quotes import Quotes

# If at most this many further steps are wanted, the usual equal steps are enough.
_SPARE = 8
# Each count is another compiled program, so they are the powers of two in this range.
_FEWEST, _MOST = 32, 128


class Steepness(NamedTuple):
    times: np.ndarray
    rates: np.ndarray
    """The steps a year that the time up to each needs: the greatest (∂σ/∂log S)² among its quotes."""

    @classmethod
    def of(cls, quotes: Quotes, nodes: Any, vols: Any) -> Self:
        is_near = np.abs(quotes.scores()) <= REMOTE
        lowest = np.where(is_near, quotes.strikes, np.inf).min(axis=1, keepdims=True)
        highest = np.where(is_near, quotes.strikes, 0).max(axis=1, keepdims=True)
        slopes = np.where((nodes[1:] > lowest) & (nodes[:-1] < highest), np.diff(vols) / np.diff(np.log(nodes)), 0)
        return cls(np.asarray(quotes.times), np.nan_to_num(slopes**2).max(axis=1, initial=0))


def cuts_for(assets: Sequence[Steepness]) -> np.ndarray | None:
    """The times to add to the coarsest grid, beside the expiries; None if the surfaces need none."""
    times = np.unique(np.concatenate([own.times for own in assets]))
    rates = np.max([np.append(own.rates, 0)[np.searchsorted(own.times, times)] for own in assets], axis=0)
    wanted = np.cumsum(np.maximum(rates * np.diff(times, prepend=0) - 1, 0))
    if wanted[-1] <= _SPARE:
        return None
    count = min(max(hardware.power_of_two(wanted[-1]), _FEWEST), _MOST)
    return np.interp((np.arange(count) + 0.5) / count * wanted[-1], np.append(0, wanted), np.append(0, times))
