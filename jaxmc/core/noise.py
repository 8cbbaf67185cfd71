"""Where a fold gets its normals."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.module import FastModule
from jaxmc.core.numerics import mix, mix_widening, padded, safe_ratio, safe_sqrt
from jaxmc.core.programs import stage

# With fewer entries, starting a kernel takes longer than its arithmetic.
_LEAST_KERNEL = 1 << 13
# On a CPU most paths are drawn whole.
_ROWS_AT_ONCE = 1 << 10


class NoiseSource(FastModule):
    """The noise of a chunk of paths: a table with a row per coordinate and a column per path.

    Rows run through the drivers of the first step, then those of the second, and so on. A source need not hold the
    table, since a fold asks for it a block of steps at a time.
    """

    @property
    @abc.abstractmethod
    def paths(self) -> int:
        """The number of columns."""

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of rows."""

    @property
    def rows_at_once(self) -> int:
        """The most rows to ask for, unless a single step has more."""
        return _ROWS_AT_ONCE

    @abc.abstractmethod
    def rows(self, first: Any, count: int) -> Float[Array, "count paths"]:
        """`count` rows from row `first`, which may be traced.

        An entry depends on its row and column alone, so the size of the blocks changes nothing. The type may be
        float32 in either precision.
        """

    def whole(self) -> Float[Array, "dim paths"]:
        return self.rows(0, self.dim)

    def by_step(self, drivers: int) -> tuple[Any, Callable[[Any], Float[Array, "drivers paths"]]]:
        """Something to scan over, and the rows of the step that each entry of it stands for."""
        return np.arange(0, self.dim, drivers, dtype=np.uint32), lambda first: self.rows(first, drivers)

    def shared(self) -> "NoiseSource":
        """For noise that is read more than once."""
        return StoredNoise(hardware.stored(self.whole()))

    def projected(self, columns: Float[Array, "steps rank"]) -> Float[Array, "coordinates paths"]:
        """The coordinates along `columns` ⊗ identity, in their type. Each row of them serves `width` rows of noise."""
        return StoredNoise(self.whole()).projected(columns)

    def given(self, columns: Float[Array, "steps rank"], coordinates: "NoiseSource") -> "NoiseSource":
        """This noise with those coordinates along orthonormal `columns`, and as it was across them."""
        table = self.whole().astype(columns.dtype)
        return StoredNoise(_displaced(table, columns, coordinates.whole() - StoredNoise(table).projected(columns)))


class StoredNoise(NoiseSource):
    """A table that is already in memory."""

    table: Float[Array, "dim paths"]

    @property
    def paths(self) -> int:
        return self.table.shape[1]

    @property
    def dim(self) -> int:
        return len(self.table)

    @property
    def rows_at_once(self) -> int:
        return len(self.table)

    def rows(self, first: Any, count: int) -> Float[Array, "count paths"]:
        return self.table if count == len(self.table) else lax.dynamic_slice_in_dim(self.table, first, count)

    def by_step(self, drivers: int) -> tuple[Any, Callable[[Any], Float[Array, "drivers paths"]]]:
        return self.table.reshape(-1, drivers, self.paths), lambda rows: rows

    def shared(self) -> Self:
        return self

    def projected(self, columns: Float[Array, "steps rank"]) -> Float[Array, "coordinates paths"]:
        table = self.table.reshape(len(columns), -1)
        if columns.shape[1] == 1:
            return mix_widening(columns[:, 0], table).reshape(-1, self.paths)
        return mix(columns.T, table.astype(columns.dtype)).reshape(-1, self.paths)


class Blocks(NoiseSource):
    """The form in which stages pass noise: tables of one shape, whatever the number of steps. The last is padded."""

    tables: tuple[Float[Array, "block paths"], ...]
    length: int = eqx.field(static=True)
    """The rows that are real."""

    @classmethod
    def of(cls, table: Float[Array, "dim paths"], block: int) -> Self:
        return cls(
            tuple(padded(table[first : first + block], block) for first in range(0, len(table), block)), len(table)
        )

    @property
    def paths(self) -> int:
        return self.tables[0].shape[1]

    @property
    def dim(self) -> int:
        return self.length

    @property
    def block(self) -> int:
        return len(self.tables[0])

    @property
    def rows_at_once(self) -> int:
        return self.length

    def rows(self, first: Any, count: int) -> Float[Array, "count paths"]:
        return StoredNoise(joined(self.tables, self.length)).rows(first, count)

    def shared(self) -> Self:
        return self

    def projected(self, columns: Float[Array, "steps rank"], start: Any = None) -> Float[Array, "coordinates paths"]:
        """They are added to the first rows of the tables `start`, if there are any."""
        for table, own in zip(self.tables, self._by_block(columns), strict=True):
            start = (_projected(table, own, start),)
        return start[0]

    def given(self, columns: Float[Array, "steps rank"], coordinates: NoiseSource) -> Self:
        assert isinstance(coordinates, Blocks)
        return self.displaced(columns, self.projected(-columns, coordinates.tables))

    def displaced(self, columns: Float[Array, "steps rank"], moves: Float[Array, "coordinates #paths"]) -> Self:
        """Moved so far along the `columns` ⊗ identity."""
        pairs = zip(self.tables, self._by_block(columns), strict=True)
        return type(self)(tuple(_displaced(table, own, moves) for table, own in pairs), self.length)

    def _by_block(self, columns: Array) -> tuple[Array, ...]:
        return Blocks.of(columns, self.block * len(columns) // self.length).tables


def joined(tables: Sequence[Array], rows: int) -> Float[Array, "rows paths"]:
    """The first rows of some tables, one below another. Zeros make up any that are missing."""
    return padded((tables[0] if len(tables) == 1 else jnp.concatenate(tables))[:rows], rows)


def rows_in_turn(make: Callable[[Any, int], Array], count: Any, block: int, paths: int, dtype: Any) -> Array:
    """A block whose first `count` rows are `make(first, rows)`, a few at a time. The rest cost next to nothing."""
    if isinstance(count, int):
        return make(0, block)
    if not hardware.on_cpu():
        return jnp.where(jnp.arange(block, dtype=count.dtype)[:, None] < count, make(0, block), 0)
    rows = math.gcd(block, max(_LEAST_KERNEL // paths, 1))

    def add(index: Array, table: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(table, make(index * rows, rows), index * rows, 0)

    return lax.fori_loop(np.uint32(0), (count + (rows - 1)) // rows, add, jnp.zeros((block, paths), dtype))


def counts_by_block(rows: int, block: int, steps: int) -> list[tuple[Any, Any]]:
    """The first row of each block, and how many of its rows are real. For paths of one step that is no data."""
    return [
        (np.uint32(first), block if steps == 1 else np.uint32(min(block, rows - first)))
        for first in range(0, rows, block)
    ]


@stage
def _projected(table: Array, columns: Array, start: Sequence[Array] | None) -> Array:
    coordinates = StoredNoise(table).projected(columns)
    return coordinates if start is None else coordinates + joined(start, len(coordinates))


@stage
def _displaced(table: Array, columns: Array, moves: Array) -> Array:
    width = len(table) // len(columns)
    return table.astype(columns.dtype) + mix(columns, moves.reshape(columns.shape[1], -1)).reshape(
        width * len(columns), -1
    )


def as_source(noise: Float[Array, "dim paths"] | NoiseSource) -> NoiseSource:
    return noise if isinstance(noise, NoiseSource) else StoredNoise(noise)


def cosine_waves(durations: Float[Array, " steps"], waves: int, xp: Any) -> Float[Array, "steps waves"]:
    """The constant drift, then cos(πt/T), cos(2πt/T) and so on: the principal components of a Brownian bridge."""
    middles = safe_ratio(xp.cumsum(durations) - durations / 2, durations.sum())
    angles = middles[:, None] * (np.pi * np.arange(waves)).astype(durations.dtype)[None]
    columns, triangle = xp.linalg.qr(xp.cos(angles) * safe_sqrt(durations)[:, None])
    return xp.where(xp.diagonal(triangle)[None] < 0, -columns, columns)
