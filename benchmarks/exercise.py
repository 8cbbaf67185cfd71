"""Early exercise: the intervals on published options, the time beside QuantLib, and the memory."""

import statistics
import subprocess
import sys
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax

import jaxmc as mc
from benchmarks.page import Table
from benchmarks.peers import exercise_with_quantlib
from benchmarks.targets import Target
from benchmarks.timing import timed
from tests.exercise.cases import BEST_OF, HESTON_PUTS, PUTS, best_of, heston_put, put

RELATIVE_STDERR = 1e-4
_WIDTHS = {2: 0.03, 5: 0.06, 20: 0.5, 50: 1.0}
_PEAK = """
import resource, jax, jaxmc as mc
model = mc.BlackScholes([100.0] * 10, 0.2, 0.05, 0.1, 0.3)
option = mc.Bermudan(mc.European(100.0, 1.0, on=mc.BestOf()), 252)
assert mc.price(model, option, key=jax.random.key(0), samples={}).ok
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
"""


def timed_price(problem: tuple[Any, Any], seed: int = 0, **options: Any) -> tuple[mc.Estimate, float]:
    return timed(mc.price, *problem, key=jax.random.key(seed), **options)


class Interval(NamedTuple):
    low: float
    high: float
    first_call: float
    warm: float

    @property
    def width(self) -> float:
        return self.high - self.low


def interval(name: str, problem: tuple[Any, Any], low: float, high: float, **options: Any) -> Interval:
    """The 95% interval, which holds both bounds. Raises unless they allow a price from `low` to `high`."""
    result, seconds = timed_price(problem, **options)
    (lower, upper), ends = result.bounds, result.interval()
    if not result.ok or lower.value - 4 * lower.stderr > high or upper.value + 4 * upper.stderr < low:
        raise RuntimeError(f"jaxmc gives {result} for the {name}, not {low} to {high}")
    warm = timed_price(problem, **options)[1]
    print(f"{name:<34}{ends[0]:.4f} to {ends[1]:.4f} in {seconds:.1f} s, and {warm:.1f} s warm", flush=True)
    return Interval(*map(float, ends), seconds, warm)


def gain_over_quantlib(name: str, problem: tuple[Any, Any], runs: Iterable[Any]) -> float:
    """In the time for the lower bound to reach `RELATIVE_STDERR`. QuantLib's is scaled from shorter runs.

    jaxmc's time includes learning the rule and the upper bound. Its paths are the fewest that reach the error.
    """
    samples, wanted = 1 << 14, RELATIVE_STDERR * float(timed_price(problem)[0].value)
    while timed_price(problem, samples=samples)[0].bounds.lower.stderr > wanted:
        samples *= 2
    results, times = zip(*(timed_price(problem, seed, samples=samples) for seed in range(1, 6)), strict=True)
    lower = statistics.fmean(float(result.bounds.lower.value) for result in results)
    stderr = statistics.fmean(float(result.bounds.lower.stderr) ** 2 for result in results) ** 0.5
    seconds, runs = statistics.median(times), list(runs)
    print(f"{name}: {lower:.4f} ± {stderr:.4f} in {seconds:.2f} s, from {samples:,} paths. QuantLib, to that error:")
    for run in runs:
        print(f"  {run.setting:<30}{run.value:.4f} ± {run.stderr:.4f}, {run.seconds_to(stderr):,.0f} s", flush=True)
        if run.value - lower > 4 * (run.stderr**2 + stderr**2 / len(results)) ** 0.5:
            raise RuntimeError(f"QuantLib finds a better rule for the {name}")
    return min(run.seconds_to(stderr) for run in runs) / seconds


def headline() -> Iterator[Table]:
    terms, rows = (36.0, 0.2, 1.0), []
    # The option, its published price or interval, and QuantLib's runs.
    cases = {
        "Bermudan put": (put(*terms), [PUTS[terms]["Bermudan"]], exercise_with_quantlib.put(36.0, 40.0, 0.2, 0.06, 50)),
        "American Heston put": (heston_put(10.0), [HESTON_PUTS[10.0]], None),
        "Best of 5": (best_of(5), BEST_OF[5], exercise_with_quantlib.best_of(5, 0.2, 0.05, 0.1, 9)),
        "Best of 50": (best_of(50), BEST_OF[50], None),
    }
    for name, (problem, known, runs) in cases.items():
        found = interval(name, problem, known[0], known[-1])
        ends = ("–".join(f"{end:#.5g}" for end in own) for own in (known, found[:2]))
        rows.append([name, *ends, found.warm, runs and gain_over_quantlib(name, problem, runs)])
    yield Table(["Option", "Reference", "95% interval", "Seconds", "Gain"], rows)


def targets() -> Iterator[Target]:
    print("\nEarly exercise: 95% intervals, in float32")
    peaks = [
        float(subprocess.run([sys.executable, "-c", _PEAK.format(samples)], capture_output=True, check=True).stdout)
        for samples in (1 << 14, 1 << 18)
    ]
    yield Target("252 dates, 10 assets", "peak memory in GiB", max(peaks), "≤", 2)
    yield Target("252 dates, 10 assets", "peak memory, 16 times the paths", peaks[1] / peaks[0], "≤", 1.2)

    for style in ("Bermudan", "American"):
        widths = [
            interval(f"{style} put {terms}", put(*terms, style), values[style] - 5e-4, values[style] + 5e-4).width
            for terms, values in PUTS.items()
        ]
        yield Target(f"{style} puts", "widest interval", max(widths), "≤", 0.02)
    widths = [
        interval(f"Heston put at {spot}", heston_put(spot), value, value).width for spot, value in HESTON_PUTS.items()
    ]
    yield Target("Heston puts", "widest interval", max(widths), "≤", 0.003)
    for assets, (low, high) in BEST_OF.items():
        name = f"best of {assets}"
        found = interval(name, best_of(assets), low, high)
        yield Target(name, "interval", found.width, "≤", _WIDTHS[assets])
        yield Target(name, "seconds, compiling included", found.first_call, "≤", 120)
        found = interval(f"{name}, to a tolerance", best_of(assets), low, high, atol=(high - low) / 3)
        yield Target(name, "that, over deep learning's interval", found.width / (high - low), "≤", 1)
