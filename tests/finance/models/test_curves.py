"""Term structures."""

import functools

import numpy as np
import pytest

import jaxmc as mc
from tests import oracles
from tests.support import KEY, assert_agrees, black

price = functools.partial(mc.price, key=KEY, samples=1 << 16, method=mc.Sobol())
RATE, VOL = mc.Piecewise([0.5, 3.0], [0.02, 0.06]), mc.Piecewise([0.25, 2.0], [0.1, 0.3, 0.5])
CALL = mc.European(100.0, 1.0)


@pytest.mark.parametrize(("maturity", "rate", "variance"), [(0.2, 0.004, 0.002), (1.0, 0.04, 0.07), (4.0, 0.22, 0.66)])
def test_term_structures_are_integrated_exactly(maturity, rate, variance):
    model = mc.BlackScholes(100.0, VOL, RATE, mc.Piecewise([0.1], [0.1, 0.0]))
    expected = black(100 * np.exp(rate - 0.01), 100.0, variance**0.5, np.exp(-rate))
    assert_agrees(price(model, mc.European(100.0, maturity)), expected, error=0.001)


def test_volatilities_that_change_out_of_step_keep_their_correlation():
    model = mc.BlackScholes([100.0] * 2, mc.Piecewise([0.5, 9.0], [[0.1, 0.4], [0.4, 0.1], [1, 1]]), correlation=0.9)
    result = price(model, mc.European(0.0, 1.0, on=mc.Basket([1, -1])))
    assert_agrees(result, black(100.0, 100.0, (0.17 - 2 * 0.9 * 0.04) ** 0.5), error=0.001)


def test_a_watch_follows_a_term_structure():
    """A rate in proportion to the variance is the constant model on another clock."""
    model = mc.BlackScholes(100.0, mc.Piecewise([0.5], [0.1, 0.07**0.5]), mc.Piecewise([0.5], [0.02, 0.14]))
    expected = oracles.barrier((100.0, 0.2, 0.08, 0.0), 100.0, 1.0, "call", 92.0, "down", "out", 5.0)
    assert_agrees(price(model, mc.Barrier(CALL, 92.0, rebate=5.0)), expected, error=3e-4)
