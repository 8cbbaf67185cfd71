"""The errors of `tail_risk`, and the coverage of its intervals, on losses whose laws are known.

Each figure is the worst over the levels, and over the quantile and the shortfall.
"""

import statistics
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc as mc
from benchmarks.page import Table
from benchmarks.timing import timed

LEVELS = np.array([0.99, 0.999, 0.9999, 0.99999])
PATHS = 1 << 17
# The loss, its dimension and its law.
LOSSES = {
    "Sum of 10 normals": (lambda g: g.sum() / 10**0.5, 10, stats.norm()),
    "Lognormal": (lambda g: jnp.exp(g[0]), 1, stats.lognorm(1)),
    "χ²(4)": (lambda g: g @ g, 4, stats.chi2(4)),
    "χ²(10)": (lambda g: g @ g, 10, stats.chi2(10)),
}


def headline(keys: int = 100) -> Iterator[Table]:
    rows = []
    for name, (loss, dim, law) in LOSSES.items():
        with warnings.catch_warnings(action="ignore", category=mc.EstimateWarning):
            runs = [timed(mc.tail_risk, loss, dim, LEVELS, key=jax.random.key(k), samples=PATHS) for k in range(keys)]
        (results, seconds), quantiles, errors, coverages = zip(*runs, strict=True), law.isf(1 - LEVELS), [], []
        shortfalls = [law.expect(lb=low, ub=law.isf(1e-18), conditional=True, epsabs=0) for low in quantiles]
        for figure, exact in (("quantile", quantiles), ("shortfall", np.array(shortfalls))):
            figures = [getattr(result, figure) for result in results]
            errors.append(np.abs(np.array([each.value for each in figures]) / exact - 1).max())
            low, high = np.stack([each.interval() for each in figures], axis=1)
            coverages.append(np.mean((low <= exact) & (exact <= high), axis=0).min())
        ok = np.mean([result.ok for result in results], axis=0).min()
        rows.append([name, statistics.median(seconds), f"{max(errors):.3%}", f"{min(coverages):.0%}", f"{ok:.0%}"])
    yield Table(["Loss", "Seconds", "Largest error", "Coverage", "`ok`"], rows)
