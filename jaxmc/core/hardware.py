"""Every choice that depends on the machine. None of them changes a result beyond rounding."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxmc.core.tracing import is_traced

T = TypeVar("T")

MIN_CHUNK = 1 << 8
MAX_CHUNK = 1 << 22
_CPU_ROW = 1 << 11
_LONG_PATH = 1 << 9


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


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
        # Each step is a kernel launch, so rows must fill the device.
        size = min(power_of_two((1 << 26) / dim), MAX_CHUNK)
    return max(min(size, power_of_two(paths)), MIN_CHUNK)


def chunk_between_barriers(chunk: int, draws: int) -> int:
    """For a run that all cores must finish before any goes on. A few chunks share out unevenly, so halve them."""
    return chunk // 2 if on_cpu() and _CPU_ROW <= chunk < draws < 64 * chunk else chunk


def rows_at_once() -> int:
    """How many normals of each path to generate before stepping. Most paths have fewer, and are drawn whole."""
    return 1 << 10


def step_unroll() -> int:
    """Time steps per loop iteration: unrolling saves launches on a GPU, and halves a CPU's speed."""
    return 1 if on_cpu() else 8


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
    def outermost() -> Callable[..., Any]:
        options = _wide_vectors() | ({"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if one_core else {})
        return jax.jit(function, static_argnums=static_argnums, compiler_options=options if on_cpu() else None)

    def run(*arguments: Any) -> Any:
        if is_traced(arguments):
            return nested(*arguments)
        with lock:  # Threads that share one jitted function wait for the first of them to compile it.
            jitted = outermost()
        return jitted(*arguments)

    return run


@functools.cache
def _wide_vectors() -> dict[str, Any]:
    """Let XLA use AVX-512 where the CPU has it; by default it stops at 256 bits."""
    options = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between releases.
        return {}
    return options
