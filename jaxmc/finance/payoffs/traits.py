"""What a payoff may offer beyond its cash flows. Each is a class to inherit beside `CashFlows`."""

import abc
from typing import Any, NamedTuple, NoReturn, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.core.errors import ArgumentError
from jaxmc.core.numerics import safe_ratio
from jaxmc.finance.market import Bandwidth, Market, Shock
from jaxmc.finance.payoffs.base import CashFlows, PresentValue
from jaxmc.finance.payoffs.underlyings import Underlying


class Monitored(eqx.Module):
    """Watches the market between dates, through the `bridge` that it is then given."""

    @property
    def continuous_monitors(self) -> int:
        """How many levels or extremes it watches all the time. A bridge is exact for one at most."""
        return 0

    @property
    def bridge_drivers(self) -> int:
        """How many normals of its own it needs in each bridge."""
        return 0


class Smoothable(eqx.Module):
    """Is continuous, or smooths its jumps when the market has a `bandwidth`. Without it, derivatives are refused."""

    @property
    def discontinuity(self) -> str | None:
        """What may make the amount jump as a parameter moves, as a clause for an error; or None."""
        return None

    @property
    def may_jump(self) -> bool:
        """Whether there is positive reason to expect jumps, which widens the error bar of a nearly equal sample."""
        return self.discontinuity is not None

    @abc.abstractmethod
    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        """How far today's spots can move, in multiples of `unit`, before the price's curvature changes much.

        It sets the bumps for gamma. `unit` is the spots' standard deviation over a year, so this is √maturity for a
        plain option. It is less if a kink, such as a barrier, lies nearer than that. With a `side` of 1 or -1
        the spots only rise or fall, and a kink on the other side does not count.
        """


class Conditionable(eqx.Module):
    """Has a form with the same mean in which its levels make fewer jumps, or none."""

    @abc.abstractmethod
    def continuous_form(self) -> "Surviving | None":
        """That form, on the same dates, or None if these terms have none. It is asked of a bound payoff."""


class Surviving(CashFlows, Smoothable):
    """Keeps a path alive by drawing each step given that it survives, and weighs the path by the chance of that.

    Glasserman and Staum, "Conditioning on one-step survival for barrier option simulations"; Alm, Harrach, Harrach and
    Keller, "A Monte Carlo pricing algorithm for autocallables that allows for stable differentiation".
    """

    @abc.abstractmethod
    def survive(
        self, memory: Any, market: Market, shock: Shock, today: Any
    ) -> tuple[Any, PresentValue, Float[Array, " paths"]]:
        """The memory, the mean of what falls due as the shock's normal varies, and the normal to go on with.

        `observe` is then shown the market that this normal leads to. A point that is not one of the payoff's dates
        may be skipped.
        """


class Corridor(NamedTuple):
    """Bounds that the underlying is known to stay strictly within: at all times, and at maturity."""

    low: Any
    high: Any
    final_low: Any
    final_high: Any

    @classmethod
    def of(cls, underlying: Underlying, today: Market) -> Self:
        low = jnp.where(today.is_logarithmic & underlying.is_increasing, 0, -np.inf).astype(today.spots.dtype)
        return cls(low, np.inf, low, np.inf)


class AmountHints(eqx.Module):
    """Facts about the amount that a sample may not show: see `ErrorHints`. The defaults claim nothing."""

    @property
    def is_unbounded(self) -> Any:
        """Whether the amount is known to grow in proportion to a spot."""
        return False

    def cancellation(self, today: Market) -> Float[Array, ""]:
        """The size of the terms that are subtracted to give the amount, for the error bar to cover their rounding."""
        return jnp.zeros((), today.spots.dtype)

    def level_condition(self, today: Market, spread: Array) -> Float[Array, ""]:
        """The relative change in the price over that in a level, for the error bar to cover the level's rounding.

        It is asked of a payoff that jumps or watches between dates. `spread` is the relative standard deviation of the
        spots at the first date, or 0 if that is not known.
        """
        return safe_ratio(1, spread)

    def is_decided(self, today: Market, calendar: Any) -> Bool[Array, ""]:
        """Whether what is paid is known today."""
        return jnp.array(False)

    def is_worthless(self, today: Market, calendar: Any, corridor: Corridor) -> Bool[Array, ""]:
        """Whether every path within the corridor is known to pay nothing."""
        return jnp.array(False)


def monitoring(payoff: CashFlows) -> Monitored:
    return payoff if isinstance(payoff, Monitored) else Monitored()


def continuous_form_of(payoff: CashFlows) -> Surviving | None:
    return payoff.continuous_form() if isinstance(payoff, Conditionable) else None


def smoothing(payoff: CashFlows) -> Smoothable:
    return payoff if isinstance(payoff, Smoothable) else _Unsmoothed()


def amount_hints(payoff: CashFlows) -> AmountHints:
    return payoff if isinstance(payoff, AmountHints) else AmountHints()


class _Unsmoothed(Smoothable):
    @property
    def discontinuity(self) -> str:
        return "the payoff does not say whether it jumps"

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> NoReturn:
        raise ArgumentError("payoff", "has no Greeks that can be trusted", self.discontinuity)
