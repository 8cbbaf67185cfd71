"""The fold: its source of noise, its outputs, its cash flows and its features."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.core.count import Count
from jaxmc.core.integrand import ErrorHints, Integrand
from jaxmc.core.noise import StoredNoise
from jaxmc.core.numerics import take_rows
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.random import Stream
from jaxmc.engine.random.source import GeneratedNoise
from jaxmc.engine.runner import Runner
from jaxmc.engine.verdict.accuracy import Accuracy, ErrorModel
from jaxmc.sampling.proposals.shift import unchecked_shift
from tests.support import KEY

STREAM = Stream(np.array([1, 2], np.uint32))
HESTON = mc.Heston(100.0, 0.09, 2.0, 0.04, 0.3, -0.5, 0.03)


def paths_of(model, payoff, **options):
    return mc.as_function(model, payoff, **options).integrand


@pytest.mark.parametrize("rows", [1, 6, 8], ids=["single steps", "a remainder", "whole blocks"])
def test_the_size_of_the_blocks_changes_nothing(rows, monkeypatch):
    paths = paths_of(HESTON, mc.Barrier(mc.Asian(95.0, 1.0, 4), 85.0, dates=8, rebate=1.0), steps=8)
    monkeypatch.setattr("jaxmc.core.noise._ROWS_AT_ONCE", rows)

    @jax.jit
    def both():
        sources = (
            GeneratedNoise(STREAM, Count.of(512), paths.dim, 64),
            StoredNoise(STREAM.normals(Count.of(512), paths.dim, 64)),
        )
        return [(paths(source), paths.fold(source, record=True)[1]) for source in sources]

    for in_blocks, whole in zip(*both(), strict=True):
        np.testing.assert_allclose(in_blocks, whole, rtol=1e-5, atol=1e-4)


def test_a_long_path_is_never_in_memory_whole():
    steps, chunk = 1 << 14, 1 << 10
    payoff, options = mc.Asian(100.0, 1.0, steps), {"samples": chunk, "chunk_size": chunk, "method": mc.Crude()}
    run = jax.jit(lambda key: mc.price(mc.BlackScholes(100.0, 0.2), payoff, key=key, **options).value)
    assert run.lower(KEY).compile().memory_analysis().temp_size_in_bytes < 4 * steps * chunk / 4


class _Powers(Integrand):
    """exp(G), G² and a constant, where G is the sum of two steps."""

    hints: ErrorHints = ErrorHints(may_jump=False)
    drivers, outputs, durations = 1, (3,), property(lambda self: np.full(2, 0.5, np.float32))

    def start(self, paths):
        return jnp.zeros(paths)

    def step(self, state, row, noise):
        return state + noise[0] * 0.5**0.5

    def finish(self, state):
        return jnp.stack([jnp.exp(state), state**2, 0 * state + 1e-20])


@pytest.mark.parametrize(
    "sampler",
    [mc.Crude(antithetic=True), mc.Sobol(), unchecked_shift(np.full(2, 0.1, np.float32))],
    ids=lambda x: type(x).__name__,
)
def test_each_output_has_its_own_mean_and_error(sampler):
    """Tasks of unequal size merge on the host, and their chunks on the device."""
    job, runner = Summarise(_Powers(), sampler, STREAM, 4096), Runner(4096, None, False)
    summary = runner.run(job, Count.of(1 << 19))
    for index, exact in enumerate([np.exp(0.5), 1.0, 1e-20]):
        accuracy = Accuracy.of(summary.output(index), ErrorModel.of(job.integrand, sampler))
        assert abs(accuracy.value - exact) < 4 * accuracy.stderr < 0.01 * exact


def test_a_rebate_falls_due_at_its_hit_and_the_option_at_maturity():
    paths = paths_of(mc.BlackScholes(100.0, 0.2, 0.05), mc.Barrier(mc.European(90.0, 1.0), 80.0, dates=4, rebate=3.0))
    noise = np.array([[0, 0], [-4, 0], [0, 0], [6, 0]], np.float32)  # The first path is hit at the second date.

    @jax.jit
    def account():
        state, paid = paths.start(2), []
        for index, normals in enumerate(noise):
            state = paths.step(state, take_rows(paths.schedule, index), jnp.asarray(normals)[None])
            paid.append(state.paid)
        return jnp.stack(paid), paths.finish(state)

    paid, total = account()
    rebate = 3 * np.exp(-0.05 / 2)
    np.testing.assert_allclose(paid, [[0, 0], [rebate, 0], [rebate, 0], [rebate, 0]], rtol=1e-6)
    np.testing.assert_allclose(total, [rebate, np.exp(-0.05) * (100 * np.exp(0.03) - 90)], rtol=1e-5)


def test_the_features_are_the_spot_and_the_hidden_variance():
    paths, size = paths_of(HESTON, mc.Asian(100.0, 1.0, 4), steps=4), 1 << 16
    features = np.asarray(
        jax.jit(lambda: paths.fold(GeneratedNoise(STREAM, Count.of(0), paths.dim, size), record=True)[1])(), float
    )
    times = np.arange(5) / 4
    exact = np.stack([100 * np.exp(0.03 * times), 0.04 + 0.05 * np.exp(-2 * times)], axis=1)
    stderr = features.std(axis=-1) / size**0.5 + 1e-6 * exact
    assert np.all((np.abs(features.mean(axis=-1) - exact) < 4 * stderr) & (stderr < 0.01 * exact))
