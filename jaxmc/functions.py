"""Users' functions as pytrees, so that their numbers are traced and what they capture is visible."""

import collections
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr
from jaxtyping import Array

from jaxmc.checks import refuse
from jaxmc.eager import is_traced
from jaxmc.numerics import working_dtype

_REMEMBERED = 256
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()


class Program(eqx.Module):
    """A user's function, traced once. Every array that it holds or closes over is a leaf."""

    jaxpr: Jaxpr = eqx.field(static=True)
    arrays: list[Array]

    @property
    def shape(self) -> tuple[int, ...]:
        result: Any = self.jaxpr.outvars[0].aval
        return result.shape

    def __call__(self, *arguments: Array) -> Array:
        (result,) = eval_jaxpr(self.jaxpr, [], *self.arrays, *arguments)
        return result


class UserFunction(eqx.Module):
    """A plain function or a callable pytree (an Equinox module, a `jax.tree_util.Partial`)."""

    parameters: list[Any]
    skeleton: tuple[Any, tuple[Any, ...]] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        if not callable(function):
            refuse(name, "a function", function)
        leaves, structure = jax.tree.flatten(function)
        leaves = [np.asarray(leaf) if isinstance(leaf, float) else leaf for leaf in leaves]
        self.parameters = [leaf for leaf in leaves if eqx.is_array(leaf)]
        self.skeleton = structure, tuple(None if eqx.is_array(leaf) else _hashable(leaf) for leaf in leaves)
        self.name = name

    def __call__(self, *arguments: Array) -> Array:
        return self._apply(*self.parameters, *arguments)

    def trace(self, *shapes: tuple[int, ...]) -> Program:
        """The function at float arguments of the given shapes.

        The same function gives the same `Program` structure again, and so no new compilation.
        """
        inputs = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in map(jax.typeof, self.parameters)]
        inputs += [jax.ShapeDtypeStruct(shape, working_dtype()) for shape in shapes]
        signature = self.skeleton, tuple(inputs)
        jaxpr, captured = _programs.pop(signature, None) or self._trace(inputs)
        if not is_traced(captured):
            _programs[signature] = jaxpr, captured
            if len(_programs) > _REMEMBERED:
                _programs.popitem(last=False)
        return Program(jaxpr, [*captured, *self.parameters])

    def _trace(self, inputs: list[jax.ShapeDtypeStruct]) -> tuple[Jaxpr, list[Array]]:
        """The function's program, whose first arguments are the arrays that it captured, and those arrays."""
        with jax.default_matmul_precision("highest"):
            closed = jax.make_jaxpr(lambda *arrays: self._apply(*arrays))(*inputs)
        captured = list(closed.consts)
        opened = jax.make_jaxpr(lambda consts, *arrays: eval_jaxpr(closed.jaxpr, consts, *arrays))(captured, *inputs)
        return opened.jaxpr, captured

    def _apply(self, *arrays: Array) -> Array:
        structure, leaves = self.skeleton
        remaining = iter(arrays)
        function = jax.tree.unflatten(structure, [next(remaining) if x is None else x for x in leaves])
        result = function(*remaining)
        if not eqx.is_array_like(result) or jnp.iscomplexobj(result):
            refuse(self.name, "a function that returns one real array or number", result)
        return jnp.asarray(result).astype(working_dtype())


class _ByIdentity:
    """Lets a callable without a hash, such as a plain dataclass, be part of a cache key."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def _hashable(leaf: Any) -> Any:
    return _ByIdentity(leaf) if callable(leaf) and not isinstance(leaf, Hashable) else leaf
