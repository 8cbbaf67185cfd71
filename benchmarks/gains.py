"""Time to a given precision: `Auto` against `Crude`, QuantLib's best setting, SciPy's Sobol points and Numba.

A method's cost is its squared error × its warm seconds, at 2²⁰ paths in float64, pilot included. The error is the
spread of the values over the keys, and the time is their median. A gain is a ratio of two costs.

Every method has the same time grid, and its bias is left out. The barriers gain least for their cut in variance, since
surviving each date makes a path about three times as slow.
"""

import statistics
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxmc as mc
from benchmarks.page import Table
from benchmarks.problems import FURTHER, HEADLINE, STRUCTURED, Problem
from benchmarks.targets import Target
from benchmarks.timing import timed

PATHS = 1 << 20
LEAST_GAIN = 0.7
# Over 20 keys a gain is uncertain by a factor of 1.6, so a quick option gets more.
MOST_KEYS, SECONDS_FOR_MORE = 100, 30
PEERS = "QuantLib", "SciPy", "Numba"
# They span the gains, from the greatest to the least. Those left out repeat another, or take minutes.
IN_HEADLINE = {
    "basket": "Basket of 40",
    "Asian": "Asian",
    "caplet": "CIR caplet",
    "barrier basket": "Barrier basket",
    "autocallable": "Autocallable",
    "worst-of autocallable": "Worst-of autocallable",
    "up-and-out": "Up-and-out call",
    "ten-year Heston put": "Ten-year Heston put",
}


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
        first_calls.append(timed(problem, key=jax.random.key(0), samples=PATHS, method=method)[1])
    deadline = time.perf_counter() + seconds
    for seed in range(max(keys, MOST_KEYS)):
        if seed >= keys and time.perf_counter() > deadline:
            break
        for method, row in zip(methods, rows, strict=True):
            row.append(timed(problem, key=jax.random.key(seed), samples=PATHS, method=method))
    crude, auto = (_runs(row, first_call) for row, first_call in zip(rows, first_calls, strict=True))
    gap = abs(crude.values.mean() - auto.values.mean())
    if gap > 4 * np.sqrt(np.mean(crude.stderrs**2 + auto.stderrs**2) / len(auto.values)):
        raise RuntimeError(f"Auto and Crude disagree: {auto.values.mean()} and {crude.values.mean()}")
    return crude, auto


def _runs(row: list[tuple[mc.Estimate, float]], first_call: float) -> Runs:
    values, stderrs = np.array([[float(result.value), float(result.stderr)] for result, _ in row]).T
    flagged = sum(not result.ok for result, _ in row)
    return Runs(values, stderrs, statistics.median(seconds for _, seconds in row), first_call, flagged)


_ROW = "{:<34}{:>5}{:>9}{:>9}{:>9}{:>11}{:>11}{:>8}{:>13}{:>10}{:>10}".format


def _print_row(name: str, crude: Runs, auto: Runs, peers: dict[str, float]) -> None:
    times = (f"{seconds:.3f}" for seconds in (crude.seconds, auto.seconds, auto.first_call))
    gains = (f"{gain:.3g}" for gain in (crude.cost / auto.cost, crude.stated_cost / auto.stated_cost))
    leads = (f"{peers[peer]:.3g}" if peer in peers else "" for peer in PEERS)
    print(_ROW(name, len(auto.values), *times, *gains, auto.flagged, *leads), flush=True)


def _peers_costs(name: str, auto: Runs) -> dict[str, float]:
    # `race` is also used where these peers are not installed.
    from benchmarks.peers import best_of_quantlib, early_exit_with_numba, sobol_with_scipy

    price, stderr = auto.values.mean(), auto.values.std(ddof=1) / len(auto.values) ** 0.5
    costs = (
        best_of_quantlib.cost(name, price),
        sobol_with_scipy.cost(name, price, stderr),
        early_exit_with_numba.cost(name, price),
    )
    return {peer: cost for peer, cost in zip(PEERS, costs, strict=True) if cost is not None}


def headline(keys: int = 20) -> Iterator[Table]:
    """So few keys may flatter `Auto` by luck, so its error is the larger of the spread and the error bars."""
    problems, rows = {name: problem for name, (problem, _) in (HEADLINE | STRUCTURED).items()}, []
    with jax.enable_x64(True):
        for name, label in IN_HEADLINE.items():
            crude, auto = race(problems[name], keys)
            cost, peers = max(auto.cost, auto.stated_cost), _peers_costs(name, auto)
            leads = (peers[peer] / cost if peer in peers else None for peer in PEERS)
            rows.append([label, crude.stated_cost / cost, *leads])
        crude, auto = race(FURTHER["parity of the up moves, 48"], keys)
    rows.append(["Parity of 48 moves", crude.stated_cost / max(auto.cost, auto.stated_cost), None, None, None])
    yield Table(["Contract", "`Crude`", *PEERS], rows)


def targets(keys: int = 20) -> Iterator[Target]:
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
            crude, auto = race(problem, keys, SECONDS_FOR_MORE)
            leads = {peer: cost / auto.cost for peer, cost in _peers_costs(name, auto).items()}
            _print_row(name, crude, auto, leads)
            yield Target(name, "gain of Auto over Crude", crude.cost / auto.cost, "≥", wanted)
            yield from (Target(name, f"gain of Auto over {peer}", lead, "≥", 1) for peer, lead in leads.items())
            compiling = auto.first_call - auto.seconds
            yield Target(name, "first call of Auto less a warm one, in s", compiling, "≤", 8)
        gains = []
        for name, problem in FURTHER.items():
            crude, auto = race(problem, 2 * keys)
            _print_row(name, crude, auto, {})
            gains.append(crude.cost / auto.cost)
    yield Target("further", f"least gain of Auto on {len(gains)} problems", min(gains), "≥", LEAST_GAIN)
