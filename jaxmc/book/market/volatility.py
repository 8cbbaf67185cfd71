"""The volatility that a trade takes from the quotes of its names."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from jaxmc.book.market.curves import Dated
from jaxmc.book.market.items import Entry, key_of
from jaxmc.book.market.surfaces import Calibration, ImpliedVols, LocalVols
from jaxmc.book.reading.contracts import Terms
from jaxmc.book.reading.slips import listed
from jaxmc.book.reading.trades import Trade, located


class Asset(NamedTuple):
    """One of a trade's names, as that trade sees it. `vols` are its `implied_vol` entries, or else a flat `vol`."""

    name: str
    spot: float
    rate: float | Dated
    dividend: float | Dated
    cash: Dated
    vols: Sequence[Entry] | float


class Volatilities:
    """Of all the names in a market. `where` cites lines of its file."""

    def __init__(self, where: Callable[[Sequence[int]], str]) -> None:
        self._where = where
        self._surfaces: dict[Any, ImpliedVols] = {}

    def terms(self, stated: Terms, assets: Sequence[Asset], cautions: list[str]) -> Terms:
        """The terms of a `local_vol` or `black_scholes` trade that has no `vol` of its own. Adds to `cautions`."""
        if stated["model"] == "local_vol":
            each = (Calibration(self._quotes(stated, asset, cautions), *asset[1:5]) for asset in assets)
            return {"vol": LocalVols(tuple(each))}
        # With one name, a weight or a reference only changes the strike's units.
        weight, reference = (listed(stated.get(column, 1.0))[0] for column in ("weights", "reference"))
        strike = stated["strike"] * reference / weight if "strike" in stated and len(assets) == 1 and weight else None
        vols = [
            self._quotes(stated, asset, cautions).at(stated["maturity"], asset.spot if strike is None else strike)
            if isinstance(asset.vols, Sequence)
            else asset.vols
            for asset in assets
        ]
        return {"vol": tuple(vols) if len(vols) > 1 else vols[0]}

    def _quotes(self, stated: Terms, asset: Asset, cautions: list[str]) -> ImpliedVols:
        assert isinstance(asset.vols, Sequence)
        if (key := key_of(asset.name)) not in self._surfaces:
            self._surfaces[key] = ImpliedVols(asset.name, asset.vols, self._where)
        quotes = self._surfaces[key]
        if len(quotes.times) > 1 and stated["maturity"] > quotes.times[-1] * 1.01:
            cautions.append(
                f"the quotes of {asset.name} end at {quotes.times[-1]:.3g} years, and are held flat after that"
            )
        return quotes


def with_fitted_surfaces(trades: Sequence[Trade], map_in_threads: Callable[..., Iterable[Any]]) -> list[Trade]:
    """The trades, once their surfaces are fitted. Quotes that allow arbitrage caution or stop those that need them."""
    needs = {
        index: vols.each
        for index, trade in enumerate(trades)
        if not trade.fault and isinstance(vols := trade.terms.get("vol"), LocalVols)
    }
    calibrations = list(dict.fromkeys(itertools.chain(*needs.values())))
    repairs = dict(zip(calibrations, map_in_threads(Calibration.repairs, calibrations), strict=True))
    trades = list(trades)
    for index, each in needs.items():
        for is_fault, cause in map(repairs.__getitem__, each):
            trade = trades[index]
            if cause and is_fault:
                trades[index] = trade._replace(fault=located(trade.where, "underlying", cause))
            elif cause:
                trades[index] = trade._replace(cautions=(*trade.cautions, located(trade.where, "underlying", cause)))
    return trades
