"""From the records of the iterations to the estimates and their errors, with the status that they have earned."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxmc.core.dual import array_library, jit_if_traced
from jaxmc.core.numerics import safe_ratio
from jaxmc.core.results.status import Status
from jaxmc.engine.verdict.accuracy import FIXED_ROUNDINGS, UNSEEN_PATHS
from jaxmc.engine.verdict.judgement import DOMINANT_SHARE, INFINITE_VARIANCE, LEAST_EFFECTIVE_SAMPLES, first_fault
from jaxmc.engine.verdict.tail import tail_index
from jaxmc.population.loop import Record
from jaxmc.population.result import PopulationHistory
from jaxmc.population.tally import Pooled, cumulated, each_iteration

# In standard errors: a surplus that chance does not explain.
_PROVEN = 5


class PopulationVerdict(NamedTuple):
    value: Float[Array, " rows"]
    stderr: Float[Array, " rows"]
    log_normaliser: Float[Array, ""]
    log_normaliser_stderr: Float[Array, ""]
    history: PopulationHistory
    status: Int32[Array, ""]


@jit_if_traced
def judge(records: Record, valid: Bool[Array, ""], dim: int, normalised: bool, may_jump: bool) -> PopulationVerdict:
    """`valid` says whether the inputs passed their checks, and `may_jump` whether `h` may be discontinuous."""
    xp, (counted, arrived) = array_library(records, valid), _at_target(records)
    estimate, normaliser = cumulated(records.h, counted), cumulated(records.normaliser, counted)
    eps, unit = np.finfo(estimate.value.dtype).eps, xp.exp(estimate.log_unit)
    log_normaliser = _logarithm(normaliser)[0]
    # A log density is rounded in proportion to its size, which grows with the dimension. A ratio of weights cancels
    # the part that they all share.
    rounding = eps * (FIXED_ROUNDINGS + xp.where(normalised, dim + xp.abs(estimate.log_unit), 0))
    # What is left is random from particle to particle, and biases the estimate by about its variance.
    rounding = rounding + xp.nan_to_num(eps * log_normaliser, neginf=0) ** 2 / 12
    particles = records.h.particles if counted is None else xp.where(counted[:, None, None], records.h.particles, 0)
    unseen = xp.where(may_jump, UNSEEN_PATHS / particles.sum(), 0)
    stderr = xp.hypot(estimate.stderr, xp.hypot(rounding, unseen) * estimate.size) * unit
    stderr = xp.where(estimate.size > 0, xp.maximum(stderr, np.finfo(stderr.dtype).tiny), np.inf)
    relative_error = safe_ratio(normaliser.stderr, normaliser.value)[0]
    log_stderr = xp.hypot(relative_error, eps * (FIXED_ROUNDINGS + dim + xp.abs(log_normaliser)))
    stderr, log_stderr = (xp.where(arrived, error, np.inf) for error in (stderr, log_stderr))

    value = estimate.value * unit
    finite = (sum(counts[-1] for counts in records.faults) == 0) & xp.isfinite(value).all()
    needs_normaliser = xp.logical_not(normalised) | (counted is not None)
    hits = records.effective_samples[-1] > 0
    found = {
        Status.INVALID_INPUT: ~valid,
        Status.NON_FINITE: ~finite,
        Status.DIVERGED: ~arrived & hits,
        Status.NO_HITS: (estimate.size == 0).any() | ~hits,
        Status.HEAVY_TAIL: _heavy_tail(estimate) | (needs_normaliser & _heavy_tail(normaliser)),
        Status.MISSED_REGION: _left_behind(records, log_normaliser) | _found_late(records, counted, log_normaliser),
        Status.FEW_HITS: _few_hits(estimate) | (needs_normaliser & _few_hits(normaliser)),
    }
    figures = (xp.where(valid & finite, figure, np.nan) for figure in (value, stderr, log_normaliser, log_stderr))
    return PopulationVerdict(*figures, history=_history(records), status=first_fault(xp, found))


def _at_target(records: Record) -> tuple[Bool[Array, " iterations"] | None, Any]:
    """The iterations that count under tempering, and whether there are any. If not, the last stands in.

    The first to reach a temperature of 1 does not count: it did so because its weights looked good.
    """
    if records.temperature is None:
        return None, np.True_
    xp = array_library(records)
    counted = xp.concatenate([np.zeros(1, bool), records.temperature[:-1] == 1])
    return xp.concatenate([counted[:-1], np.ones(1, bool)]), counted[-1]


def _left_behind(records: Record, log_normaliser: Float[Array, ""]) -> Any:
    """Whether a climber would outweigh a whole iteration, if the last kernels were to draw it."""
    if records.heaviest is None:
        return np.False_
    return records.heaviest[-1] > log_normaliser + array_library(records).log(records.h.particles[-1].sum())


def _found_late(records: Record, counted: Bool[Array, " iterations"] | None, log_normaliser: Float[Array, ""]) -> Any:
    """Whether the last few iterations found clearly more mass than all together, so that the earlier missed a mode.

    Those that missed it look the more precise, and outweigh the rest.
    """
    if counted is None:
        return np.False_
    xp, each = array_library(records), each_iteration(records.normaliser)
    unit = xp.exp(each.log_unit - log_normaliser)
    terms = xp.where(counted[None, :, None], xp.stack([each.value * unit - 1, (each.stderr * unit) ** 2]), 0)
    surplus, variance = xp.cumsum(terms[:, ::-1], axis=1)
    return (surplus > _PROVEN * xp.sqrt(variance)).any()


def _history(records: Record) -> PopulationHistory:
    xp, estimates = array_library(records), each_iteration(records.h)
    unit, particles = xp.exp(estimates.log_unit), records.h.particles.sum(axis=-1)
    variance = xp.where(estimates.size > 0, (estimates.stderr * unit * xp.sqrt(particles)) ** 2, np.inf)
    log_normaliser = _logarithm(each_iteration(records.normaliser))[:, 0]
    diagnostics = records.effective_samples, records.perplexity, log_normaliser
    return PopulationHistory(records.weights, estimates.value * unit, variance, *diagnostics, records.temperature)


def _logarithm(estimate: Pooled) -> Array:
    return estimate.log_unit + array_library(estimate).log(estimate.value)


def _few_hits(estimate: Pooled) -> Bool[Array, ""]:
    return estimate.effective_samples.min() < LEAST_EFFECTIVE_SAMPLES


def _heavy_tail(estimate: Pooled) -> Bool[Array, ""]:
    """Judged on the entry of h in which a single particle has the largest share of the variance."""
    peaks = estimate.peaks[:, estimate.peaks.max(axis=(0, 2, 3)).argmax()].ravel()
    return (tail_index(peaks) > INFINITE_VARIANCE) & (peaks.max() ** 2 > DOMINANT_SHARE)
