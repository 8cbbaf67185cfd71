"""The Pareto tail index of the largest weighted payoffs."""

import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.dual import array_library
from jaxmc.core.numerics import safe_ratio

_CANDIDATES = 32
_LEAST_TAIL = 10


def tail_index(peaks: Float[Array, "*outputs n"]) -> Float[Array, "*outputs"]:
    """The shape k of a generalised Pareto law fitted to the top quarter of `peaks`; moments end at order 1/k.

    This is the posterior mean of Zhang and Stephens, "A new and efficient estimation method for the
    generalized Pareto distribution". It is 0 where too few values stand above the rest to fit.
    """
    xp, dtype = array_library(peaks), peaks.dtype
    # Every array keeps its last axis, so that any axes of outputs broadcast.
    descending = -xp.sort(-peaks)[..., : peaks.shape[-1] // 4 + 1]
    # Zeros are paths that missed, not part of a tail; if they reach this far, the threshold is 0.
    threshold = descending[..., -1:]
    excess = safe_ratio(descending[..., :-1] - threshold, descending[..., :1] - threshold)
    size = xp.sum(excess > 0, axis=-1, keepdims=True)
    count, lower_quartile = size.astype(dtype), xp.take_along_axis(excess, 3 * size // 4, axis=-1)

    offsets = (1 - np.sqrt(_CANDIDATES / (np.arange(_CANDIDATES) + 0.5))).astype(dtype)
    slopes = 1 + offsets[(None,) * (peaks.ndim - 1)] / (3 * lower_quartile)
    shapes = xp.log1p(-slopes[..., None] * excess[..., None, :]).sum(axis=-1) / count
    log_likelihood = xp.fmax(count * (xp.log(-slopes / shapes) - shapes - 1), -np.inf)
    posterior = xp.exp(log_likelihood - log_likelihood.max(axis=-1, keepdims=True))
    slope = (posterior * slopes).sum(axis=-1, keepdims=True) / posterior.sum(axis=-1, keepdims=True)
    return xp.where(size >= _LEAST_TAIL, xp.log1p(-slope * excess).sum(axis=-1, keepdims=True) / count, 0)[..., 0]
