"""Scrambled Sobol points by index.

Draw i is point ⌊i / REPLICATES⌋ of replicate i mod REPLICATES, so a run of any power of two holds a whole net of each.
Every coordinate of every replicate has its own nested scramble, as hashed by Laine and Karras, "Stratified sampling
for stochastic transparency", and Burley, "Practical hash-based Owen scrambling". A random digital shift follows, which
makes each point exactly uniform whatever the quality of the hash.
"""

import functools
import importlib.resources
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, UInt32

from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.quantile import normal_quantile_in_stages
from jaxmc.core.tracing import is_traced, to_host
from jaxmc.engine.random.labels import Label
from jaxmc.engine.random.stream import Stream

REPLICATES = 32
MAX_COORDINATES = 1 << 12
_REPLICATE_BITS = REPLICATES.bit_length() - 1
_BITS = 32
_PLACES, _ONE = np.arange(_BITS, dtype=np.uint32), np.uint32(1)
# Even multipliers, from Vegdahl, "Building a better LK hash": each step lets a bit change only those above it.
_MULTIPLIERS = np.array([0x3D20ADEA, 0x05526C56, 0x53A22864], np.uint32)
_GOLDEN = np.uint32(0x9E3779B9)


@functools.cache
def direction_numbers(coordinates: int) -> np.ndarray:
    """Joe and Kuo's, from SciPy's table, as 32-bit fractions with a row per coordinate.

    The table is read directly, since importing `scipy.stats` takes most of a second.
    """
    with importlib.resources.files("scipy").joinpath("stats/_sobol_direction_numbers.npz").open("rb") as file:
        table = np.load(file)
        polynomials, initial = table["poly"][:coordinates].astype(np.int64), table["vinit"][:coordinates]
    degrees, rows = np.log2(polynomials).astype(np.int64), np.arange(coordinates)
    numbers = np.pad(initial.astype(np.int64), [(0, 0), (0, _BITS - initial.shape[1])])
    for bit in range(_BITS):
        recurred = numbers[rows, np.maximum(bit - degrees, 0)]
        for lag in range(1, min(bit, degrees.max()) + 1):
            used = (lag <= degrees) & (polynomials >> np.maximum(degrees - lag, 0) & 1 == 1)
            recurred = recurred ^ np.where(used, numbers[:, bit - lag] << lag, 0)
        numbers[:, bit] = np.where(bit < degrees, numbers[:, bit], recurred)
    numbers[0] = 1
    return (numbers << np.arange(_BITS - 1, -1, -1)).astype(np.uint32)


@functools.cache
def _reversed_numbers(coordinates: int) -> Any:
    return _reversed(direction_numbers(coordinates))


class Coordinates(NamedTuple):
    """Some of the sequence's coordinates.

    Attributes:
        numbers: their direction numbers. Bits are held in reverse, where a hash nests.
        seeds: two words for each replicate's scramble. Draws take the replicates in turn.
    """

    numbers: UInt32[Array, "coordinates 32"]
    seeds: UInt32[Array, "2 coordinates replicates"]

    @classmethod
    def of(cls, stream: Stream, places: np.ndarray, first: Count) -> "Coordinates":
        """For draws near `first`. After 2³² points the sequence starts again, under new scrambles."""
        numbers: Any = _reversed_numbers(hardware.power_of_two(int(places.max()) + 1))[places]
        labels: Any = (places[:, None] * REPLICATES + np.arange(REPLICATES)[None]).astype(np.uint32)
        scrambles, lap = stream.fork(Label.SCRAMBLES), first.high >> _REPLICATE_BITS
        if not is_traced((scrambles, lap)):
            return cls(numbers, np.stack(to_host(scrambles).hashed(labels, np.full_like(labels, lap))))  # pyright: ignore[reportArgumentType]

        def seeds() -> Array:
            words = scrambles.hashed(jnp.broadcast_to(labels, (2, *labels.shape)), lap)
            # Stacking the two words instead would compile the hash twice.
            return jnp.where(np.array([True, False])[:, None, None], *words)

        return cls(numbers, hardware.materialise(seeds, (2, *labels.shape), np.uint32))

    def part(self, first: Any, count: int) -> "Coordinates":
        return Coordinates(*(lax.dynamic_slice_in_dim(rows, first, count, axis) for axis, rows in enumerate(self)))

    def first_replicate(self) -> "Coordinates":
        """Its draws are those whose indices, from `first` on, are multiples of REPLICATES."""
        return self._replace(seeds=self.seeds[..., :1])

    def bits(self, first: Count, size: int) -> UInt32[Array, "coordinates size"]:
        """Of `size` draws from index `first`; both are multiples of REPLICATES."""
        digits, seeds = self._unscrambled(first, size)
        bits = hardware.materialise(lambda: _scrambled(digits, seeds), (*digits.shape, REPLICATES), np.uint32)
        return bits.reshape(-1, size)

    def normals(self, first: Count, size: int, dtype: DTypeLike) -> Float[Array, "coordinates size"]:
        digits, seeds = self._unscrambled(first, size)

        def tails() -> Array:
            # Read as signed, the bits count from the nearer tail. 16 more, never all 0, keep the point off its end.
            finer = lax.bitcast_convert_type((seeds[0] * _GOLDEN) >> 16, np.int32).astype(dtype) + 0.5
            cells = lax.bitcast_convert_type(_scrambled(digits, seeds), np.int32).astype(dtype)
            return (cells + finer[:, None] * 2.0**-16) * 2.0**-_BITS

        shape = *digits.shape, seeds.shape[-1]
        return normal_quantile_in_stages(hardware.materialise(tails, shape, dtype)).reshape(-1, size)

    def _unscrambled(self, first: Count, size: int) -> tuple[Array, Array]:
        """The digits of each point, and the seeds."""
        start = (first.high << (_BITS - _REPLICATE_BITS)) | (first.low >> _REPLICATE_BITS)
        indices = start + jnp.arange(size // self.seeds.shape[-1], dtype=jnp.uint32)
        terms = jnp.asarray(self.numbers)[:, None] * ((indices[:, None] >> _PLACES[None]) & _ONE)[None]
        return lax.reduce(terms, np.uint32(0), lax.bitwise_xor, [2]), jnp.asarray(self.seeds)


def _scrambled(digits: Array, seeds: Array) -> UInt32[Array, "coordinates points REPLICATES"]:
    bits, (seed, shift) = digits[:, :, None], seeds[:, :, None]
    bits = ((bits ^ bits * _MULTIPLIERS[0]) + seed) * ((seed >> 16) | 1)
    bits ^= bits * _MULTIPLIERS[1]
    return _reversed(bits ^ bits * _MULTIPLIERS[2]) ^ shift


def _reversed(bits: Array | np.ndarray) -> Array:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        bits = ((bits >> width) & np.uint32(mask)) | ((bits & np.uint32(mask)) << width)
    return (bits >> 16) | (bits << 16)  # pyright: ignore[reportReturnType]
