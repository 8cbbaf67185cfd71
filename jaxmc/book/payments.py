"""The results of a trade that is paid some time after its maturity.

Rates are known today, so the delay only multiplies the contract's value by a forward discount factor. The contract is
priced without it, and so shares its program with those that are paid at once.
"""

import math
from typing import Any

import numpy as np

from jaxmc.book.market.curves import ZeroCurves, accrued
from jaxmc.book.outcomes import Outcome
from jaxmc.book.reading.booking import pays_early
from jaxmc.book.reading.trades import Trade
from jaxmc.book.valuation import GREEKS


def as_paid(trade: Trade, outcome: Outcome | None) -> Outcome | None:
    """`outcome` is that of the contract, paid as its amounts fall due."""
    if outcome is None or not trade.lag:
        return outcome
    discount, spread = _discount(trade)

    def delayed(value: Any, stderr: Any, bias: Any) -> list[Any]:
        doubt = spread * np.abs(value)
        return [(discount * part).tolist() for part in (np.asarray(value), np.hypot(stderr, doubt), bias + doubt)]

    price, stderr, low, high = outcome.figures
    greeks = [list(greek) for greek in outcome.greeks]
    if greeks:
        # The factor itself falls with the rate. Theta leaves forward rates in place, and so the factor too.
        rho, parts = greeks[GREEKS.index("rho")], (-price, stderr, outcome.bias)
        rho[:] = (own + trade.lag * part for own, part in zip(rho, parts, strict=True))
    paid, error, bias = delayed(price, stderr, outcome.bias)
    stretch = error / stderr if 0 < stderr < math.inf else discount
    ends = [paid + stretch * (end - price) for end in (low, high)]
    ladder = outcome.ladder and [delayed(*change) for change in outcome.ladder]
    greeks = [delayed(*greek) for greek in greeks]
    return outcome._replace(figures=[paid, error, *ends], greeks=greeks, bias=bias, ladder=ladder)


def _discount(trade: Trade) -> tuple[float, float]:
    """The factor from the maturity to the payment; and how far, relatively, that of an earlier amount may differ."""
    rate, maturity = trade.terms["rate"], trade.terms["maturity"]
    curve, knots = (rate.each[0], rate.times) if isinstance(rate, ZeroCurves) else (rate, ())
    starts = np.array([maturity, 0.0, *knots] if pays_early(trade.terms) else [maturity])
    logs = accrued(curve, starts + trade.lag) - accrued(curve, starts)
    return math.exp(-logs[0]), float(np.abs(logs - logs[0]).max())
