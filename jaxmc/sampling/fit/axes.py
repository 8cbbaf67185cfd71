"""A mixture with each centre on one axis.

Where any of many independent drivers may go far, a pilot's points are too few to cluster in all the coordinates at
once. Such a centre has one number to learn.
"""

from typing import Any

import numpy as np
from jaxtyping import Array

from jaxmc.core.dual import array_library, scan
from jaxmc.core.numerics import normalised, safe_ratio
from jaxmc.sampling.geometry.components import Components
from jaxmc.sampling.pilot.stages import Target

_EM_STEPS = 2


def along_axes(target: Target, capacity: int) -> Components:
    """On the half-axes along which the most weight lies farthest out, and one at the origin for the rest."""
    xp, (points, weights, variance, _), coordinates = array_library(target), target, len(target.points)
    farthest = xp.argmax(abs(points), axis=0).astype(np.int32)
    reach = xp.take_along_axis(points, farthest[None], axis=0)[0]
    sides = 2 * farthest + (reach < 0).astype(np.int32)
    length = {"minlength" if xp is np else "length": max(2 * coordinates, capacity)}
    masses, moments = (xp.bincount(sides, terms, **length).astype(points.dtype) for terms in (weights, weights * reach))
    kept = xp.argsort(-masses, stable=True)[:capacity].astype(np.int32)
    axes, moves = xp.minimum(kept // 2, coordinates - 1), np.arange(capacity) < capacity - 1
    rows = points[axes]

    def improve(mixture: tuple[Array, Array], _: Any) -> tuple[tuple[Array, Array], None]:
        places, chances = (column[:, None] for column in mixture)
        shares = weights[None] * normalised(xp.log(chances) + places * (rows - places / 2) / variance)
        totals = shares.sum(axis=1)
        return (xp.where(moves, safe_ratio((shares * rows).sum(axis=1), totals), 0), totals), None

    left_out = xp.maximum(masses.sum() - masses[kept[:-1]].sum(), 0)
    start = xp.where(moves, safe_ratio(moments, masses)[kept], 0), xp.where(moves, masses[kept], left_out)
    places, chances = scan(xp, improve, start, np.arange(_EM_STEPS))[0]
    on_axis = axes[:, None] == np.arange(coordinates, dtype=np.int32)[None]
    return Components(xp.where(on_axis, places[:, None], 0), chances / chances.sum())
