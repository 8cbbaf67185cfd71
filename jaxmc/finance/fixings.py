"""The spots that have already been fixed."""

import bisect
import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import as_numbers, refuse
from jaxmc.core.errors import ArgumentError
from jaxmc.core.module import FastModule
from jaxmc.core.tracing import is_traced, without_gradient

# It has a small margin, since half a year lies exactly halfway between two days.
HALF_A_DAY = 0.5001 / 365


class MissingFixingError(ArgumentError):
    """A contract needs the spots at `time`. A book names the date instead."""

    time: float

    @classmethod
    def at(cls, time: float, needed_by: str) -> "MissingFixingError":
        error = cls("past", f"must have the spots at time {time:.6g}, which {needed_by} reads")
        error.time = time
        return error


class Fixings(FastModule):
    """From `past={time: spots}`. A fixing serves any time within half a day of its own, and NaN stands for none."""

    times: tuple[float, ...] = eqx.field(static=True)
    """Increasing, and none after today."""
    spots: Float[Array, "times assets"]

    def __init__(self, past: Any) -> None:
        if isinstance(past, Fixings):  # As `dataclasses.replace` passes it.
            self.times, self.spots = past.times, past.spots
            return
        if not isinstance(past, Mapping):
            refuse("past", "a dict from each time to the spots then, such as {-0.5: 98.0}", past)
        for time in past:
            if isinstance(time, bool) or not isinstance(time, numbers.Real) or not -np.inf < float(time) <= 0:
                refuse("past", "a dict whose times are in years, and are negative or 0", time)
        times = sorted(past)
        rows = [as_numbers("past", past[time], 0, 1).reshape(-1) for time in times]
        if len(sizes := sorted({len(row) for row in rows})) > 1:
            refuse("past", "a dict with as many spots at every time", sizes)
        self.times = tuple(map(float, times))
        self.spots = (jnp if is_traced(rows) else np).stack(rows) if rows else np.zeros((0, 1))  # pyright: ignore[reportAttributeAccessIssue]
        if not is_traced(spots := without_gradient(self.spots)) and np.isinf(spots).any():
            refuse("past", "a dict of finite spots", np.inf)

    def row_at(self, time: float) -> int | None:
        """That of the fixing for that time, or None if any asset lacks one."""
        later = bisect.bisect(self.times, time)
        near = [row for row in (later - 1, later) if 0 <= row < len(self.times)]
        row = min(near, key=lambda row: abs(self.times[row] - time), default=None)
        if row is None or abs(self.times[row] - time) > HALF_A_DAY:
            return None
        spots = without_gradient(self.spots)
        return row if is_traced(spots) or not np.isnan(np.asarray(spots)[row]).any() else None

    def at(self, time: float, needed_by: str) -> Float[Array, " assets"]:
        if (row := self.row_at(time)) is None:
            raise MissingFixingError.at(time, needed_by)
        return self.spots[row]

    def require_assets(self, assets: int) -> None:
        if self.times and (found := self.spots.shape[1]) != assets:
            raise ArgumentError("past", f"must have a spot for each of {assets} assets at every time", f"got {found}")
