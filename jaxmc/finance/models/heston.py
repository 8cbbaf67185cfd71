"""Heston's stochastic volatility."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import Check, Numbers, as_numbers, bounded, non_negative, replaced, require_rank
from jaxmc.core.numerics import safe_sqrt, working_dtype
from jaxmc.core.problem import FiniteDifferences, Range
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bridge, Market
from jaxmc.finance.models.base import LawHints, Needs
from jaxmc.finance.models.correlation import as_correlation, correlation_range
from jaxmc.finance.models.curves import Curve, Piecewise, lifted
from jaxmc.finance.models.dividends import CashDividends, Payments
from jaxmc.finance.models.equity import LEAST_SHOCK, CorrelatedModel, Diffusion, EquityModel
from jaxmc.finance.models.quadratic_exponential import TINY, square_root_differences
from jaxmc.finance.models.rates.hull_white import HullWhite
from jaxmc.finance.models.stochastic_vol.correlated import CorrelatedAndersen
from jaxmc.finance.models.stochastic_vol.pooling import PooledScheme, PooledState, Pooling
from jaxmc.finance.models.stochastic_vol.steps import HestonStep, leaves_zero, limited, trapezoid_vols
from jaxmc.finance.scheme import GridPlan, Scheme

_VARIANCE = "v0", "kappa", "theta", "xi", "rho"


class SquareRootVariance(EquityModel):
    """Assets that each have Heston's variance."""

    v0: eqx.AbstractVar[Array]
    kappa: eqx.AbstractVar[Array]
    theta: eqx.AbstractVar[Array]
    xi: eqx.AbstractVar[Array]
    rho: eqx.AbstractVar[Array]

    default_steps: ClassVar[int] = 256

    @classmethod
    def variance_inputs(cls, *given: Numbers) -> tuple[Array, ...]:
        return tuple(as_numbers(name, own, *cls.asset_ranks) for name, own in zip(_VARIANCE, given, strict=True))

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        for name in _VARIANCE:
            require_rank(name, own := getattr(self, name), *self.asset_ranks)
            yield bounded(name, own, -1, 1, "between -1 and 1") if name == "rho" else non_negative(name, own)

    def free_loadings(self) -> Array:
        return safe_sqrt(1 - self.rho.reshape(()) ** 2) * jnp.eye(1, self.drivers, 1, self.rho.dtype)

    def law_hints(self, maturity: Array) -> LawHints:
        is_constant = (self.v0 == 0) & (self.kappa * self.theta == 0)
        return LawHints(is_constant.all(), self._has_infinite_variance(maturity).any())

    def _has_infinite_variance(self, time: Array) -> Bool[Array, "*assets"]:
        """Andersen and Piterbarg, "Moment explosions in stochastic volatility models"."""
        drift = 2 * self.rho * self.xi - self.kappa
        discriminant = drift**2 - 2 * self.xi**2
        root = jnp.sqrt(jnp.maximum(jnp.abs(discriminant), TINY))
        real_case = jnp.where(drift > root, jnp.arctanh(root / drift), jnp.inf)
        return time * root >= 2 * jnp.where(discriminant < 0, jnp.arctan2(root, drift), real_case)

    @property
    def finite_differences(self) -> FiniteDifferences:
        return square_root_differences(self.v0, self.kappa, self.theta, self.xi)

    @property
    def zero_bumps(self) -> tuple[Any, Any]:
        return np.zeros(self.v0.shape, working_dtype()), super().zero_bumps[1]

    def least_vols(self, times: Array) -> Array:
        return self.v0**0.5 / 2

    def bumped(self, vol: Array, rate: Array) -> Self:
        return replaced(self, v0=self.v0 + 2 * lax.stop_gradient(jnp.sqrt(self.v0)) * vol, rate=lifted(self.rate, rate))


class Heston(SquareRootVariance, CorrelatedModel):
    """Assets whose variances v are square-root processes. The Feller condition need not hold.

        dS / S = (rate − dividend) dt + √v dW,    dv = kappa (theta − v) dt + xi √v dZ,    d⟨W, Z⟩ = rho dt

    The scheme is QE with the martingale correction, from Andersen, "Simple and efficient simulation of the Heston
    stochastic volatility model". Where he weighs the ends of ∫ v dt by dt / 2 to recover ∫ √v dZ, this uses
    tanh(kappa dt / 2) / kappa, which stays right however fast the mean reversion.

    Among several assets, each Z is rho W plus a motion that is independent of all others, as in Dimitroff, Lorenz and
    Szimayer, "A parsimonious multi-asset Heston model". So any `rho` goes with any valid `correlation`, and

        d⟨Wᵢ, Wⱼ⟩ = correlationᵢⱼ dt,    d⟨Wᵢ, Zⱼ⟩ = rhoⱼ correlationᵢⱼ dt,    d⟨Zᵢ, Zⱼ⟩ = rhoᵢ rhoⱼ correlationᵢⱼ dt

    Args:
        v0: today's variance (0.04 for a volatility of 20%).
        kappa: the speed of mean reversion.
        theta: the long-run variance.
        xi: the volatility of the variance.
        rho: the correlation between the asset and its variance.
        correlation: between the spots, as in `BlackScholes`.

    Each of the others but `rate` is a number, or has one entry per asset. `rate` and `dividend` may be `Piecewise`
    term structures. `cash_dividends`, a `HullWhite` rate and `rate_correlation` are as in `BlackScholes`. That rate is
    independent of the variances.

    Example:
        >>> import jaxmc as mc
        >>> model = mc.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7, rate=0.03)
        >>> pair = mc.Heston([100.0, 50.0], [0.04, 0.09], 1.5, [0.04, 0.09], 0.5, rho=-0.7, correlation=0.8)
    """

    spot: Float[Array, "*assets"]
    v0: Float[Array, "*assets"]
    kappa: Float[Array, "*assets"]
    theta: Float[Array, "*assets"]
    xi: Float[Array, "*assets"]
    rho: Float[Array, "*assets"]
    rate: Curve
    dividend: Curve
    cash_dividends: CashDividends | None
    correlation: Float[Array, "..."] | None
    rate_correlation: Float[Array, "*assets"] | None

    def __init__(
        self,
        spot: Numbers,
        v0: Numbers,
        kappa: Numbers,
        theta: Numbers,
        xi: Numbers,
        rho: Numbers,
        rate: Numbers | Piecewise | HullWhite = 0.0,
        dividend: Numbers | Piecewise = 0.0,
        correlation: Numbers | None = None,
        *,
        cash_dividends: Payments | None = None,
        rate_correlation: Numbers = 0.0,
    ) -> None:
        self._set_hybrid_market(spot, rate, dividend, cash_dividends, rate_correlation)
        self.v0, self.kappa, self.theta, self.xi, self.rho = self.variance_inputs(v0, kappa, theta, xi, rho)
        self.correlation = as_correlation(correlation)

    @property
    def per_asset(self) -> dict[str, Any]:
        return super().per_asset | {name: getattr(self, name) for name in _VARIANCE}

    @property
    def drivers(self) -> int:
        return 2 * self.assets

    def free_loadings(self) -> Array:
        return CorrelatedAndersen(self).free_loadings() if self.assets > 1 else super().free_loadings()

    def scheme(self, needs: Needs) -> type[Scheme]:
        if self.assets > 1:
            return CorrelatedAndersen
        return Andersen if needs.is_plain else SkewedAndersen

    @property
    def finite_differences(self) -> FiniteDifferences:
        """Once the spots are correlated, each variance's path moves with that correlation and with `rho`."""
        own = super().finite_differences
        if self.assets == 1 or self.correlation is None:
            return own
        rho = Range(self.rho, jnp.ones_like(self.rho), -1, 1)
        return own._replace(ranges=[*own.ranges, rho, correlation_range(self.correlation, self.assets)])


class Andersen(PooledScheme, Diffusion):
    """The quadratic-exponential scheme with the martingale correction."""

    v0: Float[Array, ""]
    theta: Float[Array, ""]
    xi: Float[Array, ""]
    rho: Float[Array, ""]

    def __init__(self, model: SquareRootVariance) -> None:
        super().__init__(model)
        self.v0, self.theta, self.xi, self.rho = (
            own.reshape(()) for own in (model.v0, model.theta, model.xi, model.rho)
        )

    def loadings(self) -> Array:
        return jnp.stack([self.rho, safe_sqrt(1 - self.rho**2)])[None]

    @classmethod
    def plan(cls, model: SquareRootVariance) -> GridPlan:
        return limited(super().plan(model), model)

    def terms(self, model: SquareRootVariance, intervals: Interval) -> tuple[HestonStep, Pooling]:
        numbers = model.kappa.reshape(()), self.theta, self.xi, self.rho
        return HestonStep.of(model.carry(intervals)[:, 0], intervals.dt, *numbers), Pooling.of(intervals)

    def start(self, paths: int) -> PooledState:
        zeros = jnp.zeros(paths, working_dtype())
        return PooledState(zeros, zeros + self.v0, zeros, zeros)

    def step(self, state: PooledState, interval: Interval, noise: Array) -> PooledState:
        law, pooling = interval.terms
        variance, mean, spread = law.draw(state.variance, self.theta, self.xi, noise[0])
        return state.stepped(pooling, variance, mean, spread, noise[1])

    def innovations(self, before: PooledState, after: PooledState, interval: Interval, noise: Array) -> Array:
        """Near 0 the next variance is far from linear in its normal."""
        law = interval.terms[0]
        own = safe_sqrt(law.ends * (before.variance + after.variance)) * noise[1]
        return jnp.stack([after.variance - law.mean(before.variance, self.theta), own])

    def market(self, state: PooledState, interval: Interval) -> Market:
        return super().market(state, interval)._replace(factors=state.variance[None])

    def bridge(self, before: PooledState, after: PooledState, interval: Interval, noise: Array) -> Bridge:
        return Bridge(
            self.market(before, interval.previous), (before.variance + after.variance)[None] * (interval.dt / 2)
        )

    def integrated_vols(self, before: PooledState, after: PooledState, interval: Interval, noise: Array) -> Array:
        return trapezoid_vols(before.variance, after.variance, interval)[None]

    def has_wide_shocks(self, model: SquareRootVariance, intervals: Interval) -> Any:
        """A variance that stays at 0 from one date to the next leaves no shock at all."""
        return (1 - self.rho**2 > LEAST_SHOCK**2) & leaves_zero(model, intervals)


class SkewedAndersen(Andersen):
    """Its bridge knows that the variance moves with the asset, by rho × xi for each unit of log S."""

    def __init__(self, model: SquareRootVariance) -> None:
        super().__init__(model)

    @classmethod
    def plan(cls, model: SquareRootVariance) -> GridPlan:
        return super().plan(model)._replace(order=2)

    def bridge(self, before: PooledState, after: PooledState, interval: Interval, noise: Array) -> Bridge:
        return super().bridge(before, after, interval, noise)._replace(skew=self.rho * self.xi * interval.dt)
