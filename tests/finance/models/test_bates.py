"""Bates's model against Fourier prices, and against Merton's where its variance is constant."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests import oracles
from tests.support import KEY, assert_agrees, assert_close, in_equivalent_form, slopes

price = functools.partial(mc.price, key=KEY, samples=1 << 15, method=mc.Sobol())
CALL = mc.European(100.0, 1.0)
BROADIE_AND_KAYA = 100.0, 0.008836, 3.99, 0.014, 0.27, -0.79, 0.11, np.log(0.88) - 0.15**2 / 2, 0.15, 0.0319, 0.0
FELLER_BROKEN = 100.0, 0.04, 1.5, 0.04, 0.6, -0.7, 0.8, -0.1, 0.15, 0.03, 0.01


@pytest.mark.long
def test_broadie_and_kayas_call(precision):
    assert oracles.bates(BROADIE_AND_KAYA, 100.0, 5.0) == pytest.approx(20.164155, abs=1e-6)
    assert_agrees(price(mc.Bates(*BROADIE_AND_KAYA), mc.European(100.0, 5.0)), 20.164155, error=0.001)


@pytest.mark.long
@pytest.mark.parametrize("jump_rate", [0.0, 0.002, 0.8, 40.0])
def test_every_date_has_the_right_law(jump_rate):
    parameters = *FELLER_BROKEN[:6], jump_rate, -0.3 / (1 + jump_rate), 0.2 / (1 + jump_rate) ** 0.5, 0.0, 0.0
    puts = mc.PathPayoff(lambda path: jnp.maximum(95 - path, 0).sum(), [0.1, 0.5, 1.0])
    exact = sum(oracles.bates(parameters, 95.0, time, "put") for time in (0.1, 0.5, 1.0))
    for method in (mc.Crude(), in_equivalent_form(mc.Bates(*parameters), puts)):
        assert_agrees(price(mc.Bates(*parameters), puts, method=method), exact, error=0.015)


@pytest.mark.long
def test_a_continuous_barrier_is_mertons_if_the_variance_is_constant():
    exact = oracles.merton_barrier((100.0, 0.2, 3.0, -0.08, 0.1, 0.05, 0.01), 100.0, 1.0, "call", 92.0, "down")
    model = mc.Bates(100.0, 0.04, 1.0, 0.04, 0.0, -0.5, 3.0, -0.08, 0.1, 0.05, 0.01)
    assert_agrees(price(model, mc.Barrier(CALL, 92.0), samples=1 << 16), exact, error=0.03)


@pytest.mark.long
def test_every_sensitivity_and_theta():
    """Theta is a difference here, which must not gain or lose jumps that were placed by their waiting times."""
    puts = mc.PathPayoff(lambda path: jnp.maximum(100 - path, 0).sum(), [0.5, 1.0])

    def exact(point):
        *parameters, elapsed = point
        puts = (oracles.bates(parameters, 100.0, time - elapsed, "put") for time in (0.5, 1.0))
        return np.dot(list(puts), [np.exp(-parameters[-2] / 2), 1])

    model = mc.Bates(*FELLER_BROKEN)
    risks = mc.greeks(model, puts, key=KEY, samples=1 << 16, steps=32, method=in_equivalent_form(model, puts, steps=32))
    found, errors = (risks.sensitivities, risks.theta.value), (risks.sensitivity_stderrs, risks.theta.stderr)
    assert_close(found, errors, slopes(exact, np.array([*FELLER_BROKEN, 0.0])), [0.05] * 5 + [0.5] + [0.02] * 6)


@pytest.mark.long
def test_the_gradient_in_a_jump_rate_of_zero():
    def exact(point):
        return oracles.bates((*BROADIE_AND_KAYA[:6], *point, *BROADIE_AND_KAYA[7:]), 100.0, 1.0)

    def value(jump_rate, key):
        model = mc.Bates(*BROADIE_AND_KAYA[:6], jump_rate, *BROADIE_AND_KAYA[7:])
        return price(model, CALL, key=key, steps=16, samples=1 << 13).value

    found = jax.jit(jax.vmap(jax.grad(value), (None, 0)))(0.0, jax.random.split(KEY, 16))
    assert_close(found.mean(), found.std(ddof=1) / 4, slopes(exact, np.zeros(1)), 0.03)


@pytest.mark.long
def test_a_random_rate_matches_merton_under_that_rate():
    rate, asian = {"rate": mc.HullWhite(0.03, 0.1, 0.03), "rate_correlation": 0.6}, mc.Asian(100.0, 4.0, 4)
    exact = price(mc.Merton(100.0, 0.2, 0.8, -0.1, 0.15, **rate), asian, samples=1 << 18)
    model = mc.Bates(100.0, 0.04, 1.0, 0.04, 0.0, -0.5, 0.8, -0.1, 0.15, **rate)
    found = price(model, asian, method=in_equivalent_form(model, asian))
    assert_agrees(found, float(exact.value), error=0.004, reference_stderr=float(exact.stderr))


@pytest.mark.parametrize(("place", "number", "name"), [(6, -0.1, "jump_rate"), (5, 1.1, "rho"), (1, [0.1, 0.2], "v0")])
def test_impossible_arguments_are_refused_by_name(place, number, name):
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        mc.Bates(*FELLER_BROKEN[:place], number, *FELLER_BROKEN[place + 1 :])
