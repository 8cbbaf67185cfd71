"""The running account of a level that each look hits with some chance."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core.numerics import sum_rows


class Hits(NamedTuple):
    chance: Float[Array, " paths"]
    paid: Float[Array, " paths"]
    """The value at time 0 of one unit paid at the first hit."""

    def then(self, chances: Float[Array, "rows paths"], discounts: Float[Array, "#rows #paths"]) -> "Hits":
        """After a look at each row, whose hits are taken to be independent."""
        discount = discounts[0] if len(discounts) == 1 else _weighted_mean(discounts, chances)
        first = (1 - self.chance) * _any_of(chances)
        return Hits(self.chance + first, self.paid + first * discount)


def _any_of(chances: Float[Array, "rows paths"]) -> Float[Array, " paths"]:
    """1 − Π(1 − chance), by halves, in a form that keeps a small chance exact."""
    while len(chances) > 1:
        half = len(chances) // 2
        first, second, odd = chances[:half], chances[half : 2 * half], chances[2 * half :]
        chances = jnp.concatenate([first + (1 - first) * second, odd])
    return chances[0]


def _weighted_mean(values: Array, weights: Array) -> Array:
    """The floor keeps the derivative finite in float32."""
    return sum_rows(values * (weights + 1e-15)) / sum_rows(weights + 1e-15)
