"""Heston's volatility times a function of time and the spot."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, as_count, as_flag, as_key, known, refuse, replaced
from jaxmc.core.elementary import exp
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.functions.smoothness import SPOTS, TIME
from jaxmc.core.numerics import safe_sqrt, working_dtype
from jaxmc.finance.implied.surface import local_fits
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bridge, Market
from jaxmc.finance.models.base import LawHints, Needs, column
from jaxmc.finance.models.black_scholes import BlackScholes
from jaxmc.finance.models.curves import Curve
from jaxmc.finance.models.equity import LEAST_SHOCK, RUIN, Diffusion, EquityModel, ModelWrapper
from jaxmc.finance.models.heston import Heston
from jaxmc.finance.models.quadratic_exponential import SWITCH
from jaxmc.finance.models.stochastic_local.particles import PARTICLES, fitted_leverage
from jaxmc.finance.models.stochastic_local.variance import LeveredStep
from jaxmc.finance.models.stochastic_vol.steps import trapezoid_vols
from jaxmc.finance.models.vol_grid import VolGrid, interpolated
from jaxmc.finance.scheme import GridPlan, Scheme

# The multiples of today's spot at which a function's least value is looked for.
_PROBED_SPOTS = np.geomspace(1 / 4, 4, 65)


class StochasticLocalVol(ModelWrapper):
    """Heston's model with its volatility multiplied by a leverage L. The Feller condition need not hold.

        dS / S = (rate − dividend) dt + L(t, S) √v dW,    dv = kappa (theta − v) dt + xi √v dZ,    d⟨W, Z⟩ = rho dt

    A step is that of `Heston`, with L held at the spot from which it starts. Forwards are exact. `greeks` holds L fixed
    as a function of time and the spot, and takes vega in √v0.

    Args:
        heston: a `Heston` model of one asset, which also gives the spot, the rate and the dividends.
        leverage: a `VolGrid`; or a function of a time and a spot, whose negative result is reported as a non-finite
            payoff. To change a function's numbers without recompiling, make it an Equinox module or a
            `jax.tree_util.Partial`.
        continuous: your word that the function is continuous, as in `LocalVol`.

    Example:
        >>> import jax, jaxmc as mc
        >>> heston = mc.Heston(100.0, v0=0.114, kappa=2.58, theta=0.043, xi=1.0, rho=-0.36)
        >>> model = mc.StochasticLocalVol(heston, lambda t, spot: 0.01 * spot)
        >>> f"{mc.price(model, mc.Touch((50.0, 150.0), 1.0, 'no'), key=jax.random.key(0)).value:.1f}"
        '0.9'
    """

    heston: Heston
    leverage: VolGrid | UserFunction | Program
    continuous: bool = eqx.field(static=True)

    def __init__(
        self, heston: Heston, leverage: Callable[[Array, Array], ArrayLike] | VolGrid, continuous: bool = False
    ) -> None:
        _require_plain(heston)
        if not (isinstance(leverage, VolGrid) or callable(leverage)):
            refuse("leverage", "a function of (t, spot), or a VolGrid", leverage)
        if isinstance(leverage, VolGrid) and leverage.vols.ndim > 2:
            refuse("leverage", "a VolGrid of one asset", leverage.vols.shape)
        self.heston, self.continuous = heston, as_flag("continuous", continuous)
        self.leverage = leverage if isinstance(leverage, VolGrid) else UserFunction("leverage", leverage)

    @classmethod
    def from_implied(
        cls, heston: Heston, times: Any, strikes: Any, vols: Any, *, key: Array, particles: int = PARTICLES
    ) -> "StochasticLocalVol":
        """The model with the variance of `heston` under which Europeans have those implied volatilities.

        With σ the local volatility that `LocalVol.from_implied` finds, the leverage solves L² E[v | S] = σ², by the
        method of Guyon and Henry-Labordère, "Being particular about calibration". After the last expiry it is constant.

        Bad quotes are treated as in `LocalVol.from_implied`. A further warning names those within three standard
        deviations of the forward that the particles miss by over 0.005, as when `xi` is too large for the smile.

        Args:
            times: increasing expiries. They, `strikes` and `vols` are as in `LocalVol.from_implied`.
            key: a JAX key, for the particles.
            particles: how many. The noise in the fit falls as the root of this.

        Raises:
            ValueError: under `jit`, if the fit misses a quote by over 0.01 at the money, or 0.03 far from it; and for
                a derivative of the fit.

        Example:
            >>> import jax, jaxmc as mc
            >>> heston, key = mc.Heston(100.0, 0.05, 1.5, 0.05, 0.4, -0.6), jax.random.key(0)
            >>> quotes = [[0.26, 0.22, 0.2], [0.25, 0.22, 0.205]]
            >>> model = mc.StochasticLocalVol.from_implied(heston, [0.5, 1.0], [90.0, 100.0, 110.0], quotes, key=key)
            >>> price = mc.price(model, mc.European(90.0, 1.0, "put"), key=key).value
            >>> f"{mc.implied_vol(price, 100.0, 90.0, 1.0, 'put'):.2f}"
            '0.25'
        """
        _require_plain(heston)
        particles = as_count("particles", particles, 1 << 10, 1 << 24)
        if known(heston.v0 + heston.kappa * heston.theta) == 0:
            raise ArgumentError("heston", "must have a variance for a leverage to scale", "it stays at 0")
        key = as_key(key)
        flat = replaced(
            BlackScholes(heston.spot, 0.0, heston.rate, heston.dividend), cash_dividends=heston.cash_dividends
        )
        (local,) = local_fits(flat, times, strikes, vols)
        return cls(heston, fitted_leverage(heston, local, key, particles))

    @property
    def _inner(self) -> EquityModel:
        return self.heston

    @property
    def rate(self) -> Curve:
        return self.heston.rate

    def checks(self) -> Iterator[Check]:
        yield from self.heston.checks()
        if isinstance(self.leverage, VolGrid):
            yield from self.leverage.checks()

    def as_dynamics(self) -> "StochasticLocalVol":
        if not isinstance(self.leverage, UserFunction):
            return self
        program = self.leverage.trace((), (), arguments=(TIME, SPOTS))
        if program.shape not in ((), (1,)):
            refuse("leverage", "a function whose result is one number", program.shape)
        return replaced(self, leverage=program)

    def scheme(self, needs: Needs) -> type[Scheme]:
        return LeveredAndersen

    @property
    def discontinuity(self) -> str | None:
        if self.continuous or not (isinstance(self.leverage, Program) and self.leverage.may_jump):
            return None
        return "the leverage may jump, unless the model is built with continuous=True"

    def least_leverage(self, times: Float[Array, " n"]) -> Float[Array, ""]:
        if isinstance(self.leverage, VolGrid):
            return self.leverage.vols.min()
        spots = self.spot * _PROBED_SPOTS.astype(self.spot.dtype)
        return jnp.nanmin(jax.vmap(jax.vmap(self.leverage, (None, 0)), (0, None))(times, spots))

    def law_hints(self, maturity: Array) -> LawHints:
        """A constant leverage L gives Heston's model with L × xi, and a larger one gives heavier tails."""
        least = self.least_leverage(maturity * np.linspace(0, 1, 9, dtype=maturity.dtype))
        return replaced(self.heston, xi=least * self.heston.xi).law_hints(maturity)

    def bumped(self, vol: Array, rate: Array) -> Self:
        return replaced(self, heston=self.heston.bumped(vol, rate))


def _require_plain(heston: Any) -> None:
    is_single = isinstance(heston, Heston) and heston.assets == 1 and not any(map(np.ndim, heston.per_asset.values()))
    if not is_single or heston.as_dynamics().has_random_rates:
        refuse("heston", "a jaxmc.Heston model of one asset, without lists or a random rate", heston)


class _LeveredState(NamedTuple):
    returns: Float[Array, "1 paths"]
    variance: Float[Array, " paths"]


class _LeveredTerms(NamedTuple):
    carry: Array
    law: LeveredStep
    smile: Float[Array, "1 nodes"] | None


class LeveredAndersen(Diffusion):
    """A grid's leverage is its root mean square over the step, and a function is called at the step's start."""

    v0: Float[Array, ""]
    rho: Float[Array, ""]
    nodes: Float[Array, " nodes"] | None
    function: Program | None
    shock_spans_period: ClassVar[bool] = False

    def __init__(self, model: StochasticLocalVol) -> None:
        super().__init__(model)
        self.v0, self.rho, leverage = model.heston.v0, model.heston.rho, model.leverage
        self.nodes = leverage.spots if isinstance(leverage, VolGrid) else None
        self.function = leverage if isinstance(leverage, Program) else None

    @classmethod
    def plan(cls, model: StochasticLocalVol) -> GridPlan:
        times = model.leverage.preferred_times if isinstance(model.leverage, VolGrid) else ()
        return super().plan(model)._replace(preferred_times=times, hidden_factors=1, follows_paths=False)

    def loadings(self) -> Array:
        return jnp.stack([self.rho, safe_sqrt(1 - self.rho**2)])[None]

    def terms(self, model: StochasticLocalVol, intervals: Interval) -> _LeveredTerms:
        grid = model.leverage
        smiles = grid.root_mean_squares(intervals.start, intervals.end) if isinstance(grid, VolGrid) else None
        return _LeveredTerms(model.carry(intervals)[:, 0], LeveredStep.of(model.heston, intervals.dt), smiles)

    def start(self, paths: int) -> _LeveredState:
        zeros = jnp.zeros(paths, working_dtype())
        return _LeveredState(zeros[None], zeros + self.v0)

    def leverage(self, state: _LeveredState, interval: Interval) -> Float[Array, " paths"]:
        """A ruined asset stays so, which lets a leverage be infinite at 0."""
        spots = column(self.spot) * exp(jnp.maximum(state.returns, RUIN))
        if (function := self.function) is None:
            leverage = interpolated(cast(Array, self.nodes), interval.terms.smile, spots)[0]
        else:
            leverage = jax.vmap(lambda spot: function(interval.start, spot).reshape(()))(spots[0])
            leverage = jnp.where(leverage < 0, jnp.nan, leverage)
        return jnp.where(state.returns[0] < RUIN, 0, leverage)

    def step(self, state: _LeveredState, interval: Interval, noise: Array) -> _LeveredState:
        move = interval.terms.law.move(state.variance, self.leverage(state, interval), noise[0])
        change = interval.terms.carry + move.mean + move.deviation * noise[1]
        return _LeveredState(state.returns + change[None], move.variance)

    def log_returns(self, state: _LeveredState) -> Array:
        return state.returns

    def shifted(self, state: _LeveredState, moves: Array) -> _LeveredState:
        return state._replace(returns=state.returns + moves)

    def market(self, state: _LeveredState, interval: Interval) -> Market:
        return super().market(state, interval)._replace(factors=state.variance[None])

    def bridge(self, before: _LeveredState, after: _LeveredState, interval: Interval, noise: Array) -> Bridge:
        variance = self.leverage(before, interval) ** 2 * (before.variance + after.variance) * (interval.dt / 2)
        return Bridge(self.market(before, interval.previous), variance[None])

    def innovations(self, before: _LeveredState, after: _LeveredState, interval: Interval, noise: Array) -> Array:
        """Near 0 the next variance is far from linear in its normal."""
        surprise = after.variance - interval.terms.law.mean_variance(before.variance)
        return jnp.stack([surprise, self._deviation(before, after, interval) * noise[1]])

    def integrated_vols(self, before: _LeveredState, after: _LeveredState, interval: Interval, noise: Array) -> Array:
        return (self.leverage(before, interval) * trapezoid_vols(before.variance, after.variance, interval))[None]

    def shock(self, before: _LeveredState, after: _LeveredState, interval: Interval, noise: Array) -> Any:
        return self.shock_of(after, noise[1], self._deviation(before, after, interval)[None])

    def _deviation(self, before: _LeveredState, after: _LeveredState, interval: Interval) -> Array:
        return self.leverage(before, interval) * interval.terms.law.deviation(before.variance, after.variance)

    def has_wide_shocks(self, model: StochasticLocalVol, intervals: Interval) -> Any:
        """A shock spans one step, and leaves nothing to chance if the variance can stay at 0 over it."""
        heston = model.heston
        leaves_zero = heston.xi**2 < SWITCH**2 * 2 * heston.kappa * heston.theta
        return (1 - heston.rho**2 > LEAST_SHOCK**2) & leaves_zero & (model.least_leverage(intervals.start) > 0)
