"""Contracts that may end early, as a Numba expert would write them: a path stops drawing as soon as it has ended."""

import time

import numba
import numpy as np

from benchmarks.peers.threads import on_every_core

_PATHS, _BLOCK, _ROUNDS = 1 << 22, 256, 3


@numba.njit(nogil=True, fastmath=True)
def _autocallable(rng: np.random.Generator, paths: int, vols: np.ndarray, correlation: float) -> tuple[float, float]:
    drifts, discounts = (0.02 - vols**2 / 2) / 4, np.exp(-0.03 * np.arange(1, 13) / 4)
    own, common = vols / 2 * np.sqrt(1 - correlation), vols / 2 * np.sqrt(correlation)
    coupon_level, knock_in, logs = np.log(0.7), np.log(0.6), np.zeros(len(vols))
    total = squares = 0.0
    for _ in range(paths):
        logs[:], paid = 0, 0.0
        for date, discount in enumerate(discounts):
            shared, worst = rng.standard_normal() if correlation else 0.0, 1e9
            for asset in range(len(vols)):
                logs[asset] += drifts[asset] + common[asset] * shared + own[asset] * rng.standard_normal()
                worst = min(worst, logs[asset])
            paid += 2 * discount * (worst >= coupon_level)
            if worst >= 0 or date == len(discounts) - 1:
                paid += 100 * discount * (np.exp(worst) if worst < knock_in else 1)
                break
        total, squares = total + paid, squares + paid * paid
    return total, squares


@numba.njit(nogil=True, fastmath=True)
def _up_and_out(rng: np.random.Generator, paths: int) -> tuple[float, float]:
    drift, deviation, level, unit = (0.04 - 0.25**2 / 2) / 52, 0.25 / 52**0.5, np.log(1.25), 100 * np.exp(-0.04)
    total = squares = 0.0
    for _ in range(paths):
        log = 0.0
        for _ in range(52):
            log += drift + deviation * rng.standard_normal()
            if log >= level:
                break
        if 0 < log < level:
            paid = unit * (np.exp(log) - 1)
            total, squares = total + paid, squares + paid * paid
    return total, squares


_KERNELS = {
    "autocallable": (_autocallable, np.array([0.25]), 0.0),
    "worst-of autocallable": (_autocallable, np.array([0.2, 0.25, 0.3]), 0.5),
    "up-and-out": (_up_and_out,),
}


def cost(name: str, price: float) -> float | None:
    """Squared error × seconds, or None if that contract is not written here. Raises if the mean is not `price`."""
    if name not in _KERNELS:
        return None
    kernel, *numbers = _KERNELS[name]
    pricer, seconds = on_every_core(lambda rng, blocks: kernel(rng, blocks * _BLOCK, *numbers), _BLOCK), []
    for _ in range(_ROUNDS):
        start = time.perf_counter()
        value, stderr = pricer(_PATHS)
        seconds.append(time.perf_counter() - start)
    if abs(value - price) > 5 * stderr:
        raise RuntimeError(f"Numba prices the {name} at {value}, not {price}")
    return stderr**2 * min(seconds)
