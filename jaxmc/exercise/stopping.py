"""A contract that ends on the first date on which a rule says so."""

import abc
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core.checks import Check, replaced
from jaxmc.core.numerics import padded, take_rows
from jaxmc.exercise.approximator import Approximator
from jaxmc.exercise.policy import Rule, padded_dates
from jaxmc.exercise.situation import NO_LIMIT, Choice, Situation
from jaxmc.finance.grid import Dates, Grid
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.payoffs.base import AT_MATURITY, PresentValue
from jaxmc.finance.payoffs.crossing.kernel_smoothing import gap, radius_before
from jaxmc.finance.payoffs.european import European
from jaxmc.finance.payoffs.traits import Instalments
from jaxmc.finance.payoffs.wrapper import Wrapper
from jaxmc.finance.scheme import Scheme

# Gamma jumps at the exercise boundary, which lies nearer than a European's curvature changes.
_NEARER = 0.5


class Opportunity(NamedTuple):
    """A grid point. Today is no date here: that choice is made once the value of holding on is known."""

    is_date: Bool[Array, ""]
    is_last: Bool[Array, ""]
    row: Int[Array, ""]
    """Of the rule."""
    day: Any = None
    """The contract's own row of its calendar."""


class Stopped(Wrapper, Instalments):
    """A derivative holds the date of exercise fixed. Under the best rule, moving it changes nothing to first order.

    Attributes:
        rule: None until it is learned.
        margin: by how much the reward must exceed the value of holding on. Greeks raise it, to see what the rule's
            errors may do to them.
        is_taken_today: 1 if the holder ends it at once, -1 if the issuer does, and otherwise 0.
    """

    payoff: Any
    approximator: Approximator | None
    rule: Rule | None
    margin: Any
    is_taken_today: Any

    def __init__(self, payoff: Any) -> None:
        self.payoff, self.approximator, self.rule = payoff, None, None
        self.margin = self.is_taken_today = 0.0

    @property
    @abc.abstractmethod
    def most_dates(self) -> int | None:
        """At most how many it has after today, the maturity included; or None for every point of the grid."""

    @property
    def sides(self) -> tuple[int, ...]:
        """Who has rights after today: 1 for the holder, and -1 for the issuer."""
        return (1,)

    @abc.abstractmethod
    def limits_today(self, today: Situation) -> tuple[Array, Array, Array]:
        """The least and the most that today's rights leave its value; and the size of their terms, or 0 if none."""

    def opening(self, scheme: Scheme, paths: int) -> tuple[Any, Situation]:
        """The memory with which branches set out today, and the situation then."""
        return None, Situation.today(scheme, paths)

    def situation(self, memory: Any, market: Market, interval: Interval, today: Opportunity) -> tuple[Any, Situation]:
        """The memory after one more point of the grid, as though no right were used, and the situation there."""
        return None, Situation.of(market, interval.end)

    def renewed(self, memory: Any) -> Any:
        """For the period after a date, given that the contract has gone on."""
        return memory

    @property
    def reads_factors(self) -> bool:
        return True

    def early_dates(self) -> tuple[list[Dates], list[Dates]]:
        dates = [*self.schedules(), *Dates.of_knots(jnp.where(self.is_taken_today > 0, 0, self.maturity))]
        return dates, dates

    def opportunities(self, grid: Grid, is_listed: Any, day: Any = None) -> Opportunity:
        times = lax.stop_gradient(grid.times)
        is_last, rows = (
            times == times[-1],
            jnp.zeros(len(times), np.int32) if self.rule is None else self.rule.rows_for(times),
        )
        return Opportunity((jnp.diff(times, prepend=times[0]) > 0) & (is_last | is_listed), is_last, rows, day)

    def stripped(self) -> Self:
        rule = jax.tree.map(lambda rows: padded(rows, padded_dates(len(rows))) if rows.ndim else rows, self.rule)
        return replaced(super().stripped(), rule=rule)

    def fitted(self, today: Opportunity, situation: Situation) -> Float[Array, " paths"]:
        """The rule's value of all that follows this date."""
        approximator, rule = self.approximator, self.rule
        assert approximator is not None
        assert rule is not None

        def fitted() -> Array:
            at_own_date = situation._replace(time=rule.times[today.row])
            return approximator.value(take_rows(rule.fits, today.row), self.payoff, at_own_date)

        return lax.cond(today.is_last | ~today.is_date, lambda: jnp.zeros_like(situation.deflator), fitted)

    def choice(self, today: Opportunity, situation: Situation) -> Choice:
        return situation.choice(self.payoff, self.fitted(today, situation), today.is_last)


class StoppedOption(Stopped):
    """A European's amount. With `dates` of None, it may be taken on every point of the grid."""

    payoff: European
    dates: Dates | None

    def __init__(self, payoff: European, dates: Dates | None) -> None:
        super().__init__(payoff)
        self.dates = dates

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        if self.dates is not None:
            yield from self.dates.checks(self.maturity)

    @property
    def most_dates(self) -> int | None:
        return None if self.dates is None else len(self.dates) + (self.dates.count is None)

    def limits_today(self, today: Situation) -> tuple[Array, Array, Array]:
        is_open = self.dates is None or (self.dates.values(self.maturity) == 0).any()
        reward = jnp.where(is_open, today.reward(self.payoff)[0], 0)
        return reward, jnp.full_like(reward, NO_LIMIT), jnp.where(reward > 0, reward + jnp.abs(self.payoff.strike), 0)

    def standing(self, memory: tuple[Array, Array]) -> tuple[Array, Array]:
        return memory

    def schedules(self) -> list[Dates]:
        return [AT_MATURITY] if self.dates is None else [self.dates, AT_MATURITY]

    def calendar(self, grid: Grid) -> Opportunity:
        return self.opportunities(grid, self.dates is None or grid.marks(self.dates, self.maturity) > 0)

    def start(self, market: Market) -> tuple[Array, PresentValue]:
        """1 while the option is held, and what has been paid."""
        paid = self.is_taken_today * self.payoff.settle(None, market, None)
        return 1 - self.is_taken_today + jnp.zeros_like(paid), paid

    def observe(self, memory: tuple[Array, Array], market: Market, today: Opportunity) -> tuple[Any, None]:
        held, paid = memory

        def stops() -> Array:
            fixed, situation = lax.stop_gradient((self, Situation.of(market, self.maturity)))
            reward, continuation, _ = fixed.choice(today, situation)
            return jnp.where(reward > continuation + fixed.margin, held, 0)

        stopped = lax.cond(today.is_date & ~today.is_last, stops, lambda: jnp.zeros_like(held))
        return (held - stopped, paid + stopped * self.payoff.settle(None, market, None)), None

    def settle(self, memory: tuple[Array, Array], market: Market, today: Any) -> PresentValue:
        held, paid = memory
        return paid + held * self.payoff.settle(None, market, None)

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        assert self.rule is not None
        spots, boundary = today.spots, self.rule.boundary[jnp.argmax(jnp.isfinite(self.rule.boundary))]
        gaps = jnp.nan_to_num(gap(today, self.underlying(spots), boundary, self.underlying.gross(spots)), nan=np.inf)
        radius = radius_before(gaps, unit.underlying, self.dates, self.maturity, jnp.asarray(side))
        return jnp.minimum(_NEARER * super().smooth_radius(today, unit, side), radius)
