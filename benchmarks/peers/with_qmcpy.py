"""QMCPy's multilevel quasi-Monte Carlo on Euler's scheme, at the best of its algorithms and path constructions."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import qmcpy
from qmcpy.integrand.abstract_integrand import AbstractIntegrand

Value = Callable[[np.ndarray, float], np.ndarray]
"""From Brownian increments, with a row per step, and the step to the discounted payoffs."""

_REPLICATES, _COARSEST = 32, 8
# In seconds. A run is stopped after that long, so its time is then a lower bound.
_TRIAL_LIMIT, _LIMIT = 15, 60


def cev_call(spot: float, scale: float, strike: float) -> Value:
    def value(increments: np.ndarray, dt: float) -> np.ndarray:
        x = np.log(spot)
        for increment in increments:
            vol = scale * np.exp(-x / 2)
            x = np.maximum(x + vol * (increment - vol * dt / 2), -25)
        return np.maximum(np.exp(x) - strike, 0)

    return value


class _Level(AbstractIntegrand):
    """The payoff on one grid, and on the next coarser. The one without a level only spawns the others."""

    def __init__(
        self, sampler: Any, value: Value, maturity: float, construction: str, level: int | None = None
    ) -> None:
        self.sampler, self.value, self.maturity, self.construction = sampler, value, maturity, construction
        self.true_measure = qmcpy.BrownianMotion(sampler, t_final=maturity, decomp_type=construction)
        self.level, self.multilevel, self.cost = level, level is not None, sampler.d
        shape = (2,) if self.multilevel else ()
        super().__init__(dimension_indv=shape, dimension_comb=shape, parallel=False)

    def g(self, t: np.ndarray, **_: Any) -> np.ndarray:
        increments, dt = np.ascontiguousarray(np.moveaxis(np.diff(t, prepend=0), -1, 0)), self.maturity / self.cost
        fine = self.value(increments, dt)
        return np.stack([self.value(increments[::2] + increments[1::2], 2 * dt) if self.level else 0 * fine, fine])

    def dimension_at_level(self, level: int) -> int:
        return _COARSEST * 2**level

    def _spawn(self, level: int, sampler: Any) -> "_Level":
        return _Level(sampler, self.value, self.maturity, self.construction, level)


def seconds(value: Value, maturity: float, exact: float, rtol: float) -> float:
    """To a 95% half-width of `rtol`, with the settings that are fastest at ten times that."""

    def timed(algorithm: Any, construction: str, rtol: float, limit: float) -> float:
        def in_time(increments: np.ndarray, dt: float) -> np.ndarray:
            if time.perf_counter() - start > limit:
                raise TimeoutError
            return value(increments, dt)

        label, start = f"QMCPy {algorithm.__name__} by {construction} to {rtol:.0e}", time.perf_counter()
        levels = _Level(
            qmcpy.DigitalNetB2(_COARSEST, seed=0, replications=_REPLICATES), in_time, maturity, construction
        )
        try:
            found, _ = algorithm(levels, abs_tol=rtol * exact, alpha=0.05).integrate()
        except TimeoutError:
            print(f"{label}: stopped after {limit} s", flush=True)
            return limit
        elapsed = time.perf_counter() - start
        print(f"{label}: {elapsed:.2f} s, off by {abs(found / exact - 1):.1e}", flush=True)
        return elapsed

    settings = itertools.product((qmcpy.CubMLQMCCont, qmcpy.CubMLQMC), ("BrownianBridge", "PCA"))
    return timed(*min(settings, key=lambda pair: timed(*pair, 10 * rtol, _TRIAL_LIMIT)), rtol, _LIMIT)
