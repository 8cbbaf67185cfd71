"""What is integrated: a fold over Gaussian noise. This is all that methods and the engine know of a problem."""

import abc
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc import hardware
from jaxmc.checks import Check

MAX_DIM = 1 << 20


class Integrand(eqx.Module):
    """A function of `steps` × `drivers` standard normals, evaluated on a chunk of paths at once.

    Paths lie along the last axis of every array, where a CPU's vector units and a GPU's warps want them.
    """

    drivers: eqx.AbstractVar[int]
    durations: eqx.AbstractVar[Float[Array, " steps"]]
    """The length of each step. Steps of length 0 pad the end of a grid, and their noise has no effect."""
    schedule: eqx.AbstractVar[Any]
    """Whatever else `step` needs, with one row per step."""
    certain: eqx.AbstractVar[Bool[Array, ""]]
    """Whether the noise is known to have no effect, so that a sample of zeros proves the value 0."""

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

    @property
    def dim(self) -> int:
        return len(self.durations) * self.drivers

    def __call__(self, noise: Float[Array, "dim paths"]) -> Float[Array, " paths"]:
        """Noise may come in float32. It is widened a step at a time, which halves the traffic to memory."""
        paths, dtype = noise.shape[-1], self.durations.dtype
        state, rows = self.start(paths), (self.schedule, noise.reshape(*self.shape, paths))
        if len(self.durations) == 1:
            return self.finish(self.step(state, jax.tree.map(lambda x: x[0], self.schedule), noise.astype(dtype)))

        def advance(state: Any, row: tuple[Any, Array]) -> tuple[Any, None]:
            today, normals = row
            if self.drivers > 1:
                # Taking single drivers straight out of the whole array of noise can defeat vectorisation.
                normals = hardware.materialise(lambda: row[1], normals.shape, normals.dtype)
            return self.step(state, today, normals.astype(dtype)), None

        return self.finish(lax.scan(advance, state, rows, unroll=hardware.step_unroll())[0])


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
    def integrand(self) -> Integrand: ...
