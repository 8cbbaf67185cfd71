"""How far to move a spot for gamma, and how widely to smooth a jump; and what three such widths say of none."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.count import Count
from jaxmc.core.dual import array_library
from jaxmc.core.numerics import safe_ratio
from jaxmc.engine.random import Stream
from jaxmc.engine.sampler import Sampler
from jaxmc.finance.market import Blur, Market
from jaxmc.finance.models.base import Interval, column
from jaxmc.finance.paths import Paths
from jaxmc.finance.payoffs.smoothing import gap

MULTIPLES = np.array([1.0, 2.0, 3.0])
# Richardson's weights for those multiples, which leave a bias of the second, fourth and sixth order in the width.
_SECOND, _FOURTH, _SIXTH = np.array([[1, 0, 0], [4 / 3, -1 / 3, 0], [1.5, -0.6, 0.1]])

# In standard deviations of the market. Noise and bias balance near here at 2²⁰ paths, and then move as a ninth root.
_AT_A_JUMP, _AT_A_KINK, _MOST_WIDTH = 0.25, 0.1, 0.32
# Stratified points in so few dimensions have as little noise at a jump as others do at a kink.
_FEW_DIMENSIONS = 2
# Bounds on a relative move: a ramp must fit between 0 and twice the level, and a bump must survive float32.
_MOST_MOVE, _LEAST_MOVE = 0.7, 2e-4
# A level closer than this share of the usual clearance is straddled, since a smaller step would give only noise.
_LEAST_CLEARANCE = 0.02
_SAMPLE = 256


class Widths(NamedTuple):
    """The narrowest of the three.

    Attributes:
        size: in standard deviations of the market.
        bumps: of each spot that the model was given, in its own units.
    """

    size: Float[Array, ""]
    blur: Blur
    bumps: Float[Array, " spots"]

    @classmethod
    def of(cls, paths: Paths, sampler: Sampler, stream: Stream, draws: Count) -> Self:
        is_quiet = (paths.payoff.obstacle_to_derivatives is None) | (
            sampler.is_stratified & (paths.dim <= _FEW_DIMENSIONS)
        )
        size = jnp.where(is_quiet, _AT_A_KINK, _AT_A_JUMP) * (2.0**20 / draws.to_float()) ** (1 / 9)
        size = jnp.minimum(size, _MOST_WIDTH)
        model, payoff, root_time = paths.model, paths.payoff, jnp.sqrt(paths.payoff.maturity)
        today, final = model.market(model.start(1), Interval.empty()), _final_sample(paths, stream)
        underlying = payoff.underlying(final)
        spreads = _spread(final.coordinates), _spread(gap(final, underlying, underlying.mean(), payoff.gross(final)))
        if final.is_logarithmic:
            spreads = (jnp.minimum(spread, _MOST_MOVE) for spread in spreads)
        assets, underlying = (safe_ratio(spread, root_time) for spread in spreads)
        blur = Blur(size * column(assets), size * underlying)

        spots, widest = today.spots[:, 0], float(MULTIPLES[-1])
        clearance = payoff.clearance(today, Blur(blur.assets / _MOST_WIDTH, blur.underlying / _MOST_WIDTH))
        moves = size * assets * jnp.maximum(clearance, _LEAST_CLEARANCE * root_time)
        if final.is_logarithmic:
            moves = -jnp.expm1(-widest * jnp.maximum(moves, _LEAST_MOVE)) / widest * spots
        else:
            # Dynamics are apt to change at 0, as a square root's do.
            moves = jnp.clip(_MOST_WIDTH * jnp.abs(spots), _LEAST_CLEARANCE * moves, moves)
            moves = jnp.maximum(moves, _LEAST_MOVE * jnp.where((spots == 0) & (moves == 0), 1, jnp.abs(spots)))
        return cls(size, blur, moves if model.spot.ndim else moves.min(keepdims=True))

    def blur_at(self, multiple: Array, seeds: Array) -> Blur:
        return Blur(multiple * self.blur.assets, multiple * self.blur.underlying, seeds)


def _final_sample(paths: Paths, stream: Stream) -> Market:
    model, noise = paths.model, stream.normals(Count.of(0), paths.shape[0] * paths.model.drivers, _SAMPLE)
    rows = paths.intervals, noise.reshape(-1, model.drivers, _SAMPLE).astype(paths.durations.dtype)
    state, _ = lax.scan(lambda state, row: (model.step(paths.constants, state, *row), None), model.start(_SAMPLE), rows)
    return paths.final_market(state)


def _spread(values: Float[Array, "*rows paths"]) -> Float[Array, "*rows"]:
    """The standard deviation if the values are normal. It gives less weight to tails, which say little of the bulk."""
    return (jnp.sqrt(jnp.abs(values - values.mean(axis=-1, keepdims=True))).mean(axis=-1) / 0.822) ** 2


def extrapolated(estimates: Float[Array, "replicates widths ..."], size: Array) -> tuple[Any, Any]:
    """Each replicate's estimate at a width of 0, and a measure of the bias that is left. One width needs neither."""
    xp = array_library(estimates, size)
    if estimates.shape[1] == 1:
        return estimates[:, 0], 0.0
    levels = xp.moveaxis(estimates, 1, -1)
    sixth, first_fix, second_fix = (
        (levels * xp.broadcast_to(weights.astype(levels.dtype), levels.shape)).sum(axis=-1)
        for weights in (_SIXTH, _FOURTH - _SECOND, _SIXTH - _FOURTH)
    )
    first_fix, second_fix = xp.abs(first_fix.mean(axis=0)), xp.abs(second_fix.mean(axis=0))
    # Corrections that shrink slowly betray a kink within reach, which leaves more. The second may vanish by chance.
    allowance = xp.clip(safe_ratio(10 * second_fix, first_fix) ** 2, 0.5, 4)
    return sixth, xp.hypot(allowance * second_fix, size**4 * first_fix)
