"""Functions of arrays that are compiled once for each shape of their arguments.

Arrays and floats are data. Every other leaf of an argument, such as an integer or a mesh, is part of the program.
"""

import contextlib
import functools
import gc
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmc.core import hardware
from jaxmc.core.jax_internals import Tracer, eval_context, is_x64_enabled, synchronous_cpu
from jaxmc.core.programs import store
from jaxmc.core.programs.executables import Executable, compiled, interpreted
from jaxmc.core.programs.packing import Packing
from jaxmc.core.programs.pipeline import Pending, deferred
from jaxmc.core.tracing import fetched, is_traced

F = TypeVar("F", bound=Callable[..., Any])

_DATA = np.ndarray, np.generic, jax.Array, Pending, float


class Skeleton(NamedTuple):
    """Arguments without their data, which leaves None among the `leaves`."""

    structure: Any
    leaves: tuple[Any, ...]
    packing: Packing | None = None

    def filled(self, arrays: Sequence[Any]) -> Any:
        remaining = iter(arrays if self.packing is None else self.packing.unpacked(arrays))
        return jax.tree.unflatten(self.structure, [next(remaining) if leaf is None else leaf for leaf in self.leaves])


class StagedFunction:
    """Under a JAX transformation it is inlined. Otherwise its program comes from the store."""

    def __init__(self, function: Callable[..., Any], on_host: bool) -> None:
        functools.update_wrapper(self, function)
        self._function, self._on_host = function, on_host
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._inlined = jax.jit(self._on_arrays(), static_argnums=0)

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf for leaf in leaves if isinstance(leaf, _DATA)]
        skeleton = Skeleton(structure, tuple(None if isinstance(leaf, _DATA) else leaf for leaf in leaves))
        kinds = set(map(type, arrays))
        if any(issubclass(kind, Tracer) for kind in kinds):
            return self._inlined(skeleton, *arrays)
        arrays = [_canonical(array) for array in arrays]
        if not (self._on_host or hardware.on_cpu()):
            skeleton = skeleton._replace(packing=(packing := Packing.of(arrays)))
            arrays = packing.packed(arrays)
        # Concrete arguments give concrete results from a program, whatever the caller is tracing or has switched off.
        with eval_context(), jax.disable_jit(False):
            if Pending in kinds:
                return deferred(self._program(skeleton, arrays, hardware.pipeline_device()), _at_hand(arrays))
            meshes = [leaf for leaf in skeleton.leaves if isinstance(leaf, Mesh)]
            placement = None if self._on_host else hardware.placement(meshes, arrays)
            arrays = fetched(arrays) if placement is None or placement is synchronous_cpu() else arrays
            program = self._program(skeleton, arrays, placement)
            result = jax.tree.unflatten(program.structure, program(*arrays))
        return fetched(result) if self._on_host else result

    def _on_arrays(self) -> Callable[..., Any]:
        """A new function each time: JAX keeps what it has compiled for as long as the function lives."""

        def on_arrays(skeleton: Skeleton, *arrays: Any) -> Any:
            return self._function(*skeleton.filled(arrays))

        on_arrays.__name__ = self._function.__name__
        return on_arrays

    def _program(self, skeleton: Skeleton, arrays: list[Any], placement: Any) -> Executable:
        shapes = tuple((array.shape, array.dtype) for array in arrays)
        key = self._name, self._on_host, skeleton, shapes, is_x64_enabled(), hardware.platform()

        def make() -> Executable:
            function, specs = self._on_arrays(), [jax.ShapeDtypeStruct(*pair) for pair in shapes]
            function = functools.wraps(function)(functools.partial(function, skeleton))
            with without_collections():
                program = interpreted(function, specs, key) if self._on_host else None
                return program or compiled(function, specs, key, placement or synchronous_cpu())

        return store.program((key, placement), make)


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """For work such as tracing, which makes many objects and little garbage. Looking for that would slow it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _canonical(array: Any) -> Any:
    if isinstance(array, jax.Array | Pending):
        return array
    array = np.asarray(array)
    return array if array.itemsize < 8 else array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _at_hand(arrays: list[Any]) -> list[Any]:
    """A pipeline on the CPU has a device of its own, which takes no other's arrays."""
    return fetched(arrays) if hardware.on_cpu() else arrays


def on_host_cpu(function: F) -> F:
    """For many short steps on few numbers, each of which would keep an accelerator waiting for a launch.

    On concrete arguments its stages run on the host's cores, and give NumPy's arrays.
    """

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if hardware.on_cpu() or is_traced(arguments):
            return function(*arguments)
        with hardware.laid_out_for("cpu"):
            return fetched(function(*fetched(arguments)))

    return cast(F, run)


def stage(function: F) -> F:
    """For work on paths, which XLA compiles."""
    return cast(F, StagedFunction(function, on_host=False))


def host_stage(function: F) -> F:
    """For work on a few numbers, which NumPy finishes long before XLA would have compiled it."""
    return cast(F, StagedFunction(function, on_host=True))
