"""Noise that is generated as a fold asks for it."""

import functools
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
from jaxmc.engine.random import Stream

# A projection fuses with the generator up to so many steps and sums. That is slow to compile, so it takes many paths.
_FUSED_STEPS, _FUSED_SUMS, _FUSED_PATHS = 24, 12, 1 << 16
# Any other is a matrix product, on this many steps at a time.
_BLOCK_STEPS = 128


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
        normals = self.stream.normals(self.first, count, self.size, skip=first)
        return jnp.concatenate([normals, -normals], axis=1) if self.antithetic else normals

    def projected(self, columns: Array) -> Array:
        if len(columns) == 1 or hardware.on_cpu():
            return super().projected(columns)
        if columns.shape[1] == 1:
            table = self.whole().astype(columns.dtype).reshape(len(columns), -1, self.paths)
            return (columns[:, :, None] * table).sum(axis=0)
        width, blocks = self.dim // len(columns), -(-len(columns) // _BLOCK_STEPS)
        steps = -(-len(columns) // blocks)

        def add(total: Array, block: tuple[Any, Array]) -> tuple[Array, None]:
            return total + StoredNoise(self.rows(block[0], steps * width)).projected(block[1]), None

        padded = jnp.pad(columns, [(0, blocks * steps - len(columns)), (0, 0)]).reshape(blocks, steps, -1)
        zeros = jnp.zeros((columns.shape[1] * width, self.paths), columns.dtype)
        return lax.scan(add, zeros, (steps * width * np.arange(blocks, dtype=np.uint32), padded))[0]

    def given(self, columns: Array, coordinates: NoiseSource) -> NoiseSource:
        (steps, rank), width = columns.shape, self.dim // len(columns)
        if steps == 1 or hardware.on_cpu():
            return super().given(columns, coordinates)
        inside = coordinates.whole()
        if steps > _FUSED_STEPS or rank > _FUSED_SUMS or self.paths < _FUSED_PATHS:
            return Displaced(self, columns, jnp.split(inside - self.projected(columns), rank))

        def subtract(moves: list[Array], step: tuple[Any, Array]) -> tuple[list[Array], None]:
            rows = self.rows(step[0], width).astype(columns.dtype)
            return [move - weight * rows for move, weight in zip(moves, step[1], strict=True)], None

        # The sums must stay separate arrays to the end, or each would draw the noise for itself.
        firsts = width * np.arange(steps, dtype=np.uint32)
        moves, _ = lax.scan(subtract, jnp.split(inside, rank), (firsts, columns), unroll=True)
        return Displaced(self, columns, lax.optimization_barrier(moves))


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
    coordinates: list[Float[Array, "#drivers #paths"]]

    @property
    def paths(self) -> int:
        return self.noise.paths

    @property
    def dim(self) -> int:
        return self.noise.dim

    def rows(self, first: Any, count: int) -> Float[Array, "count paths"]:
        width = self.dim // len(self.columns)
        columns = lax.dynamic_slice_in_dim(self.columns, first // width, count // width)
        pairs = zip(columns.T, self.coordinates, strict=True)
        moves = functools.reduce(jnp.add, (column[:, None, None] * own[None] for column, own in pairs))
        return self.noise.rows(first, count).astype(moves.dtype) + moves.reshape(count, -1)

    def projected(self, columns: Array) -> Array:
        if len(columns) != len(self.columns):
            return super().projected(columns)
        coordinates = jnp.stack(self.coordinates).astype(columns.dtype)
        moves = mix(matmul(columns.T, self.columns.astype(columns.dtype)), coordinates.reshape(len(coordinates), -1))
        return self.noise.projected(columns) + moves.reshape(-1, coordinates.shape[-1])


def shifted_noise(noise: NoiseSource, columns: Array, coordinates: Any) -> NoiseSource:
    """`Displaced` in float32, to be read more than once. A CPU adds the shift in the generator's own kernel."""
    columns, coordinates = columns.astype(np.float32), coordinates.astype(np.float32)
    if isinstance(noise, Blocks):
        return noise.displaced(columns, coordinates)
    if not hardware.on_cpu():
        return Displaced(noise, columns, jnp.split(coordinates, columns.shape[1]))
    assert isinstance(noise, GeneratedNoise)
    halves = [coordinates] * 2
    if coordinates.shape[1] > 1:
        halves = hardware.stored([coordinates[:, parity::2] for parity in range(2)])

    def mean(parity: int) -> Array:
        return mix(columns, halves[parity].reshape(columns.shape[1], -1)).reshape(noise.dim, -1)

    return StoredNoise(noise.stream.normals(noise.first, noise.dim, noise.size, mean))
