"""A lag in business days is longer over a weekend, so each date of a note has a discount of its own."""

import numpy as np

from jaxmc.book.market.curves import accrued, curve_of
from jaxmc.book.reading.booking import Booking
from jaxmc.book.reading.contracts import Terms


def with_delays(booking: Booking) -> Terms:
    """The term `delays` has the discount over each date's lag, as a share of that over the maturity's."""
    terms = booking.terms
    if booking.delay is None or terms["payoff"] != "autocallable" or not isinstance(terms["dates"], tuple):
        return terms
    curve, times = curve_of(terms["rate"]), (*terms["dates"], terms["maturity"])
    logs = accrued(curve, np.array(booking.paid_at(times))) - accrued(curve, np.array(times))
    return terms | {"delays": tuple(np.exp(logs[-1] - logs[:-1]).tolist())}
