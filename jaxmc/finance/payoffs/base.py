"""The interface of a payoff."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import Check, Checked, finite, non_negative, replaced, require_instance, require_rank
from jaxmc.core.errors import ArgumentError
from jaxmc.core.numerics import sum_rows
from jaxmc.finance.grid import Dates, Grid
from jaxmc.finance.market import Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.payoffs.underlyings import FIRST_ASSET, Underlying

T = TypeVar("T")

AT_MATURITY = Dates("maturity", 1)
_SOME_DATES = Dates("dates", 1)

PresentValue = Float[Array, " paths"]
"""A cash flow on each path, discounted to time 0."""


class Monitors(NamedTuple):
    """What a payoff watches between dates, through the market's `bridge`.

    Attributes:
        levels: how many levels or extremes. A bridge is exact for one at most.
        drivers: how many normals of its own it needs in each bridge.
    """

    levels: int = 0
    drivers: int = 0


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


class Outset(NamedTuple):
    """What is known before any path is drawn."""

    today: Market
    calendar: Any
    corridor: Corridor
    spread: Float[Array, ""]
    """The relative standard deviation of the spots at the first date, or 0 if that is not known."""


class AmountHints(eqx.Module):
    """Facts about the amount that a sample may not show: see `ErrorHints`. The defaults claim nothing.

    Attributes:
        is_unbounded: it grows in proportion to a spot.
        cancellation: the size of the terms that are subtracted to give it.
        level_condition: the relative change in the price over that in a level, beyond the usual 1 / spread.
        is_decided: what is paid is known today.
        is_worthless: every path within the corridor pays nothing.
        seems_continuous: no jump has been found, though none is ruled out.
    """

    is_unbounded: Any = False
    cancellation: Any = 0.0
    level_condition: Any = 0.0
    is_decided: Any = False
    is_worthless: Any = False
    seems_continuous: bool = eqx.field(static=True, default=False)


class Payoff(eqx.Module):
    """Any contract, whether it is built in or a user's `CustomPayoff`."""

    @abc.abstractmethod
    def as_cash_flows(self) -> "CashFlows":
        """This contract in the form that the engine runs. Raises `ArgumentError` if it is malformed."""


class CashFlows(Payoff, Checked):
    """A fold over the market at each grid point, from time 0 to the maturity, that pays amounts as they fall due:

        memory = start(markets[0])
        for market, today in zip(markets, calendar):
            memory, due = observe(memory, market, today)
        value = sum of all that was due + settle(memory, markets[-1], calendar[-1])

    A new payoff needs `maturity` and `settle`; and if it depends on the path, `schedules`, `start` and `observe`. What
    serves only derivatives lies in `traits.py`.
    """

    maturity: eqx.AbstractVar[Float[Array, ""]]

    def as_cash_flows(self) -> Self:
        return self

    @property
    def underlying(self) -> Underlying:
        """What makes of the spots the one number that the contract is written on."""
        return FIRST_ASSET

    @property
    def strikes(self) -> Float[Array, " strikes"] | None:
        """Those of a strip, which is a contract for each. They may differ only in `settle` and `hints`."""
        return None

    def at_strike(self, strike: Float[Array, ""]) -> Self:
        """One contract of a strip."""
        return self

    def bind(self, model: Dynamics) -> Self:
        """This payoff ready to run on `model`, with any user's function traced. Raises if it does not fit."""
        return self

    def schedules(self) -> list[Dates]:
        """The dates that the grid must contain. The last of them all is the maturity."""
        return [AT_MATURITY]

    def calendar(self, grid: Grid) -> Any:
        """What `observe` must know about each grid point, as arrays with a row per point.

        The grid has other points too, and may end in repeats of the maturity. By default a row says how many dates of
        each of the `schedules` fall on its point.
        """
        return [grid.marks(dates, self.maturity) for dates in self.schedules()]

    @property
    def monitors(self) -> Monitors:
        return Monitors()

    @property
    def reads_factors(self) -> bool:
        """Whether it needs the market's `factors`, as a rule of exercise does."""
        return False

    def hints(self, outset: Outset) -> AmountHints:
        return AmountHints()

    def stripped(self) -> Self:
        """Without what `start`, `observe` and `settle` need not know when they compile: its dates, and any side."""
        return without_dates(self)

    def start(self, market: Market) -> Any:
        """The memory before the first observation, given the market at time 0: any pytree of arrays."""
        return None

    def observe(self, memory: Any, market: Market, today: Any) -> tuple[Any, PresentValue | None]:
        """The memory after one more grid point, given its row of the calendar, and what fell due since the last.

        That is None at every point for a payoff that pays only at maturity. The market is right only at this payoff's
        own dates, unless it has `monitors`.
        """
        return memory, None

    @abc.abstractmethod
    def settle(self, memory: Any, market: Market, today: Any) -> PresentValue:
        """What is left to pay after the last `observe`, given the market at maturity and the calendar's last row.

        It is discounted by the payoff itself, as by `market.discount`, and has an entry for every path.
        """


def accrued(paid: PresentValue | None, due: PresentValue | None) -> Any:
    """The sum, where None is nothing."""
    return due if paid is None else paid if due is None else paid + due


def for_each_strike(payoff: CashFlows, compute: Callable[[CashFlows], T]) -> T:
    """`compute(payoff)`; or for a strip, that of each contract, along a first axis."""
    if payoff.strikes is None:
        return compute(payoff)
    return jax.vmap(lambda strike: compute(payoff.at_strike(strike)))(payoff.strikes)


def settled(payoff: CashFlows, memory: Any, paid: PresentValue | None, market: Market, today: Any) -> Array:
    """The whole value of each path, given the market at maturity."""
    if payoff.strikes is not None:  # Compute the spots once for all strikes.
        market = market._replace(spots=hardware.stored(market.spots))

    def value(payoff: CashFlows) -> Array:
        amount = accrued(paid, payoff.settle(memory, market, today))
        if market.weight is not None:
            amount = amount * market.weight
        # A digital or a barrier would turn a broken path into an innocent 0.
        return jnp.where(jnp.isnan(sum_rows(market.spots)), jnp.nan, amount)

    return for_each_strike(payoff, value)


def scalar_checks(maturity: Array, **amounts: Array | None) -> Iterator[Check]:
    require_rank("maturity", maturity, 0)
    yield non_negative("maturity", maturity)
    for name, amount in amounts.items():
        if amount is not None:
            require_rank(name, amount, 0)
            yield finite(name, amount)


def without_dates(holder: T) -> T:
    """With a mere mark for each of its own `Dates`, and any payoff that it holds `stripped`."""
    fields = {name: _SOME_DATES for name, field in vars(holder).items() if isinstance(field, Dates)}
    fields |= {name: field.stripped() for name, field in vars(holder).items() if isinstance(field, CashFlows)}
    return replaced(holder, **fields)  # pyright: ignore[reportArgumentType]


def intrinsic(sign: Any, underlying: Array, strike: Array) -> Array:
    """Of a call if the sign is 1, and of a put if it is -1."""
    return jnp.maximum(sign * (underlying - strike), 0)


def refuse_rights(contract: str) -> NoReturn:
    raise ArgumentError(
        "payoff",
        "must have cash flows that follow from the path alone",
        f"got {contract}, whose holder chooses them",
        "Only `price` and `greeks` take one, and no other contract can be built around it",
    )


def cash_flows_of(payoff: Any) -> CashFlows:
    require_instance("payoff", payoff, Payoff, "a payoff such as jaxmc.European(...)")
    return payoff.as_cash_flows()
