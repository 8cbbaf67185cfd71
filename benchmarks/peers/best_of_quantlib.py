"""QuantLib's Monte Carlo engines on one core, at the best of their settings."""

import functools
import time
from collections.abc import Callable

import numpy as np
import QuantLib as ql

from benchmarks.peers.with_quantlib import DAYS, TODAY, asset, curve
from benchmarks.problems import BATES_NUMBERS, smile

# Its Sobol points are not scrambled and give no error bar, so their error is the gap to jaxmc's price at these sizes.
_SOBOL_PATHS = [(1 << bits) - 1 for bits in (17, 18, 19, 20)]
_FEW_SOBOL_PATHS = [(1 << bits) - 1 for bits in (14, 15, 16)]
_RANDOM_PATHS = 1 << 14

Setting = Callable[[str, int, bool], ql.PricingEngine]
"""From the generator, the paths and whether they are antithetic to an engine."""


def _call(strike: float) -> ql.PlainVanillaPayoff:
    return ql.PlainVanillaPayoff(ql.Option.Call, strike)


def _on_several(processes: list[ql.StochasticProcess1D], correlation: float, steps: int) -> Setting:
    matrix = (correlation + (1 - correlation) * np.eye(len(processes))).tolist()
    process = ql.StochasticProcessArray(processes, matrix)
    return lambda traits, paths, antithetic: ql.MCEuropeanBasketEngine(
        process, traits, timeSteps=steps, antitheticVariate=antithetic, requiredSamples=paths, seed=1
    )


def _basket() -> tuple[ql.Option, Setting]:
    option = ql.BasketOption(ql.AverageBasketPayoff(_call(50.0), 40), ql.EuropeanExercise(TODAY + 365))
    return option, _on_several([asset(50.0, 0.2, 0.05) for _ in range(40)], 0.2, 1)


def _asian() -> tuple[ql.Option, Setting]:
    # Fixings fall on whole days, so the year is 64 × 5 days long and the parameters are scaled to match.
    dates, scale = [TODAY + 5 * fixing for fixing in range(1, 65)], 365 / 320
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, dates, _call(55.0), ql.EuropeanExercise(dates[-1])
    )
    process = asset(50.0, 0.3 * scale**0.5, 0.05 * scale)

    def setting(traits: str, paths: int, antithetic: bool) -> ql.PricingEngine:
        return ql.MCDiscreteArithmeticAPEngine(
            process,
            traits,
            brownianBridge=True,
            antitheticVariate=antithetic,
            controlVariate=True,
            requiredSamples=paths,
            seed=1,
        )

    return option, setting


def _barrier() -> tuple[ql.Option, Setting]:
    option = ql.BarrierOption(ql.Barrier.DownOut, 80.0, 0.0, _call(110.0), ql.EuropeanExercise(TODAY + 730))
    process = asset(100.0, 0.2, 0.05)

    def setting(traits: str, paths: int, antithetic: bool) -> ql.PricingEngine:
        return ql.MCBarrierEngine(
            process,
            traits,
            timeSteps=24,
            brownianBridge=True,
            antitheticVariate=antithetic,
            requiredSamples=paths,
            isBiased=True,
            seed=1,
        )

    return option, setting


def _best_of() -> tuple[ql.Option, Setting]:
    times, spots = np.linspace(1e-6, 1.0, 101), np.linspace(1.0, 250.0, 500)
    surface = ql.FixedLocalVolSurface(
        TODAY, times.tolist(), spots.tolist(), ql.Matrix(smile(times[None], spots[:, None], np).tolist()), DAYS
    )
    surface.enableExtrapolation()
    market = ql.makeQuoteHandle(50.0), curve(0.0), curve(0.05), asset(50.0, 0.2, 0.05).blackVolatility()
    processes = [ql.GeneralizedBlackScholesProcess(*market, ql.LocalVolTermStructureHandle(surface)) for _ in range(12)]
    return ql.BasketOption(ql.MaxBasketPayoff(_call(80.0)), ql.EuropeanExercise(TODAY + 365)), _on_several(
        processes, 0.5, 100
    )


def _monthly(is_asian: bool, engine: Callable[..., ql.PricingEngine], **options: object) -> tuple[ql.Option, Setting]:
    dates = [TODAY + 30 * month for month in range(1, 13)]
    terms = _call(100.0), ql.EuropeanExercise(dates[-1])
    asian = functools.partial(ql.DiscreteAveragingAsianOption, ql.Average.Arithmetic, 0.0, 0, dates)
    return (asian if is_asian else ql.VanillaOption)(*terms), lambda traits, paths, antithetic: engine(
        traits=traits, antitheticVariate=antithetic, requiredSamples=paths, seed=1, **options
    )


def _bates(is_asian: bool) -> tuple[ql.Option, Setting]:
    """Its Heston engines take a process with jumps. Their few steps leave a bias, which is not held against them."""
    spot, *numbers, rate = BATES_NUMBERS
    process = ql.BatesProcess(curve(rate), curve(0.0), ql.makeQuoteHandle(spot), *numbers)
    engine = ql.MCDiscreteArithmeticAPHestonEngine if is_asian else ql.MCEuropeanHestonEngine
    return _monthly(is_asian, engine, process=process, timeSteps=36)


def _quanto(is_asian: bool) -> tuple[ql.Option, Setting]:
    """Its quanto engines are analytic, so the adjustment is given as a dividend."""
    dividend, vol = 0.08 - (0.05 - 0.04 - 0.3 * 0.2 * 0.1), asset(100.0, 0.2, 0.08).blackVolatility()
    process = ql.BlackScholesMertonProcess(ql.makeQuoteHandle(100.0), curve(dividend), curve(0.08), vol)
    if is_asian:
        engine = ql.MCDiscreteArithmeticAPEngine
        return _monthly(True, engine, process=process, brownianBridge=True, controlVariate=True)
    return _monthly(False, ql.MCEuropeanEngine, process=process, timeSteps=1)


# The best-of takes QuantLib ten minutes at 2²⁰ paths, and its engine has no Brownian bridge to gain from so many.
_OPTIONS = {
    "basket": (_basket, _SOBOL_PATHS),
    "Asian": (_asian, _SOBOL_PATHS),
    "barrier": (_barrier, _SOBOL_PATHS),
    "best-of": (_best_of, [(1 << bits) - 1 for bits in (12, 13, 14)]),
    "Bates European": (functools.partial(_bates, False), _FEW_SOBOL_PATHS),
    "Bates Asian": (functools.partial(_bates, True), _FEW_SOBOL_PATHS),
    "quanto European": (functools.partial(_quanto, False), _SOBOL_PATHS),
    "quanto Asian": (functools.partial(_quanto, True), _SOBOL_PATHS),
}


def cost(name: str, price: float) -> float | None:
    """The least squared error × seconds, or None if there is no engine. Raises if an engine misses `price`."""
    if name not in _OPTIONS:
        return None
    build, sizes = _OPTIONS[name]
    option, setting = build()

    def run(engine: ql.PricingEngine) -> tuple[float, float]:
        option.setPricingEngine(engine)
        start = time.perf_counter()
        return option.NPV() - price, time.perf_counter() - start

    costs = []
    for antithetic in (False, True):
        error, seconds = run(setting("pseudorandom", min(_RANDOM_PATHS, sizes[-1] // 4), antithetic))
        if abs(error) > 4 * option.errorEstimate():
            raise RuntimeError(f"QuantLib prices the {name} at {price + error}, not {price}")
        costs.append(option.errorEstimate() ** 2 * seconds)
    runs = [run(setting("lowdiscrepancy", paths, False)) for paths in sizes]
    return min(*costs, np.mean([error**2 * seconds for error, seconds in runs]))
