"""The loop over a path's steps on an accelerator, and its derivatives."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Int32

from jaxmc.core import hardware
from jaxmc.core.jax_internals import eval_jaxpr
from jaxmc.core.numerics import row_of
from jaxmc.core.threads.kernel import ThreadKernel
from jaxmc.core.threads.scalars import NotPerPathError


def scan_in_threads(
    step: Callable[[Any, Any], Any], state: Any, rows: Any, paths: int, count: Int32[Array, ""] | None = None
) -> Any:
    """The last state of a `lax.scan`, whose arrays have an axis of so many `paths`.

    It is left to XLA's loop unless the step is arithmetic on each path alone. Given a `count`, it takes only so many
    rows. Its derivatives are then forward ones, and run in threads too. Without one they are XLA's, in either mode.
    """
    (state, structure), (rows, row_structure) = jax.tree.flatten(state), jax.tree.flatten(rows)

    def flat(state: list[Array], row: list[Array]) -> list[Array]:
        return jax.tree.leaves(step(structure.unflatten(state), row_structure.unflatten(row)))

    closed = jax.make_jaxpr(flat)(state, [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in rows])
    return structure.unflatten(_scanned(closed.jaxpr, paths, count, list(closed.consts), state, rows))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _scanned(jaxpr: Any, paths: int, count: Any, *inputs: list[Array]) -> list[Array]:
    if hardware.platform() == "gpu" and paths >= hardware.MIN_CHUNK and len(inputs[2][0]) > 1:
        with contextlib.suppress(NotPerPathError):
            return ThreadKernel(jaxpr, paths, count, *inputs).run()
    return _by_xla(jaxpr, count, *inputs)


def _by_xla(jaxpr: Any, count: Any, constants: list[Array], state: list[Array], rows: list[Array]) -> list[Array]:
    step = functools.partial(_stepped, jaxpr, constants)
    if count is not None:
        return lax.fori_loop(np.int32(0), count, lambda i, state: step(state, row_of(rows, i)), state)
    # For a derivative, an accelerator is faster to repeat a step than to keep all that was in it.
    return lax.scan(jax.checkpoint(lambda *pair: (step(*pair), None), prevent_cse=False), state, rows)[0]


def _stepped(jaxpr: Any, constants: list[Array], state: list[Array], row: list[Array]) -> list[Array]:
    return eval_jaxpr(jaxpr, constants, *state, *row)


@functools.partial(_scanned.defjvp, symbolic_zeros=True)
def _scanned_jvp(jaxpr: Any, paths: int, primals: Any, tangents: Any) -> Any:
    count, constants, state, rows = primals
    in_constants, in_state, in_rows = ([None if type(x) is SymbolicZero else x for x in own] for own in tangents[1:])
    if count is None:
        return _jvp(functools.partial(_by_xla, jaxpr, None), primals[1:], (in_constants, in_state, in_rows))

    def of_floats(arrays: list[Array], moves: list[Any], otherwise: Callable[[Array], Any] = lambda _: None) -> Any:
        moves = [jnp.zeros_like(x) if move is None else move for x, move in zip(arrays, moves, strict=True)]
        return [move if x.dtype.kind == "f" else otherwise(x) for x, move in zip(arrays, moves, strict=True)]

    def step(pair: Any, row: Any) -> Any:
        moved = _jvp(functools.partial(_stepped, jaxpr), (constants, pair[0], row[0]), (in_constants, pair[1], row[1]))
        return moved[0], of_floats(*moved)

    end, moves = scan_in_threads(step, (state, of_floats(state, in_state)), (rows, in_rows), paths, count)
    return end, of_floats(end, moves, lambda x: np.zeros(x.shape, jax.dtypes.float0))


def _jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """`jax.jvp`, in which a tangent may be None."""
    leaves, structure = jax.tree.flatten(tuple(primals))
    moves = {i: move for i, move in enumerate(structure.flatten_up_to(tuple(tangents))) if move is not None}

    def moved(own: dict[int, Array]) -> Any:
        return function(*structure.unflatten(own.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(moved, ({i: leaves[i] for i in moves},), (moves,))
