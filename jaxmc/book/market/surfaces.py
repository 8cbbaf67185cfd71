"""A name's implied volatilities, and the local volatilities that are fitted to them."""

import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxmc.book.market.curves import Dated, curves_until, payments_until
from jaxmc.book.market.quoted import Derived, MarketMove, MarketTerm, Quoted, pulled_back, with_slopes
from jaxmc.book.market.units import Entry
from jaxmc.book.reading.slips import listed
from jaxmc.core import hardware
from jaxmc.core.checks import unchecked
from jaxmc.core.functions import in_working_precision
from jaxmc.core.tracing import to_host
from jaxmc.finance.implied.arbitrage import LARGEST_REPAIR, Place
from jaxmc.finance.implied.calibration import Fit, fitted, importance
from jaxmc.finance.implied.quotes import Quotes
from jaxmc.finance.implied.slopes import fit_slopes, pulled_back_to_quotes
from jaxmc.finance.implied.steepness import Steepness, cuts_for
from jaxmc.finance.models.dividends import CashDividends
from jaxmc.finance.models.refitted_vol import FitSlopes, FittedVolGrid

# Tables are padded to multiples of this, with nodes so many times beyond the last that they bear on nothing.
_GRANULE, _FAR = 8, 1000.0
_LEAST_DATES = 32
# A smaller weight in an interpolation is rounding, as between a maturity of 1M and an expiry of 0.08333.
_NO_WEIGHT = 1e-3


class ImpliedVols(Derived):
    """A row of entries for each expiry, by strike. A lone time or strike, which may have been left out, is flat."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        def time_of(entry: Entry) -> float:
            return round(entry.time or 1.0, 9)

        ordered = sorted(entries, key=lambda entry: (time_of(entry), entry.strike or 0))
        self.rows = [list(row) for _, row in itertools.groupby(ordered, time_of)]
        self.times = np.array([time_of(row[0]) for row in self.rows])
        self._strikes = [np.array([entry.strike or 0.0 for entry in row]) for row in self.rows]

    def __getitem__(self, place: Place) -> Entry:
        return self.rows[place[0]][place[1]]

    def without(self, places: Iterable[Place]) -> "ImpliedVols":
        dropped = set(map(self.__getitem__, places))
        return ImpliedVols(entry for row in self.rows for entry in row if entry not in dropped) if dropped else self

    def moved(self, move: MarketMove) -> "ImpliedVols":
        entries = [entry for row in self.rows for entry in row]
        values = [move(entry.value) for entry in entries]
        if all(value is entry.value for entry, value in zip(entries, values, strict=True)):
            return self
        return ImpliedVols(entry._replace(value=value) for entry, value in zip(entries, values, strict=True))

    def at(self, maturity: float, strike: float) -> "Interpolated":
        """Linear in the strike and in the total variance, and flat beyond the quotes."""
        weights, span = _weights(self.times, maturity), float(np.clip(maturity, self.times[0], self.times[-1]))
        columns = {row: _weights(self._strikes[row], strike) for row in weights}
        vols = {row: sum(share * self.rows[row][i].value for i, share in own.items()) for row, own in columns.items()}
        vol = (sum(weight * vols[row] ** 2 * self.times[row] for row, weight in weights.items()) / span) ** 0.5
        parts = [
            (self.rows[row][column].value, weight * share * vols[row] * self.times[row] / (span * vol))
            for row, weight in weights.items()
            for column, share in columns[row].items()
        ]
        found = Interpolated(vol, getattr(with_slopes(vol, parts), "slopes", {}))
        # As a day passes, the weights stay, and every expiry and the maturity come a day nearer.
        mean_square = sum(weight * vols[row] ** 2 for row, weight in weights.items())
        found.vols, found.place, found.roll = self, (maturity, strike), float((vol**2 - mean_square) / (2 * span * vol))
        return found

    def read_by(self, maturity: float, strike: float) -> list[Place]:
        """The quotes on which `at` rests."""
        return [
            (row, column)
            for row, in_time in _weights(self.times, maturity).items()
            for column, in_strike in _weights(self._strikes[row], strike).items()
            if in_time * in_strike > _NO_WEIGHT
        ]

    def table(self, field: str, columns: int, **padding: Any) -> np.ndarray:
        rows = ([getattr(entry, field) or 0.0 for entry in row] for row in self.rows)
        return np.stack([np.pad(np.array(row, float), (0, columns - len(row)), **padding) for row in rows])


class Interpolated(Quoted):
    """A volatility that is read off `vols` at a maturity and a strike. `roll` is its derivative in today's date."""

    vols: ImpliedVols
    place: tuple[float, float]
    roll: float
    whole: "Calibration"
    """The local volatility of all those quotes, where a trade has read it."""

    def moved(self, move: MarketMove) -> float:
        return move(self.vols).at(*self.place) if any(map(move.changes.get, self.slopes)) else self


def _weights(knots: np.ndarray, point: float) -> dict[int, float]:
    """Of linear interpolation, by the index of each knot that takes part."""
    place = float(np.interp(point, knots, np.arange(len(knots))))
    share = place % 1
    return {int(place): 1 - share} | ({int(place) + 1: share} if share else {})


class Carry(NamedTuple):
    """All that an asset's forwards depend on."""

    spot: float
    rate: float | Dated
    dividend: float | Dated
    cash: Dated

    def terms(self, last: float) -> tuple[Any, Any, Any]:
        """The rate, the yield and the cash dividends, up to that time."""
        rate, dividend = (curves_until(last, [curve], _LEAST_DATES) for curve in (self.rate, self.dividend))
        return rate, dividend, payments_until(last, [self.cash], _LEAST_DATES)

    def quotes(self, vols: ImpliedVols) -> Quotes:
        """Padded, so that many names share the program that fits them. Quotes without a strike are at the spot."""
        last, columns = vols.times[-1], max(hardware.power_of_two(max(map(len, vols.rows))), _GRANULE)
        strikes, values = (
            vols.table("strike", columns, mode="edge"),
            vols.table("value", columns, constant_values=np.nan),
        )
        rate, dividend, cash = (term.numbers() for term in self.terms(last))
        numbers: list[Any] = [np.float64(self.spot), vols.times, np.where(strikes > 0, strikes, self.spot), values]
        return Quotes._make([*numbers, rate, dividend, np.minimum(cash.times, last + 1), cash.amounts])


class Calibration(Derived):
    """One asset's local volatility. It is fitted when first asked for, at `nodes`."""

    def __init__(self, name: str, vols: ImpliedVols, carry: Carry, nodes: np.ndarray | None = None) -> None:
        self.name, self.vols, self.carry, self.quotes = name, vols, carry, carry.quotes(vols)
        self.nodes: Any = self.quotes.nodes() if nodes is None else nodes
        self.whole: Calibration = self
        """That of all the name's quotes, where this has only the one that a trade reads."""
        self._results: dict[Any, Any] = {}
        self._locks = {fitted: threading.Lock(), fit_slopes: threading.Lock()}
        self._moved: dict[float, Calibration] = {carry.spot: self}

    def at(self, spot: float) -> "Calibration":
        """Fitted to the same quotes, at the same nodes, from another spot."""
        if spot not in self._moved:
            self._moved[spot] = Calibration(self.name, self.vols, self.carry._replace(spot=spot), self.nodes)
        return self._moved[spot]

    def moved(self, move: MarketMove) -> "Calibration":
        vols, carry = move(self.vols), move(self.carry)
        return self if vols is self.vols and carry is self.carry else Calibration(self.name, vols, carry, self.nodes)

    def pulled_back(self, rows: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
        """From rows of derivatives in its local volatilities, to those in the lines of the market."""
        rows = rows.reshape(len(rows), len(self.vols.times), -1)
        # float32 need not hold a whole book's derivatives.
        unit, (quotes, nodes) = np.abs(rows).max() or 1.0, self._padded()
        in_vols: Any = _filled(rows / unit, (len(rows), *self.shape))
        found = to_host(pulled_back_to_quotes(quotes, nodes, in_vols))
        found = jax.tree.map(lambda own: unit * np.asarray(own, float), found)
        rate, dividend, cash = self.carry.terms(self.vols.times[-1])
        parts = [(self.carry.spot, found.spot), (rate, found.rate), (dividend, found.dividend)]
        parts.append((cash, unchecked(CashDividends, amounts=found.cash_amounts)))
        for row, entries in enumerate(self.vols.rows):
            parts.append((tuple(entry.value for entry in entries), found.vols[:, row, : len(entries)]))
        return (pair for part in parts for pair in pulled_back(*part))

    def fit(self) -> Fit:
        vols, misses = self._result(fitted)
        return Fit(self._cropped(vols), np.nan_to_num(np.abs(misses[: len(self.vols.times)]), nan=np.inf))

    def fitted_quotes(self) -> list[list[tuple[Entry, float]]]:
        """For each expiry, its quotes, each with the volatility that the fit gives it, to first order."""
        misses = np.asarray(self._result(fitted).misses, float)
        return [
            [(entry, entry.value + misses[row, column]) for column, entry in enumerate(entries)]
            for row, entries in enumerate(self.vols.rows)
        ]

    def slopes(self) -> FitSlopes:
        return jax.tree.map(self._cropped, self._result(fit_slopes))

    def steepness(self) -> Steepness:
        return Steepness.of(self.quotes, self.nodes, np.asarray(self.fit().vols))

    @functools.cached_property
    def is_strained(self) -> bool:
        """Whether the fit misses its quotes by more than a repair may."""
        return not (self.fit().misses * importance(self.quotes.scores())).max() <= LARGEST_REPAIR

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = (-(-len(axis) // _GRANULE) * _GRANULE for axis in (self.vols.times, self.nodes))
        return rows, columns

    def axes(self, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The times and the nodes, padded."""
        times, far = self.vols.times, self.nodes[-1] * _FAR * np.arange(1, shape[1] - len(self.nodes) + 1)
        return np.pad(times, (0, shape[0] - len(times)), "edge"), np.append(self.nodes, far)

    def _cropped(self, table: Any) -> Any:
        return table[: len(self.vols.times), : len(self.nodes)]

    def _padded(self) -> tuple[Quotes, Any]:
        quotes, (times, nodes) = self.quotes, self.axes(self.shape)
        shape = len(times), quotes.vols.shape[1]
        tables = {"strikes": _filled(quotes.strikes, shape, mode="edge"), "times": times}
        return in_working_precision(
            (quotes._replace(**tables, vols=_filled(quotes.vols, shape, constant_values=np.nan)), nodes)
        )

    def _result(self, compute: Callable[[Quotes, Any], Any]) -> Any:
        with self._locks[compute]:
            if compute not in self._results:
                self._results[compute] = to_host(compute(*self._padded()))
        return self._results[compute]


@dataclasses.dataclass(frozen=True)
class LocalVols(MarketTerm):
    each: tuple[Calibration, ...]
    cuts: tuple[float, ...] = ()
    """The further times that their simulation needs, once `with_cuts` has found them."""

    def at(self, spots: Sequence[float]) -> Self:
        """Fitted to the same quotes from other spots. The cuts stay, so that the paths stay close."""
        return dataclasses.replace(self, each=tuple(own.at(spot) for own, spot in zip(self.each, spots, strict=True)))

    def with_cuts(self) -> Self:
        cuts = cuts_for([own.steepness() for own in self.each])
        return dataclasses.replace(self, cuts=() if cuts is None else tuple(cuts.tolist()))

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.each), *map(max, zip(*(own.shape for own in self.each), strict=True)), len(self.cuts)

    def parts(self, in_numbers: Any) -> Iterator[tuple[Any, np.ndarray]]:
        for own, rows in zip(self.each, np.moveaxis(in_numbers.vols, 1, 0), strict=True):
            # The padding repeats the last row and the last column, so its derivatives are theirs.
            rows = np.add.reduceat(rows, np.arange(len(own.vols.times)), axis=1)
            yield own, np.add.reduceat(rows, np.arange(len(own.nodes)), axis=2)

    def numbers(self, with_greeks: bool) -> FittedVolGrid:
        shape = self.shape[1:3]

        def stacked(*tables: Any) -> np.ndarray:
            return np.stack([_filled(table, shape, mode="edge") for table in tables])

        times, spots = map(np.stack, zip(*(own.axes(shape) for own in self.each), strict=True))
        vols = stacked(*(own.fit().vols for own in self.each))
        # A price reads no slopes. With zeros in their place, it shares its programs with the Greeks.
        unread = FitSlopes._make([np.zeros_like(vols)] * len(FitSlopes._fields))
        return unchecked(
            FittedVolGrid,
            times=times,
            spots=spots,
            vols=vols,
            cuts=np.array(self.cuts) if self.cuts else None,
            origins=np.array([own.carry.spot for own in self.each]),
            slopes=jax.tree.map(stacked, *(own.slopes() for own in self.each)) if with_greeks else unread,
        )


def rolls_of(vols: Any) -> list[float]:
    """For each asset of a trade's `vol`, the `Interpolated.roll` of the one quote that it takes, or else 0."""
    quotes = [own.vols[0, 0].value for own in vols.each] if isinstance(vols, LocalVols) else listed(vols)
    return [quote.roll if isinstance(quote, Interpolated) else 0.0 for quote in quotes]


def _filled(table: Any, shape: Sequence[int], **how: Any) -> np.ndarray:
    if table.shape == tuple(shape):
        return table
    return np.pad(table, [(0, size - own) for size, own in zip(shape, table.shape, strict=True)], **how)
