"""Code that is written once, and runs in NumPy when its inputs are concrete and in XLA when they are traced.

XLA spends about 15 ms compiling each small operation, and fitting a pilot and judging a run have a hundred of them.
Doing those on the host halves the time of a first eager call. Nothing else is written this way, as `make lint`
checks: paths are always simulated by XLA.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc.core.tracing import NUMPY_TYPES, fetched, is_traced

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def array_library(*trees: Any) -> Any:
    """`jax.numpy` if anything in `trees` is traced, and NumPy if not."""
    for tree in trees:
        if not isinstance(tree, NUMPY_TYPES) and is_traced(tree):
            return jnp
    return np


def jit_if_traced(function: F) -> F:
    """Compile a function that is written against `array_library` only if an argument is traced."""
    jitted = jax.jit(function)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if is_traced(arguments):
            return jitted(*arguments)
        with np.errstate(all="ignore"):  # As in JAX, a branch of `where` that is not taken may be NaN.
            return function(*fetched(arguments))

    return cast(F, run)


def cond(xp: Any, condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond` for the array library `xp`."""
    if xp is jnp:
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def scan(xp: Any, body: Callable[[T, Any], tuple[T, Any]], state: T, rows: Any) -> tuple[T, Any]:
    """`lax.scan` for the array library `xp`."""
    if xp is jnp:
        return lax.scan(body, state, rows)
    outputs = []
    for index in range(len(jax.tree.leaves(rows)[0])):
        state, output = body(state, jax.tree.map(operator.itemgetter(index), rows))
        outputs.append(output)
    return state, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def while_loop(xp: Any, condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` for the array library `xp`."""
    if xp is jnp:
        return lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def repeat(step: Callable[[T, Any], tuple[T, Any, Any]], state: T) -> tuple[T, Any]:
    """Apply `step(state, found) -> (state, found, again)` until `again` is false.

    The first `found` is None, or zeros if `state` is traced, so that the step is compiled once.
    """
    xp = array_library(state)
    found = None if xp is np else jax.tree.map(jnp.zeros_like, jax.eval_shape(step, state, None)[1])
    return while_loop(xp, lambda carry: carry[2], lambda carry: step(*carry[:2]), (state, found, np.True_))[:2]


def switch(xp: Any, index: Any, branches: Sequence[Callable[[], T]]) -> T:
    """`lax.switch` for the array library `xp`."""
    return lax.switch(index, branches) if xp is jnp else branches[index]()
