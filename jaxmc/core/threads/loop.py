"""The loop over a path's steps on an accelerator, and its derivatives."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxmc.core import hardware
from jaxmc.core.jax_internals import eval_jaxpr
from jaxmc.core.threads.kernel import ThreadKernel
from jaxmc.core.threads.scalars import NotPerPathError

Step = Callable[[Any, Any], Any]


def scan_in_threads(step: Step, state: Any, rows: Any, paths: int, is_forward: bool = False) -> Any:
    """The last state of a `lax.scan`, whose arrays have an axis of so many `paths`.

    It is left to XLA's loop if the step is not arithmetic on each path alone. So is a derivative, unless it
    `is_forward` and will never be transposed.
    """
    (state, structure), (rows, row_structure) = jax.tree.flatten(state), jax.tree.flatten(rows)

    def flat(state: list[Array], row: list[Array]) -> list[Array]:
        return jax.tree.leaves(step(structure.unflatten(state), row_structure.unflatten(row)))

    closed = jax.make_jaxpr(flat)(state, [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in rows])
    loop = _TracedLoop(closed.jaxpr, paths, is_forward)
    return structure.unflatten(_scanned(loop, list(closed.consts), state, rows))


class _TracedLoop(NamedTuple):
    jaxpr: Any
    paths: int
    is_forward: bool

    def step(self, constants: list[Array], state: list[Array], row: list[Array]) -> list[Array]:
        return eval_jaxpr(self.jaxpr, constants, *state, *row)

    def by_xla(self, constants: list[Array], state: list[Array], rows: list[Array]) -> list[Array]:
        # For a derivative, an accelerator is faster to repeat a step than to keep all that was in it.
        step = jax.checkpoint(lambda state, row: (self.step(constants, state, row), None), prevent_cse=False)
        return lax.scan(step, state, rows)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _scanned(loop: _TracedLoop, constants: list[Array], state: list[Array], rows: list[Array]) -> list[Array]:
    if hardware.platform() == "gpu" and loop.paths >= hardware.MIN_CHUNK and len(rows[0]) > 1:
        with contextlib.suppress(NotPerPathError):
            return ThreadKernel(loop.jaxpr, loop.paths, constants, state, rows).run()
    return loop.by_xla(constants, state, rows)


@functools.partial(_scanned.defjvp, symbolic_zeros=True)
def _scanned_jvp(loop: _TracedLoop, primals: Any, tangents: Any) -> Any:
    in_constants, in_state, in_rows = ([None if isinstance(x, SymbolicZero) else x for x in own] for own in tangents)
    if not loop.is_forward:
        return _jvp(loop.by_xla, primals, (in_constants, in_state, in_rows))
    constants, state, rows = primals
    in_state = [
        jnp.zeros_like(x) if move is None and _is_float(x) else move for x, move in zip(state, in_state, strict=True)
    ]

    def step(pair: Any, row: Any) -> Any:
        after, moves = _jvp(loop.step, (constants, pair[0], row[0]), (in_constants, pair[1], row[1]))
        return after, [move if _is_float(x) else None for x, move in zip(after, moves, strict=True)]

    end, moves = scan_in_threads(step, (state, in_state), (rows, in_rows), loop.paths, is_forward=True)
    return end, [
        np.zeros(x.shape, jax.dtypes.float0) if move is None else move for x, move in zip(end, moves, strict=True)
    ]


def _jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """`jax.jvp`, in which a tangent may be None."""
    leaves, structure = jax.tree.flatten(tuple(primals))
    moves = {i: move for i, move in enumerate(structure.flatten_up_to(tuple(tangents))) if move is not None}

    def moved(own: dict[int, Array]) -> Any:
        return function(*structure.unflatten(own.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(moved, ({i: leaves[i] for i in moves},), (moves,))


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, np.floating)
