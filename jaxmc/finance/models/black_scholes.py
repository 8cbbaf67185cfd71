"""The Black-Scholes model."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Numbers, non_negative, replaced
from jaxmc.core.elementary import exp
from jaxmc.core.numerics import matmul, safe_ratio, working_dtype
from jaxmc.finance.interval import Interval
from jaxmc.finance.models.base import LawHints, Needs, column
from jaxmc.finance.models.correlation import as_correlation, correlate
from jaxmc.finance.models.curves import (
    Curve,
    Piecewise,
    as_curve,
    curve_checks,
    deviations,
    first_value,
    is_zero,
    knots_of,
    least_value,
    lifted,
)
from jaxmc.finance.models.dividends import CashDividends, Payments, ProportionalDividends
from jaxmc.finance.models.equity import CorrelatedModel, CorrelatedScheme
from jaxmc.finance.models.rates.hull_white import HullWhite
from jaxmc.finance.scheme import GridPlan, Scheme


class BlackScholes(CorrelatedModel):
    """Correlated geometric Brownian motions, simulated exactly on the payoff's dates.

        dSᵢ / Sᵢ = (rate − dividendᵢ) dt + volᵢ dWᵢ,    d⟨Wᵢ, Wⱼ⟩ = correlationᵢⱼ dt

    Args:
        spot: today's price: a number, or one per asset.
        vol: the volatility, as a fraction (0.2, not 20): a number, or one per asset.
        rate: the continuously compounded interest rate, or a `HullWhite` for a random one.
        dividend: the continuous dividend yield: a number, or one per asset.
        correlation: None for independent assets, a number for every pair, or a positive semi-definite matrix.
        cash_dividends: a list of (time, amount), on each of which the spot drops by that much. An amount is a number
            for every asset, or has one entry per asset.
        rate_correlation: that of a `HullWhite` rate's Brownian motion with each asset's: a number, or one per asset.

    `vol`, `rate` and `dividend` may each be a `Piecewise` term structure.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.BlackScholes(spot=100.0, vol=0.2, rate=0.05, dividend=0.02)
        >>> payoff = mc.European(100.0, 1.0)
        >>> f"{mc.price(model, payoff, key=jax.random.key(0), method=mc.Sobol()).value:.2f}"
        '9.23'
    """

    spot: Float[Array, "*assets"]
    vol: Curve
    rate: Curve
    dividend: Curve
    correlation: Float[Array, "..."] | None
    cash_dividends: CashDividends | None
    rate_correlation: Float[Array, "*assets"] | None

    def __init__(
        self,
        spot: Numbers,
        vol: Numbers | Piecewise,
        rate: Numbers | Piecewise | HullWhite = 0.0,
        dividend: Numbers | Piecewise = 0.0,
        correlation: Numbers | None = None,
        *,
        cash_dividends: Payments | None = None,
        rate_correlation: Numbers = 0.0,
    ) -> None:
        self._set_hybrid_market(spot, rate, dividend, cash_dividends, rate_correlation)
        self.vol, self.correlation = as_curve("vol", vol, 0, 1), as_correlation(correlation)

    @property
    def per_asset(self) -> dict[str, Any]:
        return super().per_asset | {"vol": first_value(self.vol)}

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        yield from curve_checks("vol", self.vol, non_negative, 0, 1)

    def scheme(self, needs: Needs) -> type[Scheme]:
        return _LognormalOnForward if isinstance(self.cash_dividends, ProportionalDividends) else Lognormal

    def law_hints(self, maturity: Array) -> LawHints:
        return LawHints(is_zero(self.vol))

    def mandatory_times(self) -> list[Array]:
        return knots_of(self.vol) if self._has_separate_vols else []

    @property
    def _has_separate_vols(self) -> bool:
        """Volatilities that change out of step with each other would change the correlation of a step."""
        return self.correlation is not None and first_value(self.vol).ndim > 0

    @property
    def zero_bumps(self) -> tuple[Any, Any]:
        return np.zeros(first_value(self.vol).shape, working_dtype()), super().zero_bumps[1]

    def least_vols(self, times: Array) -> Array:
        return least_value(self.vol)

    def bumped(self, vol: Array, rate: Array) -> Self:
        return replaced(self, vol=lifted(self.vol, vol), rate=lifted(self.rate, rate))


class Lognormal(CorrelatedScheme):
    """Exact over a step of any length."""

    has_exact_bridge: ClassVar[bool] = True

    @classmethod
    def plan(cls, model: BlackScholes) -> GridPlan:
        vol = None if model._has_separate_vols else model.vol
        return GridPlan(bridge_times=knots_of(model.rate, model.dividend, vol))

    def terms(self, model: BlackScholes, intervals: Interval) -> tuple[Array, ...]:
        deviation = deviations(model.vol, intervals.start, intervals.end)
        return model.carry(intervals) - deviation * deviation / 2, deviation

    def step(self, state: Array, interval: Interval, noise: Array) -> Array:
        drift, deviation = map(column, interval.terms[:2])
        return state + (drift + deviation * correlate(self.root, noise))

    def deviations(self, state: Array, interval: Interval) -> Array:
        return column(interval.terms[1])

    def has_wide_shocks(self, model: BlackScholes, intervals: Interval) -> Any:
        return super().has_wide_shocks(model, intervals) & (least_value(model.vol) > 0).all()


class _LognormalOnForward(Lognormal):
    """With `ProportionalDividends`. Their shares follow the spots and the curves, so Greeks hold the cash fixed."""

    is_proportional: Float[Array, " assets"]

    def __init__(self, model: BlackScholes) -> None:
        assert isinstance(model.cash_dividends, ProportionalDividends)
        CorrelatedScheme.__init__(self, model)
        self.is_proportional = model.cash_dividends.is_proportional

    def terms(self, model: BlackScholes, intervals: Interval) -> tuple[Array, ...]:
        """Adds the present values of the dividends with which each interval opens, and of all earlier ones."""
        assert self.cash is not None
        carry = model.carry(intervals)
        due = matmul(intervals.drops, self.cash.reshape(len(self.cash), -1)) * exp(carry - carry.cumsum(axis=0))
        return *super().terms(model, intervals), due, due.cumsum(axis=0) - due

    def share_paid(self, returns: Array, interval: Interval) -> Array:
        due, paid = map(column, interval.terms[2:])
        share = safe_ratio(due, jnp.maximum(column(self.spot) - paid, due))
        return jnp.where(column(self.is_proportional) > 0, share, super().share_paid(returns, interval))
