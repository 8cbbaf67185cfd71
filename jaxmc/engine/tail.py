"""The Pareto tail index of the largest weighted payoffs."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.numerics import safe_ratio

_CANDIDATES = 32
_LEAST_TAIL = 10


def tail_index(peaks: Float[Array, " n"]) -> Float[Array, ""]:
    """The shape k of a generalised Pareto law fitted to the top quarter of `peaks`; moments end at order 1/k.

    This is the posterior mean of Zhang and Stephens, "A new and efficient estimation method for the
    generalized Pareto distribution". It is 0 where too few values stand above the rest to fit.
    """
    dtype = peaks.dtype
    descending = -jnp.sort(-peaks)[: len(peaks) // 4 + 1]
    # Zeros are paths that missed, not part of a tail; if they reach this far, the threshold is 0.
    excess = descending[:-1] - descending[-1]
    size = jnp.count_nonzero(excess > 0)
    excess, count = safe_ratio(excess, excess[0]), size.astype(dtype)
    lower_quartile = excess[3 * size // 4]

    ranks = np.arange(_CANDIDATES) + 0.5
    candidates = 1 + (1 - np.sqrt(_CANDIDATES / ranks)).astype(dtype) / (3 * lower_quartile)

    def shape_at(slope: Array) -> Array:
        return jnp.log1p(-slope * excess).sum() / count

    shapes = jax.vmap(shape_at)(candidates)
    log_likelihood = count * (jnp.log(-candidates / shapes) - shapes - 1)
    posterior = jax.nn.softmax(jnp.where(jnp.isnan(log_likelihood), -jnp.inf, log_likelihood))
    return jnp.where(size >= _LEAST_TAIL, shape_at((posterior * candidates).sum()), 0)
