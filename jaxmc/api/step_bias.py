"""The bias of the time steps, from the same Brownian paths at two step sizes."""

import jax
import jax.numpy as jnp

from jaxmc.api.driver import Simulation
from jaxmc.core.results.estimate import Figure
from jaxmc.core.tracing import to_host, without_gradient
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.levels import TwoLevels, WithMidpoints
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.verdict.bias import judge_bias
from jaxmc.finance.pricing import Pricing

# Each draw takes the steps of five paths, and is far less noisy than one.
_SHARE = 0.25


def step_bias(simulation: Simulation) -> Figure:
    """A scheme's bias is about proportional to its step, so it is twice the change that halving the steps makes."""
    price, job = without_gradient(simulation.result), simulation.job
    if simulation.problem.steps is None:
        return Figure(0 * price.value, 0 * price.value)
    levels = _levels(without_gradient(simulation.problem))
    job = Summarise(levels, WithMidpoints(job.sampler), job.stream, job.chunk)
    summary = simulation.runner.quietly().run(job, to_host(simulation.draws).part(_SHARE, REPLICATES))
    return jax.tree.map(jnp.asarray, judge_bias(summary, simulation.error_model, price.value, price.stderr))


@jax.jit
def _levels(problem: Pricing) -> TwoLevels:
    grid = problem.grid
    return TwoLevels(problem.on(grid), problem.on(grid.bisected()))
