"""The time grid that several contracts share, and each one's view of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core.checks import replaced, unchecked
from jaxmc.core.numerics import safe_ratio, take_rows, working_dtype
from jaxmc.core.tracing import is_traced, without_gradient
from jaxmc.finance.grid import Dates, Grid, merge_dates
from jaxmc.finance.market import Market
from jaxmc.finance.models.base import Needs
from jaxmc.finance.models.equity import cash_dividends_of
from jaxmc.finance.paths import Layout, Paths
from jaxmc.finance.payoffs.base import CashFlows, Monitors, PresentValue
from jaxmc.finance.pricing import Pricing

# Dates so many epsilons apart, relative to the last, differ only by their arithmetic, and need no step between them.
_SAME_DATE = 2


class Envelope(CashFlows):
    """Pays nothing, but asks of the grid and of the scheme all that any of some contracts does."""

    maturity: Float[Array, ""]
    dates: Dates
    watched: Monitors = eqx.field(static=True, default=Monitors())

    @classmethod
    def of(cls, payoffs: Sequence[CashFlows]) -> Self:
        """Its dates carry no derivative, since two contracts may move a date that they share in different ways."""
        rows = [without_gradient(row) for payoff in payoffs for row in dates_of(payoff)]
        times = np.unique(np.concatenate([[0.0], *(row for row in rows if not is_traced(row))]))
        times = times[1:][np.diff(times) > _SAME_DATE * np.finfo(working_dtype()).eps * times[-1]]
        if traced := [row.astype(working_dtype()) for row in rows if is_traced(row)]:
            times = jnp.sort(jnp.concatenate([times.astype(working_dtype()), *traced]))
        times = times if len(times) else np.zeros(1)
        # A level on a basket needs short steps, as two levels do.
        levels = [max(own.monitors.levels, 2 * own.underlying.reduces_assets) for own in payoffs if own.monitors.levels]
        watched = Monitors(max(levels, default=0), max(payoff.monitors.drivers for payoff in payoffs))
        return cls(cast(Array, times[-1]), Dates.of_knots(times)[0], watched)

    @property
    def monitors(self) -> Monitors:
        return self.watched

    def schedules(self) -> list[Dates]:
        return [self.dates]

    def settle(self, memory: None, market: Market, today: Any) -> PresentValue:
        return jnp.zeros_like(market.spots[0])


def dates_of(payoff: CashFlows) -> list[Float[Array, " n"]]:
    """All that a contract has, with few repeats."""
    schedules = payoff.schedules()
    regular = merge_dates([dates for dates in schedules if dates.times is None], payoff.maturity).times[1:]
    return [regular, *(dates.times for dates in schedules if dates.times is not None)]


class MemberPricing(Pricing):
    """One contract on the grid and the noise of an envelope. Its steps have length 0 beyond its own maturity.

    Attributes:
        dates_move: whether a derivative may be taken in its dates.
    """

    envelope: Envelope
    dates_move: bool = eqx.field(static=True)

    @classmethod
    def of(cls, shared: Pricing, payoff: CashFlows, dates_move: bool) -> Self:
        member = replaced(unchecked(cls, **vars(shared), envelope=shared.payoff, dates_move=dates_move), payoff=payoff)
        if member._monitors:
            return member
        # A scheme that suits a bridge may have no continuous form.
        needs = Needs(not shared.in_continuous_time, False, None)
        member = replaced(member, scheme=shared.model.scheme(needs)) if shared._is_watched_alone else member
        return replaced(member, continuous_payoff=member._continuous_form(payoff))

    def grid(self, level: int = 0) -> Grid:
        return Pricing.grid(replaced(self, payoff=self.envelope), level)

    def points_on(self, grid: Grid) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
        """The grid points of today and of its dates, and those times. The last is the maturity."""
        times = merge_dates(self.payoff.schedules(), self.payoff.maturity).times
        return grid.slots(Dates.of_knots(times)[0], self.envelope.maturity), times

    def on(self, grid: Grid) -> Paths:
        (points, own), times = self.points_on(grid), grid.times
        if self.dates_move:
            is_date: Any = sum(grid.marks(dates, self.envelope.maturity) for dates in self._schedules) > 0
            times = times + _spread(own - lax.stop_gradient(own), points, lax.stop_gradient(times), is_date)
        is_live = jnp.arange(len(times), dtype=points.dtype) < points[-1]
        paths = super().on(Grid(jnp.where(is_live, times, times[points[-1]]), None))
        if (cash := cash_dividends_of(self.model)) is None:
            return paths
        drops = jnp.where(is_live[:-1, None], cash.drops(grid, self.envelope.maturity), 0)
        return paths.under(self.model, None, paths.intervals._replace(drops=drops))

    def _moves_terms_alone(self, positions: tuple[int, ...]) -> bool:
        """A list takes no differences in its contracts' terms."""
        return False

    def _layout(self, steps: int, dates: int) -> Layout:
        # Most of the steps may lie beyond its maturity.
        return super()._layout(steps, steps)

    @property
    def _schedules(self) -> list[Dates]:
        return replaced(self, payoff=self.envelope)._fixed_dates

    @property
    def _openings(self) -> list[Dates]:
        cash = cash_dividends_of(self.model)
        return [] if cash is None else [cash.openings(self.envelope.maturity)]


def _spread(moves: Array, points: Array, times: Array, is_date: Bool[Array, " points"]) -> Float[Array, " points"]:
    """The move of every grid point, given those of some dates. Today and the other dates stay, and the rest follow."""
    zeros, index = jnp.zeros_like(times), jnp.arange(len(times), dtype=points.dtype)
    at_dates = jnp.where(index > 0, safe_ratio(zeros.at[points].add(moves), zeros.at[points].add(1)), 0)
    before = lax.cummax(jnp.where(is_date, index, 0))
    after = lax.cummin(jnp.where(is_date, index, index[-1]), reverse=True)
    share = safe_ratio(times - times[before], times[after] - times[before])
    return (1 - share) * at_dates[before] + share * at_dates[after]


class Stack(NamedTuple):
    """Pytrees of one structure along a first axis, and the place of each in its list."""

    places: Int[np.ndarray, " n"]
    rows: Any


def stacks_of(trees: Sequence[Any]) -> list[Stack]:
    """One for each structure."""
    return _joined([(np.array([place], np.int32), tree) for place, tree in enumerate(trees)], "stack", 0)


def merged(stacks: Sequence[Stack]) -> list[Stack]:
    """With those of one structure joined."""
    return _joined(stacks, "concatenate", 1)


def _joined(parts: Sequence[tuple[np.ndarray, Any]], how: str, axes: int) -> list[Stack]:
    def join(*leaves: Any) -> Any:
        return getattr(jnp if is_traced(leaves) else np, how)(leaves)

    groups: dict[Any, list[Any]] = {}
    for part in parts:
        leaves, structure = jax.tree.flatten(part[1])
        groups.setdefault((structure, *((leaf.shape[axes:], leaf.dtype) for leaf in leaves)), []).append(part)
    columns = (zip(*group, strict=True) for group in groups.values())
    return [Stack(np.concatenate(places), jax.tree.map(join, *rows)) for places, rows in columns]


def in_order(stacks: Sequence[Stack]) -> Any:
    """The rows of all the stacks, which have one structure, as their list had them."""
    ((places, rows),) = merged(stacks)
    return take_rows(rows, np.argsort(places))
