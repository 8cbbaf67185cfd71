"""A script's arithmetic, on Python's floats and on JAX's arrays. A truth value is the number 0 or 1."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.core.elementary import exp, log

COMPARISONS = "greater", "at_least"
FLAG_OPERATIONS = (*COMPARISONS, "and", "or", "not")


class Operation(NamedTuple):
    on_floats: Callable[..., Any]
    on_arrays: Callable[..., Array]


def _alike(function: Callable[..., Any]) -> Operation:
    return Operation(function, function)


def _comparison(holds: Callable[..., Any]) -> Operation:
    return Operation(holds, lambda left, right: holds(left, right).astype(left.dtype))


def select(flag: Array, if_so: Array, otherwise: Array) -> Array:
    return jnp.where(flag > 0, if_so, otherwise)


def share(chance: Any, amount: Array) -> Array:
    """Their product. An amount that has no chance may be NaN, as in a branch that is not taken."""
    return chance * jnp.where(chance > 0, amount, 0)


# The logical operations are linear in each operand, so they serve the chances of independent events too.
OPERATIONS = {
    "add": _alike(operator.add),
    "subtract": _alike(operator.sub),
    "multiply": _alike(operator.mul),
    "divide": _alike(operator.truediv),
    "negate": _alike(operator.neg),
    "power": Operation(math.pow, jnp.power),
    "square": _alike(lambda x: x * x),
    "floor": Operation(math.floor, jnp.floor),
    "exp": Operation(math.exp, exp),
    "log": Operation(math.log, log),
    "sqrt": Operation(math.sqrt, jnp.sqrt),
    "min": Operation(min, jnp.minimum),
    "max": Operation(max, jnp.maximum),
    "greater": _comparison(operator.gt),
    "at_least": _comparison(operator.ge),
    "and": _alike(operator.mul),
    "or": _alike(lambda left, right: left + right - left * right),
    "not": _alike(lambda flag: 1 - flag),
    "select": Operation(lambda flag, if_so, otherwise: if_so if flag else otherwise, select),
}
ARITIES = dict.fromkeys(OPERATIONS, 2) | {"select": 3}
ARITIES |= dict.fromkeys(("negate", "square", "floor", "exp", "log", "sqrt", "not"), 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def confined(name: str, *operands: Array) -> Array:
    """An operation whose derivative is 0 wherever it would not be finite.

    Both branches of an `if` are computed. In reverse mode, a NaN in the one that is not taken would spread to all.
    """
    return OPERATIONS[name].on_arrays(*operands)


@confined.defjvp
def _confined_jvp(name: str, operands: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    function, operands = OPERATIONS[name].on_arrays, tuple(jnp.broadcast_arrays(*operands))
    result, pull_back = jax.vjp(function, *operands)
    slopes = (jnp.where(jnp.isfinite(slope), slope, 0) for slope in pull_back(jnp.ones_like(result)))
    return result, functools.reduce(jnp.add, map(jnp.multiply, slopes, tangents))
