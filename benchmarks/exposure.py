"""The CVA of a netting set of 200 swaps on 120 quarterly dates under Hull-White, beside ORE."""

import statistics
from typing import NamedTuple

import numpy as np

from benchmarks.peers import with_ore
from benchmarks.peers.with_ore import Market, PlainSwap

MARKET = Market(rate=0.03, reversion=0.03, vol=0.01, hazard=0.02, recovery=0.4)
TIMES = np.arange(1, 121) / 4


def portfolio(count: int = 200, seed: int = 0) -> list[PlainSwap]:
    """Swaps with notionals in millions, each of which is `jaxmc.Swap(*swap)`.

    They end within 30 years and pay every 3, 6 or 12 months. Half start today, and the others in any of the next 60
    months, so that most of those reset between two of the `TIMES`.
    """
    rng, swaps = np.random.default_rng(seed), []
    for _ in range(count):
        start = rng.integers(1, 61) if rng.random() < 0.5 else 0
        years, period = rng.integers(1, (360 - start) // 12 + 1), rng.choice([3, 6, 12])
        dates = (start + np.arange(0, 12 * years + 1, period)) / 12
        fixed_rate, kind = round(rng.uniform(0.02, 0.04), 4), str(rng.choice(["payer", "receiver"]))
        swaps.append(PlainSwap(fixed_rate, dates, kind, float(rng.choice([1, 2, 5, 10, 20, 50]))))
    return swaps


class Runs(NamedTuple):
    """The CVA on each of several seeds, and the median seconds of a run."""

    cvas: np.ndarray
    seconds: float

    def error(self, truth: float) -> float:
        """The root mean square, which holds a regression's bias as well as the spread."""
        return float(np.sqrt(np.mean((self.cvas - truth) ** 2)))


def by_ore(paths: int, seeds: int = 10) -> Runs:
    runs = [with_ore.exposure(portfolio(), MARKET, TIMES, paths, seed) for seed in range(seeds)]
    return Runs(np.array([run.cva for run in runs]), statistics.median(run.seconds for run in runs))
