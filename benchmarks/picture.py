"""The README's picture: the true error against the time, where learning gains much and where it gains little.

Both options have exact steps, so the gap to a long run of the default method is the whole error.
"""

import sys
import time

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmc as mc
from benchmarks.problems import Problem, priced

PROBLEMS = {
    "Asian call, 64 fixings": priced(mc.BlackScholes(50.0, 0.3, 0.05), mc.Asian(55.0, 1.0, 64)),
    "Up-and-out call, 52 dates": priced(
        mc.BlackScholes(100.0, 0.25, 0.04), mc.Barrier(mc.European(100.0, 1.0), 125.0, "up", dates=52)
    ),
}
METHODS = {"crude sampling": mc.Crude(), "the papers' method (RIS)": mc.RIS(), "the default (Auto)": mc.Auto()}
SAMPLES, REFERENCE_SAMPLES, KEYS = (1 << 16, 1 << 18, 1 << 20, 1 << 22), 1 << 26, 16
_TICKS = 0.01, 0.03, 0.1, 0.3, 1.0


def time_and_error(problem: Problem, truth: float, **options: object) -> tuple[float, float]:
    """The median seconds, which leaves out compiling, and the root mean square of the relative errors."""
    seconds, errors = [], []
    for key in jax.random.split(jax.random.key(0), KEYS):
        start = time.perf_counter()
        errors.append(float(problem(key=key, **options).value) / truth - 1)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), float(np.sqrt(np.mean(np.square(errors))))


def main(path: str) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(8.6, 3.3), sharey=True, layout="constrained")
    for ax, (name, problem) in zip(axes, PROBLEMS.items(), strict=True):
        truth = float(problem(key=jax.random.key(1), samples=REFERENCE_SAMPLES).value)
        for label, method in METHODS.items():
            points = [time_and_error(problem, truth, samples=samples, method=method) for samples in SAMPLES]
            print(f"{name}, {label}:", *(f"{error:.1e} in {seconds:.3f} s;" for seconds, error in points), flush=True)
            ax.loglog(*zip(*points, strict=True), "o-", markersize=4, label=label)
        ax.set(title=name, xlabel="seconds on two CPU cores, once compiled")
        ax.set_xticks(_TICKS, [f"{tick:g}" for tick in _TICKS])
        ax.tick_params(which="minor", labelbottom=False)
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("relative error of the price (RMS)")
    axes[1].legend(loc="lower left", fontsize="small")
    figure.suptitle("Learning where to sample gains much on a smooth payoff, and less at a barrier")
    figure.savefig(path, dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main(sys.argv[1])
