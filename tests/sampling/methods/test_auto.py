"""The default method. Its gains in time are the benchmark's; here are its variances, its coverage and its reach."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxmc as mc
from tests.papers import DIGITAL, ROWS, STRANGLE, experiment
from tests.sampling.studies import on_each_key
from tests.support import KEY, assert_agrees, beyond, black_scholes, coverage

MODEL, CALL = DIGITAL[0], mc.European(100.0, 1.0)
CALL_PRICE = black_scholes(100, 100, 0.2, 0.05, 1)
DIGITAL_PRICE = np.exp(-0.05) * stats.norm.cdf((np.log(100 / 140) + 0.03) / 0.2)
STRANGLE_PRICE = black_scholes(100, 150, 0.2, 0.05, 1) + black_scholes(100, 70, 0.2, 0.05, 1, kind="put")
ASIAN = experiment("asian K=55")[:2]


def mean(f, dim, key=KEY, **options):
    return mc.expectation(f, dim, key=key, **{"samples": 1 << 18} | options)


@pytest.mark.parametrize(
    ("row_id", "least_gain"),
    [
        ("basket rho=0.2 K=50", 5000),
        ("asian K=55", 10_000),
        pytest.param("caplet K=0.09", 100_000, marks=pytest.mark.long),
        pytest.param("barrier L=80", 150, marks=pytest.mark.long),
        pytest.param("barrier-basket K=50", 60, marks=pytest.mark.long),
        pytest.param("best-of K=80 log-euler", 10, marks=pytest.mark.long),
    ],
)
def test_the_variance_falls_far_below_the_papers(row_id, least_gain):
    model, payoff, steps = experiment(row_id)
    result, reference = mc.price(model, payoff, key=KEY, samples=1 << 18, steps=steps), ROWS[row_id]["recomputed"]
    assert_agrees(result, reference["price"], error=0.003, reference_stderr=reference["stderr"])
    assert reference["crude_variance"] / result.variance > least_gain
    assert result.evaluations < 1.2 * result.samples


@pytest.mark.parametrize(("level", "dim", "sides"), [(6, 1, 1), (5, 1, 2), (7, 100, 1)])
def test_a_rare_event_is_found_without_a_hint(level, dim, sides):
    exact = sides * stats.norm.sf(level)
    for key in jax.random.split(KEY, 5):
        result = mean(beyond(level, sides == 2), dim, key)
        assert_agrees(result, exact, error=0.004)
        assert float(result.value) == pytest.approx(exact, rel=0.01, abs=0)


@pytest.mark.long
def test_forty_independent_rare_regions_are_all_learned():
    result, exact = mean(lambda g: g.max() > 4, 40, samples=1 << 20), 1 - stats.norm.cdf(4) ** 40
    assert_agrees(result, exact, error=0.003)
    assert exact / result.variance > 100


@pytest.mark.long
def test_the_pilot_gives_up_on_rare_hits_that_lie_everywhere():
    result = mean(lambda g: jnp.sin(90 * g.sum()) > 0.9999, 10, samples=1 << 20)
    assert_agrees(result, np.arccos(0.9999) / np.pi, error=0.02)
    assert result.history.count <= 12


@pytest.mark.long
def test_both_tails_are_found_in_100_dimensions():
    for key in jax.random.split(KEY, 3):
        assert_agrees(mean(beyond(5, both_sides=True), 100, key), 2 * stats.norm.sf(5), error=0.008)


def _half_space_or_corner(far, corner, g):
    return (g[0] > 5.5) | (g[1] > far) | (g[2:6].min() > corner)


@pytest.mark.long
@pytest.mark.parametrize(("far", "corner", "error"), [(50.0, 2.2, 0.04), (7.5, 50.0, 0.005)], ids=["major", "minor"])
def test_a_region_that_a_search_seldom_hits_is_followed_until_it_is_weighed(far, corner, error):
    exact = stats.norm.sf(5.5) + stats.norm.sf(far) + stats.norm.sf(corner) ** 4
    for key in jax.random.split(KEY, 3):
        assert_agrees(mean(Partial(_half_space_or_corner, far, corner), 12, key), exact, error=error)


def _any_beyond(level, directions, g):
    return (directions @ g).max() > level


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")
@pytest.mark.parametrize(("regions", "on_axes"), [(2, False), (5, False), (100, True)])
def test_regions_that_a_search_loses_are_reported(regions, on_axes):
    """In 100 dimensions the weights of a wide stage are too uneven to show a region that later stages let go."""
    axes = np.eye(100) if on_axes else np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0]
    event, exact = Partial(_any_beyond, 6.0, axes[:regions].astype(np.float32)), regions * stats.norm.sf(6)
    results = [mean(event, 100, key) for key in jax.random.split(KEY, 3)]
    assert regions > 2 or all(result.ok for result in results)
    for result in results:
        if result.ok:
            assert_agrees(result, exact, error=0.02)


@pytest.mark.parametrize("dim", [1, 100])
def test_what_cannot_be_found_is_not_ok(dim):
    with pytest.warns(mc.EstimateWarning, match="Every draw gave 0"):
        result = mean(beyond(200), dim)
    assert (result.value, result.stderr) == (0, np.inf)


def _wave(level, frequency, g):
    return level + jnp.sin(frequency * g.sum())


def wave(level, frequency):
    return Partial(_wave, level, frequency)


def test_a_constant_is_exact(precision):
    result = mean(wave(0.1, 0.0), 20)
    assert result.ok
    assert result.value == np.asarray(0.1, precision)


def test_it_finds_a_direction_that_no_shift_points_along():
    result = mean(wave(0.0, 0.3), 20)
    assert abs(result.value) < 4 * result.stderr
    assert result.diagnostics.gain > 300
    assert not result.proposal.centres.any()


@pytest.mark.long
def test_it_falls_back_to_plain_sampling_where_nothing_helps():
    """Luck in a trial favours Sobol points on one key in eight. The bound is 3 standard errors below that rate."""
    chosen = [mean(wave(3.0, 1e3), 20, key) for key in jax.random.split(KEY, 200)]
    plain = [result for result in chosen if not result.proposal.sobol]
    assert len(plain) >= 160
    for result in plain[:20]:
        assert_agrees(result, 3.0, error=5e-4)
        np.testing.assert_allclose(result.interval(), stats.norm.interval(0.95, result.value, result.stderr), rtol=1e-6)


def test_new_numbers_compile_only_a_way_of_sampling_that_is_new(compilations):
    def is_mixed(event):
        return np.count_nonzero(mean(event, 1).proposal.weights) > 1

    assert [is_mixed(beyond(2)), is_mixed(beyond(3, both_sides=True))] == [False, True]
    compilations.clear()
    assert [is_mixed(beyond(6)), is_mixed(beyond(4, both_sides=True))] == [False, True]
    assert not compilations


def test_an_eager_vmap_compiles_no_pilot_and_gives_each_elements_own_result(compilations):
    def run(level):
        return mean(jax.tree_util.Partial(_above, level), 1)

    levels = np.array([2.0, 4.0], np.float32)
    alone = [run(level) for level in levels]
    compilations.clear()
    batch = jax.vmap(run)(levels)
    assert not [details for details in compilations if details["fun_name"] in ("jit(run_pilot)", "jit(sweep)")]
    assert batch.value.tolist() == [float(result.value) for result in alone]


def _above(level, g):
    return g[0] > level


@pytest.mark.parametrize(("stop", "expected"), [({"samples": 1}, 32), ({"samples": 200_000}, 1 << 18)])
@pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")
def test_samples_round_up_to_a_power_of_two(stop, expected):
    assert mean(beyond(0), 1, **stop).samples == expected


def test_a_cap_rounds_down():
    with pytest.warns(mc.EstimateWarning, match="The cap"):
        assert mean(beyond(1), 1, samples=300_000, rtol=1e-5).samples == 1 << 18


@pytest.mark.long
def test_only_float64_meets_a_fine_tolerance():
    with pytest.warns(mc.EstimateWarning, match="float64"):
        single = mc.price(MODEL, CALL, key=KEY, rtol=1e-8)
    assert single.status is mc.Status.PRECISION_LIMIT
    assert abs(float(single.value) - CALL_PRICE) < single.stderr
    with jax.enable_x64(True):
        assert_agrees(mc.price(MODEL, CALL, key=KEY, rtol=1e-8), CALL_PRICE, error=5e-9)


COVERED = {
    "smooth": (functools.partial(mc.price, MODEL, CALL, samples=1 << 14), CALL_PRICE),
    "unbounded": (functools.partial(mc.price, MODEL, CALL, samples=1 << 14, method=mc.Sobol()), CALL_PRICE),
    "digital": (functools.partial(mc.price, *DIGITAL, samples=1 << 14), DIGITAL_PRICE),
    "barrier": (functools.partial(mc.price, *experiment("barrier L=80")[:2], samples=1 << 12), 11.24385),
    "strangle": (functools.partial(mc.price, *STRANGLE, samples=1 << 14), STRANGLE_PRICE),
    "rare event": (functools.partial(mc.expectation, beyond(5), 4, samples=1 << 14), stats.norm.sf(5)),
    "rtol": (functools.partial(mc.price, *STRANGLE, samples=1 << 17, rtol=6e-4), STRANGLE_PRICE),
}


@pytest.mark.long
@pytest.mark.parametrize("name", COVERED)
def test_intervals_cover(precision, name, study):
    run, exact = COVERED[name]
    results = on_each_key(lambda key: run(key=key), study.keys(1000))
    study.assert_covers(coverage(results, exact), 0.93)
    assert np.mean(results.ok) > 0.99
    # Nor are they much wider than they need be.
    assert np.median(results.stderr) < 2 * np.asarray(results.value, float).std() < 0.02 * exact


@pytest.mark.long
def test_jit_and_vmap_give_the_eager_result(float64):
    def run(strike):
        return mc.price(ASIAN[0], mc.Asian(strike, 1.0, 64), key=KEY, samples=1 << 14)

    strikes = [20.0, 55.0, 120.0]
    batch = jax.jit(jax.vmap(run))(jnp.array(strikes))
    for index, single in enumerate(map(run, strikes)):
        assert (batch.evaluations[index], batch.status[index]) == (single.evaluations, mc.Status.OK)
        assert float(batch.value[index]) == pytest.approx(float(single.value), rel=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("layout", [{"chunk_size": 256}, {"mesh": jax.make_mesh((4,), ("x",))}], ids=["chunks", "mesh"])
def test_layout_changes_a_result_only_by_rounding(float64, layout):
    plain, other = (mc.price(*ASIAN, key=KEY, samples=1 << 14, **options) for options in ({}, layout))
    assert float(other.value) == pytest.approx(float(plain.value), rel=1e-12)
    assert float(other.stderr) == pytest.approx(float(plain.stderr), rel=1e-6)


def test_a_saved_proposal_reprices_a_moved_market_without_a_pilot(tmp_path):
    first = mc.price(*ASIAN, key=KEY, samples=1 << 18)
    mc.save_proposal(tmp_path / "asian.json", first.proposal)
    loaded = mc.load_proposal(str(tmp_path / "asian.json"))
    same, moved = (
        mc.price(mc.BlackScholes(spot, 0.3, 0.05), ASIAN[1], key=KEY, samples=1 << 18, method=loaded)
        for spot in (50.0, 50.5)
    )
    assert same.value == first.value
    assert moved.evaluations == moved.samples
    assert moved.value > first.value + 0.1
    assert moved.stderr < 2 * first.stderr
    assert_agrees(mc.price(MODEL, CALL, key=KEY, samples=1 << 18, method=loaded), CALL_PRICE, error=1e-3)
    with pytest.raises(ValueError, match="learned on 1 drivers, and this problem has 2"):
        mean(beyond(1), 2, method=loaded)
