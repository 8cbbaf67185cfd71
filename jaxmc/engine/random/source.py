"""Noise that is generated as a fold asks for it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float32

from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.noise import NoiseSource
from jaxmc.engine.random import Stream


class GeneratedNoise(NoiseSource):
    """`size` paths of a stream from index `first`; and if `antithetic`, their negatives after them."""

    stream: Stream
    first: Count
    size: int = eqx.field(static=True)
    antithetic: bool = eqx.field(static=True, default=False)

    @property
    def paths(self) -> int:
        return 2 * self.size if self.antithetic else self.size

    @property
    def rows_at_once(self) -> int:
        return hardware.rows_at_once()

    def rows(self, first: Any, count: int) -> Float32[Array, "count paths"]:
        normals = self.stream.normals(self.first, count, self.size, skip=first)
        return jnp.concatenate([normals, -normals], axis=1) if self.antithetic else normals
