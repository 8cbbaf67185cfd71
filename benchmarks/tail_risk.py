"""The errors of `tail_risk`, and the coverage of its intervals, on losses whose laws are known."""

import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc as mc
from benchmarks.targets import Target

LEVELS = np.array([0.99, 0.999, 0.9999, 0.99999])
PATHS, KEYS = 1 << 17, 100
# The loss, its dimension and its law.
LOSSES = {
    "normal, 1": (lambda g: g[0], 1, stats.norm()),
    "normal, 10": (lambda g: g.sum() / 10**0.5, 10, stats.norm()),
    "lognormal": (lambda g: jnp.exp(g[0]), 1, stats.lognorm(1)),
    "χ², 4": (lambda g: g @ g, 4, stats.chi2(4)),
    "χ², 10": (lambda g: g @ g, 10, stats.chi2(10)),
}
_ROW = "{:<12}{:<11}{:>15}{:>10}{:>8}".format


def targets() -> Iterator[Target]:
    print(f"\ntail_risk at {PATHS:,} paths in float32, over {KEYS} keys, at the worst of the levels {LEVELS}")
    print(_ROW("", "", "largest error", "coverage", "not ok"))
    for name, (loss, dim, law) in LOSSES.items():
        with warnings.catch_warnings(action="ignore", category=mc.EstimateWarning):
            results = [mc.tail_risk(loss, dim, LEVELS, key=jax.random.key(seed), samples=PATHS) for seed in range(KEYS)]
        flagged, quantiles = np.sum([~result.ok for result in results], axis=0).max(), law.isf(1 - LEVELS)
        shortfalls = [law.expect(lb=low, ub=law.isf(1e-18), conditional=True, epsabs=0) for low in quantiles]
        for figure, exact in (("quantile", quantiles), ("shortfall", np.array(shortfalls))):
            figures = [getattr(result, figure) for result in results]
            error = np.abs(np.array([each.value for each in figures]) / exact - 1).max()
            low, high = np.stack([each.interval() for each in figures], axis=1)
            coverage = np.mean((low <= exact) & (exact <= high), axis=0).min()
            print(_ROW(name, figure, f"{error:.4%}", f"{coverage:.0%}", flagged), flush=True)
            yield Target(name, f"largest relative error of the {figure}", error, "≤", 0.003)
            yield Target(name, f"coverage of the {figure}", coverage, "≥", 0.93)
