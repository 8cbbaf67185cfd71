"""From the records of the iterations to the estimates and their errors, with the status that they have earned."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxmc.core.dual import array_library, jit_if_traced
from jaxmc.core.numerics import safe_ratio
from jaxmc.core.results.history import History
from jaxmc.core.results.status import Status
from jaxmc.engine.verdict.accuracy import FIXED_ROUNDINGS, UNSEEN_PATHS
from jaxmc.engine.verdict.judgement import DOMINANT_SHARE, INFINITE_VARIANCE, LEAST_EFFECTIVE_SAMPLES, first_fault
from jaxmc.engine.verdict.tail import tail_index
from jaxmc.population.loop import Record
from jaxmc.population.tally import Pooled, cumulated, each_iteration


class PopulationVerdict(NamedTuple):
    value: Float[Array, " rows"]
    stderr: Float[Array, " rows"]
    log_normaliser: Float[Array, ""]
    log_normaliser_stderr: Float[Array, ""]
    history: History
    status: Int32[Array, ""]


@jit_if_traced
def judge(records: Record, valid: Bool[Array, ""], dim: int, normalised: bool, may_jump: bool) -> PopulationVerdict:
    """`valid` says whether the inputs passed their checks, and `may_jump` whether `h` may be discontinuous."""
    xp, estimate, normaliser = array_library(records, valid), cumulated(records.h), cumulated(records.normaliser)
    eps, unit = np.finfo(estimate.value.dtype).eps, xp.exp(estimate.log_unit)
    log_normaliser = _logarithm(normaliser)[0]
    # A log density is rounded in proportion to its size, which grows with the dimension. A ratio of weights cancels
    # the part that they all share.
    rounding = eps * (FIXED_ROUNDINGS + xp.where(normalised, dim + xp.abs(estimate.log_unit), 0))
    # What is left is random from particle to particle, and biases the estimate by about its variance.
    rounding = rounding + xp.nan_to_num(eps * log_normaliser, neginf=0) ** 2 / 12
    unseen = xp.where(may_jump, UNSEEN_PATHS / records.h.particles.sum(), 0)
    stderr = xp.hypot(estimate.stderr, xp.hypot(rounding, unseen) * estimate.size) * unit
    stderr = xp.where(estimate.size > 0, xp.maximum(stderr, np.finfo(stderr.dtype).tiny), np.inf)
    relative_error = safe_ratio(normaliser.stderr, normaliser.value)[0]
    log_stderr = xp.hypot(relative_error, eps * (FIXED_ROUNDINGS + dim + xp.abs(log_normaliser)))

    value = estimate.value * unit
    finite = (sum(counts[-1] for counts in records.faults) == 0) & xp.isfinite(value).all()
    divides = xp.logical_not(normalised)
    found = {
        Status.INVALID_INPUT: ~valid,
        Status.NON_FINITE: ~finite,
        Status.NO_HITS: (estimate.size == 0).any() | (records.effective_samples[-1] == 0),
        Status.HEAVY_TAIL: _heavy_tail(estimate) | (divides & _heavy_tail(normaliser)),
        Status.FEW_HITS: _few_hits(estimate) | (divides & _few_hits(normaliser)),
    }
    figures = (xp.where(valid & finite, figure, np.nan) for figure in (value, stderr, log_normaliser, log_stderr))
    return PopulationVerdict(*figures, history=_history(records), status=first_fault(xp, found))


def _history(records: Record) -> History:
    xp, estimates = array_library(records), each_iteration(records.h)
    unit, particles = xp.exp(estimates.log_unit), records.h.particles.sum(axis=-1)
    variance = xp.where(estimates.size > 0, (estimates.stderr * unit * xp.sqrt(particles)) ** 2, np.inf)
    log_normaliser = _logarithm(each_iteration(records.normaliser))[:, 0]
    diagnostics = records.effective_samples, records.perplexity, log_normaliser
    return History(records.weights, estimates.value * unit, variance, *diagnostics)


def _logarithm(estimate: Pooled) -> Array:
    return estimate.log_unit + array_library(estimate).log(estimate.value)


def _few_hits(estimate: Pooled) -> Bool[Array, ""]:
    return estimate.effective_samples.min() < LEAST_EFFECTIVE_SAMPLES


def _heavy_tail(estimate: Pooled) -> Bool[Array, ""]:
    """Judged on the entry of h in which a single particle has the largest share of the variance."""
    peaks = estimate.peaks[:, estimate.peaks.max(axis=(0, 2, 3)).argmax()].ravel()
    return (tail_index(peaks) > INFINITE_VARIANCE) & (peaks.max() ** 2 > DOMINANT_SHARE)
