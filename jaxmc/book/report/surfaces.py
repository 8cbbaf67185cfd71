"""What a run knows of each name's quotes: how they were fitted, and the book's vega in them."""

import collections
import datetime
from collections.abc import Sequence
from typing import NamedTuple

from jaxmc.book.amounts import Amount
from jaxmc.book.market.items import Items
from jaxmc.book.market.units import Entry
from jaxmc.book.market.volatility import CheckedQuotes, surfaces_of
from jaxmc.book.reading.scalars import is_bare, scalar
from jaxmc.book.reading.trades import Trade
from jaxmc.book.risk.desk import POINT


class SurfacePoint(NamedTuple):
    expiry: str
    """As the market wrote it."""
    time: float
    strike: float | None


class FittedSmiles(NamedTuple):
    name: str
    spot: float
    quotes: list[list[tuple[SurfacePoint, float, float]]]
    """For each expiry, its quoted and fitted volatilities."""
    dropped: list[tuple[SurfacePoint, float]]
    fits: int
    """How many the name has. A trade with its own spot or rate needs another."""
    leverage_miss: float | None
    """The worst of any stochastic-local volatility on the name, less what the noise of its fit explains."""


class QuoteVegas(NamedTuple):
    name: str
    spot: float | None
    vegas: list[tuple[SurfacePoint, Amount]]
    """For a point of volatility."""


def smiles_of(trades: Sequence[Trade]) -> list[FittedSmiles]:
    """The worst fit of each name that has several quotes."""
    by_name, leverages = collections.defaultdict(list), collections.defaultdict(list)
    for surface in dict.fromkeys(own for trade in trades for own in surfaces_of(trade.terms)):
        if isinstance(surface, CheckedQuotes) and sum(map(len, surface.vols.rows)) > 1:
            by_name[surface.name.casefold()].append(surface)
    for own in {trade.terms["leverage"].particles for trade in trades if "leverage" in trade.terms}:
        leverages[own.local.name.casefold()].append(float(own.fit()[1].max(initial=0)))
    smiles = []
    for key, surfaces in sorted(by_name.items()):
        worst = max(surfaces, key=lambda surface: surface.fit().misses.max())
        quotes = [[(_point(own), float(own.value), vol) for own, vol in row] for row in worst.fitted_quotes()]
        dropped = [(_point(own), float(own.value)) for own in worst.dropped]
        leverage = max(leverages[key], default=None)
        smiles.append(FittedSmiles(worst.name, float(worst.carry.spot), quotes, dropped, len(surfaces), leverage))
    return smiles


def vegas_of(items: Items, by_line: dict[int, Amount]) -> list[QuoteVegas]:
    """Of each name whose quotes some trade takes, from the sensitivities to the market's lines."""
    found = []
    for (key, item), entries in items.entries.items():
        if item == "implied_vol" and any(by_line[own.line].value for own in entries.values()):
            spot = next((float(own.value) for own in items.entries.get((key, "spot"), {}).values()), None)
            vegas = [(_point(own), by_line[own.line].times(POINT)) for own in entries.values()]
            found.append(QuoteVegas(items.names[key], spot, vegas))
    return sorted(found, key=lambda own: own.name.casefold())


def _point(entry: Entry) -> SurfacePoint:
    written = scalar(entry.written[0])
    if isinstance(written, datetime.date):
        expiry = f"{written:%Y-%m-%d}"
    else:
        expiry = "any" if entry.time is None else f"{entry.time:.4g}Y" if is_bare(written) else str(written)
    return SurfacePoint(expiry, entry.time or 0.0, entry.strike)
