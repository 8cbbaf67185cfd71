"""The random numbers of one iteration. A particle's depend on its place alone, whichever device holds it."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxmc.core.count import Count
from jaxmc.core.numerics import working_dtype
from jaxmc.engine.random import Stream
from jaxmc.engine.random.threefry import threefry
from jaxmc.population.shard import Shard

Words = UInt32[Array, "2"]
_ROUNDS = 20
_ZERO = np.uint32(0)


def as_key(words: Words) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def split(words: Words, count: int, first: Any = _ZERO) -> UInt32[Array, "count 2"]:
    index = first + jnp.arange(count, dtype=np.uint32)
    return jnp.stack(threefry(words, jnp.ones_like(index), index, _ROUNDS), axis=1)


def normals(words: Words, dim: int, shard: Shard) -> Float[Array, "dim size"]:
    drawn = Stream(words).normals(Count.of_word(shard.first), dim, shard.size + shard.size % 2)
    return drawn[:, : shard.size].astype(working_dtype())


def uniforms(words: Words, shard: Shard) -> Float[Array, " size"]:
    """In [0, 1), on a grid of 2⁻²⁴ in float32 and 2⁻³¹ in float64."""
    index, dtype = shard.places.astype(np.uint32), working_dtype()
    bits = min(np.finfo(dtype).nmant + 1, 31)
    word, _ = threefry(words, jnp.zeros_like(index), index, _ROUNDS)
    return (word >> (32 - bits)).astype(np.int32).astype(dtype) * 2.0**-bits


class KernelNoise(NamedTuple):
    """All kernels share it, which is sound because each particle keeps the draw of only one."""

    normals: Float[Array, "dim size"]
    words: Words
    """For whatever else a kernel needs."""
    shard: Shard

    @classmethod
    def of(cls, words: Words, dim: int, shard: Shard) -> Self:
        gaussian, other = split(words, 2)
        return cls(normals(gaussian, dim, shard), other, shard)

    @property
    def keys(self) -> UInt32[Array, "size 2"]:
        return split(self.words, self.shard.size, self.shard.first)
