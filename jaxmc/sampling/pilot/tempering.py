"""Fitting to weights that are too uneven to be taken at their word."""

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.core.dual import array_library, cond
from jaxmc.core.numerics import effective_size, matmul, normalised
from jaxmc.sampling.geometry.components import Components

_POWERS = 0.7 ** np.arange(1, 17)
_LEAST_STRAYS = 4
_STRAYS_WEIGHT = 0.2


def tempered(log_weights: Float[Array, " n"], enough: int) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """The weights, to the highest power that leaves them worth `enough` points or half the hits; and if that is 1."""
    xp, weights = array_library(log_weights), normalised(log_weights)
    wanted = xp.minimum((log_weights > -np.inf).sum().astype(weights.dtype) / 2, enough)

    def lowered() -> Array:
        candidates = normalised(log_weights[:, None] * _POWERS.astype(weights.dtype)[None])
        return candidates[:, xp.minimum((effective_size(candidates) < wanted).sum(), len(_POWERS) - 1)]

    size = effective_size(weights)
    return cond(xp, size < wanted, lowered, lambda: weights), size >= enough


def strays(fitted: Components, points: Float[Array, "k n"]) -> Bool[Array, " n"]:
    """Which points lie nearer the origin than to any centre."""
    centres, weights = fitted
    leads = matmul(centres, points) - (centres * centres).sum(axis=1, keepdims=True) / 2
    return ~((leads > 0) & (weights > 0)[:, None]).any(axis=0)


def with_strays(
    fitted: Components, points: Float[Array, "k n"], log_weights: Float[Array, " n"], enough: int
) -> Components:
    """`fitted`, and if it has room one more component, amid the hits that are `strays`.

    A wide stage says little of what a region is worth. So each is followed until plain stages have weighed it.
    """
    xp, (centres, weights) = array_library(fitted, points, log_weights), fitted
    are_strays = strays(fitted, points) & (log_weights > -np.inf)

    def extended() -> Components:
        is_spare = np.arange(len(weights), dtype=np.int32) == xp.argmin(weights).astype(np.int32)
        centre = matmul(points, tempered(xp.where(are_strays, log_weights, -np.inf), enough)[0])
        return Components(
            xp.where(is_spare[:, None], centre[None], centres),
            xp.where(is_spare, _STRAYS_WEIGHT, (1 - _STRAYS_WEIGHT) * weights),
        )

    return cond(xp, (are_strays.sum() >= _LEAST_STRAYS) & (weights.min() == 0), extended, lambda: fitted)
