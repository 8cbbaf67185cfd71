"""Safeguarded Newton's method on Jourdain and Lelong's logarithmic objective

    u(θ) = |θ|²/2 + log Σᵢ exp(aᵢ − θ·xᵢ),

whose minimiser also minimises the sample second moment of the shifted estimator. With pᵢ ∝ exp(aᵢ − θ·xᵢ),
the gradient is θ − Eₚx and the Hessian is I + Covₚx. Since that is at least I, conjugate gradients solve a
Newton step in a few passes over the points, and no dim × dim matrix is ever formed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int32

from jaxmc.core.dual import array_library, while_loop
from jaxmc.core.numerics import matmul
from jaxmc.sampling.pilot.stages import paired_noise

_MOST_STEPS = 60
_MOST_CG_STEPS = 12
_SUFFICIENT_DECREASE = 0.25
# A step of length δ changes the second moment by about δ². The variance left at the optimum is about |θ|² of
# the second moment where θ is small, so the search ends on a step that is short beside both θ and 1.
_STEP_TOLERANCE = 0.05


class Minimum(NamedTuple):
    point: Float[Array, " k"]
    weights: Float[Array, " n"]
    """The pᵢ at the last point tried, which is next to `point`."""
    steps: Int32[Array, ""]

    @property
    def noise(self) -> Float[Array, ""]:
        """The sampling variance of each coordinate of `point`, for points in antithetic pairs.

        The curvature that damps it rises from 1 to 2 as the effective hits come to outnumber the coordinates.
        """
        curvature = 1 + 1 / (1 + len(self.point) * matmul(self.weights, self.weights))
        return paired_noise(self.weights) / curvature**2


class _Search(NamedTuple):
    theta: Array
    """The best point so far."""
    objective: Array
    move: Array
    """From `theta` to the next point to try."""
    slope: Array
    """The derivative of u along `move`."""
    weights: Array
    steps: Array


def minimise(log_terms: Float[Array, " n"], points: Float[Array, "k n"], start: Float[Array, " k"]) -> Minimum:
    """Minimise u for the aᵢ in `log_terms`. If they are all −∞ this stays at `start`; a NaN or +∞ gives NaN."""
    xp, limits = array_library(log_terms, points), np.finfo(start.dtype)

    def attempt(search: _Search) -> _Search:
        """Try the move: go on from there if u fell enough (Armijo's rule), and otherwise halve it."""
        theta = search.theta + search.move
        exponents = log_terms - matmul(theta, points)
        largest = xp.maximum(exponents.max(), limits.min)
        terms = xp.exp(exponents - largest)
        total = terms.sum()
        weights, objective = terms / xp.maximum(total, 1), matmul(theta, theta) / 2 + largest + xp.log(total)
        centre = matmul(points, weights)
        descent = xp.where(total == 0, 0, centre - theta)
        move = _solve_hessian(points, weights, centre, descent)

        rounding = 8 * limits.eps * (1 + xp.abs(objective))
        too_far = objective > search.objective + _SUFFICIENT_DECREASE * search.slope + rounding
        onward = xp.where(xp.isnan(total), xp.nan, theta), objective, move, -matmul(descent, move)
        back = search.theta, search.objective, search.move / 2, search.slope / 2
        theta, objective, move, slope = (xp.where(too_far, *pair) for pair in zip(back, onward, strict=True))
        return _Search(theta, objective, move, slope, weights, search.steps + 1)

    def unfinished(search: _Search) -> Array:
        scale = xp.clip(matmul(search.theta, search.theta), _STEP_TOLERANCE**4, 1)
        return (-search.slope > _STEP_TOLERANCE**2 * scale) & (search.steps < _MOST_STEPS)

    # The first attempt is a move of 0 that cannot fail.
    infinity, one = xp.asarray([np.inf, 1], start.dtype)
    first = _Search(start, infinity, xp.zeros_like(start), -one, xp.zeros_like(log_terms), xp.int32(0))
    search = while_loop(xp, unfinished, attempt, first)
    converged = search.steps < _MOST_STEPS
    return Minimum(search.theta + xp.where(converged, search.move, 0), search.weights, search.steps)


def _solve_hessian(points: Array, weights: Array, centre: Array, target: Array) -> Array:
    """Solve (I + Covₚx) d = target to 10%, by conjugate gradients."""
    xp = array_library(points, weights)

    def hessian_times(vector: Array) -> Array:
        return vector + matmul(points, weights * matmul(vector, points)) - centre * matmul(vector, centre)

    if len(target) == 1:
        return target / hessian_times(xp.ones_like(target))

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, error, steps = carry
        curved = hessian_times(direction)
        length = error / matmul(direction, curved)
        residual = residual - length * curved
        remaining = matmul(residual, residual)
        return solution + length * direction, residual, residual + direction * (remaining / error), remaining, steps + 1

    error = matmul(target, target)
    initial = xp.zeros_like(target), target, target, error, xp.int32(0)
    return while_loop(xp, lambda c: (c[3] > 0.01 * error) & (c[4] < _MOST_CG_STEPS), iterate, initial)[0]
