"""The interface of a model."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc.checks import Checked
from jaxmc.numerics import safe_sqrt, working_dtype


class Market(NamedTuple):
    """What a payoff may see at one time. Whatever it does not read is never computed."""

    spots: Float[Array, "assets paths"]
    discount: Float[Array, "#paths"]
    """The value at time 0 of one unit paid now."""
    log_spots: Float[Array, "assets paths"] | None = None
    """Given by a model that works in logarithms, to spare an exponential where a payoff only compares."""


class Interval(NamedTuple):
    """One time step. Its numbers are worked out before the loop, where each would be a kernel of its own."""

    start: Array
    end: Array
    dt: Array
    sqrt_dt: Array
    previous_dt: Array

    @classmethod
    def empty(cls) -> Self:
        """The interval that ends at time 0."""
        return cls._make([jnp.zeros((), working_dtype())] * len(cls._fields))

    @classmethod
    def between(cls, times: Float[Array, " points"]) -> Self:
        """The intervals between consecutive times, stacked."""
        dt = jnp.diff(times)
        return cls(times[:-1], times[1:], dt, safe_sqrt(dt), jnp.pad(dt[:-1], (1, 0)))


class Model(Checked):
    """A Markov state that moves by `drivers` standard normals per time step."""

    default_steps: ClassVar[int | None] = None
    """The time steps that leave its scheme little bias, or None if its transitions are exact."""
    is_short_rate: ClassVar[bool] = False
    """Whether its one `spot` is an interest rate rather than a price."""

    @property
    @abc.abstractmethod
    def assets(self) -> int: ...

    @property
    def drivers(self) -> int:
        return self.assets

    @property
    def certain(self) -> Bool[Array, ""]:
        """Whether the noise is known to have no effect."""
        return jnp.array(False)

    @property
    def reversion(self) -> Float[Array, ""] | None:
        """The speed of any mean reversion that the scheme steps explicitly, which limits the step."""
        return None

    @property
    def obstacle_to_derivatives(self) -> str | None:
        """What may make a path jump as a parameter moves, or None if nothing can."""
        return None

    def bind(self) -> Self:
        """This model ready to run, with any user's function traced."""
        return self

    def constants(self) -> Any:
        """Whatever `step` needs that is worth computing only once, such as a matrix root."""
        return None

    @abc.abstractmethod
    def start(self, paths: int) -> Any:
        """The state at time 0, with paths along the last axis of each array."""

    @abc.abstractmethod
    def step(self, constants: Any, state: Any, interval: Interval, noise: Float[Array, "drivers paths"]) -> Any:
        """The state at the end of `interval`. An empty interval must leave the market as it is."""

    @abc.abstractmethod
    def market(self, state: Any, interval: Interval) -> Market:
        """The market at the end of `interval`, the step that led to `state`."""
