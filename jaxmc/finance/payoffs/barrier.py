"""Barriers, watched on given dates or all the time."""

import functools
import math
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import Check, Numbers, as_choice, as_numbers, finite, replaced, require_rank
from jaxmc.core.numerics import fold_rows
from jaxmc.finance.grid import Dates, Grid
from jaxmc.finance.market import Blur, Market
from jaxmc.finance.models.base import Model, column
from jaxmc.finance.payoffs.base import Payoff, scalar_checks
from jaxmc.finance.payoffs.bridges import Track
from jaxmc.finance.payoffs.custom import CustomPayoff, as_payoff
from jaxmc.finance.payoffs.hits import Hits
from jaxmc.finance.payoffs.smoothing import gap, ramp, room_before, root_spacing

_NOT_HIT = -1.0
# For the mean discount at a hit within a single step. Shorter steps need fewer.
_NODES = 10


class Barrier(Payoff):
    """Another payoff, cancelled or brought to life by a touch of a level. Nest two for a double barrier.

    Args:
        payoff: what is paid if the contract is alive at maturity.
        level: a number, watched on the payoff's underlying (after `on`); or one per asset, where any hit counts.
        direction: "down" is hit at or below the level, "up" at or above it.
        knock: "out" or "in".
        dates: when the level is watched: a count n, for the times T/n, 2T/n … T, or increasing times from 0 to
            the maturity. None watches it continuously, from today.
        rebate: paid at the hit by a knock-out, and at maturity by a knock-in that was never hit.
    """

    payoff: Payoff
    level: Float[Array, "*assets"]
    direction: str = eqx.field(static=True)
    knock: str = eqx.field(static=True)
    dates: Dates | None
    rebate: Float[Array, ""]

    def __init__(
        self,
        payoff: Payoff | CustomPayoff,
        level: Numbers,
        direction: str = "down",
        knock: str = "out",
        dates: Numbers | None = None,
        rebate: Numbers = 0.0,
    ) -> None:
        self.payoff = as_payoff(payoff)
        self.level = as_numbers("level", level, 0, 1)
        self.direction = as_choice("direction", direction, "down", "up")
        self.knock = as_choice("knock", knock, "out", "in")
        self.dates = None if dates is None else Dates("dates", dates)
        self.rebate = as_numbers("rebate", rebate)

    def checks(self) -> Iterator[Check]:
        yield from self.payoff.checks()
        yield from scalar_checks(self.maturity, rebate=self.rebate)
        require_rank("level", self.level, 0, 1)
        yield finite("level", self.level)
        if self.dates is not None:
            yield from self.dates.checks(self.maturity)

    @property
    def maturity(self) -> Float[Array, ""]:
        return self.payoff.maturity

    @property
    def obstacle_to_derivatives(self) -> str | None:
        return self.payoff.obstacle_to_derivatives if self.dates is None else "a barrier on dates jumps at its level"

    @property
    def may_jump(self) -> bool:
        return self.dates is not None or self.payoff.may_jump

    @property
    def watches(self) -> int:
        return self.payoff.watches + (self.dates is None)

    @property
    def drivers(self) -> int:
        return self.payoff.drivers

    @property
    def is_unbounded(self) -> bool:
        return self.payoff.is_unbounded and (self.direction, self.knock) != ("up", "out")

    @property
    def reduces_assets(self) -> bool:
        return self.payoff.reduces_assets

    def underlying(self, market: Market) -> Float[Array, " paths"]:
        return self.payoff.underlying(market)

    def gross(self, market: Market) -> Float[Array, " paths"]:
        return self.payoff.gross(market)

    def cancelled(self, today: Market) -> Float[Array, ""]:
        return self.payoff.cancelled(today)

    def bind(self, model: Model) -> Self:
        payoff = self.payoff.bind(model)
        single_level_fits = model.assets == 1 or payoff.reduces_assets
        if np.shape(self.level) != (model.assets,) and not (np.ndim(self.level) == 0 and single_level_fits):
            allowed = f"one entry for each of {model.assets} assets" + (", or a number" if single_level_fits else "")
            raise ValueError(f"`level` must have {allowed}; got shape {np.shape(self.level)}")
        return replaced(self, payoff=payoff)

    def schedules(self) -> list[Dates]:
        return self.payoff.schedules() + ([] if self.dates is None else [self.dates])

    def calendar(self, grid: Grid) -> tuple[Any, Any]:
        """The inner payoff's; and whether each point is watched, with the root of the time to the nearest other."""
        if self.dates is None:
            return self.payoff.calendar(grid), None
        watched = grid.marks(self.dates, self.maturity) > 0
        return self.payoff.calendar(grid), (watched, root_spacing(grid.times, watched))

    def start(self, market: Market) -> tuple[Any, Any]:
        zeros = jnp.zeros_like(market.spots[0])
        # Where a hit is all or nothing, one array serves: the discount at the first hit, or `_NOT_HIT`.
        is_sharp = self.dates is not None and market.blur is None
        return self.payoff.start(market), zeros + _NOT_HIT if is_sharp else Hits(zeros, zeros)

    def observe(self, memory: tuple[Any, Any], market: Market, today: tuple[Any, Any]) -> tuple[Any, Any]:
        (inner, hits), (inner_today, look) = memory, today
        if not isinstance(hits, Hits):
            first_hit = look[0] & fold_rows(jnp.logical_or, self._are_hit(market)) & (hits == _NOT_HIT)
            hits = jnp.where(first_hit, market.discount, hits)
        elif look is not None:
            hits = hits.then(jnp.where(look[0], self._blurred_hits(market, look[1]), 0), _as_row(market.discount))
        elif market.bridge is not None:
            hits = hits.then(*self._hits_between(market))
        else:
            hits = hits.then(self._are_hit(market).astype(hits.chance.dtype), _as_row(market.discount))
        return self.payoff.observe(inner, market, inner_today), hits

    def settle(self, memory: tuple[Any, Any], market: Market, calendar: tuple[Any, Any]) -> Float[Array, " paths"]:
        inner, hits = memory
        amount = self.payoff.settle(inner, market, calendar[0])
        if not isinstance(hits, Hits):
            hits = Hits((hits != _NOT_HIT).astype(amount.dtype), jnp.maximum(hits, 0))
        if self.knock == "out":
            return _share(1 - hits.chance, amount) + self.rebate * hits.paid
        return _share(hits.chance, amount) + self.rebate * market.discount * (1 - hits.chance)

    def is_decided(self, today: Market, calendar: tuple[Any, Any]) -> Bool[Array, ""]:
        watched = True if calendar[1] is None else calendar[1][0][0]
        return self._are_hit(today).any() & watched & (self.knock == "out")

    def clearance(self, today: Market, unit: Blur) -> Float[Array, ""]:
        scale = unit.assets.max() if self._watches_underlying else unit.assets
        room = room_before(self._gaps(today), scale, self.dates, self.maturity)
        return jnp.minimum(self.payoff.clearance(today, unit), room)

    @property
    def _watches_underlying(self) -> bool:
        return self.level.ndim == 0 and self.reduces_assets

    def _are_hit(self, market: Market) -> Bool[Array, "rows paths"]:
        if self._watches_underlying:
            values, level = self.underlying(market)[None], self.level
        else:
            values, level = market.coordinates, market.coordinates_of(column(self.level))
        return values <= level if self.direction == "down" else values >= level

    def _gaps(self, market: Market) -> Float[Array, "rows paths"]:
        if self._watches_underlying:
            return gap(market, self.underlying(market), self.level, self.gross(market))[None]
        return market.coordinates - market.coordinates_of(column(self.level))

    def _blurred_hits(self, market: Market, root_time: Array) -> Float[Array, "rows paths"]:
        assert market.blur is not None
        width = root_time * (market.blur.underlying if self._watches_underlying else market.blur.assets)
        return ramp(self._gaps(market) * (-1 if self.direction == "down" else 1), width, self._are_hit(market))

    def _hits_between(self, market: Market) -> tuple[Array, Array]:
        """The chance of a hit since the last date, and the mean discount at such a hit."""
        assert market.bridge is not None
        if self._watches_underlying:
            track, level = Track.of(self.underlying, market), self.level
        else:
            track, level = Track.of_assets(market), market.coordinates_of(column(self.level))
        track, before = track.above(level, 1 if self.direction == "down" else -1), _as_row(market.bridge.start.discount)
        if self.knock == "in":
            return track.chance_of_zero(), before
        growth = functools.partial(track.growth_to_zero, jnp.log(_as_row(market.discount) / before))
        nodes = math.ceil(_NODES / market.bridge.steps**0.5)
        discount = lax.cond(
            _matters(self.rebate) > 0, lambda: before * growth(nodes), lambda: jnp.zeros_like(track.end)
        )
        return track.chance_of_zero(), discount


@jax.custom_jvp
def _matters(rebate: Array) -> Array:
    """Positive unless the rebate is 0 and is not being differentiated."""
    return jnp.abs(rebate)


_matters.defjvp(lambda primals, _: (jnp.ones_like(primals[0]), jnp.zeros_like(primals[0])))


def _as_row(values: Float[Array, "#paths"]) -> Float[Array, "1 #paths"]:
    return values.reshape(1, -1)


def _share(chance: Array, amount: Array) -> Array:
    """An amount that is not paid may be infinite."""
    return chance * jnp.where((chance == 0) & ~jnp.isfinite(amount), 0, amount)
