"""A contract's payments, and its ends, kept apart by date."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, replaced
from jaxmc.core.numerics import row_of, with_row
from jaxmc.finance.grid import Dates, Grid, count_below
from jaxmc.finance.market import Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.payoffs.base import AT_MATURITY, AmountHints, CashFlows, Outset, PresentValue
from jaxmc.finance.payoffs.traits import instalments
from jaxmc.finance.payoffs.wrapper import Wrapper

# Times within this share of the last are one date.
SAME_DAY = 1e-5


class Ledger(NamedTuple):
    """For each date, a sum of the amounts paid, their present values and the chances of ending, by `weights`."""

    times: Float[Array, " dates"]
    weights: Float[Array, "3"]
    table: Any = None

    def opened(self, paths: int) -> Self:
        return self._replace(table=jnp.zeros((len(self.times), paths), self.times.dtype))

    def posted(self, time: Array, *entries: Any) -> Self:
        """To the first date that is not before that time."""
        row = count_below(self.times[:-1], (time - SAME_DAY * self.times[-1])[None])[0].astype(np.int32)
        entry = sum(weight * jnp.ravel(own) for weight, own in zip(self.weights, entries, strict=True))
        return self._replace(table=with_row(self.table, row_of(self.table, row) + entry, row))


class Itemised(Wrapper):
    """A bound payoff as a strip, with a contract for each date of a ledger.

    Attributes:
        are_possible: 0 for a date whose entry is sure to be 0.
        keeps_own: whether the payoff keeps the ledger itself, and gives its table when it settles.
        date: the number of one contract of the strip.
    """

    payoff: CashFlows
    ledger: Ledger
    are_possible: Float[Array, " dates"]
    keeps_own: bool = eqx.field(static=True)
    date: Float[Array, ""] | None = None

    def bind(self, model: Dynamics) -> Self:
        return self

    def checks(self) -> Iterator[Check]:
        """The payoff has passed its own."""
        yield from ()

    @property
    def strikes(self) -> Any:
        return np.arange(len(self.are_possible), dtype=np.float32) if self.date is None else None

    def at_strike(self, strike: Float[Array, ""]) -> Self:
        return replaced(self, date=strike)

    @property
    def discontinuity(self) -> str | None:
        return super().discontinuity or ("a rule of exercise jumps" if self.reads_factors else None)

    def schedules(self) -> list[Dates]:
        """A level that is watched all the time has no dates of its own."""
        return super().schedules() + (Dates.of_knots(self.ledger.times) if self.monitors.levels else [])

    def calendar(self, grid: Grid) -> tuple[Any, Array]:
        return super().calendar(grid), grid.times

    def hints(self, outset: Outset) -> AmountHints:
        assert self.date is not None
        inner, date = super().hints(outset._replace(calendar=outset.calendar[0])), self.date.astype(np.int32)
        is_amount, is_possible = self.ledger.weights[-1] == 0, self.are_possible[date] > 0
        return AmountHints(
            is_unbounded=inner.is_unbounded & is_amount,
            level_condition=inner.level_condition,
            is_decided=inner.is_decided | (self.ledger.times[date] == 0),
            is_worthless=~is_possible | (inner.is_worthless & is_amount),
        )

    def start(self, market: Market) -> Any:
        memory, paths = super().start(market), market.spots.shape[1]
        if self.keeps_own:
            return memory, None
        alive, paid = instalments(self.payoff).standing(memory)
        return memory, self.ledger.opened(paths).posted(0 * self.maturity, paid, paid, 1 - alive)

    def observe(self, memory: Any, market: Market, today: Any) -> tuple[Any, None]:
        (before, ledger), standing = memory, instalments(self.payoff).standing
        after, due = super().observe(before, market, today[0])
        if self.keeps_own:
            return (after, None), None
        (was_alive, had_paid), (alive, paid) = standing(before), standing(after)
        due = paid - had_paid + (0 if due is None else due)
        return (after, ledger.posted(today[1], due / market.discount, due, was_alive - alive)), None

    def settle(self, memory: Any, market: Market, today: Any) -> PresentValue:
        assert self.date is not None
        (inner, ledger), own = memory, instalments(self.payoff)
        table = super().settle(inner, market, today[0])
        if not self.keeps_own:
            alive, paid = own.standing(inner)
            for time, amount, worth in own.kept_back(inner):
                ledger, paid = ledger.posted(time, amount, worth, 0.0), paid + worth
            table = ledger.posted(self.maturity, (table - paid) / market.discount, table - paid, alive).table
        return row_of(table, self.date.astype(np.int32))


def times_of_instalments(payoff: CashFlows) -> tuple[list[Any], list[Any]]:
    """Those at which a payoff may pay, and those at which it may end."""
    paying, ending = instalments(payoff).early_dates()
    return tuple([own.values(payoff.maturity) for own in (*dates, AT_MATURITY)] for dates in (paying, ending))  # pyright: ignore[reportReturnType]
