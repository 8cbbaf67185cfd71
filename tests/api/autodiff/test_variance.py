"""A variance differentiates in its proposal's numbers and in its problem's, or raises."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate
from scipy.stats import norm

import jaxmc as mc
from jaxmc.api.autodiff.variance import VarianceOfPayoff
from tests.support import KEY, numpy_paths, slopes

SAMPLES = 1 << 20


def exponential(g):
    return jnp.exp(g[0])


def digital(g):
    return g[0] > 1


def under(method, f=digital, samples=SAMPLES):
    return mc.expectation(f, 1, key=KEY, samples=samples, method=method)


@pytest.mark.long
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


@pytest.mark.long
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


@pytest.mark.long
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


def test_the_value_is_constant_in_the_method():
    def result(x, method):
        f = jax.tree_util.Partial(jnp.dot, jnp.ones(1) * x)
        return mc.expectation(f, 1, key=KEY, samples=256, method=method, continuous=True)

    assert jax.grad(lambda shift: result(1.0, Learning(shift)).value)(0.5) == 0
    value, slope = jax.jvp(lambda x: result(x, Learning(x)).value, (0.5,), (1.0,))
    assert float(slope) == pytest.approx(float(value) / 0.5, rel=1e-4)


def hedged(h, method, samples=1 << 16):
    return under(method, jax.tree_util.Partial(_hedged, h), samples)


def _hedged(h, g):
    return jnp.maximum(g[0], 0) - h * g[0]


@pytest.mark.parametrize(
    "transform", [jax.grad, jax.jacfwd, pytest.param(lambda f: jax.jit(jax.grad(f)), marks=pytest.mark.long)]
)
def test_a_hedges_variance_has_the_closed_form(transform):
    """It is a constant − h + h²."""
    assert float(transform(lambda h: hedged(h, mc.Crude()).variance)(0.0)) == pytest.approx(-1, abs=0.03)


@pytest.mark.parametrize("method", [mc.Crude(antithetic=True), mc.Sobol(), mc.Shift(0.3)], ids=type)
def test_the_errors_derivative_is_that_of_the_number_reported(method):
    def log_stderr(x):
        return jnp.log(under(method, jax.tree_util.Partial(_wave, x), 1 << 10).stderr)

    assert float(jax.grad(log_stderr)(0.5)) == pytest.approx(
        float(log_stderr(0.505) - log_stderr(0.495)) / 0.01, rel=0.01
    )


def _wave(x, g):
    return jnp.sin(3 * x * g[0] + 1) * jnp.exp(-x * g[0] ** 2)


STOCK, CRUDE = mc.BlackScholes(100.0, 0.2), {"key": KEY, "samples": 1 << 14, "method": mc.Crude()}


class HedgedCall(eqx.Module):
    network: eqx.nn.Linear

    def __call__(self, path):
        return jnp.maximum(path[1, 0] - 100, 0) - self.network(path[0] / 100)[0] * (path[1, 0] - path[0, 0])


@pytest.mark.long
def test_a_network_in_a_payoff_has_the_gradient_of_an_independent_simulation():
    hedge = HedgedCall(eqx.nn.Linear(1, 1, key=KEY))
    found = eqx.filter_grad(
        lambda hedge: mc.price(STOCK, mc.PathPayoff(hedge, [0.5, 1.0], continuous=True), **CRUDE).variance
    )(hedge)
    first, last = numpy_paths(100.0, 0.2, 0.0, [0.5, 1.0])[..., 0].T
    holding = hedge.network.weight.item() * first / 100 + hedge.network.bias.item()
    values = np.maximum(last - 100, 0) - holding * (last - first)
    expected = [-2 * np.cov(values, slope * (last - first))[0, 1] for slope in (first / 100, 1)]
    np.testing.assert_allclose([found.network.weight.item(), found.network.bias.item()], expected, rtol=0.06)


@pytest.mark.long
def test_each_entry_of_a_list_has_its_own_under_vmap():
    def variances(vol):
        return mc.price(mc.BlackScholes(1.0, vol), [mc.European(0.0, 0.5), mc.European(0.0, 1.0)], **CRUDE).variance

    vols, times = np.array([[0.1], [0.2]]), np.array([0.5, 1.0])
    found = jax.jit(jax.jacrev(lambda vols: jax.vmap(variances)(vols).sum(axis=0)))(vols[:, 0])
    np.testing.assert_allclose(found.T, 2 * vols * times * np.exp(vols**2 * times), rtol=0.06)


@pytest.mark.long
def test_the_values_gradient_does_not_sweep_for_the_error(monkeypatch):
    monkeypatch.delattr(VarianceOfPayoff, "slopes")
    assert float(jax.grad(lambda h: hedged(h, mc.Crude()).value)(0.0)) == pytest.approx(0, abs=0.02)

    def mean(h, method):
        return jax.lax.map(lambda scale: hedged(scale * h, method), jnp.ones(2)).value.mean()

    for method in (mc.Crude(), mc.RIS()):
        jax.make_jaxpr(jax.grad(functools.partial(mean, method=method)))(0.0)


def priced(model, payoff=None, **options):
    return mc.price(model, payoff or mc.European(100.0, 1.0), **CRUDE | {"samples": 256} | options)


REFUSED = {
    "learns": lambda x: hedged(x, mc.Auto()).variance,
    "was learned": lambda x: hedged(x, mc.RIS()).proposal.shift.sum(),
    "diagnostics": lambda x: hedged(x, mc.Crude()).diagnostics.effective_samples,
    "the diagnostics": lambda x: hedged(0.0, mc.Shift(x)).diagnostics.tail_index,
    "covariance": lambda x: priced(mc.BlackScholes(100.0, x), mc.European([90.0, 100.0], 1.0)).covariance[0, 1],
    "bias": lambda x: priced(mc.BlackScholes(100.0, x), bias=True).bias.value,
    "may jump": lambda x: priced(mc.BlackScholes(100.0, x), mc.Digital(100.0, 1.0)).interval()[0],
    "number of jumps": lambda x: priced(mc.Merton(100.0, 0.2, x, -0.1, 0.1)).stderr,
    "Fix the `steps`": lambda x: priced(mc.SDE(x, lambda t, x: -x, lambda t, x: 0.1)).stderr,
    "Drift": lambda x: priced(mc.BlackScholes(100.0, x), method=mc.Drift(lambda t, spots: spots / 100)).stderr,
    "second derivative": jax.grad(lambda x: hedged(x, mc.Crude()).variance),
    "no second": lambda x: jax.grad(lambda shift: hedged(x, mc.Shift(shift)).variance)(0.5),
}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")
@pytest.mark.parametrize("message", REFUSED)
def test_no_figure_has_a_silent_zero(message):
    with pytest.raises(ValueError, match=message):
        jax.grad(REFUSED[message])(0.2)
