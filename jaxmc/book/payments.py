"""The results of a trade that is paid some time after its maturity.

Rates are known today, so the delay only multiplies the contract's value by a forward discount factor. The contract is
priced without it, and so shares its program with those that are paid at once.
"""

import math

import numpy as np

from jaxmc.book.amounts import Amount, packed, total
from jaxmc.book.life.dues import with_dues
from jaxmc.book.market.curves import ZeroCurves, accrued
from jaxmc.book.outcomes import Outcome
from jaxmc.book.reading.booking import pays_early
from jaxmc.book.reading.contracts import Terms
from jaxmc.book.reading.trades import Trade
from jaxmc.book.valuation import GREEKS


def as_paid(trade: Trade, outcome: Outcome | None) -> Outcome | None:
    """`outcome` is that of the contract, paid as its amounts fall due, and without those that are already known."""
    return outcome and with_dues(trade, _delayed(trade, outcome) if trade.lag else outcome)


def _delayed(trade: Trade, outcome: Outcome) -> Outcome:
    discount, spread = discount_of(trade.terms, trade.lag, trade.other_lags)
    spread = 0.0 if "delays" in trade.terms else spread

    def delayed(amount: Amount) -> Amount:
        return amount.widened(spread).times(discount)

    price, greeks, (_, stderr, low, high) = outcome.price, list(map(Amount.of, outcome.greeks)), outcome.figures
    if greeks:
        # The factor itself falls with the rate. Theta leaves forward rates in place, and so the factor too.
        rho = GREEKS.index("rho")
        doubt = abs(price.value) * lag_range(trade)
        greeks[rho] = total([greeks[rho], price.times(-trade.lag), Amount(0.0, doubt, doubt)])
    paid = delayed(price)
    stretch = paid.stderr / stderr if 0 < stderr < math.inf else discount
    return outcome._replace(
        figures=[
            float(paid.value),
            float(paid.stderr),
            *(float(paid.value + stretch * (end - price.value)) for end in (low, high)),
        ],
        greeks=[delayed(greek).stored() for greek in greeks],
        bias=float(paid.bias),
        ladder=outcome.ladder and [delayed(Amount.of(change)).stored() for change in outcome.ladder],
        shared=None if paid.shared is None else packed(paid.shared),
    )


def lag_range(trade: Trade) -> float:
    """How far the lag of an earlier payment may be from that at maturity."""
    return max((abs(lag - trade.lag) for lag in trade.other_lags), default=0.0)


def discount_of(terms: Terms, lag: float, other_lags: tuple[float, ...] = ()) -> tuple[float, float]:
    """The factor from the maturity to the payment; and how far, relatively, that of an earlier amount may differ."""
    rate, maturity = terms["rate"], terms["maturity"]
    curve, knots = (rate.each[0], rate.times) if isinstance(rate, ZeroCurves) else (rate, ())
    starts = np.array([maturity, 0.0, *knots] if pays_early(terms) else [maturity])
    logs = np.concatenate([accrued(curve, starts + own) - accrued(curve, starts) for own in (lag, *other_lags)])
    return math.exp(-logs[0]), float(np.abs(logs - logs[0]).max())
