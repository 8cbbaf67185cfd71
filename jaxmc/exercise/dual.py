"""The duality gap: how much more than the rule any other could get.

For every martingale M from 0, the price is at most E max over dates of (reward − M): Rogers, "Monte Carlo valuation of
American options"; Haugh and Kogan, "Pricing American options: a duality approach". Here M moves on each date by the
rule's value V, less its mean over branches from the date before. Errors of V and noise of that mean can only raise the
bound. As in Andersen and Broadie, "Primal-dual simulation algorithm for pricing multidimensional American options",
what is averaged is the excess over reward − M on the rule's own date, which is 0 on most paths.

An issuer's rights are bounded in the same way, with every sign reversed. Where both sides have rights, each is bounded
while the other follows the rule: the price lies between the two.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, UInt32

from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.folding import StepTable, run_steps
from jaxmc.core.noise import Blocks
from jaxmc.core.numerics import row_of, sum_rows, with_row, working_dtype
from jaxmc.core.programs import Pipeline, host_stage, stage
from jaxmc.core.quantile import normal_quantile_in_stages
from jaxmc.core.special import random_words
from jaxmc.engine.jobs import Job, summarised_on_host
from jaxmc.engine.random import Stream
from jaxmc.engine.random.sobol import MAX_COORDINATES, direction_numbers
from jaxmc.engine.random.source import generated
from jaxmc.engine.sampler import Draws, Points
from jaxmc.engine.summary import Summary
from jaxmc.exercise.branching import StoppedPaths

# The antithetic pairs of branches in a round. A chunk of trunks and their branches then fit a CPU's cache.
_PAIRS = 8
_BRANCHES = 2 * _PAIRS
# Enough for the Sobol points of all the rounds.
_INDEX_BITS = 16


class DualityGaps(Job):
    """Summarises the gap on each trunk.

    Attributes:
        is_plain: whether to draw the trunks plainly after all, if that choice is traced; and otherwise None.
        rounds: of branches on each trunk, a power of two.
        side: 1 for what the holder could gain over the rule, and -1 for what the issuer could.
    """

    is_plain: Bool[Array, ""] | None
    rounds: Int32[Array, ""]
    side: Float[Array, ""]

    @property
    def has_stages(self) -> bool:
        return True

    @property
    def cost(self) -> int:
        return super().cost * _BRANCHES * int(self.rounds)

    def empty(self) -> Summary:
        return Summary.empty(0, ())

    def tally(self, first: Count, size: UInt32[Array, ""]) -> Summary:
        return Summary.of(_as_draws(*self._weighted_gaps(first)), first, size)

    def pipeline(self, draws: int) -> Callable[[int, int], Summary]:
        gaps = Pipeline(self._weighted_gaps, Count.of(0), calls=draws // self.chunk)
        return summarised_on_host(lambda first: _as_draws(*gaps(first)), self.chunk)

    def _weighted_gaps(self, first: Count) -> tuple[Array, Array | None]:
        paths, stream, chunk = self.integrand, self.stream, self.chunk
        assert isinstance(paths, StoppedPaths)

        def as_tables(points: Points) -> tuple[Any, Any]:
            if isinstance(points.noise, Blocks):
                return points.noise.tables, points.root_weight
            weights = jnp.ones(chunk, working_dtype()) if points.root_weight is None else points.root_weight[:chunk]
            return (points.table[:, :chunk],), weights

        def proposed() -> tuple[Any, Any]:
            return as_tables(self.sampler.points(paths, stream, first, chunk))

        def plain() -> tuple[Any, Any]:
            return as_tables(Points(generated(stream, first, paths.shape, chunk)))

        tables, root_weight = proposed() if self.is_plain is None else lax.cond(self.is_plain, plain, proposed)
        schedule = _schedule(paths, sum(map(len, tables)) // paths.drivers)
        return _gaps(paths.stripped(), schedule, tables, stream, first, self.rounds, self.side, chunk), root_weight


def _as_draws(gaps: Array, root_weight: Array | None) -> Draws:
    return Draws(gaps[None], None if root_weight is None else root_weight[None, : len(gaps)])


@host_stage
def _schedule(paths: StoppedPaths, capacity: int) -> StepTable:
    """Each row also has the number of its step, and how many steps have passed since the last date."""
    steps = paths.shape[0]
    numbers, follows_date = np.arange(steps, dtype=np.int32), jnp.append(True, paths.schedule[1].is_date[:-1])
    since_date = numbers - lax.cummax(jnp.where(follows_date, numbers, 0))
    return StepTable.of((paths.schedule, numbers, since_date), steps).part(0, steps, capacity)


class _DualState(NamedTuple):
    """Along each trunk, in today's money."""

    drifts: Float[Array, "steps paths"]
    """On each date, the branches' mean of V less the trunk's, summed over the rounds so far."""
    drift: Float[Array, " paths"]
    """The sum of those over the dates so far. Over the number of rounds, it is −M."""
    best: Float[Array, " paths"]
    taken: Float[Array, " paths"]
    """Reward − M: at its greatest, and where the rule stops."""
    paid: Float[Array, " paths"]
    """On the way, which is part of every later reward."""
    is_held: Bool[Array, " paths"]
    is_open: Bool[Array, " paths"]
    """Whether the contract has gone on so far: under the rule, and if this side never ends it."""


class _BranchRound(NamedTuple):
    """A fold with one round of branches: Sobol points, under a random digital shift for each trunk and step."""

    paths: StoppedPaths
    points: UInt32[Array, "coordinates pairs"]
    seeds: UInt32[Array, " paths"]
    rounds: Float[Array, ""]
    side: Float[Array, ""]

    @property
    def drivers(self) -> int:
        return self.paths.drivers

    def step(self, state: tuple[Any, _DualState], row: Any, noise: Array) -> tuple[Any, _DualState]:
        (model, hedge), (row, number, since_date), (drivers, size) = state, row, noise.shape
        today, rows = row[1], np.arange(drivers, dtype=np.int32)
        shifts = random_words(self.seeds, (number * drivers + rows).astype(np.uint32))
        bits = self.points[(since_date * drivers + rows) % len(self.points)][:, :, None] ^ shifts[:, None]
        tails = (lax.bitcast_convert_type(bits, np.int32).astype(np.float32) + 0.5) * 2.0**-32
        normals = normal_quantile_in_stages(tails).astype(noise.dtype)
        noise = jnp.concatenate([noise[:, None], normals, -normals], axis=1)
        model, situation = self.paths.branched_step(model, row, noise)

        def on_date() -> Array:
            choice, side, deflator = self.paths.payoff.choice(today, situation), self.side, situation.deflator
            values, is_forced = side * choice.value * deflator, choice.is_forced(side) | today.is_last
            reward = jnp.where(is_forced, values, choice.gain(side) * deflator)
            own = reward, side * choice.paid * deflator, choice.ends | today.is_last, is_forced
            values = values.reshape(-1, size)
            drift = sum_rows(values[1:] - values[:1]) / _BRANCHES
            return jnp.stack(
                [drift, *(jnp.broadcast_to(row, deflator.shape)[:size].astype(noise.dtype) for row in own)]
            )

        drift, reward, paid, stops, is_forced = lax.cond(
            today.is_date, on_date, lambda: jnp.zeros((5, size), noise.dtype)
        )
        drifts = with_row(hedge.drifts, row_of(hedge.drifts, number) + drift, number)
        drift = hedge.drift + row_of(drifts, number)
        hedged, ends = hedge.paid + reward + drift / self.rounds, hedge.is_held & (stops > 0)
        best = jnp.where(today.is_date & hedge.is_open, jnp.maximum(hedge.best, hedged), hedge.best)
        going_on = hedge.is_held & ~ends, hedge.is_open & (is_forced == 0)
        return model, _DualState(
            drifts, drift, best, jnp.where(ends, hedged, hedge.taken), hedge.paid + paid, *going_on
        )


@stage
def _gaps(
    paths: StoppedPaths,
    schedule: StepTable,
    tables: Sequence[Array],
    stream: Stream,
    first: Count,
    rounds: Array,
    side: Array,
    size: int,
) -> Float[Array, " paths"]:
    """Every round follows the same trunks. Only the last has all the branches, and so the right M."""
    noise, seeds = jnp.concatenate(tables)[:, :size], hardware.stored(stream.words(first, size)[0])
    zeros = jnp.zeros(size, working_dtype())
    drifts = jnp.zeros((len(schedule.table), size), zeros.dtype)
    start = _DualState(drifts, zeros, zeros - np.inf, zeros, zeros, zeros == 0, zeros == 0)

    def add_round(number: Array, hedge: _DualState) -> _DualState:
        points = _sobol_points(min(len(noise), MAX_COORDINATES), number * _PAIRS + np.arange(_PAIRS, dtype=np.int32))
        fold: Any = _BranchRound(paths, points, seeds, rounds.astype(zeros.dtype), side)
        state = paths.branched_start((1 + _BRANCHES) * size), start._replace(drifts=hedge.drifts)
        return run_steps(fold, state, schedule, noise)[1]

    hedge = lax.fori_loop(np.int32(0), rounds, add_round, start)
    return jnp.where(hedge.is_held, 0, hedge.best - hedge.taken)  # With a maturity of 0 there was no date.


def _sobol_points(coordinates: int, indices: Int32[Array, " points"]) -> UInt32[Array, "coordinates points"]:
    digits = (indices[:, None] >> np.arange(_INDEX_BITS, dtype=np.int32)[None] & 1).astype(np.uint32)
    terms = direction_numbers(coordinates)[:, None, :_INDEX_BITS] * digits[None]
    return lax.reduce(terms, np.uint32(0), lax.bitwise_xor, [2])
