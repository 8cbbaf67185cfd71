"""A user's function is read afresh at every call, and is compiled only if it computes something new."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import jaxmc as mc
from tests.support import KEY

OPTIONS = {"key": KEY, "samples": 1 << 12}
CALL = mc.BlackScholes(100.0, 0.2), mc.European(100.0, 1.0)
long = functools.partial(pytest.param, marks=pytest.mark.long)
number = 1.0

# Each case is given `read`, which gives the number that changes. It makes the user's objects, and returns the call.


def expectation(read):
    def f(g):
        return read() * g[0] ** 2

    return lambda: mc.expectation(f, 1, method=mc.Crude(), **OPTIONS).value


def tail_risk(read):
    def f(g):
        return read() * g[0]

    return lambda: mc.tail_risk(f, 1, 0.9, method=mc.Crude(), **OPTIONS).quantile.value


def variance_gradient(read):
    def f(g):
        return read() * g[0]

    return lambda: mc.variance_gradient(f, [0.5], np.ones((1, 1)), estimator="u2")[0, 0]


def score(read):
    method = mc.CrossEntropy(score=lambda g: g[0] + read() * g[1])
    return lambda: mc.expectation(lambda g: g.sum() > 12, 2, method=method, **OPTIONS).value


def _shifted(shift, normals):
    return normals + shift, -(shift * (normals + shift / 2)).sum()


def _under(method, key=KEY):
    return mc.expectation(lambda g: g[0] > 1, 1, method=method, key=key, samples=1 << 12).value


def sample(read):
    class Shifted(mc.CustomMethod):
        def sample(self, normals):
            return _shifted(read() / 2, normals)

    return lambda: _under(Shifted())


def learn(read):
    class Learning(mc.CustomMethod):
        shift: float = 0.0
        stages, pilot = 2, 256

        def sample(self, normals):
            return _shifted(self.shift, normals)

        def learn(self, points, log_weights, payoffs):
            return Learning(self.shift + read() / 4)

    return functools.partial(_under, Learning())


def schedule(read):
    return functools.partial(_under, mc.ADIS(gain=lambda count: read() / (count + 1)))


def optimiser(read):
    return functools.partial(_under, mc.NADIS(gain=optax.adam(lambda count: read() / 8)))


def drift(read):
    method = mc.Drift(lambda t, spots: read() / 2)
    return lambda: mc.price(*CALL, method=method, **OPTIONS).value


def trained_drift(read):
    start, optimiser = mc.Drift(Partial(lambda a, t, spots: a + read() / 4, jnp.zeros(()))), optax.sgd(0.1)
    return lambda: mc.train_drift(start, *CALL, key=KEY, optimiser=optimiser, iterations=2, batch=128).variances[-1]


def learning_rate(read):
    start, optimiser = mc.Drift(Partial(lambda a, t, spots: a, jnp.zeros(()))), optax.sgd(lambda _: read() / 8)
    return lambda: mc.train_drift(start, *CALL, key=KEY, optimiser=optimiser, iterations=2, batch=128).variances[-1]


def family(read):
    given = mc.Family(lambda theta, x: read() + (1 - theta) * x[0], 1, 0.0)
    return lambda: mc.adaptive_expectation(given, **OPTIONS).value


def control_variates(read):
    given = mc.ControlVariates(jnp.square, lambda x: x, lambda key: read() * jax.random.normal(key))
    return lambda: mc.adaptive_expectation(given, **OPTIONS).value


def esscher(read):
    given = mc.Esscher(lambda x: x > read(), mc.Normal(0.0, 1.0), start=1.0)
    return lambda: mc.adaptive_expectation(given, **OPTIONS).value


def population(read):
    def log_target(x):
        return -((x - read()) ** 2) / 2

    law = SimpleNamespace(sample=lambda key: read() + 2 * jax.random.normal(key), log_prob=lambda x: log_target(x) / 4)
    step = mc.Kernel(
        lambda key, x: x + 2 * read() * jax.random.normal(key), lambda x, y: -(((y - x) / read()) ** 2) / 8
    )
    return lambda: mc.pmc(log_target, [step], key=KEY, initial=law, particles=4096, iterations=1).value


CASES = [expectation, tail_risk, variance_gradient, sample, learn, drift]
CASES += map(
    long, [score, schedule, optimiser, trained_drift, learning_rate, family, control_variates, esscher, population]
)


@pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")
@pytest.mark.parametrize("case", CASES)
def test_an_array_changed_in_place_counts_and_an_equal_function_compiles_nothing(case, compilations):
    numbers, twos = np.ones(1, np.float32), np.full(1, 2, np.float32)
    call = case(lambda: jnp.sum(numbers))
    first = float(call())
    numbers *= 2
    second = float(call())
    compilations.clear()
    assert first != second == float(case(lambda: jnp.sum(twos))())
    assert not compilations


@pytest.mark.parametrize("case", [expectation, variance_gradient, sample, learn])
@pytest.mark.parametrize("place", ["global", "list"])
def test_a_number_that_changes_counts(case, place, monkeypatch):
    numbers = [1.0]
    call = case(lambda: number if place == "global" else numbers[0])
    first = call()
    monkeypatch.setitem(globals(), "number", 2.0)
    numbers[0] = 2.0
    assert first != call() == case(lambda: 2.0)()


@pytest.mark.long
def test_a_new_jit_reads_a_custom_method_again():
    numbers = [1.0]
    method = learn(lambda: numbers[0])

    def compiled():
        return float(jax.jit(lambda key: method(key))(KEY))

    first, numbers[0] = compiled(), 2.0
    assert first != compiled() == pytest.approx(float(method()), rel=1e-5)
