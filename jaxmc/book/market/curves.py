"""Curves and dividends from a market, padded so that the trades of many names share a program."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc.book.reading.limits import MAX_YEARS
from jaxmc.core.checks import unchecked
from jaxmc.finance.models.curves import Piecewise
from jaxmc.finance.models.dividends import CashDividends

# Each size is another program, and each entry another step of the paths.
_GROWTH = 4


class Dated(NamedTuple):
    """Zero rates or cash dividends, at increasing times."""

    times: tuple[float, ...]
    values: tuple[float, ...]


class MarketTerm(abc.ABC):
    """A term that is more than a number or a list of them."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """Terms with the same shape have `numbers` that can be stacked."""

    @abc.abstractmethod
    def numbers(self, with_greeks: bool) -> Any:
        """The argument of the model, with NumPy's arrays as its leaves."""


@dataclasses.dataclass(frozen=True)
class _Schedule(MarketTerm):
    """What each asset has at any of `times`, in `size` rows."""

    each: tuple[Any, ...]
    times: tuple[float, ...]
    size: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size, len(self.each)

    def _padded_times(self) -> np.ndarray:
        return np.append(self.times, MAX_YEARS + 1 + np.arange(self.size - len(self.times)))

    def _table(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        return np.stack(columns, axis=1) if len(columns) > 1 else columns[0]


class ZeroCurves(_Schedule):
    """`each` has a flat rate, or `Dated` ones. `times` are those at which a forward rate changes."""

    def numbers(self, with_greeks: bool = False) -> Piecewise:
        times = self._padded_times()
        return unchecked(Piecewise, times=times, values=self._table([_forwards(own, times) for own in self.each]))


class CashPayments(_Schedule):
    def numbers(self, with_greeks: bool = False) -> CashDividends:
        times = self._padded_times()
        paid = (dict(zip(*own, strict=True)) for own in self.each)
        amounts = [np.array([own.get(time, 0.0) for time in times.tolist()]) for own in paid]
        return unchecked(CashDividends, times=times, amounts=self._table(amounts))


def curves_until(maturity: float, each: Sequence[float | Dated], least: int) -> ZeroCurves:
    knots = {time for own in each if isinstance(own, Dated) for time in own.times[:-1] if time < maturity}
    return ZeroCurves(tuple(each), tuple(sorted(knots)), _size(len(knots) + 1, least))


def payments_until(maturity: float, each: Sequence[Dated], least: int) -> CashPayments:
    times = {time for own in each for time in own.times if time <= maturity * (1 + 1e-6)}
    return CashPayments(tuple(each), tuple(sorted(times)), _size(len(times), least))


def accrued(curve: float | Dated, times: np.ndarray) -> np.ndarray:
    """The zero rate at each time, times that time. The last forward rate holds for ever."""
    if not isinstance(curve, Dated):
        return curve * times
    knots = np.append(0, curve.times)
    logs = knots * np.append(0, curve.values)
    return np.interp(times, knots, logs) + np.maximum(times - knots[-1], 0) * (np.diff(logs) / np.diff(knots))[-1]


def summed(first: float | Dated, second: float | Dated) -> float | Dated:
    """The curve whose forward rates are the sums of theirs."""
    if not (knots := {time for curve in (first, second) if isinstance(curve, Dated) for time in curve.times}):
        return first + second  # pyright: ignore[reportOperatorIssue, reportReturnType]
    times = np.array(sorted(knots))
    return Dated(tuple(times.tolist()), tuple(((accrued(first, times) + accrued(second, times)) / times).tolist()))


def _size(count: int, least: int) -> int:
    return least if count <= least else _size(count, least * _GROWTH)


def _forwards(curve: float | Dated, ends: np.ndarray) -> np.ndarray:
    """The forward rate that holds from each end's predecessor."""
    if not isinstance(curve, Dated):
        return np.full(len(ends), curve)
    times = np.array(curve.times)
    forwards = np.diff(times * curve.values, prepend=0) / np.diff(times, prepend=0)
    return forwards[np.searchsorted(times[:-1], np.append(0, ends[:-1]), side="right")]
