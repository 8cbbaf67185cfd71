"""Defensive importance sampling for derivatives.

A proposal suits the integrand that it was learned on, but a derivative of that integrand may lie anywhere.
So a derivative's mean is split smoothly in two by the proposal's weight w. Where w is moderate the proposal serves, and
where it is large, plain sampling does.
"""

import dataclasses
import operator
from typing import Any, Self

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.elementary import exp, log, log1p
from jaxmc.core.noise import StoredNoise
from jaxmc.core.numerics import working_dtype
from jaxmc.core.tracing import to_host
from jaxmc.engine.jobs import Job
from jaxmc.engine.levels import Regridded
from jaxmc.engine.random import Label, Stream
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Draws, Sampler, Weighted, noise_of

# The plain share is w⁴ / (w⁴ + 10⁴): next to nothing wherever the proposal is any good, so it adds no noise there.
_LOG_CROSSOVER, _STEEPNESS = 2.3, 4
# The plain draws, as a share of the proposal's.
_PLAIN_DRAWS = 0.25


def defensive_means(job: Job, draws: Count, runner: Runner) -> Any:
    """The means of a job that adds up derivatives, wherever they lie."""
    with hardware.running_on(runner.mesh):
        job = replaced(job, chunk=hardware.chunk_for_derivatives(job.chunk, job.integrand.dim))
    sampler = job.sampler
    proposal = sampler.proposal if isinstance(sampler, Regridded) else sampler
    if not isinstance(proposal, Weighted):
        return runner.run(job, draws).over(draws.to_float())

    def part(case: tuple[Array, Stream]) -> Job:
        chosen: Sampler = _DefensivePart(proposal, case[0])
        chosen = Regridded(chosen, sampler.base) if isinstance(sampler, Regridded) else chosen
        return dataclasses.replace(job, sampler=chosen, stream=case[1])

    stream, draws = to_host((job.stream, draws))
    plain_draws = draws.part(_PLAIN_DRAWS, REPLICATES)
    cases = ((np.False_, stream), draws), ((np.True_, stream.fork(Label.DEFENSIVE)), plain_draws)
    near, far = runner.run_each(part, cases)
    return jax.tree.map(operator.add, near.over(draws.to_float()), far.over(plain_draws.to_float()))


def _plain_logit(log_weight: Array) -> Array:
    return _STEEPNESS * (log_weight - _LOG_CROSSOVER)


class _DefensivePart(Sampler):
    """One of the two parts. Which is a traced choice, so that they share a compiled program."""

    proposal: Weighted
    is_plain: Bool[Array, ""]

    def specialised(self) -> Self:
        return replaced(self, proposal=self.proposal.specialised())

    def draw(self, integrand: Any, stream: Stream, first: Count, size: int) -> Draws:
        def within_reach() -> Draws:
            noise, root = noise_of(self.proposal, integrand, stream, first, size)
            assert root is not None
            return Draws(noise, root * lax.rsqrt(1 + exp(_plain_logit(2 * log(root)))))

        def beyond_reach() -> Draws:
            points = stream.normals(first, integrand.dim, size)
            log_share = -log1p(exp(-_plain_logit(self.proposal.log_weights(integrand, StoredNoise(points)))))
            return Draws.weighted(points.astype(working_dtype()), log_share)

        noise, root = lax.cond(self.is_plain, beyond_reach, within_reach)
        return Draws(integrand(noise[0])[None], root)
