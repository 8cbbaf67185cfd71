"""A Heston call by the QE scheme with the martingale correction, in C, in tuned Numba and in QuantLib."""

from typing import NamedTuple

import numba
import numpy as np
import QuantLib as ql

from benchmarks.cases import Pricer, Quote
from benchmarks.peers.threads import on_every_core
from benchmarks.peers.with_c import calling
from benchmarks.peers.with_quantlib import TODAY, curve

BLOCK = 256


class Call(NamedTuple):
    spot: float
    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float
    rate: float
    strike: float
    maturity: float
    steps: int


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def _paths(rng: np.random.Generator, real: type, blocks: int, steps: int, numbers: np.ndarray) -> tuple[float, float]:
    """It adds up the variance of the asset's own noise, and draws one normal for that rather than one a step."""
    forward, v0, decay, level, slope, base, lever, ends, strike, discount, zero, half, one, two = numbers
    total = squares = 0.0
    for _ in range(blocks):
        v, x, spread = np.full(BLOCK, v0), np.full(BLOCK, zero), np.full(BLOCK, zero)
        for _ in range(steps):
            z = rng.standard_normal(BLOCK, dtype=real)
            for i in range(BLOCK):
                mean = level + decay * v[i]
                psi = (slope * v[i] + base) / (mean * mean)
                if psi <= one + half:
                    centre = np.sqrt(one - half * psi)
                    new = mean * (np.sqrt(centre) + np.sqrt(one - centre) * z[i]) ** 2
                    norm = one - two * lever * mean * (one - centre)
                    x[i] += lever * (new - mean * centre / norm) + half * np.log(norm)
                else:
                    scale = half * (one + psi)
                    uniform = real(rng.random()) * scale
                    new = zero if uniform >= one else -mean * scale * np.log(uniform + real(1e-30))
                    x[i] += lever * new - np.log(one + lever * mean / (one - lever * mean * scale))
                spread[i] += ends * (v[i] + new)
                v[i] = new
        z = rng.standard_normal(BLOCK, dtype=real)
        for i in range(BLOCK):
            value = discount * max(forward * np.exp(x[i] - half * spread[i] + np.sqrt(spread[i]) * z[i]) - strike, zero)
            total, squares = total + value, squares + value * value
    return total, squares


def _numbers(case: Call) -> list[float]:
    spot, v0, kappa, theta, xi, rho, rate, strike, maturity, steps = case
    dt, discount = maturity / steps, np.exp(-rate * maturity)
    decay = np.exp(-kappa * dt)
    moments = (
        decay,
        theta * (1 - decay),
        xi**2 * decay * (1 - decay) / kappa,
        theta * xi**2 * (1 - decay) ** 2 / 2 / kappa,
    )
    lever, ends = rho / xi * (1 + kappa * dt / 2) - rho**2 * dt / 4, (1 - rho**2) * dt / 2
    return [spot / discount, v0, *moments, lever, ends, strike, discount]


def with_c(case: Call, dtype: str) -> Pricer:
    return calling("heston", dtype, [case.steps], _numbers(case))


def with_numba(case: Call, dtype: str) -> Pricer:
    numbers = np.array([*_numbers(case), 0, 0.5, 1, 2], dtype)
    return on_every_core(lambda rng, blocks: _paths(rng, getattr(np, dtype), blocks, case.steps, numbers), BLOCK)


def with_quantlib(case: Call) -> Pricer:
    variance = case.v0, case.kappa, case.theta, case.xi, case.rho, ql.HestonProcess.QuadraticExponentialMartingale
    process = ql.HestonProcess(curve(case.rate), curve(0.0), ql.makeQuoteHandle(case.spot), *variance)
    exercise = ql.EuropeanExercise(TODAY + round(365 * case.maturity))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, case.strike), exercise)

    def price(paths: int) -> Quote:
        option.setPricingEngine(
            ql.MCEuropeanHestonEngine(process, "pseudorandom", case.steps, requiredSamples=paths, seed=1)
        )
        return Quote(option.NPV(), option.errorEstimate())

    return price
