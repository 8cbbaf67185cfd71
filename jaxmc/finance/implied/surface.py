"""From a user's implied volatilities, for one asset or several, to their local volatilities."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.core import guard
from jaxmc.core.checks import Check, as_numbers, enforce, increasing, inspectable, positive, refuse, replaced, unchecked
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import in_working_precision
from jaxmc.core.jax_internals import eval_context
from jaxmc.core.results.status import warn_caller
from jaxmc.core.tracing import is_traced, to_host, without_gradient
from jaxmc.finance.implied.arbitrage import LARGEST_REPAIR, Place, examined
from jaxmc.finance.implied.calibration import NOTABLE_MISS, fitted, importance
from jaxmc.finance.implied.quotes import Quotes
from jaxmc.finance.implied.steepness import Steepness, cuts_for
from jaxmc.finance.models.curves import Piecewise
from jaxmc.finance.models.equity import CorrelatedModel
from jaxmc.finance.models.rates.hull_white import HullWhite
from jaxmc.finance.models.vol_grid import SteppedVolGrid

_MOST_NAMED = 5


class LocalFit(NamedTuple):
    """One asset's local volatility, with the quotes that were kept and its miss of each."""

    quotes: Quotes
    nodes: Array
    vols: Array
    misses: Any
    steepness: Steepness | None
    """None if the numbers are traced."""

    @property
    def times(self) -> Array:
        return self.quotes.times


def local_fits(market: CorrelatedModel, times: Any, strikes: Any, vols: Any) -> list[LocalFit]:
    """One for each asset. `market` gives the spots, the rate and the dividends."""
    if isinstance(market.rate, HullWhite):
        advice = "A fit under its curve alone would overprice or underprice the quotes, by the rate's own variance"
        raise ArgumentError("rate", "must be known, for a surface to be fitted to quotes", "got a HullWhite", advice)
    each = []
    for index, (quotes, shared) in enumerate(_quotes(market, times, strikes, vols)):
        if is_traced(without_gradient(quotes)):
            each.append(_traced(quotes, quotes.nodes(shared)))
            continue
        # Constants inside a `jit` are fitted now, once, and not at each call.
        with contextlib.nullcontext() if is_traced(quotes) else eval_context():
            each.append(_concrete(quotes, shared, f" of asset {index}" * (market.assets > 1)))
    return each


def fitted_surface(market: CorrelatedModel, times: Any, strikes: Any, vols: Any) -> SteppedVolGrid:
    each = local_fits(market, times, strikes, vols)
    known = [own.steepness for own in each if own.steepness is not None]
    cuts = cuts_for(known) if known else None
    if len(each) == 1:
        return unchecked(SteppedVolGrid, times=each[0].times, spots=each[0].nodes, vols=each[0].vols, cuts=cuts)

    # Shorter tables repeat their last row at the same time, and their last column at higher strikes.
    xp: Any = jnp if is_traced(each) else np
    rows, columns = np.max([own.vols.shape for own in each], axis=0).tolist()
    return unchecked(
        SteppedVolGrid,
        times=xp.stack([xp.pad(own.times, (0, rows - len(own.times)), "edge") for own in each]),
        spots=xp.stack([_extended(xp, own.nodes, columns) for own in each]),
        vols=xp.stack(
            [xp.pad(own.vols, [(0, rows - len(own.times)), (0, columns - len(own.nodes))], "edge") for own in each]
        ),
        cuts=cuts,
    )


def _extended(xp: Any, strikes: Array, size: int) -> Array:
    return xp.append(strikes, strikes[-1] * np.arange(2, size - len(strikes) + 2, dtype=strikes.dtype))


def _traced(quotes: Quotes, nodes: Array) -> LocalFit:
    quotes = in_working_precision(quotes)
    vols, misses = fitted(quotes, in_working_precision(nodes))
    misses, scores = without_gradient((misses, quotes.scores()))
    holds = jnp.abs(misses) * importance(scores) <= LARGEST_REPAIR
    check = Check("vols", f"free of arbitrage, to within {LARGEST_REPAIR:g}", misses, holds, "a quote would move by")
    return LocalFit(quotes, nodes, vols + guard.raise_unless(enforce([check])).astype(vols.dtype), misses, None)


def _concrete(quotes: Quotes, shared: Array | None, whose: str) -> LocalFit:
    """Drops contradicted quotes, and warns of all that the fit does not honour. `whose` names the asset there."""
    known = to_host(without_gradient(quotes))
    if not (known.net_forwards > 0).all():
        raise ArgumentError("cash_dividends", f"must be worth less than the spot{whose}", "they leave no forward")
    findings = examined(known)
    if dropped := named_quotes(known, findings.contradicted, known.vols, "of {:.4g}"):
        if not findings.leave_a_surface(known.vols):
            found = f"these quotes{whose} contradict each other: {dropped}"
            raise ArgumentError("vols", "must be free of arbitrage", found, "Mend those quotes, or set them to NaN")
        warn_caller(f"Quotes{whose} that the others contradict were dropped: {dropped}")

    rows = np.flatnonzero(~np.isnan(findings.without_contradicted(known.vols)).all(axis=1))
    kept, kept_known = (
        own._replace(
            times=own.times[rows], strikes=own.strikes[rows], vols=findings.without_contradicted(own.vols)[rows]
        )
        for own in (quotes, known)
    )
    nodes = kept_known.nodes(shared)
    fit = fitted(*in_working_precision((kept, nodes)))
    vols, misses = to_host(without_gradient(fit.vols)), np.zeros(known.vols.shape)
    misses[rows] = without_gradient(fit.misses)

    missed = [(row, column) for row, column in np.argwhere(~(np.abs(misses) <= NOTABLE_MISS)).tolist()]
    moved = sorted({*findings.conflicting, *missed}, key=lambda place: -abs(misses[place]))
    if named := named_quotes(known, moved, misses, "by {:+.4f}"):
        cause = "allow arbitrage" if findings.conflicting else "are too rough for a smooth local volatility"
        warn_caller(f"Quotes{whose} {cause}, and were moved: {named}")
    steepness = Steepness.of(kept_known, to_host(without_gradient(nodes)), vols)
    return LocalFit(kept, nodes, to_host(fit.vols), misses[rows], steepness)


def named_quotes(quotes: Quotes, places: Sequence[Place], figures: Any, wording: str) -> str:
    named = [
        f"that at time {quotes.times[place[0]]:g} and strike {quotes.strikes[place]:g} {wording.format(figures[place])}"
        for place in places[:_MOST_NAMED]
    ]
    return "; ".join(named) + f"; and {len(places) - _MOST_NAMED} more" * (len(places) > _MOST_NAMED)


def _quotes(market: CorrelatedModel, times: Any, strikes: Any, vols: Any) -> Iterator[tuple[Quotes, Array | None]]:
    """Each asset's, with the strikes if all its expiries share them."""
    assets, cash = market.assets, market.cash_dividends
    # A list of rows of strikes is by asset if it has one for each, and otherwise by time.
    rank = 2 if _depth(strikes) == 2 and len(strikes) != assets else 1
    arguments = ("times", times, 1), ("strikes", strikes, rank), ("vols", vols, 2)
    for index, table in enumerate(zip(*(_per_asset(*argument, assets) for argument in arguments), strict=True)):

        def own(values: Any, rank: int, index: int = index) -> Any:
            return values[..., index] if values.ndim > rank else values

        dividend = market.dividend
        dividend = (
            replaced(dividend, values=own(dividend.values, 1)) if isinstance(dividend, Piecewise) else own(dividend, 0)
        )
        paid: Any = (np.zeros(0), np.zeros(0)) if cash is None else (cash.times, own(cash.amounts, 1))
        quotes = Quotes(own(market.spot, 0), *_table(*table), market.rate, dividend, *paid)
        yield quotes, quotes.strikes[0] if _depth(table[1]) == 1 else None


def _table(times: Any, strikes: Any, vols: Any) -> tuple[Array, Array, Array]:
    """Checked, with a row of strikes and one of quotes for each time. Short rows are padded with no quote."""
    times = as_numbers("times", times, 1)
    enforce([positive("times", times), increasing("times", times)])
    if _depth(strikes) < 2:
        shared, vols = as_numbers("strikes", strikes, 1), as_numbers("vols", vols, 2)
        if vols.shape != (len(times), len(shared)):
            refuse("vols", f"of shape (len(times), len(strikes)) = {len(times), len(shared)}", vols.shape)
        enforce([positive("strikes", shared), increasing("strikes", shared)])
        strikes = (jnp if is_traced(shared) else np).tile(shared, (len(times), 1))
    else:
        strikes, vols = _ragged(len(times), strikes, vols)
    xp, quoted = inspectable(vols)
    enforce([positive("vols", xp.where(xp.isnan(quoted), 1, quoted))])
    if xp is not np:
        return times, strikes, vols
    if not len(kept := np.flatnonzero(~np.isnan(quoted).all(axis=1))):
        raise ArgumentError("vols", "must hold a quote", "all are NaN")
    return times[kept], strikes[kept], vols[kept]


def _ragged(count: int, strikes: Any, vols: Any) -> tuple[Any, Any]:
    if len(strikes) != count:
        raise ArgumentError("strikes", f"must be one row, or one for each of the {count} times", f"got {len(strikes)}")
    if _depth(vols) < 2:
        refuse("vols", "a row for each time", vols)
    strikes, vols = (
        [as_numbers(name, row, 1) for row in rows] for name, rows in (("strikes", strikes), ("vols", vols))
    )
    if (found := list(map(len, vols))) != (lengths := list(map(len, strikes))):
        refuse("vols", f"in rows as long as those of `strikes`, {lengths}", found)
    strikes, vols = _stacked(strikes, max(lengths)), _stacked(vols, max(lengths))
    # NaN may pad a row of strikes too, where there is no quote.
    xp, known, quoted = inspectable(strikes, vols)
    is_padding = xp.isnan(known) & xp.isnan(quoted)
    is_rising = xp.diff(known) > 0
    enforce([positive("strikes", xp.where(is_padding, 1, known))])
    enforce([Check("strikes", "increasing", known[:, 1:], is_rising | is_padding[:, 1:] | is_padding[:, :-1])])
    xp = jnp if is_traced(strikes) else np
    return xp.where(xp.isnan(strikes), xp.nanmax(strikes), strikes), vols


def _stacked(rows: Sequence[Array], size: int) -> Array:
    xp: Any = jnp if is_traced(rows) else np
    return xp.stack([xp.pad(row, (0, size - len(row)), constant_values=np.nan) for row in rows])


def _depth(given: Any) -> int:
    """Like `ndim`, for lists whose entries may differ in length."""
    return 1 + _depth(given[0]) if isinstance(given, list | tuple) and given else np.ndim(given)


def _per_asset(name: str, given: Any, rank: int, assets: int) -> Sequence[Any]:
    """One of that rank serves them all. Otherwise there is one for each, of any lengths."""
    if _depth(given) <= rank:
        return [given] * assets
    if len(given) != assets:
        raise ArgumentError(name, f"must be given once, or once for each of the {assets} spots", f"got {len(given)}")
    return given
