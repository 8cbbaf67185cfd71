"""What stochastic approximation asks of a family H(θ, X) with constant mean."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import optax
from jaxtyping import Array, Float

from jaxmc.core.count import Count
from jaxmc.engine.random import Stream
from jaxmc.engine.sampler import Draws


class Probe(NamedTuple):
    """One batch's evidence on the second moment v(θ), in units of exp(`log_unit`) so that nothing overflows.

    Attributes:
        gradient: the sum of the draws' estimates U of ∇v.
        squares: each draw's estimate of v.
        outer: the sum of U Uᵀ, where the geometry of θ is not known beforehand.
        draws: H(θ, X), if the same evaluations give it.
        extra: whatever else the objective's own gain reads.
    """

    gradient: Float[Array, " k"]
    squares: Float[Array, " batch"]
    log_unit: Float[Array, ""]
    outer: Float[Array, "k k"] | None
    draws: Draws | None
    extra: Any = None


class Objective(eqx.Module):
    @property
    def probe_gives_draws(self) -> bool:
        return True

    def admits(self, theta: Float[Array, " k"]) -> Any:
        """Whether the family has a member at `theta`."""
        return True

    @abc.abstractmethod
    def draws(self, theta: Float[Array, " k"], stream: Stream, first: Count, size: int) -> Draws:
        """H(θ, X) for `size` draws of X from the even index `first`."""

    @abc.abstractmethod
    def observe(self, theta: Float[Array, " k"], stream: Stream, first: Count, size: int) -> Any:
        """What `probe` needs of each of the same draws of X, along the last axis. Devices share this work."""

    @abc.abstractmethod
    def probe(self, theta: Float[Array, " k"], observed: Any) -> Probe:
        """The gradient from a whole batch."""

    @abc.abstractmethod
    def own_gain(self, batch: int) -> optax.GradientTransformation:
        """Turns `Probe.gradient`, given the `probe` too, into a step that needs no tuning."""
