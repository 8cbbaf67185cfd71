"""Bump sizes for gamma, and bandwidths for smoothing a jump."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.core.count import Count
from jaxmc.core.elementary import expm1
from jaxmc.engine.random import Stream
from jaxmc.engine.sampler import Sampler
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.models.base import Interval
from jaxmc.finance.paths import Paths
from jaxmc.finance.payoffs.base import CashFlows
from jaxmc.finance.payoffs.traits import smoothing

# Each derivative is taken at these multiples of a width, and then extrapolated to a width of 0.
MULTIPLES = np.array([1.0, 2.0, 3.0])

# In standard deviations of the market. Noise and bias balance near here at 2²⁰ paths, and then move as a ninth root.
_AT_A_JUMP, _AT_A_KINK, _MOST_WIDTH = 0.25, 0.1, 0.32
# Stratified points in so few dimensions have as little noise at a jump as others do at a kink.
_FEW_DIMENSIONS = 2
# A relative bump must survive float32.
_LEAST_MOVE = 2e-4
# Differences are one-sided if that allows bumps this many times as large, since they are far noisier at equal bumps.
_ONE_SIDED_GAIN = 8
# A level closer than this share of the usual radius is straddled, since a smaller step would give only noise.
_LEAST_RADIUS = 0.02
_AT_KINK = 0.1
_SAMPLE = 256


class BumpSizes(NamedTuple):
    """At the first of the `MULTIPLES`.

    Attributes:
        size: in standard deviations of the market.
        bumps: of each spot that the model was given, in its own units.
        side: 0 for central differences. Beside a kink, 1 or -1 for differences that only raise or lower the spots.
        is_at_kink: whether one is so near that today's spots may lie on either side of it.
    """

    size: Float[Array, ""]
    bandwidth: Bandwidth
    bumps: Float[Array, " spots"]
    side: Float[Array, ""]
    is_at_kink: Bool[Array, ""]

    @classmethod
    def of(cls, paths: Paths, may_jump: bool, reach: float, sampler: Sampler, stream: Stream, draws: Count) -> Self:
        """From the plain form of the paths. `may_jump` is said of the form that is differentiated.

        `reach` is a factor on the bumps of the spots.
        """
        is_quiet = (not may_jump) | (sampler.is_stratified & (paths.dim <= _FEW_DIMENSIONS))
        size = jnp.where(is_quiet, _AT_A_KINK, _AT_A_JUMP) * (2.0**20 / draws.to_float()) ** (1 / 9)
        size = jnp.minimum(size, _MOST_WIDTH)
        model, payoff, root_time = paths.model, paths.payoff, jnp.sqrt(paths.payoff.maturity)
        today, unit = model.market(model.start(1), Interval.empty()), paths.spread_per_year(_sample(paths, stream))
        assets, bandwidth = unit.assets[:, 0], Bandwidth(size * unit.assets, size * unit.underlying)

        spots, widest = today.spots[:, 0], float(MULTIPLES[-1])
        radius, side, central = _radius(
            payoff, today, Bandwidth(bandwidth.assets / _MOST_WIDTH, bandwidth.underlying / _MOST_WIDTH)
        )
        moves = reach * size * assets * jnp.maximum(radius, _LEAST_RADIUS * root_time)
        if today.is_logarithmic:
            moves = -expm1(-widest * jnp.maximum(moves, _LEAST_MOVE)) / widest * spots
        else:
            # Dynamics are apt to change at 0, as a square root's do.
            moves = jnp.clip(_MOST_WIDTH * jnp.abs(spots), _LEAST_RADIUS * moves, moves)
            moves = jnp.maximum(moves, _LEAST_MOVE * jnp.where((spots == 0) & (moves == 0), 1, jnp.abs(spots)))
        return cls(
            size,
            bandwidth,
            moves if model.spot.ndim else moves.min(keepdims=True),
            side,
            central < _AT_KINK * root_time,
        )

    def bandwidth_at(self, multiple: Array, seeds: Array) -> Bandwidth:
        return Bandwidth(multiple * self.bandwidth.assets, multiple * self.bandwidth.underlying, seeds)


def _radius(payoff: CashFlows, today: Market, unit: Bandwidth) -> tuple[Array, Array, Array]:
    """The `smooth_radius` about the differences' centre, the side of today's spots on which that lies, and theirs."""
    central, below, above = (smoothing(payoff).smooth_radius(today, unit, side) for side in (0, -1, 1))
    one_sided = jnp.maximum(below, above) / 2
    is_beside_kink = one_sided > _ONE_SIDED_GAIN * central
    side = jnp.where(is_beside_kink, jnp.where(above > below, 1, -1), 0).astype(central.dtype)
    return jnp.where(is_beside_kink, one_sided, central), side, central


def _sample(paths: Paths, stream: Stream) -> Float[Array, "dim paths"]:
    (steps, drivers), moving = paths.shape, paths.model.drivers
    noise = stream.normals(Count.of(0), steps * moving, _SAMPLE).reshape(steps, moving, _SAMPLE)
    # The payoff's own normals have no effect on the market.
    return jnp.pad(noise, [(0, 0), (0, drivers - moving), (0, 0)]).reshape(-1, _SAMPLE)
