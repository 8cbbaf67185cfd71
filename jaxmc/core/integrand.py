"""What is integrated: a fold over Gaussian noise. This is all that methods and the engine know of a problem."""

import abc
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core import hardware
from jaxmc.core.checks import Check
from jaxmc.core.numerics import take_rows

MAX_DIM = 1 << 20


class Quantity(eqx.Module):
    """A random number whose mean is wanted. This is all that the engine knows of it."""

    cancelled: eqx.AbstractVar[Float[Array, ""]]
    """The size of the terms whose difference is the value of a path, if known. Their rounding is its error too."""
    may_jump: eqx.AbstractVar[bool]
    """Whether the value is known to be able to jump, so that even a sample of equal values may have missed some."""
    certain: eqx.AbstractVar[Bool[Array, ""]]
    """Whether the noise is known to have no effect, so that a sample of zeros proves the value 0."""

    @property
    def has_infinite_variance(self) -> Any:
        """Whether that is known beforehand, since a sample may not show it."""
        return np.False_

    def for_derivatives(self) -> Self:
        """This quantity with the same leaves and the same mean, in the form whose draws are differentiated."""
        return self

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The steps of one draw, and the random numbers in each."""

    @property
    def dim(self) -> int:
        return self.shape[0] * self.shape[1]


class Integrand(Quantity):
    """A function of `steps` × `drivers` standard normals, evaluated on a chunk of paths at once.

    Paths lie along the last axis of every array, where a CPU's vector units and a GPU's warps want them.
    """

    drivers: eqx.AbstractVar[int]

    @property
    @abc.abstractmethod
    def durations(self) -> Float[Array, " steps"]:
        """The length of each step. Steps of length 0 pad the end of a grid, and their noise has no effect."""

    @property
    def schedule(self) -> Any:
        """Whatever `step` needs to know about each step, as arrays with a row per step."""
        return None

    @abc.abstractmethod
    def start(self, paths: int) -> Any:
        """The state at time 0."""

    @abc.abstractmethod
    def step(self, state: Any, row: Any, noise: Float[Array, "drivers paths"]) -> Any:
        """The state one step later, given that step's row of `schedule`."""

    @abc.abstractmethod
    def finish(self, state: Any) -> Float[Array, " paths"]:
        """The value of each path."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.durations), self.drivers

    def __call__(self, noise: Float[Array, "dim paths"]) -> Float[Array, " paths"]:
        """Noise may come in float32. It is widened a step at a time, which halves the traffic to memory."""
        (steps, drivers), paths, dtype = self.shape, noise.shape[-1], self.durations.dtype
        if steps == 1:
            return self.finish(self.step(self.start(paths), take_rows(self.schedule, 0), noise.astype(dtype)))

        def advance(state: Any, row: tuple[Any, Array]) -> tuple[Any, None]:
            normals = row[1].reshape(drivers, paths)
            if drivers > 1:
                # Taking single drivers straight out of the whole array of noise can defeat vectorisation.
                normals = hardware.stored(normals)
            return self.step(state, row[0], normals.astype(dtype)), None

        rows = self.schedule, noise.reshape(steps, drivers * paths)
        return self.finish(lax.scan(advance, self.start(paths), rows, unroll=hardware.step_unroll())[0])


class Problem(eqx.Module):
    """A user's inputs, from which an integrand is built once per call."""

    shape: eqx.AbstractVar[tuple[int, int]]
    """The integrand's steps and drivers."""

    def checks(self) -> Iterator[Check]:
        yield from ()

    @property
    @abc.abstractmethod
    def obstacle_to_derivatives(self) -> str | None:
        """Why differentiating path by path may be wrong and what to do instead, or None if it is right."""

    @abc.abstractmethod
    def integrand(self) -> Quantity: ...
