"""The problems on which `Auto` is measured. Each takes the arguments that `price` and `expectation` share."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

Problem = Callable[..., mc.Estimate]


def priced(model: object, payoff: object, steps: int | None = None) -> Problem:
    return functools.partial(mc.price, model, payoff, steps=steps)


def mean_of(f: Callable[[jax.Array], jax.Array], dim: int) -> Problem:
    return functools.partial(mc.expectation, f, dim)


def smile(t: jax.Array, spots: jax.Array, xp: object = jnp) -> jax.Array:
    dip = xp.exp(-0.1 * t - 0.001 * (spots * xp.exp(0.05 * t) - 50) ** 2)
    return 0.6 * (1.2 - dip) * xp.exp(-0.05 * xp.sqrt(t))


def stocks(count: int, correlation: float = 0.3) -> mc.BlackScholes:
    return mc.BlackScholes([100.0] * count, np.linspace(0.2, 0.35, count), 0.03, correlation=correlation)


def monthly(fn: Callable[[jax.Array], jax.Array], months: int) -> mc.PathPayoff:
    return mc.PathPayoff(fn, np.arange(1, months + 1) / 12)


# The model, then the strike, the maturity and the steps. The Feller condition fails, as it does in most markets, so
# that both of the scheme's branches are taken.
HESTON_NUMBERS = 100.0, 0.04, 1.5, 0.04, 0.6, -0.7, 0.03, 100.0, 1.0, 256
HESTON_CALL = priced(mc.Heston(*HESTON_NUMBERS[:7]), mc.European(*HESTON_NUMBERS[7:9]), HESTON_NUMBERS[9])
# Broadie and Kaya's.
BATES_NUMBERS = 100.0, 0.008836, 3.99, 0.014, 0.27, -0.79, 0.11, np.log(0.88) - 0.15**2 / 2, 0.15, 0.0319
# Of 30 days each, since QuantLib's fixings fall on whole days.
TWELVE_MONTHS = 360 / 365

# The papers' options and an Asian, with the gain over Crude that each should reach.
HEADLINE: dict[str, tuple[Problem, float]] = {
    "basket": (
        priced(mc.BlackScholes([50.0] * 40, 0.2, 0.05, correlation=0.2), mc.European(50.0, 1.0, on=mc.Basket())),
        1000,
    ),
    "Asian": (priced(mc.BlackScholes(50.0, 0.3, 0.05), mc.Asian(55.0, 1.0, 64)), 1000),
    "caplet": (priced(mc.CIR(0.08, 0.2, 0.08, 0.02), mc.Caplet(0.09, 1.0, 1000.0), 299), 10_000),
    "barrier": (priced(mc.BlackScholes(100.0, 0.2, 0.05), mc.Barrier(mc.European(110.0, 2.0), 80.0, dates=24)), 500),
    "barrier basket": (
        priced(
            mc.BlackScholes([50, 40, 60, 30, 20], 0.2, 0.05, correlation=0.3),
            mc.Barrier(mc.European(50.0, 2.0, on=mc.Basket()), [40, 30, 45, 20, 10], dates=24),
        ),
        100,
    ),
    "best-of": (
        priced(mc.LocalVol([50.0] * 12, smile, 0.05, correlation=0.5), mc.European(80.0, 1.0, on=mc.BestOf()), 100),
        8,
    ),
}


def clipped_returns(s: jax.Array) -> jax.Array:
    return 100 * jnp.maximum(jnp.clip(s[1:] / s[:-1] - 1, -0.02, 0.02).sum(), 0)


NOTE = mc.Autocallable(3.0, 12, 0.02, coupon_level=0.7, knock_in=0.6)
ONE_ASSET = mc.BlackScholes(100.0, 0.25, 0.03, 0.01)
THREE_ASSETS = mc.BlackScholes([100.0] * 3, [0.2, 0.25, 0.3], 0.03, 0.01, correlation=0.5)
_CALM = mc.BlackScholes(100.0, 0.2, 0.03)

# Contracts that have no good approximation, with their gains likewise.
STRUCTURED: dict[str, tuple[Problem, float]] = {
    "autocallable": (priced(ONE_ASSET, NOTE), 300),
    "worst-of autocallable": (priced(THREE_ASSETS, NOTE), 20),
    "up-and-out": (
        priced(mc.BlackScholes(100.0, 0.25, 0.04), mc.Barrier(mc.European(100.0, 1.0), 125.0, "up", dates=52)),
        20,
    ),
    "cliquet": (priced(_CALM, mc.Cliquet(1.0, 12, -0.02, 0.02)), 50),
    "cliquet as a PathPayoff": (priced(_CALM, mc.PathPayoff(clipped_returns, np.arange(13) / 12)), 50),
    "weekly variance swap": (
        priced(_CALM, mc.PathPayoff(lambda s: jnp.sum(jnp.diff(jnp.log(s[:, 0])) ** 2) - 0.04, np.arange(53) / 52)),
        500,
    ),
    "Merton Asian": (priced(mc.Merton(100.0, 0.2, 0.5, -0.1, 0.15, 0.03), mc.Asian(100.0, 1.0, 12, "put")), 30),
    "ten-year Heston put": (
        priced(mc.Heston(100.0, 0.04, 0.5, 0.04, 1.0, -0.9), mc.European(70.0, 10.0, "put"), 80),
        4,
    ),
}

# Problems unlike those. On the last few, nothing can help.
FURTHER: dict[str, Problem] = {
    "put": priced(stocks(1), mc.European(95.0, 1.0, "put")),
    "call deep in the money": priced(stocks(1), mc.European(20.0, 1.0)),
    "digital deep in the money": priced(stocks(1), mc.Digital(60.0, 1.0)),
    "basket put deep in the money": priced(stocks(10), mc.European(200.0, 1.0, "put", on=mc.Basket())),
    "straddle": priced(stocks(1), mc.PathPayoff(lambda s: jnp.abs(s[0, 0] - 100), [1.0])),
    "basket straddle": priced(stocks(10), mc.PathPayoff(lambda s: jnp.abs(s.mean() - 100), [1.0])),
    "worst-of put": priced(stocks(5), mc.European(70.0, 1.0, "put", on=mc.WorstOf())),
    "worst-of digital": priced(stocks(20), mc.Digital(70.0, 1.0, on=mc.WorstOf())),
    "exchange": priced(stocks(2), mc.European(0.0, 1.0, on=mc.Basket([1.0, -1.0]))),
    "down-and-in call": priced(stocks(1), mc.Barrier(mc.European(105.0, 1.0), 75.0, knock="in", dates=50)),
    "cliquet": priced(stocks(1), monthly(lambda s: jnp.clip(s[1:] / s[:-1] - 1, -0.03, 0.03).sum(), 36)),
    "variance swap": priced(stocks(1), monthly(lambda s: jnp.sum(jnp.diff(jnp.log(s[:, 0])) ** 2) - 0.2, 60)),
    "signed cubic, 5": mean_of(lambda g: g[0] ** 3 - g[1] * g[2] + g[3] - g[4] ** 2, 5),
    "sum of squares, 100": mean_of(lambda g: g @ g, 100),
    "cosine of a sum, 20": mean_of(lambda g: jnp.cos(g.sum() / 3), 20),
    "sine of a sum, 20": mean_of(lambda g: jnp.sin(g.sum() / 3), 20),
    "cosine of the norm, 25": mean_of(lambda g: jnp.cos(jnp.sqrt(g @ g / 2)), 25),
    "fast oscillation, 8": mean_of(lambda g: jnp.sin(40 * g.sum()), 8),
    "product of signs, 30": mean_of(lambda g: jnp.sign(g).prod(), 30),
    "parity of the up moves, 48": priced(stocks(1), monthly(lambda s: jnp.sign(jnp.diff(s[:, 0])).prod(), 48)),
}


# The exact prices are from the noncentral chi-square law, the CEV formula and Fourier inversion.
TRUE_PRICES = {
    "caplet": (priced(mc.CIR(0.08, 0.2, 0.08, 0.02), mc.Caplet(0.09, 1.0, 1000.0)), 0.0556040),
    "five-year caplet": (priced(mc.CIR(0.03, 0.8, 0.04, 0.12), mc.Caplet(0.06, 5.0, 1000.0)), 1.5597596),
    "CEV call": (priced(mc.LocalVol(100.0, lambda t, s: 3 * s**-0.5), mc.European(120.0, 2.0)), 9.4159020),
}
