"""The caplet on the short rate."""

from collections.abc import Iterator
from typing import Self

from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Numbers, as_numbers
from jaxmc.finance.market import Market
from jaxmc.finance.models.base import Model
from jaxmc.finance.payoffs.base import Payoff, intrinsic, scalar_checks


class Caplet(Payoff):
    """Pays notional × (r − strike)₊ at maturity, where r is the short rate, discounted along the path."""

    strike: Float[Array, ""]
    maturity: Float[Array, ""]
    notional: Float[Array, ""]

    def __init__(self, strike: Numbers, maturity: Numbers, notional: Numbers = 1.0) -> None:
        self.strike, self.maturity = as_numbers("strike", strike), as_numbers("maturity", maturity)
        self.notional = as_numbers("notional", notional)

    def checks(self) -> Iterator[Check]:
        yield from scalar_checks(self.maturity, strike=self.strike, notional=self.notional)

    def bind(self, model: Model) -> Self:
        if not model.is_short_rate:
            raise ValueError(f"`payoff` Caplet needs a short-rate `model` such as CIR; got {type(model).__name__}")
        return self

    def cancelled(self, today: Market) -> Float[Array, ""]:
        return abs(self.notional * self.strike)

    def settle(self, memory: None, market: Market, calendar: None) -> Float[Array, " paths"]:
        return market.discount * self.notional * intrinsic("call", self.underlying(market), self.strike)
