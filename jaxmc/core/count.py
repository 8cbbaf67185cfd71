"""Path counts and indices beyond 2³², without needing 64-bit mode."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from jaxmc.core.dual import array_library
from jaxmc.core.numerics import working_dtype
from jaxmc.core.tracing import is_traced

_WORD = 1 << 32


class Count(NamedTuple):
    """The number high × 2³² + low."""

    high: UInt32[Array, ""]
    low: UInt32[Array, ""]

    @classmethod
    def of(cls, number: int) -> Self:
        words: Any = (np.uint32(word) for word in divmod(number, _WORD))
        return cls(*words)

    @classmethod
    def of_word(cls, low: UInt32[Array, ""]) -> Self:
        return cls(Count.of(0).high, low)

    @classmethod
    def of_float(cls, number: Float[Array, ""]) -> Self:
        high = array_library(number).floor(number / float(_WORD))
        return cls(high.astype(np.uint32), (number - high * float(_WORD)).astype(np.uint32))

    def plus(self, other: "Count") -> "Count":
        xp = array_library(self, other)
        low = xp.add(self.low, other.low)
        return Count(xp.add(self.high, other.high) + (low < other.low).astype(np.uint32), low)

    def times(self, factor: int) -> "Count":
        """The product with a small positive integer."""
        return self if factor == 1 else self.plus(self.times(factor - 1))

    def part(self, share: float, unit: int) -> "Count":
        """That share of this number, rounded up to a multiple of `unit`."""
        return Count.of_float(array_library(self).ceil(self.to_float() * (share / unit)) * unit)

    def below(self, other: "Count") -> Bool[Array, ""]:
        return (self.high < other.high) | ((self.high == other.high) & (self.low < other.low))

    def where(self, condition: Bool[Array, ""], otherwise: "Count") -> "Count":
        xp = array_library(self, condition, otherwise)
        return Count(*(xp.where(condition, a, b) for a, b in zip(self, otherwise, strict=True)))

    def to_float(self) -> Float[Array, ""]:
        high, low = (array_library(self).asarray(word, working_dtype()) for word in self)
        return high * float(_WORD) + low

    def to_number(self) -> Any:
        """An exact integer (an array of them for a batch), or a float where the count is traced."""
        if is_traced(self):
            return self.to_float()
        exact = np.asarray(self.high, np.int64) * _WORD + np.asarray(self.low, np.int64)
        return exact if exact.ndim else int(exact)
