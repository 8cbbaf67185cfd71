"""Gains that need no tuning: guarded Newton steps on the second moment, shrinking like 1 / (hits so far).

A batch's gradient is divided by the sum of the squares H² behind it and behind the batches before. The past counts
as its effective number of hits times the size that a hit would have now, since H² may fall by many orders on the way.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxmc.core.elementary import exp, log
from jaxmc.core.numerics import matmul, safe_ratio
from jaxmc.sampling.approximation.objective import Probe

# The Hessian of log v in a mean shift is I + a covariance that is typically between I / 4 and I.
USUAL_CURVATURE = 1.4
# The step is taken as if this many draws per coordinate, as heavy as the batch's own, had shown no gradient.
# One heavy draw in many coordinates is nearly all noise, and would otherwise throw θ far off.
_DOUBT = 0.25
# No step is longer than 1, and on few hits it is shorter, since they may all come from one region of several.
_HITS_FOR_HALF_A_STEP = 2.0
# Evidence gathered at a distance d from the present θ counts exp(−_FORGETTING d²).
_FORGETTING = 3.0
_PEAK_SHARE = 0.2


def hit_size(probe: Probe) -> Float[Array, ""]:
    """The square of a draw that matters: ΣH⁴ / ΣH²."""
    return safe_ratio(jnp.sum(probe.squares**2), probe.squares.sum())


def newton_step(
    probe: Probe, hits: Array, log_size: Array, curvature: Any, metric: Array | None = None
) -> tuple[Float[Array, " k"], Float[Array, ""]]:
    """The step after `hits` effective hits of size exp(`log_size`), and the hits after it."""
    total, own_size, coordinates = probe.squares.sum(), hit_size(probe), len(probe.gradient)
    size = jnp.where(hits > 0, exp(jnp.minimum(log_size - probe.log_unit, 40)), 0)
    weight = curvature * (hits * size + total + _DOUBT * coordinates * own_size)
    slope = safe_ratio(probe.gradient, weight)
    step = -slope if metric is None else -solve_metric(metric, slope)

    square_length = jnp.maximum(-matmul(step, slope), 0)
    seen = hits + safe_ratio(total, own_size)
    shrink = jnp.minimum(safe_ratio(seen / (seen + _HITS_FOR_HALF_A_STEP), jnp.sqrt(square_length)), 1)
    noise = coordinates * safe_ratio(total, weight) * safe_ratio(own_size, weight)
    travel = jnp.maximum(square_length - noise, 0) * shrink**2
    fresh = safe_ratio(total, jnp.maximum(size, own_size))
    return step * shrink, (hits + fresh) * exp(-_FORGETTING * travel)


class _Geometry(NamedTuple):
    hits: Float[Array, ""]
    log_size: Float[Array, ""]
    metric: Float[Array, "k k"]
    peak: Float[Array, " k"]
    """The largest diagonal that the metric has had."""


def family_gain() -> optax.GradientTransformationExtraArgs:
    """For a family with a given gradient. The metric E[U Uᵀ] / E[H⁴] makes the step the same in any units.

    For importance sampling, the Hessian of log v is that metric plus the Fisher information. The metric starts above
    the information and may end far below it, so a share of its peak stands in, unless the probe has its diagonal.
    """

    def init(params: Any) -> _Geometry:
        zero = jnp.zeros((), params.dtype)
        return _Geometry(zero, zero, jnp.zeros((len(params),) * 2, params.dtype), jnp.zeros_like(params))

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Array, _Geometry]:
        probe = extra["probe"]
        size = hit_size(probe)
        fresh = safe_ratio(probe.squares.sum(), size)
        share = jnp.minimum(2 * safe_ratio(fresh, state.hits + fresh), 1)
        metric = state.metric + share * (safe_ratio(probe.outer, jnp.sum(probe.squares**2)) - state.metric)
        peak = jnp.maximum(state.peak, jnp.diagonal(metric))
        information = _PEAK_SHARE * peak if probe.extra is None else probe.extra
        step, hits = newton_step(probe, state.hits, state.log_size, 1.0, metric + jnp.diag(information))
        gap = jnp.where(fresh > 0, log(size) + probe.log_unit - state.log_size, 0)
        return step, _Geometry(hits, state.log_size + share * gap, metric, peak)

    return optax.GradientTransformationExtraArgs(init, update)


def solve_metric(metric: Array, slope: Array) -> Array:
    """With a slight ridge, since parameters may be redundant or not yet seen to matter."""
    unit = safe_ratio(jnp.ones_like(slope), jnp.sqrt(jnp.diagonal(metric)))
    ridge = float(np.finfo(slope.dtype).eps) ** 0.75 * jnp.eye(len(slope), dtype=slope.dtype)
    return unit * jnp.linalg.solve(metric * unit[:, None] * unit[None] + ridge, slope * unit)
