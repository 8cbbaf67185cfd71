"""The leverage L under which Heston's model has the marginal laws of a local volatility σ.

They agree if L(t, S)² E[v | S] = σ(t, S)². As in Guyon and Henry-Labordère, "Being particular about calibration", one
cloud of particles is stepped forward, and gives the conditional mean from which it takes its own next step.

L is linear between a few spots. Where the paper smooths v with a kernel, this makes L² v and σ² agree on average under
each spot's hat function, so the bias of a bandwidth does not arise. The particles enter only through a histogram.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from jaxmc.core import guard, hardware
from jaxmc.core.checks import Check, enforce, replaced, unchecked
from jaxmc.core.elementary import exp, expm1, fast_log, log
from jaxmc.core.functions import in_working_precision
from jaxmc.core.numerics import matmul, safe_ratio
from jaxmc.core.programs import host_stage, on_host_cpu, stage
from jaxmc.core.results.status import warn_caller
from jaxmc.core.tracing import is_traced, to_host, without_gradient
from jaxmc.finance.implied.arbitrage import LARGEST_REPAIR
from jaxmc.finance.implied.black import time_value
from jaxmc.finance.implied.calibration import NOTABLE_MISS, REMOTE, importance
from jaxmc.finance.implied.quotes import Quotes
from jaxmc.finance.implied.steepness import cuts_for
from jaxmc.finance.implied.surface import LocalFit, named_quotes
from jaxmc.finance.models.equity import RUIN
from jaxmc.finance.models.heston import Heston
from jaxmc.finance.models.stochastic_local.variance import LeveredStep
from jaxmc.finance.models.vol_grid import SteppedVolGrid

PARTICLES = 1 << 17
# A path reads so many spots without a search.
_NODES, _BINS = 32, 2048
# The leverage is kept as so many rows in time, or a few more. Each is the mean over a number of steps in this range.
_ROWS, _FEWEST_STEPS, _MOST_STEPS = 64, 6, 32
# The most variance that a step should add to log v or to log σ. The steps then leave a bias of a few basis points.
_MOST_CHANGE = 0.02
# The spots span so many standard deviations below the forward and above it, at any expiry.
_BELOW, _ABOVE = 3.5, 3.0
# A spot's neighbours count as so many particles. They decide E[v | S] where the cloud is thin.
_POOLED = 20.0
# The least E[v | S] over E[v], which bounds the leverage.
_LEAST_SHARE = 1e-3
# A miss is the fit's, and not the cloud's noise, beyond so many standard errors.
_SIGNIFICANT = 3


class FittedLeverage(SteppedVolGrid):
    """Its rows change little between two expiries, so a simulation's grid need hold only its `cuts`."""

    @property
    def preferred_times(self) -> Any:
        return self.cuts


def leverage_with_misses(
    heston: Heston, local: LocalFit, key: Array, particles: int
) -> tuple[FittedLeverage, Any, Any]:
    """And each quote's miss; and how far that exceeds the particles' noise, or 0 if it is too remote to judge."""
    inputs = in_working_precision((heston, local.quotes, local.nodes, local.vols))
    refusal = (
        "a fit by particles has no derivative. Take a central difference instead, with the same key on both sides."
    )
    fit = guard.refuse_derivatives(_fitted(without_gradient(inputs), key, particles), inputs, refusal)
    times, spots, rows, misses, noises = to_host(fit)
    xp: Any = jnp if is_traced(fit) else np
    excess = xp.nan_to_num(xp.abs(misses) - _SIGNIFICANT * noises, nan=np.inf)
    cuts = local.steepness and cuts_for([local.steepness])
    cuts = local.times if cuts is None else xp.concatenate([local.times, cuts])
    leverage = unchecked(FittedLeverage, times=times, spots=spots, vols=rows, cuts=cuts)
    return leverage, misses, xp.where(xp.abs(local.quotes.scores()) <= REMOTE, excess, 0)


def fitted_leverage(heston: Heston, local: LocalFit, key: Array, particles: int) -> FittedLeverage:
    """Warns of the quotes that it misses. If they are traced, a large miss is an error."""
    leverage, misses, excess = leverage_with_misses(heston, local, key, particles)
    if is_traced(rows := leverage.vols):
        holds = (excess <= 0) | (excess * importance(local.quotes.scores()) <= LARGEST_REPAIR)
        check = Check("heston", f"able to fit `vols` to within {LARGEST_REPAIR:g}", misses, holds, "it misses one by")
        return replaced(leverage, vols=rows + guard.raise_unless(enforce([check])).astype(rows.dtype))
    # The local volatility has already warned of its own misses.
    places = np.argwhere(excess > np.fmax(NOTABLE_MISS, np.abs(local.misses)))
    worst_first = sorted([(row, column) for row, column in places.tolist()], key=lambda place: -excess[place])
    if named := named_quotes(local.quotes, worst_first, misses, "by {:+.4f}"):
        warn_caller(f"The leverage misses quotes: {named}. Lower `xi` or the size of `rho`, or raise `particles`")
    return leverage


def _arcsinh(x: Array) -> Array:
    """XLA's own is slow, and a host stage lacks it."""
    return jnp.sign(x) * fast_log(jnp.abs(x) + jnp.sqrt(1 + x * x))


class _ReturnBins(NamedTuple):
    """Of log(S / spot). Its bins are even in arcsinh(that / `core`), and so suit short expiries and long ones."""

    core: Array
    low: Array
    width: Array

    def centres(self) -> Float[Array, " bins"]:
        return self.core * jnp.sinh(self.low + self.width * (np.arange(_BINS, dtype=self.low.dtype) + 0.5))

    def bins_of(self, returns: Array) -> Array:
        return jnp.clip((_arcsinh(returns / self.core) - self.low) / self.width, 0, _BINS - 1).astype(np.int32)

    @classmethod
    def with_nodes(cls, quotes: Quotes) -> tuple[Self, Float[Array, " nodes"]]:
        """And the log-returns at which the leverage is fitted, which lie well inside it."""
        deviations = quotes.vols * jnp.sqrt(quotes.times)[:, None]
        drifts = log(quotes.net_forwards / quotes.spot)[:, None]
        central = jnp.where(jnp.abs(quotes.scores()) <= REMOTE, deviations, jnp.nanmin(deviations))
        core = 2 * jnp.nanmin(deviations)
        low = _arcsinh(jnp.minimum((drifts - _BELOW * central).min(), -core) / core)
        high = _arcsinh(jnp.maximum((drifts + _ABOVE * central).max(), core) / core)
        nodes = core * jnp.sinh(jnp.linspace(low, high, _NODES))
        return cls(core, low - 1, (high - low + 2) / _BINS), nodes


class _ParticleCloud(NamedTuple):
    returns: Float[Array, " particles"]
    variances: Float[Array, " particles"]
    bins: Array
    counts: Float[Array, " bins"]
    sums: Float[Array, " bins"]
    """Of the variances in each bin."""
    shares: Float[Array, " nodes"]
    """E[v | S] over E[v]."""


class _Period(NamedTuple):
    """The time of one row of the leverage, cut into equal `steps`. The arrays over steps are padded."""

    steps: Int32[Array, ""]
    law: LeveredStep
    at_nodes: Float[Array, " nodes"]
    """The local volatility."""
    at_centres: Float[Array, " bins"]
    roots: Float[Array, "steps 2"]
    """The root of E[v] at the start of each step, and of about its mean over the step."""
    carries: Float[Array, " steps"]
    drops: Float[Array, " steps"] | None
    """The cash dividends, over today's spot."""


@on_host_cpu
def _fitted(inputs: tuple[Heston, Quotes, Array, Array], key: Array, particles: int) -> tuple[Array, ...]:
    """The leverage's times, spots and rows; and each quote's miss, with its standard error."""
    (heston, quotes, *_), (ends, spots, histogram, hats, periods) = inputs, _laid_out(*inputs)
    rows, counts = _stepped(heston.v0, histogram, hats, periods, key, particles // 2)
    return ends, spots, rows, *_misses(quotes, histogram, counts)


@host_stage
def _laid_out(heston: Heston, quotes: Quotes, nodes: Array, vols: Array) -> tuple[Any, ...]:
    """All that does not depend on the particles, so that their own program is small."""
    (histogram, returns), dtype = _ReturnBins.with_nodes(quotes), vols.dtype
    centres, spots = quotes.spot * exp(histogram.centres()), quotes.spot * exp(returns)

    # The periods of each expiry are even in √t, as the spread of the spot is.
    count, roots = -(-_ROWS // len(quotes.times)), jnp.sqrt(jnp.pad(quotes.times, (1, 0)))
    inner = (roots[:-1, None] + jnp.diff(roots)[:, None] * (np.arange(1, count) / count).astype(dtype)[None]) ** 2
    ends = jnp.concatenate([inner, quotes.times[:, None]], axis=1).ravel()

    def mean_variance(time: Array) -> Array:
        return heston.v0 + (heston.v0 - heston.theta) * expm1(-heston.kappa * time)

    def period(start: Array, end: Array, smile: Array) -> _Period:
        at_nodes, at_centres = (matmul(smile, _hats(nodes, own)) for own in (spots, centres))
        speed = jnp.maximum(heston.xi**2 / mean_variance(end), ((jnp.diff(at_nodes) / jnp.diff(returns)) ** 2).max())
        steps = jnp.clip(jnp.ceil(speed * (end - start) / _MOST_CHANGE), _FEWEST_STEPS, _MOST_STEPS)
        shares = np.arange(_MOST_STEPS + 1, dtype=dtype) / steps
        times = jnp.where(shares < 1, start + (end - start) * shares, end)
        means, carries = mean_variance(times), jnp.diff(log(quotes.forwards(times) / quotes.spot))
        roots = jnp.sqrt(jnp.stack([means[:-1], (means[:-1] + means[1:]) / 2], axis=1))
        paid = jnp.where(quotes.cash_times[None] <= times[:, None], quotes.cash_amounts[None], 0).sum(axis=1)
        drops = jnp.diff(paid) / quotes.spot if len(quotes.cash_times) else None
        law = LeveredStep.of(heston, (end - start) / steps)
        return _Period(steps.astype(np.int32), law, at_nodes, at_centres, roots, carries, drops)

    periods = jax.vmap(period)(jnp.pad(ends[:-1], (1, 0)), ends, jnp.repeat(vols, count, axis=0))
    return ends, spots, histogram, _hats(spots, centres), periods


def _hats(nodes: Float[Array, " nodes"], points: Float[Array, " points"]) -> Float[Array, "nodes points"]:
    """The weights of linear interpolation, which is flat beyond the nodes."""
    passed = jnp.clip((points[None] - nodes[:-1, None]) / jnp.diff(nodes)[:, None], 0, 1)
    return -jnp.diff(passed, axis=0, prepend=1.0, append=0.0)


@stage
def _stepped(v0: Array, histogram: _ReturnBins, hats: Array, periods: _Period, key: Array, pairs: int) -> Any:
    """For each period, the root mean square of the leverage, and the histogram at its end."""

    def step(
        period: _Period, key: Array, index: Array, carry: tuple[_ParticleCloud, Array]
    ) -> tuple[_ParticleCloud, Array]:
        (cloud, squares), (at_start, over_step) = carry, period.roots[index]
        shares = _refined(cloud, hats, safe_ratio(period.at_nodes, at_start), period.at_centres)
        leverage = period.at_nodes / (over_step * jnp.sqrt(shares))
        half = jax.random.normal(jax.random.fold_in(key, index), (2, pairs), np.float32)
        normals = hardware.stored(jnp.concatenate([half, -half], axis=1).astype(v0.dtype))
        move = period.law.move(cloud.variances, matmul(leverage, hats)[cloud.bins], normals[0])
        returns = cloud.returns + (period.carries[index] + move.mean + move.deviation * normals[1])
        if period.drops is not None:
            returns = log(jnp.maximum(exp(returns) - period.drops[index], float(np.exp(RUIN))))
        returns = jnp.maximum(returns, RUIN)
        bins = histogram.bins_of(returns)
        # As one complex number, a count and a variance take one scatter.
        entries = lax.complex(jnp.ones_like(returns), move.variance)
        tallies = jnp.zeros(_BINS, entries.dtype).at[bins].add(entries)
        return _ParticleCloud(returns, move.variance, bins, tallies.real, tallies.imag, shares), squares + leverage**2

    def through(cloud: _ParticleCloud, row: tuple[_Period, Array]) -> tuple[_ParticleCloud, tuple[Array, Array]]:
        steps, own_step = row[0].steps, functools.partial(step, row[0], jax.random.fold_in(key, row[1]))
        cloud, squares = lax.fori_loop(np.int32(0), steps, own_step, (cloud, jnp.zeros_like(cloud.shares)))
        return cloud, (jnp.sqrt(squares / steps.astype(v0.dtype)), cloud.counts)

    zeros, today = jnp.zeros(2 * pairs, v0.dtype), histogram.bins_of(jnp.zeros_like(v0))
    counts = jnp.where(np.arange(_BINS, dtype=np.int32) == today, 2 * pairs, 0).astype(v0.dtype)
    start = _ParticleCloud(
        zeros, zeros + v0, jnp.full(2 * pairs, today), counts, counts * v0, jnp.ones(_NODES, v0.dtype)
    )
    return lax.scan(through, start, (periods, jnp.arange(len(periods.steps), dtype=np.int32)))[1]


def _refined(
    cloud: _ParticleCloud, hats: Float[Array, "nodes bins"], even: Array, local: Float[Array, " bins"]
) -> Array:
    """The cloud's `shares`, each scaled by the ratio of L² v to σ² under its hat, and pooled with its neighbours.

    `even` is the leverage at shares of 1, or 0 while the variance is 0.
    """
    levered = matmul(even / jnp.sqrt(cloud.shares), hats) ** 2 * cloud.sums
    found, wanted, counts = matmul(jnp.stack([levered, local**2 * cloud.counts, cloud.counts]), hats.T)
    shares, links = cloud.shares * safe_ratio(found, wanted), np.full(_NODES - 1, _POOLED, counts.dtype)
    below, above = jnp.pad(links, (1, 0)), jnp.pad(links, (0, 1))
    pooled = lax.linalg.tridiagonal_solve(-below, counts + below + above, -above, (counts * shares)[:, None])[:, 0]
    return jnp.where(even > 0, jnp.maximum(pooled, _LEAST_SHARE), 1)


@host_stage
def _misses(quotes: Quotes, histogram: _ReturnBins, counts: Float[Array, "periods bins"]) -> tuple[Array, Array]:
    """In volatility, to first order in the logarithm of the price of the option that is out of the money."""
    spots, counts = quotes.spot * exp(histogram.centres()), counts.reshape(len(quotes.times), -1, _BINS)[:, -1]
    forwards, total = quotes.net_forwards[:, None], counts.sum(axis=1, keepdims=True)
    gains = jnp.where(quotes.strikes > forwards, 1, -1)[..., None] * (spots[None, None] - quotes.strikes[..., None])
    found, square = ((jnp.maximum(gains, 0) ** power * counts[:, None]).sum(axis=2) / total for power in (1, 2))
    distance, deviation = jnp.abs(log(quotes.strikes / forwards)), quotes.vols * jnp.sqrt(quotes.times)[:, None]
    unit = jnp.sqrt(forwards * quotes.strikes)
    value = unit * time_value(distance, deviation)
    vega = (
        unit
        * exp(-((distance / deviation) ** 2 + deviation**2 / 4) / 2)
        * jnp.sqrt(quotes.times / (2 * np.pi))[:, None]
    )
    found = jnp.maximum(found, value / total)
    return value / vega * log(found / value), value / vega * jnp.sqrt(jnp.maximum(square / found**2 - 1, 0) / total)
