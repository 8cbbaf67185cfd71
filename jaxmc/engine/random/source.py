"""Noise that is generated as a fold asks for it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Float32

from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.noise import Blocks, NoiseSource, StoredNoise, counts_by_block, rows_in_turn
from jaxmc.core.numerics import matmul, mix
from jaxmc.core.programs import Pending, stage
from jaxmc.core.threads import scan_in_threads
from jaxmc.engine.random import Stream

# A thread has the registers for so many sums, and is faster to draw its normals again than to store them.
_MOST_SUMS = 1 << 6


class GeneratedNoise(NoiseSource):
    """`size` paths of a stream from index `first`; and if `antithetic`, their negatives after them."""

    stream: Stream
    first: Count
    coordinates: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    antithetic: bool = eqx.field(static=True, default=False)

    @property
    def paths(self) -> int:
        return 2 * self.size if self.antithetic else self.size

    @property
    def dim(self) -> int:
        return self.coordinates

    def rows(self, first: Any, count: int) -> Float32[Array, "count paths"]:
        if not self.antithetic or hardware.on_cpu():
            normals = self.stream.normals(self.first, count, self.size, skip=first)
            return jnp.concatenate([normals, -normals], axis=1) if self.antithetic else normals
        places = jnp.arange(self.paths, dtype=np.uint32)[None]
        normals = self.stream.normals_at(self.first, count, places % self.size, first)
        return jnp.where(places < self.size, normals, -normals)

    def projected(self, columns: Array) -> Array:
        if not self._is_redrawn(columns):
            return super().projected(columns)
        width = self.dim // len(columns)
        firsts, normals = self.by_step(width)

        def add(sums: Array, step: tuple[Array, Array]) -> Array:
            return sums + step[1][:, None, None] * normals(step[0]).astype(sums.dtype)[None]

        zeros = jnp.zeros((columns.shape[1], width, self.paths), columns.dtype)
        return scan_in_threads(add, zeros, (firsts, columns), self.paths).reshape(-1, self.paths)

    def given(self, columns: Array, coordinates: NoiseSource) -> NoiseSource:
        if not self._is_redrawn(columns):
            return super().given(columns, coordinates)
        # Without the barrier, XLA would compile the making of the coordinates into the loop once for each.
        return Displaced(self, columns, lax.optimization_barrier(coordinates.whole() - self.projected(columns)))

    def _is_redrawn(self, columns: Array) -> bool:
        steps, rank = columns.shape
        return not hardware.on_cpu() and steps > 1 and self.dim // steps * rank <= _MOST_SUMS


def generated(
    stream: Stream, first: Count, shape: tuple[int, int], size: int, antithetic: bool = False, block: int | None = None
) -> NoiseSource:
    """`GeneratedNoise` for paths of (steps, drivers) normals; or in a pipeline, its `Blocks`."""
    steps, drivers = shape
    if not is_staged(first):
        return GeneratedNoise(stream, first, steps * drivers, size, antithetic)
    block = block or hardware.block_steps(*shape) * drivers
    counts = counts_by_block(steps * drivers, block, block // drivers)
    return Blocks(tuple(_normals(stream, first, *pair, block, size, antithetic) for pair in counts), steps * drivers)


def is_staged(first: Count) -> bool:
    """Whether the chunk that starts there is a pipeline's."""
    return isinstance(first.low, Pending)


@stage
def _normals(stream: Stream, first: Count, skip: Array, count: Any, block: int, size: int, antithetic: bool) -> Array:
    noise = GeneratedNoise(stream, first, block, size, antithetic)
    return rows_in_turn(lambda row, rows: noise.rows(skip + row, rows), count, block, noise.paths, np.float32)


class Displaced(NoiseSource):
    """`noise`, moved along each of the `columns` ⊗ identity by its `coordinates`."""

    noise: NoiseSource
    columns: Float[Array, "steps rank"]
    coordinates: Float[Array, "coordinates #paths"]

    @property
    def paths(self) -> int:
        return self.noise.paths

    @property
    def dim(self) -> int:
        return self.noise.dim

    def rows(self, first: Any, count: int) -> Float[Array, "count paths"]:
        width = self.dim // len(self.columns)
        columns = lax.dynamic_slice_in_dim(self.columns, first // width, count // width)
        moves = mix(columns, self.coordinates.reshape(columns.shape[1], -1)).reshape(count, -1)
        return self.noise.rows(first, count).astype(moves.dtype) + moves

    def by_step(self, drivers: int) -> tuple[Any, Callable[[Any], Array]]:
        (inputs, normals), (steps, rank) = self.noise.by_step(drivers), self.columns.shape
        coordinates = self.coordinates.reshape(rank, 1, self.dim // steps, -1)

        def displaced(step: tuple[Any, Array]) -> Array:
            moves = (step[1][:, :, None, None] * coordinates).sum(axis=0).reshape(drivers, -1)
            return normals(step[0]).astype(moves.dtype) + moves

        return (inputs, self.columns.reshape(self.dim // drivers, -1, rank).mT), displaced

    def projected(self, columns: Array) -> Array:
        if len(columns) != len(self.columns):
            return super().projected(columns)
        coordinates = self.coordinates.astype(columns.dtype).reshape(self.columns.shape[1], -1)
        moves = mix(matmul(columns.T, self.columns.astype(columns.dtype)), coordinates)
        return self.noise.projected(columns) + moves.reshape(-1, self.coordinates.shape[1])


def shifted_noise(noise: NoiseSource, columns: Array, coordinates: Any) -> NoiseSource:
    """`Displaced` in float32, to be read more than once. A CPU adds the shift in the generator's own kernel."""
    columns, coordinates = columns.astype(np.float32), coordinates.astype(np.float32)
    if isinstance(noise, Blocks):
        return noise.displaced(columns, coordinates)
    if not hardware.on_cpu():
        return Displaced(noise, columns, coordinates)
    assert isinstance(noise, GeneratedNoise)
    halves = [coordinates] * 2
    if coordinates.shape[1] > 1:
        halves = hardware.stored([coordinates[:, parity::2] for parity in range(2)])

    def mean(parity: int) -> Array:
        return mix(columns, halves[parity].reshape(columns.shape[1], -1)).reshape(noise.dim, -1)

    return StoredNoise(noise.stream.normals(noise.first, noise.dim, noise.size, mean))
