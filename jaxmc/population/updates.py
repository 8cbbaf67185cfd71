"""How one iteration's particles set the next iteration's mixture."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core.numerics import safe_ratio, sum_rows
from jaxmc.population.shard import Shard

UPDATES = "kl", "variance", "h-entropy"
Scores = Float[Array, " particles"]


def scores(
    update: str, weights: Scores, terms: Float[Array, "rows particles"], normalised: bool, shard: Shard
) -> tuple[Scores, Scores]:
    """The say of each particle in the mixture weights, and in the locations and scales. `terms` is ωh.

    Locations and scales follow the h-entropy under "variance" too. Matching moments under squared weights
    would reflect a location about its optimum for ever.
    """
    if update == "kl":
        return weights, weights
    if not normalised:
        terms = terms - safe_ratio(shard.total(terms), shard.total(weights))[:, None] * weights[None]
    squares = sum_rows(safe_ratio(terms, shard.largest(jnp.abs(terms)).max()) ** 2)
    return squares if update == "variance" else jnp.sqrt(squares), jnp.sqrt(squares)


def next_weights(
    weights: Float[Array, " kernels"], earned: Float[Array, " kernels"], floor: Float[Array, ""]
) -> Float[Array, " kernels"]:
    """Each kernel's part of `earned`, on top of `floor`. If those are all 0, nothing was learned."""
    return jnp.where(earned.sum() > 0, floor + (1 - len(weights) * floor) * earned / earned.sum(), weights)
