"""The directions in which weighted points are spread differently from a unit Gaussian."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from jaxmc.core.dual import array_library
from jaxmc.core.numerics import effective_size, matmul

# Beyond this many coordinates, a few passes over the points first pick the subspace to look in.
_MOST_COORDINATES = 128
_SUBSPACE = 16
_PASSES = 3
# How far beyond the reach of noise a variance must be to count.
_MARGIN = 1.1


class Spectrum(NamedTuple):
    values: Float[Array, " rank"]
    """In increasing order."""
    directions: Float[Array, "k rank"]


def spectrum(points: Float[Array, "k n"], weights: Float[Array, " n"]) -> Spectrum:
    """Of Σ weightᵢ xᵢ xᵢᵀ. The weights may have either sign."""
    xp, weighted = array_library(points, weights), points * weights[None]
    if len(points) <= _MOST_COORDINATES:
        return Spectrum(*xp.linalg.eigh(xp.nan_to_num(matmul(weighted, points.T))))
    span = points[:, xp.argsort(-abs(weights))[:_SUBSPACE]]
    for _ in range(_PASSES):
        span = xp.linalg.qr(xp.nan_to_num(matmul(weighted, matmul(span.T, points).T)))[0]
    values, directions = spectrum(matmul(span.T, points), weights)
    return Spectrum(values, matmul(span, directions))


def is_wider_than(
    points: Float[Array, "k n"], weights: Float[Array, " n"], variance: Array, block: int
) -> Bool[Array, ""]:
    """Whether the points are too spread for one Gaussian of that variance.

    That may be in one direction, where noise ends at Marchenko and Pastur's edge; or a little in each of the first
    `block` coordinates. Antithetic pairs count once.
    """
    xp, coordinates = array_library(points, weights), len(points)
    centred, size = points - matmul(points, weights)[:, None], xp.maximum(effective_size(weights) / 2, 1)
    edge = (1 + xp.sqrt(coordinates / size) + size**-0.5) ** 2
    overall = matmul(centred[:block] ** 2, weights).mean() / variance
    widest = spectrum(centred, weights).values[-1] / variance
    return (widest > _MARGIN * edge) | (overall > _MARGIN**0.5 + 4 * xp.sqrt(2 / (block * size)))
