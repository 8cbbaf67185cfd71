"""Local volatility."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Numbers, as_flag, refuse, replaced
from jaxmc.core.elementary import exp
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.functions.smoothness import SPOTS, TIME
from jaxmc.finance.implied.surface import fitted_surface
from jaxmc.finance.interval import Interval
from jaxmc.finance.models.base import Needs, column
from jaxmc.finance.models.black_scholes import BlackScholes
from jaxmc.finance.models.correlation import as_correlation, correlate
from jaxmc.finance.models.curves import Curve, Piecewise, lifted
from jaxmc.finance.models.dividends import CashDividends, Payments
from jaxmc.finance.models.equity import RUIN, CorrelatedModel, CorrelatedScheme
from jaxmc.finance.models.rates.hull_white import HullWhite
from jaxmc.finance.models.vol_grid import SteppedVolGrid, VolGrid, interpolated
from jaxmc.finance.scheme import GridPlan, Scheme

# The multiples of today's spots at which a volatility function is looked at for zeros.
_PROBED_SPOTS = np.geomspace(1 / 4, 4, 65)


class LocalVol(CorrelatedModel):
    """Volatility as a function of time and the spots, simulated by Euler's scheme on log S.

        dSᵢ / Sᵢ = (rate − dividendᵢ) dt + volᵢ(t, S) dWᵢ

    The scheme keeps prices positive and forwards exact. Unless `steps` is given, a `VolGrid`'s times join
    the grid, and its variance is integrated over each step.

    Args:
        vol: a `VolGrid`, or its arguments as a tuple (times, spots, vols). Or a function that maps a time and spots
            of shape (assets,) to one volatility, or one per asset; a negative result is reported as a non-finite
            payoff. To change a function's numbers without recompiling, make it an Equinox module or a
            `jax.tree_util.Partial`.
        continuous: your word that the function is continuous. Without it, derivatives are refused if it compares or
            rounds a number, other than inside one of JAX's continuous functions, such as `softplus` or `interp`.

    The other arguments are those of `BlackScholes`. Under a `HullWhite` rate, `vol` is still the spot's own
    instantaneous volatility, and the rate adds to the variance of the forwards.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.LocalVol(100.0, vol=lambda t, spots: 3 * spots**-0.5)
        >>> payoff = mc.European(120.0, 2.0)
        >>> f"{mc.price(model, payoff, key=jax.random.key(0), method=mc.Sobol()).value:.1f}"
        '9.4'
    """

    spot: Float[Array, "*assets"]
    vol: VolGrid | UserFunction | Program
    rate: Curve
    dividend: Curve
    correlation: Float[Array, "..."] | None
    continuous: bool = eqx.field(static=True)
    cash_dividends: CashDividends | None
    rate_correlation: Float[Array, "*assets"] | None
    _lift: Float[Array, ""] | None = eqx.field(init=False, repr=False)

    default_steps: ClassVar[int] = 256

    def __init__(
        self,
        spot: Numbers,
        vol: Callable[[Array, Array], ArrayLike] | VolGrid | tuple[Numbers, Numbers, Numbers],
        rate: Numbers | Piecewise | HullWhite = 0.0,
        dividend: Numbers | Piecewise = 0.0,
        correlation: Numbers | None = None,
        continuous: bool = False,
        *,
        cash_dividends: Payments | None = None,
        rate_correlation: Numbers = 0.0,
    ) -> None:
        self._set_hybrid_market(spot, rate, dividend, cash_dividends, rate_correlation)
        if isinstance(vol, tuple) and len(vol) == 3:
            vol = VolGrid(*vol)
        if not (isinstance(vol, VolGrid) or callable(vol)):
            refuse("vol", "a function of (t, spots), a VolGrid, or a tuple (times, spots, vols)", vol)
        self.vol = vol if isinstance(vol, VolGrid) else UserFunction("vol", vol)
        self.correlation = as_correlation(correlation)
        self.continuous, self._lift = as_flag("continuous", continuous), None

    @classmethod
    def from_implied(
        cls,
        spot: Numbers,
        times: Any,
        strikes: Any,
        vols: Any,
        rate: Numbers | Piecewise = 0.0,
        dividend: Numbers | Piecewise = 0.0,
        correlation: Numbers | None = None,
        *,
        cash_dividends: Payments | None = None,
    ) -> "LocalVol":
        """The model under which Europeans have those implied volatilities.

        Its volatility is linear in the spot between the strikes, or between 32 spots if there are more strikes; flat
        beyond them; and constant from one time to the next. It is fitted through Dupire's forward equation, with a
        penalty on roughness, and can be differentiated in the quotes.

        A quote that the others plainly contradict is dropped. A warning names it, and likewise quotes that allow a
        small arbitrage or that the fit misses by over 0.005.

        Args:
            times: increasing expiries.
            strikes: increasing strikes; or a row of them for each time, of any lengths.
            vols: a row for each time, with an entry for each of its strikes, and NaN where there is no quote. With
                `cash_dividends` they are Black's volatilities on the forward net of those.

        For several assets, each of the three may also be a list with an entry per asset, of any sizes.

        Raises:
            ValueError: if half the quotes or more are contradicted. Under `jit` none can be dropped, and it is an error
                if the fit misses one by over 0.01 at the money, or 0.03 far from it. The rate must be known.

        Example:
            >>> import jax, jaxmc as mc
            >>> quotes = [[0.26, 0.22, 0.2], [0.25, 0.22, 0.205]]
            >>> model = mc.LocalVol.from_implied(100.0, [0.5, 1.0], [90.0, 100.0, 110.0], quotes)
            >>> price = mc.price(model, mc.European(90.0, 1.0, "put"), key=jax.random.key(0)).value
            >>> f"{mc.implied_vol(price, 100.0, 90.0, 1.0, 'put'):.3f}"
            '0.250'
        """
        flat = BlackScholes(spot, 0.0, rate, dividend, correlation, cash_dividends=cash_dividends)
        surface = fitted_surface(flat, times, strikes, vols)
        return cls(spot, surface, rate, dividend, correlation, cash_dividends=cash_dividends)

    @property
    def per_asset(self) -> dict[str, Any]:
        return super().per_asset | ({"vol": self.vol.vols[..., 0, 0]} if isinstance(self.vol, VolGrid) else {})

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        if isinstance(self.vol, VolGrid):
            yield from self.vol.checks()

    @property
    def discontinuity(self) -> str | None:
        if self.continuous or not (isinstance(self.vol, Program) and self.vol.may_jump):
            return None
        return "the local volatility may jump, unless the model is built with continuous=True"

    def as_dynamics(self) -> Any:
        if not isinstance(self.vol, UserFunction):
            return super().as_dynamics()
        program = self.vol.trace((), (self.assets,), arguments=(TIME, SPOTS))
        if program.shape not in ((), (1,), (self.assets,)):
            refuse("vol", f"a function whose result has shape () or ({self.assets},)", program.shape)
        return replaced(self, vol=program).as_dynamics()

    def least_vols(self, times: Array) -> Array:
        """A function is read at today's spots. Where it is lower, a step is still smooth in the bump."""
        return self.vol.vols.min() if isinstance(self.vol, VolGrid) else self.least_vol(times, np.ones(1))

    def least_vol(self, times: Array, multiples: np.ndarray) -> Array:
        """Of a function, at those multiples of today's spots."""
        function: Any = self.vol
        spots = multiples.astype(self.spot.dtype)[:, None] * jnp.broadcast_to(self.spot, (1, self.assets))
        return jnp.nanmin(jax.vmap(jax.vmap(function, (None, 0)), (0, None))(times, spots))

    def bumped(self, vol: Array, rate: Array) -> Self:
        return replaced(self, _lift=vol, rate=lifted(self.rate, rate))

    def scheme(self, needs: Needs) -> type[Scheme]:
        is_integrated = isinstance(self.vol, SteppedVolGrid) or (isinstance(self.vol, VolGrid) and not needs.is_plain)
        return IntegratedLogEuler if is_integrated else LogEuler


class LogEuler(CorrelatedScheme):
    """Euler's scheme on log S. A grid's smiles are among the terms, and a function is called in the step."""

    nodes: Float[Array, "*assets nodes"] | None
    function: Program | None
    lift: Float[Array, ""] | None
    shock_spans_period: ClassVar[bool] = False

    def __init__(self, model: LocalVol) -> None:
        super().__init__(model)
        if isinstance(model.vol, VolGrid):
            self.nodes, self.function, self.lift = model.vol.spots, None, None
        else:
            self.nodes, self.function, self.lift = None, cast(Program, model.vol), model._lift

    def terms(self, model: LocalVol, intervals: Interval) -> tuple[Array, Any]:
        surface = model.vol
        if not isinstance(surface, VolGrid):
            return model.carry(intervals), None
        surface = surface if model._lift is None else replaced(surface, vols=surface.vols + model._lift)
        return model.carry(intervals), self.smiles(surface, intervals)

    def smiles(self, surface: VolGrid, intervals: Interval) -> Any:
        return surface.smiles_at(intervals.start)

    def step(self, state: Array, interval: Interval, noise: Array) -> Array:
        deviation = self.deviations(state, interval)
        return state + (column(interval.terms[0]) + deviation * (correlate(self.root, noise) - deviation / 2))

    def deviations(self, state: Array, interval: Interval) -> Array:
        """A ruined asset stays so, which lets a volatility be infinite at 0."""
        spots = column(self.spot) * exp(jnp.maximum(state, RUIN))
        return jnp.where(state < RUIN, 0, self.volatility(spots, interval)) * interval.sqrt_dt

    def volatility(self, spots: Array, interval: Interval) -> Float[Array, "#assets paths"]:
        if (function := self.function) is None:
            return interpolated(cast(Array, self.nodes), interval.terms[1], spots)
        vol = jax.vmap(lambda spots: function(interval.start, spots).ravel(), 1, 1)(spots)
        vol = jnp.where(vol < 0, jnp.nan, vol)
        return vol if self.lift is None else vol + self.lift

    def has_wide_shocks(self, model: LocalVol, intervals: Interval) -> Any:
        least = (
            model.vol.vols.min() if isinstance(model.vol, VolGrid) else model.least_vol(intervals.start, _PROBED_SPOTS)
        )
        return super().has_wide_shocks(model, intervals) & (least > 0)


class IntegratedLogEuler(LogEuler):
    """Each step has the variance that the surface builds up over it, at the spots from which it starts."""

    @classmethod
    def plan(cls, model: Any) -> GridPlan:
        return super().plan(model)._replace(preferred_times=model.vol.preferred_times)

    def smiles(self, surface: VolGrid, intervals: Interval) -> Any:
        return surface.root_mean_squares(intervals.start, intervals.end)
