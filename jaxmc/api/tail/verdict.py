"""The status of one level's figures."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32

from jaxmc.api.expectation import OneStep
from jaxmc.api.tail.passes import Reading
from jaxmc.api.tail.pilot import Aim, QuantileBracket
from jaxmc.api.tail.target import Tail
from jaxmc.core.elementary import log
from jaxmc.core.integrand import ErrorHints
from jaxmc.core.programs import host_stage
from jaxmc.core.results.estimate import Figure
from jaxmc.core.results.status import Status
from jaxmc.engine.verdict.accuracy import UNSEEN_PATHS
from jaxmc.engine.verdict.evidence import PilotEvidence, SearchHits
from jaxmc.engine.verdict.judgement import LEAST_EFFECTIVE_SAMPLES, first_fault, judge
from jaxmc.engine.verdict.tolerance import Assessment

_STRAY_WEIGHT = 10


class TailVerdict(NamedTuple):
    quantile: Figure
    shortfall: Figure
    status: Int32[Array, ""]


def judge_tail(
    loss: OneStep, tail: Tail, bracket: QuantileBracket, aim: Aim, reading: Reading, plain_losses: Array, valid: Array
) -> TailVerdict:
    """The engine judges the means of the importance and of the excess. What the pilot found is about the first."""
    evidence = aim.error_model.evidence
    if isinstance(evidence, PilotEvidence) and evidence.search_hits is not None:
        evidence = evidence._replace(search_hits=_strays(evidence.search_hits))
    models = (
        aim.error_model._replace(evidence=evidence),
        aim.error_model._replace(evidence=None, measured_rounding=None),
    )
    importance, excess = (
        judge(Assessment(model, None, None, None), [reading.summary.output(index)], valid, aim.settled).status
        for index, model in enumerate(models)
    )
    has_searched = np.bool_(evidence is not None)
    return _combined(importance, excess, reading, bracket, tail, loss.hints, plain_losses, has_searched)


@host_stage
def _strays(hits: SearchHits) -> SearchHits:
    """Keep as signs of another region only the hits that the proposal draws far less often than plain sampling does.

    A convex loss, such as a sum of lognormals, is raised by widening alone. The hits of a wide stage then fall short of
    the region, though they lie on its side.
    """
    # A share goes as h^(1 / variance), and the least h is about 1.
    log_shares = log(hits.shares)
    log_importance = hits.variance * (log_shares - jnp.where(hits.shares > 0, log_shares, 0).min())
    is_stray = hits.log_values - log_importance > math.log(_STRAY_WEIGHT)
    return hits._replace(log_values=jnp.where(is_stray, hits.log_values, -np.inf))


@host_stage
def _combined(
    importance: Int32[Array, ""],
    excess: Int32[Array, ""],
    reading: Reading,
    bracket: QuantileBracket,
    tail: Tail,
    hints: ErrorHints,
    plain_losses: Array,
    has_searched: Bool[Array, ""] | np.bool_,
) -> TailVerdict:
    def either(status: Status) -> Bool[Array, ""]:
        return (importance == int(status)) | (excess == int(status))

    # No loss above the quantile is what a cap gives, but also what a missed event gives. It is believed only after a
    # fair look, and only of a loss that was seen to vary, or that is plainly a constant.
    is_capped, top = excess == int(Status.NO_HITS), reading.shortfall.value
    plain_mass = 1 / tail.chance / reading.summary.draws.to_float()
    gap = top - jnp.where(plain_losses < top, plain_losses, -np.inf).max()
    has_looked = has_searched | (plain_mass * LEAST_EFFECTIVE_SAMPLES <= 1)
    has_cap = jnp.isfinite(gap) | ((top != 0) & (not hints.may_jump))
    is_blind = is_capped & ~(hints.is_deterministic | (has_looked & has_cap))
    # Even so, a few paths might have reached a further atom, as far above as the last is below.
    path_mass = jnp.where(has_searched | (reading.heaviest > 0), reading.heaviest, plain_mass)
    unseen = jnp.where(is_capped & jnp.isfinite(gap), UNSEEN_PATHS * path_mass * gap, 0)
    shortfall = Figure(top, jnp.hypot(reading.shortfall.stderr, unseen))

    is_sparse = (reading.heaviest * LEAST_EFFECTIVE_SAMPLES > 1) | jnp.isinf(reading.quantile.stderr)
    is_invalid = either(Status.INVALID_INPUT)
    is_broken = either(Status.NON_FINITE) | ~bracket.is_finite | ~jnp.isfinite(reading.shortfall.value)
    faults = {
        Status.INVALID_INPUT: is_invalid,
        Status.NON_FINITE: is_broken,
        Status.PRECISION_LIMIT: either(Status.PRECISION_LIMIT),
        Status.WRONG_WEIGHTS: either(Status.WRONG_WEIGHTS),
        Status.DIVERGED: either(Status.DIVERGED),
        Status.NO_HITS: is_blind & ~is_sparse,
        Status.HEAVY_TAIL: either(Status.HEAVY_TAIL) | reading.may_be_infinite,
        Status.MISSED_REGION: either(Status.MISSED_REGION) | (reading.is_short & ~is_sparse),
        Status.FEW_HITS: either(Status.FEW_HITS) | is_sparse,
    }

    def vetted(figure: Figure) -> Figure:
        stderr = jnp.where(is_blind | reading.is_short | (reading.heaviest > 1), np.inf, figure.stderr)
        return Figure(*(jnp.where(is_invalid | is_broken, np.nan, x) for x in (figure.value, stderr)))

    return TailVerdict(vetted(reading.quantile), vetted(shortfall), first_fault(jnp, faults))
