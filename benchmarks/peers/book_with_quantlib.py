"""How long a loop over QuantLib's Monte Carlo engines, on one core, takes to match jaxmc's error on each trade."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from benchmarks.mixed_book import Trade, family_of, steps_of
from benchmarks.peers.with_quantlib import TODAY, asset, curve

FAMILIES = "european", "asian", "barrier", "continuous barrier", "basket", "heston"
"""Those for which it has an engine."""

_RANDOM_PATHS = 1 << 11
_LONGEST_PASS = 2.0


class Goal(NamedTuple):
    trade: Trade
    price: float
    """Known to several times the precision of `stderr`."""
    stderr: float


def with_pseudo_random(goals: Sequence[Goal]) -> float:
    """The mean seconds a trade, with antithetic paths where they help. Raises if an engine misses a price."""

    def seconds(goal: Goal, antithetic: bool) -> float:
        option, elapsed = _priced(goal.trade, "pseudorandom", _RANDOM_PATHS, antithetic)
        if abs(option.NPV() - goal.price) > 5 * np.hypot(option.errorEstimate(), goal.stderr):
            raise RuntimeError(f"QuantLib prices {goal.trade} at {option.NPV()}, not {goal.price}")
        return elapsed * (option.errorEstimate() / goal.stderr) ** 2

    return float(np.mean([min(seconds(goal, False), seconds(goal, True)) for goal in goals]))


def with_sobol(goals: Sequence[Goal]) -> float:
    """The same with Sobol points. They give no error bar, so the paths double until the true errors are as small."""
    paths = 1 << 8
    while True:
        runs = [_priced(goal.trade, "lowdiscrepancy", paths - 1, False) for goal in goals]
        errors = [(option.NPV() - goal.price) / goal.stderr for (option, _), goal in zip(runs, goals, strict=True)]
        excess, seconds = np.sqrt(np.mean(np.square(errors))), sum(elapsed for _, elapsed in runs)
        if excess <= 1 or seconds > _LONGEST_PASS:
            return float(seconds / len(goals) * excess)  # As if the error went as 1 / paths, the best that it can.
        paths *= 2


def _priced(trade: Trade, traits: str, paths: int, antithetic: bool) -> tuple[ql.Option, float]:
    start = time.perf_counter()
    option, engine = _contract(trade)
    option.setPricingEngine(engine(traits, antitheticVariate=antithetic, requiredSamples=paths, seed=1))
    option.NPV()
    return option, time.perf_counter() - start


def _contract(trade: Trade) -> tuple[ql.Option, Callable[..., ql.PricingEngine]]:
    family, steps, days = family_of(trade), steps_of(trade), round(365 * trade["maturity"])
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if trade["kind"] == "call" else ql.Option.Put, trade["strike"])
    exercise = ql.EuropeanExercise(TODAY + days)
    if family == "asian":
        return _asian(trade, payoff)
    if family == "heston":
        market = curve(trade["rate"]), curve(0.0), ql.makeQuoteHandle(trade["spot"])
        process = ql.HestonProcess(*market, *(trade[name] for name in ("v0", "kappa", "theta", "xi", "rho")))
        return ql.VanillaOption(payoff, exercise), functools.partial(
            ql.MCEuropeanHestonEngine, process, timeSteps=steps
        )
    if family == "basket":
        size, correlation = len(trade["spot"]), trade["correlation"]
        assets = [asset(spot, trade["vol"], trade["rate"]) for spot in trade["spot"]]
        process = ql.StochasticProcessArray(assets, (correlation + (1 - correlation) * np.eye(size)).tolist())
        option = ql.BasketOption(ql.AverageBasketPayoff(payoff, size), exercise)
        return option, functools.partial(ql.MCEuropeanBasketEngine, process, timeSteps=1)

    process = asset(trade["spot"], trade["vol"], trade["rate"])
    if family == "european":
        return ql.VanillaOption(payoff, exercise), functools.partial(ql.MCEuropeanEngine, process, timeSteps=1)
    kind = getattr(ql.Barrier, trade["direction"].title() + trade["knock"].title())
    engine = functools.partial(
        ql.MCBarrierEngine, process, timeSteps=steps, brownianBridge=True, isBiased="dates" in trade
    )
    return ql.BarrierOption(kind, trade["barrier"], 0.0, payoff, exercise), engine


def _asian(trade: Trade, payoff: ql.Payoff) -> tuple[ql.Option, Callable[..., ql.PricingEngine]]:
    fixings = trade["fixings"]
    # Fixings fall on whole days. So a count is one a day, with the parameters scaled to match.
    days = [round(365 * time) for time in fixings] if isinstance(fixings, list) else range(1, fixings + 1)
    dates, scale = [TODAY + day for day in days], 365 * trade["maturity"] / days[-1]
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, dates, payoff, ql.EuropeanExercise(dates[-1])
    )
    process = asset(trade["spot"], trade["vol"] * scale**0.5, trade["rate"] * scale)
    return option, functools.partial(ql.MCDiscreteArithmeticAPEngine, process, brownianBridge=True, controlVariate=True)
