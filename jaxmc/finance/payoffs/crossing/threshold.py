"""One level, and every way in which a contract may ask whether it is hit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core import hardware
from jaxmc.core.numerics import least_row, safe_ratio
from jaxmc.core.special import REMOTE_NORMAL
from jaxmc.finance.grid import Dates, Grid, first_date
from jaxmc.finance.market import Bandwidth, Market, Shock
from jaxmc.finance.models.base import column
from jaxmc.finance.payoffs.crossing.band import Band
from jaxmc.finance.payoffs.crossing.bridges import BrownianBridge
from jaxmc.finance.payoffs.crossing.kernel_smoothing import gap, radius_before, ramp, root_spacing
from jaxmc.finance.payoffs.underlyings import Underlying

# Keeps the derivative of its inverse in the range of float32.
_LEAST_LOADING = 1e-12

# A level's ramp is as wide as the spots spread in this share of the time since today, however close its dates lie.
_RAMP_TIME = 1 / 9
# A level has no effect until the spots may have moved this many standard deviations.
OUT_OF_REACH = 4

Look = tuple[Bool[Array, "*points"], Float[Array, "*points"]]
"""Whether a grid point is watched, and the root of the time to the nearest other that is."""


def looks(grid: Grid, dates: Dates, maturity: Array) -> Look:
    watched = grid.marks(dates, maturity) > 0
    return watched, root_spacing(grid.times, watched)


def looks_for_first_hit(grid: Grid, dates: Dates, maturity: Array) -> Look:
    """For `first_hits`."""
    watched, root_time = looks(grid, dates, maturity)
    return watched, root_time_for_first_hit(grid.times, root_time)


def root_time_for_first_hit(times: Array, root_time: Array) -> Array:
    return jnp.maximum(root_time, jnp.sqrt(_RAMP_TIME * lax.stop_gradient(times)))


def first_hits(chances: Array, look: Look, so_far: Any) -> tuple[Array, Array]:
    """Given a ramp's chances at this point, that of a first hit there; and that of any, which was `so_far` before.

    The ramp stands for one random shift of the level on all its dates, and so acts on the path's extreme. A ramp on
    each date would have to be narrower than a day's move, and its slope would be many times as noisy.
    """
    reached = jnp.where(look[0] & (chances > so_far), chances, so_far)
    return safe_ratio(reached - so_far, 1 - so_far), reached


class Threshold(NamedTuple):
    """A level on the underlying; or one for each asset, with a row each in what follows, where any hit counts.

    Attributes:
        side: 1 if it is hit at or above the level, and -1 if at or below. It may be traced.
    """

    level: Float[Array, "*assets"]
    side: Any
    underlying: Underlying

    @property
    def is_on_underlying(self) -> bool:
        """If not, it is compared in the market's coordinates, which spares an exponential."""
        return np.ndim(self.level) == 0 and self.underlying.reduces_assets

    @property
    def has_cut(self) -> bool:
        return self.underlying.selects or not self.is_on_underlying

    def are_hit(self, market: Market) -> Bool[Array, "rows paths"]:
        if self.is_on_underlying:
            values, level = self.underlying(market.spots)[None], self.level
        else:
            values, level = market.coordinates, market.coordinates_of(column(self.level))
        return self._by_side(values >= level, values <= level)

    def chances(self, market: Market, root_time: Array) -> Float[Array, "rows paths"]:
        """`are_hit` as a number, which a bandwidth turns into a ramp."""
        if market.bandwidth is None:
            return self.are_hit(market).astype(market.spots.dtype)
        bandwidth = market.bandwidth
        width = bandwidth.capped(root_time) * (bandwidth.underlying if self.is_on_underlying else bandwidth.assets)
        return ramp(self._gaps(market) * self.side, width, self.are_hit(market))

    def bridge(self, market: Market) -> BrownianBridge:
        """The distance to the level over the last step, which is 0 or less at a hit."""
        if self.is_on_underlying:
            return BrownianBridge.of(self.underlying, market).above(self.level, -self.side)
        return BrownianBridge.of_assets(market).above(market.coordinates_of(column(self.level)), -self.side)

    def cut(self, market: Market, shock: Shock, watched: Any = True) -> Float[Array, " paths"]:
        """The value of the shock's normal from which the level is hit, on its side; out of reach if not `watched`."""
        if shock.is_today:  # A spot on the level must count as it does in the plain form, whatever the rounding.
            remote = jnp.asarray(self.side * REMOTE_NORMAL, shock.normal.dtype)
            return jnp.where(self.are_hit(market).any(axis=0) & watched, -remote, remote)
        level, reference = column(self.level), self.underlying.reference
        level = level * column(reference) if self.is_on_underlying and reference is not None else level
        dtype, is_moved = shock.normal.dtype, shock.loadings > _LEAST_LOADING
        gaps = (market.coordinates_of(level) - market.coordinates).astype(dtype)
        # A coordinate that the shock does not move has hit the level or not, whatever the normal.
        unmoved = jnp.where(self._by_side(gaps > 0, gaps >= 0), np.inf, -np.inf).astype(dtype)
        cuts = jnp.where(is_moved, gaps * (1 / jnp.where(is_moved, shock.loadings, 1)).astype(dtype), unmoved)
        cuts = hardware.stored(cuts) if len(cuts) > 1 else cuts
        if self.is_on_underlying:
            # The worst asset is the last to rise past a level, and the best the first.
            cut = -self.underlying.reduce(-cuts)
        else:
            cut = self._by_side(least_row(cuts), -least_row(-cuts))
        cut = jnp.clip(shock.normal + cut, -REMOTE_NORMAL, REMOTE_NORMAL)
        return hardware.stored(jnp.where(watched, cut, jnp.asarray(self.side * REMOTE_NORMAL).astype(dtype)))

    def missed_in(self, cut: Float[Array, " paths"]) -> Band:
        """The normals that do not hit the level, given its cut."""
        if isinstance(self.side, int):
            return Band(high=cut) if self.side > 0 else Band(low=cut)
        return Band(self._by_side(-REMOTE_NORMAL, cut), self._by_side(cut, REMOTE_NORMAL))

    def smooth_radius(
        self, today: Market, unit: Bandwidth, side: int, dates: Dates | None, maturity: Array
    ) -> Float[Array, ""]:
        """The `Smoothable.smooth_radius` that the level leaves, if it is watched on those dates."""
        scale = unit.assets.max() if self.is_on_underlying else unit.assets
        # A spot on the level has hit it, and so counts as beyond.
        gaps = self._gaps(today)
        gaps = jnp.where(gaps == 0, np.finfo(gaps.dtype).eps * self.side, gaps)
        is_monotone = self.underlying.is_increasing if self.is_on_underlying else True
        return radius_before(gaps, scale, dates, maturity, jnp.where(is_monotone, side, 0))

    def quiet_time(self, today: Market, unit: Bandwidth, dates: Dates | None, maturity: Array) -> Float[Array, ""]:
        """The `Smoothable.quiet_time` that the level leaves, if it is watched on those dates."""
        if dates is None:
            return maturity
        distances = safe_ratio(jnp.abs(self._gaps(today)), unit.assets.max() if self.is_on_underlying else unit.assets)
        return jnp.maximum(first_date([dates], maturity), (distances.min() / OUT_OF_REACH) ** 2)

    def clearance(self, today: Market) -> Float[Array, ""]:
        """The relative distance from today's spots to the nearest level, or infinity if one is hit."""
        gaps = jnp.abs(self._gaps(today))
        gaps = gaps if today.is_logarithmic else gaps / jnp.abs(column(self.level))
        return jnp.where(self.are_hit(today).any(), np.inf, gaps.min())

    def _gaps(self, market: Market) -> Float[Array, "rows paths"]:
        if self.is_on_underlying:
            return gap(market, self.underlying(market.spots), self.level, self.underlying.gross(market.spots))[None]
        return market.coordinates - market.coordinates_of(column(self.level))

    def _by_side(self, up: Any, down: Any) -> Any:
        if isinstance(self.side, int):
            return up if self.side > 0 else down
        return jnp.where(self.side > 0, up, down)
