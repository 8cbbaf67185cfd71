"""SciPy's scrambled Sobol points on the principal components of the Brownian motions, with NumPy on every core."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

from benchmarks.problems import smile

# A run of 2²⁰ paths is 16 such replicates. Their number cancels in squared error × time.
_POINTS, _REPLICATES = 1 << 16, 20
_BLOCK = 1 << 18


class _Option(NamedTuple):
    maturity: float
    steps: int
    assets: int
    correlation: float
    payoff: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """From the times and Brownian motions of shape (steps, assets, paths) to the discounted payoffs."""


def _log_returns(times: np.ndarray, motions: np.ndarray, vol: float) -> np.ndarray:
    return vol * motions + ((0.05 - vol**2 / 2) * times)[:, None, None]


def _basket(times: np.ndarray, motions: np.ndarray) -> np.ndarray:
    return np.exp(-0.05) * np.maximum(50 * np.exp(_log_returns(times, motions, 0.2)[0]).mean(axis=0) - 50, 0)


def _asian(times: np.ndarray, motions: np.ndarray) -> np.ndarray:
    return np.exp(-0.05) * np.maximum(50 * np.exp(_log_returns(times, motions, 0.3)[:, 0]).mean(axis=0) - 55, 0)


def _knock_out(spots: list[float], levels: list[float], strike: float) -> Callable[..., np.ndarray]:
    def payoff(times: np.ndarray, motions: np.ndarray) -> np.ndarray:
        logs = _log_returns(times, motions, 0.2)
        alive = (logs.min(axis=0) > np.log(np.divide(levels, spots))[:, None]).all(axis=0)
        return alive * np.exp(-0.1) * np.maximum(np.divide(spots, len(spots)) @ np.exp(logs[-1]) - strike, 0)

    return payoff


def _caplet(times: np.ndarray, motions: np.ndarray) -> np.ndarray:
    dt, rate, area = times[0], np.full(motions.shape[-1], 0.08), -0.04
    for move in 0.02 * np.diff(motions[:, 0], axis=0, prepend=0):
        area = area + rate
        rate = rate + 0.2 * dt * (0.08 - rate) + np.sqrt(rate) * move
    return np.exp(-dt * (area + rate / 2)) * 1000 * np.maximum(rate - 0.09, 0)


def _best_of(times: np.ndarray, motions: np.ndarray) -> np.ndarray:
    dt, spots = times[0], np.full(motions.shape[1:], 50.0)
    for end, move in zip(times, np.diff(motions, axis=0, prepend=0), strict=True):
        vol = smile(end - dt, spots, np)
        spots *= np.exp((0.05 - vol * vol / 2) * dt + vol * move)
    return np.exp(-0.05) * np.maximum(spots.max(axis=0) - 80, 0)


def _autocallable(vols: list[float]) -> Callable[..., np.ndarray]:
    def payoff(times: np.ndarray, motions: np.ndarray) -> np.ndarray:
        vol = np.array(vols)[:, None]
        worst = (vol * motions + (0.02 - vol**2 / 2) * times[:, None, None]).min(axis=1)
        alive, paid = np.ones(worst.shape[1], bool), 0.0
        for discount, logs in zip(np.exp(-0.03 * times), worst, strict=True):
            paid = paid + alive * (2 * discount * (logs >= np.log(0.7)) + 100 * discount * (logs >= 0))
            alive &= logs < 0
        return paid + alive * 100 * discount * np.where(logs < np.log(0.6), np.exp(logs), 1)

    return payoff


def _up_and_out(times: np.ndarray, motions: np.ndarray) -> np.ndarray:
    logs = 0.25 * motions[:, 0] + ((0.04 - 0.25**2 / 2) * times)[:, None]
    return (logs.max(axis=0) < np.log(1.25)) * np.exp(-0.04) * np.maximum(100 * np.exp(logs[-1]) - 100, 0)


_OPTIONS = {
    "basket": _Option(1.0, 1, 40, 0.2, _basket),
    "Asian": _Option(1.0, 64, 1, 0.0, _asian),
    "caplet": _Option(1.0, 299, 1, 0.0, _caplet),
    "barrier": _Option(2.0, 24, 1, 0.0, _knock_out([100.0], [80.0], 110.0)),
    "barrier basket": _Option(2.0, 24, 5, 0.3, _knock_out([50, 40, 60, 30, 20], [40, 30, 45, 20, 10], 50.0)),
    "best-of": _Option(1.0, 100, 12, 0.5, _best_of),
    "autocallable": _Option(3.0, 12, 1, 0.0, _autocallable([0.25])),
    "worst-of autocallable": _Option(3.0, 12, 3, 0.5, _autocallable([0.2, 0.25, 0.3])),
    "up-and-out": _Option(1.0, 52, 1, 0.0, _up_and_out),
}


def cost(name: str, price: float, stderr: float) -> float | None:
    """Squared error × seconds, or None if that option is not written here. Raises if the mean is not `price`."""
    if name not in _OPTIONS:
        return None
    maturity, steps, assets, correlation, payoff = _OPTIONS[name]
    times, dim = maturity * np.arange(1, steps + 1) / steps, steps * assets
    covariances = np.minimum.outer(times, times), correlation + (1 - correlation) * np.eye(assets)
    (over_time, in_time), (over_assets, in_assets) = map(np.linalg.eigh, covariances)
    in_time, in_assets = in_time * np.sqrt(over_time), in_assets * np.sqrt(over_assets)
    ranks = np.argsort(np.argsort(-np.outer(over_time, over_assets).ravel(), kind="stable"))
    block = max(1 << int(np.log2(_BLOCK / dim)), 1024)

    def replicate(seed: int) -> float:
        points, total = qmc.Sobol(dim, rng=seed), 0.0
        for _ in range(_POINTS // block):
            normals = special.ndtri(points.random(block).T[ranks] + 2.0**-31).reshape(steps, -1)
            motions = (in_time @ normals if steps > 1 else in_time * normals).reshape(steps, assets, block)
            total += payoff(times, in_assets @ motions if assets > 1 else motions).sum()
        return total / _POINTS

    start = time.perf_counter()
    with threadpool_limits(1), ThreadPoolExecutor(os.cpu_count()) as pool:
        means = np.array(list(pool.map(replicate, range(_REPLICATES))))
    seconds, variance = time.perf_counter() - start, means.var(ddof=1) / _REPLICATES
    if abs(means.mean() - price) > 5 * np.sqrt(variance + stderr**2):
        raise RuntimeError(f"SciPy's points price the {name} at {means.mean()}, not {price}")
    return variance * seconds
