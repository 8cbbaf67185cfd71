"""Wall-clock times of calls whose results JAX may still be computing."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax


def timed(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(call(*arguments, **options)), time.perf_counter() - start


def best_times(runs: dict[str, Callable[[], Any]], rounds: int) -> dict[str, tuple[Any, float]]:
    """Each run's result and its best warm time. They take turns, so that a drift in speed falls on all alike."""
    results, best = {name: run() for name, run in runs.items()}, dict.fromkeys(runs, math.inf)
    for _ in range(rounds):
        for name, run in runs.items():
            best[name] = min(best[name], timed(run)[1])
    return {name: (results[name], best[name]) for name in runs}
