"""From a user's implied volatilities, for one asset or several, to their local volatilities."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.core.checks import as_numbers, enforce, increasing, inspectable, positive, refuse, replaced, unchecked
from jaxmc.core.errors import ArgumentError
from jaxmc.core.tracing import is_traced
from jaxmc.finance.implied.calibration import Quotes, local_vols
from jaxmc.finance.models.curves import Piecewise
from jaxmc.finance.models.equity import CorrelatedModel
from jaxmc.finance.models.vol_grid import SteppedVolGrid


def fitted_surface(market: CorrelatedModel, times: Any, strikes: Any, vols: Any) -> SteppedVolGrid:
    """`market` gives the spots, the rate and the dividends."""
    each = list(_quotes(market, times, strikes, vols))
    fits = [local_vols(quotes, f" of asset {index}" * (len(each) > 1)) for index, quotes in enumerate(each)]
    if len(each) == 1:
        return unchecked(SteppedVolGrid, times=each[0].times, spots=each[0].strikes, vols=fits[0])

    # Shorter tables repeat their last row at the same time, and their last column at higher strikes.
    xp: Any = jnp if is_traced((each, fits)) else np
    rows, columns = np.max([fit.shape for fit in fits], axis=0).tolist()
    return unchecked(
        SteppedVolGrid,
        times=xp.stack([xp.pad(own.times, (0, rows - len(own.times)), "edge") for own in each]),
        spots=xp.stack([_extended(xp, own.strikes, columns) for own in each]),
        vols=xp.stack([xp.pad(fit, [(0, rows - len(fit)), (0, columns - fit.shape[1])], "edge") for fit in fits]),
    )


def _extended(xp: Any, strikes: Array, size: int) -> Array:
    return xp.append(strikes, strikes[-1] * np.arange(2, size - len(strikes) + 2, dtype=strikes.dtype))


def _quotes(market: CorrelatedModel, times: Any, strikes: Any, vols: Any) -> Iterator[Quotes]:
    assets, cash = market.assets, market.cash_dividends
    tables = (
        _per_asset(*argument, assets) for argument in (("times", times, 1), ("strikes", strikes, 1), ("vols", vols, 2))
    )
    for index, (times, strikes, vols) in enumerate(zip(*tables, strict=True)):
        if vols.shape != (len(times), len(strikes)):
            refuse("vols", f"of shape (len(times), len(strikes)) = {len(times), len(strikes)}", vols.shape)
        xp, quoted = inspectable(vols)
        enforce([positive("times", times), increasing("times", times)])
        enforce([positive("strikes", strikes), increasing("strikes", strikes)])
        enforce([positive("vols", xp.where(xp.isnan(quoted), 1, quoted))])
        if xp is np:
            if not len(kept := np.flatnonzero(~np.isnan(quoted).all(axis=1))):
                raise ArgumentError("vols", "must hold a quote", "all are NaN")
            times, vols = times[kept], vols[kept]

        def own(values: Any, rank: int, index: int = index) -> Any:
            return values[..., index] if values.ndim > rank else values

        dividend = market.dividend
        dividend = (
            replaced(dividend, values=own(dividend.values, 1)) if isinstance(dividend, Piecewise) else own(dividend, 0)
        )
        paid: Any = (np.zeros(0), np.zeros(0)) if cash is None else (cash.times, own(cash.amounts, 1))
        yield Quotes(own(market.spot, 0), times, strikes, vols, market.rate, dividend, *paid)


def _per_asset(name: str, given: Any, rank: int, assets: int) -> list[Array]:
    """One array serves them all. Otherwise there is one for each, of any lengths."""
    first, depth = given, 0
    while isinstance(first, list | tuple) and first:
        first, depth = first[0], depth + 1
    if depth + np.ndim(first) <= rank:
        return [as_numbers(name, given, rank)] * assets
    if len(given) != assets:
        raise ArgumentError(name, f"must be given once, or once for each of the {assets} spots", f"got {len(given)}")
    return [as_numbers(name, own, rank) for own in given]
