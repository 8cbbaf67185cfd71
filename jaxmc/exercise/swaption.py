"""A Bermudan swaption, entered where a rule says so."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmc.core.folding import when
from jaxmc.core.functions import in_working_precision
from jaxmc.core.numerics import take_rows
from jaxmc.core.programs import host_stage
from jaxmc.exercise.situation import NO_LIMIT, Offer, Situation
from jaxmc.exercise.stopping import Opportunity, Stopped
from jaxmc.finance.grid import Grid
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Market
from jaxmc.finance.payoffs.base import AmountHints, Outset, PresentValue
from jaxmc.finance.payoffs.swaps import BondPortfolio, Swaption
from jaxmc.finance.scheme import Scheme


class StoppedSwaption(Stopped):
    """Its memory is 1 while it is held, and what it has paid. `first` is what the holder could enter today."""

    payoff: Swaption
    first: BondPortfolio

    def __init__(self, swaption: Swaption) -> None:
        super().__init__(swaption)
        self.first = _first(in_working_precision(swaption))

    @property
    def most_dates(self) -> int:
        return len(self.payoff.times)

    def calendar(self, grid: Grid) -> Opportunity:
        return self.opportunities(grid, grid.marks(self.schedules()[0], self.maturity) > 0, self.payoff.calendar(grid))

    def hints(self, outset: Outset) -> AmountHints:
        return self.payoff.hints(outset._replace(calendar=outset.calendar.day))

    def limits_today(self, today: Situation) -> tuple[Array, Array, Array]:
        assert today.offer is not None
        reward = jnp.where(self.payoff.times[0] == 0, jnp.maximum(today.offer.floor[0], 0), 0)
        size = jnp.where(reward > 0, reward + jnp.abs(self.payoff.swap.notional).max(), 0)
        return reward, today.offer.ceiling[0], size

    def opening(self, scheme: Scheme, paths: int) -> tuple[Any, Situation]:
        now = Interval.at()
        market = scheme.market(scheme.start(paths), now)
        return None, _offered(market, now.end, self.first.worth(market))

    def situation(self, memory: Any, market: Market, interval: Interval, today: Opportunity) -> tuple[Any, Situation]:
        return None, _offered(market, interval.end, when(today.is_date, lambda: today.day.worth(market)))

    def standing(self, memory: tuple[Array, Array]) -> tuple[Array, Array]:
        return memory

    def start(self, market: Market) -> tuple[Array, PresentValue]:
        paid = self.is_taken_today * self.payoff.settle(None, market, self.first)
        return 1 - self.is_taken_today + jnp.zeros_like(paid), paid

    def observe(self, memory: tuple[Array, Array], market: Market, today: Opportunity) -> tuple[Any, None]:
        def on_date() -> tuple[Array, Array]:
            (held, paid), worth = memory, today.day.worth(market)
            fixed, situation = lax.stop_gradient((self, _offered(market, self.maturity, worth)))
            choice = fixed.choice(today, situation)
            stopped = jnp.where(choice.reward > choice.continuation + fixed.margin, held, 0)
            return held - stopped, paid + stopped * market.discount * worth

        return lax.cond(today.is_date & ~today.is_last, on_date, lambda: memory), None

    def settle(self, memory: tuple[Array, Array], market: Market, today: Opportunity) -> PresentValue:
        held, paid = memory
        return paid + held * self.payoff.settle(None, market, today.day)


@host_stage
def _first(swaption: Swaption) -> BondPortfolio:
    return take_rows(swaption.swap.remainder(jnp.zeros_like(swaption.times[:1])), 0)


def _offered(market: Market, time: Array, worth: Array) -> Situation:
    """The rule sees only the one number that the bonds follow, so it is fitted on a line under any model."""
    rate, ones = market.bond_factor, jnp.ones_like(worth)
    offer = Offer(rate, rate[:0], 0 * ones, ones, jnp.where(worth > 0, worth, -NO_LIMIT), NO_LIMIT * ones)
    return Situation.of(market, time)._replace(spots=rate, factors=rate[:0], offer=offer)
