"""The public way to write a method, one path at a time."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.checks import as_count, refuse, require_instance
from jaxmc.core.count import Count
from jaxmc.core.functions import UserFunction
from jaxmc.core.functions.fields import with_static_functions
from jaxmc.core.integrand import Integrand
from jaxmc.core.numerics import safe_ratio, sum_rows, working_dtype
from jaxmc.core.programs import stage
from jaxmc.core.tracing import to_host
from jaxmc.engine.random import Stream
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Draws, Points, in_one_stage
from jaxmc.sampling.base import Learned, Learner, Method, Proposal, Streams, Trainable
from jaxmc.sampling.methods.weight_checks import are_weights_wrong

# Of the linear system that follows a point's weight, as a share of its right side.
_MOST_RESIDUAL = 0.01


class CustomMethod(Method):
    """Subclass this for a way of sampling. `result.proposal.learned` is what it became.

    Its fields are numbers, arrays or Equinox networks; mark any other field static. Without stages, a result's
    `variance` can be differentiated in them, if `sample` is continuous and one-to-one.

    Attributes:
        stages: how many times to draw a pilot by `sample` and pass it to `learn`.
        pilot: the paths in each stage. They are held in memory, and have no part in the estimate.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> class Wide(mc.CustomMethod):
        ...     spread: float
        ...
        ...     def sample(self, normals):
        ...         point = self.spread * normals
        ...         return point, ((normals**2 - point**2) / 2 + jnp.log(self.spread)).sum()
        >>> f"{mc.expectation(lambda g: abs(g[0]) > 4, 1, key=jax.random.key(0), method=Wide(4.0)).value:.1e}"
        '6.3e-05'
    """

    stages: ClassVar[int] = 0
    pilot: ClassVar[int] = 4096

    @abc.abstractmethod
    def sample(self, normals: Float[Array, " dim"]) -> tuple[ArrayLike, ArrayLike]:
        """From standard normals, a point of the same shape and the logarithm of its weight.

        The weight is the standard normal density at the point, over the density of this method's points there. That
        must be positive wherever the payoff is not 0. JAX traces this, so branch with `jnp.where`.
        Weights that are shown to be wrong give the status `WRONG_WEIGHTS`.
        """

    def learn(self, points: Float[Array, "pilot dim"], log_weights: Array, payoffs: Array) -> Self:
        """A better method, given a pilot that this one drew."""
        return self

    def as_learner(self) -> Learner:
        return PerPathLearner(PerPathProposal(with_static_functions(self)), as_count("stages", self.stages, 0, 64))


class PerPathProposal(Proposal, Trainable):
    """Maps a `CustomMethod` over the paths."""

    learned: CustomMethod

    @in_one_stage
    def points(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Points:
        points, log_weights = _sampled(self.learned, stream.normals(first, integrand.dim, size))
        return Points.weighted(points, log_weights)

    def has_wrong_weights(self, integrand: Integrand, stream: Stream) -> Array:
        dim = integrand.dim
        return to_host(are_weights_wrong(Partial(_sampled, self.learned), stream, dim, self._may_jump(dim)))

    def _may_jump(self, dim: int) -> bool:
        return UserFunction("sample", Partial(_point, self)).trace((dim,)).may_jump

    def obstacle_to_training(self, order: int, dim: int) -> str | None:
        remedy = "Take a central difference instead, with the same key on both sides."
        if order > 1:
            return f"a CustomMethod gives its density only at its own points, which allows one derivative. {remedy}"
        if self._may_jump(dim):
            return f"`sample` may jump, so the weight of a point that is held fixed cannot be followed. {remedy}"
        return None

    def reweighed(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> tuple[Draws, Array]:
        """To hold X = T(θ, G) fixed, G must move with θ. So ∇log w = ∂log w/∂θ − λ·∂T/∂θ, where

        Jᵀλ = ∂log w/∂G,    J = ∂T/∂G
        """
        normals = stream.normals(first, integrand.dim, size).astype(working_dtype())
        points, log_weights = _sampled(self.learned, normals)
        multipliers = _multipliers(functools.partial(_sampled, lax.stop_gradient(self).learned), normals)
        draws = Draws.weighted(integrand(lax.stop_gradient(points)), lax.stop_gradient(log_weights))
        return draws, log_weights - sum_rows(multipliers * points)


def _point(proposal: PerPathProposal, normals: Float[Array, " dim"]) -> Array:
    return _sampled(proposal.learned, normals[:, None])[0]


def _multipliers(sample: Callable[[Array], tuple[Array, Array]], normals: Array) -> Float[Array, "dim paths"]:
    """Each path's λ, by conjugate gradients on J Jᵀ, or NaN if J is singular. A shift takes one iteration."""

    def on_path(normals: Array) -> Array:
        (point, log_weight), forward = jax.linearize(lambda normals: sample(normals[:, None]), normals)
        backward = jax.linear_transpose(forward, normals)

        def transposed(row: Array) -> Array:
            return backward((row[:, None], jnp.zeros_like(log_weight)))[0]

        (wanted,), precision = backward((jnp.zeros_like(point), jnp.ones_like(log_weight))), np.finfo(point.dtype).eps
        size = jnp.linalg.norm(wanted)
        unit = safe_ratio(wanted, size)
        found, _ = cg(lambda row: forward(transposed(row))[0][:, 0], forward(unit)[0][:, 0], tol=4 * precision)
        return jnp.where(jnp.linalg.norm(transposed(found) - unit) < _MOST_RESIDUAL, found * size, np.nan)

    return jax.vmap(on_path, 1, 1)(normals)


class PerPathLearner(Trainable):
    """Runs the stages of a `CustomMethod`."""

    start: PerPathProposal
    stages: int = eqx.field(static=True)

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        proposal, size = self.start, as_count("pilot", self.start.learned.pilot, 1, 1 << 24)
        for number in range(self.stages):
            proposal = _improved(proposal, integrand, streams.pilot.stage(np.uint32(number)), size)
        return Learned(proposal, Count.of(self.stages * size))

    def reweighed(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> tuple[Draws, Array]:
        return self.start.reweighed(integrand, stream, first, size)

    def obstacle_to_training(self, order: int, dim: int) -> str | None:
        return self.start.obstacle_to_training(order, dim)

    @property
    def is_trainable(self) -> bool:
        """The stages replace the numbers that were given."""
        return not self.stages


@stage
def _improved(proposal: PerPathProposal, integrand: Integrand, stream: Stream, size: int) -> PerPathProposal:
    method = proposal.learned
    points, log_weights = _sampled(method, stream.normals(Count.of(0), integrand.dim, size + size % 2)[:, :size])
    with jax.default_matmul_precision("highest"):
        improved = method.learn(points.T, log_weights, integrand(points))
    require_instance("learn", improved, CustomMethod, "a method that returns a CustomMethod")
    return PerPathProposal(with_static_functions(improved))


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
