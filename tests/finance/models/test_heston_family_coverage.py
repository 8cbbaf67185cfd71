"""Intervals under Bates, quantos and several Heston assets hold the true price, over random problems."""

import warnings

import jax
import numpy as np
import pytest

import jaxmc as mc
from tests import oracles


def random_problem(index):
    """A model, a payoff and its price. About half of the variances break Feller's condition."""
    draw = np.random.default_rng(index).uniform
    variance, other = draw([0.02, 0.5, 0.02, 0.1, -0.9], [0.1, 4, 0.1, 0.9, 0.1], (2, 5))
    jumps, (fx_vol, correlation, rate) = draw([0, -0.2, 0.02], [2, 0.05, 0.2]), draw([0.05, -0.8, 0], [0.3, 0.8, 0.1])
    strike, maturity, kind = draw(90, 110), int(draw(6, 37)) / 12, "call" if draw() < 0.5 else "put"
    terms, option = (strike, maturity, kind), mc.European(strike, maturity, kind, on=mc.Asset(0))
    if index % 4 == 0:
        parameters = 100.0, *variance, *jumps, 0.03, 0.01
        return mc.Bates(*parameters), option, oracles.bates(parameters, *terms)
    if index % 4 == 1:
        model = mc.Heston([100.0, 80.0], *np.transpose([variance, other]), 0.03, 0.01, correlation)
        return model, option, oracles.heston((100.0, *variance, 0.03, 0.01), *terms)
    if index % 4 == 2:
        vol = variance[0] ** 0.5
        exact = oracles.merton((100.0, vol, *jumps, rate, rate - 0.03 + correlation * vol * fx_vol), *terms)
        return mc.Quanto(mc.Merton(100.0, vol, *jumps, 0.03), fx_vol, correlation, rate), option, exact
    growth = oracles.quanto_heston_growth(*variance, correlation * fx_vol, maturity)
    model = mc.Quanto(mc.Heston(100.0, *variance, 0.03), fx_vol, correlation, rate)
    return model, mc.European(0.0, maturity), 100 * np.exp((0.03 - rate) * maturity) * growth


@pytest.mark.long
def test_intervals_cover(study):
    rows = []
    for index in range(study.keys(160)):
        model, payoff, exact = random_problem(index)
        with warnings.catch_warnings(action="ignore", category=mc.EstimateWarning):
            result = mc.price(model, payoff, key=jax.random.key(index), samples=1 << 15)
        low, high = result.interval()
        rows.append((result.ok, result.stderr < 0.01 * exact, low <= exact <= high))
    ok, is_precise, covers = np.array(rows, bool).T
    assert (ok & is_precise).mean() >= 0.9
    study.assert_covers(covers[ok].mean(), 0.93)
