"""The gain for a family that autodiff can follow: recursive Gauss-Newton, which is exact where H is linear in θ."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxmc.core.elementary import exp
from jaxmc.core.numerics import matmul, safe_ratio
from jaxmc.sampling.approximation.gains import solve_metric

# The trend is a sum of gradients that remembers a few batches and has one batch's variance.
_MEMORY, _NOVELTY = 0.8, 0.6
_MOST_BOOST = 16.0


class _NormalEquations(NamedTuple):
    """Over the batches so far, with H and ∇H in units of exp(`log_units`)."""

    curvature: Float[Array, "k k"]
    noise: Float[Array, "k k"]
    squares: Float[Array, ""]
    trend: Float[Array, " k"]
    batches: Float[Array, ""]
    log_units: Float[Array, "2"]
    boost: Float[Array, ""]


def gauss_newton_gain() -> optax.GradientTransformationExtraArgs:
    """Divide the gradient by Σ 2 ∇H ∇Hᵀ, which is in the probe's `extra` with its units.

    Where θ mostly moves the draws, that overstates the curvature. So, after Kesten, whenever the gradient keeps its
    direction for longer than noise would, the past counts half and the step doubles.
    """

    def init(params: Any) -> _NormalEquations:
        square, zero = jnp.zeros((len(params),) * 2, params.dtype), jnp.zeros((), params.dtype)
        return _NormalEquations(
            square, square, zero, jnp.zeros_like(params), zero, jnp.full(2, np.finfo(params.dtype).min), zero + 1
        )

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Array, _NormalEquations]:
        probe, size = extra["probe"], len(updates)
        fresh_curvature, fresh_units = probe.extra
        log_units = jnp.maximum(state.log_units, fresh_units)
        (old_h, old_slope), (new_h, new_slope) = (exp(units - log_units) for units in (state.log_units, fresh_units))
        old, new = old_h * old_slope, new_h * new_slope
        curvature = old_slope**2 * state.curvature + new_slope**2 * fresh_curvature
        noise = old**2 * state.noise + new**2 * probe.outer
        squares, batches = old_h**2 * state.squares + new_h**2 * probe.squares.sum(), state.batches + 1

        step = -state.boost * solve_metric(curvature, new * updates)
        # No step changes H by more than H itself varies.
        change = jnp.sqrt(jnp.maximum(safe_ratio(matmul(step, matmul(curvature, step)), 2 * squares), 0))
        trend = _MEMORY * old * state.trend + _NOVELTY * new * updates
        drifts = batches * matmul(trend, solve_metric(noise, trend)) > size + 4 * (2 * size) ** 0.5 + 4
        kept, boost = (
            jnp.where(drifts, 0.5, 1),
            jnp.where(drifts, jnp.minimum(2 * state.boost, _MOST_BOOST), state.boost),
        )
        sums = _NormalEquations(
            kept * curvature,
            kept * noise,
            kept * squares,
            jnp.where(drifts, 0, trend),
            kept * batches,
            log_units,
            boost,
        )
        return jnp.where(step == 0, 0, step / jnp.maximum(change, 1) * exp(log_units[0] - log_units[1])), sums

    return optax.GradientTransformationExtraArgs(init, update)
