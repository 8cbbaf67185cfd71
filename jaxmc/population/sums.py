"""Every sum and maximum over the particles, which lie along the last axis."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from jaxmc.numerics import matmul


def total(terms: Float[Array, "*rows particles"]) -> Float[Array, "*rows"]:
    return terms.sum(axis=-1)


def largest(terms: Shaped[Array, "*rows particles"]) -> Shaped[Array, "*rows"]:
    return terms.max(axis=-1)


def products(left: Float[Array, "a particles"], right: Float[Array, "b particles"]) -> Float[Array, "a b"]:
    return matmul(left, right.T)


def halves(terms: Float[Array, "*rows particles"]) -> Float[Array, "*rows 2 half"]:
    """The particles in two halves. If their number is odd, a 0 fills up the second."""
    *rows, particles = terms.shape
    return jnp.pad(terms, [*((0, 0) for _ in rows), (0, particles % 2)]).reshape(*rows, 2, -1)


def peaks(sizes: Float[Array, "*rows particles"], most: int) -> Float[Array, "*rows groups"]:
    """The largest of each of up to `most` groups of numbers that are not negative."""
    *rows, particles = sizes.shape
    groups = min(most, particles)
    return largest(jnp.pad(sizes, [*((0, 0) for _ in rows), (0, -particles % groups)]).reshape(*rows, groups, -1))
