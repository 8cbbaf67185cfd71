"""A model from its drift and diffusion."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests import oracles
from tests.support import KEY, assert_agrees, black_scholes

price = functools.partial(mc.price, key=KEY, samples=1 << 16, method=mc.Sobol())
CALL = mc.European(100.0, 1.0)


def _growth(t, x, args):
    return args["rate"] * x


def _shocks(t, x, args):
    return args["vol"] * x


def test_an_sde_takes_new_numbers_without_compiling(compilations):
    def call(vol):
        return price(mc.SDE(100.0, _growth, _shocks, 0.05, args={"rate": 0.05, "vol": vol}), CALL)

    call(0.1)
    compilations.clear()
    assert_agrees(call(0.2), black_scholes(100, 100, 0.2, 0.05, 1), error=5e-4, reference_stderr=5e-4)
    assert not compilations


@pytest.mark.long
def test_an_sde_with_a_hidden_factor_and_a_matrix():
    def diffusion(t, x):
        vol = jnp.sqrt(jnp.maximum(x[1], 0))
        return vol * jnp.array([[0.8 * x[0], -0.6 * x[0]], [0, 0.3]])

    model = mc.SDE(100.0, lambda t, x: jnp.array([0, 2 * (0.04 - x[1])]), diffusion, factors=0.04)
    assert_agrees(price(model, CALL), oracles.heston((100, 0.04, 2, 0.04, 0.3, -0.6, 0, 0), 100.0, 1.0), error=0.002)


@pytest.mark.long
def test_an_sde_discounts_by_a_short_rate():
    """Vasicek's bond, with the rate starting at its mean."""
    model = mc.SDE(0.05, lambda t, r: 0.05 - r, lambda t, r: 0.1, rate=lambda t, r: r)
    variance = 0.01 * (2 + 2 * np.expm1(-2) - np.expm1(-4) / 2)
    result = price(model, mc.PathPayoff(lambda rates: 1.0, [2.0]))
    assert_agrees(result, np.exp(variance / 2 - 0.1), error=1e-4, reference_stderr=1e-5)
