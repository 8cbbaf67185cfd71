"""A loop over steps that runs inside one kernel.

XLA's own loops launch a kernel for each iteration, and pass the state through memory. Unrolling them takes seconds to
compile. But XLA gives each window of a `reduce_window` to one thread, which goes through it in order. So a window of
all the steps, reduced by the step itself, is the loop that a CUDA programmer would write.

XLA does not promise that order. Each thread therefore checks it, and would end with a state of NaN.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxmc.core import hardware
from jaxmc.core.jax_internals import eval_jaxpr
from jaxmc.core.threads.scalars import (
    Entry,
    NotPerPathError,
    Outside,
    PathIndex,
    Primitive,
    Rewriter,
    Scalar,
    filled,
    in_order,
)

Step = Callable[[Any, Any], Any]

# Each number that a thread reads is one of the kernel's results too, and a kernel takes at most about 500 pointers.
_MOST_SLOTS = 400
# Two neighbouring paths share a random counter, so a thread takes both, if they have up to so many numbers each.
_MOST_PAIRED = 40


def scan_in_threads(step: Step, state: Any, rows: Any, paths: int, is_forward: bool = False) -> Any:
    """The last state of a `lax.scan`, whose arrays have an axis of so many `paths`.

    It is left to XLA's loop if the step is not arithmetic on each path alone. So is a derivative, unless it
    `is_forward` and will never be transposed.
    """
    (state, structure), (rows, row_structure) = jax.tree.flatten(state), jax.tree.flatten(rows)

    def flat(state: list[Array], row: list[Array]) -> list[Array]:
        return jax.tree.leaves(step(structure.unflatten(state), row_structure.unflatten(row)))

    closed = jax.make_jaxpr(flat)(state, [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in rows])
    loop = _Loop(closed.jaxpr, paths, is_forward)
    return structure.unflatten(_scanned(loop, list(closed.consts), state, rows))


class _Loop(NamedTuple):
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
def _scanned(loop: _Loop, constants: list[Array], state: list[Array], rows: list[Array]) -> list[Array]:
    if hardware.platform() == "gpu" and loop.paths >= hardware.MIN_CHUNK and len(rows[0]) > 1:
        with contextlib.suppress(NotPerPathError):
            return _Kernel(loop, constants, state, rows).run()
    return loop.by_xla(constants, state, rows)


@functools.partial(_scanned.defjvp, symbolic_zeros=True)
def _scanned_jvp(loop: _Loop, primals: Any, tangents: Any) -> Any:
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


@dataclasses.dataclass(frozen=True)
class _State:
    """The source that is entry `index` of one of the state's arrays."""

    leaf: int
    index: int


class _Kernel:
    """The reduction has a slot for each number that a thread reads. Those of the state accumulate it too."""

    def __init__(self, loop: _Loop, constants: list[Array], state: list[Array], rows: list[Array]) -> None:
        self._paths, self._steps, self._state, rewriter = loop.paths, len(rows[0]), state, Rewriter(loop.paths)
        before = [
            filled(rewriter.narrowed(x.shape), lambda index, leaf=leaf: Scalar(_State(leaf, index)))
            for leaf, x in enumerate(state)
        ]

        def outside(row: list[Array]) -> list[list[Array | None]]:
            inputs = [*(Outside(x, False) for x in constants), *before, *(Outside(x, True) for x in row)]
            open_jaxpr = loop.jaxpr.replace(constvars=[], invars=[*loop.jaxpr.constvars, *loop.jaxpr.invars])
            after = map(rewriter.scalars, rewriter.call(open_jaxpr, inputs))
            self._after = {_State(leaf, i): x for leaf, own in enumerate(after) for i, x in enumerate(own.flat)}
            return [
                [self._by_entry(x.array) if x.varies == wanted else None for x in rewriter.outside] for wanted in (1, 0)
            ]

        varying, fixed = jax.vmap(outside, out_axes=[0, None])(rows)
        self._arrays = [own if other is None else other[None] for own, other in zip(varying, fixed, strict=True)]
        self._order = in_order(list(self._after.values()))
        sources = [x.operation for x in self._order if not x.operands]
        self._entries = list(dict.fromkeys(source for source in sources if isinstance(source, Entry)))
        own = len(self._after) + sum(self._arrays[entry.array].shape[2] > 1 for entry in self._entries)
        is_drawing = any(isinstance(source, PathIndex) for source in sources)
        self._lanes = 2 if is_drawing and own <= _MOST_PAIRED and self._paths % 2 == 0 else 1
        if len(self._after) + len(self._entries) > _MOST_SLOTS:
            raise NotPerPathError

    def _by_entry(self, array: Any) -> Array:
        """With a row for each entry, and a column for each path or one for all."""
        if self._paths not in array.shape:
            return jnp.reshape(array, (-1, 1))
        return jnp.moveaxis(array, array.shape.index(self._paths), -1).reshape(-1, self._paths)

    def run(self) -> list[Array]:
        shape, slots = (self._steps, self._paths // self._lanes), {}
        starts = [self._by_entry(x)[None] for x in self._state]
        for source, table, index in (*((x, starts[x.leaf], x.index) for x in self._after), *self._packed()):
            is_shared = table.shape[2] == 1
            for lane in range(1 if is_shared and isinstance(source, Entry) else self._lanes):
                limits = len(table), index + 1, table.shape[2]
                part = lax.slice(table, (0, index, 0 if is_shared else lane), limits, (1, 1, self._lanes))
                slots[source, lane] = lax.broadcast_in_dim(lax.squeeze(part, [1]), shape, (0, 1))
        inputs = lax.broadcasted_iota(np.int32, shape, 0), lax.broadcasted_iota(np.uint32, shape, 1), *slots.values()
        places = {key: place for place, key in enumerate(slots, 2)}
        zeros = tuple(x.dtype.type(0) for x in inputs)
        totals = lax.reduce_window(inputs, zeros, functools.partial(self._step, places), (shape[0], 1), (1, 1), "VALID")

        def ended(leaf: int, like: Array) -> Array:
            entries = [_State(leaf, index) for index in range(starts[leaf].shape[1])]
            lanes = [jnp.concatenate([totals[places[own, lane]] for own in entries]) for lane in range(self._lanes)]
            lanes = [jnp.where(totals[0] == self._steps, x, np.nan) if _is_float(like) else x for x in lanes]
            # A choice fuses with whatever reads it, whereas a stack would take kernels of its own.
            is_first = lax.broadcasted_iota(np.int32, (*lanes[0].shape, self._lanes), 2) == 0
            table = jnp.where(is_first, lanes[0][..., None], lanes[-1][..., None]).reshape(-1, self._paths)
            if self._paths not in like.shape:
                return table[..., :1].reshape(like.shape)
            axis = like.shape.index(self._paths)
            return jnp.moveaxis(table.reshape(*like.shape[:axis], *like.shape[axis + 1 :], self._paths), -1, axis)

        return [ended(leaf, like) for leaf, like in enumerate(self._state)]

    def _packed(self) -> list[tuple[Entry, Array, int]]:
        """Each entry's table and its row there. The numbers that all paths share are joined, and worked out once."""
        groups: dict[Any, list[int]] = {}
        for place in dict.fromkeys(entry.array for entry in self._entries):
            array = self._arrays[place]
            groups.setdefault((len(array), array.dtype) if array.shape[2] == 1 else place, []).append(place)
        found = {}
        for places in groups.values():
            table, first = jnp.concatenate([self._arrays[place] for place in places], axis=1), 0
            table = lax.optimization_barrier(table) if table.shape[2] == 1 else table
            for place in places:
                found[place], first = (table, first), first + self._arrays[place].shape[1]
        return [(entry, found[entry.array][0], found[entry.array][1] + entry.index) for entry in self._entries]

    def _step(self, places: dict[Any, int], totals: Sequence[Array], inputs: Sequence[Array]) -> tuple[Array, ...]:
        (number, thread), results = inputs[:2], list(totals)
        results[0] = lax.select(lax.eq(totals[0], number), lax.add(number, np.int32(1)), np.int32(-1))
        is_first, known = lax.eq(number, np.int32(0)), dict[Any, Any]()

        def once(operation: Callable[..., Any], *operands: Any) -> Any:
            key = operation, *((x.dtype, x.tobytes()) if isinstance(x, np.generic) else id(x) for x in operands)
            if key not in known:
                known[key] = operation(*operands)
            return known[key]

        def value_of(scalar: Scalar, lane: int, values: dict[Scalar, Any]) -> Any:
            source = scalar.operation
            if self._lanes == 2 and _halves_index(scalar):
                return once(_path_index, thread, np.uint32(1), np.uint32(0), scalar.operands[0].operation.dtype.type(0))
            if scalar.operands:
                return once(source, *(values[operand] for operand in scalar.operands))
            if isinstance(source, PathIndex):
                return once(_path_index, thread, np.uint32(self._lanes), np.uint32(lane), source.dtype.type(0))
            if isinstance(source, np.generic):
                return source
            place = places.get((source, lane)) or places[source, 0]
            return (
                inputs[place] if isinstance(source, Entry) else once(lax.select, is_first, inputs[place], totals[place])
            )

        for lane in range(self._lanes):
            values: dict[Scalar, Any] = {}
            for scalar in self._order:
                values[scalar] = value_of(scalar, lane, values)
            for source, scalar in self._after.items():
                results[places[source, lane]] = values[scalar]
        return tuple(results)


def _path_index(thread: Array, lanes: Any, lane: Any, like: Any) -> Array:
    return lax.convert_element_type(lax.add(lax.mul(thread, lanes), lane), like.dtype)


def _halves_index(scalar: Scalar) -> bool:
    """Both of a thread's paths then give the same number, and share all that follows from it."""
    if not (isinstance(scalar.operation, Primitive) and scalar.operation.primitive is lax.shift_right_logical_p):
        return False
    index, bits = (operand.operation for operand in scalar.operands)
    return isinstance(index, PathIndex) and isinstance(bits, np.generic) and bool(bits == 1)
