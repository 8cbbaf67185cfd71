"""Users' functions of pytrees, traced into programs on flat vectors."""

import inspect
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxmc.core.checks import refuse
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.jax_internals import Jaxpr
from jaxmc.core.numerics import working_dtype
from jaxmc.population.noise import as_key
from jaxmc.population.space import Space, flatten

_ANY_KEY = np.zeros(2, np.uint32)
_results: weakref.WeakKeyDictionary[Jaxpr, Space] = weakref.WeakKeyDictionary()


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
    function = as_pytree(name, function)
    flat = _OnVectors(function, _code_in(function), name, spaces, _ANY_KEY if random else None)
    program = UserFunction(name, flat).trace(*((space.size,) for space in spaces))
    if program.jaxpr not in _results:
        vectors = (jax.ShapeDtypeStruct((space.size,), working_dtype()) for space in spaces)
        _results[program.jaxpr] = Space.of(jax.eval_shape(lambda *xs: flat.unflattened(*xs), *vectors))
    # The key is the last of the program's arrays, so leaving it out makes it the first argument.
    return Program(program.jaxpr, program.arrays[:-1], program.may_jump) if random else program, _results[program.jaxpr]


def trace_density(name: str, function: Any, *spaces: Space) -> Program:
    """A log density, as a program whose result has shape (1,)."""
    program, result = trace(name, function, *spaces)
    if result.size != 1:
        raise ArgumentError(name, "must return one number for one particle", f"got {result}")
    return program


class _OnVectors(eqx.Module):
    function: Callable[..., Any]
    code: list[Any]
    """As leaves, these are watched for a change in the variables that they read."""
    name: str = eqx.field(static=True)
    spaces: tuple[Space, ...] = eqx.field(static=True)
    key: Any

    def unflattened(self, *vectors: Array) -> Any:
        keys = () if self.key is None else (as_key(self.key),)
        result = self.function(*keys, *(space.unflatten(x) for space, x in zip(self.spaces, vectors, strict=True)))
        leaves = jax.tree.leaves(result)
        if not all(eqx.is_array_like(x) and not jnp.iscomplexobj(x) for x in leaves) or not sum(map(np.size, leaves)):
            refuse(self.name, "a function that returns real numbers, in an array or a pytree of arrays", result)
        return jax.tree.map(jnp.asarray, result)

    def __call__(self, *vectors: Array) -> Array:
        return flatten(self.unflattened(*vectors))


def _code_in(tree: Any) -> list[Any]:
    """The functions behind the nodes of `tree`, which flattening hides."""
    code = []

    def visit(node: Any) -> bool:
        if isinstance(node, Fixed | Partial):
            code.append(node.function if isinstance(node, Fixed) else node.func)
        else:
            methods = (getattr(type(node), name, None) for name in ("__call__", "sample", "log_prob"))
            code.extend(filter(inspect.isfunction, methods))
        return False

    jax.tree.leaves(tree, is_leaf=visit)
    return code
