"""Barriers, watched on given dates or all the time."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import Check, Numbers, as_choice, as_numbers, finite, known, replaced, require_rank
from jaxmc.core.elementary import log
from jaxmc.core.errors import ArgumentError
from jaxmc.core.numerics import fold_rows, safe_ratio, working_dtype
from jaxmc.core.tracing import is_traced
from jaxmc.finance.grid import Dates, Grid
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.payoffs.base import (
    AmountHints,
    CashFlows,
    Corridor,
    Monitors,
    Outset,
    Payoff,
    PresentValue,
    accrued,
    cash_flows_of,
    scalar_checks,
)
from jaxmc.finance.payoffs.crossing.hits import any_hit
from jaxmc.finance.payoffs.crossing.threshold import Threshold, first_hits, looks_for_first_hit
from jaxmc.finance.payoffs.life.history import ContractHistory, Past, dates_of, has_expired
from jaxmc.finance.payoffs.life.remainder import for_model, has_ended, remainder_of, with_changes
from jaxmc.finance.payoffs.life.replay import Life, replay_barrier
from jaxmc.finance.payoffs.survival import Watch, knock_out, share_of
from jaxmc.finance.payoffs.traits import REPORTED_PERIODS, Conditionable, Instalments, Surviving
from jaxmc.finance.payoffs.wrapper import Wrapper

# For the mean discount at a hit within a single step. Shorter steps need fewer.
_NODES = 10


class _BarrierMemory(NamedTuple):
    inner: Any
    withheld: PresentValue | None
    """What has fallen due under the inner payoff, which is paid only if the barrier lets it be."""
    hit: Bool[Array, " paths"] | Float[Array, " paths"]
    """Whether the level has been hit; or, between dates or when it is smoothed, the chance of that."""
    reached: Float[Array, "rows paths"] | None
    """For `first_hits`, when dates are smoothed."""


class Barrier(Wrapper, Conditionable, Instalments):
    """Another payoff, cancelled or brought to life by a touch of a level. Nest two for a double barrier.

    Args:
        payoff: what is paid if the contract is alive at maturity.
        level: a number, watched on the payoff's underlying (after `on`); or one per asset, where any hit counts.
        direction: "down" is hit at or below the level, "up" at or above it.
        knock: "out" or "in".
        dates: when the level is watched: a count n, for the times T/n, 2T/n … T, or increasing times from 0 to
            the maturity. None watches it continuously, from today.
        rebate: paid at the hit by a knock-out, and at maturity by a knock-in that was never hit.
        past: a dict from past times to the spots then, for a contract that has begun. Listed dates may then be
            negative, and the state is worked out from those fixings.
            It serves the barrier alone: a `payoff` that depends on the path needs its own.
        start: when it began. A continuous watch has seen the fixings since: by default all of them.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.BlackScholes(100.0, 0.2, 0.05)
        >>> payoff = mc.Barrier(mc.European(100.0, 1.0), level=90.0, direction="down", knock="out")
        >>> f"{mc.price(model, payoff, key=jax.random.key(0), method=mc.Sobol()).value:.2f}"
        '8.67'
    """

    payoff: CashFlows
    level: Float[Array, "*assets"]
    direction: str = eqx.field(static=True)
    knock: str = eqx.field(static=True)
    dates: Dates | None
    rebate: Float[Array, ""]
    _side: Float[Array, ""] | None = eqx.field(init=False, repr=False)
    """In place of the `direction`, once it is `stripped`."""
    _was_hit: Float[Array, ""] | None = eqx.field(init=False, repr=False)
    """1 or 0, for a knock-in whose past is traced."""
    _history: ContractHistory | None = eqx.field(repr=False)

    def __init__(
        self,
        payoff: Payoff,
        level: Numbers,
        direction: str = "down",
        knock: str = "out",
        dates: Numbers | None = None,
        rebate: Numbers = 0.0,
        *,
        past: Past | None = None,
        start: float | None = None,
        _history: ContractHistory | None = None,
    ) -> None:
        self.payoff = cash_flows_of(payoff)
        self.level = as_numbers("level", level, 0, 1)
        self.direction = as_choice("direction", direction, "down", "up")
        self.knock = as_choice("knock", knock, "out", "in")
        self._history = ContractHistory.of(past, start, self.maturity, _history)
        self.dates = None if dates is None else dates_of("dates", dates, self.maturity, self._history)
        self.rebate, self._side, self._was_hit = as_numbers("rebate", rebate), None, None

    def checks(self) -> Iterator[Check]:
        if has_expired(self._history):
            return
        yield from super().checks()
        yield from scalar_checks(self.maturity, rebate=self.rebate)
        require_rank("level", self.level, 0, 1)
        yield finite("level", self.level)
        if self.dates is not None:
            yield from self.dates.checks(self.maturity)

    def bind(self, model: Dynamics) -> Any:
        if self._history is not None:
            return self._seasoned(for_model(self._history, model), model)
        bound = super().bind(model)
        self._require_fit(model)
        return bound

    def _require_fit(self, model: Dynamics) -> None:
        shape = np.shape(self.level)
        single_level_fits = model.assets == 1 or self.underlying.reduces_assets
        if shape != (model.assets,) and not (shape == () and single_level_fits):
            allowed = f"one entry for each of {model.assets} assets" + (", or a number" if single_level_fits else "")
            raise ArgumentError("level", f"must have {allowed}", f"got shape {shape}", shape=shape)

    def _seasoned(self, history: ContractHistory, model: Dynamics) -> CashFlows:
        """The payoff is bound only if it is still alive, so that its fixings after a knock-out are not demanded."""
        self._require_fit(model)
        if has_expired(history):
            return remainder_of(Life({}, False), self)
        # A note's underlying has its reference only once it is bound.
        on = self.payoff.bind(model).underlying if _has_reference(self.payoff) else self.underlying
        on.require_assets(model.assets)
        life = replay_barrier(history, on, vars(self))
        if has_ended(life):
            return remainder_of(life, self)
        was_hit, rest = life.changes["was_hit"], with_changes(self, life.changes)
        if life.changes["is_over"] or (not is_traced(was_hit) and was_hit):
            rest = self.payoff
        elif self.knock == "in" and is_traced(was_hit):
            rest = with_changes(rest, {"_was_hit": was_hit})
        return remainder_of(life, rest.bind(model))

    def schedules(self) -> list[Dates]:
        return super().schedules() + ([] if self.dates is None else [self.dates])

    def calendar(self, grid: Grid) -> tuple[Any, Any]:
        return super().calendar(grid), None if self.dates is None else looks_for_first_hit(
            grid, self.dates, self.maturity
        )

    def stripped(self) -> Self:
        return replaced(super().stripped(), direction="", _side=np.asarray(self._threshold.side, working_dtype()))

    def start(self, market: Market) -> _BarrierMemory:
        is_sharp = self.dates is not None and market.bandwidth is None
        reached = (
            None if is_sharp or self.dates is None else 0 * self._threshold.are_hit(market).astype(working_dtype())
        )
        hit = jnp.zeros_like(market.spots[0], bool if is_sharp else None)
        if self._was_hit is not None:
            hit = jnp.full_like(hit, self._was_hit.astype(hit.dtype))
        return _BarrierMemory(super().start(market), None, hit, reached)

    def observe(self, memory: _BarrierMemory, market: Market, today: tuple[Any, Any]) -> tuple[Any, PresentValue]:
        (inner, due), look = super().observe(memory.inner, market, today[0]), today[1]
        reached = memory.reached
        if memory.hit.dtype == bool:
            hit = memory.hit | (look[0] & fold_rows(jnp.logical_or, self._threshold.are_hit(market)))
            unit_at_hit = jnp.where(hit & ~memory.hit, market.discount, 0)
        else:
            if look is None:
                chances, discounts = self._chances_of_hits(market)
            else:
                chances, reached = first_hits(self._threshold.chances(market, look[1]), look, reached)
                discounts = _as_row(market.discount)
            chance, discount = any_hit(chances, discounts)
            first = (1 - memory.hit) * (market.drawn(chance, self._threshold.side) if look is None else chance)
            hit, unit_at_hit = memory.hit + first, first * discount
        rebate = self.rebate * unit_at_hit if self.knock == "out" else jnp.zeros_like(unit_at_hit)
        return _BarrierMemory(inner, accrued(memory.withheld, due), hit, reached), rebate

    def settle(self, memory: _BarrierMemory, market: Market, today: tuple[Any, Any]) -> PresentValue:
        amount = accrued(memory.withheld, super().settle(memory.inner, market, today[0]))
        chance = memory.hit.astype(amount.dtype)
        if self.knock == "out":
            return share_of(1 - chance, amount)
        return share_of(chance, amount) + self.rebate * market.discount * (1 - chance)

    def early_dates(self) -> tuple[list[Dates], list[Dates]]:
        dates = [self.dates or REPORTED_PERIODS] if self.knock == "out" else []
        return dates if known(self.rebate) != 0 else [], dates

    def standing(self, memory: _BarrierMemory) -> tuple[Any, Any]:
        return 1 - memory.hit.astype(working_dtype()) if self.knock == "out" else 1.0, 0.0

    def continuous_form(self) -> Surviving | None:
        """A knock-in has none: its paths must go on from either side of the level."""
        if self.dates is None or self.knock == "in" or not self._threshold.has_cut:
            return None
        return knock_out(self.payoff, Watch(self._threshold, self.dates), self.rebate)

    @property
    def monitors(self) -> Monitors:
        return Monitors(super().monitors.levels + (self.dates is None), super().monitors.drivers)

    @property
    def discontinuity(self) -> str | None:
        return super().discontinuity if self.dates is None else "a barrier on dates jumps at its level"

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        radius = self._threshold.smooth_radius(today, unit, side, self.dates, self.maturity)
        return jnp.minimum(super().smooth_radius(today, unit, side), radius)

    def quiet_time(self, today: Market, unit: Bandwidth) -> Float[Array, ""]:
        own = self._threshold.quiet_time(today, unit, self.dates, self.maturity)
        return jnp.minimum(super().quiet_time(today, unit), own)

    def hints(self, outset: Outset) -> AmountHints:
        today, (calendar, look), corridor, spread = outset
        is_out, is_down = self.knock == "out", self.direction == "down"
        is_dead = self._threshold.are_hit(today).any() & (True if look is None else look[0][0]) & is_out
        never_pays = is_dead
        if self.level.ndim == 0 or (self.level.size == 1 and not self.underlying.reduces_assets):
            level = self.level.reshape(())
            if is_out:
                corridor = self._narrowed(corridor, level)
                never_pays |= corridor.final_low >= corridor.final_high
            else:
                never_pays = level <= corridor.low if is_down else level >= corridor.high
                never_pays &= self._was_hit is None or self._was_hit == 0
        inner = super().hints(Outset(today, calendar, corridor, spread))
        condition = inner.level_condition
        if is_out and self.dates is None:
            # What survives is in proportion to the distance from a near level. A rebate is paid however near that is.
            rebate_share = jnp.abs(self.rebate) / jnp.maximum(jnp.abs(self.underlying(today.spots)[0]), 1)
            condition += safe_ratio(1, self._threshold.clearance(today) + spread * jnp.minimum(rebate_share, 1))
        return AmountHints(
            is_unbounded=inner.is_unbounded & (is_down or not is_out),
            cancellation=inner.cancellation,
            level_condition=condition,
            is_decided=is_dead,
            is_worthless=(self.rebate == 0) & (never_pays | inner.is_worthless),
            seems_continuous=inner.seems_continuous and self.dates is None,
        )

    def _narrowed(self, corridor: Corridor, level: Array) -> Corridor:
        """For the paths that never hit the level."""
        is_down, always = self.direction == "down", self.dates is None
        at_maturity = self.dates is None or self.dates.values(self.maturity)[-1] >= self.maturity

        def bound(old: Any, applies: Any) -> Array:
            return jnp.where(applies, jnp.maximum(old, level) if is_down else jnp.minimum(old, level), old)

        if is_down:
            return corridor._replace(low=bound(corridor.low, always), final_low=bound(corridor.final_low, at_maturity))
        return corridor._replace(high=bound(corridor.high, always), final_high=bound(corridor.final_high, at_maturity))

    @property
    def _threshold(self) -> Threshold:
        side = self._side if self._side is not None else -1 if self.direction == "down" else 1
        return Threshold(self.level, side, self.underlying)

    def _chances_of_hits(self, market: Market) -> tuple[Array, Array]:
        """For each level, the chance of a hit since the last grid point, and the mean discount at such a hit."""
        if market.bridge is not None:
            return self._hits_between(market)
        return self._threshold.are_hit(market).astype(market.spots.dtype), _as_row(market.discount)

    def _hits_between(self, market: Market) -> tuple[Array, Array]:
        assert market.bridge is not None
        bridge, before = self._threshold.bridge(market), _as_row(market.bridge.start.discount)
        if self.knock == "in":
            return bridge.chance_of_zero(), before
        growth = functools.partial(bridge.growth_to_zero, log(_as_row(market.discount) / before))
        nodes = math.ceil(_NODES / (market.bridge.steps or 1) ** 0.5)
        discount = lax.cond(
            _matters(self.rebate) > 0, lambda: before * growth(nodes), lambda: jnp.zeros_like(bridge.end)
        )
        return bridge.chance_of_zero(), discount


@jax.custom_jvp
def _matters(rebate: Array) -> Array:
    """Positive unless the rebate is 0 and is not being differentiated."""
    return jnp.abs(rebate)


_matters.defjvp(lambda primals, _: (jnp.ones_like(primals[0]), jnp.zeros_like(primals[0])))


def _has_reference(payoff: CashFlows) -> bool:
    return _has_reference(payoff.payoff) if isinstance(payoff, Wrapper) else hasattr(payoff, "reference")


def _as_row(values: Float[Array, "#paths"]) -> Float[Array, "1 #paths"]:
    return values.reshape(1, -1)
