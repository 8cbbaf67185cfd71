"""Independent prices: QuantLib's analytic engines, and Merton's series. Times are whole days on Actual/360."""

import numpy as np
import QuantLib as ql
from scipy import interpolate, linalg, stats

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


def double_no_touch(market, low, high, maturity):
    terms = ql.CashOrNothingPayoff(ql.Option.Call, 0.0, 1.0), ql.EuropeanExercise(_date(maturity))
    option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, low, high, 0.0, *terms)
    return _value(option, ql.AnalyticDoubleBarrierBinaryEngine(_lognormal(*market)))


def one_touch(market, level, maturity):
    """Paid at maturity."""
    payoff = ql.CashOrNothingPayoff(KINDS["call" if level > market[0] else "put"], level, 1.0)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, _date(maturity), True))
    return _value(option, ql.AnalyticDigitalAmericanEngine(_lognormal(*market)))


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


def bates(parameters, strike, maturity, kind="call"):
    """`parameters` are all the arguments of `jaxmc.Bates`. By Lewis's integral, with Gauss's rule in √u."""
    spot, v0, kappa, theta, xi, rho, jump_rate, mean, std, rate, dividend = parameters
    nodes, weights = np.polynomial.legendre.leggauss(400)
    u, weights = (20 * (nodes + 1)) ** 2, 800 * (nodes + 1) * weights
    z, forward = 0.5 + 1j * u, spot * np.exp((rate - dividend) * maturity)
    pull = kappa - rho * xi * z
    root = np.sqrt(pull**2 + xi**2 * (u**2 + 0.25))
    ratio, decay = (pull - root) / (pull + root), np.exp(-root * maturity)
    exponent = v0 * (pull - root) * (1 - decay) / (1 - ratio * decay)
    exponent += kappa * theta * ((pull - root) * maturity - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
    jumps = np.expm1(z * mean + (z * std) ** 2 / 2) - z * np.expm1(mean + std**2 / 2)
    terms = np.exp(exponent / xi**2 + jump_rate * maturity * jumps + z * np.log(forward / strike)).real / (u**2 + 0.25)
    return np.exp(-rate * maturity) * ((forward if kind == "call" else strike) - strike * (weights @ terms) / np.pi)


def quanto_heston_growth(v0, kappa, theta, xi, rho, drag, maturity):
    """The factor by which a drift of −drag √v moves Heston's forward.

    It is the mean of exp(−drag ∫ √v dt) with the asset as numeraire, by Crank and Nicolson's steps in v.
    """
    v = np.linspace(0, 1.5, 601) ** 2
    below, above, drift = np.diff(v)[:-1], np.diff(v)[1:], kappa * theta - (kappa - rho * xi) * v
    down = (xi**2 * v[1:-1] - drift[1:-1] * above) / (below * (below + above))
    up = (xi**2 * v[1:-1] + drift[1:-1] * below) / (above * (below + above))
    down, up = np.r_[0, down, -drift[-1] / above[-1]], np.r_[drift[0] / below[0], up, 0]
    bands = np.stack([np.roll(-up, 1), up + down + drag * np.sqrt(v), np.roll(-down, -1)]) * maturity / 400
    bands[1] += 1
    growth = np.ones_like(v)
    for _ in range(200):
        growth = 2 * linalg.solve_banded((1, 1), bands, growth) - growth
    return np.interp(v0, v, growth)


def heston_down_and_out(parameters, strike, maturity, level):
    return heston_barrier(parameters, strike, maturity, "call", level, "down")


def merton(parameters, strike, maturity, kind="call"):
    """`parameters` are all the arguments of `jaxmc.Merton`."""
    spot, vol, jump_rate, mean, std, rate, dividend = parameters
    counts, growth = np.arange(400), mean + std**2 / 2
    forwards = spot * np.exp((rate - dividend - jump_rate * np.expm1(growth)) * maturity + counts * growth)
    values = black(forwards, strike, np.sqrt(vol**2 * maturity + counts * std**2), np.exp(-rate * maturity), kind)
    return stats.poisson.pmf(counts, jump_rate * maturity) @ values


def heston_barrier(parameters, strike, maturity, kind, level, direction, grid=(100, 200, 60)):
    """A knock-out, by finite differences on so many times, spots and variances."""
    option = ql.BarrierOption(
        getattr(ql.Barrier, direction.title() + "Out"), level, 0.0, *_terms(strike, maturity, kind)
    )
    return _value(option, ql.FdHestonBarrierEngine(_heston_model(*parameters), *grid, 2))


def cir_tail(r0, kappa, theta, vol, strike, maturity):
    """The bond; and the values of 1 and of the rate, each paid if the rate ends above the strike.

    Under the forward measure the rate is a scaled non-central chi-squared (Cox, Ingersoll and Ross).
    """
    gamma, degrees = np.sqrt(kappa**2 + 2 * vol**2), 4 * kappa * theta / vol**2
    decay = np.exp(-gamma * maturity)
    denominator = 2 * gamma * decay + (kappa + gamma) * (1 - decay)
    bond = (2 * gamma * np.exp((kappa - gamma) * maturity / 2) / denominator) ** (degrees / 2)
    bond *= np.exp(-2 * (1 - decay) / denominator * r0)
    scale = vol**2 * (1 - decay) / denominator / 2
    centrality = 4 * gamma**2 * decay * r0 / denominator**2 / scale

    def above(more):
        return stats.ncx2.sf(strike / scale, degrees + more, centrality)

    return bond, bond * above(0), bond * scale * (degrees * above(2) + centrality * above(4))


def cev_call(spot, scale, power, strike, maturity):
    """For dS = scale × S^power dW with power < 1, absorbed at 0; and the chance of ending above the strike."""
    x, y = (level ** (2 - 2 * power) / (scale * (1 - power)) ** 2 / maturity for level in (spot, strike))
    above = stats.ncx2.cdf(x, 1 / (1 - power), y)
    return spot * stats.ncx2.sf(y, 2 + 1 / (1 - power), x) - strike * above, above


def merton_barrier(parameters, strike, maturity, kind, level, direction):
    """A knock-out, from its integro-differential equation: a matrix exponential on two grids, extrapolated."""
    spot, vol, jump_rate, mean, std, rate, dividend = parameters
    sign, drift = (
        1 if direction == "down" else -1,
        rate - dividend - jump_rate * np.expm1(mean + std**2 / 2) - vol**2 / 2,
    )
    deviation = np.sqrt((vol**2 + jump_rate * (mean**2 + std**2)) * maturity)
    distance = sign * np.log(spot / level)

    def on(points):
        # x is the distance from the level, in logarithms.
        step = (distance + 7 * deviation + deviation**2) / points
        x = step * np.arange(1, points + 1)
        moves = step * (np.arange(points)[None] - np.arange(points)[:, None])
        jumps = jump_rate * step * stats.norm.pdf(moves, sign * mean, std)
        up, down = (vol**2 / 2 / step**2 + side * sign * drift / 2 / step for side in (1, -1))
        generator = (
            jumps
            + up * np.eye(points, k=1)
            + down * np.eye(points, k=-1)
            - (up + down + jump_rate + rate) * np.eye(points)
        )
        # A cell's mean amount keeps the error smooth in the step, wherever the strike lies.
        ends = level * np.exp(sign * (x[:, None] + step * np.linspace(-0.495, 0.495, 100)))
        amounts = np.maximum((ends - strike) * (1 if kind == "call" else -1), 0).mean(axis=1)
        values = linalg.expm(generator * maturity) @ amounts
        return interpolate.CubicSpline(np.append(0, x), np.append(0, values))(distance)

    return float(4 * on(800) - on(400)) / 3


def cir_caplet(r0, kappa, theta, vol, strike, maturity):
    """The bond, and a caplet on a notional of 1."""
    bond, digital, rate = cir_tail(r0, kappa, theta, vol, strike, maturity)
    return bond, rate - strike * digital


def american(spot, strike, vol, rate, maturity, dividend=0.0, kind="put"):
    """The price, delta and gamma, by finite differences."""
    option = ql.VanillaOption(_terms(strike, maturity, kind)[0], ql.AmericanExercise(TODAY, _date(maturity)))
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(_lognormal(spot, vol, rate, dividend), 6000, 1500, 2))
    return option.NPV(), option.delta(), option.gamma()


def _dividends(payments):
    return ql.DividendVector([_date(time) for time, _ in payments], [amount for _, amount in payments])


def with_cash_dividends(market, payments, strike, maturity, kind, is_american=False):
    """By finite differences, under `market` = (spot, vol, rate, dividend), or all the arguments of `jaxmc.Heston`."""
    payoff, exercise = _terms(strike, maturity, kind)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, _date(maturity)) if is_american else exercise)
    if len(market) == 4:
        return _value(option, ql.FdBlackScholesVanillaEngine(_lognormal(*market), _dividends(payments), 6000, 1500))
    return _value(option, ql.FdHestonVanillaEngine(_heston_model(*market), _dividends(payments), 200, 400, 60))


def barrier_with_cash_dividends(market, payments, strike, maturity, kind, level, direction):
    side = ql.Barrier.DownOut if direction == "down" else ql.Barrier.UpOut
    option = ql.BarrierOption(side, level, 0.0, *_terms(strike, maturity, kind))
    return _value(option, ql.FdBlackScholesBarrierEngine(_lognormal(*market), _dividends(payments), 4000, 3000, 2))
