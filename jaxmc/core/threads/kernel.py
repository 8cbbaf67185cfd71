"""A loop over steps that runs inside one kernel.

XLA's own loops launch a kernel for each iteration, and pass the state through memory. Unrolling them takes seconds to
compile. But XLA gives each window of a `reduce_window` to one thread, which goes through it in order. So a window of
all the steps, reduced by the step itself, is the loop that a CUDA programmer would write.

XLA does not promise that order. Each thread therefore checks it, and would otherwise end with a state of NaN.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Shaped

from jaxmc.core.threads.scalars import (
    AppliedPrimitive,
    NotPerPathError,
    Outside,
    OutsideEntry,
    PathIndex,
    Rewriter,
    Scalar,
    filled,
    in_order,
)

# A kernel takes at most about 500 pointers, and each slot needs one.
_MOST_SLOTS = 400
# Two neighbouring paths share a random counter, so a thread takes both, if each has up to so many numbers of its own.
_MOST_PAIRED = 40

Table = Shaped[Array, "#steps entries #paths"]


@dataclasses.dataclass(frozen=True)
class _StateEntry:
    leaf: int
    index: int


class ThreadKernel:
    """The loop of `jaxpr`, which maps constants, a state and a row to the next state. It may raise `NotPerPathError`.

    The reduction has a slot for each number that a thread reads, and those of the state accumulate it too. A thread's
    lanes are its paths.
    """

    _after: dict[_StateEntry, Scalar]

    def __init__(self, jaxpr: Any, paths: int, count: Any, *inputs: list[Array]) -> None:
        constants, state, rows = inputs
        self._paths, self._steps, self._state, rewriter = paths, len(rows[0]), state, Rewriter(paths)
        before = [
            filled(rewriter.narrowed(x.shape), lambda index, leaf=leaf: Scalar(_StateEntry(leaf, index)))
            for leaf, x in enumerate(state)
        ]
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])

        def outside(row: list[Array], number: Array) -> list[list[Any]]:
            operands = [*(Outside(x, False) for x in constants), *before, *(Outside(x, True) for x in row)]
            after = map(rewriter.scalars, rewriter.call(jaxpr, operands))
            if count is not None:  # A window has a fixed length, so the steps beyond the count are taken and undone.
                is_real = Outside(number < count, True)
                after = [rewriter.each(lax.select, is_real, *pair) for pair in zip(after, before, strict=True)]
            self._after = {_StateEntry(leaf, i): x for leaf, own in enumerate(after) for i, x in enumerate(own.flat)}
            return [
                [self._by_entry(x.array) if x.varies == varies else None for x in rewriter.outside]
                for varies in (True, False)
            ]

        varying, fixed = jax.vmap(outside, out_axes=[0, None])(rows, jnp.arange(self._steps, dtype=np.int32))
        self._tables: list[Any] = [x if own is None else own[None] for x, own in zip(varying, fixed, strict=True)]
        self._order = in_order(list(self._after.values()))
        sources = [x.operation for x in self._order if not x.operands]
        self._entries = list(dict.fromkeys(source for source in sources if isinstance(source, OutsideEntry)))
        own = len(self._after) + sum(not _is_shared(self._tables[entry.array]) for entry in self._entries)
        is_drawing = any(isinstance(source, PathIndex) for source in sources)
        self._lanes = 2 if is_drawing and own <= _MOST_PAIRED and paths % 2 == 0 else 1
        if len(self._after) + len(self._entries) > _MOST_SLOTS:
            raise NotPerPathError

    def run(self) -> list[Array]:
        shape, slots = (self._steps, self._paths // self._lanes), {}
        for source, table, index in self._sources():
            for lane in range(1 if _is_shared(table) and isinstance(source, OutsideEntry) else self._lanes):
                first, limits = (0, index, 0 if _is_shared(table) else lane), (len(table), index + 1, table.shape[2])
                part = lax.squeeze(lax.slice(table, first, limits, (1, 1, self._lanes)), [1])
                slots[source, lane] = lax.broadcast_in_dim(part, shape, (0, 1))
        inputs = lax.broadcasted_iota(np.int32, shape, 0), lax.broadcasted_iota(np.uint32, shape, 1), *slots.values()
        places = {key: place for place, key in enumerate(slots, 2)}
        zeros, step = tuple(x.dtype.type(0) for x in inputs), functools.partial(self._step, places)
        totals = lax.reduce_window(inputs, zeros, step, (self._steps, 1), (1, 1), "VALID")

        def ended(leaf: int, like: Array) -> Array:
            entries = [entry for entry in self._after if entry.leaf == leaf]
            lanes = [jnp.concatenate([totals[places[own, lane]] for own in entries]) for lane in range(self._lanes)]
            if jnp.issubdtype(like.dtype, np.floating):
                lanes = [jnp.where(totals[0] == self._steps, table, np.nan) for table in lanes]
            # A choice fuses with whatever reads it, whereas a stack would take kernels of its own.
            is_first = lax.broadcasted_iota(np.int32, (*lanes[0].shape, self._lanes), 2) == 0
            return self._shaped(jnp.where(is_first, lanes[0][..., None], lanes[-1][..., None]), like.shape)

        return [ended(leaf, like) if like.size else like for leaf, like in enumerate(self._state)]

    def _by_entry(self, array: Any) -> Shaped[Array, "entries #paths"]:
        if self._paths not in array.shape:
            return jnp.reshape(array, (-1, 1))
        return jnp.moveaxis(array, array.shape.index(self._paths), -1).reshape(-1, self._paths)

    def _shaped(self, entries: Shaped[Array, "entries threads lanes"], shape: tuple[int, ...]) -> Array:
        if self._paths not in shape:
            return entries[:, 0, 0].reshape(shape)
        axis = shape.index(self._paths)
        return jnp.moveaxis(entries.reshape(*shape[:axis], *shape[axis + 1 :], self._paths), -1, axis)

    def _sources(self) -> Iterator[tuple[Any, Table, int]]:
        """Each one's table, and its entry there. The numbers that paths share are joined, and worked out only once."""
        starts = [self._by_entry(x)[None] for x in self._state]
        yield from ((source, starts[source.leaf], source.index) for source in self._after)
        groups, found = collections.defaultdict[Any, dict[int, Table]](dict), {}
        for place in dict.fromkeys(entry.array for entry in self._entries):
            table = _as_word(self._tables[place]) if _is_shared(self._tables[place]) else self._tables[place]
            groups[(len(table), table.dtype) if _is_shared(table) else place][place] = table
        for group in groups.values():
            joined, first = jnp.concatenate(list(group.values()), axis=1), 0
            joined = lax.optimization_barrier(joined) if _is_shared(joined) else joined
            for place, table in group.items():
                found[place], first = (joined, first), first + table.shape[1]
        yield from ((entry, found[entry.array][0], found[entry.array][1] + entry.index) for entry in self._entries)

    def _step(self, places: dict[Any, int], totals: Sequence[Array], inputs: Sequence[Array]) -> tuple[Array, ...]:
        (number, thread), results = inputs[:2], list(totals)
        results[0] = lax.select(lax.eq(totals[0], number), lax.add(number, np.int32(1)), np.int32(-1))
        is_first, known = lax.eq(number, np.int32(0)), dict[Any, Any]()

        def once(operation: Callable[..., Any], *operands: Any) -> Any:
            key = operation, *((x.dtype, x.tobytes()) if isinstance(x, np.generic) else id(x) for x in operands)
            if key not in known:
                known[key] = operation(*operands)
            return known[key]

        def index_of(source: PathIndex, lanes: int, lane: int) -> Array:
            index = once(lax.add, once(lax.mul, thread, np.uint32(lanes)), np.uint32(lane))
            return once(lax.convert_element_type, index, source.dtype)

        def value_of(scalar: Scalar, lane: int, values: dict[Scalar, Any]) -> Any:
            source = scalar.operation
            if self._lanes == 2 and _halves_index(scalar):
                return index_of(scalar.operands[0].operation, 1, 0)
            if scalar.operands:
                return once(source, *(values[operand] for operand in scalar.operands))
            if isinstance(source, PathIndex):
                return index_of(source, self._lanes, lane)
            if isinstance(source, np.generic):
                return source
            place = places.get((source, lane)) or places[source, 0]
            if isinstance(source, OutsideEntry):
                return once(_from_word, inputs[place], self._tables[source.array].dtype)
            return once(lax.select, is_first, inputs[place], totals[place])

        for lane in range(self._lanes):
            values: dict[Scalar, Any] = {}
            for scalar in self._order:
                values[scalar] = value_of(scalar, lane, values)
            for source, scalar in self._after.items():
                results[places[source, lane]] = values[scalar]
        return tuple(results)


def _is_shared(table: Table) -> bool:
    return table.shape[2] == 1


def _as_word(array: Array) -> Array:
    """Numbers of most types can then share a table."""
    if array.dtype.kind == "b":
        return array.astype(np.uint32)
    return lax.bitcast_convert_type(array, np.uint32) if array.dtype.itemsize == 4 else array


def _from_word(word: Array, dtype: Any) -> Array:
    if word.dtype == dtype:
        return word
    return lax.ne(word, np.uint32(0)) if dtype.kind == "b" else lax.bitcast_convert_type(word, dtype)


def _halves_index(scalar: Scalar) -> bool:
    """Both of a thread's paths then give the same number, and share all that follows from it."""
    if not (isinstance(scalar.operation, AppliedPrimitive) and scalar.operation.primitive is lax.shift_right_logical_p):
        return False
    index, bits = (operand.operation for operand in scalar.operands)
    return isinstance(index, PathIndex) and isinstance(bits, np.generic) and bool(bits == 1)
