"""Hull-White, alone and as an equity's rate: the gain of the default method, and a Bermudan swaption's interval.

QuantLib's Python module has no Monte Carlo engine for these, so its finite differences stand beside the Bermudans.
"""

import functools
import statistics
from collections.abc import Iterator

import numpy as np

import jaxmc as mc
from benchmarks.models.stochastic_local_vol import cost
from benchmarks.research import KEY
from benchmarks.targets import Target
from benchmarks.timing import timed
from tests.finance import rates

RATE, YEARS = mc.HullWhite(0.03, 0.05, 0.01), np.arange(1.0, 31.0)
EQUITY = {"European": mc.European(110.0, 5.0), "Asian": mc.Asian(105.0, 5.0, 20)}
# Each has a model, its payoffs, and the paths of a run.
GAINS = {
    "Hull-White": (
        RATE,
        {
            "European": mc.Swaption(mc.Swap(0.03, YEARS[4:15])),
            "Asian": mc.PathPayoff(lambda path: (path.mean() - 0.03).clip(0), np.arange(1, 21) / 4),
        },
        1 << 20,
    ),
    "Black-Scholes hybrid": (mc.BlackScholes(100.0, 0.2, RATE, rate_correlation=0.3), EQUITY, 1 << 20),
    "Heston hybrid": (mc.Heston(100.0, 0.04, 1.5, 0.04, 0.3, -0.7, RATE, rate_correlation=0.3), EQUITY, 1 << 18),
}
BERMUDANS = {
    "4y receiver at 1%": (0.01, np.arange(1, 4.1, 0.25), "receiver"),
    "10y payer at 5%": (0.05, YEARS[:10], "payer"),
    "10y receiver at 5%": (0.05, YEARS[:10], "receiver"),
    "30y payer at 3.5%": (0.035, np.arange(1, 30.1, 0.5), "payer"),
    "30y receiver at 3%": (0.03, YEARS, "receiver"),
}


def gains() -> Iterator[Target]:
    for name, (model, payoffs, paths) in GAINS.items():
        found = [
            cost(model, own, mc.Crude(), 3, paths) / cost(model, own, mc.Auto(), 3, paths) for own in payoffs.values()
        ]
        print(name, *(f"{label} {gain:.3g}" for label, gain in zip(payoffs, found, strict=True)), sep=", ", flush=True)
        yield Target(name, "gain of Auto over Crude, geometric mean", statistics.geometric_mean(found), "≥", 30)


def bermudans() -> Iterator[Target]:
    for name, terms in BERMUDANS.items():
        run = functools.partial(mc.price, RATE, mc.Swaption(mc.Swap(*terms), terms[1][:-1]), key=KEY)
        (result, first), (_, warm) = timed(run), timed(run)
        expected, seconds = timed(functools.partial(rates.bermudan, 0.03, 0.05, 0.01, *terms, (600, 600)))
        low, high = map(float, result.interval())
        print(
            f"{name}: [{low:.6g}, {high:.6g}] in {warm:.1f} s, and {first:.1f} s at first; "
            f"QuantLib {expected:.6g} in {seconds:.1f} s",
            flush=True,
        )
        yield Target(name, "width of the interval over the price", (high - low) / expected, "≤", 0.002)


def targets() -> Iterator[Target]:
    print("\nHull-White")
    yield from gains()
    yield from bermudans()
