"""Defensive importance sampling for derivatives.

A proposal suits the integrand that it was learned on, but a derivative of that integrand may lie anywhere.
So a derivative's mean is split smoothly in two by the proposal's weight w. Where w is moderate the proposal serves, and
where it is large, plain sampling does.
"""

import dataclasses
import operator
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.elementary import exp, log
from jaxmc.core.integrand import Integrand
from jaxmc.core.noise import NoiseSource, StoredNoise
from jaxmc.core.programs import host_stage, stage
from jaxmc.core.tracing import is_traced, to_host
from jaxmc.engine.jobs import Job
from jaxmc.engine.levels import Regridded
from jaxmc.engine.random import Label, Stream
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.random.source import generated
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Points, Sampler, Weighted
from jaxmc.engine.tables import SumTables

# The plain share is w⁴ / (w⁴ + 10⁴): next to nothing wherever the proposal is any good, so it adds no noise there.
_LOG_CROSSOVER, _STEEPNESS = 2.3, 4
# The plain draws, as a share of the proposal's.
_PLAIN_DRAWS = 0.25
# NumPy weighs this many draws in less time than XLA would take to compile the work.
_FEW_DRAWS = 1 << 17


def defensive_means(job: SumTables, draws: Count, runner: Runner) -> Any:
    """The means of a job that adds up derivatives, wherever they lie."""
    with hardware.running_on(runner.mesh):
        rows = job.capacity * job.integrand.drivers
        job = replaced(job, chunk=hardware.chunk_for_derivatives(job.chunk, job.integrand.dim))
        runner = dataclasses.replace(
            runner,
            staged_chunk=runner.staged_chunk and hardware.staged_chunk_for_derivatives(runner.staged_chunk, rows),
        )
    sampler = job.sampler
    proposal = sampler.proposal if isinstance(sampler, Regridded) else sampler
    if not (isinstance(proposal, Weighted) and proposal.is_weighted):
        return runner.run(job, draws).over(draws.to_float())

    def part(case: tuple[Array, Stream]) -> Job:
        is_brief = hardware.on_cpu() and not is_traced(draws) and draws.to_number() <= _FEW_DRAWS
        chosen: Sampler = _DefensivePart(proposal, case[0], is_brief)
        chosen = Regridded(chosen, sampler.base) if isinstance(sampler, Regridded) else chosen
        return replaced(job, sampler=chosen, stream=case[1])

    stream, draws = to_host((job.stream, draws))
    plain_draws = draws.part(_PLAIN_DRAWS, REPLICATES)
    cases = ((np.False_, stream), draws), ((np.True_, stream.fork(Label.DEFENSIVE)), plain_draws)
    near, far = runner.run_each(part, cases)
    return jax.tree.map(operator.add, near.over(draws.to_float()), far.over(plain_draws.to_float()))


class _DefensivePart(Sampler):
    """One of the two parts. Which may be traced, so that they share a fused program."""

    proposal: Weighted
    is_plain: Bool[Array, ""]
    is_brief: bool = eqx.field(static=True)

    def specialised(self) -> Self:
        return replaced(self, proposal=self.proposal.specialised())

    def points(self, integrand: Any, stream: Stream, first: Count, size: int) -> Points:
        shares = _shares_on_host if self.is_brief else _shares_in_xla

        def within_reach() -> Points:
            noise, roots = self.proposal.points(integrand, stream, first, size)
            return Points(noise, shares(roots, None))

        def beyond_reach() -> Points:
            noise = generated(stream, first, integrand.shape, size).shared()
            return Points(noise, shares(None, (self.proposal, integrand, noise)))

        if not is_traced(self.is_plain):
            return beyond_reach() if self.is_plain else within_reach()

        def stored(points: Points) -> Points:
            return points._replace(noise=StoredNoise(points.table))

        return lax.cond(self.is_plain, lambda: stored(beyond_reach()), lambda: stored(within_reach()))


def _shares(roots: Array | None, plain: tuple[Weighted, Integrand, NoiseSource] | None) -> Array:
    """The roots of the weights of a part: the proposal's, given its own `roots`, or else the plain one's."""
    log_weights = 2 * log(roots) if plain is None else plain[0].log_weights(*plain[1:])
    logit = _STEEPNESS * (log_weights - _LOG_CROSSOVER)
    return lax.rsqrt(1 + exp(-logit)) if roots is None else roots * lax.rsqrt(1 + exp(logit))


_shares_on_host, _shares_in_xla = host_stage(_shares), stage(_shares)
