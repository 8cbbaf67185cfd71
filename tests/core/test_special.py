"""Special functions against SciPy's."""

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from jaxmc.core.special import exponential_from, log_rising_factorial, normal_tail


def test_an_exponential_has_the_rank_of_its_normal(precision):
    normals = jnp.linspace(-7, 7, 1001)
    tolerance = 2e-6 if precision == "float32" else 3e-11
    np.testing.assert_allclose(exponential_from(normals), -special.log_ndtr(-np.float64(normals)), tolerance, tolerance)


def test_a_rising_factorial_keeps_its_digits(precision):
    x, n = np.array([0.01, 1, 1, 2.5, 1e4]), np.array([0.5, 0, 29, 8, 1.5])
    tolerance = 3e-6 if precision == "float32" else 1e-11
    found = log_rising_factorial(jnp.asarray(x), jnp.asarray(n))
    np.testing.assert_allclose(found, np.log(special.poch(x, n)), tolerance, tolerance)


def test_the_normal_tail_keeps_its_relative_precision(precision):
    x = np.linspace(0, 12 if precision == "float32" else 37, 2001).astype(precision)
    allowed = np.finfo(precision).eps * (24 + x.astype(float) ** 2)
    assert np.all(np.abs(np.asarray(normal_tail(jnp.asarray(x))) / stats.norm.sf(x.astype(float)) - 1) < allowed)
