"""The prices of calls at every strike, stepped forward in their maturity.

Let M be the spot over its forward without cash dividends. It is a martingale from 1 but for their drops, so the
undiscounted calls c(t, k) = E (M − k)₊ obey the equation of Dupire, "Pricing with a smile":

    ∂c/∂t = ½ σ² k² ∂²c/∂k²,    and at a drop of d,    c(t, k) = c(t−, k + d)
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.elementary import exp, log

_NODES = 241
# That of the two-stage diagonally implicit Runge-Kutta method of second order, which damps a kink at once.
_GAMMA = 1 - 0.5**0.5

Calls = Float[Array, " nodes"]


class StrikeGrid(NamedTuple):
    strikes: Float[Array, " nodes"]

    @classmethod
    def around_one(cls, finest: Array, widest: Array) -> Self:
        """Their logarithms are about evenly spaced up to `finest`, and then ever wider up to `widest`."""
        reach = log(widest / finest + jnp.sqrt((widest / finest) ** 2 + 1))
        growth = exp(reach * np.linspace(-1, 1, _NODES, dtype=reach.dtype))
        return cls(exp(finest * (growth - 1 / growth) / 2))

    def today(self) -> Calls:
        return jnp.maximum(1 - self.strikes, 0)

    def density(self, calls: Calls) -> Float[Array, " nodes"]:
        """∂²c/∂k², which is taken to be 0 at both ends."""
        gaps = jnp.diff(self.strikes)
        return jnp.pad(2 * jnp.diff(jnp.diff(calls) / gaps) / (gaps[:-1] + gaps[1:]), 1)

    def at(self, calls: Calls, strikes: Float[Array, " n"]) -> Float[Array, " n"]:
        """Between the nodes: a straight line, less its sag."""
        above = jnp.clip(jnp.searchsorted(self.strikes, strikes, method="compare_all"), 1, _NODES - 1)
        low, high, density = self.strikes[above - 1], self.strikes[above], self.density(calls)
        # Not `clip`, whose derivative on a node would be a half.
        share = jnp.where(strikes < low, 0, jnp.where(strikes > high, 1, (strikes - low) / (high - low)))
        sag = (high - low) ** 2 * share * (1 - share) * (density[above - 1] + density[above]) / 4
        return calls[above - 1] + share * (calls[above] - calls[above - 1]) - sag

    def diffused(self, calls: Calls, variances: Float[Array, " nodes"]) -> Calls:
        """After a step over which σ² dt is that. Solving for the change, not the result, keeps float32's digits."""
        gaps, rates = jnp.diff(self.strikes), variances * self.strikes**2 / 2
        weights = 2 * _GAMMA * rates[1:-1] / (gaps[:-1] + gaps[1:])
        below, above = jnp.pad(weights / gaps[:-1], 1), jnp.pad(weights / gaps[1:], 1)

        def slope(calls: Calls) -> Calls:
            change = (rates * self.density(calls))[:, None]
            return lax.linalg.tridiagonal_solve(-below, 1 + below + above, -above, change)[:, 0]

        staged = calls + (1 - _GAMMA) * slope(calls)
        return staged + _GAMMA * slope(staged)
