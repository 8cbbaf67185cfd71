"""Local volatility from a grid."""

import functools

import jax
import numpy as np
import pytest
from scipy import interpolate

import jaxmc as mc
from jaxmc.finance.models.vol_grid import interpolated
from tests.support import KEY, assert_agrees, black

price = functools.partial(mc.price, key=KEY, samples=1 << 16, method=mc.Sobol())
CALL = mc.European(100.0, 1.0)


@pytest.mark.parametrize("nodes", [1, 5, 40])
def test_a_grid_is_bilinear_and_flat_beyond(nodes):
    rng, times, spots = np.random.default_rng(0), np.array([0.2, 0.5, 1.0]), np.geomspace(60, 150, nodes)
    vols, queries = rng.uniform(0.1, 0.5, (2, 3, nodes)), rng.uniform(40, 170, (2, 50))
    at = jax.jit(lambda grid, time, spots: interpolated(grid.spots, grid.smiles_at(time[None])[0], spots))
    for time in (0.0, 0.7, 2.0):
        smiles = interpolate.interp1d(times, vols, axis=1)(np.clip(time, 0.2, 1))
        expected = [np.interp(row, spots, smile) for row, smile in zip(queries, smiles, strict=True)]
        np.testing.assert_allclose(at(mc.VolGrid(times, spots, vols), time, queries), expected, rtol=1e-4)


def test_local_vol_from_a_grid_matches_a_displaced_diffusion():
    spots = np.geomspace(40, 250, 32)
    model = mc.LocalVol(100.0, ([0.0], spots, [0.1 * (spots + 100) / spots]))
    # The interpolation adds about this much.
    assert_agrees(price(model, CALL, steps=64), black(200.0, 200.0, 0.1), error=3e-4, reference_stderr=0.001)


def test_the_variance_of_an_interval_is_integrated_exactly(float64):
    times, vols = np.array([0.2, 0.5, 0.6, 2.0]), np.random.default_rng(0).uniform(0.1, 0.9, (2, 4, 3))
    starts, ends = np.array([0.0, 0.1, 0.55, 1.0, 2.5]), np.array([0.1, 0.7, 0.56, 3.0, 2.6])
    found = jax.jit(mc.VolGrid.root_mean_squares)(mc.VolGrid(times, [1.0, 2.0, 3.0], vols), starts, ends)
    for row, start, end in zip(found, starts, ends, strict=True):
        fine = start + (np.arange(20_000) + 0.5) / 20_000 * (end - start)
        exact = np.apply_along_axis(
            lambda column, fine=fine: np.mean(np.interp(fine, times, column) ** 2) ** 0.5, 1, vols
        )
        np.testing.assert_allclose(row, exact, rtol=1e-6)
