"""From a summary to a value and its error, with the status that it has earned."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, jit_if_traced
from jaxmc.core.numerics import matmul, safe_ratio
from jaxmc.core.results.status import Status
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.accuracy import UNSEEN_STRATA, Accuracy, ErrorModel, spread_of_replicates
from jaxmc.engine.verdict.tail import tail_index
from jaxmc.engine.verdict.tolerance import Assessment

LEAST_EFFECTIVE_SAMPLES = 10
# A tail is heavy when the fit says that the variance is infinite and the sample bears it out, with one draw
# carrying this share of the squared deviations. The fit alone is too noisy, and is fooled by discrete payoffs.
INFINITE_VARIANCE = 0.5
DOMINANT_SHARE = 0.05
# In standard errors: a gap between two parts of a run that chance does not explain, and a bias worth a status.
_IRRECONCILABLE = 6
_NOTABLE = 2
# Beyond this share of the mean size, rounding is no small perturbation, and may have made the value what it is.
_MOST_ROUNDING = 0.1


class ErrorParts(NamedTuple):
    """What it takes to find the error of a sum of estimates, or of the difference of two on the same paths.

    Attributes:
        deviations: of each replicate's estimate from the value. There are none without replicates.
        bias: the allowance for errors that are not random, and that other estimates may share.
        unseen: what no replicate shows: rounding, and jumps that no path met.
        heaviest: what the heaviest path added to the value.
    """

    deviations: Float[Array, " replicates"]
    bias: Float[Array, ""]
    unseen: Float[Array, ""]
    heaviest: Float[Array, ""]


class Verdict(NamedTuple):
    """For several outputs, every field but `draws` has a row for each."""

    value: Float[Array, ""]
    stderr: Float[Array, ""]
    effective_samples: Float[Array, ""]
    tail_index: Float[Array, ""]
    gain: Float[Array, ""]
    """Crude sampling's variance per path over this variance per draw."""
    status: Int32[Array, ""]
    draws: Count
    freedom: Float[Array, ""]
    step_error: Float[Array, ""]
    """The part of `stderr` that comes from extrapolating in the time step."""
    leftover: Float[Array, ""]
    """As in `Extrapolation`."""
    parts: ErrorParts
    correlation: Float[Array, "outputs outputs"] | None
    """Of the errors of several outputs."""


@jit_if_traced
def judge(assessment: Assessment, runs: Sequence[Any], valid: Bool[Array, ""], settled: Bool[Array, ""]) -> Verdict:
    """`valid` says whether the inputs passed their checks, and `settled` whether the learning ended well."""
    xp, error_model, tolerance = (
        array_library(assessment, runs, valid, settled),
        assessment.error_model,
        assessment.tolerance,
    )
    parts, error = assessment.parts(runs), assessment.error(runs)
    summary = functools.reduce(Summary.merge, parts)
    accuracy, moments = error.base, summary.moments
    tail = tail_index(summary.peaks)
    largest_deviation = summary.largest / summary.scale - xp.abs(moments.mean)
    share = safe_ratio(largest_deviation**2, moments.variance * summary.draws.to_float())
    gain = 1 + xp.where(moments.crude_excess == 0, 0, moments.crude_excess / moments.variance / summary.scale)
    if summary.replicates:
        spread = xp.maximum(spread_of_replicates(summary), np.finfo(gain.dtype).eps * moments.magnitude)
        further = safe_ratio(moments.variance / summary.draws.to_float(), spread**2)
        gain *= xp.where(error_model.stratified & (further > 0), further, 1)
    is_modest = error_model.may_be_hedged & (largest_deviation < moments.magnitude)
    looks_heavy = (tail > INFINITE_VARIANCE) & (share > DOMINANT_SHARE) & ~is_modest
    unreached = 0.0 if error_model.evidence is None else error_model.evidence.unreached(summary)
    usable = valid & xp.isfinite(accuracy.value)
    measured = 0.0 if error_model.measured_rounding is None else error_model.measured_rounding

    faults = {
        Status.INVALID_INPUT: ~valid,
        Status.NON_FINITE: ~xp.isfinite(accuracy.value),
        Status.WRONG_WEIGHTS: error_model.has_wrong_weights,
        Status.DIVERGED: ~settled | _disagree(parts, error_model),
        Status.NO_HITS: ~error_model.is_deterministic & (moments.magnitude == 0),
        Status.HEAVY_TAIL: ~error_model.is_deterministic & (error_model.infinite_variance | looks_heavy),
        Status.MISSED_REGION: unreached > _NOTABLE * error.stderr,
        Status.FEW_HITS: ~error_model.is_deterministic & (accuracy.effective_samples < LEAST_EFFECTIVE_SAMPLES),
    }
    faults[Status.STEP_BIAS] = ~error.steps.converges
    if tolerance is not None:
        allowed = tolerance.allowed_stderr(error)
        missed = ~(error.stderr <= allowed)
        # Nothing can meet a relative tolerance on a value of 0, so blame neither the type nor the steps.
        is_within_reach = (error.systematic < allowed) | (xp.abs(error.value) < 4 * error.sampling)
        faults[Status.STEP_BIAS] |= missed & ~is_within_reach & (error.steps.proven > accuracy.rounding)
        faults[Status.TOLERANCE_NOT_MET] = missed & is_within_reach
        faults[Status.PRECISION_LIMIT] = missed

    # Rounding that swamps the value is the cause of whatever else is wrong with the draws.
    is_swamped = ~(measured <= _MOST_ROUNDING * moments.magnitude * summary.scale) & usable
    status = xp.where(is_swamped, int(Status.PRECISION_LIMIT), first_fault(xp, faults))

    heaviest = summary.largest / summary.draws.to_float()
    unseen = xp.hypot(xp.where(error_model.may_jump, UNSEEN_STRATA * heaviest, 0), error.steps.unseen)
    deviations = summary.deviations + error.steps.deviations if summary.replicates else summary.deviations

    return Verdict(
        value=xp.where(usable, error.value, np.nan),
        stderr=xp.where(usable, error.stderr, np.nan),
        effective_samples=accuracy.effective_samples,
        tail_index=tail,
        gain=xp.maximum(gain, 0),
        status=status,
        draws=summary.draws,
        freedom=accuracy.freedom,
        step_error=functools.reduce(xp.hypot, error.steps.samplings, error.steps.allowance),
        leftover=error.steps.leftover,
        parts=ErrorParts(deviations, error.steps.allowance, xp.hypot(accuracy.rounding, unseen), heaviest),
        correlation=None if summary.covariance is None else _correlation(summary, deviations, error_model.stratified),
    )


def _correlation(summary: Summary, deviations: Array, is_stratified: Any) -> Float[Array, "outputs outputs"]:
    """That of the sampling errors. An output that has none is taken to be independent of the rest."""
    xp, covariance = array_library(summary, deviations, is_stratified), summary.covariance
    assert covariance is not None
    if summary.replicates:
        centred = (deviations - deviations.mean(axis=1, keepdims=True)) / summary.scale[:, None]
        covariance = xp.where(is_stratified, matmul(centred, centred.T), covariance)
    units = safe_ratio(1, xp.sqrt(xp.diagonal(covariance)))
    return xp.where(np.eye(len(units), dtype=bool), 1, xp.clip(covariance * units[:, None] * units[None], -1, 1))


def first_fault(xp: Any, faults: dict[Status, Any]) -> Int32[Array, ""]:
    """The first status whose condition holds, or OK."""
    status = xp.asarray(int(Status.OK), np.int32)
    for code, found in reversed(faults.items()):
        status = xp.where(found, int(code), status)
    return status


def _disagree(parts: list[Summary], error_model: ErrorModel) -> Any:
    if len(parts) == 1:
        return np.False_
    first, second = (Accuracy.of(part, error_model) for part in parts)
    xp = array_library(first, second)
    # A part without a hit has no error bar of its own. Drawn like the other, it would have had this one.
    ratio = xp.sqrt(parts[0].draws.to_float() / parts[1].draws.to_float())
    error = xp.hypot(first.stderr, xp.where(xp.isinf(second.stderr), first.stderr * ratio, second.stderr))
    return xp.abs(first.value - second.value) > _IRRECONCILABLE * error
