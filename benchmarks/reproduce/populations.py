"""The experiments with population Monte Carlo. Most give a row for each iteration."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxmc as mc
from benchmarks.reproduce.shifts import KEY, SAMPLES, priced
from jaxmc.core.results.history import History
from tests.papers import experiment


class _BestForTheMean:
    """A random sign times the root of an exponential of mean 2."""

    def sample(self, key: jax.Array) -> jax.Array:
        signed = 2 * jax.random.laplace(key)
        return jnp.sign(signed) * jnp.sqrt(jnp.abs(signed))

    def log_prob(self, x: jax.Array) -> jax.Array:
        return jnp.log(jnp.abs(x) / 2) - x**2 / 2


@functools.cache
def normal_mean() -> np.ndarray:
    kernels = [mc.Independent(law) for law in (mc.Normal(0, 1), mc.Cauchy(0, 1), _BestForTheMean())]
    settings = {"weights": [0.1, 0.8, 0.1], "update": "variance", "particles": SAMPLES, "iterations": 20}
    return _rows(mc.pmc(norm.logpdf, kernels, key=KEY, **settings).history)


def normal_mean_with_deviations() -> np.ndarray:
    return np.column_stack([normal_mean()[:, :-1], np.sqrt(normal_mean()[:, -1])])


def caplet(strike: float) -> np.ndarray:
    return _rows(priced(f"caplet K={strike}", mc.PMC((0.0, 1.0, 2.0), 10), 10 * SAMPLES).history)


def caplet_under_drift(strike: float, drift: float) -> list[float]:
    option = f"caplet K={strike}"
    steps = experiment(option)[2]
    return [priced(option, method).variance for method in (mc.Crude(), mc.Shift(drift / steps**0.5))]


def mixture_weights() -> np.ndarray:
    means, scales = np.array([-1.0, 0.0, 3.0]), np.sqrt([0.3, 1.0, 2.0])

    def log_target(x: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(norm.logpdf(x, means, scales) + np.log([0.25, 0.25, 0.5]))

    kernels = [mc.Independent(mc.Normal(mean, scale)) for mean, scale in zip(means, scales, strict=True)]
    result = mc.pmc(log_target, kernels, key=KEY, weights=[0.05, 0.05, 0.9], particles=SAMPLES, iterations=16)
    return np.asarray(result.history.weights)


def walk_weights() -> np.ndarray:
    kernels = [mc.RandomWalk(variance**0.5) for variance in (0.1, 2, 10)]
    result = mc.pmc(norm.logpdf, kernels, key=KEY, initial=mc.Normal(0, 2), particles=SAMPLES, iterations=10)
    return np.asarray(result.history.weights)


def _rows(history: History) -> np.ndarray:
    return np.column_stack([history.value, history.weights, history.variance])
