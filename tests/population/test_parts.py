"""The distributions, resampling schemes and densities inside `pmc`, each against SciPy or its definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc.population import weighting
from jaxmc.population.noise import split
from jaxmc.population.resampling import SCHEMES, quantiles
from jaxmc.population.shard import Shard
from jaxmc.population.space import Space
from jaxmc.population.tracing import trace
from tests.support import KEY

LOC, FACTOR = np.array([1.0, -2.0]), np.array([[2.0, 0.0], [-1.0, 0.5]])
COVARIANCE = FACTOR @ FACTOR.T


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (mc.Normal(LOC, FACTOR), stats.multivariate_normal(LOC, COVARIANCE)),
        (mc.Normal(1.0, [2.0, 3.0]), stats.multivariate_normal([1, 1], [4, 9])),
        (mc.StudentT(3.5, LOC, FACTOR), stats.multivariate_t(LOC, COVARIANCE, df=3.5)),
        (mc.StudentT(1e5, LOC, FACTOR), stats.multivariate_t(LOC, COVARIANCE, df=1e5)),
        (mc.Normal(0.0, np.tri(20)), stats.multivariate_normal(cov=np.tri(20) @ np.tri(20).T)),
        (mc.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
    ],
)
def test_log_densities(law, reference):
    points = np.random.default_rng(0).normal(size=(5, *law.event_shape))
    np.testing.assert_allclose(jax.jit(type(law).log_prob)(law, points), reference.logpdf(points), rtol=1e-5)


@pytest.mark.parametrize("df", [0.5, 1, 2, 7.5, 1e5])
def test_student_draws_have_the_right_radius_and_margins(df):
    draws = np.asarray(mc.StudentT(df, LOC, FACTOR).sample(KEY, (100_001,)), float)
    z = np.linalg.solve(FACTOR, (draws - LOC).T)
    assert stats.kstest((z**2).mean(axis=0), stats.f(2, df).cdf).pvalue > 1e-4
    assert stats.kstest(z[1], stats.t(df).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mc.Normal(0, -1), "`scale` must be positive"),
        (lambda: mc.Normal(np.nan, 1), "`loc` must be finite"),
        (lambda: mc.Normal([0, 0], [1, 1, 1]), "`scale` must be a number, or of the same length as `loc`"),
        (lambda: mc.Normal([0, 0], COVARIANCE), "`scale` must be lower triangular"),
        (lambda: mc.Normal([0, 0], 1).log_prob([1, 2, 3]), r"`value` must be of a shape that ends in \(2,\)"),
        (lambda: mc.RandomWalk(-FACTOR), "`scale` must be positive on its diagonal"),
        (lambda: mc.RandomWalk(np.ones((2, 3))), "`scale` must be square"),
        (lambda: mc.StudentT(0, 0, 1), "`df` must be positive"),
        (lambda: mc.Independent(1.0), "`distribution` must be a distribution"),
        (lambda: mc.Independent({"x": mc.Normal(0, 1)}, adapt=True), "when adapt=True"),
        (lambda: mc.Kernel(jnp.add, None), "`log_density` must be a function"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("name", SCHEMES)
def test_resampling_is_unbiased_and_as_even_as_its_scheme_promises(name):
    weights, runs = np.array([0, 0.31, 0.02, 0, 0.17, 0.5, 0], np.float32), 20_000
    share = Shard(len(weights))
    draw = jax.jit(lambda words: jax.vmap(SCHEMES[name], (0, None, None))(split(words, runs), 3 * weights, share))
    copies = (np.asarray(draw(np.zeros(2, np.uint32)))[..., None] == np.arange(7)).sum(axis=1)
    expected = 7 * weights
    assert np.all(np.abs(copies.mean(axis=0) - expected) <= 4 * copies.std(axis=0) / np.sqrt(runs))
    fractions, upper = expected % 1, np.cumsum(expected)
    overlaps = np.clip(upper[:, None] - np.arange(7), 0, 1) - np.clip((upper - expected)[:, None] - np.arange(7), 0, 1)
    variance = {
        "multinomial": expected * (1 - weights),
        "systematic": fractions * (1 - fractions),
        "stratified": (overlaps * (1 - overlaps)).sum(axis=1),
        "residual": fractions * (1 - fractions / fractions.sum()),
    }[name]
    squares = (copies - expected) ** 2
    assert np.all(np.abs(squares.mean(axis=0) - variance) <= 4 * squares.std(axis=0) / np.sqrt(runs) + 1e-6)


def test_rounding_never_resamples_a_particle_of_no_weight():
    rng = np.random.default_rng(0)
    weights = (rng.exponential(size=1 << 20) * rng.integers(2, size=1 << 20)).astype(np.float32)
    weights[[0, -1]] = 0
    ancestors = jax.jit(quantiles)(weights, np.linspace(0, 1, 1 << 21, dtype=np.float32))
    assert weights[ancestors].min() > 0


def test_the_marginal_density_sums_over_the_weighted_particles_in_linear_memory():
    moves = tuple(
        kernel.move("kernel", Space.of_shape((2,)))
        for kernel in (mc.RandomWalk(FACTOR), mc.Independent(mc.Normal(LOC, 3)))
    )

    @jax.jit
    def density(previous, log_weights, points):
        cloud, labels = (
            weighting.Cloud.of(previous, log_weights, Shard(len(log_weights))),
            jnp.zeros(len(log_weights), np.int32),
        )
        return weighting.proposal("marginal", moves, jnp.array([0.6, 0.4]), cloud, points, labels, points)

    rng, particles = np.random.default_rng(0), 5001
    previous, points = rng.normal(size=(2, 2, particles)).astype(np.float32)
    log_weights = np.where(previous[0] > 0, previous[1], -np.inf)
    compiled = density.lower(previous, log_weights, points).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * particles**2 / 3

    chosen, shares = points.T[::500], np.exp(log_weights) / np.exp(log_weights).sum()
    walk = 0.6 * stats.multivariate_normal(cov=COVARIANCE).pdf(chosen[:, None] - previous.T) @ shares
    mixture = walk + 0.4 * stats.multivariate_normal(LOC, 9).pdf(chosen)
    log_density, credit = jax.device_get(compiled(previous, log_weights, points))
    np.testing.assert_allclose(log_density[::500], np.log(mixture), rtol=1e-5)
    np.testing.assert_allclose(credit[0, ::500], walk / mixture, rtol=1e-4)


def test_a_function_is_traced_again_only_when_a_variable_that_it_reads_changes():
    def scaled(x):
        return factor * x

    space, programs = Space.of_shape(()), []
    for factor in (2.0, 2.0, 3.0):
        programs.append(trace("h", scaled, space)[0])
        assert programs[-1](np.ones(1, np.float32)) == factor
    assert programs[0].jaxpr is programs[1].jaxpr
