"""The scrambled points, and their normals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc.core.count import Count
from jaxmc.core.quantile import normal_quantile
from jaxmc.core.results.estimate import student_errors
from jaxmc.engine.random import Stream, key_words, sobol
from jaxmc.sampling.geometry.rotation import Rotation, mirrors_for
from tests.papers import ROWS, experiment
from tests.support import KEY, assert_agrees

POINTS, COORDINATES = 256, 300


@jax.jit
def _bits(stream, first):
    return sobol.Coordinates.of(stream, np.arange(COORDINATES), first).bits(first, POINTS * sobol.REPLICATES)


def uniforms(seed=0, first=0):
    """Of shape (replicates, coordinates, points)."""
    bits = _bits(Stream.split(key_words(jax.random.key(seed)), 1)[0], Count.of(first))
    return np.moveaxis(np.asarray(bits).reshape(COORDINATES, POINTS, -1), -1, 0) / 2**32


def test_direction_numbers_give_scipys_points():
    """SciPy walks in Gray's order, so its point 2ᵇ⁺¹ − 1 is direction number b alone."""
    engine, numbers = stats.qmc.Sobol(1000, scramble=False, bits=32), sobol.direction_numbers(1000)
    for bit in range(17):
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        np.testing.assert_array_equal(engine.random(1)[0] * 2**32, numbers[:, bit])


@pytest.mark.parametrize("first", [0, 1 << 20, (1 << 37) - (1 << 13), 1 << 37])
def test_every_replicate_is_a_net(first):
    points = uniforms(first=first)
    assert np.all(np.sort((points * POINTS).astype(int)) == np.arange(POINTS))
    for across in (2, 16, 64):
        cells = (points[:, 0] * across).astype(int) * (POINTS // across) + (points[:, 1] * (POINTS // across)).astype(
            int
        )
        assert np.all(np.sort(cells) == np.arange(POINTS))


def test_scrambles_are_independent_across_keys_replicates_coordinates_and_2_to_the_32_points():
    firsts = np.stack([uniforms(0)[..., 0], uniforms(1)[..., 0], uniforms(0, 1 << 37)[..., 0]])
    assert stats.kstest(firsts.ravel(), "uniform").pvalue > 1e-4
    for axis in range(3):
        ahead, behind = (np.delete(firsts, end, axis).ravel() for end in (0, -1))
        assert abs(np.corrcoef(ahead, behind)[0, 1]) < 4 / len(ahead) ** 0.5


def test_the_scramble_is_nested():
    """Then the points lie independently within their strata, and the mean of a replicate has variance 1 / 12n³."""
    errors = (uniforms().mean(axis=2) - 0.5).ravel() * (12 * POINTS**3) ** 0.5
    assert errors.var() == pytest.approx(1, abs=0.1)
    assert abs(stats.kurtosis(errors)) < 1


def test_the_quantile_is_scipys(precision):
    tails = np.geomspace(2.0**-49, 0.5, 10_000).astype(precision)
    found = jax.jit(normal_quantile)(np.stack([tails, -tails]))
    np.testing.assert_allclose(
        found[0], stats.norm.isf(tails.astype(float)), rtol=5e-7 if precision == "float32" else 3e-14
    )
    np.testing.assert_array_equal(found[1], -found[0])


def test_a_coordinate_of_exactly_0_or_1_gives_a_finite_normal(precision, monkeypatch):
    """With no digits and no seed, the scrambled bits are the digital shift."""
    shifts = np.resize(np.array([0, 2**31 - 1, 2**31, 2**32 - 1], np.uint32), sobol.REPLICATES)
    unscrambled = np.zeros((1, 1), np.uint32), np.stack([0 * shifts, shifts])[:, None]
    monkeypatch.setattr(sobol.Coordinates, "_unscrambled", lambda *_: tuple(map(jnp.asarray, unscrambled)))
    points = sobol.Coordinates.of(Stream(np.zeros(2, np.uint32)), np.arange(1), Count.of(0))
    normals = np.asarray(jax.jit(lambda: points.normals(Count.of(0), sobol.REPLICATES, precision))())
    assert np.isfinite(normals).all()
    assert normals.max() > 7.5


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_students_quantile(level):
    expected = stats.t.isf((1 - level) / 2, [31, np.inf])
    np.testing.assert_allclose(student_errors(level, np.array([31, np.inf])), expected, rtol=2e-6)


def test_mirrors_bring_directions_to_the_first_axes_and_skip_what_adds_nothing():
    first, second = np.random.default_rng(0).standard_normal((2, 6))
    turned = Rotation.of(mirrors_for(np.stack([first, 3 * first, second, np.ones(6)]), np.array([0, 0, 0, 9.0])))
    matrix = np.eye(6) - turned.lifts.T @ turned.mirrors
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(6), atol=1e-12)
    np.testing.assert_allclose((first @ matrix)[1:], 0, atol=1e-12)
    np.testing.assert_allclose((second @ matrix)[2:], 0, atol=1e-12)
    assert np.count_nonzero(turned.mirrors.any(axis=1)) == 2


def test_sobol_alone_gains_on_an_asian_and_gives_a_student_interval():
    result = mc.price(*experiment("asian K=55")[:2], key=KEY, samples=100_000, method=mc.Sobol())
    reference = ROWS["asian K=55"]["recomputed"]
    assert_agrees(result, reference["price"], error=2e-4, reference_stderr=reference["stderr"])
    assert result.samples == result.evaluations == 1 << 17
    assert float(result.diagnostics.gain * result.variance) == pytest.approx(reference["crude_variance"], rel=0.05)
    np.testing.assert_allclose(result.interval(), stats.t.interval(0.95, 31, result.value, result.stderr), rtol=1e-6)


@pytest.mark.long
def test_coordinates_beyond_the_table_are_pseudo_random():
    result = mc.expectation(
        lambda g: (g[0] + g[-1]) ** 2, sobol.MAX_COORDINATES + 3, key=KEY, samples=4096, method=mc.Sobol()
    )
    assert_agrees(result, 2.0, error=0.03)
