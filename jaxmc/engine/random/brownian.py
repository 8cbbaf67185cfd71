"""Brownian motions from Sobol points, by a bridge that spends the best coordinates on the largest moves.

Moskowitz and Caflisch, "Smoothness and dimension reduction in quasi-Monte Carlo methods".
"""

import bisect
import heapq
import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.numerics import padded, row_of, with_row, working_dtype
from jaxmc.core.programs import stage
from jaxmc.engine.random.sobol import Coordinates


class BridgeOrder(NamedTuple):
    """The points of a grid in the order in which they are placed.

    Attributes:
        points: each one's place in the grid, and those of its two neighbours among the points so far.
        weights: on those neighbours, and on a new normal.
        size: the rows that are real.
    """

    points: Int32[Array, "capacity 3"]
    weights: Float[Array, "capacity 3"]
    size: Int32[Array, ""]

    @classmethod
    def of(cls, times: list[float], first: float, capacity: int) -> Self:
        """It begins near the time `first`, and then always takes the point that is least certain."""
        last, rows = len(times) - 1, []
        queue = [(-math.inf, min(max(bisect.bisect_left(times, first), 1), last), 0, 0)]

        def enqueue_middle(left: int, right: int) -> None:
            if right - left > 1:
                middle = bisect.bisect_left(times, (times[left] + times[right]) / 2, left + 1, right - 1)
                heapq.heappush(queue, ((times[left] - times[right]) / 4, middle, left, right))

        while queue:
            _, point, left, right = heapq.heappop(queue)
            since = times[point] - times[left]
            share = since / (times[right] - times[left]) if right else 0.0
            rows.append((point, left, right, 1 - share, share, math.sqrt(since * (1 - share))))
            enqueue_middle(left, point)
            if right:
                enqueue_middle(point, right)
            elif point < last:  # Nothing lies beyond it yet.
                heapq.heappush(queue, (times[point] - times[last], last, point, 0))
        table: Any = padded(np.array(rows), capacity)
        return cls(table[:, :3].astype(np.int32), table[:, 3:].astype(working_dtype()), np.int32(last))  # pyright: ignore[reportArgumentType]


@stage
def brownian_motions(
    coordinates: Coordinates, order: BridgeOrder, first: Count, size: int
) -> Float[Array, "points drivers paths"]:
    """Independent ones, from 0. `coordinates` has as many for each row of `order` as there are to be."""
    drivers, dtype = len(coordinates.numbers) // len(order.points), order.weights.dtype

    def place(index: Array, table: Array) -> Array:
        (point, left, right), weights = row_of(order.points, index), row_of(order.weights, index)
        normals = coordinates.part(index * drivers, drivers).normals(first, size, dtype)
        row = weights[0] * row_of(table, left) + weights[1] * row_of(table, right) + weights[2] * normals
        return with_row(table, hardware.stored(row), point)

    return lax.fori_loop(np.int32(0), order.size, place, jnp.zeros((len(order.points) + 1, drivers, size), dtype))
