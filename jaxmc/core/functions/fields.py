"""A user's module as a tree of numbers alone, though it may hold functions too, as a network holds its activations."""

from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.tree_util import Partial

from jaxmc.core.checks import refuse
from jaxmc.core.functions.program import hashable

T = TypeVar("T")


def with_static_functions(module: T, name: str = "") -> T:
    """Each function among its leaves becomes a `Partial`, which is called as before and is no leaf."""

    def held(path: Any, leaf: Any) -> Any:
        if not (eqx.is_array_like(leaf) or callable(leaf)):
            refuse(
                (name + jax.tree_util.keystr(path)).lstrip("."),
                "a number or an array, a function or a network, or else a static field",
                leaf,
            )
        return Partial(hashable(leaf)) if callable(leaf) else leaf

    return jax.tree.map_with_path(held, module)
