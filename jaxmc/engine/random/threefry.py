"""Threefry-2x32 (Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3").

Written as plain array operations, so that XLA fuses it with what follows. JAX's own is a loop on a CPU.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_WORD = (1 << 32) - 1


def threefry(
    key: UInt32[Array, "2"], first: UInt32[Array, "*n"], second: UInt32[Array, "*n"], rounds: int
) -> tuple[UInt32[Array, "*n"], UInt32[Array, "*n"]]:
    """Encrypt the two words of a counter. `lax` traces several times as fast as the operators do."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    first, second = lax.add(first, schedule[0]), lax.add(second, schedule[1])
    for index in range(rounds):
        bits = np.uint32(_ROTATIONS[index % 8])
        first = lax.add(first, second)
        turned = lax.bitwise_or(lax.shift_left(second, bits), lax.shift_right_logical(second, np.uint32(32) - bits))
        second = lax.bitwise_xor(turned, first)
        if index % 4 == 3:
            injection = index // 4 + 1
            first = lax.add(first, schedule[injection % 3])
            second = lax.add(second, lax.add(schedule[(injection + 1) % 3], np.uint32(injection)))
    return first, second


def threefry_on_host(key: Sequence[int], first: Any, second: Any, rounds: int) -> tuple[Any, Any]:
    """The same on Python's integers or NumPy's arrays, which need no compiling."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ int(_PARITY))
    first, second = first + schedule[0], (second + schedule[1]) & _WORD
    for index in range(rounds):
        bits = _ROTATIONS[index % 8]
        first += second
        second = (((second << bits) | (second >> (32 - bits))) ^ first) & _WORD
        if index % 4 == 3:
            injection = index // 4 + 1
            first += schedule[injection % 3]
            second = (second + schedule[(injection + 1) % 3] + injection) & _WORD
    return first & _WORD, second
