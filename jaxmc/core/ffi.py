"""An operation that stops a compiled CPU program with an error, through XLA's foreign function interface.

Before JAX 0.12, a program that calls back into Python is never kept in the disk cache. A foreign function is found by
its name, and has no such effect. The structures are those of `xla/ffi/api/c_api.h` in JAX 0.7 to 0.11; later versions
never come here.
"""

import ctypes
import functools
import math
from collections.abc import Callable
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, UInt32

_METADATA, _INVALID_ARGUMENT = 1, 3
_DTYPES = {1: np.bool_, 6: np.uint8, 11: np.float32, 12: np.float64}


def _structure(**fields: Any) -> Any:
    return type("Structure", (ctypes.Structure,), {"_fields_": list(fields.items())})


_HEAD = {"size": c_size_t, "extension": c_void_p}
_Version = _structure(**_HEAD, major=c_int, minor=c_int)
_Metadata = _structure(size=c_size_t, version=_Version, traits=ctypes.c_uint32)
_Extension = _structure(size=c_size_t, kind=c_int, next=c_void_p, metadata=POINTER(_Metadata))
_Error = _structure(**_HEAD, message=c_char_p, code=c_int)
_Api = _structure(**_HEAD, version=_Version, internal=c_void_p, error=ctypes.CFUNCTYPE(c_void_p, POINTER(_Error)))
_Buffer = _structure(**_HEAD, dtype=c_int, data=c_void_p, rank=c_int64, shape=POINTER(c_int64))
_Operands = _structure(**_HEAD, count=c_int64, kinds=c_void_p, buffers=POINTER(POINTER(_Buffer)))
_Frame = _structure(**_HEAD, api=POINTER(_Api), context=c_void_p, stage=c_int, operands=_Operands)
_Handler = ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))


def failure(name: str, describe: Callable[..., str]) -> Callable[..., UInt32[Array, ""]]:
    """An operation that always fails, with the message that `describe` makes of its operands."""

    def handle(pointer: Any) -> Any:
        frame = pointer.contents
        if frame.extension and (extension := _Extension.from_address(frame.extension)).kind == _METADATA:
            metadata = extension.metadata.contents
            metadata.version.major, metadata.version.minor, metadata.traits = 0, 1, 0
            return None
        message = describe(*(_array(buffer.contents) for buffer in frame.operands.buffers[: frame.operands.count]))
        return frame.api.contents.error(_Error(ctypes.sizeof(_Error), None, message.encode(), _INVALID_ARGUMENT))

    @functools.cache
    def register() -> Any:
        handler = _Handler(handle)
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
        return handler  # The cache keeps it alive.

    def fail(*operands: Any) -> Array:
        register()
        return jax.ffi.ffi_call(name, jax.ShapeDtypeStruct((), np.uint32))(*operands)

    return fail


def _array(buffer: Any) -> np.ndarray:
    shape, dtype = buffer.shape[: buffer.rank], np.dtype(_DTYPES[buffer.dtype])
    return np.frombuffer(ctypes.string_at(buffer.data, math.prod(shape) * dtype.itemsize), dtype).reshape(shape)
