"""Published prices of early exercise, and oracles for others."""

import numpy as np
from scipy.signal import fftconvolve
from scipy.stats import norm, poisson

import jaxmc as mc
from tests.support import KEY, ROOT

MARKET, PUT = mc.BlackScholes(36.0, 0.2, 0.06), mc.European(40.0, 1.0, "put")
MONTHLY, MONTHS = mc.Bermudan(PUT, 12), np.arange(1, 13) / 12
SAVED = ROOT / "tests/data/policy_1.json"
"""The policy of `MONTHLY` in `MARKET`, in version 1 of the format."""

# Longstaff and Schwartz, "Valuing American options by simulation", table 1, by (spot, vol, years). The Bermudans, with
# 50 dates a year, are recomputed by quadrature, and the Americans are from a tree of 2,000 steps.
PUTS = {
    (36.0, 0.2, 1.0): {"Bermudan": 4.4778, "American": 4.487},
    (36.0, 0.4, 2.0): {"Bermudan": 8.5068, "American": 8.514},
    (40.0, 0.2, 2.0): {"Bermudan": 2.8846, "American": 2.890},
    (40.0, 0.4, 1.0): {"Bermudan": 5.3120, "American": 5.318},
    (44.0, 0.2, 1.0): {"Bermudan": 1.1099, "American": 1.113},
    (44.0, 0.4, 2.0): {"Bermudan": 5.6412, "American": 5.647},
}
# Ikonen and Toivanen, "Efficient numerical methods for pricing American options under stochastic volatility", by spot.
HESTON_PUTS = {8.0: 2.00000, 9.0: 1.10763, 10.0: 0.520038, 11.0: 0.213681, 12.0: 0.082046}
# The 95% intervals of Becker, Cheridito and Jentzen, "Deep optimal stopping", by the number of assets.
BEST_OF = {2: (13.880, 13.910), 5: (26.138, 26.174), 20: (51.549, 51.803), 50: (69.560, 69.945)}


def put(spot, vol, maturity, style="Bermudan"):
    european = mc.European(40.0, maturity, "put")
    option = mc.American(european) if style == "American" else mc.Bermudan(european, round(50 * maturity))
    return mc.BlackScholes(spot, vol, 0.06), option


def heston_put(spot):
    return mc.Heston(spot, 0.0625, 5.0, 0.16, 0.9, 0.1, rate=0.1), mc.American(mc.European(10.0, 0.25, "put"))


def best_of(assets):
    return mc.BlackScholes([100.0] * assets, 0.2, 0.05, 0.1), mc.Bermudan(mc.European(100.0, 3.0, on=mc.BestOf()), 9)


def by_quadrature(spot, strike, vol, rate, times, kind="put", dividend=0.0, jumps=(0.0, 0.0, 0.0)):
    """A Bermudan under Black-Scholes or Merton, by convolution on a grid in log S. `times` ends with the maturity."""
    grid = np.linspace(-5, 5, 40_001)
    reward = np.maximum((spot * np.exp(grid) - strike) * (1 if kind == "call" else -1), 0)
    (jump_rate, mean, spread), value = jumps, reward
    drift = rate - dividend - vol**2 / 2 - jump_rate * np.expm1(mean + spread**2 / 2)
    starts = np.append(0.0, times[:-1])
    for index, dt in reversed(list(enumerate(times - starts))):
        if dt > 0:
            density = sum(
                poisson.pmf(n, jump_rate * dt)
                * norm.pdf(-grid, drift * dt + n * mean, np.sqrt(vol**2 * dt + n * spread**2))
                for n in range(12 if jump_rate else 1)
            )
            value = np.exp(-rate * dt) * fftconvolve(value, density / density.sum(), "same")
        value = np.maximum(value, reward) if index else value
    return value[len(grid) // 2]


def assert_brackets(result, low, high=None, *, width):
    """Each bound is within 4 standard errors of its side of the price, and the 95% interval is at most so wide."""
    (lower, upper), ends = result.bounds, result.interval()
    assert result.ok, result.status
    assert lower.value - 4 * lower.stderr <= (low if high is None else high), (result.bounds, low, high)
    assert upper.value + 4 * upper.stderr >= low, (result.bounds, low)
    assert ends[1] - ends[0] <= width, ends


def quickly(model, option, entry=mc.price, **options):
    """Sobol points compile in half the time of the default method, and take the same hedge."""
    return entry(model, option, **{"key": KEY, "samples": 1 << 14, "method": mc.Sobol()} | options)
