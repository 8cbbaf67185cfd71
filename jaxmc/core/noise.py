"""Where a fold gets its normals."""

import abc
from typing import Any

import equinox as eqx
from jax import lax
from jaxtyping import Array, Float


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
    def rows_at_once(self) -> int:
        """The most rows to ask for, unless a single step has more."""

    @abc.abstractmethod
    def rows(self, first: Any, count: int) -> Float[Array, "count paths"]:
        """`count` rows from row `first`, which may be traced.

        An entry depends on its row and column alone, so the size of the blocks changes nothing. The type may be
        float32 in either precision.
        """


class StoredNoise(NoiseSource):
    """A table that is already in memory."""

    table: Float[Array, "dim paths"]

    @property
    def paths(self) -> int:
        return self.table.shape[1]

    @property
    def rows_at_once(self) -> int:
        return len(self.table)

    def rows(self, first: Any, count: int) -> Float[Array, "count paths"]:
        return self.table if count == len(self.table) else lax.dynamic_slice_in_dim(self.table, first, count)


def as_source(noise: Float[Array, "dim paths"] | NoiseSource) -> NoiseSource:
    return noise if isinstance(noise, NoiseSource) else StoredNoise(noise)
