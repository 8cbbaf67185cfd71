"""The base of a payoff that is built around another."""

from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, replaced
from jaxmc.finance.grid import Dates, Grid
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.payoffs.base import AmountHints, CashFlows, Monitors, Outset, PresentValue
from jaxmc.finance.payoffs.traits import Smoothable, smoothing
from jaxmc.finance.payoffs.underlyings import Underlying


class Wrapper(CashFlows, Smoothable):
    """Behaves as `payoff` does, traits included. A subclass overrides only what it changes."""

    payoff: eqx.AbstractVar[CashFlows]

    def start(self, market: Market) -> Any:
        return self.payoff.start(market)

    def observe(self, memory: Any, market: Market, today: Any) -> tuple[Any, PresentValue | None]:
        return self.payoff.observe(memory, market, today)

    def settle(self, memory: Any, market: Market, today: Any) -> PresentValue:
        return self.payoff.settle(memory, market, today)

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        return smoothing(self.payoff).smooth_radius(today, unit, side)

    def quiet_time(self, today: Market, unit: Bandwidth) -> Float[Array, ""]:
        return smoothing(self.payoff).quiet_time(today, unit)

    def hints(self, outset: Outset) -> AmountHints:
        return self.payoff.hints(outset)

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
    def monitors(self) -> Monitors:
        return self.payoff.monitors

    @property
    def reads_factors(self) -> bool:
        return self.payoff.reads_factors

    @property
    def discontinuity(self) -> str | None:
        return smoothing(self.payoff).discontinuity

    @property
    def ramp_scale(self) -> float:
        """Its own levels may not bear wider ramps."""
        return 1.0

    @property
    def is_perturbed(self) -> bool:
        return smoothing(self.payoff).is_perturbed
