"""Dates, and the time grid that merges them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmc.core.checks import (
    Check,
    as_count,
    as_numbers,
    increasing,
    inspectable,
    non_negative,
    refuse,
    replaced,
    require_rank,
    unchecked,
)
from jaxmc.core.integrand import MAX_DIM
from jaxmc.core.module import FastModule
from jaxmc.core.numerics import working_dtype
from jaxmc.core.tracing import is_traced, without_gradient

# Dates this many epsilons apart, relative to the maturity, are one date reached by different arithmetic.
_SAME_DATE = 4
# Comparing more than this many pairs takes longer than a sort.
_FEW_PAIRS = 1 << 18


class Dates(FastModule):
    """A count n, for the times T/n, 2T/n … T, or a list of times."""

    times: Float[Array, " n"] | None
    used: Float[Array, ""] | None
    """How many of `times` are real, if the rest are padding."""
    count: int | None = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, name: str, dates: Any) -> None:
        self.name, self.used = name, None
        if isinstance(dates, Dates):
            self.times, self.used, self.count = dates.times, dates.used, dates.count
        elif isinstance(dates, list | tuple | range) or np.ndim(dates):
            self.times, self.count = as_numbers(name, dates, 1), None
        elif isinstance(dates, float) or dates is None:
            refuse(name, "a count (an int) or a list of times", dates)
        else:
            self.times, self.count = None, as_count(name, dates, 1, MAX_DIM)

    @classmethod
    def none(cls, name: str) -> Self:
        """No date at all: a list that is all padding."""
        return unchecked(cls, times=np.zeros(1), used=np.zeros(()), count=None, name=name)

    @classmethod
    def of_knots(cls, times: Any) -> list[Self]:
        """From a model's pytree of times, which it has checked itself."""
        leaves = jax.tree.leaves(times)
        return [unchecked(cls, times=leaf.reshape(-1), used=None, count=None, name="times") for leaf in leaves]

    def __len__(self) -> int:
        return (self.count or 0) if self.times is None else self.times.shape[-1]

    def values(self, maturity: Any) -> Float[Array, " n"]:
        return maturity * _fractions(len(self)).astype(maturity.dtype) if self.times is None else self.times

    def mean(self, maturity: Array) -> Float[Array, ""]:
        return jnp.average(self.values(maturity), weights=self.counts(maturity.dtype))

    def counts(self, dtype: Any) -> Float[Array, " n"]:
        """1 for each real date, and 0 for padding."""
        if self.used is None:
            return jnp.ones(len(self), dtype)
        return lax.stop_gradient(jnp.clip(self.used - np.arange(len(self), dtype=dtype), 0, 1))

    def padded(self, size: int, maturity: float) -> "Dates":
        """The same concrete dates as a list of `size`, so that schedules of many lengths share a compiled program."""
        times = np.asarray(self.values(np.float64(maturity)))
        times = np.concatenate([times, np.full(size - len(times), times[-1])])
        return replaced(
            self, times=times, used=np.asarray(len(self) if self.used is None else self.used, float), count=None
        )

    def checks(self, maturity: Array) -> Iterator[Check]:
        if self.times is not None:
            require_rank(self.name, self.times, 1)
            yield non_negative(self.name, self.times)
            _, times, maturity, used = inspectable(self.times, maturity, len(self) if self.used is None else self.used)
            order = increasing(self.name, times)
            yield order._replace(holds=order.holds | (np.arange(1, len(self), dtype=times.dtype) >= used))
            tolerance = _SAME_DATE * max(
                np.finfo(t).eps for t in (working_dtype(), times.dtype, np.result_type(maturity.dtype, 0.0))
            )
            yield Check(self.name, "no later than the maturity", times, times <= maturity * (1 + tolerance))


class Grid(NamedTuple):
    """The times 0 = t₀ ≤ t₁ ≤ … at which paths are simulated.

    Its length must be known when compiling, before the listed dates are. So it has room for all of them, and
    where some coincide it ends in steps of length 0.
    """

    times: Float[Array, " points"]
    fractions: np.ndarray | None
    """`times` over the maturity, if every schedule is a count."""

    def slots(self, dates: Dates, maturity: Array) -> Int[Array, " n"]:
        """The grid point of each date."""
        if self.fractions is not None:
            return jnp.asarray(np.searchsorted(self.fractions, _fractions(len(dates))))
        # A date that rounds to just past the last time belongs to its first point, and not to the padding.
        times = jnp.minimum(dates.values(maturity), self.times[-1])
        return count_below((self.times[:-1] + self.times[1:]) / 2, times)

    def marks(self, dates: Dates, maturity: Array) -> Float[Array, " points"]:
        """How many of the dates fall on each grid point."""
        return jnp.zeros_like(self.times).at[self.slots(dates, maturity)].add(dates.counts(maturity.dtype))

    def subdivided(self, parts: int) -> "Grid":
        """This grid with every step cut into so many equal parts."""
        if parts == 1:
            return self

        def cut(points: Any, join: Callable[..., Any]) -> Any:
            shares = (np.arange(parts) / parts).astype(points.dtype)
            return join((points[:-1, None] + (points[1:] - points[:-1])[:, None] * shares[None]).ravel(), points[-1])

        return Grid(cut(self.times, jnp.append), None if self.fractions is None else cut(self.fractions, np.append))


def count_below(ascending: Array, values: Array) -> Int[Array, " n"]:
    """`searchsorted`, without a loop."""
    return jnp.searchsorted(
        ascending, values, method="compare_all" if len(ascending) * len(values) <= _FEW_PAIRS else "sort"
    )


def count_steps(schedules: Sequence[Dates]) -> int:
    return len(_merged_fractions(schedules)) - 1 + sum(len(s) for s in schedules if s.times is not None)


def first_date(schedules: Sequence[Dates], maturity: Array) -> Float[Array, ""]:
    """The first after today, or else the maturity."""
    times = jnp.concatenate([dates.values(maturity) for dates in schedules])
    return jnp.where(times > 0, times, maturity).min()


def widest_gap(schedules: Sequence[Dates], maturity: float) -> float:
    """The longest time between the dates. Listed ones that are traced are left out."""
    listed = without_gradient([schedule.times for schedule in schedules if schedule.times is not None])
    times = [
        maturity * _merged_fractions(schedules),
        *(np.ravel(row) for row in listed if not is_traced(row)),
        [maturity],
    ]
    return float(np.diff(np.sort(np.clip(np.concatenate(times), 0, maturity))).max())


def merge_dates(schedules: Sequence[Dates], maturity: Float[Array, ""]) -> Grid:
    fractions = _merged_fractions(schedules)
    regular = maturity * fractions.astype(maturity.dtype)
    listed = [schedule.times for schedule in schedules if schedule.times is not None]
    if not listed:
        return Grid(regular, fractions)

    # A term structure may go on beyond the maturity.
    listed = jnp.concatenate(listed)
    candidates = jnp.concatenate([regular, jnp.where(listed > latest(maturity), maturity, listed)])
    order = jnp.argsort(candidates)
    apart = jnp.diff(candidates[order]) > _date_tolerance(maturity) * maturity
    slots = jnp.concatenate([jnp.zeros(1, order.dtype), jnp.cumsum(apart, dtype=order.dtype)])
    # Of coinciding dates the listed one stands, so that a derivative in the maturity does not move it.
    chosen = jnp.zeros_like(order).at[slots].max(order)
    return Grid(candidates[chosen[jnp.minimum(jnp.arange(len(order), dtype=order.dtype), slots[-1])]], None)


def latest(maturity: Any) -> Any:
    """The last time that counts as the maturity."""
    return maturity * (1 + _SAME_DATE * float(np.finfo(working_dtype()).eps))


def _date_tolerance(maturity: Array) -> float:
    return _SAME_DATE * float(np.finfo(maturity.dtype).eps)


def _fractions(count: int) -> np.ndarray:
    return np.arange(1, count + 1) / count


def _merged_fractions(schedules: Sequence[Dates]) -> np.ndarray:
    # Division rounds correctly, so equal ratios such as 1/2 and 3/6 give equal floats.
    return np.unique(np.concatenate([[0.0], *(_fractions(s.count) for s in schedules if s.count)]))
