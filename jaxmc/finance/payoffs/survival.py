"""The continuous form of a payoff that ends when a level is hit on a date."""

import functools
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import replaced
from jaxmc.core.numerics import working_dtype
from jaxmc.core.tracing import is_traced
from jaxmc.finance.grid import Dates, Grid
from jaxmc.finance.market import Bandwidth, Market, Shock
from jaxmc.finance.payoffs.base import CashFlows, PresentValue, accrued, without_dates
from jaxmc.finance.payoffs.crossing.band import Band
from jaxmc.finance.payoffs.crossing.threshold import Threshold
from jaxmc.finance.payoffs.traits import Smoothable, Surviving, continuous_form_of
from jaxmc.finance.payoffs.underlyings import Underlying
from jaxmc.finance.payoffs.wrapper import Wrapper


class Watch(eqx.Module):
    """A `Threshold` on some dates. A `side` that is an integer is part of the compiled program."""

    level: Float[Array, "*assets"]
    dates: Dates
    fixed_side: int | None = eqx.field(static=True)
    traced_side: Float[Array, ""] | None
    underlying: Underlying

    def __init__(self, threshold: Threshold, dates: Dates) -> None:
        (self.level, side, self.underlying), self.dates = threshold, dates
        self.fixed_side, self.traced_side = (side, None) if isinstance(side, int) else (None, side)

    @property
    def threshold(self) -> Threshold:
        return Threshold(self.level, self.fixed_side or self.traced_side, self.underlying)


class Payment(CashFlows, Smoothable):
    """Pays `amount` at maturity, times the underlying if there is one."""

    maturity: Float[Array, ""]
    amount: float = eqx.field(static=True)
    on: Underlying | None = None

    def settle(self, memory: None, market: Market, today: Any) -> PresentValue:
        units = jnp.ones_like(market.spots[0]) if self.on is None else self.on(market.spots)
        return market.discount * self.amount * units

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        return jnp.sqrt(self.maturity)


class _SurvivalMemory(NamedTuple):
    inner: Any
    withheld: PresentValue | None
    alive: Float[Array, " paths"]
    """The chance of no hit so far."""
    hit: Float[Array, " paths"] | None
    """1 − alive, added up on its own to keep its digits."""


class KnockOut(Wrapper, Surviving):
    """Pays `payoff` at maturity if none of the `watches` is hit.

    Otherwise it pays `rebate` at the first hit, and with `pays_if_hit` one unit at maturity.
    """

    payoff: CashFlows
    watches: tuple[Watch, ...]
    rebate: Float[Array, ""] | None
    pays_if_hit: bool = eqx.field(static=True)

    def __init__(
        self, payoff: CashFlows, watches: tuple[Watch, ...], rebate: Array | None = None, pays_if_hit: bool = False
    ) -> None:
        self.payoff, self.watches, self.rebate, self.pays_if_hit = payoff, watches, rebate, pays_if_hit

    def schedules(self) -> list[Dates]:
        return super().schedules() + [watch.dates for watch in self.watches]

    def calendar(self, grid: Grid) -> tuple[Any, list[Array]]:
        return super().calendar(grid), [grid.marks(watch.dates, self.maturity) > 0 for watch in self.watches]

    def stripped(self) -> Self:
        watches = [without_dates(watch) for watch in self.watches]
        if len(watches) == 1 and (side := watches[0].fixed_side):
            watches = [replaced(watches[0], fixed_side=None, traced_side=np.asarray(side, working_dtype()))]
        return replaced(super().stripped(), watches=tuple(watches))

    def start(self, market: Market) -> _SurvivalMemory:
        zeros = jnp.zeros_like(market.spots[0])
        return _SurvivalMemory(super().start(market), None, zeros + 1, zeros if self.pays_if_hit else None)

    def survive(self, memory: _SurvivalMemory, market: Market, shock: Shock, today: Any) -> tuple[Any, Array, Array]:
        levels = [watch.threshold for watch in self.watches]
        cuts = [level.cut(market, shock, is_watched) for level, is_watched in zip(levels, today[1], strict=True)]
        if len(levels) == 1:  # By symmetry one bound serves either side, at half the work of two.
            side = jnp.asarray(levels[0].side).astype(shock.normal.dtype)
            normal, lives, ends = Band(high=side * cuts[0]).draw(side * shock.normal)
            normal = side.astype(normal.dtype) * normal
        else:
            bands = (level.missed_in(cut) for level, cut in zip(levels, cuts, strict=True))
            normal, lives, ends = functools.reduce(Band.within, bands).draw(shock.normal)
        ended = memory.alive * ends
        due = jnp.zeros_like(ended) if self.rebate is None else self.rebate * market.discount * ended
        hit = None if memory.hit is None else memory.hit + ended
        return memory._replace(alive=memory.alive * lives, hit=hit), due, normal

    def observe(self, memory: _SurvivalMemory, market: Market, today: Any) -> tuple[Any, None]:
        inner, due = super().observe(memory.inner, market, today[0])
        return memory._replace(inner=inner, withheld=accrued(memory.withheld, due)), None

    def settle(self, memory: _SurvivalMemory, market: Market, today: Any) -> PresentValue:
        paid = share_of(memory.alive, accrued(memory.withheld, super().settle(memory.inner, market, today[0])))
        return paid if memory.hit is None else paid + market.discount * memory.hit


def knock_out(payoff: CashFlows, watch: Watch, rebate: Array) -> KnockOut:
    """Nested levels are survived together, unless a rebate depends on what a path does after it has hit one."""
    if is_traced(rebate) or rebate != 0:
        return KnockOut(payoff, (watch,), rebate)
    inner = continuous_form_of(payoff)
    if isinstance(inner, KnockOut) and inner.rebate is None and not inner.pays_if_hit:
        return replaced(inner, watches=(*inner.watches, watch))
    return KnockOut(payoff, (watch,))


def share_of(chance: Array, amount: Array) -> Array:
    """An amount that is not paid may be infinite."""
    return chance * jnp.where((chance == 0) & ~jnp.isfinite(amount), 0, amount)
