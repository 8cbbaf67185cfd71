"""A user's module as a tree of numbers alone, though it may hold functions too, as a network holds its activations."""

from typing import Any, Generic, TypeVar

import equinox as eqx
import jax

from jaxmc.core.checks import refuse
from jaxmc.core.functions.program import hashable

T = TypeVar("T")


class Functions(eqx.Module, Generic[T]):
    """The functions among a module's leaves. They are part of the compiled program."""

    leaves: tuple[Any, ...] = eqx.field(static=True)
    """Each function at its place, and otherwise None."""

    def restored(self, numbers: T) -> T:
        leaves, structure = jax.tree.flatten(numbers, is_leaf=_is_none)
        pairs = zip(leaves, self.leaves, strict=True)
        return jax.tree.unflatten(structure, [leaf if function is None else function for leaf, function in pairs])


def split_functions(module: T) -> tuple[T, Functions[T]]:
    """The module with None in place of each function, and those functions."""
    for path, leaf in jax.tree.leaves_with_path(module):
        if not (eqx.is_array_like(leaf) or callable(leaf)):
            name = jax.tree_util.keystr(path).lstrip(".")
            refuse(name, "a number or an array, a function or a network, or else a static field", leaf)
    leaves, structure = jax.tree.flatten(module, is_leaf=_is_none)
    numbers = jax.tree.unflatten(structure, [None if callable(leaf) else leaf for leaf in leaves])
    return numbers, Functions(tuple(hashable(leaf) if callable(leaf) else None for leaf in leaves))


def _is_none(node: Any) -> bool:
    return node is None
