"""The limit for short time steps, and the bias that extrapolating to it may leave.

Write d for the mean change from the middle level of a ladder to the finest, and d′ for that from the coarsest to the
middle. If the bias falls by a factor ρ at each level, then d′ = ρ d and the limit lies d / (ρ − 1) beyond the finest
value. The scheme's order gives ρ. The gap e between the limits by the upper pair and by the lower one tests it: if the
true factor is another ρ, the upper limit is off by e / (ρ − 1). That covers a loss of up to half an order. A slower
fall, as under a rough or singular coefficient, is measured, and the bias that it adds is allowed for in full.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.core.dual import array_library
from jaxmc.core.ladder import Ladder
from jaxmc.core.numerics import safe_ratio
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.accuracy import UNSEEN_PATHS, Accuracy, ErrorModel

# The allowance is a standard error, so a 95% interval just reaches the estimated bias.
_ALLOWANCE = 0.5
# In standard errors: what noise seldom gives, and what it never does. A finer level is too dear to add on less.
_LIKELY, _PROVEN = 2, 4
# The bias must fall by at least this factor at each level.
_LEAST_FALL = 1.3
# A measured order counts as at least this, which keeps the sum of all further changes finite.
_LEAST_ORDER = 0.1
# The paths' order is lowered by this much, as it tends to fall on finer grids. No diffusion's is then below the second.
_ORDER_MARGIN, _ROUGH_ORDER = 0.25, 0.2
# Beyond this share of the mean size, a bias is too large for its expansion in the step to be trusted.
_LARGEST_BIAS = 0.1


class Extrapolation(NamedTuple):
    """What the levels add to the estimate on level 0.

    Attributes:
        correction: to its value.
        samplings: for each run of three levels, the standard error that more of its draws would reduce.
        allowance: for the bias that seems to be left, as a standard error.
        proven: the part of that which cannot be noise, so that only a finer level would reduce it.
        leftover: the allowance, noise included, over the size of Richardson's correction.
        converges: whether the levels behave well enough for the allowance to hold.
        deviations: of each replicate's correction from their mean, or 0 if there are no replicates.
        unseen: the error that is allowed for jumps which no replicate met.
    """

    correction: Float[Array, ""]
    samplings: list[Float[Array, ""]]
    allowance: Float[Array, ""]
    proven: Float[Array, ""]
    leftover: Float[Array, ""]
    converges: Bool[Array, ""]
    deviations: Any = 0.0
    unseen: Any = 0.0

    @classmethod
    def of(cls, runs: Sequence[Summary], ladder: Ladder | None, base: Summary, error_model: ErrorModel) -> Self:
        """`runs` are summaries of `Levels`: of the ladder's own three, and then each of three that lie one higher."""
        xp = array_library(runs, base, error_model)
        size = base.moments.magnitude * base.scale
        known = error_model.scheme_bias * size
        if ladder is None:
            return cls(0 * known, [], known, known, 0 * known, ~(known > _LARGEST_BIAS * size))

        on_levels = error_model._replace(may_jump=error_model.may_jump & ~error_model.has_smooth_levels)
        changes = [(_Change.of(run, 1, on_levels), _Change.of(run, 2, on_levels)) for run in runs]
        correction, samplings, deviations, unseen = 0 * known, [], 0.0, 0 * known
        for index, (upper, lower) in enumerate(changes):
            # Each change above level 0 counts once, and the last also stands for all that finer levels would add.
            top = ladder.top + index
            factors = (top > 0) + ladder.weight * (index == len(runs) - 1), float(index == 0 and top > 1)
            counted = [(factor, change) for factor, change in zip(factors, (upper, lower), strict=True) if factor]
            counted = [] if ladder.is_shared else counted
            correction = correction + sum(factor * change.mean for factor, change in counted)
            deviations = deviations + sum(factor * change.deviations for factor, change in counted)
            unseen = unseen + sum(factor * change.unseen for factor, change in counted)
            samplings.append(sum((factor * change.stderr for factor, change in counted), 0 * known))

        upper, lower = changes[-1]
        proven, allowance, noise = _bias_left(changes, ladder)
        samplings[-1] = xp.hypot(samplings[-1], noise)
        leftover = safe_ratio(xp.hypot(allowance, noise), ladder.weight * xp.hypot(upper.mean, upper.stderr))
        # Once a run has proven some bias, its likely size decides whether it is small.
        is_biased = functools.reduce(xp.maximum, (finer.beyond(_PROVEN) for finer, _ in changes), proven) > 0
        likely = xp.hypot(xp.where(is_biased, allowance, 0), known)
        allowance, proven = xp.hypot(allowance, known), xp.hypot(proven, known)

        change = upper.beyond(_PROVEN)
        matters = change > Accuracy.of(base, error_model).stderr
        is_slow = matters & (xp.abs(lower.mean) + _LIKELY * lower.stderr < _LEAST_FALL * change)
        is_small = ~(likely + ladder.weight * change > _LARGEST_BIAS * size) | (size == 0)
        # A coarse level that blew up says nothing of the bias, and must not spoil the value.
        is_finite = xp.isfinite(correction + allowance + sum(samplings))
        return cls(
            xp.where(is_finite, correction, 0),
            [xp.where(is_finite, sampling, 0) for sampling in samplings],
            xp.where(is_finite, allowance, np.inf),
            xp.where(is_finite, proven, np.inf),
            xp.where(is_finite, leftover, 1),
            is_finite & is_small & ~is_slow,
            deviations,
            unseen,
        )


class _Change(NamedTuple):
    """The mean difference between two levels. `magnitude` is the mean of its absolute value on a path."""

    mean: Float[Array, ""]
    stderr: Float[Array, ""]
    magnitude: Any = 0.0
    deviations: Any = 0.0
    unseen: Any = 0.0

    @classmethod
    def of(cls, run: Summary, output: int, error_model: ErrorModel) -> Self:
        xp, own, finest = array_library(run, error_model), run.output(output), run.output(0)
        accuracy = Accuracy.of(own, error_model)
        # Where a payoff jumps, the levels differ on few paths but by a whole payoff, so a sample may hold too few.
        moments = finest.moments
        jump = safe_ratio(moments.variance + moments.mean**2, moments.magnitude) * finest.scale
        unseen = xp.where(error_model.may_jump, UNSEEN_PATHS * jump / run.draws.to_float(), 0)
        stderr = xp.hypot(xp.where(xp.isinf(accuracy.sampling), 0, accuracy.sampling), unseen)
        deviations = own.deviations if run.replicates else 0.0
        return cls(accuracy.value, stderr, own.moments.magnitude * own.scale, deviations, unseen)

    def beyond(self, errors: float) -> Float[Array, ""]:
        """Its size, less so many standard errors."""
        xp = array_library(self)
        return xp.maximum(xp.abs(self.mean) - errors * self.stderr, 0)


_Pair = tuple[_Change, _Change]
"""Of one run: the upper change and the lower."""


def _bias_left(changes: Sequence[_Pair], ladder: Ladder) -> tuple[Array, Array, Array]:
    """The allowance that is proven; that which seems due; and in quadrature with it, what noise adds."""
    xp, weight, (upper, lower) = array_library(changes), ladder.weight, changes[-1]
    gap = _Change(
        (1 + weight) * upper.mean - weight * lower.mean, xp.hypot((1 + weight) * upper.stderr, weight * lower.stderr)
    )
    # A gap means a slower fall than supposed, by half an order at worst, unless the changes plainly fall faster.
    supposed, slowest = ladder.ratio**ladder.order, ladder.ratio ** (ladder.order - 0.5)
    is_faster = (upper.beyond(_LIKELY) > 0) & (gap.mean * upper.mean < 0)
    shortfall = xp.where(is_faster, 0, safe_ratio(gap.beyond(_LIKELY), weight * xp.abs(upper.mean)))
    share = _ALLOWANCE / (xp.maximum(supposed - shortfall, slowest) - 1)
    # Where a coefficient may jump, the whole correction may be wrong.
    shares = [(share, gap)] + ([] if ladder.is_smooth else [(weight, upper)])

    def total(size: Callable[[_Change], Array]) -> Array:
        return functools.reduce(xp.hypot, (share * size(change) for share, change in shares))

    whole, noise = total(lambda change: change.beyond(0)), total(lambda change: change.beyond(0) - change.beyond(1.5))
    due = whole * xp.sqrt(xp.maximum(1 - safe_ratio(noise, whole) ** 2, 0))
    proven_slow, due_slow = _bias_of_slow_fall(changes, ladder, slowest)
    return total(lambda change: change.beyond(_PROVEN)) + proven_slow, due + due_slow, noise


def _bias_of_slow_fall(changes: Sequence[_Pair], ladder: Ladder, slowest: float) -> tuple[Array, Array]:
    """The bias beyond that of a fall by `slowest` at each level: what is proven, and what seems due.

    The last two mean changes bound the decay 1 / ρ. Within those bounds the paths' own changes set it, being far less
    noisy: a first-order scheme's weak order is as a rule twice its strong order. A scheme of a higher order matches
    moments and not paths, as Heston's does, so there the means alone count.
    """
    xp, ratio, (upper, lower) = array_library(changes), ladder.ratio, changes[-1]
    least = safe_ratio(upper.beyond(_LIKELY), xp.abs(lower.mean) + _LIKELY * lower.stderr)
    reach = xp.abs(upper.mean) + _LIKELY * upper.stderr
    most = safe_ratio(reach, xp.maximum(lower.beyond(_LIKELY), reach))
    strong = xp.minimum(safe_ratio(upper.magnitude, lower.magnitude), 1)
    paths_count = ladder.order == 1 and ladder.follows_paths and not ladder.is_shared
    by_paths = strong**2 * (ratio**_ORDER_MARGIN if paths_count else 0)
    # A mean cannot long fall far more slowly than its paths. If it seems to, two terms of the bias are cancelling.
    least = xp.minimum(least, xp.sqrt(strong))
    sums = [_Change(finer.mean + coarser.mean, xp.hypot(finer.stderr, coarser.stderr)) for finer, coarser in changes]

    def bias(decay: Array, errors: Any) -> Array:
        decay = xp.minimum(decay, ratio**-_LEAST_ORDER)
        # Earlier runs have more draws, and may show a change that the last one is too noisy to see.
        seen = (both.beyond(errors) * decay ** (age + 1) / (1 + decay) for age, both in enumerate(reversed(sums)))
        last_change = xp.minimum(functools.reduce(xp.maximum, seen), reach)
        return last_change * xp.maximum(decay / (1 - decay) - 1 / (slowest - 1), 0)

    # Where the paths converge so slowly, a bias is expected, and less evidence will do.
    errors = xp.where(by_paths > ratio**-_ROUGH_ORDER, _LIKELY / 2, _LIKELY).astype(by_paths.dtype)
    return bias(least, _PROVEN), bias(xp.maximum(xp.minimum(by_paths, most), least), errors)
