"""Autodiff through a price is right, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxmc as mc
from tests import oracles
from tests.support import KEY, black, black_scholes, expectation, price

CALL = mc.European(105.0, 1.0)
KNOCK_IN = mc.Barrier(CALL, 110.0, "up", "in", dates=2)


def central_differences(function, point, step=1e-5):
    return np.array([(function(point + d) - function(point - d)) / (2 * step) for d in step * np.eye(len(point))])


def assert_gradient_agrees(value_at, point, expected, *, error, rounding=0.0):
    """Over 16 keys, each entry is within 4.5 standard errors (Student's t at 0.04%), and that error is small."""
    gradients = np.array([jax.grad(value_at)(jnp.asarray(point), key) for key in jax.random.split(KEY, 16)])
    stderr = gradients.std(axis=0, ddof=1) / 4
    assert np.all(np.abs(gradients.mean(axis=0) - expected) < 4.5 * stderr + rounding)
    assert np.all(stderr < error * np.abs(expected))


def european(inputs, key, **options):
    spot, strike, vol, rate, maturity, dividend = inputs
    model, payoff = mc.BlackScholes(spot, vol, rate, dividend), mc.European(strike, maturity)
    return price(model, payoff, key=key, **{"samples": 30_000} | options).value


POINT = np.array([100.0, 105.0, 0.2, 0.05, 1.5, 0.02])


def test_every_sensitivity_of_a_european(precision):
    assert_gradient_agrees(european, POINT, central_differences(lambda x: black_scholes(*x), POINT), error=0.005)


@pytest.mark.long
def test_gradients_pass_through_the_default_method():
    expected = central_differences(lambda x: black_scholes(*x), POINT)
    assert_gradient_agrees(lambda inputs, key: european(inputs, key, method=mc.Auto()), POINT, expected, error=2e-4)


def _two_legs(weight, g):
    return jnp.maximum(g[0] - 3, 0) + weight * jnp.maximum(-g[0] - 1, 0)


@pytest.mark.long
@pytest.mark.parametrize(
    "method", [mc.Auto(), mc.RIS(), pytest.param(mc.Mixture(), marks=pytest.mark.long)], ids=["Auto", "RIS", "Mixture"]
)
def test_a_derivative_counts_where_the_payoff_and_so_the_proposal_do_not_go(method):
    def value(inputs, key):
        f = jax.tree_util.Partial(_two_legs, inputs[0])
        return expectation(f, 1, key=key, samples=1 << 15, continuous=True, method=method).value

    assert_gradient_agrees(value, [0.0], np.array([0.0833155]), error=0.015)  # φ(1) − Φ(−1)


@pytest.mark.long
@pytest.mark.parametrize("as_matrix", [False, True])
def test_sensitivity_to_correlation_where_eigenvalues_repeat(as_matrix):
    def exchange(inputs, key):
        correlation = (1 - inputs[0]) * jnp.eye(3) + inputs[0] if as_matrix else inputs[0]
        model = mc.BlackScholes([100.0] * 3, 0.2, correlation=correlation)
        return price(model, mc.European(0.0, 1.0, on=mc.Basket([1, -1, 0])), key=key, samples=30_000).value

    expected = central_differences(lambda x: black(100, 100, 0.2 * np.sqrt(2 - 2 * x[0])), np.array([0.3]))
    assert_gradient_agrees(exchange, [0.3], expected, error=0.005)


@pytest.mark.long
@pytest.mark.parametrize(
    ("transform", "options"),
    [
        (jax.jacfwd, {}),
        (lambda f: jax.jit(jax.grad(f)), {}),
        (lambda f: jax.grad(jax.jit(f)), {}),
        (lambda f: lambda x: jax.vmap(jax.grad(f))(x[None])[0], {}),
        (jax.grad, {"mesh": jax.make_mesh((4,), ("x",))}),
        (lambda f: jax.jit(jax.grad(f)), {"rtol": 1e-3}),
    ],
    ids=["jacfwd", "jit of grad", "grad of jit", "vmap of grad", "mesh", "to a cap"],
)
def test_every_route_gives_the_same_gradient(transform, options):
    point = jnp.asarray(POINT)
    expected = jax.grad(european)(point, KEY, method=mc.Shift(0.5))
    found = transform(lambda x: european(x, KEY, method=mc.Shift(0.5), **options))(point)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.long
def test_gradient_memory_does_not_grow_with_paths():
    def temporary_bytes(samples):
        gradient = jax.jit(jax.grad(lambda x: european(x, KEY, samples=samples, method=mc.Crude())))
        return gradient.lower(jnp.asarray(POINT)).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10**5) == temporary_bytes(10**10)


def test_cir_gradients_are_right_and_stay_finite_where_the_rate_touches_zero(float64):
    def caplet(inputs):
        return price(mc.CIR(*inputs), mc.Caplet(0.02, 1.0), key=KEY, samples=2000, steps=8, method=mc.Crude()).value

    smooth, rough = np.array([0.01, 0.5, 0.04, 0.25]), np.array([0.01, 0.5, 0.04, 0.5])
    np.testing.assert_allclose(jax.grad(caplet)(smooth), central_differences(caplet, smooth, 1e-8), rtol=1e-4)
    wide = [(caplet(rough + step) - caplet(rough - step)) / (2 * step.sum()) for step in np.diag(0.03 * rough)]
    np.testing.assert_allclose(jax.grad(caplet)(rough), wide, rtol=1e-6)
    assert np.isfinite(jax.grad(caplet)(np.array([0.0, 0.5, 0.04, 0.5]))).all()


def test_a_continuous_barrier_is_differentiated_in_its_level_and_in_a_rebate_of_zero():
    def knock_out(inputs, key):
        payoff = mc.Barrier(CALL, inputs[0], rebate=inputs[1])
        return price(mc.BlackScholes(100.0, 0.2, 0.1), payoff, key=key, samples=1 << 14, method=mc.Sobol()).value

    def exact(inputs):
        return oracles.barrier((100, 0.2, 0.1, 0), 105.0, 1.0, "call", inputs[0], "down", "out", inputs[1])

    expected = central_differences(exact, np.array([90.0, 1.0]))
    expected[0] = central_differences(lambda level: exact([level[0], 0.0]), np.array([90.0]))[0]
    assert_gradient_agrees(knock_out, [90.0, 0.0], expected, error=5e-4)


def test_moving_the_maturity_does_not_move_a_fixing_that_falls_on_it():
    def asian(maturity):
        return price(
            mc.BlackScholes(100.0, 0.2, 0.05), mc.Asian(100.0, maturity, [0.5, 1.0]), key=KEY, samples=5000
        ).value

    value, slope = jax.value_and_grad(asian)(1.0)
    assert float(slope) == pytest.approx(-0.05 * float(value), rel=1e-4)


@pytest.mark.long
def test_gradients_reach_what_a_function_closes_over():
    def mean(inputs, key):
        return expectation(lambda g: jnp.cos(inputs[0] * g[0]), 1, key=key, samples=5000, continuous=True).value

    with jax.checking_leaks():
        jax.grad(mean)(jnp.array([0.7]), KEY)
    assert_gradient_agrees(jax.jit(mean), [0.7], -0.7 * np.exp(-0.245), error=0.01)


def _price(payoff, model=mc.BlackScholes):
    return lambda x: price(model(x, 0.2), payoff, key=KEY, samples=2000, method=mc.Crude(), steps=2).value


def _stepped_vol(spot, vol):
    return mc.LocalVol(spot, lambda t, spots: jnp.where(spots > 100, vol, 0.3))


REFUSED = {
    "knock-in": jax.grad(_price(KNOCK_IN)),
    "knock-in under jit": jax.grad(jax.jit(_price(KNOCK_IN))),
    "knock-in, forward": jax.jacfwd(_price(KNOCK_IN)),
    "digital that may not move": jax.grad(_price(mc.Digital(100.0, 1.0), lambda spot, _: mc.BlackScholes(spot, 0.0))),
    "path payoff": jax.grad(_price(mc.PathPayoff(jnp.sum, [1.0]))),
    "local vol": jax.grad(_price(CALL, _stepped_vol)),
    "expectation": jax.grad(lambda x: expectation(lambda g: g[0] > x / 100, 1, key=KEY, samples=2000).value),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_derivative_that_would_be_wrong_is_refused(case):
    with pytest.raises(ValueError, match="central difference"):
        REFUSED[case](100.0)


def test_a_path_payoff_declared_continuous_is_differentiated():
    forward = _price(mc.PathPayoff(jnp.sum, [1.0], continuous=True))
    assert float(jax.grad(forward)(100.0)) == pytest.approx(float(forward(100.0)) / 100, rel=1e-5)


@pytest.mark.long
def test_a_barrier_on_dates_is_differentiated_in_its_continuous_form_and_in_a_rebate_of_zero():
    def exact(x):
        chance = norm.cdf(np.log(x[2] / x[0]) / 0.2 - 0.1)
        return black(x[2], 105, 0.2) - black(x[2], x[0], 0.2) + (105 + x[1] - x[0]) * chance

    def knock_out(inputs, key):
        payoff = mc.Barrier(CALL, inputs[0], "up", dates=[0.0, 1.0], rebate=inputs[1])
        return price(mc.BlackScholes(inputs[2], 0.2), payoff, key=key, samples=1 << 13, method=mc.Sobol()).value

    point = np.array([130.0, 0.0, 100.0])
    assert_gradient_agrees(knock_out, point, central_differences(exact, point), error=0.005, rounding=1e-6)


def test_a_jump_that_is_held_fixed_does_not_block_other_gradients():
    digital = _price(KNOCK_IN)
    gradient = jax.grad(jax.jit(lambda quantity, spot: quantity * digital(spot)))(2.0, 100.0)
    assert float(gradient) == pytest.approx(float(digital(100.0)), rel=1e-6)


def test_a_smooth_local_volatility_is_differentiated():
    flat = _price(CALL, lambda spot, vol: mc.LocalVol(spot, lambda t, spots: jnp.maximum(vol + 0 * spots, 0.1)))
    value, delta = jax.value_and_grad(flat)(100.0)
    assert float(delta) == pytest.approx(float(flat(100.01) - value) / 0.01, rel=0.01)


def test_a_gradient_alone_still_reports_a_fault():
    def mean(a, throw):
        f = jax.tree_util.Partial(lambda a, g: a * g[0] ** 2 + jnp.log(g[0]), a)
        return expectation(f, 1, key=KEY, samples=300, method=mc.Crude(), continuous=True, throw=throw).value

    assert np.isnan(jax.jit(jax.grad(mean), static_argnums=1)(1.0, False))
    with pytest.raises(Exception, match="finite on every path"):
        jax.jit(jax.grad(mean), static_argnums=1)(1.0, True).block_until_ready()
