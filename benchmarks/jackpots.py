"""Seeded problems that add to an ordinary payoff a rare large one, on a half-space 3 to 7 standard deviations away."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import integrate, stats

import jaxmc as mc

PATHS = 1 << 16
DIMENSIONS = 2, 3, 5, 10, 20, 35, 50
# The jackpot's part of the mean over the ordinary payoff's, which is log-uniform between these.
SHARES = 0.053, 20.0
_SPOT = 100.0


class Outcomes(NamedTuple):
    """Shares of the runs. A precise one is ok, and within 4 errors that are each under 2% of the mean."""

    precise: float
    flagged: float
    wrong: float
    """Though ok, it is over 4 errors off."""

    @classmethod
    def of(cls, runs: Iterable[tuple[bool, float, float, float]]) -> "Outcomes":
        """From whether each is ok, its value, its error and its true mean."""
        is_ok, value, stderr, exact = map(np.array, zip(*runs, strict=True))
        is_near = abs(value - exact) <= 4 * stderr
        return cls(np.mean(is_ok & is_near & (stderr < 0.02 * exact)), np.mean(~is_ok), np.mean(is_ok & ~is_near))


def _jackpot(random: np.random.Generator, ordinary: float) -> tuple[float, float, float]:
    """Its distance, its size and its part of the mean."""
    distance, part = random.uniform(3, 7), ordinary * math.exp(random.uniform(*np.log(SHARES)))
    return distance, part / stats.norm.sf(distance), part


def _call_and_jackpot(numbers: jax.Array, directions: jax.Array, g: jax.Array) -> jax.Array:
    (vol, strike, distance, size), (near, far) = numbers, directions @ g
    return jnp.maximum(jnp.exp(vol * near - vol**2 / 2) - strike, 0) + jnp.where(far > distance, size, 0)


def _black(forward: Any, strike: float, deviation: float) -> Any:
    upper = np.log(forward / strike) / deviation + deviation / 2
    return forward * stats.norm.cdf(upper) - strike * stats.norm.cdf(upper - deviation)


def expectations(count: int, dimensions: tuple[int, ...] = DIMENSIONS, paths: int = PATHS) -> Outcomes:
    """A call on one random direction, and a jackpot in another."""

    def run(seed: int) -> tuple[bool, float, float, float]:
        random = np.random.default_rng(seed)
        directions = random.normal(size=(2, random.choice(dimensions)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        vol, strike = random.uniform(0.1, 0.5), random.uniform(0.8, 1.2)
        distance, size, part = _jackpot(random, call := _black(1.0, strike, vol))
        payoff = Partial(_call_and_jackpot, jnp.array([vol, strike, distance, size]), jnp.asarray(directions))
        result = mc.expectation(payoff, directions.shape[1], key=jax.random.key(seed), samples=paths)
        return bool(result.ok), float(result.value), float(result.stderr), call + part

    return Outcomes.of(map(run, range(count)))


def _rebate(seed: int, dimensions: tuple[int, ...]) -> tuple[dict[str, Any], float]:
    """A trade, and its value."""
    random = np.random.default_rng(seed)
    fixings, vol, strike = int(random.choice(dimensions)), random.uniform(0.1, 0.5), random.uniform(80, 120)
    times, side = np.arange(1, fixings + 1) / fixings, random.choice([-1, 1])
    date = random.choice(times)
    # The logarithm of the average is normal, with this slope on the standardised spot at the barrier's date.
    centre, variance = math.log(_SPOT) - vol**2 / 2 * times.mean(), vol**2 * np.minimum.outer(times, times).mean()
    slope = side * vol * np.minimum(times, date).mean() / date**0.5
    distance, rebate, part = _jackpot(random, _black(math.exp(centre + variance / 2), strike, variance**0.5))

    def call_given(z: float) -> float:
        rest = variance - slope**2
        return _black(math.exp(centre + slope * z + rest / 2), strike, rest**0.5)

    trade = {"id": str(seed), "model": "black_scholes", "spot": _SPOT, "vol": vol, "payoff": "asian", "maturity": 1}
    trade |= {"average": "geometric", "fixings": fixings, "strike": strike, "dates": [float(date)], "rebate": rebate}
    barrier = _SPOT * math.exp(side * distance * vol * date**0.5 - vol**2 / 2 * date)
    trade |= {"barrier": barrier, "direction": "up" if side > 0 else "down"}
    return trade, integrate.quad(lambda z: stats.norm.pdf(z) * call_given(z), -10, distance)[0] + part


def book(count: int, dimensions: tuple[int, ...] = DIMENSIONS, paths: int = PATHS) -> Outcomes:
    """Geometric Asian calls with so many fixings, which a barrier on one of them knocks out for a large rebate."""
    trades, exact = zip(*(_rebate(seed, dimensions) for seed in range(count)), strict=True)
    rows = mc.price_book(list(trades), samples=paths)
    return Outcomes.of(
        (row["status"] == "ok", row["price"], row["stderr"], mean) for row, mean in zip(rows, exact, strict=True)
    )
