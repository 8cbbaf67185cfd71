"""Theta is the derivative in today's date, with every other date fixed."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxmc as mc
from tests import oracles
from tests.support import KEY, assert_close, black, black_scholes

DAY, MODEL = 1 / 360, mc.BlackScholes(100.0, 0.25, 0.05, 0.02)
WILD = 100.0, 0.04, 0.5, 0.04, 1.0, -0.7, 0.03, 0.0
MERTON = 100.0, 0.2, 0.8, -0.1, 0.15, 0.03, 0.0
FIXINGS = np.arange(1, 5) / 4


def digital(left):
    return np.exp(-0.05 * left) * norm.cdf((np.log(100 / 105) + (0.03 - 0.25**2 / 2) * left) / (0.25 * left**0.5))


def under_curves(passed):
    growth = 0.01 * (0.5 - passed) + 0.06 * 0.5
    return black(100 * np.exp(growth), 105, (0.4**2 * (0.25 - passed) + 0.2**2 * 0.75) ** 0.5, np.exp(-growth))


def american(passed):
    return oracles.american(36, 40, 0.2, 0.06, 1 - passed)[0]


# Each has its exact price once so much time has passed, and the most relative error of theta.
CASES = {
    "call": (MODEL, mc.European(105.0, 1.0), lambda t: black_scholes(100, 105, 0.25, 0.05, 1 - t, 0.02), 2e-3),
    "digital": (MODEL, mc.Digital(105.0, 1.0), lambda t: digital(1 - t), 0.03),
    "curves": (
        mc.BlackScholes(100.0, mc.Piecewise([0.25], [0.4, 0.2]), mc.Piecewise([0.5], [0.01, 0.06])),
        mc.European(105.0, 1.0),
        under_curves,
        2e-3,
    ),
    "rolling fixings": (
        MODEL,
        mc.Asian(100.0, 1.0, 4, average="geometric"),
        lambda t: oracles.geometric_asian((100, 0.25, 0.05, 0.02), 100.0, 1 - t, "call", FIXINGS - t),
        5e-3,
    ),
    "barrier": (
        MODEL,
        mc.Barrier(mc.European(100.0, 1.0), 85.0, rebate=2.0),
        lambda t: oracles.barrier((100, 0.25, 0.05, 0.02), 100.0, 1 - t, "call", 85.0, "down", "out", 2.0),
        0.01,
    ),
    "dividend": (
        mc.BlackScholes(100.0, 0.25, 0.05, cash_dividends=[(0.5, 6.0)]),
        mc.European(100.0, 1.0),
        lambda t: oracles.with_cash_dividends((100, 0.25, 0.05, 0), [(0.5 - t, 6.0)], 100.0, 1 - t, "call"),
        5e-3,
    ),
    "wild Heston": (mc.Heston(*WILD), mc.European(100.0, 1.0), lambda t: oracles.heston(WILD, 100.0, 1 - t), 0.05),
    "Merton": (mc.Merton(*MERTON), mc.European(100.0, 1.0), lambda t: oracles.merton(MERTON, 100.0, 1 - t), 0.02),
    "caplet": (
        mc.CIR(0.03, 0.8, 0.04, 0.12),
        mc.Caplet(0.04, 2.0),
        lambda t: oracles.cir_caplet(0.03, 0.8, 0.04, 0.12, 0.04, 2 - t)[1],
        0.03,
    ),
    "American": (mc.BlackScholes(36.0, 0.2, 0.06), mc.American(mc.European(40.0, 1.0, "put")), american, 0.05),
}


MARKS = {"call": ()}


@pytest.mark.parametrize("name", [pytest.param(name, marks=MARKS.get(name, pytest.mark.long)) for name in CASES])
def test_theta_matches_the_price_a_day_on_each_side(name):
    model, payoff, exact, error = CASES[name]
    theta = mc.greeks(model, payoff, key=KEY, samples=1 << 16, method=mc.Sobol()).theta
    assert_close(theta.value, theta.stderr, (exact(DAY) - exact(-DAY)) / (2 * DAY), error)


@pytest.mark.long
def test_theta_takes_todays_volatility_on_given_steps():
    """With no rate it is −½ σ² S² gamma. The first volatility jumps at a quarter, and the second has no slope today."""
    stepped = mc.LocalVol.from_implied(100.0, [0.25, 1.0], [90.0, 100.0, 110.0], [[0.4] * 3, [0.25] * 3])
    rough = mc.LocalVol(100.0, lambda t, s: 0.2 + 0.001 * jnp.sqrt(t))
    for model, today, mean in ((stepped, 0.4, 0.25), (rough, 0.2, 0.2007)):
        risks = mc.greeks(model, mc.European(100.0, 1.0), key=KEY, samples=1 << 14, method=mc.Sobol(), steps=16)
        assert risks.ok
        assert float(risks.theta.value) == pytest.approx(-(today**2) * 50 * norm.pdf(mean / 2) / mean, rel=0.02)
