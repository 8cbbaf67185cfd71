"""As a Numba expert would write it: ziggurat normals, blocks of paths that vectorise, and a thread per core."""

import numba
import numpy as np

from benchmarks.cases import Caplet, Case, Pricer
from benchmarks.peers.threads import on_every_core

BLOCK = 256


@numba.njit(nogil=True, fastmath=True)
def _caplet(rng: np.random.Generator, real: type, blocks: int, steps: int, numbers: np.ndarray) -> tuple[float, float]:
    r0, pull, level, vol, dt, strike, notional, zero = numbers
    total = squares = 0.0
    for _ in range(blocks):
        rate, area = np.full(BLOCK, r0), np.full(BLOCK, zero)
        for _ in range(steps):
            z = rng.standard_normal(BLOCK, dtype=real)
            for i in range(BLOCK):
                positive = max(rate[i], zero)
                area[i] += positive
                rate[i] += level - pull * positive + vol * np.sqrt(positive) * z[i]
        for i in range(BLOCK):
            last = max(rate[i], zero)
            if last > strike:
                value = np.exp(-dt * (area[i] + (last - r0) / 2)) * notional * (last - strike)
                total, squares = total + value, squares + value * value
    return total, squares


@numba.njit(nogil=True, fastmath=True)
def _basket(
    rng: np.random.Generator,
    real: type,
    blocks: int,
    steps: int,
    numbers: np.ndarray,
    weights: np.ndarray,
    levels: np.ndarray,
) -> tuple[float, float]:
    drift, own, common, strike, discount = numbers
    assets, total, squares = len(weights), 0.0, 0.0
    for _ in range(blocks):
        logs, alive = np.zeros((assets, BLOCK), numbers.dtype), np.ones(BLOCK, np.bool_)
        for _ in range(steps):
            z, shared = rng.standard_normal((assets, BLOCK), dtype=real), np.full(BLOCK, drift)
            for asset in range(assets):
                for i in range(BLOCK):
                    shared[i] += common * z[asset, i]
            for asset in range(assets):
                for i in range(BLOCK):
                    logs[asset, i] += shared[i] + own * z[asset, i]
                    alive[i] &= logs[asset, i] > levels[asset]
        excess = np.full(BLOCK, -strike)
        for asset in range(assets):
            for i in range(BLOCK):
                excess[i] += weights[asset] * np.exp(logs[asset, i])
        for i in range(BLOCK):
            if alive[i] and excess[i] > 0:
                total, squares = total + discount * excess[i], squares + (discount * excess[i]) ** 2
    return total, squares


def pricer(case: Case, dtype: str, variant: str) -> Pricer:
    if isinstance(case, Caplet):
        dt = case.maturity / case.steps
        pull = case.kappa * dt
        kernel = _caplet
        inputs = [[case.r0, pull, pull * case.theta, case.vol * dt**0.5, dt, case.strike, case.notional, 0]]
    else:
        kernel = _basket
        weights = np.divide(case.spots, len(case.spots))
        inputs = [[*case.increments(), case.strike, case.discount], weights, case.log_levels()]
    arrays = [np.array(values, dtype) for values in inputs]
    return on_every_core(lambda rng, blocks: kernel(rng, getattr(np, dtype), blocks, case.steps, *arrays), BLOCK)
