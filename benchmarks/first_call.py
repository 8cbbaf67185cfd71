"""The first call of a fresh process: tracing, compiling, any pilot and the paths, but not importing."""

import multiprocessing
import tempfile
import time
from collections.abc import Iterator

import jax
import numpy as np

import jaxmc as mc
from benchmarks.problems import HEADLINE, HESTON_CALL
from benchmarks.targets import Target

PATHS = 1 << 16
MOST_OVER_CRUDE, MOST_FROM_DISK = 1.6, 1
PROBLEMS = {name: HEADLINE[name][0] for name in ("caplet", "basket", "barrier basket", "best-of")} | {
    "Heston": HESTON_CALL
}
METHODS = {"Crude": mc.Crude(), "RIS": mc.RIS(), "Auto": mc.Auto()}


def seconds(case: str, method: str, cache: str | None) -> float:
    if cache:
        mc.enable_disk_cache(cache)
    key = jax.random.key(0)
    start = time.perf_counter()
    jax.block_until_ready(PROBLEMS[case](key=key, samples=PATHS, method=METHODS[method]))
    return time.perf_counter() - start


def targets(rounds: int = 3) -> Iterator[Target]:
    with (
        tempfile.TemporaryDirectory() as cache,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        for case in PROBLEMS:
            runs = [*((case, method, None) for method in METHODS), (case, "Auto", cache)]
            *fresh, cached = np.min([pool.starmap(seconds, runs, chunksize=1) for _ in range(rounds)], axis=0)
            times = dict(zip(METHODS, fresh, strict=True))
            print(f"{case}, first call in s:", *(f"{method} {time:.2f}" for method, time in times.items()), flush=True)
            yield Target(case, "first call of Auto over Crude's", times["Auto"] / times["Crude"], "≤", MOST_OVER_CRUDE)
            yield Target(case, "first call of Auto from the disk cache, in s", cached, "≤", MOST_FROM_DISK)
