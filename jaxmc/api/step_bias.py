"""The bias of the time steps, from the same Brownian paths at two step sizes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.api.driver import Run
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, jit_if_traced, to_host, without_gradient
from jaxmc.core.integrand import Integrand
from jaxmc.core.results.estimate import Figure
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.random import Stream
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.sampler import Draws, Sampler, noise_of
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.accuracy import Accuracy, Prior
from jaxmc.finance.paths import Pricing

# Each draw takes the steps of five paths, and is far less noisy than one.
_SHARE = 0.25
_MIDDLES = np.uint32(2)


def step_bias(run: Run) -> Figure:
    """A scheme's bias is about proportional to its step, so it is twice the change that halving the steps makes."""
    price = without_gradient(run.result)
    if run.problem.steps is None:
        return Figure(0 * price.value, 0 * price.value)
    job, finer = run.job, _bisected(without_gradient(run.problem))
    job = Summarise(job.integrand, _Coupled(job.sampler, finer), job.stream, job.chunk)
    summary = run.runner.quietly().run(job, to_host(run.draws).part(_SHARE, REPLICATES))
    return jax.tree.map(jnp.asarray, _figure(summary, run.prior, price.value, price.stderr))


@jax.jit
def _bisected(problem: Pricing) -> Integrand:
    return problem.on(problem.grid.bisected())


@jit_if_traced
def _figure(summary: Summary, prior: Prior, value: Array, stderr: Array) -> Figure:
    xp, accuracy = array_library(summary, prior, value), Accuracy.of(summary, prior)
    rounding = np.finfo(value.dtype).eps * prior.roundings * xp.abs(value)
    # If no path changed, the bias is too small for these paths to show.
    return Figure(accuracy.value + 0 * value, xp.where(xp.isinf(accuracy.stderr), stderr, accuracy.stderr + rounding))


class _Coupled(Sampler):
    """Each step is also taken in two halves, through a random middle and through its mirror image.

    The mirror cancels most of the noise: Giles and Szpruch, "Antithetic multilevel Monte Carlo estimation for
    multi-dimensional SDEs without Lévy area simulation".
    """

    proposal: Sampler
    finer: Integrand

    @property
    def group(self) -> int:
        return self.proposal.group

    @property
    def replicates(self) -> int:
        return self.proposal.replicates

    def draw(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Draws:
        noise, root_weight = noise_of(self.proposal, integrand, stream, first, size)
        middles = stream.fork(_MIDDLES).normals(first, integrand.dim, size).astype(noise.dtype)

        def change(whole: Float[Array, "dim size"]) -> Float[Array, " size"]:
            first, second = (
                half.reshape(-1, integrand.drivers, size) * 0.5**0.5 for half in (whole + middles, whole - middles)
            )
            halves = jnp.concatenate([jnp.stack([first, second], 1), jnp.stack([second, first], 1)], -1)
            return 2 * integrand(whole) - self.finer(halves.reshape(-1, 2 * size)).reshape(2, size).sum(axis=0)

        return Draws(jnp.stack([change(whole) for whole in noise]), root_weight)
