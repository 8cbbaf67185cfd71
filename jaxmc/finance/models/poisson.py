"""A Poisson count with the same rank as a given normal, so that shifts and Sobol points act on jumps too."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.elementary import exp, log, polynomial
from jaxmc.core.quantile import LEAST_TAIL, normal_quantile

# Up to this mean, the table covers all but 10⁻¹⁵ of the law. Beyond it, the expansion is off by under 10⁻⁵ of a count.
_LARGE_MEAN = 16.0
_TABLE = 60
_LOG_FACTORIALS = np.array([math.lgamma(count + 1) for count in range(_TABLE + 1)])


class Quantiles(NamedTuple):
    """For each mean, the normals beyond which the count exceeds 0, 1, 2 and so on."""

    mean: Float[Array, "*n"]
    thresholds: Float[Array, "*n _TABLE"]

    @classmethod
    def of(cls, means: Float[Array, " n"]) -> Self:
        counts, mean = np.arange(_TABLE + 1, dtype=means.dtype)[None], means[:, None]
        log_powers = jnp.where(counts > 0, counts * log(mean), 0)
        chances = exp(log_powers - mean - _LOG_FACTORIALS[None].astype(means.dtype))
        # Each tail is added up from its own end, where the terms are small.
        below, above = lax.cumsum(chances, 1)[:, :-1], lax.cumsum(chances, 1, reverse=True)[:, 1:]
        tail, sign = jnp.minimum(below, above), jnp.where(below < above, -1, 1)
        return cls(means, sign * jnp.where(tail < LEAST_TAIL, np.inf, normal_quantile(tail)))

    def count_at(self, normal: Float[Array, " paths"]) -> Float[Array, " paths"]:
        tabled = sum(jnp.where(normal > self.thresholds[i], 1, 0) for i in range(_TABLE))
        return jnp.where(self.mean > _LARGE_MEAN, _expansion(self.mean, normal), tabled)


def _expansion(mean: Array, normal: Array) -> Array:
    """Giles, "Algorithm 955: approximation of the inverse Poisson cumulative distribution function"."""
    root, square = jnp.sqrt(jnp.maximum(mean, _LARGE_MEAN)), normal * normal
    second = polynomial((1 / 270, 7 / 810, -8 / 405), square) / root - normal * (2 + square) / 72
    return jnp.maximum(jnp.floor(mean + root * normal + (2 + square) / 6 + second / root), 0)
