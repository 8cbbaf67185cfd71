"""Telling traced values from concrete ones, and bringing the concrete ones to the host."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc.core.jax_internals import Tracer, eval_context

T = TypeVar("T")

NUMPY_TYPES = np.ndarray, np.generic


def is_traced(tree: Any) -> bool:
    return any(issubclass(kind, Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def without_gradient(tree: T) -> T:
    """Hide `tree` from autodiff. Under an eager `jax.grad` this makes it concrete again."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


def map_each(function: Callable[[T], Any], cases: Sequence[T]) -> list[Any]:
    """`function` of each of some cases of one structure. If they are traced, it is compiled only once."""
    if len(cases) < 2 or not is_traced(cases):
        return [function(case) for case in cases]
    results = lax.map(function, jax.tree.map(lambda *rows: jnp.stack(rows), *cases))
    return [jax.tree.map(operator.itemgetter(index), results) for index in range(len(cases))]


def to_host(tree: T) -> T:
    """`tree` in NumPy arrays, unless it is traced."""
    return tree if is_traced(tree) else fetched(tree)


def fetched(tree: T) -> T:
    """`jax.device_get`, at a fraction of its cost on many small arrays, or on a tree that has none to fetch."""
    leaves, structure = jax.tree.flatten(tree)
    remote = [i for i, leaf in enumerate(leaves) if not isinstance(leaf, NUMPY_TYPES) and isinstance(leaf, jax.Array)]
    if not remote:
        return tree
    for index, array in zip(remote, _to_numpy([leaves[index] for index in remote]), strict=True):
        leaves[index] = array
    return jax.tree.unflatten(structure, leaves)


def _to_numpy(arrays: list[Any]) -> list[Any]:
    for array in arrays[1:] if jax.default_backend() != "cpu" else ():
        array.copy_to_host_async()  # The copies then overlap.
    return [(np.asarray if isinstance(array.dtype, np.dtype) else jax.device_get)(array) for array in arrays]


def map_on_host(function: Callable[[T], Any], tree: T) -> Any:
    """`function(tree)`; but directly inside an eager `vmap`, by a call on each concrete element in turn."""
    leaves, structure = jax.tree.flatten(tree)
    traced, batches = [i for i, leaf in enumerate(leaves) if is_traced(leaf)], []
    place = jax.custom_batching.custom_vmap(lambda *_: np.int32(0))

    @place.def_vmap
    def _(size: int, are_batched: list[bool], *arrays: Any) -> tuple[Any, bool]:
        batches.append((size, are_batched, arrays))
        return np.arange(size, dtype=np.int32), True

    # JAX applies the rule at once, and to the whole arrays, unless another transformation stands in the way.
    index = place(*(leaves[i] for i in traced)) if traced else None
    if len(batches) != 1 or is_traced(batches) or not batches[0][0]:
        return function(tree)
    size, are_batched, arrays = fetched(batches[0])

    def element(number: int) -> T:
        own = {i: x[number] if is_batched else x for i, is_batched, x in zip(traced, are_batched, arrays, strict=True)}
        return jax.tree.unflatten(structure, [own.get(i, leaf) for i, leaf in enumerate(leaves)])

    with eval_context():  # Or JAX would not find the programs that it has compiled for calls outside the `vmap`.
        results = [fetched(function(element(number))) for number in range(size)]
    return _taken(jax.tree.map(lambda *rows: np.stack(rows), *results), index)


@jax.jit
def _taken(stacked: Any, index: Any) -> Any:
    return jax.tree.map(lambda rows: rows[index], stacked)


def to_device(tree: T) -> T:
    """`tree` in JAX's arrays, as users get their results."""
    return jax.tree.map(jnp.asarray, tree) if is_traced(tree) else jax.device_put(tree)
