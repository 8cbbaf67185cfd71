"""The interface of a payoff."""

import abc
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import Check, Checked, finite, non_negative, require_rank
from jaxmc.finance.grid import Dates, Grid
from jaxmc.finance.market import Blur, Market
from jaxmc.finance.models.base import Model

AT_MATURITY = Dates("maturity", 1)


class Payoff(Checked):
    """A fold over the market at each grid point, from time 0 to the maturity, that keeps only what it needs."""

    maturity: eqx.AbstractVar[Float[Array, ""]]

    @property
    def obstacle_to_derivatives(self) -> str | None:
        """What may make the amount jump as a parameter moves, or None if nothing can.

        A payoff that names an obstacle must smooth it when the market has a `blur`.
        """
        return None

    @property
    def may_jump(self) -> bool:
        """Whether there is positive reason to expect jumps, which widens the error bar of a nearly equal sample."""
        return self.obstacle_to_derivatives is not None

    @property
    def watches(self) -> int:
        """How many things it watches between dates, by the market's `bridge`."""
        return 0

    @property
    def drivers(self) -> int:
        """How many normals it needs in each `bridge`."""
        return 0

    @property
    def is_unbounded(self) -> bool:
        """Whether the amount is known to grow in proportion to a spot."""
        return False

    @abc.abstractmethod
    def bind(self, model: Model) -> Self:
        """This payoff ready to run on `model`, with any user's function traced. Raises if it does not fit."""

    def schedules(self) -> list[Dates]:
        """The dates that the grid must contain."""
        return [AT_MATURITY]

    def calendar(self, grid: Grid) -> Any:
        """What `observe` must know about each grid point, as arrays with a row per point."""
        return None

    def start(self, market: Market) -> Any:
        """The memory before the first observation, given the market at time 0."""
        return None

    def observe(self, memory: Any, market: Market, today: Any) -> Any:
        """The memory after one more grid point, given its row of the calendar."""
        return memory

    @abc.abstractmethod
    def settle(self, memory: Any, market: Market, calendar: Any) -> Float[Array, " paths"]:
        """All that is paid, discounted to time 0, given the market at maturity."""

    def cancelled(self, today: Market) -> Float[Array, ""]:
        """The size of the terms that are subtracted to give the amount, for the error bar to cover their rounding."""
        return jnp.zeros((), today.spots.dtype)

    def is_decided(self, today: Market, calendar: Any) -> Bool[Array, ""]:
        """Whether what is paid is known today."""
        return jnp.array(False)

    def clearance(self, today: Market, unit: Blur) -> Float[Array, ""]:
        """The root of the time over which the price is smoothed as a function of today's spots.

        Or, if that is less, the distance in multiples of `unit` to a level at which it has a kink.
        """
        return jnp.sqrt(self.maturity)

    def underlying(self, market: Market) -> Float[Array, " paths"]:
        """The one number that the contract is written on."""
        return market.spots[0]

    def gross(self, market: Market) -> Float[Array, " paths"]:
        """What `underlying` would be if nothing in it cancelled."""
        return market.spots[0]

    @property
    def reduces_assets(self) -> bool:
        """Whether `underlying` speaks for several assets."""
        return False


def scalar_checks(maturity: Array, **amounts: Array | None) -> Iterator[Check]:
    require_rank("maturity", maturity, 0)
    yield non_negative("maturity", maturity)
    for name, amount in amounts.items():
        if amount is not None:
            require_rank(name, amount, 0)
            yield finite(name, amount)


def intrinsic(kind: str, underlying: Array, strike: Array) -> Array:
    return jnp.maximum(underlying - strike if kind == "call" else strike - underlying, 0)
