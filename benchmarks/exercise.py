"""Early exercise: the intervals on published options, the time beside QuantLib, and the memory."""

import statistics
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any

import jax

import jaxmc as mc
from benchmarks.peers import exercise_with_quantlib
from benchmarks.targets import Target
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


def timed(problem: tuple[Any, Any], seed: int = 0, **options: Any) -> tuple[mc.Estimate, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(mc.price(*problem, key=jax.random.key(seed), **options))
    return result, time.perf_counter() - start


def width_of(name: str, problem: tuple[Any, Any], low: float, high: float, **options: Any) -> tuple[float, float]:
    """The interval's width, and the seconds. Raises unless the bounds allow a price from `low` to `high`."""
    result, seconds = timed(problem, **options)
    (lower, upper), ends = result.bounds, result.interval()
    if not result.ok or lower.value - 4 * lower.stderr > high or upper.value + 4 * upper.stderr < low:
        raise RuntimeError(f"jaxmc gives {result} for the {name}, not {low} to {high}")
    warm = timed(problem, **options)[1]
    print(f"{name:<34}{ends[0]:.4f} to {ends[1]:.4f} in {seconds:.1f} s, and {warm:.1f} s warm", flush=True)
    return float(ends[1] - ends[0]), seconds


def beside_quantlib(name: str, problem: tuple[Any, Any], runs: Iterable[Any]) -> Iterator[Target]:
    """jaxmc's time includes learning the rule and the upper bound. Its paths are the fewest that reach the error."""
    samples, wanted = 1 << 14, RELATIVE_STDERR * float(timed(problem)[0].value)
    while timed(problem, samples=samples)[0].bounds.lower.stderr > wanted:
        samples *= 2
    results, times = zip(*(timed(problem, seed, samples=samples) for seed in range(1, 6)), strict=True)
    lower = statistics.fmean(float(result.bounds.lower.value) for result in results)
    stderr = statistics.fmean(float(result.bounds.lower.stderr) ** 2 for result in results) ** 0.5
    seconds, runs = statistics.median(times), list(runs)
    print(f"{name}: {lower:.4f} ± {stderr:.4f} in {seconds:.2f} s, from {samples:,} paths. QuantLib, to that error:")
    for run in runs:
        print(f"  {run.setting:<30}{run.value:.4f} ± {run.stderr:.4f}, {run.seconds_to(stderr):,.0f} s", flush=True)
    yield Target(name, "lower bound over QuantLib's", min(r.seconds_to(stderr) for r in runs) / seconds, "≥", 50)
    lead = min((lower - run.value) / (run.stderr**2 + stderr**2 / len(results)) ** 0.5 for run in runs)
    yield Target(name, "QuantLib's lead, in standard errors", -lead, "≤", 2)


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
            width_of(f"{style} put {terms}", put(*terms, style), values[style] - 5e-4, values[style] + 5e-4)[0]
            for terms, values in PUTS.items()
        ]
        yield Target(f"{style} puts", "widest interval", max(widths), "≤", 0.02)
    widths = [
        width_of(f"Heston put at {spot}", heston_put(spot), value, value)[0] for spot, value in HESTON_PUTS.items()
    ]
    yield Target("Heston puts", "widest interval", max(widths), "≤", 0.003)
    for assets, (low, high) in BEST_OF.items():
        name = f"best of {assets}"
        width, seconds = width_of(name, best_of(assets), low, high)
        yield Target(name, "interval", width, "≤", _WIDTHS[assets])
        yield Target(name, "seconds, compiling included", seconds, "≤", 120)
        width, _ = width_of(f"{name}, to a tolerance", best_of(assets), low, high, atol=(high - low) / 3)
        yield Target(name, "that, over deep learning's interval", width / (high - low), "≤", 1)

    yield from beside_quantlib("put", put(36.0, 0.2, 1.0), exercise_with_quantlib.put(36.0, 40.0, 0.2, 0.06, 50))
    yield from beside_quantlib("best of 5", best_of(5), exercise_with_quantlib.best_of(5, 0.2, 0.05, 0.1, 9))
