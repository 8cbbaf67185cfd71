"""Independent prices: QuantLib's analytic engines, and Merton's series. Times are whole days on Actual/360."""

import numpy as np
import QuantLib as ql
from scipy import stats

from tests.support import black

TODAY, DAYS = ql.Date(2, 1, 2025), ql.Actual360()
ql.Settings.instance().evaluationDate = TODAY
KINDS = {"call": ql.Option.Call, "put": ql.Option.Put}


def _date(time):
    assert abs(360 * time - round(360 * time)) < 1e-9
    return TODAY + round(360 * time)


def _curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(rate), DAYS))


def _lognormal(spot, vol, rate, dividend):
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), float(vol), DAYS))
    return ql.BlackScholesMertonProcess(ql.makeQuoteHandle(float(spot)), _curve(dividend), _curve(rate), surface)


def _terms(strike, maturity, kind):
    payoff = ql.FloatingTypePayoff(KINDS[kind]) if strike is None else ql.PlainVanillaPayoff(KINDS[kind], strike)
    return payoff, ql.EuropeanExercise(_date(maturity))


def _value(option, engine):
    option.setPricingEngine(engine)
    return option.NPV()


def barrier(market, strike, maturity, kind, level, direction, knock, rebate=0.0):
    """`market` is (spot, vol, rate, dividend), here and below."""
    style = getattr(ql.Barrier, direction.title() + knock.title())
    option = ql.BarrierOption(style, level, rebate, *_terms(strike, maturity, kind))
    return _value(option, ql.AnalyticBarrierEngine(_lognormal(*market)))


def double_knock_out(market, strike, maturity, low, high):
    option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, low, high, 0.0, *_terms(strike, maturity, "call"))
    return _value(option, ql.AnalyticDoubleBarrierEngine(_lognormal(*market)))


def lookback(market, strike, maturity, kind, extremum):
    style = "Floating" if strike is None else "Fixed"
    option = getattr(ql, f"Continuous{style}LookbackOption")(extremum, *_terms(strike, maturity, kind))
    return _value(option, getattr(ql, f"AnalyticContinuous{style}LookbackEngine")(_lognormal(*market)))


def geometric_asian(market, strike, maturity, kind, fixings, past=()):
    history = float(np.prod(past)), len(past), [_date(time) for time in fixings]
    option = ql.DiscreteAveragingAsianOption(ql.Average.Geometric, *history, *_terms(strike, maturity, kind))
    return _value(option, ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(_lognormal(*market)))


def arithmetic_asian(market, strike, maturity, fixings):
    dates = [_date(time) for time in fixings]
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, *_terms(strike, maturity, "call"))
    return _value(option, ql.ChoiAsianEngine(_lognormal(*market), 20.0, 1 << 16))


def basket(spots, vols, rate, correlation, weights, strike, maturity):
    payoff, exercise = _terms(strike, maturity, "call")
    assets = [_lognormal(spot, vol, rate, 0.0) for spot, vol in zip(spots, vols, strict=True)]
    engine = ql.ChoiBasketEngine(assets, ql.Matrix(np.asarray(correlation).tolist()), 20.0, 1 << 16)
    return _value(ql.BasketOption(ql.AverageBasketPayoff(payoff, list(weights)), exercise), engine)


def _heston_model(spot, v0, kappa, theta, xi, rho, rate, dividend):
    variance = map(float, (v0, kappa, theta, xi, rho))
    return ql.HestonModel(ql.HestonProcess(_curve(rate), _curve(dividend), ql.makeQuoteHandle(float(spot)), *variance))


def heston(parameters, strike, maturity, kind="call"):
    """`parameters` are all the arguments of `jaxmc.Heston`."""
    engine = ql.AnalyticHestonEngine(_heston_model(*parameters), 1e-12, 100_000)
    return _value(ql.VanillaOption(*_terms(strike, maturity, kind)), engine)


def heston_down_and_out(parameters, strike, maturity, level):
    option = ql.BarrierOption(ql.Barrier.DownOut, level, 0.0, *_terms(strike, maturity, "call"))
    return _value(option, ql.FdHestonBarrierEngine(_heston_model(*parameters), 100, 200, 60))


def merton(parameters, strike, maturity, kind="call"):
    """`parameters` are all the arguments of `jaxmc.Merton`."""
    spot, vol, jump_rate, mean, std, rate, dividend = parameters
    counts, growth = np.arange(400), mean + std**2 / 2
    forwards = spot * np.exp((rate - dividend - jump_rate * np.expm1(growth)) * maturity + counts * growth)
    values = black(forwards, strike, np.sqrt(vol**2 * maturity + counts * std**2), np.exp(-rate * maturity), kind)
    return stats.poisson.pmf(counts, jump_rate * maturity) @ values


def cir_caplet(r0, kappa, theta, vol, strike, maturity):
    """Under the forward measure the rate is a scaled non-central chi-squared (Cox, Ingersoll and Ross)."""
    gamma = np.sqrt(kappa**2 + 2 * vol**2)
    growth = np.expm1(gamma * maturity)
    denominator, degrees = 2 * gamma + (kappa + gamma) * growth, 4 * kappa * theta / vol**2
    bond = (2 * gamma * np.exp((kappa + gamma) * maturity / 2) / denominator) ** (degrees / 2)
    bond *= np.exp(-2 * growth / denominator * r0)
    rho, psi = 2 * gamma / (vol**2 * growth), (kappa + gamma) / vol**2
    rate = stats.ncx2(degrees, 2 * rho**2 * r0 * (growth + 1) / (rho + psi), scale=1 / (2 * (rho + psi)))
    return bond, bond * rate.expect(lambda r: r - strike, lb=strike)
