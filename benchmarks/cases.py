"""The contracts that every peer prices. Peers take all of these numbers at run time."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self


class Caplet(NamedTuple):
    """A caplet on the CIR short rate, by Euler's scheme with full truncation and the trapezoid rule."""

    r0: float
    kappa: float
    theta: float
    vol: float
    strike: float
    maturity: float
    notional: float
    steps: int

    @property
    def normals(self) -> int:
        return self.steps


class Basket(NamedTuple):
    """A call on the mean of Black-Scholes assets, knocked out if one is at or below its level after any step."""

    spots: tuple[float, ...]
    levels: tuple[float, ...] | None
    vol: float
    rate: float
    correlation: float
    strike: float
    maturity: float
    steps: int

    @property
    def normals(self) -> int:
        return self.steps * len(self.spots)

    def increments(self) -> tuple[float, float, float]:
        """A log price moves by drift + own × zᵢ + common × Σz: a common correlation needs no matrix product."""
        dt, assets = self.maturity / self.steps, len(self.spots)
        own = math.sqrt(1 - self.correlation)
        common = (math.sqrt(1 + (assets - 1) * self.correlation) - own) / assets
        return (self.rate - self.vol**2 / 2) * dt, self.vol * dt**0.5 * own, self.vol * dt**0.5 * common

    def log_levels(self) -> list[float]:
        """Watching log returns spares an exponential per step."""
        if self.levels is None:
            return [-1e30] * len(self.spots)
        return [math.log(level / spot) for level, spot in zip(self.levels, self.spots, strict=True)]

    @property
    def discount(self) -> float:
        return math.exp(-self.rate * self.maturity)


Case = Caplet | Basket

CASES: dict[str, Case] = {
    "caplet": Caplet(0.08, 0.2, 0.08, 0.02, 0.08, 1.0, 1000.0, 299),
    "basket": Basket((50.0,) * 40, None, 0.2, 0.05, 0.2, 50.0, 1.0, 1),
    "barrier basket": Basket(
        (50.0, 40.0, 60.0, 30.0, 20.0), (40.0, 30.0, 45.0, 20.0, 10.0), 0.2, 0.05, 0.3, 50.0, 2.0, 24
    ),
}


class Quote(NamedTuple):
    price: float
    stderr: float

    @classmethod
    def of_sums(cls, total: float, squares: float, paths: int) -> Self:
        mean = float(total) / paths
        return cls(mean, math.sqrt((float(squares) / paths - mean**2) / paths))


Pricer = Callable[[int], Quote]
