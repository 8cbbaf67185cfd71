"""What a result says about itself: its error bar, its status and its text."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc.core.results.estimate import rounded
from jaxmc.engine.verdict.tail import tail_index
from tests.papers import DIGITAL
from tests.support import KEY, assert_agrees, expectation, price


def flagged(status, remedy, *arguments, **options):
    with pytest.warns(mc.EstimateWarning, match=remedy) as caught:
        result = expectation(*arguments, key=KEY, **options)
    assert caught[0].filename == __file__
    assert result.status is status
    assert not result.ok
    assert status.message in str(result)
    return result


def test_fields_agree_with_each_other():
    result = price(*DIGITAL, key=KEY, samples=10_000)
    value, stderr = float(result.value), float(result.stderr)
    assert result.status is mc.Status.OK
    assert float(result.variance) == pytest.approx(result.samples * stderr**2, rel=1e-6)
    np.testing.assert_allclose(result.interval(), stats.norm.interval(0.95, value, stderr), rtol=1e-6)
    np.testing.assert_allclose(result.interval(0.5), stats.norm.interval(0.5, value, stderr), rtol=1e-6)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_text_shows_the_error_the_precision_and_the_status(precision):
    text = str(price(*DIGITAL, key=KEY, samples=10_000))
    for expected in ("± 0.000", "95% interval", f"10,000 in {precision}", "variance saved  8.", "ok"):
        assert expected in text


@pytest.mark.parametrize(
    ("number", "error", "text"),
    [
        (3.298339, 0.0013, "3.2983"),
        (9.8659e-10, 2.6e-12, "9.866e-10"),
        (123456.0, 250.0, "123460"),
        (1.23456e15, 2.5e12, "1.2346e+15"),
        (0.0, np.inf, "0"),
    ],
)
def test_numbers_are_rounded_to_their_error(number, error, text):
    assert rounded(number, error) == text


@pytest.mark.parametrize("method", [mc.Crude(), mc.RIS(), mc.RIS(reuse=True)], ids=["crude", "pilot", "reuse"])
def test_no_hits_is_not_a_confident_zero(method):
    result = flagged(mc.Status.NO_HITS, "Shift", _far_out, 3, samples=10_000, method=method)
    assert (result.value, result.stderr) == (0, np.inf)


def _far_out(g):
    return g[0] > 9


def test_a_handful_of_hits_is_flagged():
    flagged(mc.Status.FEW_HITS, "Raise `samples`", lambda g: g[0] > 3.9, 1, samples=100_000, method=mc.Crude())


def test_infinite_variance_is_flagged():
    result = flagged(mc.Status.HEAVY_TAIL, "too small", lambda g: jnp.exp(0.45 * g[0] ** 2), 1, samples=1 << 20)
    assert result.diagnostics.tail_index > 0.6


def test_a_ruinous_shift_is_flagged():
    flagged(mc.Status.HEAVY_TAIL, "smaller shift", jnp.sum, 1, samples=100_000, method=mc.Shift(7.0))


@pytest.mark.parametrize(
    "f",
    [lambda g: jnp.sum(g > 2), lambda g: jnp.exp(0.5 * g[0]), lambda g: jnp.cos(g.sum())],
    ids=["steps", "exp", "cos"],
)
def test_sound_estimates_are_not_flagged(f):
    def run(key):
        return expectation(f, 4, key=key, samples=5000, method=mc.Crude()).ok

    assert np.all(jax.jit(jax.vmap(run))(jax.random.split(KEY, 200)))


@pytest.mark.parametrize("shape", [-0.5, 0.0, 0.4, 1.0])
def test_tail_index_recovers_a_pareto_shape(shape):
    samples = stats.genpareto(shape).rvs((100, 1024), random_state=0)
    found = np.array([tail_index(sample) for sample in samples])
    assert abs(found.mean() - shape) < 4 * found.std() / 10 + 0.01
    assert found.std() < 0.15


def test_a_cap_that_comes_before_the_tolerance():
    result = flagged(mc.Status.TOLERANCE_NOT_MET, "loosen", lambda g: g[0] > 0, 1, samples=50_000, rtol=1e-4)
    assert result.samples == 50_000


def test_an_error_bar_never_claims_more_than_the_type_can_deliver(precision):
    result = expectation(lambda g: 0.1, 3, key=KEY, samples=100_000, method=mc.Crude())
    assert result.value == np.asarray(0.1, precision)
    assert np.finfo(precision).eps < result.stderr / 0.1 < 20 * np.finfo(precision).eps


def test_a_tolerance_that_only_float64_can_meet():
    def f(g):
        return 1 + 1e-6 * g[0]

    result = flagged(mc.Status.PRECISION_LIMIT, "float64", f, 1, rtol=1e-7, method=mc.Crude())
    assert result.samples < 100_000
    with jax.enable_x64(True):
        assert expectation(f, 1, key=KEY, rtol=1e-7, method=mc.Crude()).ok


@pytest.mark.parametrize("stop", [{"samples": 10_000}, {"rtol": 1e-5}], ids=["samples", "rtol"])
def test_a_digital_deep_in_the_money_allows_for_misses_that_it_did_not_see(stop):
    expected = np.exp(-0.05) * stats.norm.cdf((np.log(100 / 46) + 0.03) / 0.2)  # It misses once in 36,000 paths.
    for key in jax.random.split(KEY, 10):
        assert_agrees(price(DIGITAL[0], mc.Digital(46.0, 1.0), key=key, **stop), expected, error=3e-4)


def test_only_a_function_that_compares_gets_that_allowance():
    jumping, smooth = (
        expectation(f, 1, key=KEY, samples=10_000) for f in (lambda g: g[0] > -9, lambda g: 1 + 0 * g[0])
    )
    assert float(jumping.stderr) == pytest.approx(2e-4, rel=0.01)
    assert smooth.stderr < 2e-6


def test_a_relative_tolerance_on_a_mean_of_zero_advises_atol():
    flagged(mc.Status.TOLERANCE_NOT_MET, "atol", jnp.sum, 1, samples=100_000, rtol=1e-4, method=mc.Crude())


def test_a_float64_result_keeps_its_precision_outside_the_block_that_made_it():
    with jax.enable_x64(True):
        result = expectation(lambda g: 1 + 1e-9 * g[0], 1, key=KEY, samples=10_000, method=mc.Crude())
    low, high = result.interval()
    assert float(low) < float(result.value) < float(high) < float(low) + 1e-10
    assert result.variance.dtype == np.float64
