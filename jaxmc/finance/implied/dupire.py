"""The prices of options at every strike, stepped forward in their maturity.

Measure the spot in units of its forward without cash dividends, and add back the dividends D paid so far, in the same
units. The sum Y is a martingale from 1, so the undiscounted calls c(t, y) = E (Y − y)₊ obey the equation of Dupire,
"Pricing with a smile":

    ∂c/∂t = ½ σ² (y − D)₊² ∂²c/∂y²

What is stored is the time value c − (1 − y)₊, which keeps the digits of far puts in float32.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.elementary import exp

# Odd, so that the kink at 1 is a node. So many leave an error of about a basis point of volatility.
_NODES = 241
# That of the two-stage diagonally implicit Runge-Kutta method of second order, which damps a kink at once.
_GAMMA = 1 - 0.5**0.5

TimeValues = Float[Array, " nodes"]


class StrikeGrid(NamedTuple):
    strikes: Float[Array, " nodes"]

    @classmethod
    def around_one(cls, finest: Array, widest: Array) -> Self:
        """Their logarithms are about evenly spaced up to `finest`, and then ever wider up to `widest`."""
        places = jnp.arcsinh(widest / finest) * np.linspace(-1, 1, _NODES, dtype=finest.dtype)
        return cls(exp(finest * jnp.sinh(places)))

    def density(self, values: TimeValues) -> Float[Array, " nodes"]:
        """∂²c/∂y², which is taken to be 0 at both ends."""
        gaps, kink = jnp.diff(self.strikes), (np.arange(1, _NODES - 1) == _NODES // 2).astype(values.dtype)
        return jnp.pad(2 * (jnp.diff(jnp.diff(values) / gaps) + kink) / (gaps[:-1] + gaps[1:]), 1)

    def at(self, values: TimeValues, strikes: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Between the nodes: a straight line, less its sag."""
        # The slope of a time value jumps at 1, where this takes the same side as `moneyness`.
        above = jnp.clip(jnp.searchsorted(self.strikes, strikes, "right", method="compare_all"), 1, _NODES - 1)
        low, high, density = self.strikes[above - 1], self.strikes[above], self.density(values)
        # Not `clip`, whose derivative on a node would be a half.
        share = jnp.where(strikes < low, 0, jnp.where(strikes > high, 1, (strikes - low) / (high - low)))
        sag = (high - low) ** 2 * share * (1 - share) * (density[above - 1] + density[above]) / 4
        return values[above - 1] + share * (values[above] - values[above - 1]) - sag

    def diffused(self, values: TimeValues, variances: Float[Array, " nodes"]) -> TimeValues:
        """After a step that adds those variances to Y. Solving for the change, not the result, keeps more digits."""
        gaps = jnp.diff(self.strikes)
        weights = _GAMMA * variances[1:-1] / (gaps[:-1] + gaps[1:])
        below, above = jnp.pad(weights / gaps[:-1], 1), jnp.pad(weights / gaps[1:], 1)

        def slope(values: TimeValues) -> TimeValues:
            change = (variances / 2 * self.density(values))[:, None]
            return lax.linalg.tridiagonal_solve(-below, 1 + below + above, -above, change)[:, 0]

        staged = values + (1 - _GAMMA) * slope(values)
        return staged + _GAMMA * slope(staged)
