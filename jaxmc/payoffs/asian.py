"""Options on an average."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.checks import Check, Numbers, as_choice, as_numbers
from jaxmc.grid import Dates, Grid
from jaxmc.models.base import Market
from jaxmc.payoffs.base import AT_MATURITY, intrinsic
from jaxmc.payoffs.option import Option, option_inputs
from jaxmc.payoffs.underlyings import Underlying


class Asian(Option):
    """A call or put on the average A of S over the fixings, paid at maturity.

    Args:
        strike: a call pays (A − strike)₊. With None the strike floats, and a call pays (S − A)₊ at maturity.
        fixings: a count n, for the times T/n, 2T/n … T, or increasing times from 0 to the maturity.
        average: "arithmetic" or "geometric".

    The other arguments are those of `European`.
    """

    strike: Float[Array, ""] | None
    maturity: Float[Array, ""]
    fixings: Dates
    kind: str = eqx.field(static=True)
    on: Underlying | None
    average: str = eqx.field(static=True)

    def __init__(
        self,
        strike: Numbers | None,
        maturity: Numbers,
        fixings: Numbers,
        kind: str = "call",
        on: Underlying | None = None,
        average: str = "arithmetic",
    ) -> None:
        self.strike = None if strike is None else as_numbers("strike", strike)
        self.maturity, self.kind, self.on = option_inputs(maturity, kind, on)
        self.fixings = Dates("fixings", fixings)
        self.average = as_choice("average", average, "arithmetic", "geometric")

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        yield from self.fixings.checks(self.maturity)

    def schedules(self) -> list[Dates]:
        return [AT_MATURITY, self.fixings]

    def calendar(self, grid: Grid) -> Float[Array, " points"]:
        return grid.marks(self.fixings, self.maturity)

    def start(self, market: Market) -> tuple[Array, Array]:
        # Summing departures from today's value, not the values, loses fewer digits over many fixings.
        origin = self._term(market)
        return origin[0], jnp.zeros_like(origin)

    def observe(self, memory: tuple[Array, Array], market: Market, today: Array) -> tuple[Array, Array]:
        origin, total = memory
        return origin, total + jnp.where(today > 0, today * (self._term(market) - origin), 0)

    def settle(self, memory: tuple[Array, Array], market: Market, calendar: Array) -> Float[Array, " paths"]:
        origin, total = memory
        mean = origin + total / calendar.sum()
        average = jnp.exp(mean) if self.average == "geometric" else mean
        if self.strike is None:
            return market.discount * intrinsic(self.kind, self.underlying(market), average)
        return market.discount * intrinsic(self.kind, average, self.strike)

    def _term(self, market: Market) -> Array:
        underlying = self.underlying(market)
        return jnp.log(underlying) if self.average == "geometric" else underlying
