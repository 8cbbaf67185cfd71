"""The caplet on the short rate."""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Numbers, as_numbers
from jaxmc.core.errors import ArgumentError
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.models.custom import model_name
from jaxmc.finance.payoffs.base import AmountHints, CashFlows, Outset, PresentValue, intrinsic, scalar_checks
from jaxmc.finance.payoffs.traits import Smoothable


class Caplet(CashFlows, Smoothable):
    """Pays notional × (r − strike)₊ at maturity, where r is the short rate, discounted along the path.

    Args:
        strike: a rate, as a fraction (0.05, not 5).
        maturity: in years.
        notional: what the excess is multiplied by.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.CIR(r0=0.08, kappa=0.2, theta=0.08, vol=0.02)
        >>> payoff = mc.Caplet(strike=0.08, maturity=1.0, notional=1000.0)
        >>> f"{mc.price(model, payoff, key=jax.random.key(0), method=mc.Sobol()).value:.1f}"
        '1.9'
    """

    strike: Float[Array, ""]
    maturity: Float[Array, ""]
    notional: Float[Array, ""]

    def __init__(self, strike: Numbers, maturity: Numbers, notional: Numbers = 1.0) -> None:
        self.strike, self.maturity = as_numbers("strike", strike), as_numbers("maturity", maturity)
        self.notional = as_numbers("notional", notional)

    def checks(self) -> Iterator[Check]:
        yield from scalar_checks(self.maturity, strike=self.strike, notional=self.notional)

    def bind(self, model: Dynamics) -> Self:
        if not model.is_short_rate:
            advice = "A CustomModel whose spot is the short rate says so by is_short_rate = True"
            raise ArgumentError(
                "payoff", "Caplet needs a short-rate `model` such as CIR", f"got {model_name(model)}", advice
            )
        return self

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        return jnp.sqrt(self.maturity)

    def hints(self, outset: Outset) -> AmountHints:
        is_worthless = (self.notional == 0) | (self.strike >= outset.corridor.final_high)
        return AmountHints(cancellation=abs(self.notional * self.strike), is_worthless=is_worthless)

    def settle(self, memory: None, market: Market, today: Any) -> PresentValue:
        return market.discount * self.notional * intrinsic(1, self.underlying(market.spots), self.strike)
