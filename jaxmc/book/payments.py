"""The results of a trade that is paid some time after its maturity.

Rates are known today, so the delay only multiplies the contract's value by a forward discount factor. The contract is
priced without it, and so shares its program with those that are paid at once.
"""

import math

import numpy as np

from jaxmc.book.amounts import Amount, packed, total
from jaxmc.book.market.curves import ZeroCurves, accrued
from jaxmc.book.outcomes import Outcome
from jaxmc.book.reading.booking import pays_early
from jaxmc.book.reading.contracts import Terms
from jaxmc.book.reading.trades import Trade
from jaxmc.book.valuation import GREEKS


def as_paid(trade: Trade, outcome: Outcome | None) -> Outcome | None:
    """`outcome` is that of the contract, paid as its amounts fall due."""
    if outcome is None or not trade.lag:
        return outcome
    discount, spread = discount_of(trade.terms, trade.lag)

    def delayed(amount: Amount) -> Amount:
        return amount.widened(spread).times(discount)

    price, greeks, (_, stderr, low, high) = outcome.price, list(map(Amount.of, outcome.greeks)), outcome.figures
    if greeks:
        # The factor itself falls with the rate. Theta leaves forward rates in place, and so the factor too.
        rho = GREEKS.index("rho")
        greeks[rho] = total([greeks[rho], price.times(-trade.lag)])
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


def discount_of(terms: Terms, lag: float) -> tuple[float, float]:
    """The factor from the maturity to the payment; and how far, relatively, that of an earlier amount may differ."""
    rate, maturity = terms["rate"], terms["maturity"]
    curve, knots = (rate.each[0], rate.times) if isinstance(rate, ZeroCurves) else (rate, ())
    starts = np.array([maturity, 0.0, *knots] if pays_early(terms) else [maturity])
    logs = accrued(curve, starts + lag) - accrued(curve, starts)
    return math.exp(-logs[0]), float(np.abs(logs - logs[0]).max())
