"""Partial derivatives of a sum over draws. Each chunk is differentiated on its own, so none is kept."""

import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxmc.core.count import Count
from jaxmc.core.jax_internals import with_tangent
from jaxmc.core.numerics import Compensated, working_dtype
from jaxmc.engine.jobs import Job, Sums
from jaxmc.engine.sampler import Draws, noise_of

T = TypeVar("T")

Positions = tuple[int, ...]
"""Of some of a pytree's leaves. Their entries, end to end, are the coordinates of a derivative."""

# Passes that run side by side share their work, and each takes its own memory.
_PASSES_AT_ONCE = 8


def flattened(tree: Any, positions: Positions) -> Float[Array, " coordinates"]:
    leaves, dtype = jax.tree.leaves(tree), working_dtype()
    return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(leaves[i]).astype(dtype) for i in positions)])


def coordinates(tree: Any, positions: Positions) -> int:
    leaves = jax.tree.leaves(tree)
    return sum(math.prod(np.shape(leaves[i])) for i in positions)


def displaced(tree: T, positions: Positions, moves: Float[Array, " coordinates"]) -> T:
    leaves, structure = jax.tree.flatten(tree)
    ends = itertools.accumulate(math.prod(np.shape(leaves[i])) for i in positions)
    for i, (start, end) in zip(positions, itertools.pairwise([0, *ends]), strict=True):
        leaf = jnp.asarray(leaves[i])
        leaves[i] = leaf + moves[start:end].reshape(leaf.shape).astype(leaf.dtype)
    return jax.tree.unflatten(structure, leaves)


def dependents(function: Callable[[Array], Any], point: Array) -> Positions:
    """The leaves of `function(point)` that autodiff finds to depend on the point."""
    found: list[int] = []

    def probe(point: Array) -> Array:
        return with_tangent(jnp.zeros(()), function(point), lambda *given: found.extend(given[-1]))

    jax.eval_shape(lambda point: jax.jvp(probe, (point,), (point,)), point)
    return tuple(found)


def over_rows(function: Callable[[Array], Array], rows: Array) -> Array:
    if len(rows) <= 2 * _PASSES_AT_ONCE:
        return jax.vmap(function)(rows)
    padded = jnp.pad(rows, [(0, -len(rows) % _PASSES_AT_ONCE), (0, 0)], mode="edge")
    return lax.map(function, padded, batch_size=_PASSES_AT_ONCE)[: len(rows)]


def slopes_along(function: Callable[[Array], Array], directions: Float[Array, "directions coordinates"]) -> Array:
    """The derivatives at 0 by forward mode, along a last axis."""
    rows = over_rows(lambda direction: jax.jvp(function, (jnp.zeros_like(direction),), (direction,))[1], directions)
    return jnp.moveaxis(rows, 0, -1)


def gradients(function: Callable[[Array], Array], size: int) -> Array:
    """The same in every coordinate, by reverse mode."""
    value, pull_back = jax.vjp(function, jnp.zeros(size, working_dtype()))
    if not value.ndim:
        return pull_back(jnp.ones_like(value))[0]
    return over_rows(lambda row: pull_back(row)[0], jnp.eye(len(value), dtype=value.dtype))


class SumPartials(Job):
    """The derivatives of the sum of `varied(noise)` × weight, on noise that is drawn for the integrand and held fixed.

    Attributes:
        orders: the leaves of `varied` in which the first derivative is taken, then the second, and so on. Each adds an
            axis to the sum.
        directions: if given, the first derivative is taken along these alone.
    """

    varied: Any
    orders: tuple[Positions, ...] = eqx.field(static=True)
    directions: Float[Array, "directions coordinates"] | None

    def empty(self) -> Sums:
        sizes = [coordinates(self.varied, positions) for positions in self.orders]
        sizes[0] = sizes[0] if self.directions is None else len(self.directions)
        return Sums(Compensated.of(jnp.zeros((*self.integrand.outputs, *sizes), working_dtype())))

    def tally(self, first: Count, size: UInt32[Array, ""]) -> Sums:
        values, is_wanted = self.values(first), jnp.arange(self.chunk, dtype=size.dtype) < size

        def derivative(varied: Any, order: int) -> Array:
            if not order:
                terms = values(varied)
                return jnp.where(jnp.broadcast_to(is_wanted, terms.shape), terms, 0).sum(axis=-1)

            def lower(moves: Array) -> Array:
                return derivative(displaced(varied, positions, moves), order - 1)

            count = coordinates(varied, positions := self.orders[order - 1])
            if order > 1:
                return slopes_along(lower, jnp.eye(count, dtype=working_dtype()))
            return gradients(lower, count) if self.directions is None else slopes_along(lower, self.directions)

        return Sums(Compensated.of(derivative(self.varied, len(self.orders))))

    def values(self, first: Count) -> Callable[[Any], Float[Array, "*outputs chunk"]]:
        """The chunk's weighted values, as a function of `varied`."""
        # A backward pass keeps every step anyway, and is slow to compile if the generator is fused in.
        group, root_weight = noise_of(self.sampler, self.integrand, self.stream, first, self.chunk)  # pyright: ignore[reportArgumentType]
        noise = group[0] if len(group) == 1 else jnp.concatenate(list(group), axis=1)
        return lambda varied: Draws.grouped(varied(noise), len(group))._replace(root_weight=root_weight).values
