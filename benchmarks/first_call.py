"""The first call of a fresh process: tracing, compiling, any pilot and the paths, but not importing."""

import multiprocessing
import time
from collections.abc import Iterator

import jax

import jaxmc as mc
from benchmarks.desk import HESTON_CALL
from benchmarks.problems import HEADLINE
from benchmarks.targets import Target

PATHS = 1 << 16
MOST_SECONDS = 2
PROBLEMS = {name: HEADLINE[name][0] for name in ("caplet", "basket", "barrier basket", "best-of")} | {
    "Heston": HESTON_CALL
}
METHODS = {"Crude": mc.Crude(), "RIS": mc.RIS(), "Auto": mc.Auto()}


def seconds(case: str, method: str) -> float:
    key = jax.random.key(0)
    start = time.perf_counter()
    jax.block_until_ready(PROBLEMS[case](key=key, samples=PATHS, method=METHODS[method]))
    return time.perf_counter() - start


def targets(rounds: int = 2) -> Iterator[Target]:
    runs = [(case, method) for case in PROBLEMS for method in METHODS]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        found = [pool.starmap(seconds, runs, chunksize=1) for _ in range(rounds)]
    for (case, method), *times in zip(runs, *found, strict=True):
        yield Target(case, f"first call of {method} on 2¹⁶ paths, in s", min(times), "≤", MOST_SECONDS)
