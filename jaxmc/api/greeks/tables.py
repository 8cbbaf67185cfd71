"""The forms of a price's paths that Greeks differentiate, and gamma as a difference of deltas."""

import functools
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.folding import PaddedFold, in_forward_mode
from jaxmc.core.integrand import FiniteDifferences, Range
from jaxmc.core.programs import stage
from jaxmc.core.special import random_signs
from jaxmc.core.tracing import map_each
from jaxmc.engine.partials import Positions
from jaxmc.engine.tables import Batch, FormTable
from jaxmc.finance.models.base import Dynamics, column
from jaxmc.finance.paths import Paths

# Up to so many, a forward pass for each spot is faster than one backward pass, which keeps every step.
_FEW_ASSETS = 3


class Scenario(eqx.Module):
    """A price's paths under `model`, once some time has `elapsed`. Those two are its first leaves."""

    model: Dynamics
    elapsed: Float[Array, ""]
    paths: Paths

    @property
    def moved(self) -> Positions:
        leaves = jax.tree.leaves((self.model, self.elapsed))
        return tuple(position for position, leaf in enumerate(leaves) if eqx.is_inexact_array(leaf))

    def differentiable_form(self, level: int, room: int | None = None) -> Any:
        paths = self.paths.under(self.model, None, self.paths.intervals.after(self.elapsed, self.paths.first_date))
        today = paths.edges[0]._replace(
            start=_with_finite_slope(paths.edges[0].start), end=_with_finite_slope(paths.edges[0].end)
        )
        intervals = paths.intervals._replace(start=_with_finite_slope(paths.intervals.start))
        paths = replaced(paths, intervals=intervals, edges=(today, paths.edges[1]))
        return paths if room is None else paths.padded(room)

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


class SpotMove(NamedTuple):
    """Each spot moves by `offset`, and by `bump` times a sign."""

    form: PaddedFold
    offset: Float[Array, " spots"]
    bump: Float[Array, " spots"]


class SignedDeltas(FormTable):
    """The deltas from moved spots, times the sign of each move.

    All spots move at once, each path's by signs of its own, so the cross terms average to 0.
    """

    forms: list[SpotMove]

    def sums(self, batch: Batch, replicates: int) -> list[Float[Array, "replicates spots"]]:
        return map_each(lambda move: _signed_deltas(move, batch, replicates), self.forms)


@stage
def _signed_deltas(move: SpotMove, batch: Batch, replicates: int) -> Array:
    form, offset, bump = move
    scheme, count = cast(Paths, form.fold).scheme, len(bump)

    def values(form: PaddedFold, spot: Array) -> Array:
        return batch.values(with_fold(form, scheme=replaced(scheme, spot=spot)))

    def slopes(spot: Array, direction: Array) -> Array:
        return jax.jvp(functools.partial(values, in_forward_mode(form)), (spot,), (direction,))[1]

    if count == 1:
        return batch.sums(slopes(scheme.spot + (offset + bump)[0], jnp.ones_like(scheme.spot))[None], replicates)
    signs = hardware.stored(random_signs(batch.words[1], count))
    spots = column(scheme.spot) + column(offset) + column(bump) * signs
    if count <= _FEW_ASSETS:
        deltas = jax.vmap(lambda axis: slopes(spots, column(axis) * signs))(jnp.eye(count, dtype=signs.dtype))
    else:
        deltas = jax.grad(lambda spots: values(form, spots).sum())(spots) * signs
    return batch.sums(deltas, replicates)
