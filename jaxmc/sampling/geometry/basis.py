"""Directions in the space of the noise G, whose coordinates run through the drivers of each step in turn."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, inspectable
from jaxmc.core.dual import array_library
from jaxmc.core.errors import ArgumentError
from jaxmc.core.integrand import Integrand
from jaxmc.core.noise import cosine_waves
from jaxmc.core.numerics import matmul, mix, safe_ratio, safe_sqrt

_FEW_STEPS = 32
_FEW_COORDINATES = 64
_MOST_WAVES = 16


class Basis(NamedTuple):
    """An orthonormal basis, held as `columns` ⊗ identity: each column applies to `width` coordinates at once.

    A constant drift is one column over the steps, as wide as the drivers; a general matrix has width 1. This
    spares the constant basis a dim × drivers product on every path. `columns=None` is the identity.
    """

    columns: Float[Array, "rows rank"] | None

    def coordinates(self, dim: int) -> int:
        return dim if self.columns is None else dim // len(self.columns) * self.columns.shape[1]

    def project(self, points: Float[Array, "dim paths"]) -> Float[Array, "coordinates paths"]:
        if self.columns is None:
            return points
        return mix(self.columns.T, points.reshape(len(self.columns), -1)).reshape(-1, points.shape[1])

    def embed(self, coordinates: Float[Array, " coordinates *paths"]) -> Float[Array, " dim *paths"]:
        if self.columns is None:
            return coordinates
        rows = matmul(self.columns, coordinates.reshape(self.columns.shape[1], -1))
        return rows.reshape(-1, *coordinates.shape[1:])


IDENTITY = Basis(None)


def constant_drift(integrand: Integrand) -> Basis:
    """One drift per Brownian motion: the paper's A, with √(tⱼ − tⱼ₋₁) in row j, normalised."""
    if len(integrand.durations) == 1:
        return IDENTITY
    return Basis(safe_sqrt(safe_ratio(integrand.durations, integrand.durations.sum()))[:, None])


def waves_for(shape: tuple[int, int]) -> int:
    """How many `cosines` are worth their cost."""
    steps, drivers = shape
    return (
        steps
        if steps <= _FEW_STEPS and steps * drivers <= _FEW_COORDINATES
        else min(max(_FEW_COORDINATES // drivers, 1), _MOST_WAVES, steps)
    )


def cosines(integrand: Integrand, waves: int) -> Basis:
    """So many `cosine_waves` of each Brownian motion."""
    durations = integrand.durations
    return IDENTITY if len(durations) == 1 else Basis(cosine_waves(durations, waves, array_library(integrand)))


def increments(integrand: Integrand) -> Basis:
    """The move of each Brownian motion over each of the integrand's periods."""
    xp, durations, ends = array_library(integrand), integrand.durations, integrand.ends_period
    if ends is None or integrand.periods == len(durations):
        return IDENTITY
    period = xp.minimum(xp.cumsum(ends, dtype=np.int32) - ends.astype(np.int32), integrand.periods - 1)
    lengths = xp.where(period[:, None] == np.arange(integrand.periods, dtype=np.int32)[None], durations[:, None], 0)
    return Basis(safe_sqrt(safe_ratio(lengths, lengths.sum(axis=0, keepdims=True))))


def spanned_by(matrix: Float[Array, "rows columns"], integrand: Integrand) -> Basis:
    """Only the span of a basis matters. A column that adds nothing to it becomes 0."""
    xp = array_library(matrix)
    vectors, lengths, _ = xp.linalg.svd(
        pad_rows(safe_ratio(matrix, xp.abs(matrix).max(axis=0, keepdims=True)), integrand), full_matrices=False
    )
    independent = lengths > lengths[0] * len(matrix) ** 0.5 * 8 * np.finfo(matrix.dtype).eps
    return Basis(xp.where(independent[None], vectors, 0))


def pad_rows(rows: Array, integrand: Integrand) -> Array:
    """Extend an array with a row per real coordinate over the steps that pad the grid."""
    return array_library(rows).pad(rows, [(0, integrand.dim - len(rows))] + [(0, 0)] * (rows.ndim - 1))


def require_rows(name: str, rows: int, shape: tuple[int, int]) -> None:
    steps, drivers = shape
    if rows > steps * drivers or rows % drivers:
        raise ArgumentError(name, f"must have {_ROW_RULE}, here {steps} × {drivers}", f"got {rows}")


def rows_cover(name: str, rows: int, integrand: Integrand) -> Iterator[Check]:
    """Fewer rows than `integrand.dim` will do only if the rest is padding, which shows in values alone."""
    if rows < integrand.dim:
        xp, durations = inspectable(integrand.durations)
        needed = xp.count_nonzero(durations) * integrand.drivers
        yield Check(name, f"given {_ROW_RULE}", needed, needed <= rows, f"it has {rows} and needs")


_ROW_RULE = "one entry for each driver at each time step"
