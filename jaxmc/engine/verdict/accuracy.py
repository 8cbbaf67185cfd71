"""The error of one summary of draws: from sampling, and from rounding."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.core.dual import array_library
from jaxmc.core.integrand import Estimand
from jaxmc.core.numerics import safe_ratio, working_dtype
from jaxmc.engine.sampler import Sampler
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.evidence import Evidence

# Roundings per path that need not average out, in units of the type's epsilon: inputs, drift, discount.
FIXED_ROUNDINGS = 8
# An integrand that jumps may do so where no path went. As in Agresti and Coull's interval for a proportion, allow
# for this many paths more. It matters only where nearly every path gave the same, as for a digital deep in the money.
UNSEEN_PATHS = 2
# Stratified points cross a jump in very few strata. In one dimension each replicate tosses a single biased coin, and
# all of them may fall alike. So the error is at least that of this many of the heaviest paths.
UNSEEN_STRATA = 1.5
# A shift of squared length beyond this is taken for a jump. Under it a payoff can be all but constant, and then fall
# to nothing on paths too rare to be drawn, as does a call on a very volatile asset.
_FAR_SHIFT = 16
_SKEW_ALLOWANCE = 0.25
# A continuous form hits on every path, however small its chance of paying. So where the value may jump, the terms that
# cancel count as at most so many times the draws.
_MOST_CANCELLED = 1 << 14
# The standard error of a level over a spot, in epsilons: each is rounded, and so is their ratio.
_LEVEL_ROUNDING = 0.5


class ErrorModel(NamedTuple):
    """What is known of the error before any draw."""

    is_deterministic: Bool[Array, ""]
    """Whether the noise has no effect."""
    roundings: Float[Array, ""]
    """The relative error that rounding may leave in every path alike, in units of the type's epsilon."""
    cancellation: Float[Array, ""]
    may_jump: Bool[Array, ""]
    infinite_variance: Bool[Array, ""]
    scheme_bias: Float[Array, ""]
    stratified: Bool[Array, ""]
    evidence: Evidence | None
    may_be_hedged: np.bool_ | Bool[Array, ""] = np.False_
    level_roundings: float | Float[Array, ""] = 0.0
    """Like `roundings`, from a level. They are the same under every bump, so a difference does not magnify them."""
    measured_rounding: Float[Array, ""] | None = None
    """Any further error from rounding, in the units of the value."""
    has_wrong_weights: np.bool_ | Bool[Array, ""] = np.False_
    has_smooth_levels: np.bool_ | Bool[Array, ""] = np.False_
    """Whether the jumps are smoothed where time grids are compared."""

    @classmethod
    def of(cls, integrand: Estimand, sampler: Sampler, evidence: Evidence | None = None) -> Self:
        xp, hints, steps = array_library(integrand), integrand.hints, integrand.shape[0]
        # Noise makes the roundings of successive steps independent. Without it, they can all go one way.
        in_steps = xp.where(hints.is_deterministic, steps, steps**0.5).astype(working_dtype())
        # The further out a level lies, as the size of the shift tells, the faster its chance changes.
        in_levels = _LEVEL_ROUNDING * hints.level_condition * (1 + sampler.log_weight_size**0.5)
        roundings = FIXED_ROUNDINGS + in_steps + sampler.log_weight_size
        may_jump = ~hints.is_deterministic & (hints.may_jump | (sampler.log_weight_size > _FAR_SHIFT))
        known = hints.cancellation, may_jump, hints.has_infinite_variance, hints.scheme_bias
        is_hedged = np.bool_(hints.may_be_hedged)
        return cls(hints.is_deterministic, roundings, *known, sampler.is_stratified, evidence, is_hedged, in_levels)


def spread_of_replicates(summary: Summary) -> Float[Array, ""]:
    """The standard error of their mean, in units of the summary's scale.

    For an unbounded payoff a replicate's error comes from its farthest few points, and is skewed. Student's interval
    then falls short by a point or two of coverage, in proportion to the squared skewness, which this makes up.
    """
    xp, deviations = array_library(summary), summary.replicate_means - summary.replicate_means[..., :1]
    spread = xp.std(deviations, axis=-1, ddof=1)
    skewness = (safe_ratio(deviations - deviations.mean(axis=-1, keepdims=True), spread[..., None]) ** 3).mean(axis=-1)
    return spread * xp.sqrt((1 + _SKEW_ALLOWANCE * xp.minimum(skewness**2, 2)) / summary.replicates)


class Accuracy(NamedTuple):
    value: Float[Array, ""]
    sampling: Float[Array, ""]
    """The standard error from sampling; infinite where the draws say nothing about it."""
    rounding: Float[Array, ""]
    """The error from the floating-point type, which more draws do not reduce."""
    effective_samples: Float[Array, ""]
    freedom: Float[Array, ""]
    """The degrees of freedom of the error: infinite, unless it comes from a few replicates."""

    @classmethod
    def of(cls, summary: Summary, error_model: ErrorModel) -> Self:
        xp, moments, count = array_library(summary, error_model), summary.moments, summary.draws.to_float()
        limits = np.finfo(count.dtype)
        hit = moments.magnitude != 0
        unseen = xp.where(error_model.may_jump, UNSEEN_PATHS * moments.magnitude / count, 0)
        sampling, freedom = xp.hypot(xp.sqrt(moments.variance / (count - 1)), unseen), xp.full_like(unseen, np.inf)
        if replicates := summary.replicates:
            unseen = xp.where(error_model.may_jump, UNSEEN_STRATA * summary.largest / summary.scale / count, 0)
            sampling = xp.where(error_model.stratified, xp.maximum(spread_of_replicates(summary), unseen), sampling)
            freedom = xp.where(error_model.stratified, replicates - 1, freedom)
        sampling = xp.where(hit & (count > 1), sampling * summary.scale, np.inf)
        sampling = xp.where(error_model.is_deterministic & (moments.variance == 0), 0, sampling)
        rounding = (
            limits.eps * (error_model.roundings + error_model.level_roundings) * moments.magnitude * summary.scale
        )
        cancelled, most = (
            error_model.cancellation * moments.hit_chance,
            _MOST_CANCELLED * moments.magnitude * summary.scale,
        )
        cancelled = xp.where(error_model.may_jump, xp.minimum(cancelled, most), cancelled)
        rounding = xp.maximum(rounding + limits.eps * cancelled, limits.tiny)
        if error_model.measured_rounding is not None:
            rounding = rounding + error_model.measured_rounding
        effective = count * safe_ratio(moments.magnitude**2, moments.variance + moments.mean**2)
        return cls(moments.mean * summary.scale, sampling, xp.where(hit, rounding, 0), effective, freedom)

    @property
    def stderr(self) -> Float[Array, ""]:
        return array_library(self).hypot(self.sampling, self.rounding)
