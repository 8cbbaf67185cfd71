"""`exp` and `log`, here and as a TPU may compute them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc as mc
from jaxmc.core import elementary
from tests.support import KEY, assert_agrees, black_scholes

# The most units in the last place, by JAX's table of numerical accuracy. Only `exp` and `expm1` have an accurate form.
TPU_ERRORS = {"exp": 116, "expm1": 1772, "log": 4030, "log1p": 4034, "tanh": 1365, "logistic": 243, "lgamma": 4030}


@pytest.mark.parametrize(
    ("name", "points"), [("log", np.logspace(-37, 38, 9999)), ("log1p", np.linspace(-0.99, 3, 9999))]
)
def test_a_logarithm_and_its_slope_are_right_to_a_few_units(name, points, precision):
    function, points = getattr(elementary, name), jnp.asarray(points)
    exact = getattr(np, name)(np.float64(points))
    np.testing.assert_allclose(function(points), exact, rtol=3 * np.finfo(precision).eps)
    assert float(jax.grad(function)(0.25)) == pytest.approx(4 if name == "log" else 0.8)


def test_a_logarithm_has_the_usual_values_at_the_edges():
    np.testing.assert_equal(
        np.array(elementary.log(jnp.array([0, np.inf, -1, np.nan, 1]))), [-np.inf, np.inf, np.nan, np.nan, 0]
    )


@pytest.fixture
def tpu_arithmetic(monkeypatch):
    """Each function errs by all that it may, and always upward."""
    for name, units in TPU_ERRORS.items():
        primitive = getattr(lax, f"{name}_p")

        def bind(x, *, original=primitive.bind, name=name, units=units, **params):
            is_accurate = name.startswith("exp") and params["accuracy"] == lax.AccuracyMode.HIGHEST
            return original(x, **params) * (1 if is_accurate else 1 + units * 2.0**-23)

        monkeypatch.setattr(primitive, "bind", bind, raising=False)
    jax.clear_caches()
    yield
    monkeypatch.undo()
    jax.clear_caches()


@pytest.mark.long
def test_prices_stay_within_their_error_bars_under_a_tpus_arithmetic(tpu_arithmetic):
    assert float(jnp.log(np.e)) > 1.0004
    stock, call = mc.BlackScholes(100.0, 0.2, 0.05), mc.European(100.0, 1.0)
    assert_agrees(mc.price(stock, call, key=KEY), black_scholes(100, 100, 0.2, 0.05, 1), error=3e-6)
    # By reflection. The level's logarithm, the bridge and the weights all count.
    knocked_out = black_scholes(100, 100, 0.2, 0.05, 1) - 0.9**1.5 * black_scholes(81, 100, 0.2, 0.05, 1)
    assert_agrees(mc.price(stock, mc.Barrier(call, 90.0), key=KEY), knocked_out, error=5e-6)
    # The forward, which takes the Poisson table and the drift that makes up for the jumps.
    jumps = mc.Merton(100.0, 0.1, 2.0, -0.05, 0.02, 0.05)
    assert_agrees(mc.price(jumps, mc.European(0.0, 1.0), key=KEY), 100.0, error=3e-6)
