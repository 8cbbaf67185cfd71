"""NumPy in blocks that fit the cache, with a thread per core."""

import numpy as np

from benchmarks.cases import Caplet, Case, Pricer
from benchmarks.peers.arrays import fold
from benchmarks.peers.threads import on_every_core


def pricer(case: Case, dtype: str, variant: str) -> Pricer:
    block = 1 << (15 if isinstance(case, Caplet) else 13)
    drivers, start, step, finish = fold(np, case, block, dtype)

    def sums(rng: np.random.Generator, blocks: int) -> tuple[float, float]:
        total = squares = 0.0
        for _ in range(blocks):
            state = start
            for _ in range(case.steps):
                state = step(state, rng.standard_normal((drivers, block), dtype))
            values = finish(state)
            total, squares = total + float(values.sum()), squares + float((values * values).sum())
        return total, squares

    return on_every_core(sums, block)
