"""Bump sizes for gamma, and bandwidths for smoothing a jump."""

from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.core.count import Count
from jaxmc.core.elementary import expm1
from jaxmc.core.noise import Blocks, StoredNoise
from jaxmc.core.programs import Pipeline, host_stage, stage
from jaxmc.core.tracing import is_traced
from jaxmc.engine.random import Stream
from jaxmc.engine.random.source import generated
from jaxmc.engine.runner import Runner
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.paths import Paths
from jaxmc.finance.payoffs.base import CashFlows
from jaxmc.finance.payoffs.crossing.kernel_smoothing import spread_per_year
from jaxmc.finance.payoffs.traits import smoothing
from jaxmc.finance.recording import MarketRecord, compact, record_market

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
    @host_stage
    def of(cls, paths: Paths, final: Market, may_jump: bool, reach: Any, is_stratified: Any, draws: Count) -> Self:
        """From the plain paths, and a sample of their `final` market. `may_jump` is said of the differentiated form.

        `reach` is a factor on the bumps of the spots.
        """
        is_quiet = (not may_jump) | (is_stratified & (paths.dim <= _FEW_DIMENSIONS))
        size = jnp.where(is_quiet, _AT_A_KINK, _AT_A_JUMP) * (2.0**20 / draws.to_float()) ** (1 / 9)
        size = jnp.minimum(size, _MOST_WIDTH)
        model, payoff, root_time = paths.model, paths.payoff, jnp.sqrt(paths.payoff.maturity)
        final = final._replace(origins=paths.today.origins)
        final = final._replace(spots=final.spots_at(final.coordinates))
        today, unit = paths.today, spread_per_year(payoff, final)
        assets, bandwidth = unit.assets[:, 0], unit.scaled(size)

        spots, widest = today.spots[:, 0], float(MULTIPLES[-1])
        radius, side, central = _radius(payoff, today, bandwidth.scaled(1 / _MOST_WIDTH))
        moves = reach * size * assets * jnp.maximum(radius, _LEAST_RADIUS * root_time)
        if today.is_logarithmic:
            moves = -expm1(-widest * jnp.maximum(moves, _LEAST_MOVE)) / widest * spots
        else:
            # Dynamics are apt to change at 0, as a square root's do.
            moves = jnp.clip(_MOST_WIDTH * jnp.abs(spots), _LEAST_RADIUS * moves, moves)
            moves = jnp.maximum(moves, _LEAST_MOVE * jnp.where((spots == 0) & (moves == 0), 1, jnp.abs(spots)))
        return cls(
            size,
            bandwidth.scaled(smoothing(payoff).ramp_scale),
            moves if model.spot.ndim else moves.min(keepdims=True),
            side,
            central < _AT_KINK * root_time,
        )

    def bandwidth_at(self, multiple: float) -> Bandwidth:
        return self.bandwidth.scaled(multiple)


def _radius(payoff: CashFlows, today: Market, unit: Bandwidth) -> tuple[Array, Array, Array]:
    """The `smooth_radius` about the differences' centre, the side of today's spots on which that lies, and theirs."""
    central, below, above = (smoothing(payoff).smooth_radius(today, unit, side) for side in (0, -1, 1))
    one_sided = jnp.maximum(below, above) / 2
    is_beside_kink = one_sided > _ONE_SIDED_GAIN * central
    side = jnp.where(is_beside_kink, jnp.where(above > below, 1, -1), 0).astype(central.dtype)
    return jnp.where(is_beside_kink, one_sided, central), side, central


def final_sample(paths: Paths, stream: Stream, runner: Runner) -> Market:
    """The `compact` market at maturity on a few plain paths, from the price's own programs if it has run in stages."""
    if is_traced((paths, stream)) or not runner.uses_stages(paths.shape) or not paths.durations.any():
        return _fused_sample(paths, stream)

    def record(first: Count) -> MarketRecord:
        return record_market(paths, cast(Blocks, generated(stream, first, paths.shape, cast(int, runner.staged_chunk))))

    points, markets = Pipeline(record, Count.of(0))(Count.of(0)).blocks[-1]
    return jax.tree.map(
        lambda rows: rows[len(points) - 1][..., :_SAMPLE] if rows.ndim > 1 else rows[len(points) - 1], markets
    )


@stage
def _fused_sample(paths: Paths, stream: Stream) -> Market:
    return compact(
        paths.final_market(paths.fold(StoredNoise(stream.normals(Count.of(0), paths.dim, _SAMPLE)))[0].model)
    )
