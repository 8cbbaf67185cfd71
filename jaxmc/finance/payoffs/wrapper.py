"""The base of a payoff that is built around another."""

from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import Check, replaced
from jaxmc.finance.grid import Dates, Grid
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.payoffs.base import CashFlows, PresentValue
from jaxmc.finance.payoffs.traits import (
    AmountHints,
    Corridor,
    Monitored,
    Smoothable,
    amount_hints,
    monitoring,
    smoothing,
)
from jaxmc.finance.payoffs.underlyings import Underlying

T = TypeVar("T")


class Wrapper(CashFlows, Monitored, Smoothable, AmountHints):
    """Behaves as `payoff` does, traits included. A subclass overrides only what it changes."""

    payoff: eqx.AbstractVar[CashFlows]

    def forward(self, compute: Callable[[CashFlows], T]) -> T:
        """`compute` of the inner payoff. Every member that computes on paths or amounts passes through here."""
        return compute(self.payoff)

    def start(self, market: Market) -> Any:
        return self.forward(lambda payoff: payoff.start(market))

    def observe(self, memory: Any, market: Market, today: Any) -> tuple[Any, PresentValue | None]:
        return self.forward(lambda payoff: payoff.observe(memory, market, today))

    def settle(self, memory: Any, market: Market, today: Any) -> PresentValue:
        return self.forward(lambda payoff: payoff.settle(memory, market, today))

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        return self.forward(lambda payoff: smoothing(payoff).smooth_radius(today, unit, side))

    @property
    def is_unbounded(self) -> Any:
        return self.forward(lambda payoff: amount_hints(payoff).is_unbounded)

    def cancellation(self, today: Market) -> Float[Array, ""]:
        return self.forward(lambda payoff: amount_hints(payoff).cancellation(today))

    def level_condition(self, today: Market, spread: Array) -> Float[Array, ""]:
        return self.forward(lambda payoff: amount_hints(payoff).level_condition(today, spread))

    def is_decided(self, today: Market, calendar: Any) -> Bool[Array, ""]:
        return self.forward(lambda payoff: amount_hints(payoff).is_decided(today, calendar))

    def is_worthless(self, today: Market, calendar: Any, corridor: Corridor) -> Bool[Array, ""]:
        return self.forward(lambda payoff: amount_hints(payoff).is_worthless(today, calendar, corridor))

    # The rest gives the shape of the compiled program, and is read straight from the inner payoff.

    def checks(self) -> Iterator[Check]:
        return self.payoff.checks()

    def bind(self, model: Dynamics) -> Self:
        return replaced(self, payoff=self.payoff.bind(model))

    @property
    def strikes(self) -> Float[Array, " strikes"] | None:
        return self.payoff.strikes

    def at_strike(self, strike: Float[Array, ""]) -> Self:
        return replaced(self, payoff=self.payoff.at_strike(strike))

    def schedules(self) -> list[Dates]:
        return self.payoff.schedules()

    def calendar(self, grid: Grid) -> Any:
        return self.payoff.calendar(grid)

    @property
    def maturity(self) -> Float[Array, ""]:
        return self.payoff.maturity

    @property
    def underlying(self) -> Underlying:
        return self.payoff.underlying

    @property
    def continuous_monitors(self) -> int:
        return monitoring(self.payoff).continuous_monitors

    @property
    def bridge_drivers(self) -> int:
        return monitoring(self.payoff).bridge_drivers

    @property
    def discontinuity(self) -> str | None:
        return smoothing(self.payoff).discontinuity

    @property
    def may_jump(self) -> bool:
        return smoothing(self.payoff).may_jump
