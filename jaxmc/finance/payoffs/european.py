"""European calls and puts."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxmc.core.checks import Numbers, as_numbers
from jaxmc.finance.market import Market
from jaxmc.finance.payoffs.base import PresentValue, intrinsic
from jaxmc.finance.payoffs.option import Option, option_inputs
from jaxmc.finance.payoffs.underlyings import Underlying


class European(Option):
    """Pays (S − strike)₊ for a call, or (strike − S)₊ for a put, at maturity.

    Args:
        strike: any finite number; a spread may have a strike of 0 or less. A list is a strip: its contracts are
            priced on the same paths, and the result has an entry for each.
        maturity: in years.
        kind: "call" or "put".
        on: how several assets become S: `Asset(index)`, `Basket()`, `BestOf()` or `WorstOf()`.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.BlackScholes(100.0, 0.2, 0.05)
        >>> payoff = mc.European(strike=100.0, maturity=1.0, kind="put")
        >>> f"{mc.price(model, payoff, key=jax.random.key(0), method=mc.Sobol()).value:.2f}"
        '5.57'
    """

    strike: Float[Array, "*strikes"]
    maturity: Float[Array, ""]
    kind: str = eqx.field(static=True)
    on: Underlying | None
    _sign: Float[Array, ""] | None = eqx.field(init=False, repr=False)

    def __init__(self, strike: Numbers, maturity: Numbers, kind: str = "call", on: Underlying | None = None) -> None:
        self.strike = as_numbers("strike", strike, *self.strike_ranks)
        self.maturity, self.kind, self.on, self._sign = option_inputs(maturity, kind, on)

    def settle(self, memory: None, market: Market, today: Any) -> PresentValue:
        return market.discount * intrinsic(self.sign, self.underlying(market.spots), self.strike)
