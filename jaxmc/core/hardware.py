"""Every choice that depends on the machine. None of them changes a result beyond rounding."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxmc.core.jax_internals import enable_x64, is_x64_enabled
from jaxmc.core.tracing import is_traced

T = TypeVar("T")

MIN_CHUNK = 1 << 8
MAX_CHUNK = 1 << 22
_CPU_ROW = 1 << 11
_LONG_PATH = 1 << 9
# An accelerator's chunk holds about this many normals where it must hold them at all, as for a `PathPayoff`.
_ACCELERATOR_NORMALS = 1 << 27
# This fills a GPU several times over. Beyond it a row outgrows the cache, and XLA fuses less.
_ACCELERATOR_CHUNK = 1 << 20
# The chunks for short runs. Each size compiles anew, so there are few.
_SHORT_CHUNKS = 1 << 17, 1 << 13
_KERNEL_OPERATIONS = 3000
# A derivative keeps about this many times the memory of a value.
_DERIVATIVE_MEMORY = 16

# `jax.jit` traces a function again when this changes.
_chosen_platform = jax.make_user_context(None)


def platform() -> str:
    """That of the devices on which the present call runs: "cpu", "gpu" or "tpu"."""
    device = _chosen_platform.value or jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


def on_cpu() -> bool:
    return platform() == "cpu"


@contextlib.contextmanager
def laid_out_for(name: str) -> Iterator[None]:
    """Lay programs out for that platform, wherever they run."""
    with contextlib.nullcontext() if name == platform() else _chosen_platform(name):
        yield


def running_on(mesh: Mesh | None) -> contextlib.AbstractContextManager[None]:
    """Lay programs out for the devices of that mesh, unless a caller has chosen already."""
    if mesh is None or _chosen_platform.value is not None:
        return contextlib.nullcontext()
    return laid_out_for(mesh.devices.flat[0].platform)


def as_caller(work: Callable[..., T]) -> Callable[..., T]:
    """JAX keeps its settings per thread, so a worker must be told the caller's."""
    x64, device, name = is_x64_enabled(), jax.default_device.value, platform()

    def run(*arguments: Any) -> T:
        with enable_x64(x64), jax.default_device(device), laid_out_for(name):
            return work(*arguments)

    return run


def cpu_cores() -> int:
    """The cores that this process may use, which a scheduler or a container may have narrowed."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def power_of_two(least: float) -> int:
    """The smallest power of two that is at least `least`."""
    return 1 << max(-int(-least // 1) - 1, 0).bit_length()


def chunk_size(dim: int, paths: int) -> int:
    """How many of `paths` paths, of `dim` normals each, to simulate at a time."""
    if on_cpu():
        # Aim at the cache, but keep rows long enough to hide the cost of starting each step's kernels.
        row = _CPU_ROW // 2 if dim >= _LONG_PATH else _CPU_ROW
        size = min(max(power_of_two((1 << 17) / dim), row), 1 << 13, power_of_two((1 << 23) / dim))
    else:
        # Every few steps are a kernel launch, so rows must fill the device.
        size = min(power_of_two(_ACCELERATOR_NORMALS / dim), _ACCELERATOR_CHUNK)
    return max(min(size, power_of_two(paths)), MIN_CHUNK)


def chunk_sizes(most: int) -> list[int]:
    """`most`, and then the smaller chunks with which an accelerator serves a short run."""
    return [most] if on_cpu() else [most, *(size for size in _SHORT_CHUNKS if size < most)]


def chunk_for(most: int, draws: float) -> int:
    """The largest of the `chunk_sizes` that so many draws would more than half fill."""
    sizes = chunk_sizes(most)
    return next((size for size in sizes if 2 * draws > size), sizes[-1])


def chunk_for_derivatives(most: int, dim: int) -> int:
    return most if on_cpu() else chunk_size(dim * _DERIVATIVE_MEMORY, most)


def chunk_between_barriers(chunk: int, draws: int) -> int:
    """For a run that all cores must finish before any goes on. A few chunks share out unevenly, so halve them."""
    return chunk // 2 if on_cpu() and _CPU_ROW <= chunk < draws < 64 * chunk else chunk


def rows_at_once() -> int:
    """How many normals of each path to generate before stepping.

    On a CPU most paths are drawn whole. An accelerator draws each step's own, which then never leave its registers.
    """
    return 1 << 10 if on_cpu() else 1


def steps_to_fuse(operations: int) -> int:
    """Given those of a step. On a GPU, XLA splits a larger kernel where it likes, and compiles it slowly."""
    return max(min(_KERNEL_OPERATIONS // max(operations, 1), 16), 1)


def materialise(compute: Callable[[], jax.Array], shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """`compute()`, written to memory once on a CPU, where XLA would otherwise redo it inside each consumer.

    A branch that XLA cannot resolve does this on every supported JAX; `optimization_barrier` alone does not.
    """
    if not on_cpu():
        return compute()
    return lax.cond(lax.optimization_barrier(np.True_), compute, lambda: jnp.zeros(shape, dtype))


def stored(arrays: T) -> T:
    """Arrays that are already traced, computed once rather than inside each consumer."""
    if not on_cpu():
        return arrays
    return lax.cond(lax.optimization_barrier(np.True_), lambda: arrays, lambda: jax.tree.map(jnp.zeros_like, arrays))


def tuned_jit(
    function: Callable[..., Any], static_argnums: tuple[int, ...], one_core: bool = False
) -> Callable[..., Any]:
    """`jax.jit`, with our compiler options unless it is called inside another transformation, which JAX forbids.

    Pass `one_core` if callers bring a thread per core: XLA's own threads would then only get in their way.
    """
    nested, lock = jax.jit(function, static_argnums=static_argnums), threading.Lock()

    @functools.cache
    def outermost(_: str) -> Callable[..., Any]:
        return jax.jit(function, static_argnums=static_argnums, compiler_options=compiler_options(one_core))

    def run(*arguments: Any) -> Any:
        if is_traced(arguments):
            return nested(*arguments)
        with lock:  # Threads that share one jitted function wait for the first of them to compile it.
            jitted = outermost(platform())
        return jitted(*arguments)

    return run


def compiler_options(one_core: bool, optimisation: int | None = None) -> dict[str, Any] | None:
    """At an `optimisation` of 1 or 0, a program compiles up to three times as fast, and runs more slowly."""
    if not on_cpu():
        return None
    # Let XLA use AVX-512 where the CPU has it; by default it stops at 256 bits.
    options = _if_known("xla_cpu_prefer_vector_width", 512)
    if optimisation is not None:
        options = {"xla_backend_optimization_level": optimisation, "xla_cpu_parallel_codegen_split_count": 1}
        options |= _if_known("xla_cpu_use_fusion_emitters", False)
    return options | ({"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if one_core else {})


@functools.cache
def _if_known(option: str, value: Any) -> dict[str, Any]:
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between releases.
        return {}
    return {option: value}


def has_used_mappings(share: float) -> bool:
    """Linux limits a process's mappings of memory. Each CPU kernel takes three, and past the limit XLA crashes."""
    try:
        used, limit = (
            Path("/proc/self/maps").read_bytes().count(b"\n"),
            int(Path("/proc/sys/vm/max_map_count").read_text()),
        )
    except (OSError, ValueError):
        return False
    return used > share * limit
