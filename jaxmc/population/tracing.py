"""Users' functions of pytrees, traced into programs on flat vectors."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxmc.core.checks import refuse, replaced
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import Program, UserFunction
from jaxmc.population.noise import as_key
from jaxmc.population.space import Space, flatten

_ANY_KEY = np.zeros(2, np.uint32)


class Fixed(eqx.Module):
    """A callable that is not a pytree, as a pytree without leaves."""

    function: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def as_pytree(name: str, function: Any) -> Callable[..., Any]:
    """`function` in a form that can be an argument or a result of `jax.jit`."""
    if not callable(function):
        refuse(name, "a function", function)
    return Fixed(function) if jax.tree_util.all_leaves([function]) else function


def trace(name: str, function: Any, *spaces: Space, random: bool = False) -> tuple[Program, Space]:
    """`function`, with a vector for each argument and for its result, and the layout of that result.

    If it is `random`, its first argument is a key, which the program takes as two words.
    """
    layouts: list[Space] = []

    def on_vectors(function: Callable[..., Any], words: list[Any], *vectors: Array) -> Array:
        result = function(*map(as_key, words), *(space.unflatten(x) for space, x in zip(spaces, vectors, strict=True)))
        leaves = jax.tree.leaves(result)
        if not all(eqx.is_array_like(x) and not jnp.iscomplexobj(x) for x in leaves) or not sum(map(np.size, leaves)):
            refuse(name, "a function that returns real numbers, in an array or a pytree of arrays", result)
        result = jax.tree.map(jnp.asarray, result)
        layouts.append(Space.of(result))
        return flatten(result)

    flat = Partial(on_vectors, as_pytree(name, function), [_ANY_KEY] if random else [])
    program = UserFunction(name, flat).trace(*((space.size,) for space in spaces))
    # The key is the last of the program's arrays, so leaving it out makes it the first argument.
    return replaced(program, arrays=program.arrays[:-1]) if random else program, layouts[0]


def trace_density(name: str, function: Any, *spaces: Space) -> Program:
    """A log density, as a program whose result has shape (1,)."""
    program, result = trace(name, function, *spaces)
    if result.size != 1:
        raise ArgumentError(name, "must return one number for one particle", f"got {result}")
    return program
