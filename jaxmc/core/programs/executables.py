"""Making a stage's program: from the disk if it is there, and otherwise by XLA or for NumPy."""

import contextlib
import functools
import secrets
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from jaxmc.core import hardware
from jaxmc.core.jax_internals import (
    bypassing_disk_cache,
    loaded_on,
    serialize_executable,
    synchronous_cpu,
    without_source_locations,
)
from jaxmc.core.programs import disk
from jaxmc.core.programs.interpreter import Routine, UnknownOperationError

# JAX looks in its own disk cache whatever it is told. Under a name that nobody can foresee, it finds nothing.
_UNFORESEEN = secrets.token_hex(8)


class Executable:
    """Maps flat arrays to flat arrays. The shapes of its results are known before it has finished compiling."""

    def __init__(self, results: Any, run: Callable[..., Sequence[Any]] | Future[Any]) -> None:
        self.shapes, self.structure = jax.tree.flatten(results)
        self._run = run

    def __call__(self, *arrays: Any) -> Sequence[Any]:
        run = self._run
        if isinstance(run, Future):
            run = self._run = run.result()
        return run(*arrays)


def _flattened(function: Callable[..., Any], results: list[Any]) -> Callable[..., list[Any]]:
    """Once it is traced, `results` holds the shapes of what `function` gives."""

    def flat(*arrays: Any) -> list[Any]:
        result = function(*arrays)
        results[:] = [jax.tree.map(lambda x: jax.ShapeDtypeStruct(jax.typeof(x).shape, jax.typeof(x).dtype), result)]
        return jax.tree.leaves(result)

    flat.__name__ = function.__name__
    return flat


def interpreted(function: Callable[..., Any], specs: Sequence[Any], key: Any) -> Executable | None:
    """None if it has an operation that only XLA can do."""
    entry, results = disk.entry(("interpreted", key)), []
    if entry is not None and (saved := entry.read()) is not None:
        return Executable(*saved)
    try:
        routine = Routine(jax.make_jaxpr(_flattened(function, results))(*specs))
    except UnknownOperationError:
        return None
    if entry is not None:
        entry.write((results[0], routine))
    return Executable(results[0], routine)


def compiled(function: Callable[..., Any], specs: Sequence[Any], key: Any, placement: Any) -> Executable:
    """For one device it compiles in the background. A `placement` on any others is left to `jax.jit`."""
    flat = _flattened(function, results := [])
    if not isinstance(placement, jax.Device):
        jitted = jax.jit(flat, compiler_options=hardware.compiler_options())
        jitted.eval_shape(*specs)
        return Executable(results[0], jitted)
    entry = disk.entry(("compiled", key, placement.device_kind, placement.client.platform_version))
    if entry is not None and (saved := entry.read()) is not None:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # It is then compiled again, and replaced.
            return Executable(saved[0], loaded_on(placement, saved[1]))
    flat.__name__ += f"_{_UNFORESEEN}"
    if is_in_pipeline := placement is synchronous_cpu():
        sharding = jax.device_put(0, placement).sharding
        specs = [jax.ShapeDtypeStruct(spec.shape, spec.dtype, sharding=sharding) for spec in specs]
    with without_source_locations(), hardware.with_compiler_options():
        lowered = jax.jit(flat, compiler_options=hardware.compiler_options(is_in_pipeline)).lower(*specs)

    def finished() -> Any:
        with bypassing_disk_cache():  # A CPU program that came from there loses its kernels if it is serialised.
            program = lowered.compile()
        if entry is not None:
            entry.write((results[0], serialize_executable.serialize(program)))
        return program

    return Executable(results[0], _compilers().submit(hardware.as_caller(finished)))


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(hardware.cpu_cores(), thread_name_prefix="jaxmc-compiler")
