"""Finding the quotes that allow static arbitrage, and those that the others plainly contradict, with no model.

Give each quote a band of volatilities. At an expiry, no call can cost more than the lower convex hull of the bands'
upper ends, at that expiry and all later ones. Those hulls are themselves free of arbitrage. So a surface free of
arbitrage passes through every band just if no band's lower end lies above its expiry's hull. Compare Davis and Hobson,
"The range of traded option prices".
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmc.finance.implied.quotes import Quotes

NOTABLE_REPAIR, LARGEST_REPAIR = 3e-4, 1e-2
"""In volatility. An arbitrage that less than the first would mend is rounding; one that needs more than the second is
an error in a quote."""
# In shares of the forward: prices that differ by less are the same to any market.
_NEGLIGIBLE = 1e-7
# Of the quotes in a conflict, one is cleared if it strays from its neighbours by under this share of the worst.
_CLEARED = 2 / 3

Place = tuple[int, int]
"""A quote's row and column."""


class Arbitrages(NamedTuple):
    contradicted: list[Place]
    """The quotes to drop. Where it is not plain which side of a conflict is wrong, both are here."""
    conflicting: list[Place]
    """Of the rest, those that still allow an arbitrage small enough to repair, the worst first."""

    def leave_a_surface(self, vols: Any) -> bool:
        """If half the quotes or more are contradicted, there is no telling that the rest are right."""
        return 2 * len(self.contradicted) < int(np.count_nonzero(~np.isnan(vols)))

    def without_contradicted(self, vols: Any) -> Any:
        """`vols` may be traced."""
        blanks = np.zeros(vols.shape, vols.dtype)
        for place in self.contradicted:
            blanks[place] = np.nan
        return vols + blanks


def examined(quotes: Quotes) -> Arbitrages:
    """The numbers must be concrete."""
    if not (quotes.net_forwards > 0).all():
        return Arbitrages([], [])  # Dividends above the spot leave no prices to compare.
    chain = _Chain(quotes)
    if not chain.conflicts(NOTABLE_REPAIR):
        return Arbitrages([], [])
    contradicted = []
    for row in range(len(quotes.times)):
        # Where one quote alone is to blame it takes the whole repair, so its neighbours' bands count towards it.
        contradicted += chain.cleaned(LARGEST_REPAIR / 2, [row], only_if_plain=True)
        contradicted += chain.cleaned(LARGEST_REPAIR, [row])
    contradicted += chain.cleaned(LARGEST_REPAIR)
    conflicting = dict.fromkeys(place for conflict in chain.conflicts(NOTABLE_REPAIR) for place in conflict)
    return Arbitrages(sorted(contradicted), list(conflicting))


class _Point(NamedTuple):
    strike: float
    price: float
    place: Place | None


class _Chain:
    """Quotes as calls on the martingale of `dupire.py`. Those that are dropped leave `is_kept`."""

    def __init__(self, quotes: Quotes) -> None:
        times, self._vols = np.asarray(quotes.times, float), np.asarray(quotes.vols, float)
        self._roots, self._paid = np.sqrt(times), np.asarray(quotes.paid_by_expiries, float)
        self._moneyness = np.asarray(quotes.strikes, float) / np.asarray(quotes.net_forwards, float)[:, None]
        self._strikes = self._paid[:, None] + (1 - self._paid[:, None]) * self._moneyness
        self.is_kept = ~np.isnan(self._vols)

    def conflicts(self, band: float, rows: list[int] | None = None) -> list[list[Place]]:
        """Each is a quote that is too dear, and the one or two that bound it. The worst come first."""
        found, hull = [], []
        for row in reversed(rows or range(len(self._roots))):
            columns = np.flatnonzero(self.is_kept[row])
            strikes, (lows, highs) = self._strikes[row, columns], self._bands(row, columns, band)
            points = map(_Point, strikes.tolist(), highs.tolist(), ((row, column) for column in columns.tolist()))
            hull = _lower_hull([_Point(self._paid[row], 1 - self._paid[row], None), *points, *hull])
            corners, prices, _ = zip(*hull, strict=True)
            excesses = lows - np.interp(strikes, corners, prices)
            for index in np.flatnonzero(excesses > _NEGLIGIBLE):
                above = int(np.searchsorted(corners, strikes[index]))
                bounds = [point.place for point in hull[max(above - 1, 0) : above + 1] if point.place]
                width = max(highs[index] - lows[index], _NEGLIGIBLE)  # At a huge volatility, no move changes the price.
                found.append((excesses[index] / width, [(row, int(columns[index])), *bounds]))
        return [conflict for _, conflict in sorted(found, reverse=True)]

    def cleaned(self, band: float, rows: list[int] | None = None, only_if_plain: bool = False) -> Iterator[Place]:
        """Drops quotes until those rows have no conflict, and gives each."""
        is_changed = True
        while is_changed:
            is_changed = False
            for conflict in self.conflicts(band, rows):
                if not all(self.is_kept[place] for place in conflict):
                    continue
                culprits = self._culprits(conflict, band, rows)
                for place in () if only_if_plain and len(culprits) > 1 else culprits:
                    self.is_kept[place], is_changed = False, True
                    yield place

    def _culprits(self, conflict: list[Place], band: float, rows: list[int] | None) -> list[Place]:
        """In one expiry, those without which the fewest conflicts are left. Of them, those that stray furthest.

        A count would mislead between expiries, since one that is too low puts all the earlier ones in conflict.
        """
        if rows:
            left = [self._conflicts_without(place, band, rows) for place in conflict]
            conflict = [place for place, count in zip(conflict, left, strict=True) if count == min(left)]
        strays = [self._stray(*place) for place in conflict]
        return [place for place, stray in zip(conflict, strays, strict=True) if stray >= _CLEARED * max(strays)]

    def _conflicts_without(self, place: Place, band: float, rows: list[int]) -> int:
        self.is_kept[place] = False
        count = len(self.conflicts(band, rows))
        self.is_kept[place] = True
        return count

    def _stray(self, row: int, column: int) -> float:
        """How far log σ lies from the median of its neighbours and itself, along the strikes plus along the times."""
        logs, is_quoted = np.log(self._vols), ~np.isnan(self._vols)
        # In these units a smile keeps about the same shape from one expiry to the next.
        places = np.log(self._moneyness) / self._roots[:, None]
        smile = logs[row, is_quoted[row]]
        beside = _around(smile, int(is_quoted[row, :column].sum()), 3)
        rows = np.flatnonzero(is_quoted.any(axis=1))
        across = [
            np.interp(places[row, column], places[other, is_quoted[other]], logs[other, is_quoted[other]])
            for other in _around(rows, int(np.searchsorted(rows, row)), 5)
        ]
        return float(abs(logs[row, column] - np.median(beside)) + abs(logs[row, column] - np.median(across)))

    def _bands(self, row: int, columns: np.ndarray, band: float) -> np.ndarray:
        """Black's prices at the lower ends, and at the upper."""
        deviations = np.maximum(self._vols[row, columns] + np.array([[-band], [band]]), 1e-9) * self._roots[row]
        moneyness = self._moneyness[row, columns]
        upper = deviations / 2 - np.log(moneyness) / deviations
        return (1 - self._paid[row]) * (_normal_cdf(upper) - moneyness * _normal_cdf(upper - deviations))


def _lower_hull(points: list[_Point]) -> list[_Point]:
    """By Andrew's monotone chain, up to the cheapest point: beyond it a call can cost no more."""
    hull: list[_Point] = []
    for point in sorted(points, key=lambda point: point[:2]):
        if hull and point.price >= hull[-1].price:
            continue
        while len(hull) > 1 and not _sags(hull[-2], hull[-1], point):
            hull.pop()
        hull.append(point)
    return hull


def _sags(left: _Point, middle: _Point, right: _Point) -> bool:
    rise, run = right.price - left.price, right.strike - left.strike
    return (middle.price - left.price) * run < rise * (middle.strike - left.strike)


def _around(values: np.ndarray, index: int, size: int) -> np.ndarray:
    first = max(min(index - size // 2, len(values) - size), 0)
    return values[first : first + size]


# SciPy's would take longer to import than a book's quotes take to check.
_normal_cdf = np.vectorize(lambda x: math.erfc(-x / math.sqrt(2)) / 2, otypes=[float])
