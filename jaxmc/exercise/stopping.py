"""A European's amount, taken on the first date on which a rule says so."""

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
from jaxmc.exercise.situation import Choice, Situation
from jaxmc.finance.grid import Dates, Grid
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.payoffs.base import AT_MATURITY, PresentValue
from jaxmc.finance.payoffs.crossing.kernel_smoothing import gap, radius_before
from jaxmc.finance.payoffs.european import European
from jaxmc.finance.payoffs.wrapper import Wrapper

# Gamma jumps at the exercise boundary, which lies nearer than a European's curvature changes.
_NEARER = 0.5


class Opportunity(NamedTuple):
    """A grid point. Today is no date here: that choice is made once the value of holding on is known."""

    is_date: Bool[Array, ""]
    is_last: Bool[Array, ""]
    row: Int[Array, ""]
    """Of the rule."""


class Stopped(Wrapper):
    """A derivative holds the date of exercise fixed. Under the best rule, moving it changes nothing to first order.

    Attributes:
        dates: None for every point of the grid.
        rule: None until it is learned.
        margin: by how much the reward must exceed the value of holding on. Greeks raise it, to see what the rule's
            errors may do to them.
        is_taken_today: 1 if the amount is taken at once, and otherwise 0.
    """

    payoff: European
    dates: Dates | None
    approximator: Approximator | None
    rule: Rule | None
    margin: Any
    is_taken_today: Any

    def __init__(self, payoff: European, dates: Dates | None) -> None:
        self.payoff, self.dates, self.approximator, self.rule = payoff, dates, None, None
        self.margin = self.is_taken_today = 0.0

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        if self.dates is not None:
            yield from self.dates.checks(self.maturity)

    def schedules(self) -> list[Dates]:
        return [AT_MATURITY] if self.dates is None else [self.dates, AT_MATURITY]

    def calendar(self, grid: Grid) -> Opportunity:
        times = lax.stop_gradient(grid.times)
        is_last, is_listed = times == times[-1], self.dates is None or grid.marks(self.dates, self.maturity) > 0
        rows = jnp.zeros(len(times), np.int32) if self.rule is None else self.rule.rows_for(times)
        return Opportunity((jnp.diff(times, prepend=times[0]) > 0) & (is_last | is_listed), is_last, rows)

    def stripped(self) -> Self:
        rule = jax.tree.map(lambda rows: padded(rows, padded_dates(len(rows))) if rows.ndim else rows, self.rule)
        return replaced(super().stripped(), rule=rule)

    def choice(self, today: Opportunity, situation: Situation) -> Choice:
        approximator, rule, reward = self.approximator, self.rule, situation.reward(self.payoff)
        assert approximator is not None
        assert rule is not None

        def fitted() -> Array:
            at_own_date = situation._replace(time=rule.times[today.row])
            return approximator.value(take_rows(rule.fits, today.row), self.payoff, at_own_date)

        return Choice.of(reward, lax.cond(today.is_last, lambda: jnp.zeros_like(reward), fitted), today.is_last)

    def start(self, market: Market) -> tuple[Array, PresentValue]:
        """1 while the option is held, and what has been paid."""
        paid = self.is_taken_today * self.payoff.settle(None, market, None)
        return 1 - self.is_taken_today + jnp.zeros_like(paid), paid

    def observe(self, memory: tuple[Array, Array], market: Market, today: Opportunity) -> tuple[Any, None]:
        held, paid = memory

        def stops() -> Array:
            fixed, situation = lax.stop_gradient((self, Situation.of(market, self.maturity)))
            reward, continuation = fixed.choice(today, situation)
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
