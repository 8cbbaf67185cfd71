"""A smooth local volatility that reprices quotes, fitted one expiry at a time.

As in Andreasen and Huge, "Volatility interpolation", it has a value at each of some spots, and is constant from one
expiry to the next. The prices under any local volatility are free of arbitrage, so the fit is also the repair.

Each expiry minimises the squares of its quotes' misses, of the misses that it would force on the next expiries, and
of its roughness. Roughness is measured in standard deviations of the spot, so one weight suits days and years alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxmc.core.elementary import exp, log
from jaxmc.core.numerics import matmul, safe_ratio
from jaxmc.core.programs import on_host_cpu, stage
from jaxmc.finance.implied.black import moneyness, time_value
from jaxmc.finance.implied.dupire import StrikeGrid, TimeValues
from jaxmc.finance.implied.quotes import Quotes

REMOTE = 3.0
"""A quote more than so many standard deviations from the forward has almost no price, and counts for ever less."""
NOTABLE_MISS = 5e-3
"""Smoothing moves real mids by less than this, in volatility."""

# The time steps of Dupire's equation in each expiry. Their error is below that of its grid of strikes.
_STEPS = 12
# The later expiries for which each leaves room. A calendar arbitrage small enough to repair seldom spans more.
_AHEAD = 3
# The weight of the curvature of log σ, as a miss in volatility. Real mids then keep a median miss of a few basis
# points. A fifth of it would follow their noise, and leave spikes that no time step resolves.
_ROUGHNESS = 7e-4
# The weight of the slope of log σ beside that of its curvature. It flattens the wings beyond an expiry's quotes.
_TENSION = 1.0
# Near the money, roughness counts for less between nodes that lie more standard deviations apart than the first, by up
# to about the second. Noise makes no spike there, and smoothing would spread a quote's vega to its neighbours.
_SPARSE, _MOST_RELIEF = 0.27, 10.0
# Beyond so many standard deviations, distance is measured by its logarithm, in which a steep wing is straight.
_CORE = 2.0
# From the first miss to the second its cost grows as the fourth power, so that no one quote pays for smoothness.
_SPREAD, _WIDE_SPREAD = 3e-3, 1e-2
# Soft bounds on a local volatility over the quote at the money, and the weight of a breach. Jumps need the upper one.
_LEAST, _MOST, _BREACH = 0.1, 50.0, 1e-2
# A pull towards the quote at the money, too weak to matter unless nothing else sets the level.
_PULL = 1e-5
# The iterations end once a step would change the residuals by less than this, in volatility.
_SETTLED, _MOST_ITERATIONS = 3e-5, 50


class Fit(NamedTuple):
    vols: Float[Array, "times nodes"]
    """The local volatility up to each time."""
    misses: Float[Array, "times strikes"]
    """By about how much each quote moves under it."""


def importance(scores: Array) -> Array:
    """The weight of a quote so many standard deviations out. Spreads in volatility widen away from the money."""
    xp: Any = jnp if isinstance(scores, jax.Array) else np
    return exp(-xp.fmin(scores**2, REMOTE**2) / 8)


@on_host_cpu
@stage
def fitted(quotes: Quotes, nodes: Float[Array, " nodes"]) -> Fit:
    """At those spots. It can be differentiated in either mode, at the cost of one more solution of the equation."""
    fixed = lax.stop_gradient(quotes)
    deviations = fixed.vols * jnp.sqrt(fixed.times)[:, None]
    # The width of 2 leaves room for the wings of short expiries, whose local volatility may be many times the quotes.
    grid = StrikeGrid.around_one(jnp.nanmin(deviations) / 2, 2 + 4 * jnp.nanmax(deviations))

    def fit(before: TimeValues, index: Array) -> tuple[TimeValues, Fit]:
        expiry = _Expiry.of(quotes, nodes, grid, before, index)
        logs = _least_squares(_Expiry.residuals, expiry, log(_smile(fixed, index, nodes)), expiry.lengths.sum() > 0)
        values = expiry.values(logs)
        return values, Fit(exp(logs), expiry.targets.misses(grid, values)[0])

    return lax.scan(fit, 0 * grid.strikes, jnp.arange(len(quotes.times), dtype=np.int32))[1]


def _smile(quotes: Quotes, index: Array, spots: Float[Array, " n"]) -> Float[Array, " n"]:
    """Roughly, an expiry's quotes at those spots. One that has none takes the least of all, and leaves room."""
    vols, distances = quotes.vols[index][None], log(quotes.strikes[index][None] / spots[:, None])
    weights = jnp.where(jnp.isnan(vols), 0, (distances**2 + 1e-6) ** -2)
    means = (weights * jnp.nan_to_num(vols)).sum(axis=1) / weights.sum(axis=1)
    return jnp.where(jnp.isnan(means), jnp.nanmin(quotes.vols), means)


class _Targets(NamedTuple):
    """An expiry's quotes in the terms of `StrikeGrid`, and then the most that the next expiries allow it."""

    strikes: Float[Array, "rows strikes"]
    values: Float[Array, "rows strikes"]
    floors: Float[Array, "rows strikes"]
    """Time values below these are negligible."""
    scales: Float[Array, "rows strikes"]
    """From a relative change in a time value to the change in its volatility; 0 where there is no quote."""
    importances: Float[Array, "rows strikes"]

    @classmethod
    def of(cls, quotes: Quotes, index: Array) -> Self:
        wanted = index + np.arange(_AHEAD + 1, dtype=index.dtype)
        rows = jnp.minimum(wanted, len(quotes.times) - 1)
        times, paid, vols = quotes.times[rows, None], quotes.paid_by_expiries[rows, None], quotes.vols[rows]
        is_quoted = ~jnp.isnan(vols) & (rows == wanted)[:, None]
        strikes = quotes.strikes[rows] / quotes.forwards(times[:, 0])[:, None]
        # A later quote must keep the variance that the least local volatility would add on the way to it.
        deviation = jnp.where(is_quoted, vols, 1) * jnp.sqrt(times - _LEAST**2 * (times - times[:1]))
        distance, unit = moneyness(jnp, 1 - paid, strikes)[1], jnp.sqrt((1 - paid) * strikes)
        values = unit * time_value(distance, deviation)
        exponent = jnp.minimum((distance / deviation) ** 2, REMOTE**2) + deviation**2 / 4
        vegas = unit * exp(-exponent / 2) * jnp.sqrt(times / (2 * np.pi))
        floors = vegas * deviation / jnp.sqrt(times) / (3 * REMOTE**2)  # About a third of a remote quote's value.
        scales = jnp.where(is_quoted, jnp.hypot(values, floors) / vegas, 0)
        return cls(strikes + paid, values, *lax.stop_gradient((floors, scales, importance(distance / deviation))))

    def misses(self, grid: StrikeGrid, values: TimeValues) -> Float[Array, "rows strikes"]:
        """In volatility, to first order. A price in a wing is far from linear in that, but its logarithm is near."""
        found = grid.at(values, self.strikes)
        return self.scales * (jnp.arcsinh(found / self.floors) - jnp.arcsinh(self.values / self.floors))


class _Expiry(NamedTuple):
    """The time from one expiry to the next. Its unknowns are the logarithms of the local volatilities at `nodes`."""

    grid: StrikeGrid
    before: TimeValues
    targets: _Targets
    lengths: Float[Array, " steps"]
    forwards: Float[Array, " steps"]
    paid: Float[Array, " steps"]
    """The cash dividends so far, averaged over each step."""
    nodes: Float[Array, " nodes"]
    gaps: Float[Array, " nodes-1"]
    """Between the nodes, in the units in which roughness is measured."""
    stiffnesses: Float[Array, " nodes-1"]
    """The weight of roughness across each gap."""
    level: Float[Array, ""]
    """The quote at the money."""

    @classmethod
    def of(cls, quotes: Quotes, nodes: Array, grid: StrikeGrid, before: TimeValues, index: Array) -> Self:
        start, end = jnp.pad(quotes.times, (1, 0))[index], quotes.times[index]
        # The steps are even in √t, as the spread of the spot is.
        shares = (np.arange(1, _STEPS) / _STEPS).astype(end.dtype)
        inner = lax.stop_gradient(jnp.sqrt(start) + (jnp.sqrt(end) - jnp.sqrt(start)) * shares) ** 2
        times = jnp.concatenate([start[None], jnp.clip(inner, start, end), end[None]])
        lengths = jnp.diff(times)
        paid = quotes.paid(jnp.clip(safe_ratio(times[1:, None] - quotes.cash_times[None], lengths[:, None]), 0, 1))
        forward = quotes.net_forwards[index]
        level = _smile(quotes, index, forward[None])[0]
        places = _CORE * jnp.arcsinh(log(nodes / forward) / (_CORE * level * jnp.sqrt(end)))
        places, level = lax.stop_gradient((places, level))
        # Nodes that nearly coincide would otherwise make the problem too stiff for float32.
        gaps = jnp.maximum(jnp.diff(places), 1e-2)
        reliefs = jnp.minimum((gaps / _SPARSE) ** 4, _MOST_RELIEF) * exp(-(_midpoints(places) ** 2))
        stiffnesses = _ROUGHNESS / (1 + reliefs)
        forwards = quotes.forwards(times[1:] - lengths / 2)
        return cls(grid, before, _Targets.of(quotes, index), lengths, forwards, paid, nodes, gaps, stiffnesses, level)

    def values(self, logs: Float[Array, " nodes"]) -> TimeValues:
        """At its end."""
        left = jnp.maximum(self.grid.strikes[None] - self.paid[:, None], 0)
        vols = jnp.interp(left * self.forwards[:, None], self.nodes, exp(logs))
        variances = (vols * left) ** 2 * self.lengths[:, None]
        return lax.scan(lambda values, own: (self.grid.diffused(values, own), None), self.before, variances)[0]

    def residuals(self, logs: Float[Array, " nodes"]) -> Float[Array, " residuals"]:
        misses = self.targets.misses(self.grid, self.values(logs)) * self.targets.importances
        # A later price can rise from this one but not fall, so counting an excess here shares a calendar's repair.
        misses = jnp.concatenate([misses[0], jax.nn.relu(misses[1:]).ravel()])
        misses *= jnp.sqrt((1 + (misses / _SPREAD) ** 2) / (1 + (misses / _WIDE_SPREAD) ** 2))
        slopes, excess = jnp.diff(logs) / self.gaps, logs - log(self.level)
        bends = jnp.diff(slopes) / jnp.sqrt(_midpoints(self.gaps)) * _midpoints(self.stiffnesses)
        roughness = jnp.concatenate([bends, _TENSION * slopes * jnp.sqrt(self.gaps) * self.stiffnesses])
        breaches = excess - jnp.clip(excess, float(np.log(_LEAST)), float(np.log(_MOST)))
        return jnp.concatenate([misses, roughness, _BREACH * breaches + _PULL * excess])


def _midpoints(values: Float[Array, " n"]) -> Float[Array, " n-1"]:
    return (values[1:] + values[:-1]) / 2


class _Iterate(NamedTuple):
    """The best point so far, and what Gauss and Newton's method knows there."""

    point: Float[Array, " n"]
    cost: Float[Array, ""]
    inverse: Float[Array, "n residuals"]
    """The pseudo-inverse of the residuals' Jacobian."""
    step: Float[Array, " n"]
    gain: Float[Array, ""]
    """By how much the whole step would change the residuals."""


def _least_squares(residuals: Callable[[Any, Array], Array], data: Any, guess: Array, is_wanted: Array) -> Array:
    """By Gauss and Newton's method, with a step that shrinks whenever it fails.

    By the implicit function theorem, the derivative in `data` is that of one more step.
    """
    fixed, guess = lax.stop_gradient((data, guess))

    def improved(carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        best, share, count = carry
        # No step changes a volatility by more than a factor of e.
        point = best.point - share * best.step / jnp.maximum(jnp.abs(best.step).max(), 1)
        jacobian, own = jax.jacfwd(lambda point: (residuals(fixed, point),) * 2, has_aux=True)(point)
        q, r = jnp.linalg.qr(jacobian)
        inverse = solve_triangular(r, q.T)
        tried = _Iterate(point, (own**2).sum(), inverse, matmul(inverse, own), jnp.linalg.norm(matmul(own, q)))
        is_better = tried.cost <= best.cost
        best = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), tried, best)
        return best, jnp.where(is_better, jnp.minimum(2 * share, 1), share / 4), count + 1

    def is_unsettled(carry: tuple[_Iterate, Array, Array]) -> Array:
        best, share, count = carry
        return is_wanted & (share * best.gain > _SETTLED) & (count < _MOST_ITERATIONS)

    infinity, size = jnp.full((), np.inf, guess.dtype), jax.eval_shape(residuals, fixed, guess).size
    start = _Iterate(guess, infinity, jnp.zeros((len(guess), size), guess.dtype), 0 * guess, infinity)
    best = lax.while_loop(is_unsettled, improved, (start, jnp.ones_like(infinity), jnp.int32(0)))[0]
    step = matmul(best.inverse, residuals(data, best.point))
    return best.point - (step - lax.stop_gradient(step))
