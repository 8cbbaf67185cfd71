"""Barriers watched on given dates."""

from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.checks import Check, Numbers, as_choice, as_numbers, finite, refuse, require_instance, require_rank
from jaxmc.grid import Dates, Grid
from jaxmc.models.base import Market, Model
from jaxmc.numerics import fold_rows
from jaxmc.payoffs.base import Payoff, scalar_checks

_NOT_HIT = -1.0


class Barrier(Payoff):
    """Another payoff, cancelled or brought to life by a touch of a level. Nest two for a double barrier.

    Args:
        payoff: what is paid if the contract is alive at maturity.
        level: a number, watched on the payoff's underlying (after `on`); or one per asset, where any hit counts.
        direction: "down" is hit at or below the level, "up" at or above it.
        knock: "out" or "in".
        dates: when the level is watched: a count n, for the times T/n, 2T/n … T, or increasing times from 0 to
            the maturity. None stands for continuous monitoring, which is not supported.
        rebate: paid at the hit by a knock-out, and at maturity by a knock-in that was never hit.
    """

    payoff: Payoff
    level: Float[Array, "*assets"]
    direction: str = eqx.field(static=True)
    knock: str = eqx.field(static=True)
    dates: Dates
    rebate: Float[Array, ""]

    def __init__(
        self,
        payoff: Payoff,
        level: Numbers,
        direction: str = "down",
        knock: str = "out",
        dates: Numbers | None = None,
        rebate: Numbers = 0.0,
    ) -> None:
        require_instance("payoff", payoff, Payoff, "a payoff such as jaxmc.European(...)")
        self.payoff = payoff
        self.level = as_numbers("level", level, 0, 1)
        self.direction = as_choice("direction", direction, "down", "up")
        self.knock = as_choice("knock", knock, "out", "in")
        if dates is None:
            refuse("dates", "a count or a list of times, since continuous monitoring is not supported", dates)
        self.dates = Dates("dates", dates)
        self.rebate = as_numbers("rebate", rebate)

    @property
    def maturity(self) -> Float[Array, ""]:
        return self.payoff.maturity

    @property
    def obstacle_to_derivatives(self) -> str:
        return "a barrier option jumps at its level"

    def checks(self) -> Iterator[Check]:
        yield from self.payoff.checks()
        yield from scalar_checks(self.maturity, rebate=self.rebate)
        require_rank("level", self.level, 0, 1)
        yield finite("level", self.level)
        yield from self.dates.checks(self.maturity)

    def bind(self, model: Model) -> Self:
        payoff = self.payoff.bind(model)
        single_level_fits = model.assets == 1 or payoff.reduces_assets
        if np.shape(self.level) != (model.assets,) and not (np.ndim(self.level) == 0 and single_level_fits):
            allowed = f"one entry for each of {model.assets} assets" + (", or a number" if single_level_fits else "")
            raise ValueError(f"`level` must have {allowed}; got shape {np.shape(self.level)}")
        return self if payoff is self.payoff else eqx.tree_at(lambda barrier: barrier.payoff, self, payoff)

    def schedules(self) -> list[Dates]:
        return [*self.payoff.schedules(), self.dates]

    def calendar(self, grid: Grid) -> tuple[Any, Array]:
        return self.payoff.calendar(grid), grid.marks(self.dates, self.maturity) > 0

    def start(self, market: Market) -> tuple[Any, Array]:
        # One array serves as the flag and the rebate's discount: that of the first hit, or `_NOT_HIT`.
        return self.payoff.start(market), jnp.full_like(market.spots[0], _NOT_HIT)

    def observe(self, memory: tuple[Any, Array], market: Market, today: tuple[Any, Array]) -> tuple[Any, Array]:
        (inner, discount_at_hit), (inner_today, watched) = memory, today
        first_hit = watched & self._is_hit(market) & (discount_at_hit == _NOT_HIT)
        return self.payoff.observe(inner, market, inner_today), jnp.where(first_hit, market.discount, discount_at_hit)

    def settle(self, memory: tuple[Any, Array], market: Market, calendar: tuple[Any, Array]) -> Float[Array, " paths"]:
        inner, discount_at_hit = memory
        amount, untouched = self.payoff.settle(inner, market, calendar[0]), discount_at_hit == _NOT_HIT
        if self.knock == "out":
            return jnp.where(untouched, amount, self.rebate * discount_at_hit)
        return jnp.where(untouched, self.rebate * market.discount, amount)

    def cancelled(self, today: Market) -> Float[Array, ""]:
        return self.payoff.cancelled(today)

    def underlying(self, market: Market) -> Float[Array, " paths"]:
        return self.payoff.underlying(market)

    @property
    def reduces_assets(self) -> bool:
        return self.payoff.reduces_assets

    def _is_hit(self, market: Market) -> Bool[Array, " paths"]:
        values, level = market.spots, self.level.reshape(-1, 1)
        if self.level.ndim == 0 and self.reduces_assets:
            values = self.underlying(market)[None]
        elif market.log_spots is not None:
            values, level = market.log_spots, jnp.log(jnp.maximum(level, 0))
        return fold_rows(jnp.logical_or, values <= level if self.direction == "down" else values >= level)
