"""A drift that depends on the state is unbiased, and trains."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import jaxmc as mc
from tests import knock_in, oracles
from tests.sampling.studies import on_each_key
from tests.support import KEY, assert_agrees, black_scholes, coverage

MODEL = mc.BlackScholes(100.0, 0.2, 0.05)


def linear(a, t, spots):
    return a[0] + a[1] * t + a[2] * jnp.log(spots[0] / 100)


def test_a_constant_drift_is_a_shift_and_has_its_gradient():
    def figures(method):
        result = mc.price(MODEL, mc.Asian(120.0, 1.0, 4), key=KEY, samples=4096, method=method)
        return jnp.stack([result.value, result.variance])

    by_drift = jax.jvp(lambda u: figures(mc.Drift(lambda t, spots: u)), (1.2,), (1.0,))
    by_shift = jax.jvp(lambda u: figures(mc.Shift(u / 2)), (1.2,), (1.0,))
    np.testing.assert_allclose(by_drift, by_shift, rtol=1e-4)


@pytest.mark.long
def test_it_is_unbiased_in_continuous_time_and_leaves_jumps_alone():
    drift = mc.Drift(Partial(linear, np.array([0.5, 0.3, -1.0])))
    heston, merton = (100, 0.04, 1.5, 0.04, 0.5, -0.7, 0.03, 0), (100, 0.2, 0.5, -0.1, 0.15, 0.03, 0)
    for model, oracle, numbers in ((mc.Heston, oracles.heston, heston), (mc.Merton, oracles.merton, merton)):
        result = mc.price(model(*numbers), mc.European(110.0, 1.0), key=KEY, samples=1 << 16, method=drift)
        assert_agrees(result, oracle(numbers, 110.0, 1.0), error=0.01)


@pytest.mark.long
def test_a_delta_holds_a_drift_that_jumps_fixed():
    drift = mc.Drift(lambda t, spots: jnp.where(spots < 100, 1.0, 0.2))

    def value(spot):
        payoff = mc.Asian(100.0, 1.0, [0.5, 1.0], average="geometric")
        return mc.price(mc.BlackScholes(spot, 0.2), payoff, key=KEY, samples=1 << 18, method=drift).value

    def exact(spot):
        return black_scholes(spot * np.exp(-0.0025), 100, 0.2 * 0.625**0.5, 0, 1)

    assert float(jax.grad(value)(100.0)) == pytest.approx((exact(100.01) - exact(99.99)) / 0.02, rel=0.01)


@pytest.mark.long
def test_a_trained_network_beats_glassermans_drift_and_its_intervals_cover(study):
    start, exact = knock_in.untrained(KEY), knock_in.exact_value()
    drift, variances = mc.train_drift(start, knock_in.MODEL, knock_in.PAYOFF, key=KEY, iterations=500, batch=512)
    assert isinstance(drift.fn, knock_in.Steering)
    assert np.median(variances[-50:]) < variances[0] / 100

    def priced(key, samples=1 << 12):
        return mc.price(knock_in.MODEL, knock_in.PAYOFF, key=key, samples=samples, method=drift)

    result = priced(jax.random.key(1), 1 << 17)
    assert_agrees(result, exact, error=0.005)
    assert knock_in.gain(result.variance, exact) >= knock_in.HAND_MADE_GAIN
    study.assert_covers(coverage(on_each_key(priced, study.keys(800)), exact), 0.93)


@pytest.mark.long
def test_an_optimiser_with_a_line_search_finds_the_best_shift_for_a_remote_event():
    start, payoff = mc.Drift(Partial(lambda u, t, spots: u, jnp.zeros(()))), mc.Digital(400.0, 1.0)
    trained = mc.train_drift(start, MODEL, payoff, key=KEY, optimiser=optax.lbfgs(), iterations=40)
    assert float(trained.drift.fn.args[0]) == pytest.approx((np.log(4) - 0.03) / 0.2 + 0.07, abs=0.2)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda: mc.Drift(0.5), "`fn` must be a function"),
        (lambda: mc.Drift(lambda x: x), r"function of \(t, spots\)"),
        (lambda: mc.Drift(lambda t, spots: jnp.ones(2)), r"shape \(\) or \(1,\)"),
        (lambda: mc.Drift(lambda t, spots, memory: t, 0.0), "next memory"),
        (lambda: mc.Drift(Partial(linear, np.array([0, np.nan, 0]))), "NaN"),
    ],
)
def test_a_bad_drift_is_refused(method, message):
    with pytest.raises(ValueError, match=message):
        mc.price(MODEL, mc.European(100.0, 1.0), key=KEY, method=method())


def test_a_drift_is_traced_again_when_what_it_reads_has_changed():
    def pushed(size, t, spots):
        return size * push

    variances = []
    for push in (0.0, 1.0):  # noqa: B007
        method = mc.Drift(Partial(pushed, 1.0))
        variances.append(mc.price(MODEL, mc.European(100.0, 1.0), key=KEY, samples=4096, method=method).variance)
    assert variances[1] < variances[0] / 4


def test_a_drift_needs_time_steps_and_training_needs_arrays():
    drift = mc.Drift(lambda t, spots: 1.0)
    with pytest.raises(ValueError, match="use Shift"):
        mc.expectation(jnp.sum, 2, key=KEY, method=drift)
    with pytest.raises(ValueError, match="arrays to train"):
        mc.train_drift(drift, MODEL, mc.European(100.0, 1.0), key=KEY)
