"""Unbiased resampling schemes, as in Douc, Cappé and Moulines, "Comparison of resampling schemes for particle
filtering". Each gives particle i an expected number of copies in proportion to its weight, and none if that is 0.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmc.population import sums
from jaxmc.population.noise import Words, uniforms

Weights = Float[Array, " particles"]
Ancestors = Int[Array, " particles"]


def quantiles(weights: Float[Array, " n"], levels: Float[Array, " m"], method: str = "scan") -> Int[Array, " m"]:
    """The index at which the cumulated share of `weights` passes each of `levels`, which lie in [0, 1]."""
    # A parallel cumulated sum can step up or down by a rounding error even where the weight is 0.
    cumulated = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    below_total = cumulated[-1] * (1 - np.finfo(weights.dtype).eps)
    return jnp.searchsorted(cumulated, jnp.minimum(levels * cumulated[-1], below_total), side="right", method=method)


def multinomial(words: Words, weights: Weights) -> Ancestors:
    return quantiles(weights, uniforms(words, len(weights)))


def stratified(words: Words, weights: Weights) -> Ancestors:
    return _in_strata(weights, uniforms(words, len(weights)))


def systematic(words: Words, weights: Weights) -> Ancestors:
    return _in_strata(weights, uniforms(words, 1))


def residual(words: Words, weights: Weights) -> Ancestors:
    """The whole part of each expected number of copies for certain, and the rest by multinomial draws."""
    expected = weights * (len(weights) / sums.total(weights))
    certain = jnp.cumsum(expected.astype(np.int32))
    places = jnp.arange(len(weights), dtype=certain.dtype)
    # Rounding can leave a place to fill when no fraction is left.
    fractions = jnp.where(sums.largest(expected % 1) > 0, expected % 1, weights)
    return jnp.where(places < certain[-1], jnp.searchsorted(certain, places, "right"), multinomial(words, fractions))


def _in_strata(weights: Weights, offsets: Float[Array, " #particles"]) -> Ancestors:
    return quantiles(weights, (jnp.arange(len(weights), dtype=weights.dtype) + offsets) / len(weights))


SCHEMES: dict[str, Callable[[Words, Weights], Ancestors]] = {
    scheme.__name__: scheme for scheme in (multinomial, systematic, stratified, residual)
}
