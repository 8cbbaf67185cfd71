"""The base of the modules that the engine calls most, and a search among nested modules."""

from typing import Any, TypeVar

import equinox as eqx
import jax

T = TypeVar("T")


class FastModule(eqx.Module):
    """Equinox wraps a method in a new module whenever it is looked up, which is a third of a short call's time."""

    __getattribute__ = object.__getattribute__


def instances_in(tree: Any, kind: type[T]) -> list[T]:
    """The outermost nodes of that class in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]
