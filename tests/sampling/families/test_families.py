"""The general framework: users' families, control variates and the Esscher tilt."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxmc as mc
from jaxmc.sampling.families.poisson import poisson
from tests.sampling.studies import on_each_key
from tests.support import KEY, assert_agrees, coverage

JUMPS = np.arange(1, 200)


def _outside(low, high, x):
    return (x.sum() < low) | (x.sum() > high)


def tail(low=-np.inf, high=np.inf):
    return Partial(_outside, float(low), float(high))


def mean(family, samples=20_000, key=KEY, **options):
    return mc.adaptive_expectation(family, key=key, samples=samples, **options)


@pytest.mark.long
def test_a_compound_poisson_tail_near_1e_8_to_two_percent():
    exact = stats.poisson.pmf(JUMPS, 5) @ stats.gamma.sf(37.5, JUMPS)
    result = mean(mc.Esscher(tail(high=37.5), mc.CompoundPoisson(5.0, mc.Exponential())), 100_000)
    assert 1e-8 < exact < 1.2e-8
    assert_agrees(result, exact, error=0.012)
    assert float(result.value) == pytest.approx(exact, rel=0.02, abs=0)


@pytest.mark.long
@pytest.mark.parametrize(
    ("law", "event", "exact"),
    [
        (mc.Normal([1.0, -1.0], [1.0, 2.0]), tail(high=12), stats.norm.sf(12, 0, 5**0.5)),
        (mc.Exponential([2.0] * 3), tail(high=12), stats.gamma.sf(24, 3)),
        (mc.Gamma(0.5, 3.0), tail(low=1e-8), stats.gamma.cdf(3e-8, 0.5)),
        (mc.Poisson(3.0), tail(high=20), stats.poisson.sf(20, 3)),
        (
            mc.CompoundPoisson(2.0, mc.Normal(-0.1, 0.2)),
            tail(low=-3),
            stats.poisson.pmf(JUMPS, 2) @ stats.norm.cdf(-3, -0.1 * JUMPS, 0.2 * JUMPS**0.5),
        ),
    ],
    ids=["normal", "exponential", "gamma", "poisson", "normal jumps"],
)
def test_each_law_reaches_a_far_tail(float64, law, event, exact):
    assert_agrees(mean(mc.Esscher(event, law), 50_000), exact, error=0.025)


@pytest.mark.long
@pytest.mark.parametrize("rate", [1e-3, 3.0, 10.0, 47.5, 1e5, 3e9])
def test_poisson_draws_follow_scipys_law_into_the_tails(float64, rate):
    draws = np.asarray(jax.jit(poisson)(KEY, jnp.full(1 << 19, rate)))
    edges = np.unique(stats.poisson.ppf([1e-3, 0.05, 0.3, 0.5, 0.9, 0.999], rate))
    chances = stats.poisson.sf(edges, rate)
    assert np.all(
        np.abs((draws[:, None] > edges).mean(axis=0) - chances) < 4 * np.sqrt(chances * (1 - chances) / len(draws))
    )


def test_the_error_covers_the_rounding_of_a_law_far_from_0():
    result = mean(mc.Esscher(tail(high=1e5 + 4), mc.Normal(1e5, 1.0)))
    assert_agrees(result, stats.norm.sf(4), error=0.1)


def test_a_normal_tilt_is_the_best_shift_and_can_be_passed_back():
    family = mc.Esscher(tail(high=4), mc.Normal(0.0, 1.0))
    first = mean(family)
    again = mean(family, method=first.proposal)
    for result in (first, again):
        assert_agrees(result, stats.norm.sf(4), error=0.017)
    assert float(first.proposal.parameter[0]) == pytest.approx(4.12, abs=0.1)
    assert again.evaluations == again.samples


@pytest.mark.parametrize("event", [tail(high=99), tail(-4.3, 4)], ids=["nothing", "two tails"])
def test_what_one_tilt_cannot_reach_is_not_ok(event):
    with pytest.warns(mc.EstimateWarning):
        assert not mean(mc.Esscher(event, mc.Normal(0.0, 1.0))).ok


def _powers(u):
    return jnp.stack([u, 1e4 * u * u, u])


def test_control_variates_reach_least_squares_whatever_their_scale_or_redundancy():
    result = mean(mc.ControlVariates(jnp.exp, _powers, jax.random.uniform, [0.5, 1e4 / 3, 0.5]), method=mc.NADIS())
    assert_agrees(result, np.e - 1, error=3e-5)
    # The variance that a quadratic leaves of exp on [0, 1], by Legendre's polynomials.
    left = (np.e**2 - 1) / 2 - (np.e - 1) ** 2 - 3 * (3 - np.e) ** 2 - 5 * (7 * np.e - 19) ** 2
    assert float(result.variance) == pytest.approx(left, rel=0.1)


def _scaled_exp(factor, u):
    return factor * jnp.exp(u)


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_control_variates_are_blind_to_the_scale_of_the_payoff(factor):
    family = mc.ControlVariates(Partial(_scaled_exp, factor), jnp.abs, jax.random.uniform, 0.5)
    assert_agrees(mean(family), factor * (np.e - 1), error=4e-4)


def test_a_family_that_is_always_zero_has_no_hits():
    with pytest.warns(mc.EstimateWarning, match="no_hits"):
        mean(mc.ControlVariates(Partial(_scaled_exp, 0.0), jnp.abs, jax.random.uniform, 0.5))


def _shifted(theta, g):
    return jnp.maximum(g[0] + theta - 1, 0) * jnp.exp(-theta * g[0] - theta**2 / 2)


def _u2(theta, g):
    return -g[0] * _shifted(theta, g) ** 2


@pytest.mark.parametrize("gradient", [None, _u2], ids=["autodiff", "given"])
def test_a_family_finds_its_least_variance(gradient):
    result = mean(mc.Family(_shifted, 1, 0.0, gradient), 100_000)
    assert_agrees(result, stats.norm.pdf(1) - stats.norm.sf(1), error=0.003)
    assert float(result.proposal.parameter[0]) == pytest.approx(1.8, abs=0.15)
    assert result.history.shift is None


def test_a_function_of_a_key_alone_is_traced_in_each_precision():
    family = mc.ControlVariates(jnp.exp, _powers, jax.random.uniform)
    for dtype in ("float64", "float32"):
        with jax.enable_x64(dtype == "float64"):
            assert jax.eval_shape(lambda key: mean(family, key=key).value, KEY).dtype == dtype


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "exact"),
    [
        (mc.Esscher(tail(high=4), mc.Normal(0.0, 1.0)), stats.norm.sf(4)),
        (mc.ControlVariates(jnp.exp, lambda u: u, jax.random.uniform, 0.5), np.e - 1),
        (mc.Family(_shifted, 1, 0.0), stats.norm.pdf(1) - stats.norm.sf(1)),
    ],
    ids=["esscher", "control variates", "family"],
)
def test_intervals_cover(family, exact, study):
    results = on_each_key(lambda key: mean(family, 8192, key), study.keys(2000))
    study.assert_covers(coverage(results, exact), 0.93, 0.97)
    assert np.median(results.stderr) < 0.03 * exact


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mean(jnp.exp), "`family` must be"),
        (lambda: mean(mc.Family(_shifted, 1, 0.0), method=mc.RIS()), "`method` must be ADIS or NADIS"),
        (lambda: mean(mc.Family(lambda t, g: g[0] > t, 1, 0.0)), "pass continuous=True"),
        (lambda: mean(mc.Family(_shifted, 1, 0.0, lambda t, g: g)), "`gradient` must be"),
        (lambda: mean(mc.ControlVariates(jnp.exp, _powers, jax.random.uniform, [0, 1])), "each of the 3 controls"),
        (lambda: mc.Esscher(jnp.exp, mc.Cauchy(0.0, 1.0)), "`law` must be"),
        (lambda: mc.Esscher(jnp.exp, mc.Exponential(2.0), start=2.0), "`start` must be a tilt"),
        (lambda: mc.Esscher(jnp.exp, mc.Gamma([1, 2], [1, 2, 3])), "vectors of one length"),
        (lambda: mc.Poisson(-1.0), "`rate` must be positive"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
