"""Each of `Auto`'s later candidates wins where it should, is right there, and can be saved."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxmc as mc
from tests import notes
from tests.support import KEY, assert_agrees, coverage, over_keys

pytestmark = pytest.mark.long

NOTE_TERMS = {"coupon": 0.02, "coupon_level": 0.7, "knock_in": 0.6}
NOTE = mc.BlackScholes(100.0, 0.25, 0.03), mc.Autocallable(3.0, 12, **NOTE_TERMS)
CLIQUET = mc.BlackScholes(100.0, 0.2, 0.03), mc.Cliquet(1.0, 12, -0.02, 0.02)
DAILY = mc.BlackScholes(100.0, 0.25, 0.04), mc.Barrier(mc.European(100.0, 1.0), 125.0, "up", dates=252)
PRICES = {
    "autocallable": (NOTE, lambda: notes.autocallable_by_quadrature(1, 0.25, 0.03, np.arange(1, 13) / 4, **NOTE_TERMS)),
    "cliquet": (CLIQUET, lambda: notes.cliquet_by_convolution(0.2, 0.03, 12, 0.02)),
    "daily barrier": (DAILY, lambda: notes.up_and_out_by_quadrature(0.25, 0.04, 252, 125.0)),
}


def assert_is_saved_whole(run, result, path, field):
    """The same key gives the same paths from the file."""
    mc.save_proposal(path, result.proposal)
    record = json.loads(path.read_text())
    assert (record["version"], field in record) == (2, True)
    again = run(method=mc.load_proposal(path))
    assert again.evaluations == again.samples
    assert abs(again.value - result.value) < 0.1 * result.stderr


@pytest.mark.parametrize(("name", "field", "gain"), [("autocallable", "recast", 500), ("cliquet", "by_period", 30)])
def test_a_structured_contract_gains(name, field, gain, tmp_path):
    run = functools.partial(mc.price, *PRICES[name][0], key=KEY, samples=1 << 18)
    result, crude = run(), run(method=mc.Crude())
    assert_agrees(result, PRICES[name][1](), error=float(crude.stderr / crude.value) / gain**0.5)
    assert 0.5 < result.diagnostics.gain / (crude.stderr / result.stderr) ** 2 < 4
    assert_is_saved_whole(run, result, tmp_path / "saved.json", field)


def test_points_reach_the_jumps_of_an_asian():
    run = functools.partial(
        mc.price, mc.Merton(100.0, 0.2, 0.5, -0.1, 0.15, 0.03), mc.Asian(100.0, 1.0, 12, "put"), key=KEY
    )
    crude = run(samples=1 << 22, method=mc.Crude())
    assert_agrees(
        run(samples=1 << 17), float(crude.value), error=float(crude.stderr / crude.value), reference_stderr=crude.stderr
    )


def test_points_on_the_periods_serve_a_model_with_many_steps_in_each():
    model, cliquet = mc.LocalVol(100.0, lambda t, s: 0.2, 0.03), mc.Cliquet(1.0, 24, -0.02, 0.02)
    result = mc.price(model, cliquet, key=KEY, samples=1 << 17, steps=72)
    assert result.proposal.by_period == 1
    assert_agrees(result, notes.cliquet_by_convolution(0.2, 0.03, 24, 0.02), error=0.001)


def test_a_hedge_is_kept_on_a_long_heston_put(tmp_path):
    run = functools.partial(
        mc.price,
        mc.Heston(100.0, 0.04, 0.5, 0.04, 1.0, -0.9),
        mc.European(70.0, 10.0, "put"),
        key=KEY,
        samples=1 << 18,
        steps=80,
    )
    result, crude = run(), run(method=mc.Crude(), samples=1 << 20)
    assert_agrees(
        result, float(crude.value), error=float(crude.stderr / crude.value) / 2, reference_stderr=crude.stderr
    )
    assert_is_saved_whole(run, result, tmp_path / "saved.json", "hedge_coefficients")
    # On a problem with other factors the hedge is left out.
    pair = mc.BlackScholes([100.0, 90.0], 0.2), mc.European(100.0, 1.0, on=mc.Asset(0))
    assert_agrees(mc.price(*pair, key=KEY, samples=1 << 16, method=result.proposal), 7.965567, error=0.01)


def test_a_mixture_with_many_places_and_some_empty_is_drawn():
    result = mc.expectation(lambda g: g.max() > 4, 6, key=KEY, samples=1 << 18)
    assert 6 <= (result.proposal.weights > 0).sum() < len(result.proposal.weights)
    assert_agrees(result, 1 - stats.norm.cdf(4) ** 6, error=0.01)


def t_copula(freedom):
    def loses(g):
        common, scale, own = g[0], jnp.sqrt(jnp.mean(g[1 : 1 + freedom] ** 2)), g[1 + freedom :]
        return jnp.sum((0.25 * common + 3 * 0.9375**0.5 * own) / scale > 0.5 * 250**0.5) > 62

    return loses, 251 + freedom


RARE = {
    "RP63": (lambda g: 0.1 * jnp.sum(g[1:] ** 2) - g[0] < 4.5, 100, 3.769436e-4, 0.02),
    "RP110": (lambda g: (g[0] > 4) | (g[1] > 5), 2, 3.195788e-5, 0.02),
    "t-copula, 4": (*t_copula(4), 8.1249e-3, 0.05),
    "t-copula, 8": (*t_copula(8), 2.4254e-4, 0.05),
    "t-copula, 12": (*t_copula(12), 1.0701e-5, 0.05),
    "t-copula, 20": (*t_copula(20), 4.3818e-8, 0.05),
    "inside a sphere": (lambda g: g @ g < stats.chi2.ppf(1e-8, 10), 10, 1e-8, 0.02),
}


@pytest.mark.parametrize("name", RARE)
def test_a_rare_event_that_no_shift_reaches(name, tmp_path):
    event, dim, chance, error = RARE[name]
    run = functools.partial(mc.expectation, event, dim, key=KEY, samples=1 << 16)
    assert_agrees(result := run(), chance, error=error)
    if name == "RP63":
        assert_is_saved_whole(run, result, tmp_path / "saved.json", "spreads")


@pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")
def test_a_wide_search_is_not_followed_where_plain_paths_show_nothing_lies():
    """With the χ² scattered among the names, no spreads are found. A shift to a lucky hit far out would give 1e-20."""
    loses, dim = t_copula(8)
    order = np.random.default_rng(0).permutation(dim)

    def scattered(g):
        return loses(g[order])

    for key in jax.random.split(KEY, 8):
        result = mc.expectation(scattered, dim, key=key, samples=1 << 16)
        assert abs(result.value - 2.4254e-4) <= 4 * max(result.stderr, 6e-5) < 5e-4


@pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")
def test_spreads_do_not_hide_a_second_narrow_region():
    def either(g):
        return jnp.minimum(g[:8] @ g[:8], g[40:48] @ g[40:48]) < stats.chi2.ppf(1e-7, 8)

    for key in jax.random.split(KEY, 4):
        result = mc.expectation(either, 64, key=key, samples=1 << 16)
        assert not result.ok or abs(result.value - 2e-7) < 4 * result.stderr


def outside(square, g):
    return g @ g > square


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")
@pytest.mark.parametrize(("dim", "chance"), [(3, 1e-6), (10, 1e-4), (30, 1e-6)])
def test_the_outside_of_a_sphere_is_covered(dim, chance, study):
    event = Partial(outside, stats.chi2.isf(chance, dim))
    results = [mc.expectation(event, dim, key=key, samples=1 << 14) for key in jax.random.split(KEY, study.keys(600))]
    study.assert_covers(np.mean([coverage(result, chance) for result in results]), 0.93)
    assert np.median([result.stderr for result in results]) < 0.04 * chance


@pytest.mark.long
@pytest.mark.parametrize("name", PRICES)
def test_structured_contracts_are_covered(name, precision, study):
    problem, expected = PRICES[name]
    results = [mc.price(*problem, key=key, samples=1 << 14) for key in jax.random.split(KEY, study.keys(600))]
    truth = expected()
    study.assert_covers(np.mean([coverage(result, truth) for result in results]), 0.93)


@pytest.mark.long
def test_a_continuous_form_and_spreads_are_chosen_under_jit():
    results = over_keys(lambda key: mc.price(*NOTE, key=key, samples=1 << 14), 2)
    assert np.all(results.proposal.recast == 1)
    assert np.all(np.abs(results.value - PRICES["autocallable"][1]()) < 4 * results.stderr)
    event, dim, chance, error = RARE["RP63"]
    assert_agrees(jax.jit(lambda key: mc.expectation(event, dim, key=key, samples=1 << 16))(KEY), chance, error=error)
