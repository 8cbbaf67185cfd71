"""The public way to write a method, one path at a time."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.checks import as_count, refuse, replaced, require_instance
from jaxmc.core.count import Count
from jaxmc.core.functions import UserFunction
from jaxmc.core.functions.fields import with_static_functions
from jaxmc.core.functions.program import Program, in_working_precision, program_on_trees, shapes_of
from jaxmc.core.integrand import Integrand
from jaxmc.core.numerics import safe_ratio, sum_rows, working_dtype
from jaxmc.core.programs import stage
from jaxmc.core.tracing import to_host
from jaxmc.engine.random import Stream
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Draws, Points, in_one_stage
from jaxmc.sampling.base import Budget, Learned, Learner, Method, Proposal, Streams, Trainable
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
    _sample: Program | None = eqx.field(default=None, repr=False)
    """Its `sample` as of this call, which takes the leaves of `learned` first. Stages never run a user's own code."""

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Self:
        learned = in_working_precision(self.learned)
        return type(self)(learned, _traced(_one_path, learned, (math.prod(shape),))[0])

    def specialised(self) -> Self:
        """Without the user's class, so that one which is defined again compiles nothing."""
        return replaced(self, learned=jax.tree.leaves(self.learned))

    def sampled(self, normals: Float[Array, "dim paths"]) -> tuple[Array, Array]:
        """The points and their log weights."""
        assert self._sample is not None
        sample = functools.partial(self._sample.results, *jax.tree.leaves(self.learned))
        points, log_weights = jax.vmap(sample, -1, -1)(normals.astype(working_dtype()))
        return points, log_weights

    @in_one_stage
    def points(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Points:
        return Points.weighted(*self.sampled(stream.normals(first, integrand.dim, size)))

    def has_wrong_weights(self, integrand: Integrand, stream: Stream) -> Array:
        sample = Partial(PerPathProposal.sampled, self.specialised())
        return to_host(are_weights_wrong(sample, stream, integrand.dim, self._may_jump(integrand.dim)))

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
        points, log_weights = self.sampled(normals)
        multipliers = _multipliers(lax.stop_gradient(self).sampled, normals)
        draws = Draws.weighted(integrand(lax.stop_gradient(points)), lax.stop_gradient(log_weights))
        return draws, log_weights - sum_rows(multipliers * points)


def _point(proposal: PerPathProposal, normals: Float[Array, " dim"]) -> Array:
    return proposal.sampled(normals[:, None])[0]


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


class _Round(eqx.Module):
    """One stage of a `CustomMethod`, traced: its `learn`, and the structure and the `sample` of what that returns."""

    learn: Program
    structure: Any = eqx.field(static=True)
    sample: Program


class PerPathLearner(Trainable):
    """Runs the stages of a `CustomMethod`."""

    start: PerPathProposal
    stages: int = eqx.field(static=True)
    rounds: tuple[_Round, ...] = ()

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Self:
        start, dim = self.start.fitted(shape, budget), math.prod(shape)
        size, method, rounds = as_count("pilot", start.learned.pilot, 1, 1 << 24), shapes_of(start.learned), []
        while len(rounds) < self.stages:
            learn, improved = _traced(_learned, method, (size, dim), (size,), (size,))
            traced = _Round(learn, jax.tree.structure(improved), _traced(_one_path, improved, (dim,))[0])
            # Once `learn` returns what it was given, in all but its numbers, one trace serves every further stage.
            is_settled = jax.tree.flatten(improved) == jax.tree.flatten(method)
            method, rounds = improved, rounds + [traced] * (self.stages - len(rounds) if is_settled else 1)
        return type(self)(start, self.stages, tuple(rounds))

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        proposal, size = self.start, int(self.start.learned.pilot)
        for number, own in enumerate(self.rounds):
            leaves = _improved(
                own.learn, proposal.specialised(), integrand, streams.pilot.stage(np.uint32(number)), size
            )
            proposal = PerPathProposal(jax.tree.unflatten(own.structure, leaves), own.sample)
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
def _improved(
    learn: Program, proposal: PerPathProposal, integrand: Integrand, stream: Stream, size: int
) -> list[Array]:
    points, log_weights = proposal.sampled(stream.normals(Count.of(0), integrand.dim, size + size % 2)[:, :size])
    return learn.results(*jax.tree.leaves(proposal.learned), points.T, log_weights, integrand(points))


def _traced(function: Callable[..., Any], method: CustomMethod, *shapes: tuple[int, ...]) -> tuple[Program, Any]:
    """`function(method, *arrays)` as a program that takes the method's leaves first, and the shapes of its result."""
    return program_on_trees(function, method, *(jax.ShapeDtypeStruct(shape, working_dtype()) for shape in shapes))


def _learned(method: CustomMethod, *pilot: Array) -> CustomMethod:
    improved = method.learn(*pilot)
    require_instance("learn", improved, CustomMethod, "a method that returns a CustomMethod")
    return with_static_functions(improved)


def _one_path(method: CustomMethod, normals: Float[Array, " dim"]) -> tuple[Array, Array]:
    point, log_weight = (jnp.asarray(part, working_dtype()) for part in method.sample(normals))
    if (point.shape, log_weight.shape) != (normals.shape, ()):
        refuse("sample", f"a method whose results have shapes {normals.shape} and ()", (point.shape, log_weight.shape))
    return point, log_weight
