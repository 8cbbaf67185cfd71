"""The barriers, Americans and Asians of a desk's book by QuantLib under local volatility, on one core.

It has no engine for autocallables, nor one for cliquets with caps. Its Dupire formula knows no cash dividends, so the
trades are on names that pay a yield.
"""

import math
import time

import QuantLib as ql

from benchmarks.desk_book import PILLARS, Row
from benchmarks.peers.with_quantlib import TODAY, curve

FAMILIES = "barrier", "american", "asian"
_STEPS, _NODES, _PATHS = 100, 200, 1 << 12


def process(items: list[Row], name: str) -> ql.GeneralizedBlackScholesProcess:
    """By Dupire's formula on a bicubic surface."""
    own = [row for row in items if row["name"] == name]
    spot, dividend = (next(row["value"] for row in own if row["item"] == item) for item in ("spot", "dividend_yield"))
    discounts = [1.0, *(math.exp(-rate * days / 365) for days, rate in PILLARS.items())]
    rate = ql.YieldTermStructureHandle(
        ql.DiscountCurve([TODAY + days for days in (0, *PILLARS)], discounts, ql.Actual365Fixed())
    )
    quotes = [row for row in own if row["item"] == "implied_vol"]
    days, strikes = sorted({int(row["time"][:-1]) for row in quotes}), sorted({row["strike"] for row in quotes})
    vols = ql.Matrix(len(strikes), len(days))
    for row in quotes:
        vols[strikes.index(row["strike"])][days.index(int(row["time"][:-1]))] = row["value"]
    surface = ql.BlackVarianceSurface(
        TODAY, ql.NullCalendar(), [TODAY + day for day in days], strikes, vols, ql.Actual365Fixed()
    )
    surface.setInterpolation("bicubic")
    surface.enableExtrapolation()
    market = ql.BlackVolTermStructureHandle(surface), rate, curve(dividend), ql.makeQuoteHandle(spot)
    local = ql.NoExceptLocalVolSurface(*market, surface.blackVol(1.0, spot))
    local.enableExtrapolation()
    return ql.GeneralizedBlackScholesProcess(*market[::-1], ql.LocalVolTermStructureHandle(local))


def priced(trade: Row, model: ql.GeneralizedBlackScholesProcess) -> tuple[float, float, float]:
    """The price of one, its standard error, and the seconds. Finite differences give no error."""
    start, days = time.perf_counter(), int(trade["maturity"][:-1])
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if trade["kind"] == "call" else ql.Option.Put, trade["strike"])
    expiry, grid = ql.EuropeanExercise(TODAY + days), (_STEPS, _NODES, 2, ql.FdmSchemeDesc.Douglas(), True)
    if trade["payoff"] == "american":
        option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + days))
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(model, *grid))
    elif "barrier" in trade:
        option = ql.BarrierOption(
            getattr(ql.Barrier, f"{trade['direction'].title()}Out"), trade["barrier"], 0.0, payoff, expiry
        )
        option.setPricingEngine(ql.FdBlackScholesBarrierEngine(model, *grid))
    else:
        dates = [TODAY + round(days * (index + 1) / trade["fixings"]) for index in range(trade["fixings"])]
        option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, expiry)
        option.setPricingEngine(
            ql.MCDiscreteArithmeticAPEngine(
                model, "pseudorandom", antitheticVariate=True, requiredSamples=_PATHS, seed=1
            )
        )
    value = option.NPV()
    return value, option.errorEstimate() if trade["payoff"] == "asian" else 0.0, time.perf_counter() - start
