"""Rough Bergomi: the time to a true error in implied volatility, beside McCrickerd and Pakkanen's estimator.

jaxmc is asked for that error, and is timed with its pilot and its corrections; its error bar covers its time steps. The
peer has none that does, so it is told its bias for nothing, and takes the number of steps that suits each strike best.
Every doubt goes its way: the bias is lowered by a standard error, it falls at the rate 3H + ½ that it reaches only in
the limit, and a path's time grows no faster than its steps. The last column leaves the peer's bias out.
"""

import functools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy.stats import norm

import jaxmc as mc
from benchmarks.peers import turbocharged
from benchmarks.targets import Target

MODEL, MATURITY, LOG_STRIKES = mc.RoughBergomi(1.0, 0.235**2, 1.9, 0.07, -0.9), 0.25, (-0.1787, 0.0, 0.1041)
# The root of the mean squared error, in volatility.
ERROR = 2e-4
# The paper's steps; and a quarter of them, on which the bias stands out from the noise.
STEPS, FEW_STEPS = 312, 78
KEYS, PATHS = 8, 1 << 19
_ROW = "{:<12}{:>10}{:>10}{:>13}{:>12}{:>10}{:>8}{:>16}".format


def _timed(call: Callable[[int], tuple[float, float]]) -> tuple[float, float, float]:
    """The mean price over the keys, its standard error, and the variance × seconds of a warm call."""
    rows = []
    for seed in range(KEYS + 1):
        start = time.perf_counter()
        value, stderr = map(float, call(seed))
        rows.append((value, stderr**2, time.perf_counter() - start))
    values, variances, seconds = np.array(rows[1:]).T
    return values.mean(), (variances.mean() / KEYS) ** 0.5, statistics.median(variances * seconds)


def _ours(payoff: mc.European | mc.Asian, seed: int, **options: Any) -> tuple[Any, Any]:
    result = mc.price(MODEL, payoff, key=jax.random.key(seed), **options)
    return result.value, result.stderr


def _lead(log_strike: float, peers: list[Callable]) -> float:
    strike, (kind, sign) = float(np.exp(log_strike)), ("call", 1) if log_strike > 0 else ("put", -1)
    ours = functools.partial(_ours, mc.European(strike, MATURITY, kind))
    vol = float(mc.implied_vol(ours(0, atol=1e-4)[0], 1.0, strike, MATURITY, kind))
    vega = MATURITY**0.5 * norm.pdf(vol * MATURITY**0.5 / 2 - log_strike / (vol * MATURITY**0.5))
    price, stderr, cost = _timed(functools.partial(ours, atol=1.96 * ERROR * vega))
    (published, _, peer_cost), (coarse, noise, _) = (
        _timed(functools.partial(peer, strike, sign, paths))
        for peer, paths in zip(peers, (PATHS, 2 * PATHS), strict=True)
    )
    steps, allowed = np.geomspace(FEW_STEPS, 1e7, 1000), (ERROR * vega) ** 2
    bias = max(abs(coarse - price) - np.hypot(noise, stderr), 0) * (FEW_STEPS / steps) ** (3 * float(MODEL.hurst) + 0.5)
    seconds = peer_cost * steps / STEPS / np.maximum(allowed - bias**2, 1e-30)
    lead = seconds.min() * allowed / cost
    figures = (f"{mc.implied_vol(own, 1.0, strike, MATURITY, kind):.2%}" for own in (price, published))
    times = f"{cost / allowed:.2f}", f"{steps[seconds.argmin()]:,.0f}", f"{seconds.min():.2f}"
    print(_ROW(log_strike, *figures, *times, f"{lead:.3g}", f"{peer_cost / cost:.3g}"), flush=True)
    return lead


def targets() -> Iterator[Target]:
    print(f"\nRough Bergomi in float32, to an error of {ERROR:.2%} in implied volatility")
    print(_ROW("log-strike", "jaxmc", "peer", "jaxmc s", "peer steps", "peer s", "lead", f"at {STEPS} steps"))
    peers = [turbocharged.pricer(MODEL, MATURITY, steps) for steps in (STEPS, FEW_STEPS)]
    lead = statistics.geometric_mean(_lead(log_strike, peers) for log_strike in LOG_STRIKES)
    with jax.enable_x64(True):
        for payoff in (mc.European(1.0, MATURITY), mc.Asian(1.0, 1.0, 12)):
            crude, auto = (
                _timed(functools.partial(_ours, payoff, samples=PATHS, method=m))[2] for m in (mc.Crude(), mc.Auto())
            )
            print(f"Gain of Auto over Crude, {type(payoff).__name__}: {crude / auto:.3g}")
    yield Target("rough Bergomi", "lead over the mixed estimator, true error", lead, "≥", 2)
