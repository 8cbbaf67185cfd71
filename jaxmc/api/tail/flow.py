"""Control flow that stays in Python while values are concrete, so that the learner between the steps runs eagerly."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc.core.tracing import fetched, is_traced, to_host

S = TypeVar("S")
T = TypeVar("T")


def repeat(step: Callable[[S, T | None], tuple[S, T, Any]], state: S) -> tuple[S, T]:
    """Apply `step(state, found) -> (state, found, again)` until `again` is false.

    The first `found` is None, or zeros if `state` is traced, so that the step is compiled once.
    """
    if is_traced(state):
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, state, None)[1])
        return lax.while_loop(lambda carry: carry[2], lambda carry: step(*carry[:2]), (state, blank, np.True_))[:2]
    state, found, again = to_host(step(state, None))
    while again:
        state, found, again = to_host(step(state, found))
    return state, found


def choose(condition: Any, if_true: T, if_false: T) -> T:
    if is_traced(condition):
        return jax.tree.map(lambda first, second: jnp.where(condition, first, second), if_true, if_false)
    return if_true if condition else if_false


def map_rows(function: Callable[[Any], T], rows: Any, is_concrete: bool) -> T:
    """`lax.map`."""
    if not is_concrete:
        return lax.map(function, rows)
    leaves, structure = jax.tree.flatten(rows)
    results = [fetched(function(jax.tree.unflatten(structure, row))) for row in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)
