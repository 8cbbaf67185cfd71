"""Strips, Jacobians, Hessians and learned drifts: their time and their errors."""

import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxmc as mc
from benchmarks.targets import Target
from tests import knock_in, oracles
from tests.support import black_scholes, coverage, differenced_twice, over_keys

KEY = jax.random.key(0)
HESTON = 0.04, 1.5, 0.04, 0.5, -0.7
STRIKES = np.linspace(60.0, 150.0, 50)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(work()), time.perf_counter() - start


def heston_calls(strikes: Any, numbers: Any = HESTON, maturity: float = 1.0, **options: Any) -> mc.Estimate:
    return mc.price(mc.Heston(100.0, *numbers, 0.02), mc.European(strikes, maturity), **{"key": KEY} | options)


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


def calibration(name: str, truth: Any, maturities: list[float], is_fourier: bool) -> Iterator[Target]:
    """To the strips' own prices, or to Fourier's, which adds the error of the simulation."""

    def prices(numbers: Any) -> Any:
        options = {"samples": 1 << 14, "steps": 16, "method": mc.Sobol()}
        return jnp.concatenate([heston_calls(STRIKES, numbers, time, **options).value for time in maturities])

    exact = [oracles.heston((100, *truth, 0.02, 0), strike, time) for time in maturities for strike in STRIKES]
    quotes, start = np.array(exact if is_fourier else prices(truth)), np.multiply(truth, [1.4, 1.4, 0.7, 0.7, 0.6])
    options = {"bounds": ([1e-3, 0.1, 1e-3, 0.05, -0.95], [1, 10, 1, 2, 0.95]), "x_scale": "jac", "gtol": 1e-14}
    options["ftol"] = 1e-2 if is_fourier else 1e-8  # The residuals then end at the size of the noise.
    for _ in range(2):
        with warnings.catch_warnings(action="ignore", category=mc.EstimateWarning):  # Few paths reach the far strikes.
            fit, seconds = timed(
                lambda: least_squares(lambda x: prices(x) - quotes, start, jax.jacfwd(prices), **options)
            )
    print(f"{name}: {fit.x.round(4)} for {truth}, from {fit.njev} Jacobians", flush=True)
    yield Target(name, "warm seconds to calibrate", seconds, "≤", 5)
    yield Target(name, "largest relative error", float(np.abs(fit.x / truth - 1).max()), "≤", 0.05)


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
    yield from calibration("one strip", (0.04, 1.5, 0.05, 0.4, -0.7), [1.0], is_fourier=False)
    yield from calibration("three strips", HESTON, [0.2, 1.0, 3.0], is_fourier=True)
    yield from hessians()
    yield from drifts()
