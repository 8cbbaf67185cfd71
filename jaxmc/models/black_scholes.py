"""The Black-Scholes model."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc.checks import Check, Numbers, as_numbers, non_negative
from jaxmc.models.equity import EquityModel, column, market_inputs


class BlackScholes(EquityModel):
    """Correlated geometric Brownian motions, simulated exactly on the payoff's dates.

        dSᵢ / Sᵢ = (rate − dividendᵢ) dt + volᵢ dWᵢ,    d⟨Wᵢ, Wⱼ⟩ = correlationᵢⱼ dt

    Args:
        spot: today's price: a number, or one per asset.
        vol: the volatility, as a fraction (0.2, not 20): a number, or one per asset.
        rate: the continuously compounded interest rate.
        dividend: the continuous dividend yield: a number, or one per asset.
        correlation: None for independent assets, a number for every pair, or a positive semi-definite matrix.
    """

    spot: Float[Array, "*assets"]
    vol: Float[Array, "*assets"]
    rate: Float[Array, ""]
    dividend: Float[Array, "*assets"]
    correlation: Float[Array, "..."] | None

    def __init__(
        self,
        spot: Numbers,
        vol: Numbers,
        rate: Numbers = 0.0,
        dividend: Numbers = 0.0,
        correlation: Numbers | None = None,
    ) -> None:
        self.spot, self.rate, self.dividend, self.correlation = market_inputs(spot, rate, dividend, correlation)
        self.vol = as_numbers("vol", vol, 0, 1)

    @property
    def per_asset(self) -> dict[str, Any]:
        return super().per_asset | {"vol": self.vol}

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        yield non_negative("vol", self.vol)

    @property
    def certain(self) -> Bool[Array, ""]:
        return jnp.all(self.vol == 0)

    def volatility(self, state: Array, time: Array) -> Float[Array, "#assets 1"]:
        return column(self.vol)
