"""From a summary to an estimate, with the status that it has earned."""

import jax.numpy as jnp
from jaxtyping import Array, Int32

from jaxmc.engine.accuracy import Accuracy, Tolerance
from jaxmc.engine.jobs import Job
from jaxmc.engine.summary import Summary
from jaxmc.engine.tail import tail_index
from jaxmc.estimate import Diagnostics
from jaxmc.numerics import safe_ratio
from jaxmc.status import Status

_LEAST_EFFECTIVE_SAMPLES = 10
# A tail is heavy when the fit says that the variance is infinite and the sample bears it out, with one draw
# carrying this share of the squared deviations. The fit alone is too noisy, and is fooled by discrete payoffs.
_INFINITE_VARIANCE = 0.5
_DOMINANT_SHARE = 0.1


def judge(
    summary: Summary, job: Job, tolerance: Tolerance | None
) -> tuple[Accuracy, Diagnostics, Int32[Array, ""]]:
    accuracy, moments, certain = Accuracy.of(summary, job), summary.moments, job.integrand.certain
    tail = tail_index(summary.peaks)
    largest_deviation = summary.peaks.max() / summary.scale - jnp.abs(moments.mean)
    share = safe_ratio(largest_deviation**2, moments.variance * summary.count.to_float())

    crude_over_ours = 1 + safe_ratio(moments.crude_excess, moments.variance) / summary.scale
    all_variance_removed = (moments.variance == 0) & (moments.crude_excess > 0)
    gain = jnp.where(all_variance_removed, jnp.inf, jnp.maximum(crude_over_ours, 0) / job.sampler.group)

    faults = {
        Status.NON_FINITE: ~jnp.isfinite(accuracy.value),
        Status.NO_HITS: ~certain & (moments.magnitude == 0),
        Status.HEAVY_TAIL: ~certain & (tail > _INFINITE_VARIANCE) & (share > _DOMINANT_SHARE),
        Status.FEW_HITS: ~certain & (accuracy.effective_samples < _LEAST_EFFECTIVE_SAMPLES),
    }
    if tolerance is not None:
        missed = ~tolerance.is_met(accuracy)
        faults[Status.TOLERANCE_NOT_MET] = missed & tolerance.is_reachable(accuracy)
        faults[Status.PRECISION_LIMIT] = missed
    status = jnp.asarray(int(Status.OK), jnp.int32)
    for code, found in reversed(faults.items()):
        status = jnp.where(found, int(code), status)
    return accuracy, Diagnostics(accuracy.effective_samples, tail, gain), status
