"""What every family shares: how it meets the engine and the stochastic approximation."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Checked, as_count, finite, refuse, replaced, unchecked
from jaxmc.core.count import Count
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.integrand import MAX_DIM, ErrorHints, Estimand
from jaxmc.core.numerics import matmul, working_dtype
from jaxmc.engine.random import Stream
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Draws
from jaxmc.engine.verdict.evidence import PilotEvidence
from jaxmc.sampling.approximation.objective import Objective, Probe
from jaxmc.sampling.base import Budget, Learned, Learner, Proposal, Streams
from jaxmc.sampling.methods.adis import Approximating

# The default gain keeps a matrix with a row and a column per parameter.
MOST_PARAMETERS = 1 << 10


class Beginning(NamedTuple):
    theta: Float[Array, " k"]
    evaluations: int = 0
    pilot: Any = None


class BoundFamily(Estimand, Objective):
    """A family with its functions traced, ready to run."""

    may_jump: bool = eqx.field(static=True)
    hints: ClassVar[Any] = property(lambda self: ErrorHints(self.may_jump))

    @property
    @abc.abstractmethod
    def parameters(self) -> int:
        """The length of θ."""

    @abc.abstractmethod
    def begin(self, stream: Stream, mesh: Mesh | None) -> Beginning:
        """The first θ, with the evaluations that finding it took and any pilot that `evidence` will need."""

    def log_weight_size(self, theta: Array) -> Any:
        return np.zeros((), theta.dtype)

    def evidence(self, pilot: Any, theta: Array) -> PilotEvidence | None:
        """What the pilot of `begin` has to say of a run at `theta`."""
        return None


class AnyFamily(Checked):
    @abc.abstractmethod
    def bind(self) -> BoundFamily:
        """This family with its functions traced. Raises `ArgumentError` if their shapes do not fit."""


def probe_of(gradients: Float[Array, "k n"], squares: Float[Array, " n"], log_unit: Array, draws: Draws) -> Probe:
    return Probe(gradients.sum(axis=1), squares, log_unit, matmul(gradients, gradients.T), draws)


def keys(stream: Stream, first: Count, size: int) -> Array:
    """A JAX key for each draw."""
    return jax.random.wrap_key_data(jnp.stack(stream.words(first, size), axis=1), impl="threefry2x32")


class Source(eqx.Module):
    """The law of X: a user's sampler, or standard normals."""

    sample: UserFunction | Program | None
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, sample: Any) -> Self:
        if callable(sample):
            return cls(UserFunction("sample", sample), ())
        return cls(None, (as_count("sample", sample, 1, MAX_DIM),))

    def bind(self) -> Self:
        if not isinstance(self.sample, UserFunction):
            return self
        program = self.sample.trace(jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")))
        return type(self)(program, program.shape)

    def draw(self, stream: Stream, first: Count, size: int) -> Float[Array, "*shape paths"]:
        if self.sample is None:
            return stream.normals(first, self.shape[0], size + size % 2)[:, :size].astype(working_dtype())
        return jax.vmap(self.sample, out_axes=-1)(keys(stream, first, size))


class AtParameter(Proposal):
    """A family's draws at a fixed θ."""

    parameter: Float[Array, " k"]
    _log_weight_size: Any = eqx.field(default=0.0, repr=False)

    @classmethod
    def of(cls, family: BoundFamily, theta: Array) -> Self:
        return unchecked(cls, parameter=theta, _log_weight_size=family.log_weight_size(theta))

    @property
    def log_weight_size(self) -> Any:
        return self._log_weight_size

    def checks(self) -> Iterator[Check]:
        yield finite("parameter", self.parameter)

    def learn(self, integrand: Any, streams: Streams, runner: Runner) -> Learned:
        if not isinstance(integrand, BoundFamily) or self.parameter.shape != (integrand.parameters,):
            refuse("method", "a proposal learned on a problem of the same kind and size", self)
        return Learned(self.of(integrand, self.parameter))

    @property
    def draws_points(self) -> bool:
        return False

    def draw(self, integrand: BoundFamily, stream: Stream, first: Count, size: int) -> Draws:
        return integrand.draws(self.parameter, stream, first, size)


class OnFamily(Learner):
    """`ADIS` or `NADIS`, on a family's own parameter."""

    method: Approximating
    parameters: int = eqx.field(static=True)

    def checks(self) -> Iterator[Check]:
        return self.method.checks()

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Self:
        return replaced(self, method=self.method.fitted_to_size(self.parameters, budget))

    def learn(self, integrand: Any, streams: Streams, runner: Runner) -> Learned:
        start, spent, pilot = integrand.begin(streams.pilot.stage(np.uint32(0)), runner.mesh)
        # The units of θ are unknown, and our own gain needs no ball to hold it.
        outcome = self.method.approximate(integrand, start, streams.pilot, len(start), np.inf, runner.mesh)
        theta = outcome.iterates.parameters[-1]
        return self.method.learned(
            integrand, outcome, AtParameter.of(integrand, theta), None, spent, integrand.evidence(pilot, theta)
        )
