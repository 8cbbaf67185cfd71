"""`from_normal` against SciPy's own quantiles, and against closed forms."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc.core.functions import UserFunction

NORMALS = np.linspace(-9, 9, 721, dtype=np.float32) + np.float32(0.0013)
CONTINUOUS = {
    "gamma": stats.gamma(1.5, scale=3.0),
    "Student": stats.t(3, 1.0),
    "Pareto": stats.pareto(1.3),
    "beta": stats.beta(2, 5),
    "Laplace": stats.laplace(),
    "triangular": stats.triang(0.3),
}


def quantiles(law):
    chances = stats.norm.sf(np.abs(NORMALS.astype(float)))
    return np.where(NORMALS < 0, law.ppf(chances), law.isf(chances))


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_law_is_exact_in_both_tails(name, precision):
    law = CONTINUOUS[name]
    tolerance = 2e-6 if precision == "float32" else 1e-7
    np.testing.assert_allclose(mc.from_normal(law)(NORMALS), quantiles(law), rtol=tolerance)


@pytest.mark.parametrize(
    "law", [stats.poisson(3.5), stats.binom(10, 0.3, loc=2), stats.geom(0.1)], ids=lambda x: x.dist.name
)
def test_a_discrete_law_is_exact_in_both_tails(law):
    atoms, z = np.asarray(mc.from_normal(law)(NORMALS)), NORMALS.astype(float)
    lower, upper = atoms[z < 0], atoms[z > 0]
    below, above = stats.norm.cdf(z[z < 0]), stats.norm.sf(z[z > 0])
    assert np.all((law.cdf(lower - 1) < below) & (below <= law.cdf(lower)))
    assert np.all((law.sf(upper) <= above) & (above < law.sf(upper - 1)))


def test_atoms_of_ones_own_and_a_gap_are_jumps():
    atoms = mc.from_normal(stats.rv_discrete(values=([-0.5, 2.25], [0.3, 0.7])))
    gap = mc.from_normal(stats.rv_histogram(([3, 0, 7], [0.0, 1.0, 2.0, 3.0]), density=False))
    z = stats.norm.ppf([0.15, 0.2999, 0.3001, 0.65])
    np.testing.assert_array_equal(atoms(z), [-0.5, -0.5, 2.25, 2.25])
    np.testing.assert_allclose(gap(z), [0.5, 0.2999 / 0.3, 2 + 0.0001 / 0.7, 2.5], rtol=1e-6)
    smooth = mc.from_normal(CONTINUOUS["gamma"])
    assert [UserFunction("f", f).trace((2,)).may_jump for f in (atoms, gap, smooth)] == [True, True, False]


def test_it_has_a_derivative_and_never_overflows():
    lognormal = mc.from_normal(stats.lognorm(0.5))
    assert jax.grad(lognormal)(6.0) == pytest.approx(0.5 * np.exp(3), rel=1e-5)
    assert np.isfinite(mc.from_normal(stats.cauchy())(np.array([-np.inf, -30, 30]))).all()
    assert np.isnan(lognormal(np.nan))


@pytest.mark.parametrize(
    "law", [stats.gamma, stats.norm(0, -1), stats.norm([0, 1]), "gamma", stats.multivariate_normal()]
)
def test_what_is_no_law_of_one_number_is_refused(law):
    with pytest.raises(ValueError, match=r"`law` must be a frozen scipy\.stats law"):
        mc.from_normal(law)
