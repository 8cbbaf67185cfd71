"""A local volatility whose Greeks hold the implied volatilities fixed, as fitting it again in a moved market would."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import replaced, unchecked
from jaxmc.finance.models.base import Interval, column
from jaxmc.finance.models.curves import lifted
from jaxmc.finance.models.local_vol import IntegratedLocalVol
from jaxmc.finance.models.traits import Scheme
from jaxmc.finance.models.vol_grid import SteppedVolGrid

_Surfaces = Float[Array, "assets times spots"]


class FitSlopes(NamedTuple):
    """The derivatives of fitted volatilities: in the asset's spot, twice so, in all its quotes, and in the rate."""

    spot: _Surfaces
    curvature: _Surfaces
    quotes: _Surfaces
    rate: _Surfaces


class FittedVolGrid(SteppedVolGrid):
    """It was fitted at the spots `origins`, one for each asset. Only derivatives need `slopes`, its `FitSlopes`."""

    origins: Float[Array, " assets"]
    slopes: Any


class RefittedLocalVol(IntegratedLocalVol):
    """At the spots of the fit it is the plain model. Vega is a parallel shift of each asset's quotes."""

    @property
    def scheme(self) -> Scheme:
        """A book pads its lists of dates, and each entry adds a step to these."""
        return Scheme(steps=128, is_padded=True)

    def as_dynamics(self) -> Self:
        return self

    def best_scheme(self, maturity: Any, is_watched_alone: bool) -> Self:
        return self

    def for_derivatives(self) -> Any:
        return unchecked(_MovingLocalVol, **vars(self))

    @property
    def zero_bumps(self) -> tuple[Any, Any]:
        return jnp.zeros_like(self.spot), super().zero_bumps[1]

    def bumped(self, vol: Array, rate: Array) -> Self:
        surface = self._surface
        vols = surface.vols + vol.reshape(-1, 1, 1) * surface.slopes.quotes + rate * surface.slopes.rate
        return replaced(self, vol=replaced(surface, vols=vols), rate=lifted(self.rate, rate))

    @property
    def _surface(self) -> FittedVolGrid:
        assert isinstance(self.vol, FittedVolGrid)
        return self.vol


class _MovingLocalVol(RefittedLocalVol):
    """Its volatility is of second order in the spots' moves, which may differ from path to path."""

    def terms(self, intervals: Interval) -> tuple[Array, Any]:
        surface, times = lax.stop_gradient((self._surface, (intervals.start, intervals.end)))

        def smiles(move: Array) -> Array:
            vols = surface.vols + move * (surface.slopes.spot + move / 2 * surface.slopes.curvature)
            return replaced(surface, vols=vols).root_mean_squares(*times)

        zero, one = jnp.zeros((), surface.vols.dtype), jnp.ones((), surface.vols.dtype)
        derivatives = jax.jvp(lambda move: jax.jvp(smiles, (move,), (one,))[1], (zero,), (one,))
        carry, own = super().terms(intervals)
        return carry, (own, *derivatives)

    def deviations(self, state: Array, interval: Interval) -> Array:
        return hardware.stored(super().deviations(state, interval))

    def _volatility_at(self, spots: Array, interval: Interval) -> Array:
        surface, (own, *derivatives) = self._surface, interval.terms[1]
        slope, curvature = lax.stop_gradient(derivatives)
        move = column(self.spot) - column(lax.stop_gradient(surface.origins))
        if move.shape[1] == 1:
            return surface.interpolated(own + move * (slope + move / 2 * curvature), spots)
        own, slope, curvature = (surface.interpolated(smile, spots) for smile in (own, slope, curvature))
        return own + move * (slope + move / 2 * curvature)
