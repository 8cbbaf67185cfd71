"""Time to a given precision: `Auto` against `Crude`, QuantLib's best setting, SciPy's Sobol points and Numba.

A method's cost is its squared error × its warm seconds, at 2²⁰ paths in float64, pilot included. The error is the
spread of the values over the keys, and the time is their median. A gain is a ratio of two costs.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxmc as mc
from benchmarks.problems import FURTHER, HEADLINE, STRUCTURED, Problem
from benchmarks.targets import Target

PATHS = 1 << 20
LEAST_GAIN = 0.7
# Over 20 keys a gain is uncertain by a factor of 1.6, so a quick option gets more.
MOST_KEYS, SECONDS_FOR_MORE = 100, 30


class Runs(NamedTuple):
    values: np.ndarray
    stderrs: np.ndarray
    seconds: float
    first_call: float
    flagged: int

    @property
    def cost(self) -> float:
        return self.values.var(ddof=1) * self.seconds

    @property
    def stated_cost(self) -> float:
        """By the error bars, which are less noisy than the spread over a few keys."""
        return np.mean(self.stderrs**2) * self.seconds


def race(problem: Problem, keys: int, seconds: float = 0) -> tuple[Runs, Runs]:
    """`Crude` and `Auto` in turns, after one call each to compile. Within `seconds`, it goes on to further keys."""
    methods, rows, first_calls = (mc.Crude(), mc.Auto()), ([], []), []
    for method in methods:
        first_calls.append(
            _timed(lambda method=method: problem(key=jax.random.key(0), samples=PATHS, method=method))[1]
        )
    deadline = time.perf_counter() + seconds
    for seed in range(max(keys, MOST_KEYS)):
        if seed >= keys and time.perf_counter() > deadline:
            break
        for method, row in zip(methods, rows, strict=True):
            key = jax.random.key(seed)
            row.append(_timed(lambda method=method, key=key: problem(key=key, samples=PATHS, method=method)))
    crude, auto = (_runs(row, first_call) for row, first_call in zip(rows, first_calls, strict=True))
    gap = abs(crude.values.mean() - auto.values.mean())
    if gap > 4 * np.sqrt(np.mean(crude.stderrs**2 + auto.stderrs**2) / len(auto.values)):
        raise RuntimeError(f"Auto and Crude disagree: {auto.values.mean()} and {crude.values.mean()}")
    return crude, auto


def _timed(call: Callable[[], mc.Estimate]) -> tuple[mc.Estimate, float]:
    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


def _runs(row: list[tuple[mc.Estimate, float]], first_call: float) -> Runs:
    values, stderrs = np.array([[float(result.value), float(result.stderr)] for result, _ in row]).T
    flagged = sum(not result.ok for result, _ in row)
    return Runs(values, stderrs, statistics.median(seconds for _, seconds in row), first_call, flagged)


_ROW = "{:<34}{:>5}{:>9}{:>9}{:>9}{:>11}{:>11}{:>8}{:>13}{:>10}{:>10}".format


def _print_row(name: str, crude: Runs, auto: Runs, peers: dict[str, float]) -> None:
    times = (f"{seconds:.3f}" for seconds in (crude.seconds, auto.seconds, auto.first_call))
    gains = (f"{gain:.3g}" for gain in (crude.cost / auto.cost, crude.stated_cost / auto.stated_cost))
    leads = (f"{peers[peer]:.3g}" if peer in peers else "" for peer in ("QuantLib", "SciPy", "Numba"))
    print(_ROW(name, len(auto.values), *times, *gains, auto.flagged, *leads), flush=True)


def targets(keys: int, skipped: list[str]) -> Iterator[Target]:
    # `race` is also used where these peers are not installed.
    from benchmarks.peers import best_of_quantlib, early_exit_with_numba, sobol_with_scipy

    print("\nGain of Auto at 2²⁰ paths in float64")
    print(
        _ROW(
            "",
            "keys",
            "Crude s",
            "Auto s",
            "first s",
            "gain",
            "by stderr",
            "not ok",
            "on QuantLib",
            "on SciPy",
            "on Numba",
        )
    )
    with jax.enable_x64(True):
        for name, (problem, wanted) in (HEADLINE | STRUCTURED).items():
            if name in skipped:
                continue
            crude, auto = race(problem, keys, SECONDS_FOR_MORE)
            price, stderr = auto.values.mean(), auto.values.std(ddof=1) / len(auto.values) ** 0.5
            costs = {
                "QuantLib": best_of_quantlib.cost(name, price),
                "SciPy": sobol_with_scipy.cost(name, price, stderr),
                "Numba": early_exit_with_numba.cost(name, price),
            }
            leads = {peer: cost / auto.cost for peer, cost in costs.items() if cost is not None}
            _print_row(name, crude, auto, leads)
            yield Target(name, "gain of Auto over Crude", crude.cost / auto.cost, "≥", wanted)
            yield from (Target(name, f"gain of Auto over {peer}", lead, "≥", 1) for peer, lead in leads.items())
            compiling = auto.first_call - auto.seconds
            yield Target(name, "first call of Auto less a warm one, in s", compiling, "≤", 8)
        if "further" in skipped:
            return
        gains = []
        for name, problem in FURTHER.items():
            crude, auto = race(problem, 2 * keys)
            _print_row(name, crude, auto, {})
            gains.append(crude.cost / auto.cost)
    yield Target("further", f"least gain of Auto on {len(gains)} problems", min(gains), "≥", LEAST_GAIN)
