"""Second derivatives are right, or are refused for the true reason."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxmc as mc
from tests import oracles
from tests.support import KEY, black_scholes, differenced_twice

POINT = np.array([100.0, 0.2])


def in_spot_and_vol(payoff, rate=0.05, **options):
    options = {"samples": 1 << 18, "method": mc.Sobol()} | options
    return lambda x: mc.price(mc.BlackScholes(x[0], x[1], rate), payoff, key=KEY, **options).value


@pytest.mark.long
@pytest.mark.parametrize(
    ("strike", "maturity", "rate"), [(100, 1, 0.05), (100, 1, 0), (70, 1, 0.05), (150, 1, 0.05), (101, 1 / 365, 0.05)]
)
def test_the_hessian_of_a_call_by_the_default_method(strike, maturity, rate):
    found = jax.hessian(in_spot_and_vol(mc.European(strike, maturity), rate, method=mc.Auto()))(POINT)
    exact = differenced_twice(lambda x: black_scholes(x[0], strike, x[1], rate, maturity), POINT, [1e-3, 1e-4])
    np.testing.assert_allclose(found, exact, rtol=0.02)


def asian_by_conditioning(point, fixings=12, rate=0.05):
    """Given the bridge, the average is Σ aᵢ exp(bᵢ z) in the last normal z, and the call has a closed form."""
    spot, vol = point
    times = np.arange(1, fixings + 1) / fixings
    normals = stats.norm.ppf(stats.qmc.Sobol(fixings, seed=0).random(1 << 12))
    motion = np.cumsum(normals, axis=1) / np.sqrt(fixings)
    terms = spot / fixings * np.exp((rate - vol**2 / 2) * times + vol * (motion - times * motion[:, -1:]))
    slopes, cut = vol * times, np.zeros((len(terms), 1))
    for _ in range(30):
        parts = terms * np.exp(slopes * cut)
        cut -= (parts.sum(axis=1, keepdims=True) - 100) / (parts * slopes).sum(axis=1, keepdims=True)
    above = (terms * np.exp(slopes**2 / 2) * stats.norm.sf(cut - slopes)).sum(axis=1)
    return np.exp(-rate) * np.mean(above - 100 * stats.norm.sf(cut[:, 0]))


@pytest.mark.long
def test_the_hessian_of_an_asian_under_jit():
    found = jax.jit(jax.hessian(in_spot_and_vol(mc.Asian(100.0, 1.0, 12), samples=1 << 20)))(POINT)
    np.testing.assert_allclose(found, differenced_twice(asian_by_conditioning, POINT, [0.1, 1e-3]), rtol=0.02)


@pytest.mark.long
def test_a_digital_has_both_derivatives_through_its_continuous_form():
    def exact(x):
        return np.exp(-0.05).item() * norm.cdf((jnp.log(x[0] / 110) + 0.05) / x[1] - x[1] / 2)

    value = in_spot_and_vol(mc.Digital(110.0, 1.0), samples=1 << 10)
    np.testing.assert_allclose(jax.grad(value)(POINT), jax.grad(exact)(POINT), rtol=1e-4)
    np.testing.assert_allclose(jax.jacrev(jax.jacrev(value))(POINT), jax.hessian(exact)(POINT), rtol=0.005)


@pytest.mark.long
def test_gamma_keeps_clear_of_a_barrier_and_is_refused_on_it():
    def knock_out(spot):
        payoff = mc.Barrier(mc.European(100.0, 0.25), 120.0, "up")
        return mc.price(mc.BlackScholes(spot, 0.2, 0.03), payoff, key=KEY, samples=1 << 18, method=mc.Sobol()).value

    def exact(x):
        return oracles.barrier((x[0], 0.2, 0.03, 0), 100.0, 0.25, "call", 120.0, "up", "out")

    gamma = jax.grad(jax.grad(knock_out))
    for spot in (110.0, 119.0):
        expected = differenced_twice(exact, np.array([spot]), [0.01]).item()
        assert float(gamma(spot)) == pytest.approx(expected, rel=0.02, abs=2e-4)
    with pytest.raises(ValueError, match="clear of any kink"):
        gamma(119.99)


def mean_of(f, continuous=True):
    def mean(numbers):
        integrand = jax.tree_util.Partial(f, numbers)
        return mc.expectation(integrand, 1, key=KEY, samples=1 << 14, method=mc.Sobol(), continuous=continuous).value

    return mean


def _smooth(a, g):
    """The kink and the jump do not move with the numbers."""
    return jnp.stack([norm.cdf(a[0] + a[1] * g[0]), a[0] ** 2 * jnp.abs(g[0]) + jnp.where(g[0] > 0, a[1] ** 3, 0)])


def test_the_hessian_of_a_smooth_expectation():
    def exact(a):
        first = norm.cdf(a[0] / jnp.sqrt(1 + a[1] ** 2))
        return jnp.stack([first, a[0] ** 2 * (2 / np.pi) ** 0.5 + a[1] ** 3 / 2])

    point = jnp.array([0.3, 0.8])
    np.testing.assert_allclose(jax.hessian(mean_of(_smooth))(point), jax.hessian(exact)(point), rtol=0.002, atol=1e-6)


def test_a_kink_in_an_expectation_is_named():
    with pytest.raises(ValueError, match=r"second derivative.*kink"):
        jax.hessian(mean_of(lambda a, g: jnp.maximum(a + g[0], 0)))(0.5)


def test_second_derivatives_and_their_refusal_survive_a_loop():
    def mapped(function):
        return lambda x: jax.lax.map(lambda size: size * function(size * x), jnp.array([1.0, 2.0])).sum()

    cosine = mapped(mean_of(lambda a, g: jnp.cos(a * g[0])))
    exact = jax.hessian(mapped(lambda a: jnp.exp(-(a**2) / 2)))(0.3)
    assert float(jax.hessian(cosine)(0.3)) == pytest.approx(float(exact), rel=0.005)
    for function in (mean_of(lambda a, g: jnp.maximum(a + g[0], 0)), through_function(mc.European(1.0, 1.0))):
        with pytest.raises(ValueError, match="kink"):
            jax.make_jaxpr(jax.hessian(mapped(function)))(0.5)


def test_a_price_has_no_third_derivative():
    call = in_spot_and_vol(mc.European(100.0, 1.0), samples=1 << 10)
    with pytest.raises(ValueError, match="third derivative"):
        jax.make_jaxpr(jax.jacfwd(jax.hessian(call)))(POINT)


def through_function(payoff, model=mc.BlackScholes):
    def value(x, normal=1.0):
        f = mc.as_function(model(x, 0.2), payoff)
        return f(jnp.full(f.dim, normal))

    return value


def test_as_function_refuses_what_its_mean_would_get_wrong():
    with pytest.raises(ValueError, match="digital jumps"):
        jax.grad(through_function(mc.Digital(100.0, 1.0)))(100.0)
    with pytest.raises(ValueError, match=r"second derivative.*kink"):
        jax.hessian(through_function(mc.Asian(100.0, 1.0, 12)))(100.0)
    with pytest.raises(ValueError, match="number of jumps"):
        jax.grad(through_function(mc.European(100.0, 1.0), lambda x, vol: mc.Merton(100.0, vol, x, 0.0, 0.1)))(1.0)


def test_as_function_keeps_its_derivatives_in_the_noise_and_its_pathwise_delta():
    call, spot = through_function(mc.European(100.0, 1.0)), 100 * np.exp(0.18)
    assert float(jax.grad(call)(100.0)) == pytest.approx(spot / 100, rel=1e-5)
    assert float(jax.hessian(call, 1)(100.0, 1.0)) == pytest.approx(0.04 * spot, rel=1e-5)
    assert jax.grad(through_function(mc.Digital(100.0, 1.0)), 1)(100.0, 1.0) == 0
