"""A rotation that brings a few directions to the first axes, at a cost linear in the coordinates."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.dual import array_library
from jaxmc.core.numerics import matmul, mix, safe_ratio

# A shorter mirror, as in a proposal cut down to a shorter grid, is dropped before its square can underflow.
_SHORTEST = 1e-3


class Rotation(NamedTuple):
    """The product of the reflections in `mirrors`, as I − liftsᵀ mirrors. A mirror of 0 does nothing."""

    mirrors: Float[Array, "r k"]
    lifts: Float[Array, "r k"]

    @classmethod
    def of(cls, mirrors: Float[Array, "r k"]) -> Self:
        xp = array_library(mirrors)
        if xp is np and not mirrors.any():
            return cls(mirrors, mirrors)
        mirrors = xp.where((mirrors * mirrors).sum(axis=1, keepdims=True) > _SHORTEST**2, mirrors, 0)
        overlaps = matmul(mirrors, mirrors.T)
        # The lifts solve (diag / 2 + lower triangle of the overlaps) lifts = mirrors.
        squares = xp.diagonal(overlaps)
        triangle = xp.tril(overlaps, -1) + xp.diag(xp.where(squares > 0, squares / 2, 1))
        return cls(mirrors, xp.linalg.solve(triangle, mirrors))

    def __call__(self, points: Float[Array, "k n"]) -> Float[Array, "k n"]:
        return points - mix(self.lifts.T, mix(self.mirrors, points))

    def inverse(self, points: Float[Array, "k n"]) -> Float[Array, "k n"]:
        return Rotation(self.lifts, self.mirrors)(points)


def mirrors_for(directions: Float[Array, "r k"], least: Float[Array, " r"]) -> Float[Array, "r k"]:
    """Householder's reflections. A direction gets the next axis if what it adds is longer than its `least`.

    They leave the other axes nearly where they were, and so keep any structure that the coordinates have.
    """
    xp, dtype = array_library(directions, least), directions.dtype
    axes, used, mirrors = np.arange(directions.shape[1], dtype=np.int32), xp.zeros((), np.int32), []
    for direction, shortest in zip(directions, least, strict=True):
        for mirror in mirrors:
            direction = direction - safe_ratio(2 * matmul(mirror, direction), matmul(mirror, mirror)) * mirror
        whole, direction = matmul(direction, direction), xp.where(axes >= used, direction, 0)
        square, axis = matmul(direction, direction), (axes == used).astype(dtype)
        wanted = (square > shortest**2) & (square > np.finfo(dtype).eps * whole)
        mirror = safe_ratio(direction, xp.sqrt(square)) + xp.where(matmul(direction, axis) < 0, -axis, axis)
        mirrors.append(xp.where(wanted, mirror, 0))
        used = used + wanted.astype(np.int32)
    return xp.stack(mirrors)
