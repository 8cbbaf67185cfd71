"""The experiments of Jourdain and Lelong, and of Lapeyre and Lelong. Each gives one row of a table."""

import math
import time
import zlib

import jax
import numpy as np
from scipy.stats import norm

import jaxmc as mc
from jaxmc.sampling.base import Method
from tests.papers import DIGITAL, experiment

KEY = jax.random.key(0)
SAMPLES = 100_000

_COVERAGE_RUNS = 2000
_PLAIN_AND_AVERAGED = mc.ADIS(), mc.ADIS(averaged=True)
_FULL_AND_REDUCED = [
    method
    for basis in ("full", "constant")
    for method in (mc.ADIS(basis), mc.ADIS(basis, averaged=True), mc.NADIS(basis, averaged=True, pilot=SAMPLES))
]


def priced(option: str, method: Method, samples: int = SAMPLES) -> mc.Estimate:
    model, payoff, steps = experiment(option)
    key = jax.random.fold_in(KEY, zlib.crc32(option.encode()))  # So that the errors of different rows are independent.
    return mc.price(model, payoff, key=key, samples=samples, steps=steps, method=method)


def digital(strike: float) -> list[float]:
    model, payoff = DIGITAL[0], mc.Digital(strike, 1.0)
    spot, vol, rate = (np.asarray(number).item() for number in (model.spot, model.vol, model.rate))
    exact = math.exp(-rate) * norm.cdf((math.log(spot / strike) + rate - vol**2 / 2) / vol)

    def interval(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        return mc.price(model, payoff, key=key, samples=10_000, method=mc.RIS(reuse=True)).interval()

    low, high = jax.device_get(jax.lax.map(interval, jax.random.split(KEY, _COVERAGE_RUNS)))
    return [exact, 100 * np.mean((low <= exact) & (exact <= high))]


def ris_basket(rho: float, strike: float) -> list[float]:
    option = f"basket rho={rho} K={strike}"
    crude, ris = (priced(option, method) for method in (mc.Crude(), mc.RIS(reuse=True)))
    return [_precise_price(option), crude.value, crude.variance, ris.value, ris.variance]


def ris_exchanges(count: int) -> list[list[float]]:
    generator, rows = np.random.default_rng(0), []
    payoff = mc.European(0.0, 1.0, on=mc.Basket([0.1] * 5 + [-0.1] * 5))
    for _ in range(count):
        model = mc.BlackScholes(generator.uniform(70, 130, 10), generator.uniform(0.1, 0.3, 10), 0.05, correlation=0.2)
        crude, ris = (
            mc.price(model, payoff, key=KEY, samples=SAMPLES, method=method)
            for method in (mc.Crude(), mc.RIS(reuse=True))
        )
        rows.append([ris.value, crude.variance, ris.variance])
    return rows


def ris_barrier(option: str) -> list[float]:
    methods = mc.Crude(), mc.RIS("full", reuse=True), mc.RIS(reuse=True)
    crude, full, reduced = (priced(option, method) for method in methods)
    return [_precise_price(option), crude.value, crude.variance, full.variance, reduced.value, reduced.variance]


def ris_best_of(strike: float) -> list[float]:
    crude, ris = (priced(f"best-of K={strike}", method) for method in (mc.Crude(), mc.RIS(reuse=True)))
    return [ris.value, crude.variance, ris.variance]


def adis_basket(rho: float, strike: float, _gain: float) -> list[float]:
    return _variances(f"basket rho={rho} K={strike}", *_PLAIN_AND_AVERAGED)


def adis_barrier_basket(strike: float, _gain: float) -> list[float]:
    return _variances(f"barrier-basket K={strike}", *_FULL_AND_REDUCED)


def adis_basket_times() -> list[float]:
    return [_seconds("basket rho=0.1 K=45", method) for method in (mc.Crude(), *_PLAIN_AND_AVERAGED)]


def adis_barrier_basket_times() -> list[float]:
    return [_seconds("barrier-basket K=45", method) for method in (mc.Crude(), *_FULL_AND_REDUCED)]


def _precise_price(option: str) -> float:
    return float(priced(option, mc.Auto(), 1 << 22).value)


def _variances(option: str, *methods: Method) -> list[float]:
    results = [priced(option, method) for method in (mc.Crude(), *methods)]
    return [results[-1].value, *(result.variance for result in results)]


def _seconds(option: str, method: Method) -> float:
    priced(option, method).value.block_until_ready()  # Compiles.
    start = time.perf_counter()
    priced(option, method).value.block_until_ready()
    return time.perf_counter() - start
