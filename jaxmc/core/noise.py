"""Where a fold gets its normals."""

import abc
from typing import Any

import equinox as eqx
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.numerics import matmul, mix, mix_widening, safe_ratio, safe_sqrt


class NoiseSource(eqx.Module):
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
        return hardware.rows_at_once()

    @abc.abstractmethod
    def rows(self, first: Any, count: int) -> Float[Array, "count paths"]:
        """`count` rows from row `first`, which may be traced.

        An entry depends on its row and column alone, so the size of the blocks changes nothing. The type may be
        float32 in either precision.
        """

    def whole(self) -> Float[Array, "dim paths"]:
        return self.rows(0, self.dim)

    def shared(self) -> "NoiseSource":
        """For noise that is read more than once. A CPU stores it; an accelerator is faster to draw it again."""
        return StoredNoise(self.whole()) if hardware.on_cpu() else self

    def projected(self, columns: Float[Array, "steps rank"]) -> Float[Array, "coordinates paths"]:
        """The coordinates along `columns` ⊗ identity, in their type. Each row of them serves `width` rows of noise."""
        return StoredNoise(self.whole()).projected(columns)

    def given(
        self, columns: Float[Array, "steps rank"], coordinates: Float[Array, "coordinates paths"]
    ) -> "NoiseSource":
        """This noise with those coordinates along orthonormal `columns`, and as it was across them."""
        table = self.whole().astype(columns.dtype)
        moves = coordinates - StoredNoise(table).projected(columns)
        return StoredNoise(table + matmul(columns, moves.reshape(columns.shape[1], -1)).reshape(table.shape))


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

    def projected(self, columns: Float[Array, "steps rank"]) -> Float[Array, "coordinates paths"]:
        table = self.table.reshape(len(columns), -1)
        if columns.shape[1] == 1:
            return mix_widening(columns[:, 0], table).reshape(-1, self.paths)
        return mix(columns.T, table.astype(columns.dtype)).reshape(-1, self.paths)


def as_source(noise: Float[Array, "dim paths"] | NoiseSource) -> NoiseSource:
    return noise if isinstance(noise, NoiseSource) else StoredNoise(noise)


def cosine_waves(durations: Float[Array, " steps"], waves: int, xp: Any) -> Float[Array, "steps waves"]:
    """The constant drift, then cos(πt/T), cos(2πt/T) and so on: the principal components of a Brownian bridge."""
    middles = safe_ratio(xp.cumsum(durations) - durations / 2, durations.sum())
    angles = middles[:, None] * (np.pi * np.arange(waves)).astype(durations.dtype)[None]
    columns, triangle = xp.linalg.qr(xp.cos(angles) * safe_sqrt(durations)[:, None])
    return xp.where(xp.diagonal(triangle)[None] < 0, -columns, columns)
