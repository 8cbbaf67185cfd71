"""A Poisson count with the same rank as a given normal, so that shifts and Sobol points act on jumps too."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, ndtri
from jaxtyping import Array, Float

from jaxmc.core.special import polynomial

# Up to this mean, the table covers all but 10⁻¹⁵ of the law. Beyond it, the expansion is off by under 10⁻⁵ of a count.
_LARGE_MEAN = 16.0
_TABLE = 60


class Quantiles(NamedTuple):
    """For each mean, the normals beyond which the count exceeds 0, 1, 2 and so on."""

    mean: Float[Array, "*n"]
    thresholds: Float[Array, "*n _TABLE"]

    @classmethod
    def of(cls, means: Float[Array, " n"]) -> Self:
        counts, mean = np.arange(_TABLE + 1, dtype=means.dtype)[None], means[:, None]
        log_powers = jnp.where(counts > 0, counts * jnp.log(mean), 0)
        chances = jnp.exp(log_powers - mean - gammaln(counts + 1))
        # Each tail is added up from its own end, where the terms are small.
        below, above = lax.cumsum(chances, 1)[:, :-1], lax.cumsum(chances, 1, reverse=True)[:, 1:]
        return cls(means, jnp.where(below < above, 1, -1) * ndtri(jnp.minimum(below, above)))

    def count_at(self, normal: Float[Array, " paths"]) -> Float[Array, " paths"]:
        tabled = sum(jnp.where(normal > self.thresholds[i], 1, 0) for i in range(_TABLE))
        return jnp.where(self.mean > _LARGE_MEAN, _expansion(self.mean, normal), tabled)


def _expansion(mean: Array, normal: Array) -> Array:
    """Giles, "Algorithm 955: approximation of the inverse Poisson cumulative distribution function"."""
    root, square = jnp.sqrt(jnp.maximum(mean, _LARGE_MEAN)), normal * normal
    second = polynomial((1 / 270, 7 / 810, -8 / 405), square) / root - normal * (2 + square) / 72
    return jnp.maximum(jnp.floor(mean + root * normal + (2 + square) / 6 + second / root), 0)
