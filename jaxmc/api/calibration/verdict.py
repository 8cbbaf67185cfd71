"""How well prices fix the fitted numbers, from the Jacobians of two independent simulations."""

from typing import Any, NamedTuple

import numpy as np

from jaxmc.api.calibration.pricer import PriceVector
from jaxmc.core.results.status import Status

# Finite differences cannot resolve a move of the prices below this share of the moves that cancel to leave it.
_RESOLUTION = 2e-3
# A parameter is undetermined beyond this error, and unsettled beyond this remaining step. Both are shares of its size.
_LARGEST_ERROR, _LARGEST_STEP = 0.25, 0.05
# In standard errors: a step that noise may explain, and how far off a price may be if its own status is not ok.
_LIKELY, _DOUBTED = 3, 10


class _Linearised:
    """Least squares on a Jacobian, which may be singular. Its `columns` have a length of 1 or 0."""

    def __init__(self, jacobian: np.ndarray) -> None:
        lengths = np.linalg.norm(jacobian, axis=0)
        self.lengths = np.where(lengths > 0, lengths, 1)
        self.columns = jacobian / self.lengths
        self._damped = np.concatenate([self.columns, _RESOLUTION / 10 * np.eye(len(lengths))])
        self.gains = np.linalg.pinv(self._damped)[:, : len(jacobian)] / self.lengths[:, None]
        """The move of each number for a unit of each price."""

    def stderrs(self, covariance: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum((self.gains @ covariance * self.gains).sum(axis=1), 0))

    def step(self, residuals: np.ndarray, room: Any) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton step within the bounds, and whether each parameter ends on a bound."""
        from scipy.optimize import lsq_linear

        scale = np.linalg.norm(residuals) or 1.0
        wanted, limits = (
            np.pad(-residuals / scale, (0, len(self.lengths))),
            [end * self.lengths / scale for end in room],
        )
        found: Any = lsq_linear(self._damped, wanted, tuple(limits), "bvls")
        return found.x * scale / self.lengths, found.active_mask != 0


class JacobianPair:
    """The search steps by the `fine` one. The `check` has longer time steps and other noise.

    Attributes:
        of_prices: the fine one, without the weights.
        are_resolved: whether each number, with the others set to offset it, moves the prices by more than the two
            Jacobians differ.
    """

    def __init__(self, finer: np.ndarray, coarser: np.ndarray, weights: np.ndarray) -> None:
        self.of_prices = finer
        self.fine, self.check = (_Linearised(weights[:, None] * own) for own in (finer, coarser))
        columns, lengths = self.fine.columns, self.fine.lengths
        gap = weights[:, None] * (finer - coarser) / lengths
        doubts = np.concatenate([gap, _RESOLUTION * np.eye(len(lengths))])
        directions = np.linalg.inv(columns.T @ columns + doubts.T @ doubts)
        signal, noise = (np.linalg.norm(own @ directions, axis=0) for own in (columns - gap / 2, doubts))
        self.are_resolved = signal > noise

    def step(self, misfit: PriceVector, room: Any) -> tuple[np.ndarray, np.ndarray]:
        """Towards the best fit; and how much of it the errors of the prices and of the Jacobian could explain."""
        step, other = (own.step(misfit.values, room)[0] for own in (self.fine, self.check))
        return step, _LIKELY * self.fine.stderrs(misfit.covariance) + np.abs(step - other)


class FitVerdict(NamedTuple):
    status: Status
    stderrs: np.ndarray
    """Infinite for a number that the prices do not fix."""
    are_at_bounds: np.ndarray


def judge_fit(
    slopes: JacobianPair,
    misfit: PriceVector,
    room: tuple[np.ndarray, np.ndarray],
    sizes: np.ndarray,
    is_settled: bool,
) -> FitVerdict:
    residuals, covariance, statuses = misfit
    noise = slopes.fine.stderrs(covariance)
    is_fixed = slopes.are_resolved & (noise <= _LARGEST_ERROR * sizes)
    # Where residuals remain, an error in the search's Jacobian moves its fit. The step by the other one shows how far.
    left, are_at_bounds = slopes.check.step(residuals, room)
    stderrs = np.where(is_fixed, np.hypot(noise, left), np.inf)

    doubts = np.where(statuses != Status.OK, np.abs(residuals) + _DOUBTED * np.sqrt(covariance.diagonal()), 0)
    influences = np.abs(slopes.fine.gains) * doubts / (stderrs + np.finfo(np.float32).eps * sizes)[:, None]
    if not is_fixed.all():
        status = Status.UNDETERMINED
    elif not is_settled or np.any(np.abs(left) > _LIKELY * noise + _LARGEST_STEP * sizes):
        status = Status.NOT_CONVERGED
    elif influences.sum(axis=1).max() > 1:
        status = Status(statuses[influences.max(axis=0).argmax()])
    else:
        status = Status.OK
    return FitVerdict(status, stderrs, are_at_bounds & is_fixed)
