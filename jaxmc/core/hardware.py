"""Every choice that depends on the machine. None of them changes a result beyond rounding."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import loky
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxmc.core.jax_internals import enable_x64, is_x64_enabled, synchronous_cpu

T = TypeVar("T")

MIN_CHUNK = 1 << 8
MAX_CHUNK = 1 << 22
_CPU_ROW = 1 << 11
_LONG_PATH = 1 << 9
# An accelerator's chunk holds about this many normals where it must hold them at all, as for a `PathPayoff`.
_ACCELERATOR_NORMALS = 1 << 28
# This fills a GPU several times over.
_ACCELERATOR_CHUNK = 1 << 20
# The chunks for short runs. Each size compiles anew, so there are few.
_SHORT_CHUNKS = 1 << 17, 1 << 13
# A core takes about as long to step so many paths as an accelerator does to launch the step's kernels.
_FEWEST_LAUNCHED = 1 << 15
# A derivative keeps about this many times the memory of a value.
_DERIVATIVE_MEMORY = 32
# In stages, a chunk of a derivative has at most about so many normals, so that its states stay near the cache.
_DERIVATIVE_NORMALS = 1 << 21
_RECORD_NUMBERS = 5 << 17


# Stages pass blocks of about this many normals, which hides the 25 µs that each call takes to start.
_BLOCK_NORMALS, _MOST_STAGED_PATHS = 1 << 18, 1 << 16
# A large GPU takes a few launches' time over such a block, and so a trial can afford the chunk of a run.
_ACCELERATOR_BLOCK = 1 << 25
# The steps in a block. Paths of any length share a program, at the cost of some padding in the last block.
_BLOCK_STEPS, _MOST_BLOCK_ROWS = (1, 4, 16, 32, 64), 1 << 8
# One fused program is about a quarter faster. From so many normals on, that repays the time which it takes to compile.
_FUSED_RUN, _ACCELERATOR_FUSED_RUN = 1 << 31, 1 << 32
# A longer path is fused too, since stages hold all its noise at once.
_MOST_BLOCKS = 64

_GPU_OPTIONS = {
    # Trying out kernels takes seconds for each product, and may choose others in the next process.
    "xla_gpu_autotune_level": 0,
    "xla_gpu_enable_triton_gemm": False,
    # As on a CPU, subnormal numbers count as 0. Each root and quotient would take three more instructions for them.
    "xla_gpu_ftz": True,
}

# `jax.jit` traces a function again when this changes.
_chosen_platform = jax.make_user_context(None)
# Before JAX 0.12, a CPU's compiler drops optimisation barriers before it fuses, unless it is told not to.
_barriers_hold = jax.make_user_context(jax.__version_info__ >= (0, 12))
_CAN_KEEP_BARRIERS = (0, 10) <= jax.__version_info__ < (0, 12)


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


def laid_out_for_paths(paths: int) -> contextlib.AbstractContextManager[None]:
    """For loops that launch kernels at every step. On few paths, the host's cores are done before an accelerator."""
    return laid_out_for("cpu" if paths < _FEWEST_LAUNCHED else platform())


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


@functools.cache
def cpu_cores() -> int:
    """The cores that this process may use, which a scheduler or a container's quota may have narrowed."""
    return loky.cpu_count()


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
        # A chunk takes some 25 launches, so it must keep the device busy for longer than those.
        size = min(power_of_two(_ACCELERATOR_NORMALS / dim), _ACCELERATOR_CHUNK)
    return max(min(size, power_of_two(paths)), MIN_CHUNK)


def block_steps(steps: int, drivers: int) -> int:
    """How many steps of such paths a stage takes at a time."""
    fitting = next((size for size in _BLOCK_STEPS if size >= steps), _BLOCK_STEPS[-1])
    return min(fitting, max(power_of_two(_MOST_BLOCK_ROWS // drivers + 1) // 2, 1))


def staged_chunk(shape: tuple[int, int], further_cost: float = 0) -> int:
    """How many paths of (steps, drivers) normals a stage takes, if each also costs so many more normals' time."""
    cost = block_steps(*shape) * shape[1] + further_cost
    normals, paths = (_BLOCK_NORMALS, _MOST_STAGED_PATHS) if on_cpu() else (_ACCELERATOR_BLOCK, _ACCELERATOR_CHUNK)
    return min(max(power_of_two(normals / cost), MIN_CHUNK), paths)


def chunk_in_stages(usual: int, dim: int) -> int:
    """Stages hold all the noise of a chunk, which for an accelerator's usual one may be too much."""
    return usual if on_cpu() else chunk_size(dim, usual)


def runs_in_stages(shape: tuple[int, int], draws: int) -> bool:
    """Whether an eager run on one device calls its stages in turn, rather than compile them into one program."""
    most = _FUSED_RUN if on_cpu() else _ACCELERATOR_FUSED_RUN
    is_short = shape[0] <= _MOST_BLOCKS * block_steps(*shape) and shape[0] * shape[1] * draws < most
    return is_short and jax.sharding.get_abstract_mesh().empty


def chunk_sizes(most: int) -> list[int]:
    """`most`, and then the smaller chunks with which an accelerator serves a short run."""
    return [most] if on_cpu() else [most, *(size for size in _SHORT_CHUNKS if size < most)]


def chunk_for(most: int, draws: float) -> int:
    """The largest of the `chunk_sizes` that so many draws would more than half fill."""
    sizes = chunk_sizes(most)
    return next((size for size in sizes if 2 * draws > size), sizes[-1])


def chunk_for_derivatives(most: int, dim: int) -> int:
    return most if on_cpu() else chunk_size(dim * _DERIVATIVE_MEMORY, min(most, _SHORT_CHUNKS[0]))


def staged_chunk_for_derivatives(most: int, rows: int) -> int:
    """A backward pass holds all its rows of noise, and the state after every step."""
    if not on_cpu():
        return chunk_size(rows * _ACCELERATOR_NORMALS // _ACCELERATOR_BLOCK, min(most, _SHORT_CHUNKS[0]))
    return max(min(most, power_of_two(_DERIVATIVE_NORMALS / rows)), MIN_CHUNK)


@functools.cache
def reuse_freed_memory() -> None:
    """Have the C library keep the blocks that paths free, or each call would wait for its pages to be mapped again.

    GNU's keeps those up to the largest that it has yet been handed back, if that is under 32 MiB.
    """
    np.empty(31 << 20, np.uint8)


def chunk_for_records(rows: int) -> int:
    """For paths that are kept whole, with so many numbers each. A CPU's record then stays near its cache."""
    most = _RECORD_NUMBERS if on_cpu() else _ACCELERATOR_NORMALS
    return max(power_of_two(most / rows + 1) // 2, MIN_CHUNK)


def padded_steps(steps: int, drivers: int) -> int:
    """Whole blocks."""
    return -(-steps // (block := block_steps(steps, drivers))) * block


def chunk_between_barriers(chunk: int, draws: int) -> int:
    """For a run that all cores must finish before any goes on. A few chunks share out unevenly, so halve them."""
    return chunk // 2 if on_cpu() and _CPU_ROW <= chunk < draws < 64 * chunk else chunk


def materialise(compute: Callable[[], jax.Array], shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """`stored(compute())`, without the copy that an older JAX would make."""
    if not on_cpu() or _barriers_hold.value:
        return stored(compute())
    return lax.cond(lax.optimization_barrier(np.True_), compute, lambda: jnp.zeros(shape, dtype))


def stored(arrays: T) -> T:
    """Arrays that are written to memory once on a CPU, where XLA would otherwise redo them inside each consumer."""
    if not on_cpu():
        return arrays
    if _barriers_hold.value:
        return jax.tree.map(lax.optimization_barrier, arrays)
    # A branch that XLA cannot resolve does the same, and takes longer to compile.
    return lax.cond(lax.optimization_barrier(np.True_), lambda: arrays, lambda: jax.tree.map(jnp.zeros_like, arrays))


def _default_device() -> Any:
    device = jax.default_device.value
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def pipeline_device() -> Any:
    return synchronous_cpu() if on_cpu() else _default_device()


def placement(meshes: Sequence[Mesh], arrays: Sequence[Any]) -> Any:
    """The one device on which a program of these runs; or, if there may be others, what they depend on."""
    device = _default_device()
    if on_cpu() and device.platform != "cpu" and not meshes:
        return synchronous_cpu()
    committed = {x.sharding for x in arrays if isinstance(x, jax.Array) and x.committed}
    others = [sharding for sharding in committed if sharding.device_set != {device}]
    ambient = jax.sharding.get_abstract_mesh()
    return (device, *meshes, *others, ambient) if meshes or others or not ambient.empty else device


def compiler_options(is_small: bool = False) -> dict[str, Any] | None:
    if not on_cpu():
        return _GPU_OPTIONS if platform() == "gpu" else None
    # Our callers bring a thread per core, so XLA's own threads would only get in their way.
    # Let XLA use AVX-512 where the CPU has it; by default it stops at 256 bits.
    passes = "cpu-parallel-task-assigner" + (",cse_barrier_expander" if _CAN_KEEP_BARRIERS else "")
    options = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": passes}
    if not is_small:
        return options
    # Small programs compile side by side, each in one piece. A number hoisted out of a loop would be one more kernel.
    return options | {
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_disable_hlo_passes": f"{passes},while-loop-invariant-code-motion",
    }


def with_compiler_options() -> contextlib.AbstractContextManager[None]:
    """What is traced meanwhile will be compiled with the `compiler_options`."""
    return _barriers_hold(True) if _CAN_KEEP_BARRIERS else contextlib.nullcontext()
