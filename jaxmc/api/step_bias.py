"""The bias of the time steps, from the same Brownian paths at two step sizes."""

import jax.numpy as jnp

from jaxmc.api.driver import Simulation
from jaxmc.api.multilevel import regridded
from jaxmc.core.programs import host_stage
from jaxmc.core.results.estimate import Figure
from jaxmc.core.tracing import to_device, to_host, without_gradient
from jaxmc.engine.levels import Levels
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.verdict.bias import judge_bias
from jaxmc.finance.pricing import Pricing

# Each draw takes the steps of five paths, and is far less noisy than one.
_SHARE = 0.25


def step_bias(simulation: Simulation) -> Figure:
    """A scheme's bias is about proportional to its step, so it is twice the change that halving the steps makes."""
    price, problem = without_gradient((simulation.result, simulation.problem))
    if problem.fixed_steps is None:
        # The value is already that of the limit, as nearly as is known.
        return Figure(0 * price.value, jnp.asarray(simulation.verdict.step_error) + 0 * price.value)
    job = regridded(simulation.job, _halved_and_whole(problem), simulation.job.stream)
    summary = simulation.runner.quietly().run(job, to_host(simulation.verdict.draws).part(_SHARE, REPLICATES))
    return to_device(judge_bias(summary, simulation.error_model, price.value, price.stderr))


@host_stage
def _halved_and_whole(problem: Pricing) -> Levels:
    grid = problem.grid()
    return Levels([problem.on(grid.subdivided(2)), problem.on(grid)], mirrored=True)
