"""The whole error of a run, and how many more draws of each kind a tolerance needs."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, jit_if_traced
from jaxmc.core.ladder import Ladder
from jaxmc.core.module import FastModule
from jaxmc.core.results.estimate import student_errors
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.accuracy import Accuracy, ErrorModel
from jaxmc.engine.verdict.extrapolation import Extrapolation

# A run to a tolerance looks at its error only a few times, and never on thin evidence, because stopping at
# the first dip of a noisy variance would favour error bars that are too small.
FIRST_LOOK = 1 << 14
_EFFECTIVE_SAMPLES_TO_STOP = 200
_LEAST_GROWTH, _MOST_GROWTH = 1.1, 16.0
_MARGIN = 1.05
_GRANULE = 1 << 12


# Under a tolerance, a bias above this share of the allowed error leaves too little of it for sampling.
_MOST_BIAS = 0.7


class Tolerance(NamedTuple):
    """A bound on the 95% half-width. Meeting either part is enough."""

    relative: Float[Array, ""]
    absolute: Float[Array, ""]

    def allowed_stderr(self, error: "TotalError") -> Float[Array, ""]:
        half_width = array_library(self, error).maximum(self.absolute, self.relative * abs(error.value))
        return half_width / student_errors(0.95, error.base.freedom)


class TotalError(NamedTuple):
    """An estimate on level 0, and its extrapolation to continuous time."""

    base: Accuracy
    steps: Extrapolation

    @property
    def value(self) -> Float[Array, ""]:
        return self.base.value + self.steps.correction

    @property
    def samplings(self) -> list[Float[Array, ""]]:
        """The error of each independent run."""
        return [self.base.sampling, *self.steps.samplings]

    @property
    def sampling(self) -> Float[Array, ""]:
        return functools.reduce(array_library(self).hypot, self.samplings)

    @property
    def systematic(self) -> Float[Array, ""]:
        """What more draws are sure not to reduce."""
        return array_library(self).hypot(self.base.rounding, self.steps.proven)

    @property
    def stderr(self) -> Float[Array, ""]:
        return functools.reduce(array_library(self).hypot, (self.sampling, self.base.rounding, self.steps.allowance))


class Assessment(FastModule):
    """All that is needed to judge some runs, other than their summaries.

    Those come in a list: first the run on level 0, or None if the method's own draws were all, and then any runs of
    `Levels`.

    Attributes:
        head: the draws that the method made while it learned, and that count in the estimate.
        can_refine: whether a finer level is still to be had.
    """

    error_model: ErrorModel
    head: Summary | None
    tolerance: Tolerance | None
    ladder: Ladder | None
    can_refine: bool = eqx.field(static=True, default=False)

    def parts(self, runs: Sequence[Any]) -> list[Summary]:
        """The summaries on level 0."""
        return [part for part in (self.head, runs[0]) if part is not None]

    def error(self, runs: Sequence[Any]) -> TotalError:
        base = functools.reduce(Summary.merge, self.parts(runs))
        steps = Extrapolation.of(runs[1:], self.ladder, base, self.error_model)
        return TotalError(Accuracy.of(base, self.error_model), steps)

    def needs_finer_steps(self, error: TotalError) -> Bool[Array, ""]:
        needed = ~error.steps.converges
        if self.tolerance is not None:
            # The value may yet prove larger, and with it a relative tolerance.
            allowed = self.tolerance.allowed_stderr(error) + self.tolerance.relative * error.sampling
            needed |= error.steps.proven > array_library(error).maximum(_MOST_BIAS * allowed, error.base.rounding)
        return needed & array_library(error).isfinite(error.base.value)


@jit_if_traced
def needs_finer_steps(assessment: Assessment, runs: Sequence[Any]) -> Bool[Array, ""]:
    return assessment.needs_finer_steps(assessment.error(runs)).any()


@jit_if_traced
def next_looks(assessment: Assessment, caps: Sequence[Count], runs: Sequence[Any]) -> list[Count]:
    """For each run, the number of draws at which to look again. They are the present numbers if it is all over.

    Of several outputs, the one that needs most decides.
    """
    xp, error, tolerance = array_library(assessment, runs), assessment.error(runs), assessment.tolerance
    assert tolerance is not None
    allowed, systematic = tolerance.allowed_stderr(error), error.systematic
    # Out of reach, the best on offer is to sample until the systematic error is the larger.
    reachable = systematic < allowed
    wanted = xp.where(reachable, allowed * xp.sqrt(1 - (systematic / allowed) ** 2), systematic)
    precise = (error.stderr <= allowed) | (~reachable & (error.sampling <= wanted))
    thinness = xp.where(
        assessment.error_model.is_deterministic, 0, _EFFECTIVE_SAMPLES_TO_STOP / error.base.effective_samples
    )
    is_met = precise & (thinness <= 1)
    over = is_met.all() | ~xp.isfinite(error.value).all()
    if assessment.can_refine:
        over |= (assessment.needs_finer_steps(error) & (thinness <= 1)).any()

    draws = [sum(part.draws.to_float() for part in assessment.parts(runs)), *(run.draws.to_float() for run in runs[1:])]
    growths = _growths(error, draws, assessment.ladder, wanted)
    growths[0] = xp.maximum(growths[0], thinness)
    growths = [xp.where(is_met, 0, growth).max() for growth in growths]
    if len(runs) > 1:
        # Doubling one run is often enough. So only those that lag most grow now, among those that still may.
        growths = [
            xp.where(run is not None and run.draws.below(cap), growth, 0)
            for run, growth, cap in zip(runs, growths, caps, strict=True)
        ]
        most = xp.minimum(functools.reduce(xp.fmax, growths), 2)
        growths = [xp.where(growth >= most, growth, 0) for growth in growths]
    looks = []
    for run, whole, growth, cap in zip(runs, draws, growths, caps, strict=True):
        if run is None:
            looks.append(cap)
        else:
            look = _grown(run, whole, growth, assessment.error_model.stratified)
            looks.append(run.draws.where(over | (growth <= 1), look.where(look.below(cap), cap)))
    return looks


def _growths(error: TotalError, draws: list[Any], ladder: Ladder | None, wanted: Array) -> list[Array]:
    """The factor on each run's draws that reaches the `wanted` error at the least cost.

    As in Giles, "Multilevel Monte Carlo path simulation", each gets draws in proportion to √(variance / cost).
    """
    xp = array_library(error, draws, wanted)
    errors = [sampling / wanted for sampling in error.samplings]
    if ladder is None:
        return [_MARGIN * errors[0] ** 2]
    # Reserve up to half the variance for a bias that is not proven. Beyond that it must be measured better.
    unproven = xp.maximum((error.steps.allowance / wanted) ** 2 - (error.steps.proven / wanted) ** 2, 0)
    reserved = xp.minimum(unproven, 0.5)
    errors[-1] = xp.sqrt(errors[-1] ** 2 + unproven - reserved)
    costs = [1.0, *(ladder.raised(index).cost for index in range(len(errors) - 1))]
    efforts = [xp.sqrt(count * cost) for count, cost in zip(draws, costs, strict=True)]
    total = sum(own * effort for own, effort in zip(errors, efforts, strict=True)) / (1 - reserved)
    growths = [_MARGIN * own * total / effort for own, effort in zip(errors, efforts, strict=True)]
    # While level 0 has no hit, its error is infinite and the other runs can wait.
    return [growths[0], *(xp.where(xp.isfinite(total), growth, 0) for growth in growths[1:])]


def _grown(run: Summary, whole: Array, growth: Array, stratified: Array) -> Count:
    """The draws of `run` once `whole`, which also counts those of a head, has grown by about that factor."""
    xp = array_library(run, whole, growth, stratified)
    growth = xp.fmax(xp.fmin(growth, _MOST_GROWTH), _LEAST_GROWTH)
    draws = run.draws.to_float() + whole * (growth - 1)
    if run.replicates:
        # Only a power of two is balanced. Stratified points may cut the variance as fast as its cube.
        doublings = xp.maximum(xp.ceil(xp.log2(growth) / xp.where(stratified, 3, 1) - 0.25), 1)
        draws = xp.ldexp(run.draws.to_float(), doublings.astype(np.int32))
    return Count.of_float(xp.ceil(draws / _GRANULE) * _GRANULE)
