import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxmc as mc
from jaxmc.core.count import Count
from jaxmc.core.dual import jit_if_traced
from jaxmc.engine.random import Stream, key_words
from jaxmc.sampling.fit.newton import minimise
from tests.papers import ROWS, STRANGLE, STRANGLE_PRICE, experiment
from tests.sampling.studies import on_each_key
from tests.support import KEY, assert_agrees, beyond, expectation, price

ASIAN = experiment("asian K=55")[:2]
ASIAN_PRICE = ROWS["asian K=55"]["recomputed"]["price"]


def scipy_minimum(log_terms, points):
    def objective(theta):
        return theta @ theta / 2 + special.logsumexp(log_terms - theta @ points)

    return optimize.minimize(objective, np.zeros(len(points)), tol=1e-10).x


@pytest.mark.parametrize("compile_", [jit_if_traced, jax.jit], ids=["numpy", "xla"])
@pytest.mark.parametrize(("coordinates", "spread", "start"), [(1, 1, 0), (6, 1, 0), (6, 1, 8), (2, 30, 3)])
def test_newton_finds_scipys_minimum(precision, compile_, coordinates, spread, start):
    """Widely spread points and far starts make plain Newton steps overshoot."""
    points = spread * np.random.default_rng(0).standard_normal((coordinates, 2000))
    log_terms = np.where(points[0] > 0.5, 40 + points.sum(axis=0), -np.inf)
    inputs = (np.asarray(x, precision) for x in (log_terms, points, np.full(coordinates, start)))
    np.testing.assert_allclose(compile_(minimise)(*inputs).point, scipy_minimum(log_terms, points), atol=0.02)


def test_reuse_minimises_the_second_moment_of_the_estimates_own_draws(float64):
    result = expectation(beyond(1), 3, key=KEY, samples=3000, method=mc.RIS(reuse=True))
    draws = np.asarray(Stream.split(key_words(KEY), 2)[0].normals(Count.of(0), 3, 3000), np.float64)
    theta = np.asarray(result.proposal.shift)
    np.testing.assert_allclose(theta, scipy_minimum(np.where(draws.sum(0) > 3**0.5, 0, -np.inf), draws), atol=5e-3)
    terms = ((draws.sum(0) + theta.sum()) > 3**0.5) * np.exp(-theta @ draws - theta @ theta / 2)
    assert float(result.value) == pytest.approx(terms.mean(), rel=1e-6)
    # The second term is the allowance for two unseen paths.
    assert float(result.variance) == pytest.approx(terms.var(ddof=1) + 4 * terms.mean() ** 2 / 3000, rel=1e-6)


@pytest.mark.cpu
def test_each_payoff_is_evaluated_once_and_counted():
    calls = []

    def counted(points):
        calls.append(len(points))
        return np.asarray(points[:, 0] > 1, np.float32)

    def f(g):
        return jax.pure_callback(counted, jax.ShapeDtypeStruct((), jnp.float32), g, vmap_method="expand_dims")

    result = expectation(f, 2, key=KEY, samples=1 << 13, method=mc.RIS(pilot=3 << 10))
    assert result.history.newton_steps.sum() > 3
    assert sum(calls) == result.evaluations == (1 << 13) + (3 << 10)


def test_a_full_basis_beats_a_constant_drift_on_the_asian(precision):
    result = price(*ASIAN, key=KEY, samples=1 << 17, method=mc.RIS("full"))
    assert_agrees(result, ASIAN_PRICE, error=0.002)
    assert result.variance < 1.8  # The best constant drift leaves 4.97.


def test_only_the_span_of_a_given_basis_matters():
    constant, slope = np.ones(64), np.linspace(1, 0, 64)
    results = [
        price(*ASIAN, key=KEY, samples=1 << 17, method=mc.RIS(basis))
        for basis in ("constant", 1e-4 * constant, np.stack([constant, 1e5 * slope], 1), np.stack([slope] * 2, 1))
    ]
    for result in results:
        assert_agrees(result, ASIAN_PRICE, error=0.004)
    np.testing.assert_allclose(results[0].proposal.shift, results[1].proposal.shift, rtol=1e-3)
    assert results[2].variance < 1.8
    np.testing.assert_allclose(results[3].proposal.shift, slope * float(results[3].proposal.shift[0]), atol=1e-5)


def test_a_constant_drift_is_constant_in_time_on_an_uneven_grid():
    times = np.array([0.04, 0.2, 1.0])
    result = price(mc.BlackScholes(50.0, 0.3), mc.Asian(55.0, 1.0, times), key=KEY, samples=10_000)
    drift = result.proposal.shift[:3] / np.sqrt(np.diff(times, prepend=0)).astype(np.float32)
    np.testing.assert_allclose(drift, drift[0], rtol=1e-5)
    assert drift[0] > 0.5


@pytest.mark.long
def test_a_full_basis_stays_useful_in_1200_dimensions():
    model, payoff, steps = experiment("best-of K=80 log-euler")
    reference = ROWS["best-of K=80 log-euler"]["recomputed"]
    result = price(model, payoff, key=KEY, samples=1 << 17, steps=steps, method=mc.RIS("full"))
    assert result.proposal.shift.shape == (1200,)
    assert_agrees(result, reference["price"], error=0.006, reference_stderr=reference["stderr"])
    assert result.variance < 1.15 * reference["best_constant_drift_variance"]


def test_few_hits_in_many_dimensions_do_not_ruin_the_shift():
    """The first stage has about three hits, so its unshrunk shift would be mostly noise."""
    results = [expectation(beyond(3), 40, key=key, samples=50_000) for key in jax.random.split(KEY, 8)]
    for result in results:
        assert_agrees(result, stats.norm.sf(3), error=0.04)


def test_the_strangle_keeps_both_of_its_modes():
    result = price(*STRANGLE, key=KEY, samples=1 << 21)
    assert_agrees(result, STRANGLE_PRICE, error=0.004)
    assert float(result.variance) == pytest.approx(5.964, rel=0.1)  # The best single shift, by quadrature.


@pytest.mark.parametrize("scale", [1e-30, -1.0, 1e30])
def test_the_scale_and_sign_of_the_payoff_do_not_matter(scale):
    plain, scaled = (
        expectation(jax.tree_util.Partial(_scaled_call, factor), 2, key=KEY, samples=50_000) for factor in (1.0, scale)
    )
    assert float(scaled.value) == pytest.approx(scale * float(plain.value), rel=1e-4, abs=0)
    assert float(scaled.stderr) == pytest.approx(abs(scale) * float(plain.stderr), rel=1e-3, abs=0)


def _scaled_call(factor, g):
    return factor * jnp.maximum(g[0] - 1, 0)


def test_a_proposal_passed_back_skips_the_pilot():
    first = price(*ASIAN, key=KEY, samples=1 << 17)
    again = price(*ASIAN, key=KEY, samples=1 << 17, method=first.proposal)
    assert again.value == first.value
    assert again.evaluations == again.samples < first.evaluations
    assert again.history is None
    np.testing.assert_array_equal(first.history.shift[-1], first.proposal.shift)


@pytest.mark.parametrize("level", [5.5, 8.0, 11.0])
def test_far_tail_probabilities(precision, level):
    """At 11σ the squared weights are far below the smallest float32."""
    result = expectation(beyond(level), 1, key=KEY, samples=1 << 20, method=mc.Shift(level))
    assert_agrees(result, stats.norm.sf(level), error=0.004)


def test_every_form_of_a_shift_means_the_same():
    model, payoff = mc.BlackScholes([50.0, 60.0], 0.3), mc.Asian(60.0, 1.0, [0.5, 1.0], on=mc.Basket())
    forms = 0.25, [0.25] * 4, np.full((2, 2), 0.25), [0.25] * 4 + [0.0] * 2
    values = {float(price(model, payoff, key=KEY, samples=5000, method=mc.Shift(form)).value) for form in forms}
    assert len(values) == 1


def test_a_shift_runs_through_the_drivers_of_each_step_in_turn():
    """With this shift the weighted payoff is constant, and with any other arrangement it is not."""
    model = mc.BlackScholes([1.0, 1.0], 0.5)
    payoff = mc.PathPayoff(lambda path: path[0, 1], [1.0, 2.0])
    result = price(model, payoff, key=KEY, samples=5000, method=mc.Shift([0, 0.5, 0, 0]))
    assert_agrees(result, 1.0, error=2e-6)


def test_antithetic_pairs(precision):
    result = expectation(lambda g: jnp.exp(g[0]), 1, key=KEY, samples=400_001, method=mc.Crude(antithetic=True))
    assert_agrees(result, np.exp(0.5), error=0.002)
    assert result.samples == result.evaluations == 400_002
    pair_variance, crude_variance = (np.e**2 + 1) / 2 - np.e, np.e**2 - np.e
    assert float(result.variance) == pytest.approx(2 * pair_variance, rel=0.08)
    assert float(result.diagnostics.gain) == pytest.approx(crude_variance / (2 * pair_variance), rel=0.03)


def _two_tails(upper, lower, g):
    return (g[0] > upper) | (g[-1] < -lower)


@pytest.mark.parametrize(("dim", "upper", "lower"), [(1, 3.3, 3.7), (2, 3.7, 3.7)])
@pytest.mark.long
def test_a_rare_second_region_is_not_dropped(dim, upper, lower):
    """A plain pilot would see one of the tails once and the other never, and the run would follow the first."""
    f, expected = jax.tree_util.Partial(_two_tails, upper, lower), stats.norm.sf(upper) + stats.norm.sf(lower)

    low, high = on_each_key(lambda key: expectation(f, dim, key=key, samples=1 << 20), 100).interval()
    assert np.sum((low < expected) & (expected < high)) >= 87  # 95 less 4 standard errors.
    assert np.max(high - low) < 0.5 * expected


def test_the_pilot_finds_a_six_sigma_event_in_few_dimensions():
    assert_agrees(expectation(beyond(6), 3, key=KEY, samples=50_000), stats.norm.sf(6), error=0.02)


def test_the_wide_stage_does_not_trip_over_what_no_run_would_reach():
    assert_agrees(expectation(lambda g: jnp.sqrt(8 + g[0]) ** 2, 1, key=KEY, samples=50_000), 8.0, error=1e-4)


@pytest.mark.parametrize("dim", [1, 75])
def test_a_perfect_shift_is_right_to_float64_precision(float64, dim):
    """The noise is float32, but a weight that is any less exact than the payoff would leave a bias."""
    slopes = np.linspace(0.3, -0.1, dim, dtype=np.float32).astype(float)
    f = jax.tree_util.Partial(lambda slopes, g: jnp.exp(slopes @ g), slopes)
    result = expectation(f, dim, key=KEY, samples=10_000, method=mc.Shift(slopes))
    assert_agrees(result, np.exp(slopes @ slopes / 2), error=1e-14)
