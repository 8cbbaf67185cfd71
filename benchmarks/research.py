"""Strips, calibrations, Hessians and learned drifts: their time and their errors."""

import multiprocessing
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxmc as mc
from benchmarks.targets import Target
from benchmarks.timing import timed
from tests import knock_in
from tests.api.calibrations import HESTON_FIELDS, heston_quotes, swaption_quotes
from tests.support import black_scholes, coverage, differenced_twice, over_keys

KEY = jax.random.key(0)
HESTON = 0.04, 1.5, 0.04, 0.5, -0.7
STRIKES = np.linspace(60.0, 150.0, 50)


def heston_calls(strikes: Any, **options: Any) -> mc.Estimate:
    return mc.price(mc.Heston(100.0, *HESTON, 0.02), mc.European(strikes, 1.0), key=KEY, **options)


def first_and_warm(strikes: Any, samples: int | None) -> tuple[float, float]:
    first, *warm = (timed(lambda: heston_calls(strikes, samples=samples))[1] for _ in range(4))
    return first, min(warm)


def strips() -> Iterator[Target]:
    for samples in (None, 1 << 15):
        name = f"50 strikes, {'default' if samples is None else f'{samples:,}'}"
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            one, strip = pool.starmap(first_and_warm, [(100.0, samples), (STRIKES, samples)], chunksize=1)
        print(f"{name}: first call {strip[0]:.1f} s to {one[0]:.1f}, warm {strip[1]:.3f} s to {one[1]:.3f}", flush=True)
        yield Target(name, "first call over one strike's", strip[0] / one[0], "≤", 3)
        yield Target(name, "warm, over one strike's", strip[1] / one[1], "≤", 3)
        ratios = heston_calls(STRIKES, samples=samples).stderr
        ratios = ratios / heston_calls(STRIKES, samples=samples, method=mc.Sobol()).stderr
        print(f"  errors over Sobol's: {ratios.min():.2f} to {ratios.max():.2f}")
        yield Target(name, "largest error over Sobol's", float(ratios.max()), "≤", 1.5)


def calibration(start: Any, quotes: tuple[Any, Any], truth: dict[str, float]) -> Iterator[Target]:
    """To exact prices."""
    (_, first), (fit, warm) = (timed(lambda: mc.calibrate(start, *quotes, list(truth), key=KEY)) for _ in range(2))
    name, errors = type(start).__name__, [abs(fit.parameters[field].value / truth[field] - 1) for field in truth]
    print(f"{name}, in {first:.1f} s at first, for {truth}:\n{fit}", flush=True)
    yield Target(name, "warm seconds to calibrate", warm, "≤", 5)
    yield Target(name, "largest relative error", float(max(errors)), "≤", 0.03)


def calibrations() -> Iterator[Target]:
    start, truth = mc.Heston(100.0, 0.09, 0.5, 0.09, 0.2, 0.0), dict(zip(HESTON_FIELDS, HESTON, strict=True))
    yield from calibration(start, heston_quotes(HESTON), truth)
    start, truth = mc.HullWhite(0.03, 0.3, 0.003), {"reversion": 0.05, "vol": 0.01}
    yield from calibration(start, swaption_quotes(0.03, *truth.values()), truth)


def hessians() -> Iterator[Target]:
    def call(x: Any, key: Any) -> Any:
        return mc.price(mc.BlackScholes(x[0], x[1], 0.05), mc.European(100.0, 1.0), key=key, samples=1 << 18).value

    point = np.array([100.0, 0.2])
    exact = differenced_twice(lambda x: black_scholes(x[0], 100, x[1], 0.05, 1), point, [1e-3, 1e-4])
    found, seconds = zip(
        *(timed(lambda k=k: jax.hessian(call)(point, k)) for k in jax.random.split(KEY, 20)), strict=True
    )
    print(f"Hessian of a call: {seconds[0]:.1f} s at first, and {min(seconds):.2f} s warm", flush=True)
    errors = np.array(found) / exact - 1
    print("  mean errors: gamma {0:.2%}, vanna {1:.2%}, volga {3:.2%}".format(*errors.mean(axis=0).ravel()))
    yield Target("Hessian of a call", "largest relative error on 20 keys", np.abs(errors).max(), "≤", 0.02)


def drifts() -> Iterator[Target]:
    model, payoff, exact = knock_in.MODEL, knock_in.PAYOFF, knock_in.exact_value()
    (drift, _), seconds = timed(lambda: mc.train_drift(knock_in.untrained(KEY), model, payoff, key=KEY))
    results = over_keys(lambda key: mc.price(model, payoff, key=key, samples=1 << 12, method=drift), 800)
    gain = knock_in.gain(results.variance.mean(), exact)
    yield Target("down-and-in digital", "seconds to train, compiling included", seconds, "≤", 60)
    yield Target("down-and-in digital", "variance cut", gain, "≥", knock_in.HAND_MADE_GAIN)
    yield Target("down-and-in digital", "coverage on 800 keys", coverage(results, exact), "≥", 0.93)


def targets() -> Iterator[Target]:
    print("\nStrips, Hessians and drifts, in float32")
    yield from strips()
    yield from calibrations()
    yield from hessians()
    yield from drifts()
