"""Times one case in a fresh process, writes its profile, and prints its result as JSON."""

import collections
import cProfile
import json
import pstats
import re
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.device.cases import CASES, STEPS, plain_paths

# Warm calls are repeated up to so many times, and for about so many seconds.
_ROUNDS, _SECONDS = 15, 1.5
# A longer call would take too much of the time limit to repeat under the profiler.
_MOST_PROFILED = 10
_SHOWN = 25


def kernel_times(run: Callable[[], Any]) -> list[tuple[str, float]]:
    """Each kernel and copy that one call puts on a GPU, with its seconds."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            run()
        planes = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb")))).planes
        streams = (line for plane in planes if "GPU" in plane.name for line in plane.lines if "Stream" in line.name)
        return [(event.name, event.duration_ns / 1e9) for line in streams for event in line.events]


def write_profile(path: Path, kernels: list[tuple[str, float]], run: Callable[[], Any]) -> None:
    seconds, counts = collections.Counter[str](), collections.Counter(name for name, _ in kernels)
    for name, own in kernels:
        seconds[name] += own
    with path.open("w") as file, cProfile.Profile() as host:
        run()
        for name, own in seconds.most_common(_SHOWN):
            print(f"{1e3 * own:10.3f} ms {counts[name]:8,} × {name[:90]}", file=file)
        pstats.Stats(host, stream=file).strip_dirs().sort_stats("cumulative").print_stats(2 * _SHOWN)


def main(name: str, out: str) -> None:
    case, device = CASES[name], jax.block_until_ready(jax.random.key(0)).device
    is_small, times = device.platform == "cpu", []
    while len(times) < 2 or (len(times) <= _ROUNDS and sum(times[1:]) < _SECONDS and not is_small):
        start = time.perf_counter()
        value, stderr, status = case.run(is_small)
        times.append(time.perf_counter() - start)
    warm, run = float(np.median(times[1:])), lambda: case.run(is_small)
    kernels = kernel_times(run) if device.platform == "gpu" and warm < _SECONDS else []
    if is_small or warm < _MOST_PROFILED:
        write_profile(Path(out, re.sub(r"\W+", "-", name) + ".txt"), kernels, run)
    result = {"card": device.device_kind, "platform": device.platform, "jax": jax.__version__}
    result |= {"value": value, "stderr": stderr, "status": status, "cold": times[0], "warm": warm}
    result |= {"kernels": len(kernels), "busy": sum(own for _, own in kernels)}
    print(json.dumps(result | ({"rate": plain_paths(is_small) * STEPS / warm} if case.has_rate else {})))


if __name__ == "__main__":
    main(*sys.argv[1:])
