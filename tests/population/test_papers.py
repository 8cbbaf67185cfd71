"""`pmc` on the experiments of Douc, Guillin, Marin and Robert (2007), and of the talk "Population Monte Carlo and
adaptive sampling schemes". The trajectories are those of the exact recursions, by quadrature, at the sources' settings.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats
from scipy.special import logsumexp

import jaxmc as mc
from tests.support import KEY, assert_agrees

KEYS = jax.random.split(KEY, 24)


class SignedRayleigh:
    """The density |x| exp(-x²/2) / 2, which is the best proposal for the mean of a standard normal."""

    def sample(self, key):
        x, y = jax.random.normal(key, (2,))
        return jnp.copysign(jnp.hypot(x, y), x)

    def log_prob(self, x):
        return jnp.log(jnp.abs(x) / 2) - x**2 / 2


NORMAL_TOY = {
    "log_target": norm.logpdf,
    "kernels": [mc.Independent(law) for law in (mc.Normal(0, 1), mc.Cauchy(0, 1), SignedRayleigh())],
    "weights": [0.1, 0.8, 0.1],
    "update": "variance",
}


def histories(**arguments):
    return jax.tree.map(lambda *runs: np.stack(runs), *(mc.pmc(**arguments, key=key).history for key in KEYS))


def assert_follows(runs, rows, *, error, printed_to):
    """The mean over `runs` is within 4 standard errors, each under `error`, of `rows`: a dict by iteration from 1."""
    chosen = runs[:, [t - 1 for t in rows]]
    stderr = chosen.std(axis=0, ddof=1) / np.sqrt(len(runs))
    np.testing.assert_array_less(np.abs(chosen.mean(axis=0) - list(rows.values())), 4 * stderr + printed_to / 2)
    assert stderr.max() < error


@pytest.mark.long
def test_the_normal_toy_follows_table_1():
    history = histories(**NORMAL_TOY, particles=30_000, iterations=20)
    weights = {
        1: (0.1, 0.8, 0.1),
        2: (0.1118, 0.7148, 0.1733),
        5: (0.1064, 0.3559, 0.5377),
        10: (0.0500, 0.0632, 0.8868),
        20: (0.0188, 0.0046, 0.9766),
    }
    assert_follows(history.weights, weights, error=5e-4, printed_to=1e-4)
    variances = {1: 0.9863, 2: 0.9277, 5: 0.7413, 10: 0.6496, 20: 0.6376}
    assert_follows(history.variance, variances, error=3e-3, printed_to=1e-4)


@pytest.mark.long
def test_toy_1_learns_the_weights_of_a_mixture():
    means, scales = np.array([-1.0, 0.0, 3.0]), np.sqrt([0.3, 1.0, 2.0])
    history = histories(
        log_target=lambda x: jax.nn.logsumexp(norm.logpdf(x, means, scales) + np.log([0.25, 0.25, 0.5])),
        kernels=[mc.Independent(mc.Normal(*parameters)) for parameters in zip(means, scales, strict=True)],
        weights=[0.05, 0.05, 0.9],
        particles=30_000,
        iterations=16,
    )
    assert_follows(history.weights, {2: (0.218, 0.141, 0.641), 16: (0.252, 0.247, 0.501)}, error=2e-3, printed_to=1e-3)


def walks(variances, weighting):
    kernels, initial = [mc.RandomWalk(v**0.5) for v in variances], mc.Normal(0, 2)
    sizes = {"particles": 30_000, "iterations": 10}
    return histories(log_target=norm.logpdf, kernels=kernels, initial=initial, weighting=weighting, **sizes).weights


@pytest.mark.long
def test_toy_2_learns_the_scale_of_a_random_walk():
    rows = {2: (0.238, 0.438, 0.325), 3: (0.187, 0.525, 0.288), 10: (0.071, 0.853, 0.076)}
    assert_follows(walks((0.1, 2, 10), "mixture"), rows, error=1e-3, printed_to=1e-3)


@pytest.mark.long
def test_the_plain_d_kernel_does_not_learn():
    variances = 4, 10, 40  # With a narrower step, the plain weights have no variance to set a tolerance by.
    assert_follows(walks(variances, "kernel"), dict.fromkeys((2, 5, 10), (1 / 3,) * 3), error=4e-3, printed_to=0)
    assert walks(variances, "mixture")[:, -1, 0].min() > 0.9


DATA = np.random.default_rng(0).normal(np.repeat([0.0, 2.5], [22, 28]))


def log_posterior(means, xp=jnp):
    """Of the two means of 0.47 N(μ₁, 1) + 0.53 N(μ₂, 1), under N(1, 10) priors. Swapping them gives a second mode."""
    parts = [np.log(p) - (DATA - means[..., i, None]) ** 2 / 2 for i, p in enumerate((0.47, 0.53))]
    return xp.logaddexp(*parts).sum(axis=-1) - ((means - 1) ** 2).sum(axis=-1) / 20


def means_and_order(means):
    return jnp.append(means, (means[0] < means[1]).astype(means.dtype))


POSTERIOR = {
    "log_target": log_posterior,
    "kernels": [mc.RandomWalk(scale) for scale in (0.1, 0.3, 3.0)],
    "h": means_and_order,
    "initial": mc.Normal([1.0, 1.0], 3.0),
    "iterations": 10,
}


@pytest.fixture(scope="module")
def quadrature():
    axis, step = np.linspace(-3, 6, 200, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    logs = log_posterior(grid, np)
    exact = np.exp(logs - logsumexp(logs)) @ np.column_stack([grid, grid[:, 0] < grid[:, 1]])
    assert 0.25 < exact[2] < 0.75
    return exact, logsumexp(logs) + 2 * np.log(step)


@pytest.mark.long
@pytest.mark.parametrize(("weighting", "particles"), [("mixture", 50_000), ("marginal", 2001)])
def test_the_posterior_of_two_means_matches_quadrature(quadrature, weighting, particles):
    exact, log_normaliser = quadrature
    result = mc.pmc(**POSTERIOR, key=KEY, weighting=weighting, particles=particles, floor=0.1)
    assert result.ok
    np.testing.assert_array_less(np.abs(result.value - exact), 4 * result.stderr)
    assert abs(result.log_normaliser - log_normaliser) < 4 * result.log_normaliser_stderr
    assert result.stderr.max() < 0.03
    assert result.log_normaliser_stderr < 0.02


def repeated(runs, **arguments):
    def run(key):
        result = mc.pmc(**arguments, key=key, throw=False)
        return result.value, *result.interval(), result.history

    return jax.device_get(
        jax.jit(lambda keys: jax.lax.map(run, keys, batch_size=math.gcd(runs, 40)))(jax.random.split(KEY, runs))
    )


@pytest.mark.long
def test_double_rao_blackwellisation_keeps_both_modes(quadrature):
    """With local steps alone, a mode is only ever refilled from itself."""
    local = POSTERIOR | {"kernels": [mc.RandomWalk(0.2), mc.RandomWalk(0.4)], "particles": 500, "iterations": 30}
    double, single = (repeated(40, **local, weighting=w)[-1].value[:, -1, 2] for w in ("marginal", "mixture"))
    assert np.abs(double - quadrature[0][2]).max() < 0.1
    assert np.mean((single < 0.01) | (single > 0.99)) > 0.2


@pytest.mark.long
@pytest.mark.parametrize(
    ("arguments", "exact"),
    [
        (NORMAL_TOY, 0),
        (
            {
                "log_target": norm.logpdf,
                "kernels": [mc.RandomWalk(v**0.5) for v in (0.1, 2, 10)],
                "h": jnp.square,
                "initial": mc.Normal(0, 2),
            },
            1,
        ),
    ],
    ids=["normal toy", "toy 2"],
)
def test_cumulated_intervals_cover_and_beat_the_last_iteration(arguments, exact, study):
    _, low, high, history = repeated(study.keys(2000), **arguments, particles=1000, iterations=10)
    study.assert_covers(np.mean((low < exact) & (exact < high)), 0.93, 0.97)
    assert np.all(high - low < 2 * 1.96 * np.sqrt(history.variance[:, -1] / 1000))


@pytest.mark.long
@pytest.mark.parametrize("normalised", [False, True])
def test_few_particles_bias_the_papers_cumulated_estimator_but_not_ours(normalised):
    exact, runs = stats.norm.pdf(2) - 2 * stats.norm.sf(2), 4000
    ours, low, high, history = repeated(
        runs,
        log_target=norm.logpdf,
        kernels=[mc.Independent(mc.Normal(shift, 1)) for shift in (0, 1, 2)],
        h=lambda x: jnp.maximum(x - 2, 0),
        update="variance",
        normalised=normalised,
        particles=100,
        iterations=10,
    )
    papers = np.average(history.value, weights=1 / history.variance, axis=1)
    reach = 1.96 / np.sqrt(100 * np.sum(1 / history.variance, axis=1))
    covered = np.mean((low < exact) & (exact < high))
    for name, values, share in (("papers", papers, np.mean(np.abs(papers - exact) < reach)), ("ours", ours, covered)):
        print(f"{name}: bias of {(values.mean() - exact) / values.std():+.2f} standard errors, coverage {share:.1%}")
    assert abs(ours.mean() - exact) < 4 * ours.std() / np.sqrt(runs)
    assert abs(papers.mean() - exact) > 8 * papers.std() / np.sqrt(runs)
    assert ours.std() < 1.1 * papers.std()
    assert 0.93 <= covered <= 0.97


@pytest.mark.parametrize(("update", "normalised"), [("variance", True), ("h-entropy", False)])
@pytest.mark.long
def test_one_update_matches_quadrature(update, normalised):
    """Equation (8) with the variance of section 3.2, and the h-entropy update with that of equation (6)."""
    shifts, weights, x = np.array([0.0, 1.0, 2.0]), np.array([0.5, 0.3, 0.2]), np.linspace(-9, 11, 20_001)
    target, parts, h = stats.norm.pdf(x), weights[:, None] * stats.norm.pdf(x, shifts[:, None]), np.exp(x)
    mixture, mean = parts.sum(axis=0), np.exp(0.5)
    terms = target / mixture * (h if normalised else h - mean)
    earned = parts @ (terms**2 if update == "variance" else np.abs(terms))
    variance = np.trapezoid(mixture * terms**2, x) - (mean**2 if normalised else 0)

    kernels = [mc.Independent(mc.Normal(shift, 1)) for shift in shifts]
    settings = {"weights": weights, "update": update, "normalised": normalised, "particles": 30_000, "iterations": 1}
    results = [mc.pmc(norm.logpdf, kernels, jnp.exp, key=key, **settings) for key in KEYS]
    updated = np.array([[result.kernel_weights] for result in results])
    assert_follows(updated, {1: earned / earned.sum()}, error=1e-3, printed_to=0)
    variances = np.array([result.history.variance for result in results])
    assert_follows(variances, {1: variance}, error=0.01 * variance, printed_to=0)
    assert_agrees(results[0], mean, error=0.01)
