"""Rewrites a traced step, which takes arrays of paths, as the arithmetic on numbers that one path does.

Each array becomes a NumPy array of `Scalar`s, in which the axis of paths has a length of 1. The work that all paths
share, such as a step's coefficients, stays outside as it was written.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jax import lax

from jaxmc.core.functions.operations import names
from jaxmc.core.jax_internals import Literal, applied, scan_layout
from jaxmc.core.programs.interpreter import called, numpy_operation

_ELEMENTWISE = names(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil clamp
    convert_element_type cos cosh cospi div eq erf erf_inv erfc exp exp2 expm1 floor fma fmuladd ge gt integer_pow
    is_finite le lgamma log log1p log2 logistic lt max min mul ne neg not one_minus_square or polynomial pow
    reduce_precision rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sinpi
    sqrt square sub tan tanh xor"""
)
_MOVES = names(
    """broadcast_in_dim concatenate copy optimization_barrier reshape slice split squeeze stack stop_gradient transpose
    unstack"""
)
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_prod": lax.mul, "reduce_max": lax.max, "reduce_min": lax.min}
_REDUCTIONS |= {"reduce_or": lax.bitwise_or, "reduce_and": lax.bitwise_and}
# Beyond so many operations a thread runs out of registers, and XLA takes longer to compile the kernel than it saves.
_MOST_OPERATIONS = 1 << 12


class NotPerPathError(Exception):
    """The step mixes paths, looks up a table by a path's state, or is too large for a thread."""


class Outside(NamedTuple):
    """An array that is worked out before the loop."""

    array: Any
    varies: bool
    """From step to step."""


class Scalar:
    """`operation` of the `operands`. With none of those, it is a constant or another source of numbers."""

    __slots__ = "operands", "operation"

    def __init__(self, operation: Any, *operands: "Scalar") -> None:
        self.operation, self.operands = operation, operands


@dataclasses.dataclass(frozen=True)
class OutsideEntry:
    """The source that is entry `index` of the `array`-th of those from outside, on a thread's own path."""

    array: int
    index: int


class PathIndex(NamedTuple):
    """The source that is a path's place in its chunk."""

    dtype: Any


class AppliedPrimitive(NamedTuple):
    """One of JAX's primitives, with its parameters."""

    primitive: Any
    parameters: tuple[tuple[str, Any], ...]

    def __call__(self, *operands: Any) -> Any:
        return self.primitive.bind(*operands, **dict(self.parameters))


class Rewriter:
    """Its values are arrays of `Scalar`s, NumPy's own arrays for constants, or `Outside`."""

    def __init__(self, paths: int) -> None:
        self.paths, self.outside, self._places, self._operations = paths, list[Outside](), dict[int, int](), 0

    def narrowed(self, shape: Sequence[int]) -> tuple[int, ...]:
        """The shape on one path."""
        own = tuple(1 if size == self.paths else size for size in shape)
        if shape.count(self.paths) > 1 or math.prod(own) > _MOST_OPERATIONS:
            raise NotPerPathError
        return own

    def scalars(self, value: Any) -> np.ndarray:
        if _is_inside(value):
            return value
        if isinstance(value, np.ndarray):
            if self.paths not in value.shape:
                return filled(self.narrowed(value.shape), lambda index: Scalar(value.flat[index]))
            value = Outside(value, False)
        if (place := self._places.setdefault(id(value.array), len(self.outside))) == len(self.outside):
            self.outside.append(value)
        return filled(self.narrowed(value.array.shape), lambda index: Scalar(OutsideEntry(place, index)))

    def call(self, closed: Any, operands: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = (x if isinstance(x, np.ndarray) else Outside(x, False) for x in getattr(closed, "consts", ()))
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))

        def read(atom: Any) -> Any:
            return np.asarray(atom.val, cast(Any, atom.aval).dtype) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._results(jaxpr, equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _results(self, jaxpr: Any, equation: Any, operands: list[Any]) -> Sequence[Any]:
        if (inner := called(equation)) is not None:
            return self.call(inner, operands)
        name, parameters = equation.primitive.name, equation.params
        given, made = ([atom.aval.shape for atom in atoms] for atoms in (equation.invars, equation.outvars))
        had_paths, has_paths = (any(self.paths in shape for shape in shapes) for shapes in (given, made))
        if name == "scan" and any(map(_is_inside, operands)):
            return self._unrolled(equation, operands)
        if name == "iota" and has_paths:
            if made[0][parameters["dimension"]] == self.paths:
                return [np.full(self.narrowed(made[0]), Scalar(PathIndex(parameters["dtype"])))]
            return [self.scalars(np.indices(self.narrowed(made[0]), parameters["dtype"])[parameters["dimension"]])]
        is_spread = name in _ELEMENTWISE or (name == "broadcast_in_dim" and not had_paths)
        if any(map(_is_inside, operands)) or (has_paths and is_spread):
            if had_paths and name != "cond" and not all(self.paths in shape for shape in made):
                raise NotPerPathError
            results = self._inside(equation, operands, given, made)
            if [result.shape for result in results] != [self.narrowed(shape) for shape in made]:
                raise NotPerPathError
            return results
        if name == "convert_element_type" and isinstance(operands[0], np.ndarray):
            return [operands[0].astype(parameters["new_dtype"])]
        varies = any(x.varies for x in operands if isinstance(x, Outside))
        arrays = applied(jaxpr, equation, [x.array if isinstance(x, Outside) else x for x in operands])
        return [Outside(array, varies) for array in arrays]

    def _unrolled(self, equation: Any, operands: list[Any]) -> list[Any]:
        (constants, carried), parameters = scan_layout(equation), equation.params
        if (length := parameters["length"]) == self.paths or len(equation.outvars) > carried:
            raise NotPerPathError
        carry, tables = operands[constants : constants + carried], operands[constants + carried :]
        for index in range(length)[:: -1 if parameters["reverse"] else 1]:
            rows = [x._replace(array=x.array[index]) if isinstance(x, Outside) else x[index, ...] for x in tables]
            carry = self.call(parameters["jaxpr"], [*operands[:constants], *carry, *rows])
        return carry

    def _inside(self, equation: Any, operands: list[Any], given: list[Any], made: list[Any]) -> Sequence[np.ndarray]:
        name, parameters = equation.primitive.name, equation.params
        if name == "cond":
            # Threads of a warp take every branch that any of them does, so a choice of results costs little more.
            branches = zip(*(self.call(branch, operands[1:]) for branch in parameters["branches"]), strict=True)
            return [self.each(lax.select_n, operands[0], *cases) for cases in branches]
        if name in _ELEMENTWISE:
            return [self.each(AppliedPrimitive(equation.primitive, tuple(parameters.items())), *operands)]
        if name in _REDUCTIONS:
            return [self._reduced(_REDUCTIONS[name], operands[0], parameters["axes"])]
        if name == "dot_general" and len({atom.aval.dtype for atom in (*equation.invars, *equation.outvars)}) == 1:
            return [self._product(*map(self.scalars, operands), *parameters["dimension_numbers"])]
        if name not in _MOVES or (name == "reshape" and not self._keeps_paths(given[0], made[0], parameters)):
            raise NotPerPathError
        moved = numpy_operation(equation, self.narrowed(made[0]))(*map(self.scalars, operands))  # pyright: ignore[reportCallIssue]
        return [np.asarray(part, object) for part in (moved if isinstance(moved, list) else [moved])]

    def _keeps_paths(self, before: tuple[int, ...], after: tuple[int, ...], parameters: Any) -> bool:
        places = [
            math.prod(shape[: shape.index(self.paths)]) if self.paths in shape else 0 for shape in (before, after)
        ]
        return parameters["dimensions"] is None and places[0] == places[1]

    def each(self, operation: Callable[..., Any], *operands: Any) -> np.ndarray:
        arrays = np.broadcast_arrays(*map(self.scalars, operands))
        self._operations += arrays[0].size
        if self._operations > _MOST_OPERATIONS:
            raise NotPerPathError
        return filled(arrays[0].shape, lambda index: Scalar(operation, *(array.flat[index] for array in arrays)))

    def _reduced(self, combine: Callable[..., Any], table: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        table = np.moveaxis(table, axes, range(len(axes)))
        rows = table.reshape(-1, *table.shape[len(axes) :])
        return functools.reduce(functools.partial(self.each, combine), (rows[i, ...] for i in range(len(rows))))

    def _product(self, left: np.ndarray, right: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
        shared = len(summed[0]) + len(batch[0])
        left, right = (np.moveaxis(x, (*summed[i], *batch[i]), range(shared)) for i, x in enumerate((left, right)))
        aligned = np.expand_dims(right, tuple(range(shared, left.ndim)))
        terms = self.each(lax.mul, np.expand_dims(left, tuple(range(left.ndim, aligned.ndim))), aligned)
        return self._reduced(lax.add, terms, range(len(summed[0])))


def filled(shape: Sequence[int], entry: Callable[[int], Scalar]) -> np.ndarray:
    return np.fromiter(map(entry, range(math.prod(shape))), object).reshape(shape)


def in_order(results: Sequence[Scalar]) -> list[Scalar]:
    """All on which the results depend, each after its operands."""
    order: dict[Scalar, None] = {}
    stack = list(results)
    while stack:
        if missing := [operand for operand in stack[-1].operands if operand not in order]:
            stack += missing
        else:
            order[stack.pop()] = None
    return list(order)


def _is_inside(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object
