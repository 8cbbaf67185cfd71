"""Time to a true relative error of 1e-4, time step included: the default beside fixed steps, QMCPy and QuantLib.

Each price is checked against a closed form. The CEV call has too little bias for extrapolating to repay its noise.
"""

import math
import statistics
import time
from collections.abc import Iterator

import jax
import QuantLib as ql

import jaxmc as mc
from benchmarks.page import Table
from benchmarks.peers.with_quantlib import TODAY, curve
from benchmarks.problems import TRUE_PRICES, Problem, priced
from benchmarks.targets import Target
from benchmarks.timing import timed

RTOL = 1e-4
HESTON = 100.0, 0.04, 1.5, 0.04, 0.3, -0.7


def seconds_to_tolerance(problem: Problem, exact: float, keys: int, **options: int) -> float:
    """The median warm seconds over the keys."""
    problem(key=jax.random.key(0), rtol=1.0, **options)  # Compiles.
    times = []
    for seed in range(keys):
        result, seconds = timed(problem, key=jax.random.key(seed), rtol=RTOL, **options)
        times.append(seconds)
        if not result.ok or abs(result.value / exact - 1) > 3 * RTOL:
            raise RuntimeError(f"jaxmc gives {result}, not {exact}")
    return statistics.median(times)


def least_steps(problem: Problem, exact: float) -> int:
    """Euler's bias is in proportion to the step. It may take the whole tolerance, and sampling as much again."""
    bias = problem(key=jax.random.key(0), steps=256, samples=1 << 20).value / exact - 1
    return math.ceil(256 * abs(float(bias)) / RTOL)


def heston_with_quantlib() -> tuple[float, float]:
    """The exact price; and the engine's seconds at its best, scaled to the tolerance from shorter runs.

    It gets 16 steps whatever their bias, and its Sobol points are taken to gain as fast as 1 / paths.
    """
    process = ql.HestonProcess(curve(0.0), curve(0.0), ql.makeQuoteHandle(HESTON[0]), *HESTON[1:])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(TODAY + 365))
    option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process)))
    exact = option.NPV()

    def run(points: str, paths: int, antithetic: bool) -> tuple[float, float]:
        option.setPricingEngine(
            ql.MCEuropeanHestonEngine(process, points, 16, antitheticVariate=antithetic, requiredSamples=paths, seed=1)
        )
        start = time.perf_counter()
        return option.NPV() / exact - 1, time.perf_counter() - start

    _, seconds = run("pseudorandom", 1 << 16, True)
    plain = seconds * (1.96 * option.errorEstimate() / exact / RTOL) ** 2
    runs = [run("lowdiscrepancy", (1 << bits) - 1, False) for bits in (16, 17, 18, 19)]
    sobol = statistics.fmean((error * seconds) ** 2 for error, seconds in runs) ** 0.5 * 1.96 / RTOL
    return exact, min(plain, sobol)


def headline(keys: int = 5) -> Iterator[Table]:
    rows = []
    for name, (problem, exact) in TRUE_PRICES.items():
        ours, steps = seconds_to_tolerance(problem, exact, keys), least_steps(problem, exact)
        fixed = seconds_to_tolerance(problem, exact, min(keys, 3 if steps < 10_000 else 1), steps=steps)
        rows.append([name[0].upper() + name[1:], ours, f"{steps:,} fixed steps", fixed / ours])
    exact, peer = heston_with_quantlib()
    ours = seconds_to_tolerance(priced(mc.Heston(*HESTON), mc.European(100.0, 1.0)), exact, keys)
    yield Table(["Contract", "Seconds", "Peer", "Gain"], [*rows, ["Heston call", ours, "QuantLib", peer / ours]])


def targets() -> Iterator[Target]:
    from benchmarks.peers import with_qmcpy

    print("\nSeconds for the CEV call to a true relative error of 1e-4")
    problem, exact = TRUE_PRICES["CEV call"]
    ours = seconds_to_tolerance(problem, exact, 5)
    print(f"jaxmc in float32: {ours:.2f} s", flush=True)
    peer = with_qmcpy.seconds(with_qmcpy.cev_call(100.0, 3.0, 120.0), 2.0, exact, RTOL)
    yield Target("CEV call", "default over QMCPy's multilevel QMC", peer / ours, "≥", 1)
