"""The forms of a price's paths that Greeks differentiate, and gamma as a difference of deltas."""

import functools
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.folding import PaddedFold, in_forward_mode
from jaxmc.core.functions import programs_in
from jaxmc.core.numerics import take_rows
from jaxmc.core.problem import FiniteDifferences, Range
from jaxmc.core.programs import stage
from jaxmc.core.special import random_signs
from jaxmc.core.tracing import map_each
from jaxmc.engine.partials import Positions, displaced, in_turn
from jaxmc.engine.tables import Batch, FormTable
from jaxmc.finance.market import Bandwidth
from jaxmc.finance.models.base import Dynamics, column
from jaxmc.finance.paths import Paths

# Up to this many assets, a forward pass for each is faster than one backward pass, which keeps every step.
_FEW_ASSETS, _FEW_IN_THREADS = 3, 8


class Scenario(eqx.Module):
    """A price's paths under `model`, once some time has `elapsed`. Those two are its first leaves."""

    model: Dynamics
    elapsed: Float[Array, ""]
    paths: Paths

    @property
    def moved(self) -> Positions:
        leaves = jax.tree.leaves((self.model, self.elapsed))
        return tuple(position for position, leaf in enumerate(leaves) if eqx.is_inexact_array(leaf))

    @property
    def has_functions(self) -> bool:
        """Whether the model has any of a user's. Their slopes may be infinite, which only reverse mode can confine."""
        return bool(programs_in(self.model))

    def differentiable_form(self, level: int, capacity: int | None = None) -> Any:
        paths = self.paths.under(self.model, None, self.paths.intervals.after(self.elapsed, self.paths.first_date))
        if self.has_functions:
            (today, closing), intervals = paths.edges, paths.intervals
            now, starts = _with_finite_slope(today.end), _with_finite_slope(intervals.start)
            paths = replaced(
                paths, intervals=intervals._replace(start=starts), edges=(today._replace(end=now), closing)
            )
        return paths if capacity is None else paths.padded(capacity)

    @property
    def finite_differences(self) -> FiniteDifferences | None:
        """Time moves the same terms as the model's own numbers do."""
        if (own := self.model.finite_differences) is None:
            return None
        return own._replace(ranges=[*own.ranges, Range(self.elapsed, self.paths.first_date, -np.inf)])


@jax.custom_vjp
def _with_finite_slope(times: Array) -> Array:
    """A coefficient such as √t has no slope at time 0, where it bears on a single step."""
    return times


_with_finite_slope.defvjp(lambda times: (times, None), lambda _, slopes: (jnp.nan_to_num(slopes, posinf=0, neginf=0),))


def with_fold(form: PaddedFold, **fields: Any) -> PaddedFold:
    return replaced(form, fold=replaced(cast(Paths, form.fold), **fields))


class Slopes(NamedTuple):
    """Means of derivatives that were taken path by path.

    Attributes:
        powers: of their squares and fourth powers, in the table's `unit`. These show whether a few paths dominate.
    """

    by_replicate: Float[Array, "rows replicates"]
    powers: Float[Array, "rows 2"]

    @classmethod
    def of(cls, slopes: Float[Array, "*rows paths"], batch: Batch, replicates: int, unit: Array) -> Self:
        squares = (batch.weighed(slopes) * unit) ** 2
        powers = jnp.stack([squares, squares * squares], axis=-2).sum(axis=-1)
        return cls(jnp.moveaxis(batch.sums(slopes, replicates), 0, -1), powers)


class ForwardPasses(FormTable):
    """Each form takes a pass for each row: from the leaves at `positions` plus its move, along its direction."""

    forms: list[tuple[PaddedFold, Float[Array, "rows coordinates"], Float[Array, "rows coordinates"]]]
    positions: Positions = eqx.field(static=True)
    unit: Float[Array, ""]

    def sums(self, batch: Batch, replicates: int) -> list[Slopes]:
        return map_each(lambda rows: _forward_passes(*rows, self.positions, self.unit, batch, replicates), self.forms)


@stage
def _forward_passes(
    form: PaddedFold, moves: Array, directions: Array, positions: Positions, unit: Array, batch: Batch, replicates: int
) -> Slopes:
    def values(move: Array) -> Array:
        return batch.values(displaced(in_forward_mode(form), positions, move))

    slopes = in_turn(lambda row: jax.jvp(values, row[:1], row[1:])[1], (moves, directions))
    return Slopes.of(slopes, batch, replicates, unit)


class SignedDeltas(FormTable):
    """For several assets: the deltas from spots that move by an offset, and by a bump times a sign; times that sign.

    All spots move at once, each path's by signs of its own, so the cross terms average to 0.

    Attributes:
        forms: the one that all passes share.
        passes: each one's bandwidth, if there is any, its offset and its bump.
    """

    passes: list[tuple[Bandwidth | None, Float[Array, " spots"], Float[Array, " spots"]]]
    unit: Float[Array, ""]

    @stage
    def sums(self, batch: Batch, replicates: int) -> list[Slopes]:
        assert batch.words is not None
        (form,), count = self.forms, len(self.passes[0][1])
        scheme, signs = cast(Paths, form.fold).scheme, hardware.stored(random_signs(batch.words[1], count))
        is_forward = count <= (_FEW_ASSETS if hardware.on_cpu() or programs_in(form) else _FEW_IN_THREADS)

        def deltas(row: Any) -> Slopes:
            bandwidth, offset, bump = row
            spots = column(scheme.spot) + column(offset) + column(bump) * signs

            def values(form: PaddedFold, spots: Array) -> Array:
                return batch.values(with_fold(form, bandwidth=bandwidth, scheme=replaced(scheme, spot=spots)))

            def along(axis: Array) -> Array:
                return jax.jvp(functools.partial(values, in_forward_mode(form)), (spots,), (column(axis) * signs,))[1]

            if is_forward:
                slopes = jax.vmap(along)(jnp.eye(count, dtype=signs.dtype))
            else:
                slopes = jax.grad(lambda spots: values(form, spots).sum())(spots) * signs
            return Slopes.of(slopes, batch, replicates, self.unit)

        rows = jax.tree.map(lambda *parts: jnp.stack(parts), *self.passes)
        found = lax.map(deltas, rows) if is_forward else in_turn(deltas, rows)  # Forward ones are side by side already.
        return [take_rows(found, index) for index in range(len(self.passes))]
