"""Unbiased resampling schemes, as in Douc, Cappé and Moulines, "Comparison of resampling schemes for particle
filtering". Each gives particle i an expected number of copies in proportion to its weight, and none if that is 0.
From the weights of all the particles, it finds the ancestors of one device's shard.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmc.population.noise import Words, uniforms
from jaxmc.population.shard import Shard

Weights = Float[Array, " particles"]
Ancestors = Int[Array, " size"]


def quantiles(weights: Float[Array, " n"], levels: Float[Array, " m"], method: str = "scan") -> Int[Array, " m"]:
    """The index at which the cumulated share of `weights` passes each of `levels`, which lie in [0, 1]."""
    # A parallel cumulated sum can step up or down by a rounding error even where the weight is 0.
    cumulated = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    below_total = cumulated[-1] * (1 - np.finfo(weights.dtype).eps)
    return jnp.searchsorted(cumulated, jnp.minimum(levels * cumulated[-1], below_total), side="right", method=method)


def multinomial(words: Words, weights: Weights, shard: Shard) -> Ancestors:
    return quantiles(weights, uniforms(words, shard))


def stratified(words: Words, weights: Weights, shard: Shard) -> Ancestors:
    return _in_strata(weights, uniforms(words, shard), shard)


def systematic(words: Words, weights: Weights, shard: Shard) -> Ancestors:
    return _in_strata(weights, uniforms(words, Shard(1)), shard)


def residual(words: Words, weights: Weights, shard: Shard) -> Ancestors:
    """The whole part of each expected number of copies for certain, and the rest by multinomial draws."""
    expected = weights * (len(weights) / weights.sum())
    certain = jnp.cumsum(expected.astype(np.int32))
    places = shard.places.astype(certain.dtype)
    # Rounding can leave a place to fill when no fraction is left.
    fractions = jnp.where((expected % 1).max() > 0, expected % 1, weights)
    by_chance = multinomial(words, fractions, shard)
    return jnp.where(places < certain[-1], jnp.searchsorted(certain, places, "right"), by_chance)


def _in_strata(weights: Weights, offsets: Float[Array, " #size"], shard: Shard) -> Ancestors:
    return quantiles(weights, (shard.places.astype(weights.dtype) + offsets) / len(weights))


SCHEMES: dict[str, Callable[[Words, Weights, Shard], Ancestors]] = {
    scheme.__name__: scheme for scheme in (multinomial, systematic, stratified, residual)
}
