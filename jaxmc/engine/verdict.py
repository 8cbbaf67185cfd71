"""From a summary to a value and its error, with the status that it has earned."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxmc.eager import array_library, jit_if_traced
from jaxmc.engine.accuracy import Accuracy, Prior, Tolerance
from jaxmc.engine.summary import Summary
from jaxmc.engine.tail import tail_index
from jaxmc.numerics import safe_ratio
from jaxmc.status import Status

_LEAST_EFFECTIVE_SAMPLES = 10
# A tail is heavy when the fit says that the variance is infinite and the sample bears it out, with one draw
# carrying this share of the squared deviations. The fit alone is too noisy, and is fooled by discrete payoffs.
_INFINITE_VARIANCE = 0.5
_DOMINANT_SHARE = 0.05


class Verdict(NamedTuple):
    value: Float[Array, ""]
    stderr: Float[Array, ""]
    effective_samples: Float[Array, ""]
    tail_index: Float[Array, ""]
    gain: Float[Array, ""]
    """Crude sampling's variance per path over this variance per draw."""
    status: Int32[Array, ""]


@jit_if_traced
def judge(summary: Summary, prior: Prior, tolerance: Tolerance | None, valid: Bool[Array, ""]) -> Verdict:
    """`valid` says whether the inputs passed their checks."""
    xp, accuracy, moments = array_library(summary), Accuracy.of(summary, prior), summary.moments
    tail = tail_index(summary.peaks)
    largest_deviation = summary.peaks.max() / summary.scale - xp.abs(moments.mean)
    share = safe_ratio(largest_deviation**2, moments.variance * summary.draws.to_float())
    gain = 1 + xp.where(moments.crude_excess == 0, 0, moments.crude_excess / moments.variance / summary.scale)

    faults = {
        Status.INVALID_INPUT: ~valid,
        Status.NON_FINITE: ~xp.isfinite(accuracy.value),
        Status.NO_HITS: ~prior.certain & (moments.magnitude == 0),
        Status.HEAVY_TAIL: ~prior.certain & (tail > _INFINITE_VARIANCE) & (share > _DOMINANT_SHARE),
        Status.FEW_HITS: ~prior.certain & (accuracy.effective_samples < _LEAST_EFFECTIVE_SAMPLES),
    }
    if tolerance is not None:
        missed = ~tolerance.is_met(accuracy)
        # No type can meet a relative tolerance on a value of 0, so do not blame this one.
        may_be_zero = xp.abs(accuracy.value) < 4 * accuracy.sampling
        faults[Status.TOLERANCE_NOT_MET] = missed & (tolerance.is_reachable(accuracy) | may_be_zero)
        faults[Status.PRECISION_LIMIT] = missed
    status = xp.asarray(int(Status.OK), np.int32)
    for code, found in reversed(faults.items()):
        status = xp.where(found, int(code), status)

    usable = valid & xp.isfinite(accuracy.value)
    value, stderr = (xp.where(usable, figure, np.nan) for figure in (accuracy.value, accuracy.stderr))
    return Verdict(value, stderr, accuracy.effective_samples, tail, xp.maximum(gain, 0), status)
