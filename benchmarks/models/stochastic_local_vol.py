"""Stochastic-local volatility: the time and the misses of its fit, and the gain of the default method under it."""

import functools
import statistics
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxmc as mc
from benchmarks.research import KEY
from benchmarks.targets import Target
from benchmarks.timing import timed
from tests.finance.surfaces import RATE, SMOOTH, SPOT, misses_by_simulation

# Each is (kappa, xi, rho), with v0 = theta = 0.046. So 2 kappa theta / xi² is 0.86 and 0.09.
VARIANCES = {"SLV, xi 0.4": (1.5, 0.4, -0.6), "SLV, xi 1": (1.0, 1.0, -0.7)}
PAYOFFS = {"European": mc.European(100.0, 1.0), "Asian": mc.Asian(100.0, 1.0, 12)}


def fitted(kappa: float, xi: float, rho: float) -> mc.StochasticLocalVol:
    return mc.StochasticLocalVol.from_implied(mc.Heston(SPOT, 0.046, kappa, 0.046, xi, rho, RATE), *SMOOTH, key=KEY)


def fits() -> Iterator[Target]:
    for name, numbers in VARIANCES.items():
        (model, first), (_, warm) = (timed(lambda numbers=numbers: fitted(*numbers)) for _ in range(2))
        rows = [misses_by_simulation(model, SMOOTH, expiry, 1 << 19) for expiry in range(len(SMOOTH.times))]
        miss, stderr = 1e4 * np.abs(np.concatenate(rows, axis=1)).max(axis=1)
        print(f"{name}: fitted in {first:.1f} s, and {warm:.1f} s again; misses up to {miss:.0f} ± {stderr:.0f} bp")
        yield Target(name, "largest miss within 10 delta, in bp", miss, "≤", 15)


def cost(model: Any, payoff: Any, method: Any, keys: int, paths: int = 1 << 18) -> float:
    """Squared error × warm seconds, in float64. It goes by the error bars: the spread over few keys says little."""
    with jax.enable_x64(True):
        run = functools.partial(mc.price, model, payoff, samples=paths, method=method)
        results, seconds = zip(*(timed(lambda k=k: run(key=k)) for k in jax.random.split(KEY, keys + 1)), strict=True)
    return statistics.mean(float(result.stderr) ** 2 for result in results) * statistics.median(seconds[1:])


def gains(keys: int = 4) -> Iterator[Target]:
    (name, numbers), found = next(iter(VARIANCES.items())), []
    model = fitted(*numbers)
    for label, payoff in PAYOFFS.items():
        found.append(cost(model, payoff, mc.Crude(), keys) / cost(model, payoff, mc.Auto(), keys))
        print(f"{label}: a gain of {found[-1]:.3g}", flush=True)
    yield Target(name, "gain of Auto over Crude, geometric mean", statistics.geometric_mean(found), "≥", 30)


def targets() -> Iterator[Target]:
    print("\nStochastic-local volatility")
    yield from fits()
    yield from gains()
