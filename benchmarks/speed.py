"""The cost per path: time every peer on every case, and check that their prices agree.

Peers take turns, round after round, and each keeps its best time. A machine whose speed drifts then slows all of
them alike. Each has a process of its own, and a slower one runs fewer paths. A first call includes compiling but not
importing, and a peak of memory is that of the whole process.
"""

import contextlib
import itertools
import json
import math
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.cases import CASES
from benchmarks.page import Table
from benchmarks.targets import Target
from benchmarks.worker import Timing

MILLION = 1 << 20
# In seconds. A short run repeats for a whole turn, because one timing of it is mostly noise.
TURN = 0.4


class Peer(NamedTuple):
    module: str
    dtype: str
    variant: str
    paths: int


PEERS = {
    "jaxmc RIS float32": Peer("jaxmc", "float32", "RIS", MILLION),
    "jaxmc Crude float32": Peer("jaxmc", "float32", "", MILLION),
    "jaxmc RIS float64": Peer("jaxmc", "float64", "RIS", MILLION),
    "jaxmc Crude float64": Peer("jaxmc", "float64", "", MILLION),
    "jaxmc ADIS float32": Peer("jaxmc", "float32", "ADIS", MILLION),
    "jaxmc ADIS float64": Peer("jaxmc", "float64", "ADIS", MILLION),
    # Ten iterations of 100,000 paths: one of the paper's tables.
    "jaxmc PMC float32": Peer("jaxmc", "float32", "PMC", 10**6),
    "jaxmc PMC float64": Peer("jaxmc", "float64", "PMC", 10**6),
    "jaxmc Crude in jit": Peer("jaxmc", "float32", "jit", MILLION),
    "C limit float32": Peer("c", "float32", "", MILLION),
    "C limit float64": Peer("c", "float64", "", MILLION),
    "tuned Numba float32": Peer("numba", "float32", "", MILLION // 4),
    "tuned Numba float64": Peer("numba", "float64", "", MILLION // 4),
    "plain JAX": Peer("jax", "float32", "plain", MILLION // 8),
    "JAX, Philox in scan": Peer("jax", "float32", "in scan", MILLION // 8),
    "NumPy": Peer("numpy", "float32", "", MILLION // 8),
    "QuantLib": Peer("quantlib", "float64", "", MILLION // 256),
    "QuantLib per step": Peer("quantlib", "float64", "per step", MILLION // 128),
}
CAPLET_ONLY = "per step", "PMC"
REFERENCE = "jaxmc RIS float64"
# Each column is the fastest of its peers.
IN_HEADLINE = {
    "jaxmc": ("jaxmc Crude float32",),
    "C": ("C limit float32",),
    "Numba": ("tuned Numba float32", "tuned Numba float64"),
    "NumPy": ("NumPy",),
    "JAX": ("plain JAX", "JAX, Philox in scan"),
    "QuantLib": ("QuantLib", "QuantLib per step"),
}


class Result(NamedTuple):
    first_call: float
    best: Timing
    nanoseconds: float
    """Per normal: per path-step, and per asset."""


@contextlib.contextmanager
def worker(case: str, peer: Peer) -> Iterator[Callable[[int], Timing]]:
    command = [sys.executable, "-m", "benchmarks.worker", case, peer.module, peer.dtype, peer.variant]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, cwd=Path(__file__).parent.parent, **pipes) as process:

        def run(paths: int) -> Timing:
            print(paths, file=process.stdin, flush=True)
            if not (line := process.stdout.readline()):
                raise RuntimeError(f"{peer} failed on the {case}")
            return Timing(*json.loads(line))

        yield run


def measure(case: str, peers: dict[str, Peer], rounds: int) -> dict[str, Result]:
    runs, first_calls, timings = {}, {}, {name: [] for name in peers}
    with contextlib.ExitStack() as stack:
        for name, peer in peers.items():
            runs[name] = stack.enter_context(worker(case, peer))
            first_calls[name] = runs[name](peer.paths).seconds
        for _ in range(rounds):
            for name, run in runs.items():
                time.sleep(0.05)  # Let the last peer's threads stop spinning.
                end_of_turn = time.perf_counter() + TURN
                while time.perf_counter() < end_of_turn:
                    timings[name].append(run(peers[name].paths))
    results = {}
    for name, peer in peers.items():
        best = min(timings[name])._replace(peak_megabytes=timings[name][-1].peak_megabytes)
        results[name] = Result(first_calls[name], best, 1e9 * best.seconds / peer.paths / CASES[case].normals)
    return results


def print_table(case: str, results: dict[str, Result]) -> bool:
    """Returns whether every price is within 4 combined standard errors of the reference."""
    row, reference, agreed = "{:<21}{:>10}{:>9}{:>11}{:>9}{:>9}  {}".format, results[REFERENCE].best, True
    print(f"\n{case}: {CASES[case].normals} normals a path")
    print(row("", "paths", "warm s", "ns/normal", "first s", "peak MB", "price"))
    for name, (first_call, best, nanoseconds) in results.items():
        price = "(another contract)"
        if PEERS[name].variant != "per step":
            agrees = abs(best.price - reference.price) <= 4 * math.hypot(best.stderr, reference.stderr)
            price = f"{best.price:.4f} ± {best.stderr:.4f}" + ("" if agrees else "  DISAGREES")
            agreed &= agrees
        figures = f"{best.seconds:.3f}", f"{nanoseconds:.2f}", f"{first_call:.2f}", f"{best.peak_megabytes:.0f}"
        print(row(name, f"{PEERS[name].paths:,}", *figures, price), flush=True)
    return agreed


def ratios(case: str, results: dict[str, Result]) -> Iterator[tuple[str, float, str, float]]:
    cost = {name: result.nanoseconds for name, result in results.items()}
    single, double = cost["jaxmc Crude float32"], cost["jaxmc Crude float64"]
    numba = min(cost["tuned Numba float32"], cost["tuned Numba float64"])
    yield "float32 speed over tuned Numba's best", numba / single, "≥", 1.5 if case == "caplet" else 1
    if case == "caplet":
        yield "float32 speed over plain JAX", cost["plain JAX"] / single, "≥", 8
        yield "float32 speed over QuantLib per step", cost["QuantLib per step"] / single, "≥", 100
        yield "float64 speed over tuned Numba", cost["tuned Numba float64"] / double, "≥", 1
    for dtype in ("float32", "float64"):
        crude = cost[f"jaxmc Crude {dtype}"]
        if f"C limit {dtype}" in cost:
            yield f"{dtype} time over the C limit", crude / cost[f"C limit {dtype}"], "≤", 2
        yield f"{dtype} time of RIS over Crude", cost[f"jaxmc RIS {dtype}"] / crude, "≤", 1.3
        yield f"{dtype} first call of RIS, in seconds", results[f"jaxmc RIS {dtype}"].first_call, "≤", 3
        yield f"{dtype} time of ADIS over Crude", cost[f"jaxmc ADIS {dtype}"] / crude, "≤", 1.5
        if case == "caplet":
            yield f"{dtype} time of PMC over Crude", cost[f"jaxmc PMC {dtype}"] / crude, "≤", 1.3


def memory_growth(case: str, method: str) -> float:
    peaks = []
    for paths in (10**7, 10**8):
        with worker(case, Peer("jaxmc", "float32", method, 0)) as run:
            peaks.append(run(paths).peak_megabytes)
    return peaks[1] / peaks[0]


def compare(case: str, names: Iterable[str], rounds: int) -> dict[str, Result]:
    """Of the peers that can run this case here: the C limit needs gcc."""
    peers = {name: PEERS[name] for name in names if PEERS[name].module != "c" or shutil.which("gcc")}
    peers = {name: peer for name, peer in peers.items() if peer.variant not in CAPLET_ONLY or case == "caplet"}
    results = measure(case, peers, rounds)
    if not print_table(case, results):
        raise SystemExit(f"The peers disagree on the price of the {case}.")
    return results


def headline(rounds: int = 3) -> Iterator[Table]:
    rows = []
    for case in CASES:
        results = compare(case, [REFERENCE, *itertools.chain(*IN_HEADLINE.values())], rounds)
        costs = ([results[name].nanoseconds for name in names if name in results] for names in IN_HEADLINE.values())
        rows.append([case.capitalize(), *(min(own, default=None) for own in costs)])
    yield Table(["Contract", *IN_HEADLINE], rows)


def targets(rounds: int = 7) -> Iterator[Target]:
    for case in CASES:
        results = compare(case, PEERS, rounds)
        yield from (Target(case, *ratio) for ratio in ratios(case, results))
        if case == "basket":
            for method in ("RIS", "Auto"):
                yield Target(
                    case, f"peak memory of {method}, 10⁸ paths over 10⁷", memory_growth(case, method), "≤", 1.1
                )
