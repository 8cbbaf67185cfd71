"""Special functions against SciPy's."""

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxmc.core.special import exponential_from


def test_an_exponential_has_the_rank_of_its_normal(precision):
    normals = jnp.linspace(-7, 7, 1001)
    tolerance = 2e-6 if precision == "float32" else 3e-11
    np.testing.assert_allclose(exponential_from(normals), -special.log_ndtr(-np.float64(normals)), tolerance, tolerance)
