"""The Pareto tail index of the largest weighted payoffs."""

import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.dual import array_library
from jaxmc.core.numerics import safe_ratio

_CANDIDATES = 32
_LEAST_TAIL = 10


def tail_index(peaks: Float[Array, " n"]) -> Float[Array, ""]:
    """The shape k of a generalised Pareto law fitted to the top quarter of `peaks`; moments end at order 1/k.

    This is the posterior mean of Zhang and Stephens, "A new and efficient estimation method for the
    generalized Pareto distribution". It is 0 where too few values stand above the rest to fit.
    """
    xp, dtype = array_library(peaks), peaks.dtype
    descending = -xp.sort(-peaks)[: len(peaks) // 4 + 1]
    # Zeros are paths that missed, not part of a tail; if they reach this far, the threshold is 0.
    excess = safe_ratio(descending[:-1] - descending[-1], descending[0] - descending[-1])
    size = xp.sum(excess > 0)
    count, lower_quartile = size.astype(dtype), excess[3 * size // 4]

    slopes = 1 + (1 - np.sqrt(_CANDIDATES / (np.arange(_CANDIDATES) + 0.5))).astype(dtype) / (3 * lower_quartile)
    shapes = xp.log1p(-slopes[:, None] * excess[None]).sum(axis=1) / count
    log_likelihood = xp.fmax(count * (xp.log(-slopes / shapes) - shapes - 1), -np.inf)
    posterior = xp.exp(log_likelihood - log_likelihood.max())
    slope = (posterior * slopes).sum() / posterior.sum()
    return xp.where(size >= _LEAST_TAIL, xp.log1p(-slope * excess).sum() / count, 0)
