"""Implied volatilities with the troubles of real ones, and finite differences that reprice them."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import solve_banded
from scipy.optimize import brentq
from scipy.stats import norm, poisson

import jaxmc as mc
from tests.support import black

SPOT, RATE = 100.0, 0.03


class Surface(NamedTuple):
    """Each time has a row of strikes and one of volatilities."""

    times: list
    strikes: list
    vols: list

    @classmethod
    def of(cls, smile, times, strikes, noise=0.0):
        """`strikes` is a row, or a function of the time. Each quote is off by up to `noise`."""
        rows = [np.array(strikes(time) if callable(strikes) else strikes, float) for time in times]
        rng = np.random.default_rng(0)
        vols = [
            np.array([smile(time, strike) for strike in row]) + rng.uniform(-noise, noise, len(row))
            for time, row in zip(times, rows, strict=True)
        ]
        return cls(list(times), rows, vols)

    def quotes(self, deviations=np.inf):
        """The time, strike and volatility of each that lies within so many standard deviations of the forward."""
        every = [(time, *pair) for time, *rows in zip(*self, strict=True) for pair in zip(*rows, strict=True)]
        return [(t, k, vol) for t, k, vol in every if abs(np.log(k / forward(t))) <= deviations * vol * t**0.5]

    def model(self):
        return mc.LocalVol.from_implied(SPOT, *self, RATE)

    def market(self):
        rows = [{"name": "USD", "item": "zero_rate", "value": RATE}, {"name": "ACME", "item": "spot", "value": SPOT}]
        quote = {"name": "ACME", "item": "implied_vol"}
        return rows + [quote | {"time": t, "strike": k, "value": vol} for t, k, vol in self.quotes()]

    def misses(self, model):
        """In volatility, of each quote within 2.5 standard deviations."""
        values = _time_values(model.vol)
        return np.array(
            [vol_of(values[self.times.index(t)](k / forward(t)) * SPOT, t, k) - vol for t, k, vol in self.quotes(2.5)]
        )


def forward(time):
    return SPOT * np.exp(RATE * time)


def kind_of(time, strike):
    """The option that is out of the money."""
    return "put" if strike < forward(time) else "call"


def value_of(vol, time, strike):
    return black(forward(time), strike, vol * time**0.5, np.exp(-RATE * time), kind_of(time, strike))


def vol_of(value, time, strike):
    return brentq(lambda vol: value_of(vol, time, strike) - value, 1e-3, 10)


def misses_by_simulation(model, surface, expiry, samples):
    """In volatility, of one expiry's quotes between the 10-delta strikes; and their standard errors."""
    time, strikes, vols = (rows[expiry] for rows in surface)
    scores = np.log(forward(time) / strikes) / (vols * time**0.5) + vols * time**0.5 / 2
    puts = mc.price(model, mc.European(strikes, time, "put"), key=jax.random.key(1), samples=samples, method=mc.Sobol())
    exact, vegas = black(forward(time), strikes, vols * time**0.5, np.exp(-RATE * time), "put"), norm.pdf(scores)
    rows = np.stack([np.asarray(puts.value) - exact, puts.stderr]) / (SPOT * vegas * time**0.5)
    return rows[:, np.abs(scores) <= norm.isf(0.1)]


def merton(vol, jump_rate, jump_mean, jump_std):
    """The smile of Merton's model, by his series."""

    def smile(time, strike):
        jumps, growth = np.arange(40), jump_mean + jump_std**2 / 2
        forwards = forward(time) * np.exp(jumps * growth - jump_rate * time * np.expm1(growth))
        deviations = np.sqrt(vol**2 * time + jumps * jump_std**2)
        values = black(forwards, strike, deviations, np.exp(-RATE * time), kind_of(time, strike))
        return vol_of(poisson.pmf(jumps, jump_rate * time) @ values, time, strike)

    return smile


def ssvi(level, rho, eta):
    """By Gatheral and Jacquier, "Arbitrage-free SVI volatility surfaces". `level` is the volatility at the money."""

    def smile(time, strike):
        variance = level(time) ** 2 * time
        scaled = eta * np.log(strike / forward(time)) / np.sqrt(variance * (1 + variance))
        return np.sqrt(variance / 2 * (1 + rho * scaled + np.sqrt((scaled + rho) ** 2 + 1 - rho**2)) / time)

    return smile


def _time_values(surface):
    """For each time, a function of the strike, both in forwards. By Crank and Nicolson on Dupire's equation."""
    strikes = np.exp(0.01 * np.sinh(np.linspace(-6.8, 6.8, 1201)))
    intrinsic, gaps = np.maximum(1 - strikes, 0), np.diff(strikes)
    calls, start, found = intrinsic, 0.0, []
    for end, row in zip(np.asarray(surface.times, float), np.asarray(surface.vols), strict=True):
        times = start + (end - start) * np.linspace(0, 1, 61) ** 2
        for step, (time, length) in enumerate(zip(times, np.diff(times), strict=False)):
            vols = np.interp(strikes * forward(time + length / 2), surface.spots, row)
            weights = (vols * strikes)[1:-1] ** 2 * length / (gaps[1:] + gaps[:-1])
            below, above = weights / gaps[:-1], weights / gaps[1:]
            bands = np.stack([np.pad(-above, (2, 0)), np.pad(below + above, 1), np.pad(-below, (0, 2))])
            bands *= 1 if step < 6 else 0.5  # Rannacher's implicit start damps the kink.
            bands[1] += 1
            calls = calls + solve_banded((1, 1), bands, np.pad(weights * np.diff(np.diff(calls) / gaps), 1))
        found.append(lambda strike, values=calls - intrinsic: np.interp(strike, strikes, values))
        start = end
    return found


def _listed(time):
    """Strikes as an exchange lists them: close together near the spot, and far down."""
    return np.unique(np.round(SPOT * np.exp(0.07 * time**0.4 * np.sinh(np.linspace(-3.6, 1.7, 30))), 1))


SMOOTH = Surface.of(
    ssvi(lambda time: 0.2 + 0.02 * time, -0.6, 0.9),
    [1 / 12, 0.25, 0.5, 1.0, 2.0],
    lambda time: forward(time) * np.exp(0.2 * time**0.5 * np.linspace(-3, 2, 11)),
)

NOISY_SMILE = ssvi(lambda time: 0.25 + 0.13 * np.exp(-8 * time), -0.55, 1.0)
NOISY = Surface.of(
    NOISY_SMILE,
    np.array([13, 41, 75, 165, 256, 345, 524, 703]) / 365,
    [76, 80, 85, 90, 94, 98, 101, 103, 107, 112, 116, 121, 125],
    noise=2.5e-3,
)
"""Noise makes small arbitrages, and an exact fit would be jagged."""

CHAIN = Surface.of(merton(0.1, 0.5, -0.15, 0.25), np.array([3, 7, 21, 49, 139, 322, 686, 1785]) / 365, _listed, 5e-4)
"""From days to years, each with its own strikes, and with wings of many times the volatility at the money."""

STEEP = Surface.of(merton(0.12, 0.3, -0.2, 0.2), [7 / 365, 1 / 12, 0.25, 1.0], range(80, 111, 5))
"""Free of arbitrage."""

KINKED = Surface.of(
    lambda time, strike: 0.12 + 0.01 * time + max(0.003 * (110 - strike), 0.0015 * (strike - 110)) / (1 + 2 * time),
    [0.175, 0.425, 0.7, 1.0, 1.5, 2.0, 3.0, 5.0],
    [85, 90, 95, 100, 105, 110, 115, 120, 130, 140],
)
"""Free of arbitrage, though straight on either side of a corner, which a smooth fit must round."""
