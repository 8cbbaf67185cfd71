"""The random numbers of one iteration."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxmc.count import Count
from jaxmc.numerics import working_dtype
from jaxmc.random import Stream
from jaxmc.random.threefry import threefry

Words = UInt32[Array, "2"]
_ROUNDS = 20


def as_key(words: Words) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def split(words: Words, count: int) -> UInt32[Array, "count 2"]:
    index = jnp.arange(count, dtype=np.uint32)
    return jnp.stack(threefry(words, jnp.ones_like(index), index, _ROUNDS), axis=1)


def normals(words: Words, dim: int, count: int) -> Float[Array, "dim count"]:
    return Stream(words).normals(Count.of(0), dim, count + count % 2)[:, :count].astype(working_dtype())


def uniforms(words: Words, count: int) -> Float[Array, " count"]:
    """In [0, 1), on a grid of 2⁻²⁴ in float32 and 2⁻³¹ in float64."""
    index, dtype = jnp.arange(count, dtype=np.uint32), working_dtype()
    bits = min(np.finfo(dtype).nmant + 1, 31)
    word, _ = threefry(words, jnp.zeros_like(index), index, _ROUNDS)
    return (word >> (32 - bits)).astype(np.int32).astype(dtype) * 2.0**-bits


class Noise(NamedTuple):
    """All kernels share it, which is sound because each particle keeps the draw of only one."""

    normals: Float[Array, "dim particles"]
    words: Words
    """For whatever else a kernel needs."""

    @classmethod
    def of(cls, words: Words, dim: int, particles: int) -> Self:
        gaussian, other = split(words, 2)
        return cls(normals(gaussian, dim, particles), other)

    @property
    def keys(self) -> UInt32[Array, "particles 2"]:
        return split(self.words, self.normals.shape[1])
