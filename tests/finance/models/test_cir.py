"""The CIR short rate against its closed forms."""

import numpy as np
import pytest

import jaxmc as mc
from tests.oracles import cir_caplet
from tests.support import KEY, assert_agrees, price

SAMPLES = 1 << 18


@pytest.mark.long
def test_cir_with_the_feller_condition_broken_converges_to_the_closed_form():
    parameters = 0.04, 0.5, 0.04, 0.6  # 2 kappa theta = 0.04, far below vol² = 0.36.
    _, exact = cir_caplet(*parameters, 0.04, 2.0)
    results = [
        price(mc.CIR(*parameters), mc.Caplet(0.04, 2.0), key=KEY, samples=1 << 20, steps=n, method=mc.Crude())
        for n in (2, 8, None)
    ]
    coarse, finer, _ = (abs(float(result.value) - exact) for result in results)
    assert coarse > 2 * finer > 16 * float(results[1].stderr)
    assert_agrees(results[-1], exact, error=0.004)


@pytest.mark.long
def test_cir_discounts_a_path_payoff_along_the_path(precision):
    parameters = 0.0, 0.8, 0.06, 0.1
    result = price(mc.CIR(*parameters), mc.PathPayoff(lambda rates: 1.0, [3.0]), key=KEY, samples=1 << 14)
    # The scheme's mean is that of Euler's method on the drift, which moves the bond by 2.5e-4 at 256 steps.
    assert_agrees(result, cir_caplet(*parameters, 0.0, 3.0)[0], error=2e-4, reference_stderr=1e-4)


def test_cir_without_volatility_is_eulers_method_with_the_trapezoid_rule(precision):
    result = price(mc.CIR(0.02, 1.0, 0.1, 0.0), mc.Caplet(0.01, 1.0, 100.0), key=KEY, samples=1000, steps=4)
    rates = 0.1 - 0.08 * 0.75 ** np.arange(5)
    assert_agrees(result, np.exp(-np.trapezoid(rates, dx=0.25)) * 100 * (rates[-1] - 0.01), error=3e-6)


def test_small_moves_of_the_rate_do_not_round_away_in_float32():
    result = price(mc.CIR(0.08, 0.01, 0.0801, 0.0), mc.Caplet(0.07, 1.0), key=KEY, samples=1000)
    rates = 0.0801 - 0.0001 * (1 - 0.01 / 256) ** np.arange(257)
    assert_agrees(result, np.exp(-np.trapezoid(rates, dx=1 / 256)) * (rates[-1] - 0.07), error=4e-5)
    assert float(result.value) == pytest.approx(np.exp(-0.0800005) * 0.010000995, rel=1e-5)
