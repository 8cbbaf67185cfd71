"""Partial derivatives in some leaves of a pytree, as arrays."""

import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.jax_internals import with_tangent
from jaxmc.core.numerics import take_rows, working_dtype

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

    jax.eval_shape(lambda point: jax.vjp(probe, point)[0], point)
    return tuple(found)


def over_rows(function: Callable[[Any], T], rows: Any) -> T:
    if (count := len(jax.tree.leaves(rows)[0])) <= 3 * _PASSES_AT_ONCE:
        return jax.vmap(function)(rows)
    places = np.minimum(np.arange(count + -count % _PASSES_AT_ONCE), count - 1)
    return take_rows(lax.map(function, take_rows(rows, places), batch_size=_PASSES_AT_ONCE), slice(count))


def in_turn(function: Callable[[Any], T], rows: Any) -> T:
    """For passes over the same paths. One fills a CPU's cache, and an accelerator needs several to be busy."""
    return lax.map(function, rows) if hardware.on_cpu() else over_rows(function, rows)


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


def partials(
    function: Callable[[T], Array], tree: T, orders: tuple[Positions, ...], directions: Array | None = None
) -> Array:
    """The derivatives in the leaves `orders[0]`, then those of these in `orders[1]`, and so on. Each adds a last axis.

    Given `directions`, the first is taken along those alone, by forward mode.
    """
    if not orders:
        return function(tree)

    def lower(moves: Array) -> Array:
        return partials(function, displaced(tree, orders[-1], moves), orders[:-1], directions)

    count = coordinates(tree, orders[-1])
    if len(orders) > 1:
        return slopes_along(lower, jnp.eye(count, dtype=working_dtype()))
    return gradients(lower, count) if directions is None else slopes_along(lower, directions)
