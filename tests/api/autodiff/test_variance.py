"""A variance differentiates in its proposal's numbers, or raises."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate
from scipy.stats import norm

import jaxmc as mc
from tests.support import KEY, slopes

SAMPLES = 1 << 20


def exponential(g):
    return jnp.exp(g[0])


def digital(g):
    return g[0] > 1


def under(method, f=digital, samples=SAMPLES):
    return mc.expectation(f, 1, key=KEY, samples=samples, method=method)


def test_an_exponential_has_the_closed_form_to_the_second_order():
    """v(θ) = exp(2 − 2θ + θ²) − e. Each tolerance is over 4 standard errors."""
    gradient = jax.grad(lambda shift: under(mc.Shift(shift), exponential).variance)
    slope, curvature = jax.value_and_grad(gradient)(0.5)
    assert float(slope) == pytest.approx(-np.exp(1.25), rel=0.02)
    assert float(curvature) == pytest.approx(3 * np.exp(1.25), rel=0.02)


def test_a_digital_has_the_closed_form_and_agrees_with_variance_gradient():
    exact = slopes(lambda shift: np.exp(shift[0] ** 2) * norm.sf(1 + shift[0]), np.array([0.7])).item()
    result, tangent = jax.jvp(lambda shift: (lambda r: (r.variance, r.stderr))(under(mc.Shift(shift))), (0.7,), (1.0,))
    rows = mc.variance_gradient(digital, [0.7], jax.random.normal(KEY, (SAMPLES, 1)), estimator="u2")
    error = float(rows.std()) / SAMPLES**0.5
    assert error < 0.003 * abs(exact)
    assert abs(tangent[0] - exact) < 4 * error
    assert abs(tangent[0] - rows.mean()) < 4 * 2**0.5 * error
    assert float(tangent[1] / result[1]) == pytest.approx(float(tangent[0] / result[0]) / 2, rel=1e-4)


def test_a_rare_events_gradient_stays_in_the_range_of_float32():
    def log_stderr(shift):
        return jnp.log(under(mc.Shift(shift), lambda g: g[0] > 11).stderr)

    def exact(shift):
        return np.log(np.exp(shift[0] ** 2) * norm.sf(11 + shift[0]) - norm.sf(11) ** 2) / 2

    assert float(jax.grad(log_stderr)(10.0)) == pytest.approx(slopes(exact, np.array([10.0])).item(), rel=0.02)


class Scaled(mc.CustomMethod):
    """Its network gives a mean and a spread."""

    network: eqx.nn.MLP

    def sample(self, normals):
        mean, log_spread = jnp.array([0.7, 0.1]) + 0.1 * self.network(jnp.ones(1))
        point = mean + jnp.exp(log_spread) * normals
        return point, (normals @ normals - point @ point) / 2 + log_spread


def test_a_network_in_a_custom_method_is_trained_by_u2():
    method = Scaled(eqx.nn.MLP(1, 2, 4, 1, key=KEY))
    value, gradient = eqx.filter_value_and_grad(lambda method: under(method).variance)(method)

    def exact(outputs):
        mean, log_spread = np.array([0.7, 0.1]) + 0.1 * outputs
        return integrate.quad(lambda x: norm.pdf(x) ** 2 / norm.pdf(x, mean, np.exp(log_spread)), 1, 12)[0]

    outputs = np.array(method.network(jnp.ones(1)), float)
    assert float(value) == pytest.approx(exact(outputs) - norm.sf(1) ** 2, rel=0.01)
    np.testing.assert_allclose(gradient.network.layers[-1].bias, slopes(exact, outputs), rtol=0.02)
    assert isinstance(under(method).proposal.learned.network, eqx.nn.MLP)


def test_each_entrys_variance_has_a_derivative_and_their_covariance_is_refused():
    def result(shift):
        return under(mc.Shift(shift), lambda g: g[0] > jnp.array([1.0, 2.0]))

    exact = slopes(lambda shift: np.exp(shift**2) * norm.sf(shift + np.array([1, 2])), np.array([0.7]))[0]
    np.testing.assert_allclose(jax.jacfwd(lambda shift: result(shift).variance)(0.7), exact, rtol=0.03)
    with pytest.raises(ValueError, match="covariance"):
        jax.grad(lambda shift: result(shift).covariance.sum())(0.7)


class Learning(mc.CustomMethod):
    shift: float

    stages = 1

    def sample(self, normals):
        point = normals + self.shift
        return point, (normals @ normals - point @ point) / 2


class Mirrored(Learning):
    stages = 0

    def sample(self, normals):
        point = normals + jnp.where(jnp.floor(1e3 * normals[0]) % 2 == 0, self.shift, -self.shift)
        return point, self.shift**2 / 2 - jnp.log(jnp.cosh(self.shift * point[0]))


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, lambda f: jax.jit(jax.grad(f))])
@pytest.mark.parametrize("method", [Learning, Mirrored])
def test_a_method_that_cannot_is_refused(method, transform):
    with pytest.raises(ValueError, match="central difference"):
        transform(lambda shift: under(method(shift), samples=256).variance)(0.5)


def test_the_value_is_constant_in_the_method_and_the_error_in_the_problem():
    def result(x, method):
        f = jax.tree_util.Partial(jnp.dot, jnp.ones(1) * x)
        return mc.expectation(f, 1, key=KEY, samples=256, method=method, continuous=True)

    assert jax.grad(lambda shift: result(1.0, Learning(shift)).value)(0.5) == 0
    assert jax.grad(lambda x: result(x, mc.Shift(0.5)).stderr)(1.0) == 0
    value, slope = jax.jvp(lambda x: result(x, Learning(x)).value, (0.5,), (1.0,))
    assert float(slope) == pytest.approx(float(value) / 0.5, rel=1e-4)
