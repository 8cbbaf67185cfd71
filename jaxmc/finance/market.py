"""What a model shows to a payoff."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxmc.core.elementary import exp, log

_LEAST_RAMP = 1e-6


class Market(NamedTuple):
    """One time on every path. Whatever a payoff does not read is never computed."""

    spots: Float[Array, "assets paths"]
    discount: Float[Array, "#paths"]
    """The value at time 0 of one unit paid now."""
    origins: Float[Array, "#assets #paths"] | None = None
    """Today's spots, given with `log_returns` by a model that works in logarithms."""
    log_returns: Float[Array, "assets paths"] | None = None
    factors: Float[Array, "factors paths"] | None = None
    """The rest of the state that bears on the future, such as a variance. No amount depends on it, but a rule may."""
    weight: Float[Array, " paths"] | None = None
    """The likelihood ratio of a model that draws its paths from another law than its own. The fold applies it."""
    bridge: "Bridge | None" = None
    """The step that led here. It is given after time 0, to a payoff that watches between dates."""
    bandwidth: "Bandwidth | None" = None
    """Given when a payoff must smooth its jumps, so that its paths can be differentiated."""
    rate: Float[Array, "1 paths"] | None = None
    """The state of a random rate, in which the logarithms of bonds are linear, unless that is the spot itself."""

    @property
    def is_logarithmic(self) -> bool:
        return self.log_returns is not None

    @property
    def coordinates(self) -> Float[Array, "assets paths"]:
        """The spots as the model holds them. A payoff that only compares is spared an exponential."""
        return self.spots if self.log_returns is None else self.log_returns

    @property
    def bond_factor(self) -> Float[Array, "1 paths"]:
        """The `rate`, or else the spot. Under a known rate no bond follows that."""
        return self.coordinates[:1] if self.rate is None else self.rate

    def coordinates_of(self, levels: Float[Array, "#assets 1"]) -> Float[Array, "#assets #paths"]:
        if self.origins is None:
            return levels
        return log(jnp.maximum(levels / self.origins, np.finfo(levels.dtype).tiny))

    def drawn(self, chance: Float[Array, " paths"], side: Any) -> Float[Array, " paths"]:
        """The chance of a hit since the last grid point; or given the bridge's `uniform`, 1 or 0 with that mean.

        All levels share the uniform, which stands for the bridge's extreme: a path that hits one level hits every
        nearer one on that side. With a bandwidth, the step from 0 to 1 becomes a ramp that keeps the mean.
        """
        if self.bridge is None or self.bridge.uniform is None:
            return chance
        excess = chance - jnp.where(side > 0, 1 - self.bridge.uniform, self.bridge.uniform)
        width = 0 * chance if self.bandwidth is None else jnp.minimum(chance, 1 - chance)
        is_hit = ((excess > 0) | (chance == 1)).astype(chance.dtype)
        return jnp.where(width > _LEAST_RAMP, jnp.clip(0.5 + excess / jnp.maximum(width, _LEAST_RAMP), 0, 1), is_hit)

    def spots_at(self, coordinates: Float[Array, "assets paths"]) -> Float[Array, "assets paths"]:
        return coordinates if self.origins is None else self.origins * exp(coordinates)


class Bridge(NamedTuple):
    """Over one step, the coordinates of the spots move as a Brownian motion that is tied at both ends.

    Attributes:
        start: the market from which it sets out. A model puts any jumps before that.
        variances: of each coordinate over the step.
        variance_of: the same for a weighted sum of the coordinates.
        noise: independent normals for the payoff's own use.
        steps: at least how many steps like this one make the maturity. Unless the model says, the grid does.
        skew: for one asset, the slope of its variance over the step in its coordinate, or None to ignore that.
        uniform: given where a path must know whether it has hit a level, and not just the chance of that.
    """

    start: Market
    variances: Float[Array, "#assets #paths"]
    variance_of: Callable[[Float[Array, "assets paths"]], Float[Array, " paths"]] | None = None
    noise: Float[Array, "drivers paths"] | None = None
    steps: int | None = None
    skew: Float[Array, ""] | None = None
    uniform: Float[Array, " paths"] | None = None

    @classmethod
    def of_loadings(cls, start: Market, loadings: Float[Array, "assets drivers paths"]) -> Self:
        """For coordinates that move by these multiples of independent normals."""

        def variance_of(weights: Array) -> Array:
            return ((weights[:, None] * loadings).sum(axis=0) ** 2).sum(axis=0)

        return cls(start, (loadings**2).sum(axis=1), variance_of)


class Shock(NamedTuple):
    """Given all else that has happened, the market's coordinates are some number plus `loadings` × `normal`.

    No loading is negative, so each level that a contract watches is one cut of that standard normal.
    """

    normal: Float[Array, " paths"]
    loadings: Float[Array, "#assets #paths"]
    is_today: bool = False
    """Whether no time has passed, so that nothing is left to chance."""

    @classmethod
    def today(cls, market: Market) -> Self:
        zeros = jnp.zeros_like(market.spots[0])
        return cls(zeros, zeros[None], True)


class Bandwidth(NamedTuple):
    """The half-width of the kernel that smooths a jump, per √year between dates.

    It is in the units of the market's coordinates, and so relative if those are logarithms.
    """

    assets: Float[Array, "assets 1"]
    underlying: Float[Array, ""]
    seeds: UInt32[Array, " paths"] | None = None
    """A random word for each path."""
    widest: Float[Array, ""] | None = None
    """The most that the root of the time between dates counts for."""
    rate: Float[Array, ""] | None = None
    """The same for the market's `rate`, if it has one."""

    def scaled(self, factor: Any) -> Self:
        rate = None if self.rate is None else factor * self.rate
        return self._replace(assets=factor * self.assets, underlying=factor * self.underlying, rate=rate)

    def capped(self, root_time: Array) -> Array:
        return root_time if self.widest is None else jnp.minimum(root_time, self.widest)
