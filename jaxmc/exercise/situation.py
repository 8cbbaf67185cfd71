"""What an exercise rule sees of the market, and what it makes of that."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Market
from jaxmc.finance.payoffs.base import intrinsic
from jaxmc.finance.payoffs.european import European
from jaxmc.finance.scheme import Scheme


class Situation(NamedTuple):
    """One date on every path."""

    spots: Float[Array, "assets paths"]
    factors: Float[Array, "factors paths"]
    deflator: Float[Array, " paths"]
    """What one unit paid now adds to the estimate: the discount factor, times any likelihood ratio of the model's."""
    time: Float[Array, ""]

    @classmethod
    def of(cls, market: Market, time: Array) -> Self:
        deflator = market.discount if market.weight is None else market.discount * market.weight
        factors = market.spots[:0] if market.factors is None else market.factors
        return cls(market.spots, factors, jnp.broadcast_to(deflator, market.spots.shape[1:]), time)

    @classmethod
    def today(cls, scheme: Scheme, paths: int) -> Self:
        now = Interval.at()
        return cls.of(scheme.market(scheme.start(paths), now), now.end)

    @property
    def state(self) -> Float[Array, "variables paths"]:
        """The spots, and then the factors."""
        return jnp.concatenate([self.spots, self.factors])

    def first(self, paths: int) -> "Situation":
        return Situation(self.spots[:, :paths], self.factors[:, :paths], self.deflator[:paths], self.time)

    def reward(self, option: European) -> Float[Array, " paths"]:
        """What exercise would pay now."""
        return intrinsic(option.sign, option.underlying(self.spots), option.strike)


class Choice(NamedTuple):
    """Between the reward and the fitted value of holding on, in the money of their date."""

    reward: Float[Array, " paths"]
    continuation: Float[Array, " paths"]

    @classmethod
    def of(cls, reward: Array, fitted: Array, is_last: Bool[Array, ""]) -> Self:
        """Holding on is never worth less than nothing, and at the maturity it is worth just that."""
        return cls(reward, jnp.where(is_last | ~(fitted > 0), 0, fitted))

    @property
    def exercises(self) -> Bool[Array, " paths"]:
        return self.reward > self.continuation

    @property
    def value(self) -> Float[Array, " paths"]:
        return jnp.maximum(self.reward, self.continuation)
