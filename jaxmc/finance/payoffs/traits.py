"""What a payoff may offer for derivatives, or for cash flows by date. Each is a class to inherit beside `CashFlows`."""

import abc
from collections.abc import Iterable
from typing import Any, NoReturn

import equinox as eqx
from jaxtyping import Array, Float

from jaxmc.core.errors import ArgumentError
from jaxmc.finance.grid import Dates, first_date
from jaxmc.finance.market import Bandwidth, Market, Shock
from jaxmc.finance.payoffs.base import CashFlows, PresentValue

REPORTED_PERIODS = Dates("dates", 12)
"""Those by which the cash flows of a contract are given, if it may end at any time."""


class Smoothable(eqx.Module):
    """Is continuous, or smooths its jumps when the market has a `bandwidth`. Without it, derivatives are refused."""

    @property
    def discontinuity(self) -> str | None:
        """What may make the amount jump as a parameter moves, as a clause for an error; or None."""
        return None

    @property
    def is_perturbed(self) -> bool:
        """Whether it smooths by moving each path at random, and so needs the bandwidth's `seeds`. That is noisy."""
        return False

    @property
    def ramp_scale(self) -> float:
        """The factor on the usual width of its ramps at which their noise and their bias balance."""
        return 1.0

    @abc.abstractmethod
    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        """How far today's spots can move, in multiples of `unit`, before the price's curvature changes much.

        It sets the bumps for gamma. `unit` is the spots' standard deviation over a year, so this is √maturity for a
        plain option. It is less if a kink, such as a barrier, lies nearer than that. With a `side` of 1 or -1
        the spots only rise or fall, and a kink on the other side does not count.
        """

    def quiet_time(self, today: Market, unit: Bandwidth) -> Float[Array, ""]:
        """How long it is until a date that bears on the amount. Theta takes the time that passes out of that."""
        assert isinstance(self, CashFlows)
        return first_date(self.schedules(), self.maturity)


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


class Instalments(eqx.Module):
    """May pay or end before its maturity. The defaults are for a payoff that does neither."""

    def early_dates(self) -> tuple[list[Dates], list[Dates]]:
        """Those on which it may pay, and those on which it may end."""
        return [], []

    def standing(self, memory: Any) -> tuple[Any, Any]:
        """The chance that it is still alive; and the present value of what it has paid, but will give in `settle`."""
        return 1.0, 0.0

    def kept_back(self, memory: Any) -> Iterable[tuple[Any, Any, Any]]:
        """The time, the amount and the present value of each earlier payment that only `settle` works out."""
        return ()


def instalments(payoff: CashFlows) -> Instalments:
    return payoff if isinstance(payoff, Instalments) else Instalments()


def continuous_form_of(payoff: CashFlows) -> Surviving | None:
    return payoff.continuous_form() if isinstance(payoff, Conditionable) else None


def smoothing(payoff: CashFlows) -> Smoothable:
    return payoff if isinstance(payoff, Smoothable) else _Unsmoothed()


class _Unsmoothed(Smoothable):
    @property
    def discontinuity(self) -> str:
        return "the payoff does not say whether it jumps"

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> NoReturn:
        raise ArgumentError("payoff", "has no Greeks that can be trusted", self.discontinuity)
