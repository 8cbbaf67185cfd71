"""A thread and a random stream per core, for the peers that release the GIL."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.cases import Pricer, Quote


def on_every_core(sums: Callable[[np.random.Generator, int], tuple[float, float]], block: int) -> Pricer:
    """`sums(rng, blocks)` gives the sum and the sum of squares of the payoffs of `blocks` × `block` paths."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pool = ThreadPoolExecutor(cores)

    def price(paths: int) -> Quote:
        streams = [np.random.Generator(np.random.SFC64(seed)) for seed in range(cores)]
        shares = [len(range(core, paths // block, cores)) for core in range(cores)]
        return Quote.of_sums(*np.sum(list(pool.map(sums, streams, shares)), axis=0), paths)

    return price
