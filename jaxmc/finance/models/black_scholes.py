"""The Black-Scholes model."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import Check, Numbers, non_negative, replaced, unchecked
from jaxmc.core.elementary import exp
from jaxmc.core.numerics import matmul, safe_ratio
from jaxmc.finance.models.base import Interval, column
from jaxmc.finance.models.correlation import Root, as_correlation, correlate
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
from jaxmc.finance.models.dividends import CashDividends, Payments, ProportionalDividends, as_cash_dividends
from jaxmc.finance.models.equity import CorrelatedModel


class BlackScholes(CorrelatedModel):
    """Correlated geometric Brownian motions, simulated exactly on the payoff's dates.

        dSᵢ / Sᵢ = (rate − dividendᵢ) dt + volᵢ dWᵢ,    d⟨Wᵢ, Wⱼ⟩ = correlationᵢⱼ dt

    Args:
        spot: today's price: a number, or one per asset.
        vol: the volatility, as a fraction (0.2, not 20): a number, or one per asset.
        rate: the continuously compounded interest rate.
        dividend: the continuous dividend yield: a number, or one per asset.
        correlation: None for independent assets, a number for every pair, or a positive semi-definite matrix.
        cash_dividends: a list of (time, amount), on each of which the spot drops by that much. An amount is a number
            for every asset, or has one entry per asset.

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

    has_exact_bridge: ClassVar[bool] = True

    def __init__(
        self,
        spot: Numbers,
        vol: Numbers | Piecewise,
        rate: Numbers | Piecewise = 0.0,
        dividend: Numbers | Piecewise = 0.0,
        correlation: Numbers | None = None,
        *,
        cash_dividends: Payments | None = None,
    ) -> None:
        self.cash_dividends = as_cash_dividends(cash_dividends)
        self.spot, self.rate, self.dividend = self.market_inputs(spot, rate, dividend)
        self.vol, self.correlation = as_curve("vol", vol, 0, 1), as_correlation(correlation)

    @property
    def per_asset(self) -> dict[str, Any]:
        return super().per_asset | {"vol": first_value(self.vol)}

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        yield from curve_checks("vol", self.vol, non_negative, 0, 1)

    def as_dynamics(self) -> "BlackScholes":
        is_proportional = isinstance(self.cash_dividends, ProportionalDividends)
        return unchecked(_BlackOnForward, **vars(self)) if is_proportional else self

    @property
    def is_deterministic(self) -> Bool[Array, ""]:
        return is_zero(self.vol)

    def mandatory_times(self) -> list[Array]:
        return knots_of(self.vol) if self._has_separate_vols else []

    def bridge_times(self) -> list[Array]:
        return super().bridge_times() + ([] if self._has_separate_vols else knots_of(self.vol))

    @property
    def _has_separate_vols(self) -> bool:
        """Volatilities that change out of step with each other would change the correlation of a step."""
        return self.correlation is not None and first_value(self.vol).ndim > 0

    def terms(self, intervals: Interval) -> tuple[Array, ...]:
        deviation = deviations(self.vol, intervals.start, intervals.end)
        return self.carry(intervals) - deviation * deviation / 2, deviation

    def step(self, constants: Root, state: Array, interval: Interval, noise: Array) -> Array:
        drift, deviation = map(column, interval.terms[:2])
        return state + (drift + deviation * correlate(constants, noise))

    def deviations(self, state: Array, interval: Interval) -> Array:
        return column(interval.terms[1])

    @property
    def zero_bumps(self) -> tuple[Any, Any]:
        return jnp.zeros_like(first_value(self.vol)), super().zero_bumps[1]

    def is_always_random(self, intervals: Interval) -> Any:
        return (least_value(self.vol) > 0).all()

    def vol_room(self, times: Array) -> Array:
        return least_value(self.vol)

    def bumped(self, vol: Array, rate: Array) -> Self:
        return replaced(self, vol=lifted(self.vol, vol), rate=lifted(self.rate, rate))


class _BlackOnForward(BlackScholes):
    """With `ProportionalDividends`. Their shares follow the spots and the curves, so Greeks hold the cash fixed."""

    def terms(self, intervals: Interval) -> tuple[Array, ...]:
        """Adds the present values of the dividends with which each interval opens, and of all earlier ones."""
        assert self.cash_dividends is not None
        carry, amounts = self.carry(intervals), self.cash_dividends.amounts
        due = matmul(intervals.drops, amounts.reshape(len(amounts), -1)) * exp(carry - carry.cumsum(axis=0))
        return *super().terms(intervals), due, due.cumsum(axis=0) - due

    def share_paid(self, returns: Array, interval: Interval) -> Array:
        assert isinstance(self.cash_dividends, ProportionalDividends)
        due, paid = map(column, interval.terms[2:])
        share = safe_ratio(due, jnp.maximum(column(self.spot) - paid, due))
        return jnp.where(column(self.cash_dividends.is_proportional) > 0, share, super().share_paid(returns, interval))
