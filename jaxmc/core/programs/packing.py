"""Small arrays in one buffer of words, since each copy to or from an accelerator costs as much as a launch."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

_MOST_PACKED = 1 << 14

Like = tuple[tuple[int, ...], np.dtype[Any]]
"""An array's shape and type."""


def as_words(arrays: Sequence[Any]) -> UInt32[Array, " words"]:
    wide = [x.astype(np.uint32) if x.dtype.kind == "b" else x for x in arrays]
    if any(isinstance(x, jax.Array) for x in arrays):
        return jnp.concatenate([lax.bitcast_convert_type(x, np.uint32).ravel() for x in wide])
    return np.frombuffer(b"".join([x.tobytes() for x in wide]), np.uint32)  # pyright: ignore[reportReturnType]


def from_words(words: UInt32[Array, " words"], likes: Sequence[Like]) -> list[Array]:
    arrays, first = [], 0
    for like in likes:
        (shape, dtype), own = like, words[first : (first := first + count_words([like]))]
        if dtype.kind == "b":
            own = own != 0
        elif isinstance(own, np.ndarray):
            own = own.view(dtype)
        else:
            own = lax.bitcast_convert_type(own.reshape(-1, 2) if dtype.itemsize == 8 else own, dtype)
        arrays.append(own.reshape(shape))
    return arrays


def count_words(likes: Sequence[Like]) -> int:
    return sum(math.prod(shape) * max(dtype.itemsize // 4, 1) for shape, dtype in likes)


class Packing(NamedTuple):
    """For each of a call's arrays, its shape and type if it is in the buffer, and otherwise None."""

    likes: tuple[Like | None, ...]

    @classmethod
    def of(cls, arrays: Sequence[Any]) -> Self:
        return cls(tuple([(x.shape, x.dtype) if _is_packed(x) else None for x in arrays]))

    def packed(self, arrays: Sequence[Any]) -> list[Any]:
        """The buffer, unless it would be empty, and then the other arrays."""
        pairs = list(zip(arrays, self.likes, strict=True))
        small, others = [x for x, like in pairs if like], [x for x, like in pairs if not like]
        return [as_words(small), *others] if small else others

    def unpacked(self, packed: Sequence[Any]) -> list[Any]:
        others, likes = iter(packed), [like for like in self.likes if like]
        small = iter(from_words(next(others), likes) if likes else ())
        return [next(small if like else others) for like in self.likes]


def _is_packed(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.size <= _MOST_PACKED and array.dtype.char in "?iIlLfd"
