"""The risk of trades under stochastic-local volatility. Its fit has no derivative, so it is done again in each case."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmc.book.amounts import Amount, total
from jaxmc.book.market.curves import ZeroCurves, summed
from jaxmc.book.market.leverage import FitBump, ParticleFit
from jaxmc.book.programs import Pricer
from jaxmc.book.reading.contracts import Terms
from jaxmc.book.reading.trades import Trade
from jaxmc.book.routes import Cases, OwnPaths, ValueChanges
from jaxmc.book.structures import Structure
from jaxmc.book.valuation import Valuation
from jaxmc.core.results.status import Status

# The changes in value under these other keys show the noise of a fit.
_OTHER_KEYS = FitBump(seed=1), FitBump(seed=2)
# The bump of the spot, in standard deviations up to the maturity; and the most, as a share of it.
_SPOT_BUMP, _LARGEST_BUMP = 0.35, 1 / 16
# That of the quotes is this share of the lowest; and that of the date, of the time to the first expiry or dividend.
_VOL_BUMP, _RATE_BUMP, _TIME_BUMP = 0.1, 0.005, 0.25
# Over these multiples of the spot's bump, the weights of a first and of a second derivative: of fourth order, and of
# second. This share of their known faults counts as the bias of the higher.
_MULTIPLES, _LEFTOVER = (-2, -1, 1, 2), 0.25
_FIRST, _SECOND = np.array([[[1, -8, 8, -1], [0, -6, 6, 0]], [[-1, 16, 16, -1], [0, 12, 12, 0]]]) / 12
# The relative bias of the other central differences.
_CENTRAL_BIAS = 0.005


class RefittedPaths(OwnPaths):
    """`shocker` is the pricer whose valuations can be compared."""

    has_derivatives = False

    def __init__(self, structure: Structure, pricer: Pricer, shocker: Pricer, seed: int) -> None:
        super().__init__(structure, pricer, seed)
        self._shocked = OwnPaths(structure, shocker, seed)

    def valued(self, trades: Sequence[Trade], with_greeks: bool) -> list[Valuation]:
        pairs = zip(trades, super().valued(trades, with_greeks), strict=True)
        return [self._with_quotes_fixed(trade, own) if own.greeks else own for trade, own in pairs]

    def changes(self, trades: Sequence[Trade], samples: Sequence[int], cases: Cases) -> list[ValueChanges]:
        """The error of each allows for the noise of its fit, which all the trades on the name have in common."""
        results = []
        for trade in trades:
            moved = cases(terms := trade.terms, trade)
            is_refitted = np.array([own["leverage"] != terms["leverage"] for own in moved])
            every = [*moved, *(refitted(terms, bump) for bump in _OTHER_KEYS if is_refitted.any())]
            [(amounts, doubts)] = self._shocked.changes([trade], [0], lambda *_, every=every: every)
            others, own = amounts.value[len(moved) :], amounts.at(slice(len(moved)))
            noise = is_refitted * np.sqrt((others**2).sum() / len(_OTHER_KEYS))
            own = own._replace(stderr=np.hypot(own.stderr, noise), bias=np.hypot(own.bias, noise))
            results.append(ValueChanges(own, doubts[: len(moved)]))
        return results

    def _with_quotes_fixed(self, trade: Trade, held: Valuation) -> Valuation:
        """`held` has the Greeks under a fixed leverage. Delta, gamma and theta gain what the leverage adds to them."""
        sizes = _sizes(trade.terms["leverage"].particles, trade.terms["maturity"])
        others = {field: getattr(sizes, field) for field in ("vol", "rate", "elapsed")}
        bumps = [FitBump(spot=multiple * sizes.spot) for multiple in _MULTIPLES]
        bumps += [FitBump(**{field: sign * size}) for field, size in others.items() for sign in (-1, 1)]
        cases = [refitted(trade.terms, own) for own in bumps]
        cases += [own | {"leverage": trade.terms["leverage"]} for own in cases[: len(_MULTIPLES)]]
        [(changes, doubts)] = self.changes([trade], [0], lambda *_: cases)

        def combined(weights: Any, first: int = 0) -> Amount:
            return total(changes.at(first + place).times(weight) for place, weight in enumerate(weights))

        greeks = []
        for own, (higher, lower) in zip(held.greeks, (_FIRST / sizes.spot, _SECOND / sizes.spot**2), strict=False):
            fixed, differenced = Amount.of(own), combined(higher, len(bumps))
            gap = combined(higher - lower).value - combined(higher - lower, len(bumps)).value
            # A level among the bumps spoils the differences under a fixed leverage too, and there it shows.
            bias = _LEFTOVER * math.hypot(gap, fixed.value - differenced.value)
            greeks.append(total([fixed, combined(higher), differenced.times(-1), Amount(0.0, bias, bias)]))
        for place, size in enumerate(others.values()):
            greeks.append(combined(np.array([-0.5, 0.5]) / size, len(_MULTIPLES) + 2 * place).widened(_CENTRAL_BIAS))
        greeks[-1] = total([greeks[-1], Amount.of(held.greeks[-1])])
        # Quotes that a fit misses stop only the trades that rest on them, as they do for a price.
        statuses = [int(held.status), *(own for own in Status if str(own) in doubts)]
        status = next((own for own in statuses if own != Status.OK), Status.OK)
        return held._replace(greeks=[greek[:3] for greek in greeks], status=np.int32(status))


def refitted(terms: Terms, bump: FitBump) -> Terms:
    """A quanto's `rate` is that of its payments, which the fit does not read."""
    if bump.rate:
        rate = terms["rate"]
        is_curve = isinstance(rate, ZeroCurves)
        rate = dataclasses.replace(rate, each=(summed(rate.each[0], bump.rate),)) if is_curve else rate + bump.rate
        terms, bump = terms | {"rate": rate}, bump._replace(rate=0.0) if "fx_vol" in terms else bump
    return terms | {"spot": terms["spot"] + bump.spot, "leverage": terms["leverage"].bumped(bump)}


def _sizes(fit: ParticleFit, maturity: float) -> FitBump:
    """The spot's is a power of two, so that trades share their fits."""
    local, spot = fit.local, fit.local.carry.spot
    share = min(_SPOT_BUMP * local.vols.at(maturity, spot) * math.sqrt(max(maturity, 1e-3)), _LARGEST_BUMP)
    first = min([local.vols.times[0], *local.carry.cash.times[:1]])
    vol = _VOL_BUMP * np.nanmin(local.quotes.vols)
    return FitBump(spot * 2.0 ** math.floor(math.log2(share)), float(vol), _RATE_BUMP, float(_TIME_BUMP * first))
