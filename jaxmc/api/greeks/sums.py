"""The derivatives of a chunk of paths, added up for each of a few replicates, whose spread gives their errors."""

import functools
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxmc.api.greeks.bumps import MULTIPLES, BumpSizes
from jaxmc.api.greeks.differences import Differences, differences, takes_differences
from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.numerics import FEW_ROWS, Compensated, working_dtype
from jaxmc.core.special import random_signs
from jaxmc.engine.jobs import Job, Sums
from jaxmc.engine.random import Label
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.sampler import noise_of
from jaxmc.finance.models.base import Dynamics, Interval, column
from jaxmc.finance.paths import DifferentiablePaths, Paths
from jaxmc.finance.payoffs.traits import smoothing

# Up to so many, a forward pass for each spot is faster than one backward pass, which keeps every step.
_FEW_ASSETS = 3


class ModelNumbers(NamedTuple):
    """The numbers in `DifferentiablePaths` that depend on the model, or on the time that has passed."""

    model: Any
    constants: Any
    intervals: Interval
    elapsed: Any

    @classmethod
    def of(cls, paths: Paths, model: Dynamics, elapsed: Array) -> Self:
        intervals = paths.intervals.after(elapsed, paths.first_date)
        return cls(model, model.constants(), intervals._replace(terms=model.terms(intervals)), elapsed)

    def into(self, paths: DifferentiablePaths) -> DifferentiablePaths:
        return replaced(paths, **self._asdict())


class Derivatives(NamedTuple):
    """Every array has an axis of replicates, and then one of widths."""

    first: ModelNumbers
    second: Float[Array, "replicates widths assets"]
    differences: Differences | None = None
    """Where there are any, they replace the same figures of `first`."""


class _Replicate(NamedTuple):
    noise: Float[Array, "dim paths"]
    weights: Float[Array, " paths"]
    seeds: tuple[UInt32[Array, " paths"], UInt32[Array, " paths"]]


class SumDerivatives(Job):
    """Draw i belongs to replicate i mod `REPLICATES`, as it does among Sobol points."""

    integrand: DifferentiablePaths
    widths: BumpSizes

    def empty(self) -> Sums:
        return Sums(jax.tree.map(lambda x: Compensated.of(jnp.zeros(x.shape, x.dtype)), self._shapes))

    def tally(self, first: Count, size: UInt32[Array, ""]) -> Sums:
        draws = noise_of(self.sampler, self.integrand, self.stream, first, self.chunk)
        group = len(draws.payoff)
        wanted = jnp.broadcast_to(jnp.arange(self.chunk, dtype=size.dtype) < size, (group, self.chunk))
        weights = draws.weigh(wanted.astype(working_dtype())) / group
        seeds = [jnp.broadcast_to(x, wanted.shape) for x in self.stream.fork(Label.BUMP_SIGNS).words(first, self.chunk)]
        batches = jax.tree.map(_by_replicate, _Replicate(draws.payoff, weights, (seeds[0], seeds[1])))
        return Sums(jax.tree.map(Compensated.of, self._over(self._derivatives, batches)))

    @property
    def _is_smoothed(self) -> bool:
        return smoothing(self.integrand.payoff).discontinuity is not None

    @property
    def _dynamics(self) -> ModelNumbers:
        return ModelNumbers(*(getattr(self.integrand, name) for name in ModelNumbers._fields))

    @property
    def _shapes(self) -> Derivatives:
        def shaped(widths: int, shape: tuple[int, ...]) -> Any:
            return jax.ShapeDtypeStruct((REPLICATES, widths, *shape), working_dtype())

        widths, varied = len(MULTIPLES) if self._is_smoothed else 1, eqx.filter(self._dynamics, eqx.is_inexact_array)
        first = jax.tree.map(lambda x: shaped(widths, x.shape), varied)
        second = shaped(len(MULTIPLES), self.widths.bumps.shape)
        if not takes_differences(self.integrand):
            return Derivatives(first, second)
        room = self.integrand.model.vol_room(self.integrand.intervals.start)
        return Derivatives(
            first, second, Differences(second, second, None if room is None else shaped(len(MULTIPLES), (room.size,)))
        )

    def _over(self, function: Any, rows: Any) -> Any:
        """A batched matrix product is slow on a CPU, and with many assets one row is enough to keep it busy."""
        if hardware.on_cpu() and self.integrand.model.assets > FEW_ROWS:
            return lax.map(function, rows)
        return jax.vmap(function)(rows)

    def _total(self, dynamics: ModelNumbers, batch: _Replicate, multiple: Array) -> Float[Array, ""]:
        bandwidth = self.widths.bandwidth_at(multiple, batch.seeds[0]) if self._is_smoothed else None
        return (replaced(dynamics.into(self.integrand), bandwidth=bandwidth)(batch.noise) * batch.weights).sum()

    def _derivatives(self, batch: _Replicate) -> Derivatives:
        multiples = MULTIPLES.astype(working_dtype())
        first = functools.partial(
            self._over, lambda multiple: eqx.filter_grad(self._total)(self._dynamics, batch, multiple)
        )
        if takes_differences(self.integrand):
            found = differences(self.integrand, self.widths, batch.noise, batch.weights)
            return Derivatives(first(multiples), found.gamma, found)
        signs = hardware.stored(random_signs(batch.seeds[1], len(self.widths.bumps)))
        deltas = self._over(
            lambda multiple: self._signed_deltas(batch, signs, multiple), np.concatenate([multiples, -multiples])
        )
        up, down = jnp.split(deltas, 2)
        second = (up - down) / (2 * multiples[:, None] * self.widths.bumps[None])
        return Derivatives(first(multiples if self._is_smoothed else multiples[:1]), second)

    def _signed_deltas(self, batch: _Replicate, signs: Array, multiple: Array) -> Float[Array, " assets"]:
        """The deltas from moved spots, times the sign of each move.

        All spots move at once, each path's by signs of its own, so the cross terms average to 0.
        """
        model, bumps = self.integrand.model, self.widths.bumps
        offset = self.widths.side * jnp.abs(multiple)

        def total(spot: Array) -> Array:
            return self._total(self._dynamics._replace(model=model.started_at(spot)), batch, jnp.abs(multiple))

        if len(bumps) == 1:
            return jax.jacfwd(total)(model.spot.reshape(()) + (offset + multiple) * bumps[0])[None]
        spots = column(model.spot) + (offset + multiple * signs) * column(bumps)
        if len(bumps) <= _FEW_ASSETS:
            return jax.jacfwd(lambda moves: total(spots + column(moves) * signs))(jnp.zeros_like(bumps))
        return (jax.grad(total)(spots) * signs).sum(axis=1)


def _by_replicate(rows: Array) -> Array:
    """From (group, ..., draws) to (replicates, ..., paths)."""
    split = rows.reshape(*rows.shape[:-1], -1, REPLICATES)
    return jnp.moveaxis(split, (-1, 0), (0, -2)).reshape(REPLICATES, *rows.shape[1:-1], -1)
