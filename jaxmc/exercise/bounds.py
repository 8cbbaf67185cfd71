"""From the value under a rule and its duality gap, to two bounds and one error bar that covers them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import replaced
from jaxmc.core.numerics import safe_ratio
from jaxmc.core.programs import host_stage
from jaxmc.core.results.estimate import Bounds, Estimate, Figure, student_errors
from jaxmc.core.results.status import Status
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.accuracy import FIXED_ROUNDINGS
from jaxmc.engine.verdict.tolerance import Tolerance
from jaxmc.exercise.policy import Rule
from jaxmc.exercise.problem import ExercisePricing

# The rule may be wrong where no trunk went. So a gap's error is at least that of one more, which loses this share of
# the price.
_UNSEEN_LOSS = 0.02
# Once today's reward exceeds the value of holding on by so many of its standard errors, that error is gone.
_DECISIVE = 4


class GapAllowance(NamedTuple):
    """How far the price may lie on each side of the estimate under the rule."""

    below: Figure
    above: Figure


@host_stage
def gap_allowance(gaps: Sequence[Summary], problem: ExercisePricing, value: Array) -> GapAllowance:
    """From the summaries of the problem's `gaps`."""

    def figure(gap: Summary, factor: float) -> Figure:
        count = gap.draws.to_float()
        stderr = jnp.hypot(jnp.sqrt(gap.moments.variance / count) * gap.scale, _UNSEEN_LOSS * value / count)
        return Figure(factor * gap.moments.mean * gap.scale, factor * stderr)

    figures = {own.factor > 0: figure(gap, abs(own.factor)) for own, gap in zip(problem.gaps, gaps, strict=True)}
    (below, above), rules = (figures.get(is_above, figure(gaps[0], 0)) for is_above in (False, True)), problem.rules
    if problem.may_miss_best_time and rules is not None:
        # An overshoot is about what a step's delay costs.
        above = Figure(above.value, jnp.hypot(above.stderr, rules.overshoot[0] * rules.early_chance[0] / 2))
    return GapAllowance(below, above)


@host_stage
def bounded(
    held: Estimate, gap: GapAllowance, problem: ExercisePricing, tolerance: Tolerance | None
) -> tuple[Estimate, Float[Array, "2"]]:
    """From the estimate under the rule if the option is held today.

    Also its `is_taken_today`; and then the same, or the opposite if the errors leave it open.
    """
    floor, ceiling, size = problem.payoff.limits_today(problem.today())
    rounding = FIXED_ROUNDINGS * np.finfo(size.dtype).eps * size

    def bound(side: int, part: Figure) -> Figure:
        value, stderr = held.value + side * part.value, jnp.hypot(held.stderr, part.stderr)
        limited = jnp.clip(value, floor, ceiling)
        lead = jnp.where(size > 0, jnp.abs(limited - value), 0)
        return Figure(limited, jnp.maximum(stderr - lead / _DECISIVE, rounding))

    lower, upper = bound(-1, gap.below), bound(1, gap.above)
    value, half_gap = (lower.value + upper.value) / 2, (upper.value - lower.value) / 2
    errors = student_errors(0.95, held._freedom)
    stderr = half_gap / errors + jnp.maximum(lower.stderr, upper.stderr)

    status = jnp.where(held.ok & ~jnp.isfinite(value), int(Status.NON_FINITE), held._status)
    if tolerance is not None:
        # The run was given only a share of the tolerance, so it is the whole that is judged.
        allowed = jnp.maximum(tolerance.absolute, tolerance.relative * jnp.abs(value))
        is_short = (status == int(Status.TOLERANCE_NOT_MET)) | (status == int(Status.PRECISION_LIMIT))
        is_gap = errors * (stderr - held.stderr) > jnp.where(is_short, jnp.maximum(allowed, errors * held.stderr), 0)
        missed = jnp.where(is_gap, int(Status.DUALITY_GAP), status)
        judged = jnp.where(errors * stderr <= allowed, int(Status.OK), missed)
        status = jnp.where(is_short | (status == int(Status.OK)), judged, status)
    result = replaced(held, value=value, stderr=stderr, bounds=Bounds(lower, upper), _status=status.astype(np.int32))
    # Near its boundary an American is worth the reward either way, and the value of holding on has the right gamma.
    middle, width = held.value + (gap.above.value - gap.below.value) / 2, (gap.above.value + gap.below.value) / 2
    side, lead = jnp.where(floor - middle > middle - ceiling, 1, -1), jnp.maximum(floor - middle, middle - ceiling)
    is_close = jnp.abs(lead) < width + _DECISIVE * jnp.hypot(
        held.stderr, jnp.maximum(gap.above.stderr, gap.below.stderr)
    )
    takes = jnp.stack([lead > 0, (lead > 0) ^ is_close]) & (size > 0) & (problem.american_dates is None)
    return result, jnp.where(takes, side, 0).astype(size.dtype)


@host_stage
def margin_for(rules: Rule, gap: GapAllowance) -> Float[Array, ""]:
    """An error in the value of holding on that would cost about the whole gap.

    The overshoots have a density of about early_chance / (2 × overshoot) near 0, and an error e costs that × e² / 2.
    """
    overshoot, loss = rules.overshoot[0], jnp.maximum(gap.above.value, gap.below.value)
    return jnp.minimum(2 * jnp.sqrt(safe_ratio(loss * overshoot, rules.early_chance[0])), overshoot)
