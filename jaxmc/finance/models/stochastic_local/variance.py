"""A step of Heston's model in which a leverage multiplies the asset's volatility."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core.numerics import safe_sqrt
from jaxmc.finance.models.heston import Heston
from jaxmc.finance.models.quadratic_exponential import TINY, Reversion, Transition

_Row = Float[Array, " paths"]

# The growth of S over a step has a mean, to correct by, while xi × dt × the coefficient of v′ in log S is below this.
_MOST_TILT = 0.75


class LeveredMove(NamedTuple):
    """Given the next `variance`, the change in log S beyond its carry is normal."""

    variance: _Row
    mean: _Row
    deviation: _Row


class LeveredStep(NamedTuple):
    """Andersen's QE step, with the leverage L held at its value at the start. The asset stays an exact martingale."""

    reversion: Reversion
    kappa: Array
    theta: Array
    xi: Array
    rho: Array
    dt: Array

    @classmethod
    def of(cls, heston: Heston, dt: Float[Array, "*steps"]) -> Self:
        """With a row for each step."""
        numbers = jnp.broadcast_arrays(heston.kappa, heston.theta, heston.xi, heston.rho, dt)
        return cls(Reversion.of(heston.kappa, heston.theta, dt), *numbers)

    def mean_variance(self, variance: Array) -> Array:
        return variance + self.reversion.pull * (self.theta - variance)

    def deviation(self, before: _Row, after: _Row) -> _Row:
        """Of log S at a leverage of 1, given the variance at both ends."""
        return safe_sqrt((self.dt / 2 - self.rho**2 * self.reversion.end_weight) * (before + after))

    def move(self, variance: _Row, leverage: _Row, normal: _Row) -> LeveredMove:
        _, slope, base, end_weight = self.reversion
        mean, deviation = self.mean_variance(variance), jnp.sqrt(slope * variance + base)
        # xi times the coefficient of v′ in the logarithm of the expected growth of S.
        tilt = leverage * self.rho * (1 + (self.kappa - leverage * self.xi * self.rho / 2) * end_weight)
        tilt = jnp.minimum(tilt, _MOST_TILT / jnp.maximum(self.xi * self.dt, 1e-6))
        after, exponent = Transition(mean, self.xi * deviation / (mean + TINY), tilt * deviation).draw(normal)
        deviation = leverage * self.deviation(variance, after)
        return LeveredMove(after, exponent - deviation**2 / 2, deviation)
