"""Heston's model against QuantLib's Fourier prices."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import jaxmc as mc
from tests import oracles
from tests.support import KEY, assert_agrees, assert_sums_to, at_random, black_scholes

price = functools.partial(mc.price, key=KEY, samples=1 << 16, method=mc.Sobol())
CALL = mc.European(100.0, 1.0)
FELLER_BROKEN = 100.0, 0.04, 0.5, 0.04, 1.0, -0.9, 0.0, 0.0


@pytest.mark.long
@at_random
@given(
    variance=st.tuples(
        st.floats(0.01, 0.1), st.floats(0.5, 4), st.floats(0.02, 0.1), st.floats(0.1, 1), st.floats(-0.9, 0)
    ),
    strike=st.floats(90, 110),
    months=st.integers(6, 24),
)
def test_heston_matches_quantlib_and_put_call_parity(variance, strike, months):
    parameters, maturity = (100.0, *variance, 0.03, 0.01), months / 12
    call, put = (price(mc.Heston(*parameters), mc.European(strike, maturity, kind)) for kind in ("call", "put"))
    assert_agrees(call, oracles.heston(parameters, strike, maturity), error=0.01)
    assert_sums_to([call, put], [1, -1], 100 * np.exp(-0.01 * maturity) - strike * np.exp(-0.03 * maturity), error=0.08)


@pytest.mark.parametrize(("xi", "kappa"), [(0.0, 2.0), (1e-8, 2.0), (1e-8, 0.0), (1e-8, 3000.0)])
@pytest.mark.long
def test_heston_without_a_volatility_of_variance_is_black_scholes(xi, kappa):
    v0 = 0.09 if kappa < 10 else 0.04
    variance = 0.04 + (v0 - 0.04) * special.exprel(-kappa)
    result = price(mc.Heston(100.0, v0, kappa, 0.04, xi, -0.7, 0.05), CALL)
    assert_agrees(result, black_scholes(100, 100, variance**0.5, 0.05, 1), error=0.001)


@pytest.mark.long
def test_heston_at_its_edges():
    assert_agrees(price(mc.Heston(*FELLER_BROKEN), mc.European(90.0, 0.0)), 10.0, error=2e-4)
    assert_agrees(price(mc.Heston(100.0, 0.0, 1.0, 0.0, 0.5, 0.0, 0.05), CALL), -100 * np.expm1(-0.05), error=2e-4)
    for parameters in [(100.0, 0.0, 2.0, 0.04, 0.5, -0.5, 0.0, 0.0), (100.0, 0.04, 2.0, 0.04, 0.3, -1.0, 0.0, 0.0)]:
        nearby = np.clip(parameters, [0, 1e-9, 0, 0, 0, -1 + 1e-6, 0, 0], None)
        assert_agrees(price(mc.Heston(*parameters), CALL), oracles.heston(nearby, 100.0, 1.0), error=0.003)


@pytest.mark.long
def test_heston_with_the_feller_condition_broken_has_a_bias_that_falls_with_the_step(precision):
    exact, payoff = oracles.heston(FELLER_BROKEN, 100.0, 10.0), mc.European(100.0, 10.0)
    coarse, finer, finest = (price(mc.Heston(*FELLER_BROKEN), payoff, steps=n, samples=1 << 18) for n in (10, 20, None))
    assert abs(coarse.value - exact) > 2 * abs(finer.value - exact) > 16 * finer.stderr
    assert_agrees(finest, exact, error=0.002)


def test_heston_keeps_the_forward_and_the_law_at_every_look():
    parameters = 100.0, 0.04, 1.0, 0.04, 0.6, -0.5, 0.0, 0.0
    payoff = mc.PathPayoff(
        lambda path: jnp.maximum(path[1, 0] - 100, 0) + (path[2, 0] - path[0, 0]) / 10, [0.1, 0.5, 1.0]
    )
    assert_agrees(price(mc.Heston(*parameters), payoff, steps=32), oracles.heston(parameters, 100.0, 0.5), error=0.003)


@pytest.mark.long
def test_a_call_with_an_infinite_variance_says_so_and_its_put_is_right():
    parameters = 100.0, 0.09, 0.5, 0.09, 1.0, 0.5, 0.0, 0.0  # The second moment explodes after 1.8 years.
    assert price(mc.Heston(*parameters), mc.European(100.0, 0.5)).ok
    with pytest.warns(mc.EstimateWarning, match="price the put"):
        assert price(mc.Heston(*parameters), mc.European(100.0, 2.0)).status == mc.Status.HEAVY_TAIL
    put = price(mc.Heston(*parameters), mc.European(100.0, 10.0, "put"))
    assert_agrees(put, oracles.heston(parameters, 100.0, 10.0, "put"), error=0.003)
