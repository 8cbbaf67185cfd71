"""Closed forms and QuantLib's prices under Hull-White."""

import numpy as np
import QuantLib as ql
from scipy import integrate, optimize, special, stats

from tests.oracles import TODAY
from tests.support import black

_DAYS = ql.Thirty360(ql.Thirty360.BondBasis)


def _integral(function, end, knots):
    inside = [knot for knot in knots if 0 < knot < end]
    return integrate.quad(function, 0, end, points=inside or None, epsabs=1e-13, epsrel=1e-12)[0]


def _stepwise(curve):
    """A number or (times, values), as a function of time; and its knots."""
    times, values = curve if isinstance(curve, tuple) else ([], [curve])
    return lambda t: values[min(np.searchsorted(times, t), len(values) - 1)], times


def discount(rate, time):
    function, knots = _stepwise(rate)
    return np.exp(-_integral(function, time, knots))


def _slope(reversion, span):
    return span * special.exprel(-reversion * span)


def swaption(rate, reversion, vol, fixed_rate, dates, kind="payer"):
    """Jamshidian's price, for a notional of 1. With one period it is a caplet."""
    (vol, knots), start, dates = _stepwise(vol), dates[0], np.asarray(dates)
    variance = _integral(lambda t: (vol(t) * np.exp(-reversion * (start - t))) ** 2, start, knots)
    deviations, sign = _slope(reversion, dates - start) * variance**0.5, 1 if kind == "payer" else -1
    flows = np.r_[1, -fixed_rate * np.diff(dates)] - (dates == dates[-1])
    flows *= [discount(rate, time) for time in dates]
    cut = optimize.brentq(lambda z: flows @ np.exp(-deviations * z - deviations**2 / 2), -200, 200, xtol=1e-14)
    return sign * flows @ stats.norm.sf(sign * (cut + deviations))


def added_variance(reversion, rate_vol, maturity, vol=0.0, correlation=0.0):
    """What the rate adds to the variance of the logarithm of the forward."""
    (rate_vol, knots), (vol, more) = _stepwise(rate_vol), _stepwise(vol)

    def density(t):
        of_bond = rate_vol(t) * _slope(reversion, maturity - t)
        return of_bond * (of_bond + 2 * correlation * vol(t))

    return _integral(density, maturity, [*knots, *more])


def hybrid_call(spot, vol, rate, reversion, rate_vol, correlation, strike, maturity, dividend=0.0):
    """Merton's formula for a lognormal asset under Gaussian rates."""
    (function, knots), bond = _stepwise(vol), discount(rate, maturity)
    variance = _integral(lambda t: function(t) ** 2, maturity, knots)
    variance += added_variance(reversion, rate_vol, maturity, vol, correlation)
    return black(spot * np.exp(-dividend * maturity) / bond, strike, variance**0.5, bond)


def _date(time):
    return TODAY + ql.Period(round(12 * time), ql.Months)


def bermudan(rate, reversion, vol, fixed_rate, dates, kind="payer", grid=(1000, 1000)):
    """By finite differences, on every date but the last. The dates are whole months, evenly spaced."""
    curve = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, _DAYS))
    calendar, rule = ql.NullCalendar(), ql.Unadjusted
    tenor, schedule = ql.Period(round(12 * (dates[1] - dates[0])), ql.Months), ql.Schedule(list(map(_date, dates)))
    index = ql.IborIndex("floating", tenor, 0, ql.EURCurrency(), calendar, rule, False, _DAYS, curve)
    side = ql.Swap.Payer if kind == "payer" else ql.Swap.Receiver
    swap = ql.VanillaSwap(side, 1.0, schedule, fixed_rate, _DAYS, schedule, index, 0.0, _DAYS, rule)
    option = ql.Swaption(swap, ql.BermudanExercise(list(map(_date, dates[:-1]))))
    option.setPricingEngine(ql.FdHullWhiteSwaptionEngine(ql.HullWhite(curve, reversion, vol), *grid, 0, 1e-8))
    return option.NPV()
