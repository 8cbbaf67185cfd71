"""`pmc` under tempering=True. Most tests share one compiled program, through `run`."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import special, stats

import jaxmc as mc
from benchmarks.population import LogisticRegression, tempered
from jaxmc.population.tally import RatioTally, cumulated
from jaxmc.population.tempering import least_samples
from tests.support import KEY

DIM, PARTICLES, ITERATIONS = 4, 4001, 14
CENTRE = np.array([3.0, -1.0, 0.5, 2.0])
# Correlations of 0.95, and scales from 0.001 to 1.
FACTOR = np.logspace(-3, 0, DIM)[:, None] * np.linalg.cholesky(0.05 * np.eye(DIM) + 0.95)


def two_modes(laws, log_masses, low, x):
    """Exactly 0 where x[0] is under `low`."""
    density = jnp.logaddexp(*(log_mass + law.log_prob(x) for law, log_mass in zip(laws, log_masses, strict=True)))
    return jnp.where(x[0] > low, density, -jnp.inf)


def run(prior=30.0, factor=FACTOR, masses=(7.0, 0.0), low=-np.inf, **changes):
    with np.errstate(divide="ignore"):
        target = Partial(two_modes, (mc.Normal(CENTRE, factor), mc.Normal(-CENTRE, factor)), np.log(masses), low)
    settings = {"kernels": [], "initial": mc.Normal(np.zeros(DIM), prior), "key": KEY, "tempering": True}
    return mc.pmc(target, **(settings | {"particles": PARTICLES, "iterations": ITERATIONS} | changes))


def assert_finds(result, mean, deviation, log_normaliser, error=0.03):
    """Within 4 standard errors, each under `error` of the target's own deviation."""
    assert result.ok
    np.testing.assert_array_less(np.abs(result.value - mean), 4 * result.stderr)
    np.testing.assert_array_less(result.stderr, error * deviation)
    assert abs(result.log_normaliser - log_normaliser) < 4 * result.log_normaliser_stderr < 4 * error


@pytest.mark.long
def test_a_narrow_correlated_target_is_reached_from_a_wide_prior():
    result = run()
    assert_finds(result, CENTRE, np.logspace(-3, 0, DIM), np.log(7))
    temperatures = np.asarray(result.history.temperature)
    rising = temperatures[temperatures < 1]
    assert 0 < rising[0] < 1e-6
    assert np.all(np.diff(rising) > 0)
    assert np.all(temperatures[len(rising) :] == 1)
    assert result.history.effective_samples.min() > 0.999 * least_samples(DIM)
    assert f"1 from iteration {len(rising) + 1}" in repr(result)
    np.testing.assert_allclose(result.kernels[-1].distribution.loc, CENTRE, atol=0.1)


@pytest.mark.long
def test_the_same_call_without_tempering_collapses_and_names_the_remedy():
    kernels = [mc.Independent(mc.Normal(np.zeros(DIM), 30.0))]
    with pytest.warns(mc.EstimateWarning, match="`tempering=True`"):
        result = run(kernels=kernels, tempering=False)
    assert result.history.temperature is None
    for status in (mc.Status.NO_HITS, mc.Status.HEAVY_TAIL, mc.Status.FEW_HITS):
        assert "`tempering=True`" in status.message


@pytest.mark.long
def test_a_run_is_ok_only_with_an_iteration_after_the_first_at_a_temperature_of_1():
    with pytest.warns(mc.EstimateWarning, match="diverged: .*raise `iterations`"):
        results = [run(prior) for prior in np.logspace(1, 6, 21)]
    at_one = [int((result.history.temperature == 1).sum()) for result in results]
    assert {0, 1, 2} <= set(at_one)
    for result, count in zip(results, at_one, strict=True):
        if count > 1:
            assert_finds(result, CENTRE, np.logspace(-3, 0, DIM), np.log(7))
        else:
            assert result.status == mc.Status.DIVERGED
            assert np.isinf([*result.stderr, result.log_normaliser_stderr]).all()


@pytest.mark.long
def test_error_bars_cover_over_keys(study):
    keys = study.keys(200)
    results = [run(key=key) for key in jax.random.split(KEY, keys)]
    assert all(result.ok for result in results)
    scores = np.array(
        [[*((r.value - CENTRE) / r.stderr), (r.log_normaliser - np.log(7)) / r.log_normaliser_stderr] for r in results]
    )
    np.testing.assert_array_less(np.abs(scores.mean(axis=0)), 4 / np.sqrt(keys))
    np.testing.assert_array_less(np.abs(scores.std(axis=0) - 1), 4 / np.sqrt(2 * keys))


def test_a_target_with_bounded_support():
    mean = CENTRE + np.sqrt(2 / np.pi) * 0.1 * np.eye(DIM)[0]
    assert_finds(run(3.0, 0.1 * np.eye(DIM), low=CENTRE[0]), mean, 0.1, np.log(3.5))
    with pytest.raises(ValueError, match="`log_target` must be above -inf at some particle"):
        run(low=1e9)


def test_a_lesser_mode_is_kept_or_else_missed_aloud():
    kept = run(3.0, 0.5 * np.eye(DIM), masses=(0.8, 0.2))
    assert_finds(kept, 0.6 * CENTRE, np.hypot(0.5, 0.8 * CENTRE), 0.0, error=0.05)
    with pytest.warns(mc.EstimateWarning):
        lost = [run(3.0, 0.03 * np.eye(DIM), masses=(0.98, 0.02), key=key) for key in jax.random.split(KEY, 10)]
    assert not any(result.ok for result in lost)
    assert mc.Status.MISSED_REGION in [result.status for result in lost]


def test_iterations_that_do_not_count_leave_no_trace():
    rng = np.random.default_rng(0)
    tally = RatioTally(*(rng.uniform(0.1, 1, (5, 1, 2)) for _ in range(9)), rng.uniform(size=(5, 1, 2, 8)))
    alone = cumulated(RatioTally(*(figures[3:] for figures in tally)))
    for figures in tally:
        figures[:3] = np.nan
    among = cumulated(tally, np.arange(5) >= 3)
    np.testing.assert_allclose(among[:-1], alone[:-1])
    np.testing.assert_allclose(np.unique(among.peaks), np.unique(alone.peaks))


COIN = types.SimpleNamespace(sample=lambda key: jax.random.randint(key, (), 0, 2), log_prob=lambda value: -np.log(2))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tempering": "yes"}, "`tempering` must be"),
        ({"tempering": False}, r"`kernels` must be .* or \[\] under tempering=True"),
        ({"initial": None}, "`initial` must be a distribution, such as the prior"),
        ({"initial": COIN}, "`tempering` must be False unless the particles are floats"),
        ({"weighting": "kernel"}, "`weighting` must be 'mixture' or 'marginal'"),
        ({"particles": 100}, "`particles` must be at least 140 to temper 4 numbers"),
        ({"weights": [1.0]}, "`weights` must have one entry for each of the 0 kernels"),
        ({"kernels": [mc.RandomWalk(1.0)], "floor": 0.6}, "`floor` must be from 0 to 1/2"),
    ],
)
def test_a_bad_argument_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        run(**changes)


@pytest.mark.long
def test_each_element_of_a_batch_has_its_own_temperatures(float64):
    def log_target(x):
        return -(((x["rate"] - 1) / 0.01) ** 2 + (x["shift"] / 0.1) ** 2) / 2

    def one(scale):
        prior = {"rate": mc.Cauchy(0.0, scale), "shift": mc.Normal(0.0, scale)}
        settings = {"key": KEY, "particles": 4001, "iterations": 9, "update": "variance", "floor": 0.05}
        # exp overflows at the prior's draws, which is no fault.
        return mc.pmc(
            log_target, [mc.RandomWalk(0.1)], lambda x: jnp.exp(x["rate"]), initial=prior, tempering=True, **settings
        )

    batch = jax.jit(jax.vmap(one))(jnp.array([1.0, 300.0]))
    assert batch.history.temperature[0, 0] > 1000 * batch.history.temperature[1, 0]
    assert batch.history.weights.min() >= 0.05
    for index in range(2):
        result = jax.tree.map(lambda leaf, index=index: leaf[index], (batch.value, batch.stderr, batch.ok))
        assert result[2]
        assert abs(result[0] - np.exp(1 + 0.01**2 / 2)) < 4 * result[1] < 0.002
    gaps = np.abs(batch.log_normaliser - np.log(2 * np.pi * 0.001))
    assert np.all((gaps < 4 * batch.log_normaliser_stderr) & (batch.log_normaliser_stderr < 0.02))


@pytest.mark.long
@pytest.mark.cpu
def test_a_mesh_changes_only_the_rounding(float64):
    """Without `initial`, the run starts from the kernels."""

    def on(mesh):
        kernels = [mc.Independent(mc.Normal(0.0, 50.0), adapt=True)]
        settings = {"key": KEY, "particles": 1001, "iterations": 6, "tempering": True, "mesh": mesh}
        return mc.pmc(lambda x: -(((x - 3) / 0.01) ** 2) / 2, kernels, **settings)

    alone, shared = on(None), on(jax.make_mesh((4,), ("paths",)))
    assert_finds(shared, 3.0, 0.01, np.log(0.01 * np.sqrt(2 * np.pi)))
    for ours, theirs in zip(jax.tree.leaves(alone), jax.tree.leaves(shared), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def evidence_by_laplace_sampling(case, mean, draws=200_000):
    """The log evidence and its standard error, from SciPy's Student-t about `mean` with the curvature there."""
    chances = special.expit(case.rows @ mean)
    curvature = (case.rows.T * chances * (1 - chances)) @ case.rows + np.eye(case.dim) / case.prior_scale**2
    proposal = stats.multivariate_t(mean, np.linalg.inv(curvature), df=7, seed=0)
    points = proposal.rvs(draws)
    likelihoods = np.concatenate([special.log_expit(part @ case.rows.T).sum(1) for part in np.split(points, 100)])
    logs = likelihoods + stats.norm.logpdf(points, scale=case.prior_scale).sum(1) - proposal.logpdf(points)
    return special.logsumexp(logs) - np.log(draws), np.sqrt((special.softmax(logs) ** 2).sum() - 1 / draws)


@pytest.mark.long
@pytest.mark.parametrize("dim", [6, 16])
def test_a_logistic_regression_from_its_prior_matches_nuts(dim, precision, study):
    from benchmarks.peers import with_blackjax

    case = LogisticRegression.simulated(dim)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        nuts = with_blackjax.nuts(case.log_posterior, dim, KEY, study.keys(48_000))
    evidence, evidence_stderr = evidence_by_laplace_sampling(case, nuts.mean)
    keys = jax.random.split(KEY, study.keys(16))
    trusted = [result for key in keys if (result := tempered(case, key)).ok]
    errors = np.array([np.hypot(result.stderr, nuts.stderr) for result in trusted])
    means = np.abs([result.value - nuts.mean for result in trusted]) / errors
    evidences = [abs(r.log_normaliser - evidence) / np.hypot(r.log_normaliser_stderr, evidence_stderr) for r in trusted]
    print(f"{len(trusted)} ok; worst gaps in standard errors: means {means.max():.1f}, evidence {max(evidences):.1f}")
    assert len(trusted) >= len(keys) - 1
    assert max(means.max(), *evidences) < 4
    assert all(np.all(result.stderr < 0.005 * np.sqrt(nuts.variance)) for result in trusted)
    assert np.all(nuts.stderr < 0.02 * np.sqrt(nuts.variance))
    assert all(result.log_normaliser_stderr < 0.005 for result in trusted)


@pytest.mark.long
@pytest.mark.parametrize("prior", [3.0, 10.0, 100.0])
@pytest.mark.parametrize(
    "modes",
    [((-1.0, 0.3), (1.0, 0.1)), ((-0.4, 0.3), (0.4, 0.1)), ((0.0, 1.0), (0.0, 0.001))],
    ids=["apart", "near", "within"],
)
def test_a_narrow_mode_is_kept_or_else_missed_aloud(modes, prior):
    """Half the mass is in a mode whose basin holds under 0.1% of the prior, or in a spike on top of the other mode."""
    laws = tuple(mc.Normal(np.full(6, centre), width) for centre, width in modes)
    target = Partial(two_modes, laws, np.log([0.5, 0.5]), -np.inf)
    settings = {"initial": mc.Normal(np.zeros(6), prior), "particles": 10_000, "iterations": 40, "tempering": True}
    with pytest.warns(mc.EstimateWarning):
        results = [mc.pmc(target, [], key=key, **settings) for key in jax.random.split(KEY, 10)]
    assert mc.Status.MISSED_REGION in [result.status for result in results]
    assert all(abs(result.log_normaliser) < 4 * result.log_normaliser_stderr for result in results if result.ok)
