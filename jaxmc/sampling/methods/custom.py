"""The public way to write a method, one path at a time."""

import abc
import functools
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import as_count, refuse, require_instance
from jaxmc.core.count import Count
from jaxmc.core.integrand import Integrand
from jaxmc.core.numerics import working_dtype
from jaxmc.engine.random import Stream
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Draws
from jaxmc.sampling.base import Learned, Learner, Method, Proposal, Streams


class CustomMethod(Method):
    """Subclass this for a way of sampling. `result.proposal.learned` is what it became.

    Its fields are numbers or arrays; mark any other field static.

    Attributes:
        stages: how many times to draw a pilot by `sample` and pass it to `learn`.
        pilot: the paths in each stage. They are held in memory, and have no part in the estimate.
    """

    stages: ClassVar[int] = 0
    pilot: ClassVar[int] = 4096

    @abc.abstractmethod
    def sample(self, normals: Float[Array, " dim"]) -> tuple[ArrayLike, ArrayLike]:
        """From standard normals, a point of the same shape and the logarithm of its weight.

        The weight is the standard normal density at the point, over the density of this method's points there. That
        must be positive wherever the payoff is not 0. JAX traces this, so branch with `jnp.where`.
        """

    def learn(self, points: Float[Array, "pilot dim"], log_weights: Array, payoffs: Array) -> Self:
        """A better method, given a pilot that this one drew."""
        return self

    def as_learner(self) -> Learner:
        return PerPathLearner(self)


class PerPathLearner(Learner):
    """Runs the stages of a `CustomMethod`."""

    given: CustomMethod

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        method, size = self.given, as_count("pilot", self.given.pilot, 1, 1 << 24)
        for stage in range(stages := as_count("stages", method.stages, 0, 64)):
            method = _improved(method, integrand, streams.pilot.stage(np.uint32(stage)), size)
        return Learned(PerPathProposal(method), Count.of(stages * size))


@functools.partial(hardware.tuned_jit, static_argnums=(3,))
def _improved(method: CustomMethod, integrand: Integrand, stream: Stream, size: int) -> CustomMethod:
    points, log_weights = _sampled(method, stream.normals(Count.of(0), integrand.dim, size + size % 2)[:, :size])
    with jax.default_matmul_precision("highest"):
        improved = method.learn(points.T, log_weights, integrand(points))
    require_instance("learn", improved, CustomMethod, "a method that returns a CustomMethod")
    return improved


class PerPathProposal(Proposal):
    learned: CustomMethod

    def draw(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Draws:
        points, log_weights = _sampled(self.learned, stream.normals(first, integrand.dim, size))
        return Draws.weighted(integrand(points), log_weights)


def _sampled(method: CustomMethod, normals: Float[Array, "dim paths"]) -> tuple[Array, Array]:
    def sample(normals: Array) -> tuple[Array, Array]:
        point, log_weight = (jnp.asarray(part, working_dtype()) for part in method.sample(normals))
        if (point.shape, log_weight.shape) != (normals.shape, ()):
            refuse(
                "sample", f"a method whose results have shapes {normals.shape} and ()", (point.shape, log_weight.shape)
            )
        return point, log_weight

    with jax.default_matmul_precision("highest"):
        return jax.vmap(sample, -1, -1)(normals.astype(working_dtype()))
