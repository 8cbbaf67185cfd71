"""Telling traced values from concrete ones, and bringing the concrete ones to the host."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxmc.core.jax_internals import Tracer

T = TypeVar("T")

NUMPY_TYPES = np.ndarray, np.generic


def is_traced(tree: Any) -> bool:
    return any(issubclass(kind, Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def without_gradient(tree: T) -> T:
    """Hide `tree` from autodiff. Under an eager `jax.grad` this makes it concrete again."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


def to_host(tree: T) -> T:
    """`tree` in NumPy arrays, unless it is traced."""
    return tree if is_traced(tree) else fetched(tree)


def fetched(tree: T) -> T:
    """`jax.device_get`, at a fraction of its cost on many small arrays, or on a tree that has none to fetch."""
    leaves, structure = jax.tree.flatten(tree)
    remote = [i for i, leaf in enumerate(leaves) if not isinstance(leaf, NUMPY_TYPES) and isinstance(leaf, jax.Array)]
    if remote and jax.default_backend() != "cpu":
        return jax.device_get(tree)
    for index in remote:
        leaves[index] = (np.asarray if isinstance(leaves[index].dtype, np.dtype) else jax.device_get)(leaves[index])
    return jax.tree.unflatten(structure, leaves) if remote else tree
