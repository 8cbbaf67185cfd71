"""Curves and dividends from a market, padded so that the trades of many names share a program."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc.book.market.quoted import MarketTerm, with_slopes
from jaxmc.book.reading.limits import MAX_YEARS
from jaxmc.core.checks import unchecked
from jaxmc.finance.models.curves import Piecewise
from jaxmc.finance.models.dividends import CashDividends

# Each size is another program, and each entry another step of the paths.
_GROWTH = 4
# The least size, but for an American's own paths, on which each entry is 16 steps.
LEAST_DATES = 16


class Dated(NamedTuple):
    """Zero rates or cash dividends, at increasing times."""

    times: tuple[float, ...]
    values: tuple[float, ...]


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

    def _by_asset(self, rows: np.ndarray) -> np.ndarray:
        """From rows of such tables."""
        return np.moveaxis(rows.reshape(len(rows), self.size, -1), 2, 0)


class ZeroCurves(_Schedule):
    """`each` has a flat rate, or `Dated` ones. `times` are those at which a forward rate changes."""

    def numbers(self, with_greeks: bool = False) -> Piecewise:
        times = self._padded_times()
        return unchecked(Piecewise, times=times, values=self._table([_forwards(own, times) for own in self.each]))

    def parts(self, in_numbers: Any) -> Iterator[tuple[Any, np.ndarray]]:
        ends = tuple(self._padded_times().tolist())
        for own, rows in zip(self.each, self._by_asset(in_numbers.values), strict=True):
            is_dated = isinstance(own, Dated)
            yield (own.values, rows @ _forward_slopes(own.times, ends)) if is_dated else (own, rows.sum(axis=1))

    def until(self, maturity: float) -> "ZeroCurves":
        return curves_until(maturity, self.each, LEAST_DATES)


class CashPayments(_Schedule):
    def numbers(self, with_greeks: bool = False) -> CashDividends:
        times = self._padded_times()
        paid = (dict(zip(*own, strict=True)) for own in self.each)
        amounts = [np.array([own.get(time, 0.0) for time in times.tolist()]) for own in paid]
        return unchecked(CashDividends, times=times, amounts=self._table(amounts))

    def parts(self, in_numbers: Any) -> Iterator[tuple[Any, np.ndarray]]:
        for own, rows in zip(self.each, self._by_asset(in_numbers.amounts), strict=True):
            paid = zip(*own, strict=True)
            yield from ((amount, rows[:, self.times.index(time)]) for time, amount in paid if time in self.times)

    def until(self, maturity: float) -> "CashPayments":
        return payments_until(maturity, self.each, LEAST_DATES)


def curves_until(maturity: float, each: Sequence[float | Dated], least: int) -> ZeroCurves:
    knots = {time for own in each if isinstance(own, Dated) for time in own.times[:-1] if time < maturity}
    return ZeroCurves(tuple(each), tuple(sorted(knots)), _size(len(knots) + 1, least))


def payments_until(maturity: float, each: Sequence[Dated], least: int) -> CashPayments:
    times = {time for own in each for time in own.times if time <= maturity * (1 + 1e-6)}
    return CashPayments(tuple(each), tuple(sorted(times)), _size(len(times), least))


def curve_of(rate: float | ZeroCurves) -> float | Dated:
    """The whole curve behind a trade's `rate`, beyond its maturity too."""
    return rate.each[0] if isinstance(rate, ZeroCurves) else rate


def accrued(curve: float | Dated, times: np.ndarray) -> np.ndarray:
    """The zero rate at each time, times that time. The last forward rate holds for ever."""
    if not isinstance(curve, Dated):
        return curve * times
    knots = np.append(0, curve.times)
    logs = knots * np.append(0, curve.values)
    return np.interp(times, knots, logs) + np.maximum(times - knots[-1], 0) * (np.diff(logs) / np.diff(knots))[-1]


def accrued_slopes(curve: float | Dated, times: np.ndarray) -> np.ndarray:
    """The derivatives of `accrued` in each of the curve's zero rates, in which it is linear."""
    if not isinstance(curve, Dated):
        return times[:, None]
    return np.stack([accrued(Dated(curve.times, tuple(unit)), times) for unit in np.eye(len(curve.times))], axis=1)


def summed(*curves: float | Dated) -> float | Dated:
    """The curve whose forward rates are the sums of theirs."""
    knots = sorted({time for curve in curves if isinstance(curve, Dated) for time in curve.times})
    times, rates = (
        np.array(knots or [1.0]),
        [rate for own in curves for rate in (own.values if isinstance(own, Dated) else [own])],
    )
    slopes = np.hstack([accrued_slopes(curve, times) for curve in curves]) / times[:, None]
    values = [with_slopes(float(row @ rates), zip(rates, row.tolist(), strict=True)) for row in slopes]
    return Dated(tuple(knots), tuple(values)) if knots else values[0]


def _size(count: int, least: int) -> int:
    return least if count <= least else _size(count, least * _GROWTH)


def _forwards(curve: float | Dated, ends: np.ndarray) -> np.ndarray:
    """The forward rate that holds from each end's predecessor."""
    if not isinstance(curve, Dated):
        return np.full(len(ends), curve)
    times = np.array(curve.times)
    forwards = np.diff(times * curve.values, prepend=0) / np.diff(times, prepend=0)
    return forwards[np.searchsorted(times[:-1], np.append(0, ends[:-1]), side="right")]


@functools.lru_cache(1 << 8)
def _forward_slopes(times: tuple[float, ...], ends: tuple[float, ...]) -> np.ndarray:
    """The derivatives of `_forwards` in the zero rates at those times."""
    return np.stack([_forwards(Dated(times, tuple(unit)), np.array(ends)) for unit in np.eye(len(times))], axis=1)
