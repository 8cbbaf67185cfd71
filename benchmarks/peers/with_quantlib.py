"""QuantLib, on one core: a C++ engine where it has one, and otherwise its path generators read from Python.

It has no engine for the caplet. Variant "per step" therefore times `MCEuropeanEngine` on a Black-Scholes call with
as many steps, entirely in C++, and is the figure that the target uses.
"""

import math
from collections.abc import Callable

import QuantLib as ql

from benchmarks.cases import Basket, Caplet, Case, Pricer, Quote

TODAY, DAYS = ql.Date(1, 1, 2025), ql.Actual365Fixed()
ql.Settings.instance().evaluationDate = TODAY


def pricer(case: Case, dtype: str, variant: str) -> Pricer:
    exercise = ql.EuropeanExercise(TODAY + round(365 * case.maturity))
    if variant == "per step":
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 50.0), exercise)
        return _by_engine(option, ql.MCEuropeanEngine, asset(50.0, 0.2, 0.05), case.normals)
    if isinstance(case, Caplet):
        return _caplet(case)
    size = len(case.spots)
    correlation = [[1.0 if i == j else case.correlation for j in range(size)] for i in range(size)]
    process = ql.StochasticProcessArray([asset(spot, case.vol, case.rate) for spot in case.spots], correlation)
    if case.levels is not None:
        return _barrier_basket(case, process)
    payoff = ql.AverageBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, case.strike), size)
    return _by_engine(ql.BasketOption(payoff, exercise), ql.MCEuropeanBasketEngine, process, case.steps)


def curve(rate: float) -> ql.YieldTermStructureHandle:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def asset(spot: float, vol: float, rate: float) -> ql.BlackScholesProcess:
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS))
    return ql.BlackScholesProcess(ql.makeQuoteHandle(spot), curve(rate), surface)


def _by_engine(option: ql.Option, engine: Callable, process: ql.StochasticProcess, steps: int) -> Pricer:
    def price(paths: int) -> Quote:
        option.setPricingEngine(engine(process, "pseudorandom", timeSteps=steps, requiredSamples=paths, seed=1))
        return Quote(option.NPV(), option.errorEstimate())

    return price


def _by_paths(
    process: ql.StochasticProcess, case: Case, payoff: Callable[[ql.MultiPath], float], drivers: int
) -> Pricer:
    def price(paths: int) -> Quote:
        uniforms = ql.UniformRandomSequenceGenerator(drivers * case.steps, ql.UniformRandomGenerator(1))
        grid = ql.TimeGrid(case.maturity, case.steps)
        generator = ql.GaussianMultiPathGenerator(process, grid, ql.GaussianRandomSequenceGenerator(uniforms), False)
        values = [payoff(sample.value()) for sample in (generator.next() for _ in range(paths))]
        return Quote.of_sums(math.fsum(values), math.fsum(value * value for value in values), paths)

    return price


def _caplet(case: Caplet) -> Pricer:
    # Python has no CIR process, but Heston's variance is one.
    parameters = case.r0, case.kappa, case.theta, case.vol, 0.0, ql.HestonProcess.FullTruncation
    process = ql.HestonProcess(curve(0.0), curve(0.0), ql.makeQuoteHandle(1.0), *parameters)

    def payoff(paths: ql.MultiPath) -> float:
        rates = paths[1]
        if (last := rates.back()) <= case.strike:
            return 0.0
        area = sum(max(rates[i], 0) for i in range(1, case.steps)) + (case.r0 + last) / 2
        return math.exp(-area * case.maturity / case.steps) * case.notional * (last - case.strike)

    return _by_paths(process, case, payoff, 2)


def _barrier_basket(case: Basket, process: ql.StochasticProcessArray) -> Pricer:
    def payoff(paths: ql.MultiPath) -> float:
        assets = [paths[i] for i in range(len(case.spots))]
        excess = sum(path.back() for path in assets) / len(assets) - case.strike
        watched = zip(assets, case.levels, strict=True)
        alive = excess > 0 and all(path[j] > level for path, level in watched for j in range(1, case.steps + 1))
        return case.discount * excess if alive else 0.0

    return _by_paths(process, case, payoff, len(case.spots))
