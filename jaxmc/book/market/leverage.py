"""The leverage of a stochastic-local volatility, which is fitted once for all the trades on a name."""

import dataclasses
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn, Self

import jax
import numpy as np

from jaxmc.book.market.curves import summed
from jaxmc.book.market.quoted import Derived, MarketMove, MarketTerm
from jaxmc.book.market.surfaces import Calibration
from jaxmc.core.checks import replaced, unchecked
from jaxmc.finance.implied.arbitrage import LARGEST_REPAIR
from jaxmc.finance.implied.calibration import importance
from jaxmc.finance.implied.surface import LocalFit
from jaxmc.finance.models.heston import Heston
from jaxmc.finance.models.stochastic_local.particles import PARTICLES, FittedLeverage, leverage_with_misses


class FitBump(NamedTuple):
    """What is added to the spot, to every quote, to the rate and to today's date; and another key of the particles."""

    spot: float = 0.0
    vol: float = 0.0
    rate: float = 0.0
    elapsed: float = 0.0
    seed: int = 0


class ParticleFit(Derived):
    """To the local volatility `local`, under Heston's `variance`. It is done when first asked for.

    Every fit has the same key, and one in a moved market keeps the time grid of its `origin`. So paths stay close.
    """

    def __init__(
        self, local: Calibration, variance: dict[str, float], origin: Self | None = None, bump: FitBump | None = None
    ) -> None:
        self.local, self._variance, self._origin, self._bump = local, variance, origin, bump or FitBump()
        self._lock = threading.Lock()
        self._bumped: dict[FitBump, ParticleFit] = {FitBump(): self}
        self._result: tuple[FittedLeverage, np.ndarray] | None = None

    def moved(self, move: MarketMove) -> "ParticleFit":
        local, variance = move(self.local), move(before := tuple(self._variance.values()))
        if local is self.local and variance is before:
            return self
        return ParticleFit(local, dict(zip(self._variance, variance, strict=True)), self)

    def bumped(self, bump: FitBump) -> "ParticleFit":
        if bump not in self._bumped:
            local = self.local.at(self.local.carry.spot + bump.spot)
            if bump.vol:
                local = MarketMove({entry.line: bump.vol for row in local.vols.rows for entry in row})(local)
            if bump.rate:
                carry = local.carry._replace(rate=summed(local.carry.rate, bump.rate))
                local = Calibration(local.name, local.vols, carry, local.nodes)
            self._bumped.setdefault(bump, ParticleFit(local, self._variance, self, bump))
        return self._bumped[bump]

    def fit(self) -> tuple[FittedLeverage, np.ndarray]:
        """With its miss of each quote, less what the particles' noise explains."""
        with self._lock:
            self._result = self._result or self._fitted()
        return self._result

    @property
    def is_strained(self) -> bool:
        """Whether it misses its quotes by more than a repair may."""
        return bool((self.fit()[1] * importance(self.local.quotes.scores()) > LARGEST_REPAIR).any())

    def _fitted(self) -> tuple[FittedLeverage, np.ndarray]:
        local, elapsed = self.local, self._bump.elapsed
        (vols, misses), quotes = local.fit(), local.quotes
        if elapsed:
            vols, quotes = vols + elapsed * local.slopes().time, quotes.after(np.float64(elapsed))  # pyright: ignore[reportArgumentType]
        # The particles take the forwards from the quotes. A bad number is refused later, with its trade.
        heston = unchecked(Heston, **vars(Heston(1, 0, 0, 0, 0, 0)) | jax.tree.map(np.float64, self._variance))
        surface = LocalFit(quotes, local.nodes, vols, misses, local.steepness())
        leverage, _, excess = leverage_with_misses(heston, surface, jax.random.key(self._bump.seed), PARTICLES)
        cuts = leverage.cuts if self._origin is None else self._origin.fit()[0].cuts
        return replaced(leverage, times=leverage.times + elapsed, cuts=cuts), excess


@dataclasses.dataclass(frozen=True)
class Leverage(MarketTerm):
    particles: ParticleFit

    @property
    def shape(self) -> tuple[int, ...]:
        """Its trades are never stacked."""
        return ()

    def numbers(self, with_greeks: bool) -> FittedLeverage:
        return self.particles.fit()[0]

    def parts(self, in_numbers: Any) -> Iterator[NoReturn]:
        raise TypeError("A fit by particles has no derivative")

    def bumped(self, bump: FitBump) -> "Leverage":
        return Leverage(self.particles.bumped(bump))
