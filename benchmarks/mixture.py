"""The mixture adaptation that `pmc` and pypmc both run."""

from typing import Any, NamedTuple

import numpy as np


class Adaptation(NamedTuple):
    """Fit the weights, means and covariances of Gaussians to a target that is an equal mixture of two others."""

    modes: np.ndarray
    whitener: np.ndarray
    """The inverse of the Cholesky factor of the covariance that the modes share."""
    starts: np.ndarray
    start_scale: float
    particles: int
    iterations: int

    def log_target(self, xp: Any, points: Any) -> Any:
        """Up to a constant, at one point or at each row, in the array library `xp`."""
        first, second = ((points - mode) @ self.whitener.T for mode in self.modes)
        return xp.logaddexp(*(-xp.einsum("...i,...i", z, z) / 2 for z in (first, second)))


class Fit(NamedTuple):
    """From the last iteration."""

    mean: np.ndarray
    stderr: np.ndarray
    effective_samples: float


def two_modes(dim: int = 10, components: int = 5) -> Adaptation:
    covariance = 0.5 ** np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
    starts = np.random.default_rng(0).standard_normal((components, dim))
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    return Adaptation(np.outer([-1.0, 2.0], np.ones(dim)), whitener, starts, 2.0, particles=50_000, iterations=10)
