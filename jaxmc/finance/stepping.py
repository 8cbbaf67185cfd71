"""Choosing the time steps, and the ladder of grids around them, when the user leaves that open."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxmc.core import hardware
from jaxmc.core.checks import known
from jaxmc.core.ladder import Ladder
from jaxmc.finance.grid import Dates, count_steps

# A level's steps are this many times shorter than those of the level below. The larger ratio is cheaper and less
# noisy, but its coarsest grid has room for few dates.
_RATIOS = 4, 2
_MOST_STEPS = 1 << 14


class Stepping(NamedTuple):
    """Level 0: the dates, merged with `equal` equal steps, and every resulting step cut into `parts`."""

    equal: int
    parts: int = 1
    ladder: Ladder | None = None

    def count(self, schedules: Sequence[Dates]) -> int:
        return count_steps([*schedules, Dates("steps", self.equal)]) * self.parts


def enough(usual: int, needed: Any) -> int:
    """`usual`, doubled until it reaches `needed`, if that is known."""
    return max(usual, min(usual * hardware.power_of_two((known(needed) or 0) / usual), _MOST_STEPS))


def with_coarser_levels(schedules: Sequence[Dates], steps: int, ladder: Ladder) -> Stepping | None:
    """About `steps` steps in all, with two coarser grids that hold every date too; None if the dates are too many."""
    counts, listed = tuple(s.count for s in schedules if s.count), sum(len(s) for s in schedules if not s.count)
    for ratio in _RATIOS:
        if equal := _most_equal_steps(counts, steps // ratio**2, listed):
            return Stepping(equal, ratio**2, dataclasses.replace(ladder, ratio=ratio, top=0))
    return None


def with_finer_levels(steps: int, ladder: Ladder) -> Stepping:
    return Stepping(steps, 1, dataclasses.replace(ladder, ratio=_RATIOS[-1], top=2))


@functools.lru_cache(1 << 10)
def _most_equal_steps(counts: tuple[int, ...], capacity: int, listed: int) -> int | None:
    """The most that fit beside the dates in `capacity` steps, if none is then twice as long as it could be."""
    schedules = [Dates("dates", count) for count in counts]
    fitting = (
        n
        for n in range(capacity - listed, max(capacity // 2, 1), -1)
        if count_steps([*schedules, Dates("steps", n)]) + listed <= capacity
    )
    return next(fitting, None)
