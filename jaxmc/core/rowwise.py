"""Rewrites a time step so that each array with a few rows, such as one for each asset, becomes that many flat ones.

A GPU kernel gives each thread one entry of its result. With a row for each asset, a sum or a barrier across assets
needs other threads' entries, so XLA ends the kernel there and goes through memory. With flat arrays a thread has a
whole path, and many steps fuse. The rewriting changes no value: whatever it does not know is done as it was written.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc.core.hardware import MIN_CHUNK
from jaxmc.core.jax_internals import Literal, eval_jaxpr
from jaxmc.core.numerics import FEW_ROWS, working_dtype

_ELEMENTWISE = {
    *("abs", "add", "and", "ceil", "clamp", "convert_element_type", "copy", "div", "eq", "exp", "expm1", "floor", "ge"),
    *("gt", "integer_pow", "is_finite", "le", "log", "log1p", "lt", "max", "min", "mul", "ne", "neg", "not", "or"),
    *("pow", "rsqrt", "select_n", "shift_left", "shift_right_arithmetic", "shift_right_logical", "sign", "sin", "sqrt"),
    *("square", "stop_gradient", "sub", "tanh", "xor"),
}
_CHECKPOINTS = {"checkpoint", "remat2"}
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min, "reduce_or": lax.bitwise_or}


@jax.tree_util.register_pytree_node_class
class _Split:
    """An array with paths along its last axis, as a NumPy array of its rows."""

    def __init__(self, shape: Sequence[int], row: Callable[[tuple[int, ...]], Any]) -> None:
        self.rows = np.empty(shape, object)
        for index in np.ndindex(*shape):
            self.rows[index] = row(index)

    @classmethod
    def of(cls, value: Any, rank: int | None = None) -> "_Split":
        """A number counts as one row of an array of that rank."""
        if isinstance(value, _Split):
            return value
        if np.ndim(value) == 0:
            return cls((1,) * ((rank or 1) - 1), lambda _: value)
        return cls(value.shape[:-1], lambda index: value[index] if index else value)

    @classmethod
    def holding(cls, rows: np.ndarray) -> "_Split":
        return cls(rows.shape, rows.__getitem__)

    def tree_flatten(self) -> tuple[list[Any], tuple[int, ...]]:
        return list(self.rows.flat), self.rows.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, ...], rows: Sequence[Any]) -> "_Split":
        return cls(shape, dict(zip(np.ndindex(*shape), rows, strict=True)).__getitem__)


def _whole(value: Any) -> Any:
    if not isinstance(value, _Split):
        return value
    return jnp.stack(list(value.rows.flat)).reshape(*value.rows.shape, -1) if value.rows.ndim else value.rows[()]


def _has_few_rows(shape: tuple[int, ...]) -> bool:
    return len(shape) > 0 and shape[-1] >= MIN_CHUNK and 0 < math.prod(shape[:-1]) <= FEW_ROWS


def scan_by_rows(step: Callable[[Any, Any], Any], state: Any, inputs: Any, unroll: Callable[[int], int]) -> Any:
    """The last state of `lax.scan`. `unroll` gives the most steps to fuse, from the operations in one."""
    (leaves, structure), (inputs, unpacked) = jax.tree.flatten(state), _packed(inputs)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    closed = jax.make_jaxpr(lambda state, row: step(state, unpacked(row)))(state, shapes)

    def opened(values: list[Any]) -> list[Any]:
        pairs = zip(values, leaves, strict=True)
        return [_Split.of(x) if _has_few_rows(np.shape(like)) else _whole(x) for x, like in pairs]

    @jax.jit
    def advance(carry: list[Any], row: Any) -> tuple[list[Any], None]:
        return opened(_evaluate(closed.jaxpr, closed.consts, [*carry, *jax.tree.leaves(row)])), None

    carry, steps = opened(leaves), len(jax.tree.leaves(inputs)[0])
    most = min(unroll(_count(jax.make_jaxpr(advance)(carry, shapes).jaxpr)), steps)
    # Steps that are left over run one at a time, since fusing them would double the time to compile.
    size = min(range(most, most // 2, -1), key=lambda size: steps // size + steps % size)
    for part, fused in (slice(steps - steps % size), size), (slice(steps - steps % size, steps), 1):
        if part.start != part.stop:
            carry, _ = lax.scan(advance, carry, jax.tree.map(lambda x, part=part: x[part], inputs), unroll=fused)
    return jax.tree.unflatten(structure, map(_whole, carry))


def _packed(inputs: Any) -> tuple[Any, Callable[[Any], Any]]:
    """Each step's few numbers in one array, since each array costs a launch; and how to take a row of them apart."""
    leaves, structure = jax.tree.flatten(inputs)
    small = {
        i: x.reshape(len(x), -1).astype(working_dtype()) for i, x in enumerate(leaves) if x.size <= FEW_ROWS * len(x)
    }
    edges = np.cumsum([0, *(x.shape[1] for x in small.values())])

    def unpacked(row: Any) -> Any:
        parts = list(row[1])
        for index, start, stop in zip(small, edges, edges[1:], strict=False):
            parts[index] = row[0][start:stop].reshape(leaves[index].shape[1:]).astype(leaves[index].dtype)
        return jax.tree.unflatten(structure, parts)

    table = jnp.concatenate(list(small.values()), axis=1) if small else None
    return (table, [None if i in small else x for i, x in enumerate(leaves)]), unpacked


def _count(jaxpr: Any) -> int:
    """The arithmetic on whole rows."""
    total = 0
    for equation in jaxpr.eqns:
        inner = [part for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns")]
        if inner:
            total += sum(map(_count, inner))
        elif equation.primitive.name in _ELEMENTWISE:
            total += math.prod(equation.outvars[0].aval.shape) >= MIN_CHUNK
    return total


def _evaluate(jaxpr: Any, consts: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            results = _evaluate(inner.jaxpr, inner.consts, operands)
        elif equation.primitive.name in _CHECKPOINTS:
            body = functools.partial(_evaluate, equation.params["jaxpr"], [])
            results = jax.checkpoint(body, prevent_cse=False)(operands)
        elif (results := _by_rows(equation, operands)) is None:
            read_by_it = list({id(v): v for v in equation.invars if not isinstance(v, Literal)}.values())
            alone = jaxpr.replace(constvars=[], invars=read_by_it, outvars=equation.outvars, eqns=[equation])
            results = eval_jaxpr(alone, [], *(_whole(values[variable]) for variable in read_by_it))
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _by_rows(equation: Any, operands: list[Any]) -> list[_Split] | None:
    """None if the operation moves entries along the axis of paths, or is not known."""
    name, params = equation.primitive.name, equation.params
    shapes = [variable.aval.shape for variable in equation.outvars]
    if not shapes or not all(map(_has_few_rows, shapes)):
        return None
    (*lead, paths), given = shapes[0], [variable.aval.shape for variable in equation.invars]
    if name in _ELEMENTWISE or (name == "bitcast_convert_type" and given == shapes):
        rows = [np.broadcast_to(_Split.of(x, len(lead) + 1).rows, lead) for x in operands]
        return [_Split(lead, lambda index: equation.primitive.bind(*(x[index] for x in rows), **params))]
    if name == "broadcast_in_dim" and len(operands) == 1:
        return [_broadcast(operands[0], given[0], params["broadcast_dimensions"], shapes[0])]
    if name == "iota" and params["dimension"] < len(lead):
        return [_Split(lead, lambda index: jnp.full(paths, index[params["dimension"]], params["dtype"]))]
    if name not in _MOVES or any(shape[-1:] != (paths,) for shape in given):
        return None
    moved = _MOVES[name]([_Split.of(x).rows for x in operands], tuple(lead), params)
    return None if moved is None else [_Split.holding(rows) for rows in moved]


def _broadcast(value: Any, given: tuple[int, ...], places: Sequence[int], shape: tuple[int, ...]) -> _Split:
    aligned = [1] * len(shape)
    for size, place in zip(given, places, strict=True):
        aligned[place] = size
    if aligned[-1] == 1:
        rows = _Split.of(jnp.reshape(_whole(value), aligned)).rows
    else:
        rows = _Split.of(value).rows.reshape(aligned[:-1])
    rows = np.broadcast_to(rows, shape[:-1])
    return _Split(shape[:-1], lambda index: jnp.broadcast_to(rows[index], shape[-1:]))


def _reshaped(rows: list[np.ndarray], lead: tuple[int, ...], params: Any) -> list[np.ndarray]:
    return [rows[0].reshape(lead)]


def _sliced(rows: list[np.ndarray], lead: tuple[int, ...], params: Any) -> list[np.ndarray]:
    strides = params["strides"] or [1] * len(params["start_indices"])
    return [rows[0][*list(map(slice, params["start_indices"], params["limit_indices"], strides))[:-1], ...]]


def _reduced(combine: Any, rows: list[np.ndarray], lead: tuple[int, ...], params: Any) -> list[np.ndarray] | None:
    axes, (table,) = params["axes"], rows
    if table.ndim in axes or table.size > FEW_ROWS:
        return None
    table = np.moveaxis(table, axes, range(-len(axes), 0)).reshape(*lead, -1)
    return [_Split(lead, lambda index: functools.reduce(combine, table[index])).rows]


_MOVES: dict[str, Callable[[list[np.ndarray], tuple[int, ...], Any], list[np.ndarray] | None]] = {
    "concatenate": lambda rows, _, params: [np.concatenate(rows, params["dimension"])],
    "reshape": lambda rows, lead, params: None if params["dimensions"] else _reshaped(rows, lead, params),
    "slice": _sliced,
    "split": lambda rows, _, params: np.split(rows[0], np.cumsum(params["sizes"])[:-1], params["axis"]),
    "squeeze": _reshaped,
    "stack": lambda rows, _, params: [np.stack(rows, params["axis"])],
    "unstack": lambda rows, _, params: [
        rows[0].take([i], params["axis"]).squeeze(params["axis"]) for i in range(rows[0].shape[params["axis"]])
    ],
} | {name: functools.partial(_reduced, combine) for name, combine in _REDUCTIONS.items()}
