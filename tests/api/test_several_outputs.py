"""Strips of strikes and expectations of arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.stats import norm

import jaxmc as mc
from tests import oracles
from tests.support import KEY, assert_close, black_scholes, coverage, over_keys, slopes

MODEL = mc.BlackScholes(100.0, 0.2, 0.05)
STRIKES = np.array([80.0, 100.0, 130.0])
HESTON = 0.04, 1.5, 0.05, 0.4, -0.7
LEVELS = np.array([0.0, 1.0, 3.0, 5.0, 7.0], np.float32)


def both_tails(g):
    return jnp.stack([g.sum() / 2 > LEVELS, g.sum() / 2 < -LEVELS])


@pytest.mark.parametrize(
    "contract",
    [
        lambda strike: mc.Digital(strike, 1.0, "put"),
        lambda strike: mc.Barrier(mc.Asian(strike, 1.0, 3), 90.0, dates=3, rebate=1.0),
    ],
    ids=["digital", "barrier on an Asian"],
)
def test_each_entry_is_that_contracts_own_result_on_the_same_paths(contract):
    options = {"key": KEY, "samples": 5000, "method": mc.Crude(antithetic=True)}
    strip, each = (
        mc.price(MODEL, contract(STRIKES), **options),
        [mc.price(MODEL, contract(k), **options) for k in STRIKES],
    )
    for figure in (lambda r: r.value, lambda r: r.variance, lambda r: r.interval()[1], lambda r: r.diagnostics.gain):
        np.testing.assert_allclose(figure(strip), [figure(result) for result in each], rtol=1e-4)
    assert strip.samples == 5000
    assert strip.ok.all()


def test_each_entry_has_its_own_status():
    with pytest.warns(mc.EstimateWarning, match="no_hits in 1 of 3 entries, the first being number 2"):
        result = mc.price(MODEL, mc.European([0.0, 100.0, 10.0], 1.0, "put"), key=KEY, samples=5000, method=mc.Crude())
    assert result.status.tolist() == [mc.Status.OK, mc.Status.OK, mc.Status.NO_HITS]
    assert result.stderr[0] == 0
    assert not np.isnan(result.covariance).any()
    assert "2 of 3 entries ok" in repr(result)
    assert "no_hits" in result._repr_html_()
    with pytest.raises(ValueError, match="not of a strip"):
        mc.plot.comparison({"strip": result})


MIXING = np.array([[1.0, 0.0], [0.6, 0.8], [0.0, -1e-12]], np.float32)


def mixed(g):
    return 5 * MIXING[:, 0] + MIXING @ g


def test_the_covariance_is_that_of_the_errors_whatever_the_chunks():
    options = {"key": KEY, "samples": 100_001, "method": mc.Crude()}
    result, exact = mc.expectation(mixed, 2, **options), MIXING.astype(float) @ MIXING.T / 100_001
    sizes = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    np.testing.assert_allclose(result.covariance / sizes, exact / sizes, atol=4 * (2 / 100_001) ** 0.5)
    other = mc.expectation(mixed, 2, **options, chunk_size=256, mesh=jax.make_mesh((4,), ("x",)))
    np.testing.assert_allclose(np.asarray(other.covariance) / sizes, np.asarray(result.covariance) / sizes, atol=1e-4)


@pytest.mark.long
def test_the_covariance_of_stratified_points_gives_the_error_of_a_spread():
    def spread(key):
        result = mc.price(MODEL, mc.Asian([100.0, 101.0], 1.0, 12), key=key, samples=1 << 11, method=mc.Sobol())
        weights = jnp.array([1.0, -1.0])
        return result.value @ weights, weights @ result.covariance @ weights, result.stderr[0]

    values, variances, stderrs = over_keys(spread, 400)
    assert float(values.var() / variances.mean()) == pytest.approx(1, abs=4 * (2 / 400) ** 0.5)
    assert variances.mean() < 0.5 * (stderrs**2).mean()


@pytest.mark.long
def test_the_default_method_serves_common_and_rare_entries_at_once():
    result = mc.expectation(both_tails, 4, key=KEY, samples=1 << 17)
    assert result.ok.all()
    assert result.covariance.shape == (2, 5, 2, 5)
    assert_close(result.value, result.stderr, np.tile(norm.sf(LEVELS), 2), 0.08)
    plain = jax.jit(lambda: mc.expectation(both_tails, 4, key=KEY, samples=1 << 17, method=mc.Sobol()))()
    np.testing.assert_allclose(result.value[:, :2], plain.value[:, :2], rtol=1e-4)
    again = mc.expectation(both_tails, 4, key=KEY, samples=1 << 17, method=result.proposal, chunk_size=256)
    np.testing.assert_allclose(again.value, result.value, rtol=1e-4)


@pytest.mark.long
def test_every_entrys_interval_covers_under_jit(study):
    results = over_keys(lambda key: mc.expectation(both_tails, 4, key=key, samples=1 << 16), study.keys(400))
    assert results.ok.mean() > 0.97
    for index, level in enumerate(LEVELS):
        entry = jax.tree.map(lambda x, i=index: x[..., i] if x.shape[1:] == (2, 5) else x, results)
        study.assert_covers(coverage(entry, norm.sf(float(level))), 0.925)


@pytest.mark.parametrize("method", [mc.RIS(), pytest.param(mc.ADIS(), marks=pytest.mark.long)], ids=["RIS", "ADIS"])
def test_another_method_learns_one_shift_for_all(method):
    strikes = np.array([150.0, 170.0, 190.0])
    result = mc.price(MODEL, mc.European(strikes, 1.0), key=KEY, samples=1 << 16, method=method)
    assert result.ok.all()
    assert_close(result.value, result.stderr, black_scholes(100, strikes, 0.2, 0.05, 1), 0.01)


@pytest.mark.long
def test_a_tolerance_holds_for_each_strike_in_continuous_time():
    strikes = np.array([70.0, 100.0, 130.0, 170.0])
    result = mc.price(mc.Heston(100.0, *HESTON), mc.European(strikes, 1.0), key=KEY, rtol=0.02)
    low, high = result.interval()
    assert result.ok.all()
    assert np.all((high - low) / 2 <= 0.02 * result.value)
    assert_close(result.value, result.stderr, [oracles.heston((100, *HESTON, 0, 0), k, 1.0) for k in strikes], 0.011)


@pytest.mark.parametrize(
    "transform", [jax.jacfwd, pytest.param(lambda f: jax.jit(jax.jacrev(f)), marks=pytest.mark.long)]
)
def test_jacobians_pass_through_a_strip(transform):
    def values(x):
        return mc.price(
            mc.BlackScholes(x[0], x[1], 0.05), mc.European(x[2:], 1.0), key=KEY, samples=1 << 15, method=mc.Sobol()
        ).value

    point = np.array([100.0, 0.2, *STRIKES])
    exact = slopes(lambda x: black_scholes(x[0], x[2:], x[1], 0.05, 1), point).T
    np.testing.assert_allclose(transform(values)(point), exact, rtol=0.01)


def test_an_array_with_many_numbers_is_differentiated_in_reverse():
    def means(weights):
        f = jax.tree_util.Partial(lambda weights, g: jnp.stack([weights @ g**2, (weights @ g) ** 2]), weights)
        return mc.expectation(f, 6, key=KEY, samples=1 << 16, method=mc.Sobol(), continuous=True).value

    weights = np.arange(1.0, 7.0)
    np.testing.assert_allclose(jax.jacrev(means)(weights), [np.ones(6), 2 * weights], rtol=0.02)


@pytest.mark.long
def test_hestons_parameters_are_recovered_from_a_strip_by_its_jacobian():
    def prices(x):
        payoff, options = mc.European(np.linspace(70, 130, 50), 1.0), {"samples": 1 << 13, "steps": 16}
        return mc.price(mc.Heston(100.0, *x), payoff, key=KEY, method=mc.Sobol(), **options).value

    with jax.enable_x64(True):
        quotes, bounds = prices(np.array(HESTON)), ([1e-3, 0.1, 1e-3, 0.05, -0.95], [1, 10, 1, 2, 0.95])
        start = [0.06, 2.0, 0.04, 0.3, -0.4]
        fit = least_squares(lambda x: prices(x) - quotes, start, jax.jacfwd(prices), bounds, x_scale="jac", gtol=1e-12)
    np.testing.assert_allclose(fit.x, HESTON, rtol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.European([], 1.0), "`strike`.*empty"),
        (lambda: mc.European([[1.0]], 1.0), "`strike`.*list of numbers"),
        (lambda: mc.Digital([1.0, np.nan], 1.0), "`strike`.*finite.*index 1"),
        (lambda: mc.Lookback([1.0, 2.0], 1.0), "`strike` must be a number"),
        (lambda: mc.American(mc.European(STRIKES, 1.0)), "own rule of exercise"),
        (lambda: mc.greeks(MODEL, mc.European(STRIKES, 1.0), key=KEY), "jax.jacfwd"),
        (lambda: mc.expectation(lambda g: jnp.zeros(5000), 1, key=KEY), "1 to 4,096 entries"),
    ],
)
def test_what_cannot_be_a_strip_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
