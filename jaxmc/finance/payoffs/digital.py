"""Digital options."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core.checks import Numbers, as_choice, as_numbers
from jaxmc.finance.market import Market
from jaxmc.finance.payoffs.base import AT_MATURITY, AmountHints, Outset, PresentValue, intrinsic
from jaxmc.finance.payoffs.crossing.kernel_smoothing import gap, ramp
from jaxmc.finance.payoffs.crossing.threshold import Threshold
from jaxmc.finance.payoffs.option import Option, option_inputs
from jaxmc.finance.payoffs.survival import KnockOut, Payment, Watch
from jaxmc.finance.payoffs.traits import Conditionable, Surviving
from jaxmc.finance.payoffs.underlyings import Underlying


class Digital(Option, Conditionable):
    """Pays at maturity if S ends above the strike (a call) or below it (a put).

    Args:
        pays: "cash" for one unit of cash, or "asset" for S.

    The other arguments are those of `European`.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.BlackScholes(100.0, 0.2, 0.05)
        >>> payoff = mc.Digital(strike=110.0, maturity=1.0)
        >>> f"{mc.price(model, payoff, key=jax.random.key(0), method=mc.Sobol()).value:.3f}"
        '0.354'
    """

    strike: Float[Array, "*strikes"]
    maturity: Float[Array, ""]
    kind: str = eqx.field(static=True)
    on: Underlying | None
    pays: str = eqx.field(static=True)
    _sign: Float[Array, ""] | None = eqx.field(init=False, repr=False)

    def __init__(
        self, strike: Numbers, maturity: Numbers, kind: str = "call", on: Underlying | None = None, pays: str = "cash"
    ) -> None:
        self.strike = as_numbers("strike", strike, *self.strike_ranks)
        self.maturity, self.kind, self.on, self._sign = option_inputs(maturity, kind, on)
        self.pays = as_choice("pays", pays, "cash", "asset")

    @property
    def discontinuity(self) -> str:
        return "a digital jumps at its strike"

    def continuous_form(self) -> Surviving | None:
        """It is a sure payment, knocked out at maturity. Each strike of a strip would need paths of its own."""
        if self.strikes is not None:
            return None
        threshold = Threshold(self.strike, -1 if self.kind == "call" else 1, self.underlying)
        payment = Payment(self.maturity, 1.0, self.underlying if self.pays == "asset" else None)
        return KnockOut(payment, (Watch(threshold, AT_MATURITY),)) if threshold.has_cut else None

    def hints(self, outset: Outset) -> AmountHints:
        is_unbounded = (self.kind, self.pays) == ("call", "asset")
        return AmountHints(is_unbounded, is_worthless=super().hints(outset).is_worthless)

    def settle(self, memory: None, market: Market, today: Any) -> PresentValue:
        underlying = self.underlying(market.spots)
        amount = market.discount * (underlying if self.pays == "asset" else 1)
        in_the_money = intrinsic(self.sign, underlying, self.strike) > 0
        if market.bandwidth is None:
            return jnp.where(in_the_money, amount, 0)
        gaps = gap(market, underlying, self.strike, self.underlying.gross(market.spots)) * self.sign
        width = market.bandwidth.underlying * market.bandwidth.capped(jnp.sqrt(self.maturity))
        return amount * ramp(gaps, width, in_the_money)
