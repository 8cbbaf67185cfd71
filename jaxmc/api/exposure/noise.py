"""The noise of a netting set's paths: Sobol points along its slowest waves, and a mixture of shifts."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library
from jaxmc.core.elementary import exp, log
from jaxmc.core.module import FastModule
from jaxmc.core.noise import StoredNoise
from jaxmc.core.numerics import log_sum_exp, matmul, safe_ratio, safe_sqrt, working_dtype
from jaxmc.core.programs import stage
from jaxmc.core.special import normal_cdf
from jaxmc.engine.random import Stream
from jaxmc.engine.random.sobol import REPLICATES, Coordinates
from jaxmc.sampling.proposals.sobol import places_with_spare

_MOST_COORDINATES, _MOST_WAVES = 96, 32


def waves_over(durations: Float[Array, "*n steps"], count: int, window: Any = None) -> Float[Array, "*n steps count"]:
    """Orthonormal cosines over the steps that have a duration. Any `window`, as durations, gives the second column."""
    xp = array_library(durations, window)
    middles = safe_ratio(xp.cumsum(durations, axis=-1) - durations / 2, durations.sum(axis=-1, keepdims=True))
    columns = [xp.cos(middles * (np.pi * wave)) * safe_sqrt(durations) for wave in range(count)]
    columns[1:1] = [] if window is None else [safe_sqrt(window)]
    return xp.linalg.qr(xp.stack(columns[: min(count, durations.shape[-1])], axis=-1))[0]


class NoiseLaw(FastModule):
    """Chunks of paths, each of which belongs to one independent replicate.

    Attributes:
        waves: along which each driver takes Sobol points, if any.
        rotation: of those coordinates, so that the best points go where the values change most.
        shifts: the means of a mixture, whose first is 0. Its weights are then at most 1 / shares[0].
    """

    stream: Stream
    waves: Float[Array, "steps waves"] | None
    shape: tuple[int, int] = eqx.field(static=True)
    size: int = eqx.field(static=True)
    rotation: Float[Array, "coordinates coordinates"] | None = None
    shifts: Float[Array, "components dim"] | None = None
    shares: Float[Array, " components"] | None = None

    @classmethod
    def of(cls, stream: Stream, durations: Array, drivers: int, size: int) -> Self:
        waves = waves_over(durations, min(max(_MOST_COORDINATES // drivers, 1), _MOST_WAVES))
        return cls(stream, waves, (len(durations), drivers), size)

    def on(self, number: Any) -> Self:
        """The same law, with noise of its own."""
        return replaced(self, stream=self.stream.stage(number))

    def drawn(self, replicate: Any, chunk: Any) -> tuple[Float[Array, "dim paths"], Float[Array, " paths"]]:
        """The noise, and the weights."""
        noise, choices = _standard(replaced(self, shifts=None, shares=None), replicate, chunk)
        return (
            (noise, _ones_like(choices)) if self.shifts is None else _shifted(noise, choices, self.shifts, self.shares)
        )


def stratified(stream: Stream, waves: Array, drivers: int, normals: Array, first: Count) -> Float[Array, "dim paths"]:
    """Normals with those coordinates along the waves of each driver, and pseudo-random ones across them."""
    noise = stream.normals(first, len(waves) * drivers, normals.shape[1])
    return StoredNoise(noise).given(waves, StoredNoise(normals)).whole()


@stage
def _standard(law: NoiseLaw, replicate: Array, chunk: Array) -> tuple[Array, Array]:
    """Also a uniform for each path, by which to choose a shift."""
    (steps, drivers), size, dtype = law.shape, law.size, working_dtype()
    stream, first = law.stream.stage(replicate), Count.of_word(chunk * np.uint32(size))
    if law.waves is None:
        return stream.normals(first, steps * drivers, size).astype(dtype), jnp.zeros(size, dtype)
    count, point = law.waves.shape[1] * drivers, Count(first.low >> 27, first.low * np.uint32(REPLICATES))
    coordinates = Coordinates.of(stream, places_with_spare(count), Count.of(0)).first_replicate()
    normals, choices = jnp.split(coordinates.normals(point, size, dtype), [count])
    normals = normals if law.rotation is None else matmul(law.rotation, normals)
    return stratified(stream, law.waves, drivers, hardware.stored(normals), first), normal_cdf(choices[0])


@stage
def _ones_like(row: Array) -> Array:
    return jnp.ones_like(row)


@stage
def _shifted(noise: Array, choices: Array, shifts: Array, shares: Any) -> tuple[Array, Array]:
    chosen = (choices[None] >= jnp.cumsum(shares[:-1])[:, None]).sum(axis=0, dtype=np.int32)
    members = (np.arange(len(shares), dtype=np.int32)[:, None] == chosen[None]).astype(noise.dtype)
    noise += matmul(shifts.T, members)
    log_densities = matmul(shifts, noise) + (log(shares) - (shifts * shifts).sum(axis=1) / 2)[:, None]
    return noise, exp(-log_sum_exp(log_densities))
