"""What an exercise rule sees of the market, and what it makes of that."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Market
from jaxmc.finance.payoffs.base import intrinsic
from jaxmc.finance.payoffs.european import European
from jaxmc.finance.scheme import Scheme

NO_LIMIT = 1e30
"""The amount of a right that is not open: the issuer's, or with a minus the holder's."""


class Offer(NamedTuple):
    """A script's period from one date with rights to the next, in the money of the later.

    If all that follows is worth C, the period and all that follows are worth clip(paid + alive × C, floor, ceiling).

    Attributes:
        leading: the underlying that the script reads, and any assets that are next in line to be it.
        registers: what it remembers of the path.
    """

    leading: Float[Array, "rows paths"]
    registers: Float[Array, "rows paths"]
    paid: Float[Array, " paths"]
    alive: Float[Array, " paths"]
    floor: Float[Array, " paths"]
    ceiling: Float[Array, " paths"]


class Situation(NamedTuple):
    """One date on every path. A European needs no `offer`, since its reward follows from the spots."""

    spots: Float[Array, "assets paths"]
    factors: Float[Array, "factors paths"]
    deflator: Float[Array, " paths"]
    """What one unit paid now adds to the estimate: the discount factor, times any likelihood ratio of the model's."""
    time: Float[Array, ""]
    offer: Offer | None = None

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
        return jax.tree.map(lambda rows: rows[..., :paths], self._replace(time=None))._replace(time=self.time)

    def reward(self, option: European) -> Float[Array, " paths"]:
        """What exercise would pay now."""
        return intrinsic(option.sign, option.underlying(self.spots), option.strike)

    def choice(self, option: Any, fitted: Array, is_last: Any) -> "Choice":
        """Given the fitted value of all that follows, which at the maturity is 0."""
        if (offer := self.offer) is None:  # Holding a European is never worth less than nothing.
            return Choice(self.reward(option), jnp.where(is_last | ~(fitted > 0), 0, fitted))
        return Choice(offer.floor, offer.paid + jnp.where(offer.alive > 0, jnp.nan_to_num(fitted), 0), offer)


class Choice(NamedTuple):
    """Between the holder's reward, the fitted value of going on and any issuer's amount, in the money of their date."""

    reward: Float[Array, " paths"]
    continuation: Float[Array, " paths"]
    offer: Offer | None = None

    @property
    def value(self) -> Float[Array, " paths"]:
        value = jnp.maximum(self.reward, self.continuation)
        return value if self.offer is None else jnp.minimum(value, self.offer.ceiling)

    @property
    def paid(self) -> Any:
        """What the period pays if the contract goes on."""
        return 0.0 if self.offer is None else self.offer.paid

    @property
    def ends(self) -> Bool[Array, " paths"]:
        return (self.reward > self.continuation) | self.is_forced(1)

    def is_forced(self, side: Any) -> Any:
        """Whether the contract ends whatever the holder does; or if the side is -1, whatever the issuer does."""
        if self.offer is None:
            return False
        by_other = jnp.where(side > 0, self.offer.ceiling < self.continuation, self.reward > self.continuation)
        return by_other | (self.offer.alive == 0)

    def gain(self, side: Any) -> Float[Array, " paths"]:
        """To that side, of using its right. Exercising a European for nothing is no better than waiting to the end."""
        if self.offer is None:
            return jnp.where(self.reward > 0, self.reward, -NO_LIMIT)
        return jnp.where(side > 0, self.reward, -self.offer.ceiling)
