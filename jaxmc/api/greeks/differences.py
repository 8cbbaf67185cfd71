"""Delta, gamma and vega of a user's payoff that may jump, by differences of its values on the same paths.

Nothing is known of where such a payoff jumps. A smoothed slope in every entry of its path gives all the sensitivities
at once, but with many times the noise of moving the whole path the way that one number of the model does.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.api.greeks.bumps import MULTIPLES, BumpSizes
from jaxmc.core.checks import replaced
from jaxmc.core.numerics import safe_ratio
from jaxmc.finance.paths import DifferentiablePaths, Paths
from jaxmc.finance.payoffs.path import PathPayoff

# Each spot and each volatility takes six more passes over the paths.
_MOST_ASSETS = 8
# A difference of values is noisier than one of deltas, so its balance with the bias lies this much farther out.
REACH = 1.7
# A volatility's bump, over its room and the size of the spots' bumps.
_VOL_SHARE = 0.48


class Differences(NamedTuple):
    """Sums over paths, with a row for each of the `MULTIPLES`."""

    delta: Float[Array, "widths spots"]
    gamma: Float[Array, "widths spots"]
    vega: Float[Array, "widths vols"] | None
    """NaN for a volatility that has no room to fall."""


def takes_differences(paths: Paths) -> bool:
    payoff = paths.payoff
    return isinstance(payoff, PathPayoff) and not payoff.continuous and paths.model.assets <= _MOST_ASSETS


def differences(paths: DifferentiablePaths, sizes: BumpSizes, noise: Array, weights: Array) -> Differences:
    model, room = paths.model, paths.model.vol_room(paths.intervals.start)
    steps = sizes.bumps if room is None else jnp.append(sizes.bumps, _VOL_SHARE * sizes.size * room)
    spots, multiples = len(sizes.bumps), MULTIPLES.astype(steps.dtype)

    def values(moves: Float[Array, " numbers"]) -> Array:
        moved: Any = model.started_at(model.spot + moves[:spots].reshape(model.spot.shape))
        if room is not None:
            moved = moved.bumped(moves[spots:].reshape(room.shape), model.zero_bumps[1])
        intervals = paths.intervals._replace(terms=moved.terms(paths.intervals))
        return Paths.__call__(replaced(paths, model=moved, intervals=intervals), noise)

    def change(centre: Array, moves: Array) -> tuple[Array, Array]:
        """The first row moves nothing. Subtracting it path by path keeps the digits of the differences."""
        moved = values(moves)
        centre = jnp.where(moves.any(), centre, moved)
        return centre, ((moved - centre) * weights).sum()

    table = (np.append(multiples, -multiples)[:, None, None] * jnp.diag(steps)[None]).reshape(-1, len(steps))
    changes = lax.scan(change, jnp.zeros_like(weights), jnp.pad(table, [(1, 0), (0, 0)]))[1][1:]
    (up, down), widths = changes.reshape(2, len(multiples), -1), multiples[:, None] * steps[None]
    first, second = (up - down) / (2 * widths), safe_ratio(up + down, widths**2)
    return Differences(first[:, :spots], second[:, :spots], None if room is None else first[:, spots:])
