"""ADIS, NADIS and the Optax transformations under them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import jaxmc as mc
from jaxmc.core.count import Count
from jaxmc.engine.random import Stream, key_words
from tests.papers import DIGITAL, ROWS, STRANGLE, STRANGLE_PRICE, experiment
from tests.sampling.studies import on_each_key
from tests.support import KEY, assert_agrees, coverage

# Lapeyre and Lelong, "A framework for adaptive Monte-Carlo procedures": Var ξ² in Table 1, and reduced in Table 3.
PRINTED_VARIANCES = {
    "basket rho=0.1 K=45": 1.59,
    "basket rho=0.1 K=55": 0.19,
    "basket rho=0.2 K=50": 1.82,
    "basket rho=0.5 K=45": 6.25,
    "basket rho=0.5 K=55": 1.91,
    "basket rho=0.9 K=45": 10.20,
    "basket rho=0.9 K=55": 2.7,
    "barrier-basket K=45": 2.64,
    "barrier-basket K=50": 0.80,
    "barrier-basket K=55": 0.24,
}


def price_row(row_id, method, key=KEY):
    result = mc.price(*experiment(row_id)[:2], key=key, samples=100_000, method=method)
    reference = ROWS[row_id]["recomputed"]
    assert_agrees(result, reference["price"], error=0.004, reference_stderr=reference["stderr"])
    return result


@pytest.mark.parametrize("row_id", PRINTED_VARIANCES)
def test_the_defaults_match_the_papers_tuned_variances(row_id):
    result = price_row(row_id, mc.ADIS())
    assert result.variance <= 1.1 * PRINTED_VARIANCES[row_id]
    assert result.evaluations == result.samples < 101_000


@pytest.mark.long
@pytest.mark.parametrize("strike", [45, 50, 55])
def test_a_full_basis_in_120_dimensions_never_blows_up(strike):
    row_id = f"barrier-basket K={strike}"
    for key in jax.random.split(KEY, 20):
        assert price_row(row_id, mc.ADIS("full"), key).variance < ROWS[row_id]["recomputed"]["crude_variance"] / 2


def _scaled_call(factor, g):
    return factor * jnp.maximum(g.sum() - 1, 0)


def call_by(method, factor=1.0, **options):
    return mc.expectation(Partial(_scaled_call, factor), 2, key=KEY, method=method, **{"samples": 20_000} | options)


CALL_MEAN = np.exp(-0.25) / np.pi**0.5 - math.erfc(0.5) / 2


@pytest.mark.parametrize("factor", [1e-30, 1e-6, -1e6, 1e30])
def test_the_default_gain_is_blind_to_the_scale_of_the_payoff(factor):
    plain, scaled = call_by(mc.ADIS()), call_by(mc.ADIS(), factor)
    assert_agrees(scaled, factor * CALL_MEAN, error=0.01)
    assert abs(float(scaled.stderr) / float(scaled.value)) == pytest.approx(float(plain.stderr / plain.value), rel=0.01)


def window_means(iterates, gain, window):
    """Equation 9 as it is written, after each iterate."""
    means = []
    for n in range(1, len(iterates) + 1):
        fits = [k for k in range(1, n + 1) if k + window / gain(k) <= n]
        first, last = (fits[-1], fits[-1] + math.ceil(window / gain(fits[-1]))) if fits else (n, n)
        means.append(np.mean(iterates[first - 1 : last], axis=0))
    return np.array(means)


@pytest.mark.parametrize(("gradient", "averaged"), [("u2", False), ("u1", True), ("lemaire-pages", False)])
def test_one_path_at_a_time_is_the_papers_algorithm(float64, gradient, averaged):
    paths, basis = 300, np.array([[1.0], [0.5]])
    result = call_by(mc.ADIS(basis, gradient, averaged, gain=2.0, batch=1), samples=paths)
    noise = np.asarray(Stream.split(key_words(KEY), 2)[1].normals(Count.of(0), 2, 2 * paths), float).T[::2]

    def phi(x):
        return max(x.sum() - 1, 0)

    def gain(n):
        return 2 / (n + 1) ** 0.95

    theta, resets, iterates = np.zeros(1), 0, []
    for n, g in enumerate(noise, 1):
        mu = basis @ theta
        u = {
            "u1": (mu - g) * phi(g) ** 2 * np.exp(mu @ mu / 2 - mu @ g),
            "u2": -g * phi(g + mu) ** 2 * np.exp(-2 * mu @ g - mu @ mu),
            "lemaire-pages": (2 * mu - g) * phi(g - mu) ** 2,
        }[gradient]
        theta = theta - gain(n) * basis.T @ u
        if abs(theta[0]) > 1.5 * np.sqrt(1 + np.log1p(resets) / 3):
            theta, resets = np.zeros(1), resets + 1
        iterates.append(theta)
    used = window_means(iterates, gain, 1.0) if averaged else np.array(iterates)
    shifts = np.vstack([np.zeros(2), used[:-1] @ basis.T])
    values = np.array([phi(g + mu) * np.exp(-mu @ g - mu @ mu / 2) for g, mu in zip(noise, shifts, strict=True)])

    np.testing.assert_allclose(result.history.parameter, used, atol=1e-9)
    np.testing.assert_allclose(result.history.shift, used @ basis.T, atol=1e-9)
    assert result.history.resets[-1] == resets
    assert float(result.value) == pytest.approx(values.mean(), rel=1e-6)
    assert float(result.variance) == pytest.approx(values.var(ddof=1), rel=1e-6)
    assert result.evaluations == paths * (1 if gradient == "u2" else 2)


def test_one_payoff_evaluation_serves_the_estimate_and_the_update():
    calls = []

    def counted(points):
        calls.append(len(points))
        return np.asarray(points[:, 0] > 1, np.float32)

    def f(g):
        return jax.pure_callback(counted, jax.ShapeDtypeStruct((), jnp.float32), g, vmap_method="expand_dims")

    result = mc.expectation(f, 1, key=KEY, samples=1 << 12, method=mc.ADIS())
    assert sum(calls) == result.evaluations == result.samples == 1 << 12


@pytest.mark.parametrize(
    "method",
    [
        mc.NADIS(),
        mc.NADIS(gain=optax.adam(0.2), averaged=True, pilot=1 << 17),
        mc.ADIS(gain=optax.cosine_decay_schedule(0.5, 80)),
    ],
    ids=["own gain", "adam", "schedule"],
)
def test_any_optimiser_finds_the_best_shift(method):
    result = call_by(method)
    assert_agrees(result, CALL_MEAN, error=0.008)
    np.testing.assert_allclose(result.proposal.shift, call_by(mc.RIS()).proposal.shift, atol=0.25)
    np.testing.assert_array_equal(result.history.shift[-1], result.proposal.shift)


@pytest.mark.parametrize("stop", [{"samples": 300_000}, {"rtol": 3e-3}], ids=["samples", "rtol"])
def test_a_long_run_stops_adapting_and_counts_every_path(stop):
    result = call_by(mc.ADIS(), **{"samples": None} | stop)
    assert_agrees(result, CALL_MEAN, error=1.6e-3)
    assert result.history.paths[-1] == 1 << 16 < result.samples == result.evaluations


@pytest.mark.parametrize("method", [mc.ADIS, mc.NADIS])
def test_a_diverging_gain_is_reported(method):
    with pytest.warns(mc.EstimateWarning, match="Lower `gain`"):
        result = call_by(method(gain=1e12))
    assert result.status is mc.Status.DIVERGED
    assert np.isfinite(result.value)
    assert result.history.resets[-1] > 50


@pytest.mark.long
@pytest.mark.parametrize("method", [mc.ADIS, mc.NADIS])
@pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")
def test_no_gain_gives_a_confident_wrong_value(method):
    """With a ball too wide to help, a large gain strands the shift where no path pays."""
    for gain in np.logspace(-1, 4, 11):
        results = [call_by(method(gain=gain, radius=radius)) for radius in (1.5, 5.0, 50.0)]
        assert all(np.isfinite(result.value) for result in results)
        assert all(abs(result.value - CALL_MEAN) < 4.5 * result.stderr for result in results if result.ok)


@pytest.mark.long
def test_the_default_gain_keeps_both_sides_of_a_strangle(study):
    results = on_each_key(lambda key: mc.price(*STRANGLE, key=key, samples=20_000, method=mc.ADIS()), study.keys(1000))
    study.assert_covers(coverage(results, STRANGLE_PRICE), 0.93)
    assert np.median(results.variance) < 1.15 * 5.964
    assert np.max(np.abs(results.value - STRANGLE_PRICE) / results.stderr, where=results.ok, initial=0) < 5


def _two_sides(upper, lower, g):
    return (g[0] > upper) | (g[0] < lower)


@pytest.mark.long
@pytest.mark.parametrize("method", [mc.ADIS(), mc.NADIS()], ids=["ADIS", "NADIS"])
def test_the_default_gain_does_not_run_off_after_its_first_rare_hit(method):
    for key in jax.random.split(KEY, 20):
        result = mc.expectation(Partial(_two_sides, 2.5, -3.0), 1, key=key, samples=100_000, method=method)
        assert_agrees(result, (math.erfc(2.5 / 2**0.5) + math.erfc(3 / 2**0.5)) / 2, error=0.06)


@pytest.mark.long
def test_a_price_by_adis_runs_under_jit_vmap_and_grad():
    def value(spot):
        return mc.price(
            mc.BlackScholes(spot, 0.2), mc.European(100.0, 1.0), key=KEY, samples=50_000, method=mc.ADIS()
        ).value

    values, deltas = jax.jit(jax.vmap(jax.value_and_grad(value)))(jnp.array([100.0, 110.0]))
    assert float(values[0]) == pytest.approx(float(value(100.0)), rel=1e-4)
    assert float(deltas[0]) == pytest.approx(0.5398, abs=4 * 0.0035)


@jax.numpy_dtype_promotion("standard")
def follow(transformation, gradients, start):
    def update(carry, gradient):
        updates, state = transformation.update(gradient, carry[1], carry[0])
        carry = optax.apply_updates(carry[0], updates), state
        return carry, carry

    return jax.lax.scan(update, (start, transformation.init(start)), gradients)[1]


def test_truncation_resets_a_pytree_to_its_start_and_widens_the_ball():
    chained = optax.chain(optax.sgd(1.0), mc.random_truncation(lambda resets: 1.0 + resets))
    moves = jnp.array([0.5, 0.5, 1.0, jnp.nan, 2.0])
    iterates, states = follow(chained, {"a": -moves, "b": -moves}, {"a": jnp.array(10.0), "b": jnp.array(0.0)})
    np.testing.assert_allclose(iterates["a"], [10.5, 10, 11, 10, 12])
    np.testing.assert_array_equal(optax.tree.get(states, "resets"), [0, 1, 1, 2, 2])


@pytest.mark.parametrize(("window", "longest"), [(0.3, 4096), (2.0, 100)])
def test_the_window_average_is_equation_9(float64, window, longest):
    def gain(n):
        return 0.7 / (n + 1.0) ** 0.6

    average = mc.window_average(lambda count: gain(count.astype(float) + 1), window, longest)
    gradients = np.random.default_rng(0).standard_normal((200, 3))
    iterates, states = follow(optax.chain(optax.adam(0.1), average), gradients, jnp.ones(3))
    np.testing.assert_allclose(
        optax.tree.get(states, "average"), window_means(np.asarray(iterates), gain, window), rtol=1e-10
    )


def test_a_window_longer_than_the_memory_keeps_its_latest_part():
    _, states = follow(mc.window_average(lambda count: 0.1, longest=4), jnp.ones(30), jnp.array(0.0))
    assert states.average[-1] == np.mean([27, 28, 29, 30])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mc.ADIS(gradient="u3"), "`gradient` must be 'u1' or"),
        (lambda: mc.ADIS(gain=-1.0), "`gain` must be positive"),
        (lambda: mc.ADIS(gain="fast"), "`gain` must be a number"),
        (lambda: mc.NADIS(batch=0), "`batch` must be a whole number"),
        (lambda: mc.ADIS(averaged="yes"), "`averaged` must be True or False"),
        (lambda: mc.price(*DIGITAL, key=KEY, method=mc.ADIS(np.ones((3, 1)))), "`basis` must have one entry"),
        (lambda: mc.random_truncation(0.0), "`radius` must be positive"),
        (lambda: mc.window_average(0.1), "`gain` must be a schedule"),
        (lambda: mc.random_truncation().update(1.0, None), "pass `params`"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
