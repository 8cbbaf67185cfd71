"""What a contract knows of its past: the fixings, its start, and which of its dates lie behind it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Numbers, as_numbers, enforce, increasing, known, refuse
from jaxmc.core.errors import ArgumentError
from jaxmc.core.module import FastModule
from jaxmc.core.numerics import working_dtype
from jaxmc.core.tracing import is_traced, without_gradient
from jaxmc.finance.fixings import HALF_A_DAY, Fixings, MissingFixingError
from jaxmc.finance.grid import Dates

Past = Mapping[float, Numbers] | Fixings
"""From times that are not after today, to the spots then."""


class SplitDates(Dates):
    """Dates of which the first are not after today. Those are static, so that `jit` knows which fixings are read."""

    past: tuple[float, ...] = eqx.field(static=True)
    spread: int | None = eqx.field(static=True)
    """The count that they were given as, if any."""

    def __init__(self, name: str, past: np.ndarray, later: Any, spread: int | None) -> None:
        self.name, self.times, self.used, self.count = name, later if len(later) else None, None, None
        self.past, self.spread = tuple(past.tolist()), spread

    def __len__(self) -> int:
        return len(self.past) + super().__len__()

    def checks(self, maturity: Array) -> Iterator[Check]:
        return iter(()) if self.times is None else Dates(self.name, self).checks(maturity)


class DatesSoFar(NamedTuple):
    """The times of a schedule that have been `fixed`, and those that are `left`, or None if none is."""

    fixed: np.ndarray
    left: Dates | None


class ContractHistory(FastModule):
    fixings: Fixings
    start: float | None = eqx.field(static=True)
    end: float | None = eqx.field(static=True)
    """The maturity, unless that is after today."""

    @classmethod
    def of(cls, past: Any, start: Any, maturity: Any, earlier: Self | None = None) -> Self | None:
        """From a contract's arguments. `earlier` is what `dataclasses.replace` passes on."""
        if earlier is not None:
            past, start = earlier.fixings if past is None else past, earlier.start if start is None else start
        if past is None and start is None:
            return None
        time = None if start is None else known(as_numbers("start", start))
        if start is not None and (time is None or time > 0):
            refuse("start", "negative or 0, since a built-in contract cannot start later; and static under jit", start)
        end = known(maturity)
        if time is not None and end is not None and end < time:
            refuse("start", "no later than the maturity", start)
        return cls(Fixings({} if past is None else past), time, None if end is None or end > 0 else end)

    @property
    def has_begun(self) -> bool:
        """Before today. With no `start`, the contract is as old as its fixings."""
        return min(self.fixings.times[:1] if self.start is None else [self.start], default=0) < 0

    @property
    def has_matured(self) -> bool:
        return self.end is not None and self.is_fixed(self.end)

    def is_fixed(self, time: float) -> bool:
        """Until today's fixing is given, today's spot stands for it."""
        return time < 0 or (time == 0 and self.fixings.row_at(0.0) is not None)

    def progress(self, dates: Dates) -> DatesSoFar:
        if not isinstance(dates, SplitDates):
            return DatesSoFar(np.zeros(0), dates)
        count = len(dates.past) - (not self.is_fixed(dates.past[-1]))
        xp, *left = in_one_library(dates.past[count:], () if dates.times is None else dates.times)
        return DatesSoFar(
            np.array(dates.past[:count]), Dates(dates.name, xp.concatenate(left)) if count < len(dates) else None
        )

    def spots(self, times: np.ndarray) -> Float[Array, "times assets"]:
        """NaN where there is no fixing."""
        xp, spots = in_one_library(self.fixings.spots)
        if not (given := np.array(self.fixings.times)).size:
            return xp.full((len(times), spots.shape[1]), np.nan)
        rows = np.searchsorted((given[:-1] + given[1:]) / 2, times)
        return xp.where((np.abs(given[rows] - times) <= HALF_A_DAY)[:, None], spots[rows], np.nan)

    def watched(self, dates: Dates | None) -> tuple[DatesSoFar, Float[Array, "times assets"]]:
        """The times at which a level has been watched, and the spots then. With no `dates`, it is watched always.

        A continuous watch has seen its `start`, and whichever later fixings are given. An asset that lacks one of
        those, as on a holiday of its own, stands at its last.
        """
        if dates is not None:
            return (progress := self.progress(dates)), self.spots(progress.fixed)
        times = np.array(self.fixings.times)
        times = times[times <= (self.end or 0) + HALF_A_DAY]
        if self.start is not None and self.is_fixed(self.start):
            times = np.append(self.start, times[times > self.start + HALF_A_DAY])
        elif self.start is not None:
            times = times[:0]
        xp, spots = in_one_library(self.spots(times))
        if len(times):
            latest = xp.maximum.accumulate(xp.where(xp.isnan(spots), 0, np.arange(len(times))[:, None]), axis=0)
            spots = xp.take_along_axis(spots, latest, axis=0)
        return DatesSoFar(times, None), spots


def is_history(past: Any) -> bool:
    """Whether a `past` that may also be a list is one of fixings."""
    return isinstance(past, Mapping | Fixings)


def has_expired(history: ContractHistory | None) -> bool:
    """Before today, so that nothing is left to pay, whatever the terms."""
    return history is not None and history.end is not None and history.end < 0


def dates_of(name: str, dates: Any, maturity: Any, history: ContractHistory | None) -> Dates:
    """A contract's `Dates`, which with a `history` may be past. A count then runs from the start."""
    if history is not None and isinstance(dates, SplitDates):
        if dates.spread is None:
            return _within_life(dates, history)
        dates = dates.spread
    given = Dates(name, dates)
    if history is not None and given.count and history.has_begun:
        return _split(name, _spread(given, history.start, known(maturity)), history, given.count)
    if given.times is None or given.used is not None or is_traced(times := without_gradient(given.times)):
        return given
    if history is None and -np.inf < (first := float(np.asarray(times)[0])) < 0:
        raise MissingFixingError.at(first, f"`{name}`")
    return given if history is None else _split(name, given.times, history)


def _spread(dates: Dates, start: float | None, maturity: float | None) -> np.ndarray:
    if start is None or maturity is None:
        advice = "List the dates, or give `start`" if start is None else "Under jit, list the dates"
        raise ArgumentError(dates.name, f"as a count may run from today or from the start. {advice}")
    times = np.linspace(start, maturity, len(dates) + 1)[1:]
    return np.where(np.abs(times) < 1e-9, 0, times)  # Rounding must not make today's date a past one.


def _split(name: str, times: Any, history: ContractHistory, spread: int | None = None) -> Dates:
    numbers = np.asarray(without_gradient(times), float)
    enforce([increasing(name, numbers)])
    if not (count := int((numbers <= 0).sum())):
        return _within_life(Dates(name, times), history)
    return _within_life(SplitDates(name, numbers[:count], times[count:], spread), history)


def _within_life(dates: Dates, history: ContractHistory) -> Dates:
    past = dates.past if isinstance(dates, SplitDates) else ()
    if history.end is not None and (dates.times is not None or max(past, default=0) > history.end + HALF_A_DAY):
        raise ArgumentError(dates.name, "must be no later than the maturity")
    if history.start is not None and past and past[0] < history.start - HALF_A_DAY:
        raise ArgumentError(dates.name, "must be no earlier than `start`")
    return dates


def in_one_library(*values: Any) -> tuple[Any, ...]:
    """An array library and `values` in it: NumPy, unless one is traced. Unlike `inspectable`, it keeps derivatives."""
    if is_traced(values):
        return jnp, *(jnp.asarray(value, working_dtype()) for value in values)
    return np, *map(np.asarray, values)
