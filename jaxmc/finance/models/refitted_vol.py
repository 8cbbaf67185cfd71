"""A local volatility whose Greeks hold the implied volatilities fixed, as fitting it again in a moved market would."""

from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.elementary import exp
from jaxmc.core.numerics import safe_ratio, working_dtype
from jaxmc.finance.interval import Interval
from jaxmc.finance.models.base import Needs, column
from jaxmc.finance.models.curves import lifted
from jaxmc.finance.models.local_vol import IntegratedLogEuler, LocalVol, LogEuler
from jaxmc.finance.models.vol_grid import SteppedVolGrid, interpolated
from jaxmc.finance.scheme import GridPlan, Scheme

_Surfaces = Float[Array, "assets times spots"]


class FitSlopes(NamedTuple):
    """The derivatives of fitted volatilities: in the asset's spot, twice so, in all its quotes, the rate and time.

    As time passes, each quote keeps its expiry date and its strike.
    """

    spot: _Surfaces
    curvature: _Surfaces
    quotes: _Surfaces
    rate: _Surfaces
    time: _Surfaces


class FittedVolGrid(SteppedVolGrid):
    """It was fitted at the spots `origins`, one for each asset. Only derivatives need `slopes`, its `FitSlopes`."""

    origins: Float[Array, " assets"]
    slopes: Any


class RefittedLocalVol(LocalVol):
    """At the spots of the fit it is the plain model. Vega is a parallel shift of each asset's quotes."""

    def scheme(self, needs: Needs) -> type[Scheme]:
        return _OnFittedSurface

    @property
    def zero_bumps(self) -> tuple[Any, Any]:
        return np.zeros(self.spot.shape, working_dtype()), super().zero_bumps[1]

    def bumped(self, vol: Array, rate: Array) -> Self:
        surface = self._surface
        vols = surface.vols + vol.reshape(-1, 1, 1) * surface.slopes.quotes + rate * surface.slopes.rate
        return replaced(self, vol=replaced(surface, vols=vols), rate=lifted(self.rate, rate))

    def refitted(self, elapsed: Array) -> Self:
        """With about the surface that a fit would give at its spots, once that time has passed.

        It has the right first and second derivatives, and is kept within a factor of e however far they would lead.
        """
        surface, slopes = self._surface, self._surface.slopes
        move = (self.spot - surface.origins.reshape(self.spot.shape)).reshape(-1, 1, 1)
        linear = safe_ratio(move * slopes.spot + elapsed * slopes.time, surface.vols)
        change = linear + (safe_ratio(move * move * slopes.curvature, surface.vols) - linear * linear) / 2
        return replaced(self, vol=replaced(surface, vols=surface.vols * exp(jnp.tanh(change))))

    @property
    def _surface(self) -> FittedVolGrid:
        assert isinstance(self.vol, FittedVolGrid)
        return self.vol


class _OnFittedSurface(IntegratedLogEuler):
    @classmethod
    def plan(cls, model: Any) -> GridPlan:
        """A book pads its lists of dates, and each entry adds a step to these."""
        return super().plan(model)._replace(steps=128, is_padded=True)

    @classmethod
    def for_derivatives(cls) -> type[Scheme]:
        return _OnMovingSurface


class _OnMovingSurface(_OnFittedSurface):
    """Its volatility is of second order in the spots' moves, which may differ from path to path."""

    origins: Float[Array, " assets"]

    def __init__(self, model: RefittedLocalVol) -> None:
        LogEuler.__init__(self, model)
        self.origins = lax.stop_gradient(model._surface.origins)

    def smiles(self, surface: Any, intervals: Interval) -> Any:
        fixed, times = lax.stop_gradient((surface, (intervals.start, intervals.end)))

        def moved(move: Array) -> Array:
            vols = fixed.vols + move * (fixed.slopes.spot + move / 2 * fixed.slopes.curvature)
            return replaced(fixed, vols=vols).root_mean_squares(*times)

        zero, one = jnp.zeros((), surface.vols.dtype), jnp.ones((), surface.vols.dtype)
        derivatives = jax.jvp(lambda move: jax.jvp(moved, (move,), (one,))[1], (zero,), (one,))
        return super().smiles(surface, intervals), *derivatives

    def deviations(self, state: Array, interval: Interval) -> Array:
        return hardware.stored(super().deviations(state, interval))

    def volatility(self, spots: Array, interval: Interval) -> Array:
        (own, *derivatives), nodes = interval.terms[1], cast(Array, self.nodes)
        slope, curvature = lax.stop_gradient(derivatives)
        move = column(self.spot) - column(self.origins)
        if move.shape[1] == 1:
            return interpolated(nodes, own + move * (slope + move / 2 * curvature), spots)
        own, slope, curvature = (interpolated(nodes, smile, spots) for smile in (own, slope, curvature))
        return own + move * (slope + move / 2 * curvature)
