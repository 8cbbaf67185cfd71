"""Choosing the time steps, and the ladder of grids around them, when the user leaves that open."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxmc.core import hardware
from jaxmc.core.checks import known
from jaxmc.core.ladder import Ladder
from jaxmc.finance.grid import Dates, count_steps, widest_gap
from jaxmc.finance.scheme import GridPlan

# A level's steps are this many times shorter than those of the level below. The larger ratio is cheaper and less
# noisy, but its coarsest grid has room for few dates.
_RATIOS = 4, 2
_MOST_STEPS = 1 << 14
# Between two dates, for an exact scheme whose numbers are traced, so that it cannot say how many it needs.
_LEAST_BLIND_PARTS = 8


class Stepping(NamedTuple):
    """Level 0: the dates, merged with `equal` equal steps, and every resulting step cut into `parts`."""

    equal: int
    parts: int = 1
    ladder: Ladder | None = None

    def count(self, schedules: Sequence[Dates]) -> int:
        return count_steps([*schedules, Dates("steps", self.equal)]) * self.parts


def free_stepping(
    plan: GridPlan, schedules: Sequence[Dates], ladder: Ladder, plain_steps: int, dates: int, maturity: float | None
) -> Stepping:
    """The steps that suit the model best. `dates` counts the payoff's own, and `maturity` is None if it is traced."""
    usual = plan.steps or plain_steps
    if plan.order is None:
        needed = None if maturity is None else known(plan.steps_needed(widest_gap(schedules, maturity)))
        blind = max(plain_steps // count_steps(schedules), _LEAST_BLIND_PARTS)
        return Stepping(1, blind if needed is None else enough(max(usual // dates, 2), needed))
    steps = usual if maturity is None else enough(usual, plan.steps_needed(maturity))
    if plan.is_padded and dates < steps:
        # Padding takes no time, so it must not crowd out the coarser levels, whose correction is far quieter.
        return Stepping(steps // 8, 4, ladder)
    counts = ((steps << doublings) + dates for doublings in range(plan.doublings + 1))
    coarser = next(filter(None, (with_coarser_levels(schedules, n, ladder) for n in counts)), None)
    return coarser or with_finer_levels(steps // 2, ladder)


def plain_stepping(plan: GridPlan, schedules: Sequence[Dates], ladder: Ladder, steps: int, count: int) -> Stepping:
    """The plain grid of `steps` equal steps, and `count` with the dates, and whatever ladder fits around it."""
    if plan.order is None:
        return Stepping(steps)
    coarser = with_coarser_levels(schedules, steps, ladder)
    if coarser is not None and coarser.equal * coarser.parts == coarser.count(schedules) == count:
        return coarser
    return with_finer_levels(steps, ladder)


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
