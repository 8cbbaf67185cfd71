"""The status of one level's figures."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32

from jaxmc.api.expectation import OneStep
from jaxmc.api.tail.passes import Reading
from jaxmc.api.tail.pilot import Aim, Bracket
from jaxmc.api.tail.target import Tail
from jaxmc.core.integrand import ErrorHints
from jaxmc.core.results.estimate import Figure
from jaxmc.core.results.status import Status
from jaxmc.engine.verdict.judgement import LEAST_EFFECTIVE_SAMPLES, first_fault, judge
from jaxmc.engine.verdict.tolerance import Assessment


class TailVerdict(NamedTuple):
    quantile: Figure
    shortfall: Figure
    status: Int32[Array, ""]


def judge_tail(
    loss: OneStep, tail: Tail, bracket: Bracket, aim: Aim, reading: Reading, plain_losses: Array, valid: Array
) -> TailVerdict:
    """The engine judges the means of the importance and of the excess. The pilot's evidence is about the first."""
    models = aim.error_model, aim.error_model._replace(evidence=None)
    importance, excess = (
        judge(Assessment(model, None, None, None), [reading.summary.output(index)], valid, aim.settled).status
        for index, model in enumerate(models)
    )
    has_searched = np.bool_(aim.error_model.evidence is not None)
    return _combined(importance, excess, reading, bracket, tail, loss.hints, plain_losses, has_searched)


@jax.jit
def _combined(
    importance: Int32[Array, ""],
    excess: Int32[Array, ""],
    reading: Reading,
    bracket: Bracket,
    tail: Tail,
    hints: ErrorHints,
    plain_losses: Array,
    has_searched: Bool[Array, ""],
) -> TailVerdict:
    def either(status: Status) -> Bool[Array, ""]:
        return (importance == int(status)) | (excess == int(status))

    # No loss above the quantile is what a cap gives, but also what a missed event gives. It is believed only after a
    # fair look, and only of a loss that was seen to vary, or that is plainly a constant.
    quantile = reading.quantile.value
    has_looked = has_searched | (reading.summary.draws.to_float() * tail.chance >= LEAST_EFFECTIVE_SAMPLES)
    has_cap = (plain_losses < quantile).any() | ((quantile != 0) & (not hints.may_jump))
    is_blind = (excess == int(Status.NO_HITS)) & ~(hints.is_deterministic | (has_looked & has_cap))
    is_sparse = (reading.heaviest * LEAST_EFFECTIVE_SAMPLES > 1) | jnp.isinf(reading.quantile.stderr)
    is_invalid = either(Status.INVALID_INPUT)
    is_broken = either(Status.NON_FINITE) | ~bracket.is_finite | ~jnp.isfinite(reading.shortfall.value)
    faults = {
        Status.INVALID_INPUT: is_invalid,
        Status.NON_FINITE: is_broken,
        Status.DIVERGED: either(Status.DIVERGED) & (excess != int(Status.NO_HITS)),
        Status.NO_HITS: is_blind & ~is_sparse,
        Status.HEAVY_TAIL: either(Status.HEAVY_TAIL),
        Status.MISSED_REGION: either(Status.MISSED_REGION) | (reading.is_short & ~is_sparse),
        Status.FEW_HITS: either(Status.FEW_HITS) | is_sparse,
    }

    def vetted(figure: Figure) -> Figure:
        stderr = jnp.where(is_blind | (reading.heaviest > 1), np.inf, figure.stderr)
        return Figure(*(jnp.where(is_invalid | is_broken, np.nan, x) for x in (figure.value, stderr)))

    return TailVerdict(vetted(reading.quantile), vetted(reading.shortfall), first_fault(jnp, faults))
