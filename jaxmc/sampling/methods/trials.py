"""Short runs of candidate proposals, one after another, and the choice of the least variance × cost."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from jaxmc.core.checks import replaced
from jaxmc.core.dual import array_library, cond, scan, switch
from jaxmc.core.numerics import safe_ratio, working_dtype
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.accuracy import spread_of_replicates
from jaxmc.engine.verdict.evidence import PilotEvidence
from jaxmc.sampling.proposals.auto import AutoProposal

# The most by which noise alone may put the pilot's second moment above a trial's.
_MOMENT_NOISE = 1.5
# A trial is short, so what it shows of Sobol points is noisy, and understates their gain in a long run.
_SOBOL_NOISE, _SOBOL_GROWTH = 1.25, 1.6
# By Markov's inequality, fewer than one trial in this many finds so many times the true mean. So where one finds that
# much more than another, the other is in a region that does not matter.
_NEGLIGIBLE = 1000.0
# All trials have the same true mean. One that falls so many standard errors short of another has missed rare paths,
# and with them most of its variance, unless the ratio of the two is so near 1 that rounding may explain it.
_SHORTFALL, _ROUNDING = 4.0, 1.01
# A trial with fewer effective paths than this has not measured its own variance.
_FEW_PATHS = 4
# The share of the mean that a candidate which is held to the evidence may leave out of its reach.
_UNREACHED = 0.02


class Candidate(NamedTuple):
    """Every field has the same shape in each, so that one compiled trial serves them all.

    Attributes:
        is_tried: false to skip it.
        log_moment: its second moment by the pilot's account.
        costs: of a path with Sobol points and without, in logarithms. Infinity rules a way out.
        evidence: what would show that a run of it had missed a region.
        is_on_probation: it is dropped if its trial is degenerate or misses a region, since little else speaks for it.
        spent: the paths that it took to learn, beyond the pilot's.
    """

    proposal: AutoProposal
    is_tried: Bool[Array, ""]
    log_moment: Float[Array, ""]
    costs: Float[Array, "2"]
    evidence: PilotEvidence
    is_on_probation: Bool[Array, ""]
    spent: UInt32[Array, ""] | np.uint32


class Standing(NamedTuple):
    """The best candidate so far, and what its trial showed. The figures are logarithms, but for the last three.

    Attributes:
        loss: variance × cost.
        magnitude: the mean of |f|.
        variance: of one independent draw.
        sobol_gain: that over the variance of a Sobol point.
        crude: the variance that plain sampling of the candidate's form would have.
        plain_crude: the same for the integrand's own form, if any trial has had it.
        mean: of the trial.
        stderr: of that mean, had its draws been independent.
        effective_paths: among those draws.
    """

    best: Candidate
    loss: Float[Array, ""]
    magnitude: Float[Array, ""]
    variance: Float[Array, ""]
    sobol_gain: Float[Array, ""]
    crude: Float[Array, ""]
    plain_crude: Float[Array, ""]
    mean: Float[Array, ""]
    stderr: Float[Array, ""]
    effective_paths: Float[Array, ""]

    @classmethod
    def untried(cls, candidate: Candidate) -> Self:
        figures = np.inf, -np.inf, np.inf, 0, np.nan, np.nan, 0, np.inf, 0
        return cls(candidate, *np.array(figures, working_dtype()))

    @classmethod
    def of(cls, candidate: Candidate, trial: Summary) -> Self:
        xp, moments = array_library(candidate, trial), trial.moments
        log_unit, draws, square = 2 * xp.log(trial.scale), trial.draws.to_float(), moments.variance + moments.mean**2
        variances = xp.stack([moments.variance, spread_of_replicates(trial) ** 2 * draws])
        # The pilot looked further afield. What it saw beyond the trial lies in rare paths, which no points can balance.
        unseen = xp.exp(xp.minimum(candidate.log_moment - log_unit, 40)) - _MOMENT_NOISE * square
        plain, stratified = xp.log(variances + xp.fmax(unseen, np.finfo(variances.dtype).tiny)) + log_unit
        gain = xp.maximum(plain - stratified - math.log(_SOBOL_NOISE), 0) * _SOBOL_GROWTH
        losses = xp.stack([plain - gain, plain]) + candidate.costs
        chosen = candidate._replace(
            proposal=replaced(candidate.proposal, sobol=(losses[0] <= losses[1]).astype(gain.dtype))
        )
        crude = xp.log(moments.variance * trial.scale + moments.crude_excess) + log_unit / 2
        figures = losses.min(), xp.log(moments.magnitude * trial.scale), plain, plain - stratified, crude
        plain_crude, stderr = xp.where(candidate.proposal.has_own_form, crude, np.nan), xp.exp(plain / 2) / draws**0.5
        effective_paths = draws * safe_ratio(moments.magnitude**2, square)
        found = cls(chosen, *figures, plain_crude, moments.mean * trial.scale, stderr, effective_paths)

        def is_suspect() -> Array:
            is_degenerate = effective_paths < _FEW_PATHS
            return is_degenerate | (candidate.evidence.unreached(trial) > _UNREACHED * moments.magnitude * trial.scale)

        is_void = ~(moments.magnitude > 0) | cond(xp, candidate.is_on_probation, is_suspect, lambda: xp.asarray(False))
        return cond(xp, is_void, lambda: cls.untried(candidate), lambda: found)

    @property
    def gain_of_form(self) -> Float[Array, ""]:
        """By how much the best's form alone, or its hedge, cuts the variance of plain sampling."""
        xp = array_library(self)
        gain = xp.exp(self.plain_crude - self.crude)
        return xp.where(~self.best.proposal.has_own_form & xp.isfinite(gain) & (gain > 0), gain, 1)

    def beats(self, other: Self) -> Bool[Array, ""]:
        xp = array_library(self, other)
        disagree = abs(self.mean - other.mean) > _SHORTFALL * xp.hypot(self.stderr, other.stderr)
        margin = xp.where(disagree, math.log(_ROUNDING), math.log(_NEGLIGIBLE))

        def finds_more(first: Self, second: Self) -> Array:
            """One lucky hit proves nothing: a very rare event gives a plain trial one now and then."""
            return (first.magnitude > second.magnitude + margin) & ~(first.effective_paths < _FEW_PATHS)

        return finds_more(self, other) | (~finds_more(other, self) & (self.loss < other.loss))


def try_in_turn(
    xp: Any,
    fallback: Candidate,
    candidates: Sequence[Callable[[Standing], Candidate]],
    run: Callable[[Any, AutoProposal], Summary],
) -> tuple[Standing, Array]:
    """The best, or `fallback` if no trial hits; and the paths spent. Each candidate is made knowing the best so far."""

    def advance(standing: Standing, index: Array) -> tuple[Standing, Any]:
        candidate = switch(xp, index, [functools.partial(make, standing) for make in candidates])

        def tried() -> tuple[Standing, Any]:
            trial = run(index, candidate.proposal)
            found = Standing.of(candidate, trial)
            best = cond(xp, found.beats(standing), lambda: found, lambda: standing)
            plain_crude = xp.where(xp.isnan(found.plain_crude), standing.plain_crude, found.plain_crude)
            return best._replace(plain_crude=plain_crude), candidate.spent + trial.draws.low

        return cond(xp, candidate.is_tried, tried, lambda: (standing, candidate.spent))

    standing, spent = scan(xp, advance, Standing.untried(fallback), np.arange(len(candidates), dtype=np.int32))
    return standing, spent.sum(dtype=np.uint32)
