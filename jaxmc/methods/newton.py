"""Safeguarded Newton's method on Jourdain and Lelong's logarithmic objective

    u(θ) = |θ|²/2 + log Σᵢ exp(aᵢ − θ·xᵢ),

whose minimiser also minimises the sample second moment of the shifted estimator. With pᵢ ∝ exp(aᵢ − θ·xᵢ),
the gradient is θ − Eₚx and the Hessian is I + Covₚx. Since that is at least I, conjugate gradients solve a
Newton step in a few passes over the points, and no dim × dim matrix is ever formed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from jaxmc.numerics import matmul, mix

_MOST_STEPS = 30
_MOST_CG_STEPS = 12
_MOST_HALVINGS = 30
_SUFFICIENT_DECREASE = 0.25
# A step of length δ changes the second moment by about δ². The variance left at the optimum is about |θ|² of
# the second moment where θ is small, so the search ends on a step that is short beside both θ and 1.
_STEP_TOLERANCE = 0.05


class Minimum(NamedTuple):
    point: Float[Array, " k"]
    weights: Float[Array, " n"]
    """The pᵢ at `point`."""
    steps: Int32[Array, ""]


def minimise(log_terms: Float[Array, " n"], points: Float[Array, "k n"], start: Float[Array, " k"]) -> Minimum:
    """Minimise u for the aᵢ in `log_terms`, of which at least one is finite."""

    def iterate(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        theta, log_weights, steps, _ = carry
        weights = jnp.exp(log_weights)
        centre = matmul(points, weights)
        direction, along = _newton_direction(points, weights, centre, centre - theta)
        length, log_weights = _backtrack(theta, log_weights, direction, along, _dot(theta - centre, direction))
        theta = theta + length * direction
        far = _dot(direction, direction) > _STEP_TOLERANCE**2 * jnp.clip(_dot(theta, theta), 1e-8, 1)
        return theta, log_weights, steps + 1, far

    initial = start, jax.nn.log_softmax(log_terms - mix(start, points)), jnp.int32(0), jnp.array(True)
    theta, log_weights, steps, _ = lax.while_loop(lambda c: c[3] & (c[2] < _MOST_STEPS), iterate, initial)
    return Minimum(theta, jnp.exp(log_weights), steps)


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def _newton_direction(points: Array, weights: Array, centre: Array, descent: Array) -> tuple[Array, Array]:
    """Solve (I + Covₚx) d = descent to 10%, and return d with every d·xᵢ, which the iteration gives for free."""

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, along, residual, search, steps = carry
        projected = mix(search, points)
        curved = search + matmul(points, weights * (projected - _dot(search, centre)))
        length = _dot(residual, residual) / _dot(search, curved)
        remaining = residual - length * curved
        next_search = remaining + search * (_dot(remaining, remaining) / _dot(residual, residual))
        return solution + length * search, along + length * projected, remaining, next_search, steps + 1

    def unsolved(carry: tuple[Array, ...]) -> Array:
        _, _, residual, _, steps = carry
        return (_dot(residual, residual) > 0.01 * _dot(descent, descent)) & (steps < _MOST_CG_STEPS)

    initial = jnp.zeros_like(descent), jnp.zeros_like(weights), descent, descent, jnp.int32(0)
    solution, along, *_ = lax.while_loop(unsolved, iterate, initial)
    return solution, along


def _backtrack(theta: Array, log_weights: Array, direction: Array, along: Array, slope: Array) -> tuple[Array, Array]:
    """Halve the step until u falls enough (Armijo's rule). Returns its length and the new log pᵢ."""
    rounding = 16 * np.finfo(theta.dtype).eps

    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length = carry[0] / 2
        log_total = jax.nn.logsumexp(log_weights - length * along)
        change = length * _dot(theta, direction) + length**2 * _dot(direction, direction) / 2 + log_total
        too_long = change > _SUFFICIENT_DECREASE * length * slope + rounding
        return length, log_total, too_long & (length > 2.0**-_MOST_HALVINGS)

    initial = jnp.asarray(2, theta.dtype), jnp.zeros((), theta.dtype), jnp.array(True)
    length, log_total, _ = lax.while_loop(lambda carry: carry[2], halve, initial)
    return length, log_weights - length * along - log_total
