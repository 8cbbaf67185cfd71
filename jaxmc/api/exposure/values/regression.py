"""A contract's value at each node as a function of its own state, fitted backwards from its maturity.

Each node's target is what is paid up to the next, plus the fitted value there: Tsitsiklis and Van Roy, "Regression
methods for pricing complex American-style options". That has far less noise than all the later payments would.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.api.exposure.values.reading import TradeReading
from jaxmc.core import hardware
from jaxmc.core.folding import when
from jaxmc.core.numerics import matmul, mix, safe_ratio, safe_sqrt
from jaxmc.core.programs import stage
from jaxmc.exercise.approximator import Fit
from jaxmc.exercise.least_squares import Scores, least_squares
from jaxmc.exercise.radial import covering, multiquadrics, with_multiquadrics

# The functions are radial in the best linear index of the state, and in so many of its rows: those that matter most.
_MOST_COORDINATES = 4
_FEW_CENTRES, _MANY_CENTRES, _POINTS_PER_CENTRE = 32, 64, 16
# What a standard deviation of such a row counts for in a distance, where the index's counts for 1.
_LEAST_EMPHASIS, _MOST_EMPHASIS = 0.1, 0.7
# One centre in so many also scales the period's noise, as a control variate.
_CONTROL_STRIDE = 4


@stage
def fitted(reading: TradeReading, motions: Float[Array, "nodes drivers paths"], is_live: Bool[Array, " nodes"]) -> Fit:
    """Stacked by node. `motions` are the standard normal moves of the drivers from each node to the next."""

    def retreat(later: Array, node: tuple[Any, ...]) -> tuple[Array, Fit]:
        """`later` is the fitted present value at the next node, less that of the payments still to come there."""
        state, alive, to_come, discount, noise, is_live = node

        def found() -> tuple[Array, Fit]:
            weights = jnp.where(alive.any(), alive, 1)  # The contract may have ended on every path.
            fit = _fit(state, safe_ratio(to_come + later, discount * alive), weights, noise)
            return discount * alive * value_of(fit, state) - to_come, fit

        return when(is_live, found)

    nodes = *reading[:4], motions, is_live
    return lax.scan(jax.checkpoint(retreat, prevent_cse=False), jnp.zeros_like(reading.alive[0]), nodes, reverse=True)[
        1
    ]


def fitted_values(fits: Fit, reading: TradeReading, is_live: Array) -> Float[Array, "nodes paths"]:
    """Of what is still to come, in the money of each node."""

    def at_node(node: tuple[Fit, Array, Array, Array]) -> Array:
        fit, state, alive, is_live = node
        return when(is_live, lambda: alive * value_of(fit, state))

    return lax.map(jax.checkpoint(at_node, prevent_cse=False), (fits, reading.state, reading.alive, is_live))


def value_of(fit: Fit, state: Float[Array, "rows paths"]) -> Float[Array, " paths"]:
    linear = _linear_terms(fit, state)
    value = with_multiquadrics(fit["constant"] + mix(fit["slopes"], linear), fit, linear[:-1])
    return jnp.clip(value, fit["least"], fit["most"])


def _fit(state: Array, targets: Array, weights: Array, motions: Array) -> Fit:
    fit, motion = _coordinates(*lax.stop_gradient((state, targets, weights, motions)))
    linear, count = _linear_terms(fit, state), _FEW_CENTRES if len(state) <= _MOST_COORDINATES else _MANY_CENTRES
    points, totals = linear[:-1], jnp.cumsum(lax.stop_gradient(weights))
    shares = ((np.arange(size := _POINTS_PER_CENTRE * count) + 0.5) / size).astype(totals.dtype)
    centres, widths = covering(lax.stop_gradient(points)[:, jnp.searchsorted(totals, shares * totals[-1])], count)
    terms = jnp.concatenate([multiquadrics(centres, widths, points), linear])
    # These have a mean of 0 given the state, so they take up the targets' noise and leave their mean.
    scales = jnp.concatenate([terms[_CONTROL_STRIDE // 2 : count : _CONTROL_STRIDE], jnp.ones_like(terms[:1])])
    controls = [scales * own[None] for own in (motion, jnp.where(motion == 0, 0, motion * motion - 1))]
    # Far paths have noisier targets, and matter less.
    constant, coefficients = _regressed(jnp.concatenate([terms, *controls]), targets, weights / (4 + points[0] ** 2))
    heights, slopes, _ = jnp.split(coefficients, [count, len(terms)])
    # A fit to few paths may go wild away from them.
    least, most = lax.stop_gradient((targets.min(), targets.max()))
    limits = {"least": 2 * least - most - jnp.abs(least), "most": 2 * most - least + jnp.abs(most)}
    return (
        fit
        | limits
        | {"centres": centres, "widths": widths, "heights": heights, "slopes": slopes, "constant": constant}
    )


def _coordinates(state: Array, targets: Array, weights: Array, motions: Array) -> tuple[Fit, Array]:
    """From an additive model of the targets. Also the one standard normal that explains the most of their noise."""
    shares, rows = weights / weights.sum(), len(state)
    means, units = Scores.of(state, shares)
    terms = _additive_terms(Scores(means, units)(state))
    additive, loadings = jnp.split(least_squares(jnp.concatenate([terms, motions]), targets, weights)[1], [2 * rows])

    def spreads(values: Array) -> Array:
        return safe_ratio(1, Scores.of(values, shares).units)

    parts = (additive[:, None] * terms).reshape(2, rows, -1).sum(axis=0)
    # Rows that are nearly collinear have large parts, which cancel.
    effects = jnp.where(units > 0, jnp.minimum(spreads(parts), spreads(targets[None])[0]), -1)
    effects, chosen = lax.top_k(effects, _MOST_COORDINATES)
    emphasis = jnp.maximum(_MOST_EMPHASIS * safe_sqrt(safe_ratio(effects, effects[0])), _LEAST_EMPHASIS)
    index = safe_ratio(additive[:rows], spreads(mix(additive[:rows], terms[:rows])[None])[0])
    projection = jnp.concatenate([index[None], emphasis[:, None] * jnp.eye(rows, dtype=state.dtype)[chosen]])
    motion = mix(safe_ratio(loadings, jnp.linalg.norm(loadings)), motions)
    return {"means": means, "units": units, "projection": projection, "additive": additive}, motion


def _additive_terms(scores: Array) -> Array:
    return jnp.concatenate([scores, jnp.where(scores == 0, 1, jnp.sqrt(1 + scores * scores))])


def _linear_terms(fit: Fit, state: Array) -> Float[Array, "coordinates+1 paths"]:
    """The coordinates of the radial functions, and then the additive model."""
    scores = Scores(fit["means"], fit["units"])(state)
    additive = mix(fit["additive"], _additive_terms(scores))
    return hardware.stored(jnp.concatenate([mix(fit["projection"], scores), additive[None]]))


@jax.custom_jvp
def _regressed(terms: Array, targets: Array, weights: Array) -> tuple[Array, Array]:
    return least_squares(terms, targets, weights)


@_regressed.defjvp
def _regressed_jvp(primals: Any, tangents: Any) -> Any:
    """Without the residuals' share, which is only noise, since they have a mean of 0 given the state."""
    terms, _, weights = primals
    solution = least_squares(*primals)
    return solution, least_squares(terms, tangents[1] - matmul(solution[1], tangents[0]), weights)
