"""U¹, U² and their autodiff twins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc as mc
from tests.support import KEY

pytestmark = pytest.mark.usefixtures("float64")

DRAWS = np.random.default_rng(0).standard_normal((1 << 19, 4))
BASIS = np.array([[1.0, 0.0], [0.5, 0.5], [0.0, -1.0], [0.2, 0.3]])


def call(g):
    return jnp.maximum(g[0] - 1, 0)


def digital(g):
    return g[0] > 1


def knock_out(g):
    return jnp.where(jnp.cumsum(g).min() > -0.5, jnp.maximum(g.sum(), 0), 0)


def gradient_by_quadrature(f, theta):
    def integrand(x):
        return (theta - x) * f(x) ** 2 * np.exp(theta**2 / 2 - theta * x) * stats.norm.pdf(x)

    return integrate.quad(integrand, 1, 12, epsabs=1e-13)[0]


def printed_u2(f, theta, g):
    return -g * f(g + theta) ** 2 * np.exp(-2 * theta * g + theta**2)


def assert_mean_is(rows, expected):
    stderr = rows.std() / len(rows) ** 0.5
    assert abs(rows.mean() - expected) < 4 * stderr < 0.08 * abs(expected)


@pytest.mark.parametrize("name", ["u1", "u2"])
@pytest.mark.parametrize(
    ("f", "shift", "basis"),
    [(call, [0.7, 0.1, 0, -0.3], None), (digital, [0.7, -0.4], BASIS), (knock_out, [0.7, -0.4], BASIS)],
)
def test_autodiff_gives_the_closed_form_draw_by_draw(name, f, shift, basis):
    closed, automatic = (
        mc.variance_gradient(f, shift, DRAWS[:1000], estimator=form, basis=basis) for form in (name, f"autodiff-{name}")
    )
    assert closed.shape == (1000, len(shift))
    assert np.count_nonzero(closed[:, 0]) > 100
    np.testing.assert_allclose(automatic, closed, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("estimator", ["u1", "u2", "autodiff-u1", "autodiff-u2", "lemaire-pages"])
@pytest.mark.parametrize(
    ("f", "beyond_one"), [(call, lambda x: x - 1), (digital, lambda x: 1)], ids=["call", "digital"]
)
def test_means_match_quadrature(estimator, f, beyond_one):
    rows = np.asarray(mc.variance_gradient(f, [0.7], DRAWS[:, :1], estimator=estimator))
    assert_mean_is(rows, gradient_by_quadrature(beyond_one, 0.7) * np.exp(-0.49 * (estimator == "lemaire-pages")))


def test_a_reduced_basis_gives_the_gradient_in_its_own_coordinates():
    """The call reads the first coordinate alone. The others add the factor exp|μ|² to v, whose gradient is known."""
    shift = BASIS @ [0.7, -0.2]
    moment = integrate.quad(lambda x: (x - 1) ** 2 * np.exp(0.245 - 0.7 * x) * stats.norm.pdf(x), 1, 12)[0]
    full = np.exp(shift[1:] @ shift[1:]) * np.append(
        gradient_by_quadrature(lambda x: x - 1, 0.7), 2 * shift[1:] * moment
    )
    rows = np.asarray(mc.variance_gradient(call, [0.7, -0.2], DRAWS, estimator="u2", basis=BASIS))
    stderr = rows.std(axis=0) / len(rows) ** 0.5
    assert np.all(np.abs(rows.mean(axis=0) - BASIS.T @ full) < 4 * stderr)
    assert np.all(stderr < 0.05 * np.abs(BASIS.T @ full))


def test_the_printed_sign_fails_both_checks():
    printed = printed_u2(lambda x: np.maximum(x - 1, 0), 0.7, DRAWS[:, 0])
    automatic = np.asarray(mc.variance_gradient(call, [0.7], DRAWS[:, :1], estimator="autodiff-u2"))[:, 0]
    assert not np.allclose(printed, automatic, rtol=0.5)
    assert_mean_is(automatic, -0.0289065)
    assert_mean_is(printed, -0.0770201)
    np.testing.assert_allclose(printed, automatic * np.exp(2 * 0.49), rtol=1e-10)


def test_the_pathwise_estimator_is_right_only_for_a_continuous_payoff():
    smooth, jumping = (mc.check_gradients(f, [0.7], key=KEY) for f in (call, digital))
    assert all(smooth.agrees.values())
    assert [name for name, agrees in jumping.agrees.items() if not agrees] == ["pathwise"]
    assert abs(smooth.mean["pathwise"][0] + 0.0289065) < 4 * smooth.stderr["pathwise"][0] < 0.002
    assert max(smooth.draw_gap.values()) < 1e-10
    assert smooth.noise["u2"] < smooth.noise["u1"]
    assert str(jumping).splitlines()[-1].endswith("DISAGREES")


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_the_check_is_blind_to_the_scale_of_the_payoff(factor):
    report = mc.check_gradients(lambda g: jnp.where(g[0] > 1, factor, 0), [0.7], key=KEY, samples=4096)
    assert [name for name, agrees in report.agrees.items() if not agrees] == ["pathwise"]


def test_a_check_without_a_hit_is_refused():
    with pytest.raises(ValueError, match="not 0 on every shifted draw"):
        mc.check_gradients(digital, [-9.0], key=KEY)


@pytest.mark.long
def test_the_check_runs_on_a_priced_option():
    f = mc.as_function(mc.BlackScholes(100.0, 0.2), mc.Asian(100.0, 1.0, 4))
    assert all(mc.check_gradients(f, [0.4], key=KEY, samples=10_000, basis=np.ones(f.dim)).agrees.values())
    assert float(f(jnp.zeros(4) + 1)) == pytest.approx(np.mean(100 * np.exp(0.095 * np.arange(1, 5))) - 100)


def test_it_runs_under_jit_and_vmap():
    def rows(shift):
        return mc.variance_gradient(call, shift, DRAWS[:1000], estimator="u1")

    shifts = jnp.array([[0.7, 0.1, 0, -0.3], [0, 0, 0, 0]])
    np.testing.assert_allclose(jax.jit(jax.vmap(rows))(shifts)[0], rows(shifts[0]), rtol=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimator": "u3"}, "`estimator` must be 'u1' or"),
        ({"draws": DRAWS[:5, :3]}, r"`draws` must be of shape \(n, 4\)"),
        ({"basis": BASIS}, r"`basis` must be of shape \(dim, 4\)"),
        ({"shift": [np.nan] * 4}, "`shift` must be finite"),
        ({"f": jnp.exp}, "`f` must be a function that returns a scalar"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        mc.variance_gradient(**{"f": call, "shift": np.zeros(4), "draws": DRAWS[:5], "estimator": "u1"} | changes)
