"""A name's implied volatilities, and the local volatilities that are fitted to them."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxmc.book.kept import kept
from jaxmc.book.market.curves import Dated, MarketTerm, curves_until, payments_until
from jaxmc.book.market.items import Entry
from jaxmc.core.checks import unchecked
from jaxmc.core.functions import in_working_precision
from jaxmc.finance.implied.calibration import LARGEST_REPAIR, NOTABLE_REPAIR, Quotes, fitted
from jaxmc.finance.implied.slopes import fit_slopes
from jaxmc.finance.models.refitted_vol import FittedVolGrid

# Tables are padded to multiples of this, with strikes so many times beyond the last that they bear on nothing.
_GRANULE, _FAR = 8, 1000.0
_LEAST_DATES, _MOST_NAMED = 32, 5


class ImpliedVols:
    """A lone time or strike, which may have been left out, is flat. `fits` and `slopes` keep what was computed."""

    def __init__(self, name: str, entries: Iterable[Entry], where: Callable[[Sequence[int]], str]) -> None:
        self.name, self.where, entries = name, where, list(entries)
        self.times, rows = np.unique([round(entry.time or 1.0, 9) for entry in entries], return_inverse=True)
        self.strikes, columns = np.unique([entry.strike or 0.0 for entry in entries], return_inverse=True)
        self.vols, self.lines = np.full((2, len(self.times), len(self.strikes)), np.nan)
        self.vols[rows, columns] = [entry.value for entry in entries]
        self.lines[rows, columns] = [entry.line for entry in entries]
        self.fits: dict[Calibration, Any] = {}
        self.slopes: dict[Calibration, Any] = {}

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = (-(-size // _GRANULE) * _GRANULE for size in self.vols.shape)
        return rows, columns

    def at(self, maturity: float, strike: float) -> float:
        """Linear in the strike and in the total variance, and flat beyond the quotes."""
        after = int(np.searchsorted(self.times, maturity))
        rows = slice(max(after - 1, 0), after + 1)
        vols = np.array([np.interp(strike, self.strikes[row > 0], row[row > 0]) for row in self.vols[rows]])
        if len(vols) == 1:
            return float(vols[0])
        return float(np.sqrt(np.interp(maturity, self.times[rows], vols**2 * self.times[rows]) / maturity))


class Calibration(NamedTuple):
    """All that one asset's local volatility depends on."""

    quotes: ImpliedVols
    spot: float
    rate: float | Dated
    dividend: float | Dated
    cash: Dated

    def vols(self) -> np.ndarray:
        return self._result(fitted, self.quotes.fits)[0]

    def slopes(self) -> Any:
        return self._result(fit_slopes, self.quotes.slopes)

    def repairs(self) -> tuple[bool, str | None]:
        """Whether the quotes had to move too far to be free of arbitrage, and any that had to move notably."""
        quotes, moves = self.quotes, self._result(fitted, self.quotes.fits)[1]
        sizes = np.where(np.isnan(quotes.vols), 0, np.nan_to_num(np.abs(moves), nan=np.inf))
        if sizes.max() <= NOTABLE_REPAIR:
            return False, None
        worst = np.argsort(-sizes, axis=None)[: min(_MOST_NAMED, (sizes > NOTABLE_REPAIR).sum())]
        is_too_far, where = (
            bool(sizes.max() > LARGEST_REPAIR),
            quotes.where(quotes.lines.flat[worst].astype(int).tolist()),
        )
        outcome = "would have to move" if is_too_far else "were moved"
        return (
            is_too_far,
            f"{where}: the quotes of {quotes.name} allow arbitrage, and {outcome} by up to {sizes.max():.4f}",
        )

    def axes(self, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The times and the strikes, padded. Quotes without a strike are at the money."""
        times, strikes = self.quotes.times, self.quotes.strikes if self.quotes.strikes[0] else [self.spot]
        far = strikes[-1] * _FAR * np.arange(1, shape[1] - len(strikes) + 1)
        return np.pad(times, (0, shape[0] - len(times)), "edge"), np.append(strikes, far)

    def _result(self, compute: Callable[[Quotes], Any], results: dict["Calibration", Any]) -> Any:
        if self not in results:
            rows, columns = self.quotes.vols.shape
            padded = jax.device_get(kept(compute)(in_working_precision(self._padded())))
            results[self] = jax.tree.map(lambda table: table[:rows, :columns], padded)
        return results[self]

    def _padded(self) -> Quotes:
        quotes, last = self.quotes, self.quotes.times[-1]
        vols = _filled(quotes.vols, quotes.shape, constant_values=np.nan)
        rate, dividend = (curves_until(last, [curve], _LEAST_DATES).numbers() for curve in (self.rate, self.dividend))
        cash: Any = payments_until(last, [self.cash], _LEAST_DATES).numbers()
        numbers: list[Any] = [self.spot, *self.axes(quotes.shape), vols, rate, dividend]
        return Quotes._make([*numbers, np.minimum(cash.times, last + 1), cash.amounts])


@dataclasses.dataclass(frozen=True)
class LocalVols(MarketTerm):
    each: tuple[Calibration, ...]

    def at(self, spots: Sequence[float]) -> Self:
        """Fitted to the same quotes from other spots."""
        return type(self)(tuple(own._replace(spot=spot) for own, spot in zip(self.each, spots, strict=True)))

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.each), *map(max, zip(*(own.quotes.shape for own in self.each), strict=True))

    def numbers(self, with_greeks: bool) -> FittedVolGrid:
        shape = self.shape[1:]

        def stacked(*tables: np.ndarray) -> np.ndarray:
            return np.stack([_filled(table, shape, mode="edge") for table in tables])

        times, spots = map(np.stack, zip(*(own.axes(shape) for own in self.each), strict=True))
        grid = {"times": times, "spots": spots, "vols": stacked(*(own.vols() for own in self.each))}
        slopes = jax.tree.map(stacked, *(own.slopes() for own in self.each)) if with_greeks else None
        return unchecked(FittedVolGrid, **grid, origins=np.array([own.spot for own in self.each]), slopes=slopes)


def _filled(table: np.ndarray, shape: Sequence[int], **how: Any) -> np.ndarray:
    return np.pad(table, [(0, size - own) for size, own in zip(shape, table.shape, strict=True)], **how)
