"""Noise for a jump process, rearranged so that its first jumps come from its first few coordinates."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.elementary import exp, expm1
from jaxmc.core.numerics import matmul
from jaxmc.core.quantile import LEAST_TAIL, normal_quantile
from jaxmc.core.special import exponential_from

MOST_JUMPS = 32
MOST_EXPECTED_JUMPS = 5.0
"""With this many expected, more than `MOST_JUMPS` come on one path in 10¹⁶."""
# A normal that gives no jump.
_NO_JUMP = -9.0

_Steps = Float[Array, "steps paths"]


def by_waiting_times(
    counts: _Steps, sizes: _Steps, hazards: Float[Array, " steps"], waves: Float[Array, "steps jumps"]
) -> tuple[_Steps, _Steps]:
    """Other normals for each step's number of jumps and for their size, which give paths the same law.

    As given, any step's normal may make a jump, and no few directions matter. Here the k-th wave of `counts` sets the
    wait for the k-th step that jumps, and that of `sizes` its size. The wait is exponential in the total of the
    `hazards`, the expected jumps of the steps. It has no memory, so what is left of it serves the next step.
    """
    waits, sizes = exponential_from(-matmul(waves.T, counts)), matmul(waves.T, sizes)
    waits, last = hardware.stored(waits), np.int32(len(sizes) - 1)

    def taken(table: Array, rows: Array) -> Array:
        return jnp.take_along_axis(table, jnp.minimum(rows, last)[None], axis=0, mode="promise_in_bounds")[0]

    def advance(state: tuple[Array, Array], hazard: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        left, jumps = state
        has_jump = left < hazard
        after = jumps + has_jump.astype(np.int32)
        return (jnp.where(has_jump, taken(waits, after), left - hazard), after), (left, taken(sizes, jumps))

    left, sizes = lax.scan(advance, (waits[0], jnp.zeros(waits.shape[1], np.int32)), hazards)[1]
    # The sooner in the step the first jump comes, the more there are.
    sooner, later = -expm1(-left), exp(-left)
    tail = hardware.stored(jnp.where(sooner < later, jnp.maximum(sooner, LEAST_TAIL), -jnp.maximum(later, LEAST_TAIL)))
    return jnp.where(left < hazards[:, None], normal_quantile(tail), _NO_JUMP), sizes
