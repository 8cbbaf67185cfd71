"""Seeded random problems whose price in continuous time is known."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import stats

import jaxmc as mc
from tests import oracles
from tests.support import black

KINDS = "call", "put", "digital"


class Known(NamedTuple):
    model: Any
    payoff: Any
    exact: float
    error: float = 0.0
    """Of `exact`, relative."""
    plain_steps: int = 256


def _months(rng, most):
    return int(np.exp(rng.uniform(0, np.log(most)))) / 12


def _option(kind, strike, maturity):
    return mc.Digital(strike, maturity) if kind == "digital" else mc.European(strike, maturity, kind)


def _put_on_the_rate(strike, path):
    return jnp.maximum(strike - path[0, 0], 0)


def _digital_on_the_rate(strike, path):
    return path[0, 0] > strike


def cir(rng, kind):
    r0, kappa, theta, maturity = (
        rng.uniform(0.01, 0.08),
        rng.uniform(0.1, 1.5),
        rng.uniform(0.02, 0.08),
        _months(rng, 120),
    )
    vol = np.sqrt(2 * kappa * theta * np.exp(rng.uniform(np.log(0.02), np.log(4))))
    mean = theta + (r0 - theta) * np.exp(-kappa * maturity)
    strike = mean * np.exp(rng.uniform(-0.5, 1.5) * min(vol * np.sqrt(min(maturity, 0.5 / kappa) / mean), 0.7))
    bond, digital, rate = oracles.cir_tail(r0, kappa, theta, vol, strike, maturity)
    model, call = mc.CIR(r0, kappa, theta, vol), rate - strike * digital
    if kind == "call":
        return Known(model, mc.Caplet(strike, maturity), call)
    if kind == "put":
        forward = oracles.cir_tail(r0, kappa, theta, vol, 0.0, maturity)[2]
        return Known(
            model, mc.PathPayoff(Partial(_put_on_the_rate, strike), [maturity]), call - forward + strike * bond
        )
    return Known(model, mc.PathPayoff(Partial(_digital_on_the_rate, strike), [maturity]), digital)


def _power(scale, exponent, t, spots):
    return scale * spots**exponent


def cev(rng, kind):
    vol, power, maturity = rng.uniform(0.1, 0.4), rng.uniform(0.2, 0.9), _months(rng, 60)
    scale, strike = vol * 100 ** (1 - power), 100 * np.exp(rng.uniform(-1.2, 1.2) * vol * maturity**0.5)
    call, digital = oracles.cev_call(100.0, scale, power, strike, maturity)
    exact = {"call": call, "put": call - 100 + strike, "digital": digital}[kind]
    return Known(mc.LocalVol(100.0, Partial(_power, scale, power - 1)), _option(kind, strike, maturity), exact)


def _reversion(t, x, numbers):
    return numbers[0] * (1 - x)


def _level_vol(t, x, numbers):
    return numbers[1]


def ornstein_uhlenbeck(rng, kind):
    spot, speed, vol, maturity = rng.uniform(0.7, 1.3), rng.uniform(0.2, 3), rng.uniform(0.1, 0.5), _months(rng, 60)
    mean = 1 + (spot - 1) * np.exp(-speed * maturity)
    deviation, z = vol * np.sqrt(-np.expm1(-2 * speed * maturity) / (2 * speed)), rng.uniform(-1.5, 1.5)
    call = deviation * (stats.norm.pdf(z) - z * stats.norm.sf(z))
    exact = {"call": call, "put": call + z * deviation, "digital": stats.norm.sf(z)}[kind]
    return Known(
        mc.SDE(spot, _reversion, _level_vol, args=(speed, vol)), _option(kind, mean + z * deviation, maturity), exact
    )


def _heston_parameters(rng, feller):
    """`feller` bounds xi² over 2 kappa theta."""
    kappa, theta = rng.uniform(0.5, 3), rng.uniform(0.02, 0.09)
    xi = min(np.sqrt(2 * kappa * theta * np.exp(rng.uniform(*np.log(feller)))), 1.2)
    return 100.0, rng.uniform(0.02, 0.09), kappa, theta, xi, rng.uniform(-0.9, 0), rng.uniform(0, 0.05), 0.0


def _heston(feller, rng, kind):
    parameters, maturity = _heston_parameters(rng, feller), _months(rng, 120)
    strike = 100 * np.exp(rng.uniform(-1, 1) * 0.2 * maturity**0.5)
    if kind == "digital":
        below, above = (oracles.heston(parameters, strike + move, maturity) for move in (-0.01, 0.01))
        return Known(mc.Heston(*parameters), _option(kind, strike, maturity), (below - above) / 0.02, 1e-6)
    return Known(
        mc.Heston(*parameters), _option(kind, strike, maturity), oracles.heston(parameters, strike, maturity, kind)
    )


def vol_grid(rng, kind):
    maturity = _months(rng, 60)
    times, vols = np.sort(rng.uniform(0, 1.2 * maturity, 5)), rng.uniform(0.1, 0.6, 5)
    fine = (np.arange(200_000) + 0.5) / 200_000 * maturity
    deviation = np.sqrt(np.mean(np.interp(fine, times, vols) ** 2) * maturity)
    strike = 100 * np.exp(rng.uniform(-1, 1) * deviation)
    exact = (
        stats.norm.cdf(np.log(100 / strike) / deviation - deviation / 2)
        if kind == "digital"
        else black(100, strike, deviation, 1, kind)
    )
    surface = mc.VolGrid(times, [50.0, 150.0], np.stack([vols, vols], axis=1))
    return Known(mc.LocalVol(100.0, surface), _option(kind, strike, maturity), exact)


def _knock_out(rng, kind, maturity):
    """A down-and-out call or an up-and-out put, struck at the spot."""
    kind, sign = ("put", 1) if kind == "put" else ("call", -1)
    level = 100 * np.exp(sign * rng.uniform(0.05, 1.2) * 0.2 * maturity**0.5)
    return 100.0, maturity, kind, level, "up" if sign > 0 else "down"


def heston_barrier(rng, kind):
    parameters, terms = _heston_parameters(rng, (0.1, 2)), _knock_out(rng, kind, _months(rng, 60))
    payoff = mc.Barrier(mc.European(*terms[:3]), *terms[3:])
    coarse, fine = (oracles.heston_barrier(parameters, *terms, (50 * n, 100 * n, 30 * n)) for n in (1, 2))
    return Known(mc.Heston(*parameters), payoff, (4 * fine - coarse) / 3, max(abs(coarse / fine - 1) / 3, 1e-4))


def merton_barrier(rng, kind):
    jump_rate = np.exp(rng.uniform(np.log(0.2), np.log(10)))
    size = min(0.2 / jump_rate**0.5, 0.2)
    parameters = (
        100.0,
        rng.uniform(0.12, 0.3),
        jump_rate,
        rng.uniform(-1, 0.3) * size,
        rng.uniform(0.5, 1) * size,
        0.03,
        0.0,
    )
    terms = _knock_out(rng, kind, _months(rng, 60))
    payoff = mc.Barrier(mc.European(*terms[:3]), *terms[3:])
    return Known(mc.Merton(*parameters), payoff, oracles.merton_barrier(parameters, *terms), 2e-5, 128)


FAMILIES = {
    "CIR": cir,
    "CEV": cev,
    "Ornstein-Uhlenbeck": ornstein_uhlenbeck,
    "Heston with Feller": functools.partial(_heston, (0.1, 1)),
    "Heston without": functools.partial(_heston, (1, 20)),
    "vol grid": vol_grid,
    "Heston barrier": heston_barrier,
    "Merton barrier": merton_barrier,
}


@functools.cache
def problem(family, number):
    """The kinds take turns."""
    return FAMILIES[family](np.random.default_rng([list(FAMILIES).index(family), number]), KINDS[number % len(KINDS)])
