"""Assertions and closed forms that the tests share."""

import functools
import re
import socket
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import settings
from scipy.stats import norm

import jaxmc as mc
from jaxmc.core.checks import replaced

ROOT = Path(__file__).parent.parent
PAGES = ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))
KEY = jax.random.key(0)
at_random = settings(max_examples=8, deadline=None, derandomize=True, database=None)

# For tests of what every method shares. RIS compiles in half the time of Auto, and draws exactly the paths asked for.
price = functools.partial(mc.price, method=mc.RIS())
expectation = functools.partial(mc.expectation, method=mc.RIS())


def assert_agrees(result, expected, *, error, reference_stderr=0.0):
    """`result` is trusted, within 4 combined standard errors of `expected`, with a relative error under `error`."""
    value, stderr = float(result.value), float(result.stderr)
    assert result.ok, result.status
    assert abs(value - expected) <= 4 * np.hypot(stderr, reference_stderr), (value, expected, stderr)
    assert stderr <= error * abs(expected), (stderr, expected)


def assert_same_up_to_rounding(a, b, rel=2e-5):
    assert a.samples == b.samples
    assert a.status == b.status
    assert float(a.value) == pytest.approx(float(b.value), rel=2e-5)
    for figure in (lambda r: r.stderr, lambda r: r.diagnostics.effective_samples):
        assert float(figure(a)) == pytest.approx(float(figure(b)), rel=rel)
    # Below -1 the largest values crowd against a bound, so closely that their last bits move the fit.
    ours, theirs = (max(float(r.diagnostics.tail_index), -1) for r in (a, b))
    assert ours == pytest.approx(theirs, abs=0.01)


def assert_sums_to(results, signs, expected, *, error):
    """Results from one key are not independent, so their errors add."""
    stderr = sum(float(result.stderr) for result in results if result.status != mc.Status.NO_HITS)
    assert abs(sum(sign * float(r.value) for sign, r in zip(signs, results, strict=True)) - expected) <= 4 * stderr
    assert stderr < error


def slopes(function, point, step=1e-4):
    moves = np.diag(step * np.maximum(np.abs(point), 0.1))
    return np.array([(function(point + move) - function(point - move)) / (2 * move.sum()) for move in moves])


def curvature(function, point, index=0, step=0.05):
    move = step * np.eye(len(point))[index]
    return (function(point + move) - 2 * function(point) + function(point - move)) / step**2


def differenced_twice(function, point, steps):
    moves = np.diag(steps)

    def entry(i, j):
        corners = (a * b * function(point + a * moves[i] + b * moves[j]) for a in (1, -1) for b in (1, -1))
        return sum(corners) / (4 * steps[i] * steps[j])

    return np.array([[entry(i, j) for j in range(len(point))] for i in range(len(point))])


def assert_close(value, stderr, expected, error):
    value, stderr = (np.array(jax.tree.leaves(tree), float).ravel() for tree in (value, stderr))
    assert np.all(np.abs(value - expected) <= 4 * stderr), (value, expected, stderr)
    assert np.all(stderr <= np.multiply(error, np.abs(expected))), (stderr, expected)


def black(forward, strike, deviation, discount=1.0, kind="call"):
    sign = 1 if kind == "call" else -1
    upper = np.log(forward / strike) / deviation + deviation / 2
    return discount * sign * (forward * norm.cdf(sign * upper) - strike * norm.cdf(sign * (upper - deviation)))


def black_scholes(spot, strike, vol, rate, maturity, dividend=0.0, kind="call"):
    forward = spot * np.exp((rate - dividend) * maturity)
    return black(forward, strike, vol * np.sqrt(maturity), np.exp(-rate * maturity), kind)


def numpy_paths(spot, vol, rate, times, correlation=None, paths=400_000):
    """Black-Scholes paths of shape (paths, times, assets) from NumPy's generator: an independent simulation."""
    spot = np.atleast_1d(spot)
    dt = np.diff(times, prepend=0.0)[:, None]
    noise = np.random.default_rng(1).standard_normal((paths, len(dt), len(spot)))
    if correlation is not None:
        noise = noise @ np.linalg.cholesky(correlation).T
    return spot * np.exp(np.cumsum((rate - np.square(vol) / 2) * dt + vol * np.sqrt(dt) * noise, axis=1))


def assert_matches_sample(result, sample, *, error):
    assert_agrees(result, sample.mean(), error=error, reference_stderr=sample.std() / np.sqrt(len(sample)))


def in_equivalent_form(model, payoff, **options):
    """What `Auto` learns, held to the payoff's continuous form and to jumps from waiting times."""
    proposal = mc.price(model, payoff, key=KEY, samples=1 << 15, **options).proposal
    assert proposal.recast is not None
    return replaced(proposal, recast=np.float32(1), sobol=np.float32(1), hedge=None)


def over_keys(run, count):
    """`run` on `count` keys in one compiled loop, as one batched result."""
    return jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(KEY, count))


def coverage(results, expected):
    low, high = results.interval()
    return np.mean((np.asarray(low, float) <= expected) & (expected <= np.asarray(high, float)))


def beyond(level, both_sides=False):
    """The event that the sum of G is `level` standard deviations out. Every level shares one compiled program."""
    return jax.tree_util.Partial(_beyond, float(level), -float(level) if both_sides else -np.inf)


def _beyond(upper, lower, g):
    total = g.sum() / len(g) ** 0.5
    return (total > upper) | (total < lower)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def examples_of(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@functools.cache
def extending_page():
    """The classes and objects that docs/extending.md and docs/interfaces.md define."""
    names = {}
    exec("\n".join(examples_of("docs/extending.md") + examples_of("docs/interfaces.md")), names)
    return SimpleNamespace(**names)
