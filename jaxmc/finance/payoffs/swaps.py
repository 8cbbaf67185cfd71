"""Swaps, caps and swaptions, under any model that has bonds."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, NoReturn, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import (
    Check,
    Numbers,
    as_choice,
    as_numbers,
    enforce,
    finite,
    increasing,
    inspectable,
    refuse,
    replaced,
    require_instance,
    require_rank,
    unchecked,
)
from jaxmc.core.elementary import exp
from jaxmc.core.errors import ArgumentError
from jaxmc.core.numerics import mix, take_rows
from jaxmc.core.tracing import is_traced
from jaxmc.finance.bonds import Bonds
from jaxmc.finance.fixings import HALF_A_DAY
from jaxmc.finance.grid import Dates, Grid, count_below
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.models.custom import model_name
from jaxmc.finance.payoffs.base import AmountHints, CashFlows, Outset, PresentValue, refuse_rights
from jaxmc.finance.payoffs.traits import Smoothable
from jaxmc.finance.scripts.flows import ScriptFlows
from jaxmc.finance.scripts.script import Script

_PERIODS = """
def periods(starts, ends, floats, known, sign, sizes):
    for start, end, is_floating, rest, size in zip(starts, ends, floats, known, sizes):
        excess = sign * (is_floating * (1 / bond(start, end) - 1) + rest)
        pay(size * {amount}, end)
"""


class _Periods(CashFlows):
    """At the end of each period it pays some function of the interest at the floating rate less that at `_rate`."""

    dates: eqx.AbstractVar[Float[Array, " n"]]
    kind: eqx.AbstractVar[str]
    notional: eqx.AbstractVar[Float[Array, "*periods"]]
    fixing: eqx.AbstractVar[Float[Array, ""] | None]

    _rate: ClassVar[str]
    """The name of the field."""
    _amount: ClassVar[str]

    @property
    def maturity(self) -> Float[Array, ""]:
        return self.dates[-1].clip(0)

    @property
    def sign(self) -> int:
        return 1 if self.kind in ("payer", "cap") else -1

    def checks(self) -> Iterator[Check]:
        require_rank("dates", self.dates, 1)
        if len(self.dates) < 2:
            refuse("dates", "the start and then each payment, so at least two times", len(self.dates))
        yield finite("dates", self.dates)
        yield increasing("dates", self.dates)
        for name in (self._rate, "notional"):
            if np.shape(value := getattr(self, name)) not in ((), (len(self.dates) - 1,)):
                refuse(name, f"a number, or one for each of {len(self.dates) - 1} periods", np.shape(value))
            yield finite(name, value)
        if self.fixing is not None:
            require_rank("fixing", self.fixing, 0)
            yield finite("fixing", self.fixing)

    def settle(self, memory: Any, market: Market, today: Any) -> NoReturn:
        raise TypeError("It runs as a script, once it is bound to a model")

    def bind(self, model: Dynamics) -> Any:
        require_bonds(self, model)
        pending, (_, fixed) = enforce(self.checks_of_payments()), inspectable(self.dates)
        xp, count = jnp if is_traced(self) else np, len(self.dates) - 1
        # A period that has begun is moved up to today, and one that has been paid has no size.
        times, has_begun = xp.where(fixed < 0, 0, self.dates), fixed[:-1] < 0
        rates = xp.where(has_begun, 0 if self.fixing is None else self.fixing, 0.0) - getattr(self, self._rate)
        flows = Script(
            _PERIODS.format(amount=self._amount),
            starts=times[:-1],
            ends=times[1:],
            floats=1 - has_begun.astype(fixed.dtype),
            known=rates * (self.dates[1:] - self.dates[:-1]),
            sign=self.sign,
            sizes=xp.where(fixed[1:] < 0, 0, xp.broadcast_to(self.notional, (count,))),
        ).bind(model)
        return unchecked(_TracedPeriods, **vars(flows), given=self) if pending else flows

    def legs(self) -> Float[Array, "periods 3"]:
        """Each period's notional; and the a and the b for which its excess of interest is a / bond(start, end) − b."""
        xp: Any = jnp if is_traced(self) else np
        terms = self.dates, self.notional, getattr(self, self._rate), 0 if self.fixing is None else self.fixing
        dates, notional, rate, fixing = (xp.asarray(own, float) for own in terms)
        spans, has_begun = xp.diff(dates), dates[:-1] < 0
        notional = xp.broadcast_to(notional, spans.shape)
        fixed = xp.where(has_begun, (rate - fixing) * spans, 1 + rate * spans)
        return xp.stack([notional, xp.where(has_begun, 0, self.sign * notional), self.sign * notional * fixed], axis=1)

    def checks_of_payments(self) -> Iterator[Check]:
        """A swap that is only the subject of a swaption needs no fixing."""
        yield from self.checks()
        if self.fixing is None:
            starts, ends = inspectable(self.dates[:-1], self.dates[1:])[1:]
            allowed = "given, as the floating rate of the period that has begun"
            yield Check("fixing", allowed, starts, (starts >= 0) | (ends < 0), "that began at")


class _TracedPeriods(ScriptFlows):
    """With the checks that wait on the values of the contract that was `given`."""

    given: Any = None

    def checks(self) -> Iterator[Check]:
        yield from self.given.checks_of_payments()
        yield from super().checks()

    def stripped(self) -> Self:
        return replaced(super().stripped(), given=None)


class BondPortfolio(NamedTuple):
    """Amounts of some bonds, whose terms must be `priced`; or with a first axis, those for each of several times."""

    bonds: Bonds
    amounts: Float[Array, "*rows bonds"]

    def worth(self, market: Market) -> Float[Array, " paths"]:
        return mix(self.amounts, exp(self.bonds.log_levels[:, None] - self.bonds.slopes[:, None] * market.bond_factor))


class Swap(_Periods):
    """Exchanges interest at a fixed rate for that at a floating one. For each period from s to t, a payer receives

        notional × (t − s) × (L − fixed_rate)  at t,    where 1 + (t − s) L = 1 / bond(s, t)

    Args:
        fixed_rate: a simple rate, as a fraction: a number, or one for each period.
        dates: the start, and then each payment. Some may be negative: what was paid before today is left out.
        kind: "payer" of the fixed rate, or "receiver".
        notional: a number, or one for each period.
        fixing: the rate L of a period that began before today.

    Example:
        >>> import jax, jaxmc as mc
        >>> swap = mc.Swap(0.02, dates=[-0.5, 0.5, 1.5, 2.5], notional=100.0, fixing=0.025)
        >>> f"{mc.price(mc.HullWhite(0.03, 0.1, 0.01), swap, key=jax.random.key(0)).value:.2f}"
        '2.46'
    """

    fixed_rate: Float[Array, "*periods"]
    dates: Float[Array, " n"]
    kind: str = eqx.field(static=True)
    notional: Float[Array, "*periods"]
    fixing: Float[Array, ""] | None

    _rate: ClassVar[str] = "fixed_rate"
    _amount: ClassVar[str] = "excess"

    def __init__(
        self,
        fixed_rate: Numbers,
        dates: Numbers,
        kind: str = "payer",
        notional: Numbers = 1.0,
        *,
        fixing: Numbers | None = None,
    ) -> None:
        self.fixed_rate = as_numbers("fixed_rate", fixed_rate, 0, 1)
        self.kind = as_choice("kind", kind, "payer", "receiver")
        self.dates, self.notional, self.fixing = _as_terms(dates, notional, fixing)

    def remainder(self, times: Float[Array, " rows"]) -> BondPortfolio:
        """For each time, the periods that start then or later, to within half a day."""
        dates, times = self.dates[None], times[:, None]
        is_left = dates >= times - HALF_A_DAY
        sizes = jnp.where(is_left[:, :-1], self.sign * self.notional.reshape(1, -1), 0)
        coupons = sizes * self.fixed_rate.reshape(1, -1) * jnp.diff(dates)
        # A floating coupon is worth its notional at the period's start, less the same at its end.
        amounts = jnp.diff(jnp.pad(sizes, [(0, 0), (1, 1)])) - jnp.pad(coupons, [(0, 0), (1, 0)])
        ends = jnp.where(is_left, dates, times)
        return BondPortfolio(Bonds.between(jnp.broadcast_to(times, ends.shape), ends), amounts)


class Cap(_Periods):
    """For each period from s to t, pays notional × (t − s) × (L − strike)₊ at t; or for a floor, (strike − L)₊.

    L is the period's simple rate. `kind` is "cap" or "floor", and the other arguments are as in `Swap`.

    Example:
        >>> import jax, jaxmc as mc
        >>> floor = mc.Cap(0.03, dates=[1.0, 2.0, 3.0], kind="floor", notional=100.0)
        >>> f"{mc.price(mc.HullWhite(0.03, 0.1, 0.01), floor, key=jax.random.key(0)).value:.2f}"
        '0.77'
    """

    strike: Float[Array, "*periods"]
    dates: Float[Array, " n"]
    kind: str = eqx.field(static=True)
    notional: Float[Array, "*periods"]
    fixing: Float[Array, ""] | None

    _rate: ClassVar[str] = "strike"
    _amount: ClassVar[str] = "max(excess, 0)"

    def __init__(
        self,
        strike: Numbers,
        dates: Numbers,
        kind: str = "cap",
        notional: Numbers = 1.0,
        *,
        fixing: Numbers | None = None,
    ) -> None:
        self.strike, self.kind = as_numbers("strike", strike, 0, 1), as_choice("kind", kind, "cap", "floor")
        self.dates, self.notional, self.fixing = _as_terms(dates, notional, fixing)


class Swaption(CashFlows, Smoothable):
    """The right to enter the periods of a swap that start at the time of exercise or later.

    With several times it is a Bermudan, and its result has `bounds` and a `policy`, as that of `Bermudan` has.

    Args:
        swap: a `Swap`.
        exercise: a time or a list of times, none after the start of the last period. By default, the swap's start.

    Example:
        >>> import jax, jaxmc as mc
        >>> swap = mc.Swap(0.011, dates=[1 + k / 2 for k in range(9)], notional=100.0)
        >>> bermudan = mc.Swaption(swap, exercise=swap.dates[:-1])
        >>> f"{mc.price(mc.HullWhite(0.01, 0.03, 0.01), bermudan, key=jax.random.key(0)).value:.2f}"
        '1.89'
    """

    swap: Swap
    exercise: Float[Array, " n"] | None

    def __init__(self, swap: Swap, exercise: Numbers | None = None) -> None:
        require_instance("swap", swap, Swap, "a jaxmc.Swap")
        self.swap = swap
        self.exercise = None if exercise is None else as_numbers("exercise", exercise, 0, 1).reshape(-1)

    @property
    def times(self) -> Float[Array, " n"]:
        """Of exercise."""
        return self.swap.dates[:1] if self.exercise is None else self.exercise

    @property
    def maturity(self) -> Float[Array, ""]:
        return self.times[-1]

    @property
    def has_rights(self) -> bool:
        return len(self.times) > 1

    def checks(self) -> Iterator[Check]:
        yield from self.swap.checks()
        require_rank("exercise", self.times, 1)
        _, times, last = inspectable(self.times, self.swap.dates[-2])
        yield Check("exercise", "today or later. List only the times that are left", times, times >= 0)
        yield increasing("exercise", times)
        yield Check("exercise", "no later than the start of the swap's last period", times, times <= last + HALF_A_DAY)

    def as_cash_flows(self) -> Self:
        if self.has_rights:
            refuse_rights("a Bermudan Swaption")
        return self

    def bind(self, model: Dynamics) -> Self:
        require_bonds(self, model)
        return self

    def schedules(self) -> list[Dates]:
        return Dates.of_knots(self.times)

    def calendar(self, grid: Grid) -> BondPortfolio:
        """What the holder may enter on the next date."""
        slots = grid.slots(self.schedules()[0], self.maturity)
        rows = count_below(slots, jnp.arange(len(grid.times), dtype=slots.dtype))
        return take_rows(self.swap.remainder(self.times), jnp.minimum(rows, len(slots) - 1))

    def stripped(self) -> Self:
        return replaced(self, swap=None, exercise=self.times[-1:])

    def hints(self, outset: Outset) -> AmountHints:
        is_rate_known = (outset.calendar.bonds.slopes == 0).all()
        return AmountHints(cancellation=jnp.abs(self.swap.notional).max(), is_decided=is_rate_known)

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        return jnp.sqrt(jnp.where(self.times > 0, self.times, self.maturity).min())

    def settle(self, memory: None, market: Market, today: BondPortfolio) -> PresentValue:
        return market.discount * jnp.maximum(today.worth(market), 0)


def _as_terms(dates: Any, notional: Any, fixing: Any) -> tuple[Array, Array, Array | None]:
    fixing = None if fixing is None else as_numbers("fixing", fixing)
    return as_numbers("dates", dates, 1), as_numbers("notional", notional, 0, 1), fixing


def require_bonds(contract: object, model: Dynamics) -> None:
    if not model.has_bonds:
        needs = f"{type(contract).__name__} needs a `model` that prices bonds"
        raise ArgumentError("payoff", needs, f"got {model_name(model)}", "Use HullWhite, CIR or a known rate")
