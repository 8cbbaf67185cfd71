"""Several levels, each of which is hit with some chance."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core.numerics import sum_rows


def any_hit(chances: Float[Array, "rows paths"], discounts: Float[Array, "#rows #paths"]) -> tuple[Array, Array]:
    """The chance that any row is hit, taking them to be independent, and the mean discount at such a hit."""
    return any_of(chances), discounts[0] if len(discounts) == 1 else _weighted_mean(discounts, chances)


def any_of(chances: Float[Array, "rows paths"]) -> Float[Array, " paths"]:
    """1 − Π(1 − chance), by halves, in a form that keeps a small chance exact."""
    while len(chances) > 1:
        half = len(chances) // 2
        first, second, odd = chances[:half], chances[half : 2 * half], chances[2 * half :]
        chances = jnp.concatenate([first + (1 - first) * second, odd])
    return chances[0]


def _weighted_mean(values: Array, weights: Array) -> Array:
    """The floor keeps the derivative finite in float32."""
    return sum_rows(values * (weights + 1e-15)) / sum_rows(weights + 1e-15)
