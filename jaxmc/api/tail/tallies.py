"""What is kept of the losses: every one of a pilot's short stage, and a histogram of a run of any length."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, UInt32

from jaxmc.api.tail.target import Importance
from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.numerics import Compensated, working_dtype
from jaxmc.core.programs import stage
from jaxmc.core.tracing import is_traced
from jaxmc.engine.jobs import Job
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.sampler import Draws
from jaxmc.engine.summary import Summary

STAGE_DRAWS = 1 << 13
BINS = 1 << 9


class WeightedLosses(NamedTuple):
    """Each draw has its own place, which holds 0 until it is drawn."""

    losses: Float[Array, " STAGE_DRAWS"]
    weights: Float[Array, " STAGE_DRAWS"]

    def merge(self, other: Self) -> "WeightedLosses":
        return WeightedLosses(self.losses + other.losses, self.weights + other.weights)


class _OnLosses(Job):
    @property
    def has_stages(self) -> bool:
        return self.sampler.draws_points

    def draws(self, first: Count) -> Draws:
        return self.sampler.draw(self.integrand, self.stream, first, self.chunk)


class KeepLosses(_OnLosses):
    """For `STAGE_DRAWS` draws. An antithetic pair gives its first path."""

    def empty(self) -> WeightedLosses:
        return WeightedLosses(*jnp.zeros((2, STAGE_DRAWS), working_dtype()))

    def tally(self, first: Count, size: UInt32[Array, ""]) -> WeightedLosses:
        return _kept(self.draws(first), first)


@stage
def _kept(draws: Draws, first: Count) -> WeightedLosses:
    rows = jnp.stack([draws.payoff, draws.weigh(jnp.ones_like(draws.payoff))])[:, 0, :STAGE_DRAWS]
    return WeightedLosses(*lax.dynamic_update_slice_in_dim(jnp.zeros((2, STAGE_DRAWS), rows.dtype), rows, first.low, 1))


class Window(NamedTuple):
    """Where a pass looks for the quantile. Equal bins cover `low` to `high`, and one more lies on each side."""

    low: Float[Array, ""]
    high: Float[Array, ""]
    guess: Float[Array, ""]
    """The excess is measured from this."""
    unit: Float[Array, ""]
    """Of the excess. Without it, a tiny loss times a tiny weight would underflow."""

    def bins(self, losses: Array) -> Int32[Array, "..."]:
        place = (losses - self.low) / jnp.maximum(self.high - self.low, np.finfo(losses.dtype).tiny)
        return jnp.clip(jnp.floor(place * (BINS - 3)) + 1, 0, BINS - 1).astype(np.int32)


class Histogram(NamedTuple):
    """Of the losses above a threshold.

    Attributes:
        weights: their sum, by bin and replicate.
        least, most: the extreme losses in each bin. They are equal in a bin that holds one atom, and give it exactly.
        heaviest: the largest weight.
        farthest: the weighted excess of the largest loss.
        summary: of two outputs: the `Importance`, and the excess over the window's guess.
    """

    weights: Compensated
    least: Float[Array, " BINS"]
    most: Float[Array, " BINS"]
    heaviest: Float[Array, ""]
    farthest: Float[Array, ""]
    summary: Summary

    def merge(self, other: Self) -> "Histogram":
        xp: Any = jnp if is_traced((self, other)) else np
        ours, theirs = self.most.max(), other.most.max()
        return Histogram(
            self.weights.plus(other.weights.high + other.weights.low),
            xp.minimum(self.least, other.least),
            xp.maximum(self.most, other.most),
            xp.maximum(self.heaviest, other.heaviest),
            xp.maximum(xp.where(ours >= theirs, self.farthest, 0), xp.where(theirs >= ours, other.farthest, 0)),
            self.summary.merge(other.summary),
        )


class BinLosses(_OnLosses):
    threshold: Float[Array, ""]
    window: Window
    importance: Importance

    def empty(self) -> Histogram:
        dtype = working_dtype()
        zero = jnp.zeros((), dtype)
        weights, far = Compensated.of(jnp.zeros((BINS, REPLICATES), dtype)), jnp.full(BINS, np.inf, dtype)
        return Histogram(weights, far, -far, zero, zero, Summary.empty(self.sampler.replicates, (2,)))

    def tally(self, first: Count, size: UInt32[Array, ""]) -> Histogram:
        return _binned(
            self.draws(first), first, size, self.sampler.replicates, self.threshold, self.window, self.importance
        )


@stage
def _binned(
    draws: Draws, first: Count, size: Array, replicates: int, threshold: Array, window: Window, importance: Importance
) -> Histogram:
    # Were the loss computed again for each use, an atom might round to either side of the threshold.
    draws = hardware.stored(draws)
    losses, far = draws.payoff, jnp.full(BINS, np.inf, draws.payoff.dtype)
    places = lax.broadcasted_iota(np.uint32, losses.shape, 1)
    is_beyond = (losses > threshold) & (places < size)
    weights = jnp.where(is_beyond, draws.weigh(jnp.ones_like(losses)), 0) / len(losses)
    bins = jnp.where(is_beyond, window.bins(losses), BINS)
    excess = jnp.where(is_beyond, jnp.maximum(losses - window.guess, 0) / window.unit, 0)
    outputs = [importance.of(losses), jnp.where(jnp.isfinite(losses), excess, np.nan)]
    return Histogram(
        Compensated.of(_totals(bins.reshape(-1, REPLICATES), weights.reshape(-1, REPLICATES))),
        far.at[bins].min(losses, mode="drop"),
        (-far).at[bins].max(losses, mode="drop"),
        weights.max(),
        jnp.where(losses == jnp.where(is_beyond, losses, -np.inf).max(), weights * excess, 0).max(),
        Summary.of(draws._replace(payoff=jnp.stack(outputs, axis=1)), first, size, replicates),
    )


def _totals(
    bins: Int32[Array, "n REPLICATES"], weights: Float[Array, "n REPLICATES"]
) -> Float[Array, "BINS REPLICATES"]:
    if hardware.on_cpu():
        replicates = lax.broadcasted_iota(np.int32, bins.shape, 1)
        return jnp.zeros((BINS, REPLICATES), weights.dtype).at[bins, replicates].add(weights, mode="drop")
    # A GPU's scatter adds in whatever order its threads arrive, and so rounds differently each time.
    return jnp.where(np.arange(BINS, dtype=np.int32)[:, None, None] == bins[None], weights[None], 0).sum(axis=1)
