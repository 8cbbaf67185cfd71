"""XLA's real GPU compiler for an A100, on a machine without one. Nothing runs, so it gives no speed and no values."""

import math
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from jaxmc.core import hardware

_CARD = """
gpu_device_info {
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41  cuda_compute_capability { major: 8 }
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  l2_cache_size: 41943040  device_memory_size: 85100068864  memory_bandwidth: 2039040000000
}
platform_name: "CUDA"  device_description_str: "A100"
"""
_KERNELS = "fusion", "custom-call", "sort", "copy"


class Compiled(NamedTuple):
    """A loop of unknown length counts once, and a branch at its dearest."""

    kernels: int
    written: float
    """In bytes, as is `memory`."""
    memory: int
    seconds: float


def mesh(cards: int = 1) -> jax.sharding.Mesh:
    devices = topologies.get_topology_desc("a100", "cuda", target_config=_CARD, topology=f"1x1x{cards}").devices
    return jax.sharding.Mesh(devices, ("paths",))


def compiled(function: Callable[..., Any], on: jax.sharding.Mesh, *examples: Any, options: Any = None) -> Compiled:
    """For arguments shaped like the `examples`."""
    whole = jax.sharding.NamedSharding(on, jax.P())
    arguments = [jax.ShapeDtypeStruct(example.shape, example.dtype, sharding=whole) for example in examples]
    start = time.perf_counter()
    program = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).compile(options)
    seconds, (kernels, written) = time.perf_counter() - start, _traffic(program.as_text())
    return Compiled(int(kernels), written, program.memory_analysis().temp_size_in_bytes, seconds)


def compiled_stages(call: Callable[[], Any]) -> list[Compiled]:
    """Those that an eager call would give to a GPU. It runs on the CPU to find them."""
    # Commits that the report is compared with may lack these.
    from jaxmc.core.programs import stages, store
    from jaxmc.core.threads import loop

    found, for_cpu = [], stages.compiled

    def noted(function: Callable[..., Any], specs: Any, *arguments: Any) -> Any:
        found.extend([] if hardware.on_cpu() else [(function, specs)])
        return for_cpu(function, specs, *arguments)

    store.clear()
    with hardware.laid_out_for("gpu"):
        # A CPU would store all that a thread reads at every step, so it takes XLA's own loop.
        without_threads = mock.patch.object(loop, "ThreadKernel", side_effect=loop.NotPerPathError)
        with mock.patch.object(stages, "compiled", noted), without_threads:
            call()
        jax.clear_caches()
        return [compiled(own, mesh(), *specs, options=hardware.compiler_options()) for own, specs in found]


def _traffic(text: str) -> np.ndarray:
    bodies: dict[str, list[tuple[str, ...]]] = {}
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%([\w.\-]+) \(", line):
            body = bodies["ENTRY" if head[1] else head[2]] = []
        elif step := re.match(r"\s+(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z\-]+)\((.*)", line):
            body.append(step.groups())

    def cost(name: str) -> np.ndarray:
        total = np.zeros(2)
        for label, shape, operation, rest in bodies[name]:
            if operation in _KERNELS:
                total += 1, 0 if re.search("dynamic.update.slice", label) else _size(shape)
            elif operation in ("while", "conditional", "call"):
                called = [cost(other) for other in re.findall(r"%([\w.\-]+)", rest) if other in bodies]
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                repeats = int(trips[1]) if trips else 1
                total += sum(called) * repeats if operation == "while" else max(called, key=lambda pair: pair[1])
        return total

    return cost("ENTRY")


def _size(shape: str) -> int:
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(int(n) for n in sizes.split(",") if n) for bits, sizes in arrays)
