"""The small arrays of a call in one buffer, since each copy to an accelerator costs as much as a launch."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jax import lax

_MOST_PACKED = 1 << 14


class Packing(NamedTuple):
    """For each of some arrays, its shape and type if it is in the buffer, and otherwise None."""

    entries: tuple[tuple[tuple[int, ...], np.dtype[Any]] | None, ...]

    @classmethod
    def of(cls, arrays: Sequence[Any]) -> Self:
        return cls(tuple((x.shape, x.dtype) if _is_packed(x) else None for x in arrays))

    def packed(self, arrays: Sequence[Any]) -> list[Any]:
        """The buffer, and then the other arrays."""
        pairs = list(zip(arrays, self.entries, strict=True))
        parts = ((x.astype(np.uint32) if x.dtype == bool else x).tobytes() for x, entry in pairs if entry)
        return [np.frombuffer(b"".join(parts), np.uint32), *(x for x, entry in pairs if not entry)]

    def unpacked(self, packed: Sequence[Any]) -> list[Any]:
        words, others, arrays, first = packed[0], iter(packed[1:]), [], 0
        for entry in self.entries:
            if entry is None:
                arrays.append(next(others))
                continue
            shape, dtype = entry
            shape = (*shape, 2) if dtype.itemsize == 8 else shape
            own = lax.reshape(lax.slice(words, (first,), (first := first + math.prod(shape),)), shape)
            arrays.append(lax.convert_element_type(own, dtype) if dtype == bool else lax.bitcast_convert_type(own, dtype))
        return arrays


def _is_packed(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.size <= _MOST_PACKED and (array.itemsize in (4, 8) or array.dtype == bool)
