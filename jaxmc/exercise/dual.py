"""The duality gap: how much more than the rule any other could get.

For every martingale M from 0, the price is at most E max over dates of (reward − M): Rogers, "Monte Carlo valuation of
American options"; Haugh and Kogan, "Pricing American options: a duality approach". Here M moves on each date by the
rule's value V, less its mean over branches from the date before. Errors of V and noise of that mean can only raise the
bound. As in Andersen and Broadie, "Primal-dual simulation algorithm for pricing multidimensional American options",
what is averaged is the excess over reward − M on the rule's own date, which is 0 on most paths.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, UInt32

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.numerics import sum_rows, working_dtype
from jaxmc.core.quantile import normal_quantile_in_stages
from jaxmc.core.special import random_words
from jaxmc.core.tracing import is_traced
from jaxmc.engine.random import Stream
from jaxmc.engine.random.sobol import MAX_COORDINATES, direction_numbers
from jaxmc.engine.sampler import Draws, Sampler
from jaxmc.exercise.branching import StoppedPaths

# The antithetic pairs of branches in a round. A chunk of trunks and their branches then fit a CPU's cache.
_PAIRS = 8
BRANCHES = 2 * _PAIRS
_INDEX_BITS = 16


class DualityGaps(Sampler):
    """Gives the gap on each path in place of its payoff.

    Attributes:
        proposal: that of the lower bound, from which the trunks are drawn if the option `is_rare`.
        rounds: of branches on each trunk, a power of two.
    """

    proposal: Sampler | None
    is_rare: Bool[Array, ""]
    rounds: Int32[Array, ""]

    def specialised(self) -> Self:
        if self.proposal is None or (not is_traced(self.is_rare) and not self.is_rare):
            return replaced(self, proposal=None)
        return replaced(self, proposal=self.proposal.specialised())

    @property
    def draws_points(self) -> bool:
        return False

    def draw(self, integrand: StoppedPaths, stream: Stream, first: Count, size: int) -> Draws:
        ones = jnp.ones(size, working_dtype())

        def plain() -> tuple[Array, Array]:
            return stream.normals(first, integrand.dim, size).astype(ones.dtype), ones

        def proposed() -> tuple[Array, Array]:
            assert self.proposal is not None
            points = self.proposal.points(integrand, stream, first, size)
            return points.table[:, :size], ones if points.root_weight is None else points.root_weight[:size]

        noise, root_weight = plain() if self.proposal is None else lax.cond(self.is_rare, proposed, plain)
        seeds = hardware.stored(stream.words(first, size)[0])

        def add_round(number: Array, total: Array) -> Array:
            return total + _one_round(integrand, noise.reshape(*integrand.shape, size), seeds, number)

        total = lax.fori_loop(np.int32(0), self.rounds, add_round, jnp.zeros((integrand.shape[0], 3, size), ones.dtype))
        rewards, stops, drifts = jnp.moveaxis(total / self.rounds.astype(ones.dtype), 1, 0)
        is_last = integrand.schedule[1].is_last[:, None]
        hedged = rewards + jnp.cumsum(drifts, axis=0)
        # A last step of length 0 shows no reward, and so never beats the maturity itself.
        taken = jnp.take_along_axis(hedged, jnp.argmax((stops > 0) | is_last, axis=0)[None], axis=0)[0]
        # Exercising for nothing is no better than waiting to the end, so those dates need no bound.
        best = jnp.where((rewards > 0) | is_last, hedged, -np.inf).max(axis=0)
        return Draws((best - taken)[None], root_weight[None])


def _one_round(
    paths: StoppedPaths, noise: Float[Array, "steps drivers paths"], seeds: UInt32[Array, " paths"], number: Array
) -> Float[Array, "steps 3 paths"]:
    """On each date: the reward, 1 if the rule takes it, and the branches' mean of V less the trunk's.

    The branches are Sobol points, under a random digital shift for each trunk and step.
    """
    steps, drivers, size = noise.shape
    counts, rows = np.arange(steps, dtype=np.int32), np.arange(drivers, dtype=np.int32)
    follows_date = jnp.append(True, paths.schedule[1].is_date[:-1])
    since_date = counts - lax.cummax(jnp.where(follows_date, counts, 0))
    points = _sobol_points(min(steps * drivers, MAX_COORDINATES), number * _PAIRS + np.arange(_PAIRS, dtype=np.int32))

    def advance(state: Any, step: Any) -> tuple[Any, Array]:
        row, own, count, since = step
        shifts = random_words(seeds, (count * drivers + rows).astype(np.uint32))
        bits = points[(since * drivers + rows) % len(points)][:, :, None] ^ shifts[:, None]
        tails = (lax.bitcast_convert_type(bits, np.int32).astype(np.float32) + 0.5) * 2.0**-32
        normals = normal_quantile_in_stages(tails).astype(own.dtype)
        state, situation = paths.branched_step(state, row, jnp.concatenate([own[:, None], normals, -normals], axis=1))

        def on_date() -> Array:
            choice = paths.payoff.choice(row[1], situation)
            values = (choice.value * situation.deflator).reshape(-1, size)
            reward, stops = (choice.reward * situation.deflator)[:size], choice.exercises[:size].astype(own.dtype)
            return jnp.stack([reward, stops, sum_rows(values[1:] - values[:1]) / BRANCHES])

        return state, lax.cond(row[1].is_date, on_date, lambda: jnp.zeros((3, size), own.dtype))

    return lax.scan(advance, paths.scheme.start((1 + BRANCHES) * size), (paths.schedule, noise, counts, since_date))[1]


def _sobol_points(coordinates: int, indices: Int32[Array, " points"]) -> UInt32[Array, "coordinates points"]:
    digits = (indices[:, None] >> np.arange(_INDEX_BITS, dtype=np.int32)[None] & 1).astype(np.uint32)
    terms = direction_numbers(coordinates)[:, None, :_INDEX_BITS] * digits[None]
    return lax.reduce(terms, np.uint32(0), lax.bitwise_xor, [2])
