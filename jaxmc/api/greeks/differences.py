"""Delta, gamma and vega of a user's payoff that may jump, by differences of its values on the same paths.

Nothing is known of where such a payoff jumps. A smoothed slope in every entry of its path gives all the sensitivities
at once, but with many times the noise of moving the whole path the way that one number of the model does.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.api.greeks.bumps import MULTIPLES, BumpSizes
from jaxmc.core.checks import replaced
from jaxmc.core.folding import PaddedFold
from jaxmc.core.numerics import safe_ratio
from jaxmc.core.programs import host_stage
from jaxmc.engine.tables import Changes
from jaxmc.finance.paths import Paths
from jaxmc.finance.payoffs.traits import smoothing

# Each spot and each volatility takes six more passes over the paths.
_MOST_ASSETS = 8
# A difference of values is noisier than one of deltas, so its balance with the bias lies this much farther out.
REACH = 1.7
# A volatility's bump, as a share of its least value, over the relative size of the spots' bumps.
_VOL_SHARE = 0.48


class Differences(NamedTuple):
    """Means over paths, for each replicate and each of the `MULTIPLES`."""

    delta: Float[Array, "replicates widths spots"]
    gamma: Float[Array, "replicates widths spots"]
    vega: Float[Array, "replicates widths vols"] | None
    """NaN for a volatility that is too near 0 to bump down."""

    @classmethod
    @host_stage
    def of(cls, changes: Float[Array, "rows replicates"], widths: Float[Array, "widths numbers"], spots: int) -> Self:
        up, down = jnp.moveaxis(changes.reshape(2, *widths.shape, -1), -1, 1)
        first, second = (up - down) / (2 * widths[None]), safe_ratio(up + down, widths[None] ** 2)
        return cls(first[..., :spots], second[..., :spots], first[..., spots:] if widths.shape[1] > spots else None)


def takes_differences(paths: Paths) -> bool:
    return smoothing(paths.payoff).is_perturbed and paths.model.assets <= _MOST_ASSETS


def bumped_forms(paths: Paths, sizes: BumpSizes, capacity: int) -> tuple[Changes, Float[Array, "widths numbers"]]:
    """A table that raises and lowers each spot and each volatility in turn, and by how much."""
    moves, widths = _moves(paths, sizes)
    return Changes.at(functools.partial(_bumped_form, paths, capacity), moves), widths


@host_stage
def _moves(paths: Paths, sizes: BumpSizes) -> tuple[Array, Array]:
    vols = paths.model.least_vols(paths.intervals.start)
    steps = sizes.bumps if vols is None else jnp.append(sizes.bumps, _VOL_SHARE * sizes.size * vols)
    multiples = MULTIPLES.astype(steps.dtype)
    table = (np.append(multiples, -multiples)[:, None, None] * jnp.diag(steps)[None]).reshape(-1, len(steps))
    return jnp.pad(table, [(1, 0), (0, 0)]), steps[None] * multiples[:, None]


@host_stage
def _bumped_form(paths: Paths, capacity: int, moves: Float[Array, " numbers"]) -> PaddedFold:
    model, (vol, rate) = paths.model, paths.model.zero_bumps
    of_spots, of_vols = jnp.split(moves, [model.spot.size])
    moved = paths.under(model.bumped(of_vols.reshape(vol.shape), rate) if len(of_vols) else model)
    scheme = replaced(moved.scheme, spot=model.spot + of_spots.reshape(model.spot.shape))
    return replaced(moved, scheme=scheme).padded(capacity)
