"""The normals of a range of paths."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float32, UInt32

from jaxmc.core import hardware
from jaxmc.core.checks import as_key
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library
from jaxmc.core.tracing import to_host
from jaxmc.engine.random.box_muller import box_muller
from jaxmc.engine.random.labels import Label
from jaxmc.engine.random.threefry import threefry, threefry_on_host

# Threefry's authors know of no statistical flaw from 13 rounds up. Keys, which users pick as 0, 1, 2 and so
# on, first go through their conservative 20.
_DRAW_ROUNDS = 13
_KEY_ROUNDS = 20
# Keeps our derived keys apart from those of `jax.random.split` and `fold_in`, whose first word is 0.
_KEY_DOMAIN = np.uint32(0x6A61786D)
_FORK_DOMAIN = np.uint32(0x666F726B)
_COORDINATE_BITS = 20

Mean = Callable[[int], Float32[Array, "dim #pairs"]]
"""The mean of the even paths (0) or of the odd (1), which a CPU adds in the generator's own kernel."""


def key_words(key: Any) -> UInt32[Array, " words"]:
    """The raw words of one JAX key, typed or legacy. Under `jit` they are traced, and so is all that follows."""
    return to_host(jax.random.key_data(as_key(key)))


class Stream(NamedTuple):
    """An endless table of independent normals, with a column per path and a row per coordinate."""

    key: UInt32[Array, "2"]

    @classmethod
    def split(cls, words: UInt32[Array, " words"], count: int) -> list[Self]:
        """`count` independent streams from a user's key."""
        xp = array_library(words)
        labels = xp.full(count, _KEY_DOMAIN), xp.arange(count, dtype=np.uint32)
        for key in words.reshape(-1, 2):
            labels = cls(key)._derived(*labels)
        return [cls(key) for key in xp.stack(labels, axis=1)]

    def fork(self, label: Label) -> Self:
        """An independent stream for each label."""
        return self.stage(np.uint32(label))

    def stage(self, number: Any) -> Self:
        """An independent stream for each stage of a pilot. The number may be traced, and is under `MOST_STAGES`."""
        xp = array_library(self, number)
        counter = xp.full(1, _FORK_DOMAIN), xp.asarray(number).astype(np.uint32).reshape(1)
        return type(self)(xp.concatenate(self._derived(*counter)))

    def _derived(self, first: UInt32[Array, " n"], second: UInt32[Array, " n"]) -> tuple[Any, Any]:
        """`hashed` for a few counters, on the host if they and the key are."""
        if array_library(self.key, first, second) is jnp:
            return self.hashed(first, second)
        key, counters = self.key.tolist(), zip(first.tolist(), second.tolist(), strict=True)
        words = np.array([threefry_on_host(key, *counter, _KEY_ROUNDS) for counter in counters], np.uint32)
        return words[:, 0], words[:, 1]

    def hashed(self, first: UInt32[Array, "*n"], second: UInt32[Array, "*n"]) -> tuple[Array, Array]:
        """Two random words for each pair of words."""
        if all(isinstance(array, np.ndarray) for array in (self.key, first, second)):
            return threefry_on_host(self.key.tolist(), first, second, _KEY_ROUNDS)
        return threefry(self.key, first, second, _KEY_ROUNDS)

    def words(self, first: Count, paths: int) -> tuple[UInt32[Array, " paths"], UInt32[Array, " paths"]]:
        """64 random bits for each of `paths` paths from index `first`, independent of their normals."""
        indices = first.plus(Count.of_word(jnp.arange(paths, dtype=jnp.uint32)))
        return self.fork(Label.WORDS).hashed(indices.low, indices.high)

    def uniforms(self, count: int) -> Float32[Array, " count"]:
        """A few numbers in [0, 1) for a method's own choices, on the host if the key is."""
        xp = array_library(self)
        bits, _ = self._derived(xp.arange(count, dtype=np.uint32), xp.full(count, _FORK_DOMAIN))
        return (bits >> 8).astype(np.float32) * 2.0**-24

    def normals(
        self, first: Count, dim: int, paths: int, mean: Mean | None = None, skip: Any = None
    ) -> Float32[Array, "dim paths"]:
        """`dim` coordinates, after the first `skip`, of `paths` paths from index `first`. Both of those are even."""
        if not hardware.on_cpu():
            return self.normals_at(first, dim, jnp.arange(paths, dtype=jnp.uint32)[None], skip)

        def pack() -> Array:
            both = self._pairs(first, dim, jnp.arange(paths // 2, dtype=jnp.uint32)[None], skip)
            return lax.complex(*(z if mean is None else z + mean(parity) for parity, z in enumerate(both)))

        def interleave() -> Array:
            # A CPU kernel has one output, so XLA would hash each counter twice. A complex number holds both.
            packed = hardware.materialise(pack, (dim, paths // 2), np.complex64)
            # XLA vectorises this choice, whereas a stack would write every other number, twice.
            is_even = lax.broadcasted_iota(np.int32, (dim, paths // 2, 2), 2) == 0
            return jnp.where(is_even, packed.real[..., None], packed.imag[..., None])

        return hardware.materialise(interleave, (dim, paths // 2, 2), np.float32).reshape(dim, paths)

    def normals_at(self, first: Count, dim: int, offsets: UInt32[Array, "1 n"], skip: Any) -> Float32[Array, "dim n"]:
        """Those of the paths so far from `first`. Each hashes its own counter, as the threads of a GPU must."""
        return jnp.where(offsets & 1 == 0, *self._pairs(first, dim, offsets >> 1, skip))

    def _pairs(self, first: Count, dim: int, offsets: UInt32[Array, "1 n"], skip: Any) -> tuple[Array, Array]:
        rows = lax.broadcasted_iota(jnp.uint32, (dim, offsets.shape[1]), 0)
        rows = rows if skip is None else rows + skip
        # Paths 2i and 2i + 1 share a counter, so that no draw is wasted whatever the dimension. Its first word
        # is the low word of i; its second holds the rest of i above the coordinate.
        pairs = Count(first.high >> 1, (first.high << 31) | (first.low >> 1)).plus(Count.of_word(offsets))
        counter = jnp.broadcast_arrays(pairs.low, (pairs.high << _COORDINATE_BITS) | rows)
        return box_muller(*threefry(self.key, counter[0], counter[1], _DRAW_ROUNDS))
