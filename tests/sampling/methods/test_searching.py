"""Mixture, CrossEntropy, ModeShift and PMC, and what every learning method owes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import optimize, stats

import jaxmc as mc
from tests.papers import DIGITAL, DIGITAL_PRICE, ROWS, STRANGLE, STRANGLE_PRICE, experiment
from tests.support import KEY, assert_agrees, beyond, coverage, over_keys

METHODS = {
    "ADIS": mc.ADIS(),
    "NADIS": mc.NADIS(),
    "ModeShift": mc.ModeShift(),
    "CrossEntropy": mc.CrossEntropy(),
    "Mixture": mc.Mixture(),
    "PMC": mc.PMC(),
}
VARIANTS = {"averaged": mc.ADIS(averaged=True), "U1": mc.ADIS(gradient="u1"), "LP": mc.ADIS(gradient="lemaire-pages")}


def chance(event, method, dim=1, key=KEY):
    return mc.expectation(event, dim, key=key, samples=1 << 16, method=method)


def test_two_shifts_price_the_strangle():
    result = mc.price(*STRANGLE, key=KEY, samples=100_000, method=mc.Mixture(components=2))
    assert_agrees(result, STRANGLE_PRICE, error=0.0035)
    assert result.variance < 0.25
    order = np.argsort(result.proposal.shifts[:, 0])
    np.testing.assert_allclose(result.proposal.shifts[order, 0], [-2.494, 2.485], atol=0.1)
    np.testing.assert_allclose(result.proposal.weights[order], [0.265, 0.735], atol=0.03)
    again = mc.price(*STRANGLE, key=KEY, samples=100_000, method=result.proposal)
    assert (again.value, again.evaluations) == (result.value, result.samples)


def _any_beyond(g):
    return g.max() > 4.5


def test_ten_shifts_find_ten_rare_regions():
    for key in jax.random.split(KEY, 5):
        result = chance(_any_beyond, mc.Mixture(10), 10, key)
        assert_agrees(result, -np.expm1(10 * stats.norm.logcdf(4.5)), error=0.012)
        assert sorted(np.argmax(result.proposal.shifts, axis=1)) == list(range(10))


@pytest.mark.parametrize("score", [None, jnp.sum], ids=["widening", "levels"])
def test_cross_entropy_climbs_to_the_mean_of_a_rare_event(score):
    result = chance(beyond(7), mc.CrossEntropy(score=score), 10)
    assert_agrees(result, stats.norm.sf(7), error=0.013)
    np.testing.assert_allclose(result.proposal.shift, stats.truncnorm.mean(7, np.inf) / 10**0.5, atol=0.2)
    history = result.history
    if score is None:
        assert history.spread.max() > 4
    else:
        assert np.all(np.diff(history.level[:4]) > 2)
    assert result.evaluations == result.samples + 2048 * history.count


def test_the_mode_shift_of_an_asian_is_scipys():
    def objective(theta):
        spots = 50 * np.exp(np.cumsum(0.005 / 64 + 0.3 / 8 * theta))
        return theta @ theta / 2 - np.log(max(spots.mean() - 55, 1e-300))

    result = mc.price(*experiment("asian K=55")[:2], key=KEY, samples=1 << 16, method=mc.ModeShift())
    assert_agrees(result, ROWS["asian K=55"]["recomputed"]["price"], error=0.003)
    np.testing.assert_allclose(result.proposal.shift, optimize.minimize(objective, np.full(64, 0.3)).x, atol=2e-3)


def test_the_mode_of_an_event_is_its_edge():
    result = chance(beyond(6), mc.ModeShift())
    assert_agrees(result, stats.norm.sf(6), error=0.012)
    assert float(result.proposal.shift[0]) == pytest.approx(6, abs=1e-3)


@pytest.mark.parametrize("method", [mc.ModeShift(), mc.PMC([0.0, 2.0, 5.0])], ids=["ModeShift", "PMC"])
def test_a_proposal_that_serves_one_of_two_regions_says_so(method):
    with pytest.warns(mc.EstimateWarning, match="never reached"):
        assert chance(beyond(5, both_sides=True), method).status is mc.Status.MISSED_REGION


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_payoff_that_is_always_zero_gives_a_status(method):
    with pytest.warns(mc.EstimateWarning):
        result = chance(beyond(np.inf), method)
    assert (result.status, result.value, result.stderr) == (mc.Status.NO_HITS, 0, np.inf)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((result.proposal, result.history)))


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_payoff_that_is_nan_raises(method):
    with pytest.raises(ValueError, match="NaN or infinite"):
        chance(_logarithm, method)


def _logarithm(g):
    return jnp.log(g[0] + 2)


@pytest.mark.long
@pytest.mark.parametrize("method", (METHODS | VARIANTS).values(), ids=METHODS | VARIANTS)
def test_intervals_cover_and_a_compiled_run_is_the_eager_one(method, study):
    def run(key):
        return mc.price(*DIGITAL, key=key, samples=10_000, method=method)

    results = over_keys(run, study.keys(2000))
    study.assert_covers(coverage(results, DIGITAL_PRICE), 0.93, 0.97)
    assert np.mean(results.ok) > 0.995
    assert np.median(results.stderr) < 0.02 * DIGITAL_PRICE
    # Rounding moves a shift a little, and so a few paths across the strike.
    assert abs(run(jax.random.split(KEY, 2000)[0]).value - results.value[0]) < results.stderr[0] / 4


# Douc, Guillin, Marin and Robert, "Minimum variance importance sampling via Population Monte Carlo", Tables 2 to 4:
# the weights and the variance at iterations 1, 2, 5 and 10.
TABLES = {
    "caplet K=0.07": [
        (1 / 3, 1 / 3, 1 / 3, 27.0664),
        (0.4748, 0.3703, 0.1549, 13.4474),
        (0.5764, 0.3924, 0.0312, 7.8595),
        (0.5645, 0.4320, 0.0035, 6.8854),
    ],
    "caplet K=0.08": [
        (1 / 3, 1 / 3, 1 / 3, 2.1781),
        (0.2458, 0.4187, 0.3355, 1.9287),
        (0.0878, 0.6704, 0.2418, 1.4374),
        (0.0079, 0.8883, 0.1038, 1.1262),
    ],
    "caplet K=0.09": [
        (1 / 3, 1 / 3, 1 / 3, 0.0114),
        (0.0333, 0.2474, 0.7193, 0.0053),
        (0.0, 0.0164, 0.9836, 0.0038),
        (0.0, 0.0002, 0.9998, 0.0037),
    ],
}


@pytest.mark.parametrize("row_id", TABLES)
def test_pmc_reproduces_the_caplet_tables(row_id):
    model, payoff, steps = experiment(row_id)
    result = mc.price(model, payoff, key=KEY, samples=10**6, steps=steps, method=mc.PMC())
    history, table, price = (
        jax.device_get(result.history),
        np.array(TABLES[row_id]),
        ROWS[row_id]["recomputed"]["price"],
    )
    np.testing.assert_allclose(history.weights[[0, 1, 4, 9]], table[:, :3], atol=0.02)
    np.testing.assert_allclose(history.variance[[0, 1, 4, 9]], table[:, 3], rtol=0.05)
    assert np.all(np.abs(history.value - price) < 4 * np.sqrt(history.variance / 1e5))
    assert_agrees(result, price, error=0.0013)
    assert result.samples == result.evaluations - 2048 == 10**6
    assert float(result.variance) == pytest.approx(stats.hmean(history.variance), rel=0.02)
    assert float(result.diagnostics.gain * result.variance) == pytest.approx(
        ROWS[row_id]["recomputed"]["crude_variance"], rel=0.05
    )


def test_a_drift_is_in_units_of_each_brownian_motion():
    """Under the drift vol on the second asset, the weighted final price of that asset is constant."""
    payoff = mc.PathPayoff(lambda path: path[-1, 1], [0.5, 4.0])
    result = mc.price(mc.BlackScholes([1.0, 1.0], 0.3), payoff, key=KEY, samples=5000, method=mc.PMC([[0.0, 0.3]], 2))
    assert_agrees(result, 1.0, error=2e-6)


@pytest.mark.long
def test_pmc_is_unbiased_on_few_paths_and_narrower_than_its_last_iteration():
    call = Partial(lambda g: jnp.maximum(g[0] - 2, 0))
    results = over_keys(lambda key: mc.expectation(call, 1, key=key, samples=1000, method=mc.PMC()), 4000)
    exact, values = stats.norm.pdf(2) - 2 * stats.norm.sf(2), np.asarray(results.value, float)
    assert abs(values.mean() - exact) < 4 * values.std() / 4000**0.5 < 0.004 * exact
    assert 0.93 <= coverage(results, exact) <= 0.97
    assert np.mean(results.stderr < np.sqrt(results.history.variance[:, -1] / 100)) > 0.99


@pytest.mark.long
def test_pmc_runs_to_a_tolerance_and_over_a_mesh():
    def run(**options):
        return mc.price(*DIGITAL, key=KEY, rtol=3e-3, method=mc.PMC(), **options)

    result = run()
    assert_agrees(result, DIGITAL_PRICE, error=1.6e-3)
    assert float(run(mesh=jax.make_mesh((2,), ("x",)), chunk_size=256).value) == pytest.approx(
        float(result.value), rel=1e-4
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mc.Mixture(0), "`components` must be a whole number"),
        (lambda: chance(beyond(1), mc.CrossEntropy(score=jnp.exp)), "`score` must be a function that returns a scalar"),
        (lambda: mc.PMC([]), "`drifts` must be"),
        (lambda: mc.PMC([0.0, np.inf]), "`drifts` must be finite"),
        (lambda: mc.PMC(weights=[1, 1]), "`weights` must be of length 3"),
        (lambda: mc.PMC(weights=[1, -1, 1]), "`weights` must be at least 0"),
        (lambda: mc.PMC(weights=[0, 0, 0]), "their sum is 0"),
        (lambda: chance(beyond(1), mc.PMC([[0, 1]])), "a column for each of 1 drivers"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
