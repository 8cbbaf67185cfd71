"""QuantLib's least-squares Monte Carlo engines on one core, at each of several settings."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from benchmarks.peers.with_quantlib import TODAY, asset, curve

_CALIBRATION, _PATHS = 1 << 14, 1 << 16
# Its Sobol points give no error bar. Successive blocks are shifted copies of one net, whose spread gives one.
_BLOCK, _BLOCKS = 1 << 14, 8


class Run(NamedTuple):
    """`cost` is squared error × seconds, beyond the seconds that learning takes."""

    setting: str
    value: float
    stderr: float
    learning: float
    cost: float

    def seconds_to(self, stderr: float) -> float:
        return self.learning + self.cost / stderr**2


def put(spot: float, strike: float, vol: float, rate: float, dates: int) -> Iterator[Run]:
    """For a year. The engine exercises on each of its steps."""
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.AmericanExercise(TODAY, TODAY + 365))
    process = asset(spot, vol, rate)
    for order, control in itertools.product((2, 3), (False, True)):

        def engine(points: str, paths: int, antithetic: bool, order: int = order, control: bool = control) -> object:
            return ql.MCAmericanEngine(
                process,
                points,
                timeSteps=dates,
                antitheticVariate=antithetic,
                controlVariate=control,
                requiredSamples=paths,
                seed=1,
                polynomOrder=order,
                nCalibrationSamples=_CALIBRATION,
                antitheticVariateCalibration=False,
                seedCalibration=2,
            )

        yield from _runs(option, engine, f"order {order}" + ", control" * control)


def best_of(assets: int, vol: float, rate: float, dividend: float, dates: int) -> Iterator[Run]:
    """A call at the money on independent assets at 100, for three years."""
    process = asset(100.0, vol, rate)
    market = process.stateVariable(), curve(dividend), process.riskFreeRate(), process.blackVolatility()
    processes = ql.StochasticProcessArray([ql.BlackScholesMertonProcess(*market)] * assets, np.eye(assets).tolist())
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100.0))
    option = ql.BasketOption(payoff, ql.AmericanExercise(TODAY, TODAY + 3 * 365))
    for order in (2, 3):

        def engine(points: str, paths: int, antithetic: bool, order: int = order) -> object:
            return ql.MCAmericanBasketEngine(
                processes,
                points,
                timeSteps=dates,
                antitheticVariate=antithetic,
                requiredSamples=paths,
                seed=1,
                nCalibrationSamples=_CALIBRATION,
                polynomOrder=order,
            )

        yield from _runs(option, engine, f"order {order}")


def _runs(option: ql.Option, engine: Callable[[str, int, bool], object], setting: str) -> Iterator[Run]:
    def run(points: str, paths: int, antithetic: bool) -> tuple[float, float]:
        option.setPricingEngine(engine(points, paths, antithetic))
        start = time.perf_counter()
        return option.NPV(), time.perf_counter() - start

    for antithetic in (False, True):
        learning, (value, seconds) = run("pseudorandom", 2, antithetic)[1], run("pseudorandom", _PATHS, antithetic)
        stderr = option.errorEstimate()
        yield Run(setting + ", antithetic" * antithetic, value, stderr, learning, stderr**2 * (seconds - learning))

    sizes = _BLOCK * np.arange(1, _BLOCKS + 1) - 1  # It skips the first point.
    values, seconds = np.array([run("lowdiscrepancy", int(size), False) for size in sizes]).T
    squared_error = np.var(np.diff(values * sizes, prepend=0) / np.diff(sizes, prepend=0), ddof=1) / _BLOCKS
    learning = run("lowdiscrepancy", 2, False)[1]
    yield Run(setting + ", Sobol", values[-1], squared_error**0.5, learning, squared_error * (seconds[-1] - learning))
