"""Runs a traced function in NumPy.

XLA takes about 15 ms to compile each kernel, however small. Building a time grid or judging a run takes a hundred of
them, and well under a millisecond of arithmetic.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmc.core.jax_internals import Literal, expanded
from jaxmc.core.programs.operations import OPERATIONS

# Operations that only call a function, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr"}
_CALLS |= {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


class UnknownOperationError(Exception):
    pass


class Routine:
    """A jaxpr as a flat list of instructions on numbered slots, without those that are constant or unused."""

    def __init__(self, jaxpr: Any) -> None:
        inputs = len(getattr(jaxpr, "jaxpr", jaxpr).invars)
        self._values: list[Any] = [None] * inputs
        self._instructions: list[tuple[Callable[..., Any], list[int], list[tuple[int, np.dtype[Any]]]]] = []
        self._results = self._inlined(jaxpr, range(inputs))
        live, kept = set(self._results), []
        for instruction in reversed(self._instructions):
            if any(slot in live for slot, _ in instruction[2]):
                live.update(instruction[1])
                kept.append(instruction)
        self._instructions = kept[::-1]
        if unknown := [operation for operation, _, _ in kept if isinstance(operation, str)]:
            raise UnknownOperationError(*unknown)

    def __call__(self, *arrays: Any) -> list[Any]:
        values = [*map(np.asarray, arrays), *self._values[len(arrays) :]]
        _run(self._instructions, values)
        return [values[slot] for slot in self._results]

    def _inlined(self, closed: Any, operands: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        slots = dict(zip(jaxpr.invars, operands, strict=True))
        slots |= {
            x: self._slot(value, x.aval)
            for x, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        }

        def read(atom: Any) -> int:
            return self._slot(atom.val, atom.aval) if isinstance(atom, Literal) else slots[atom]

        for equation in jaxpr.eqns:
            inputs = [read(atom) for atom in equation.invars]
            if (inner := called(equation)) is not None:
                results = self._inlined(inner, inputs)
            else:
                results = [self._slot(None, atom.aval) for atom in equation.outvars]
                types = [atom.aval.dtype for atom in equation.outvars]
                instruction: Any = numpy_operation(equation), inputs, list(zip(results, types, strict=True))
                if callable(instruction[0]) and all(self._values[slot] is not None for slot in inputs):
                    _run([instruction], self._values)
                else:
                    self._instructions.append(instruction)
            slots.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _slot(self, value: Any, aval: Any) -> int:
        if not isinstance(getattr(aval, "dtype", None), np.dtype):
            raise UnknownOperationError(aval)
        self._values.append(None if value is None else np.asarray(value, aval.dtype))
        return len(self._values) - 1


def _run(instructions: Sequence[Any], values: list[Any]) -> None:
    with np.errstate(all="ignore"):  # As in JAX, a branch of `where` that is not taken may be NaN.
        for operation, operands, results in instructions:
            found = operation(*[values[slot] for slot in operands])
            if type(found) is list:
                for (slot, dtype), array in zip(results, found, strict=True):
                    values[slot] = np.asarray(array, dtype)
            else:
                values[results[0][0]] = np.asarray(found, results[0][1])


def called(equation: Any) -> Any:
    """The jaxpr that the equation stands for, or None if it is an operation in itself."""
    if (name := equation.primitive.name) == "call_hi_primitive":
        return expanded(equation)
    return equation.params[_CALLS[name]] if name in _CALLS else None


def numpy_operation(equation: Any, shape: tuple[int, ...] | None = None) -> Callable[..., Any] | str:
    """The equation's NumPy function with its parameters, for any other `shape` of result; or else its name."""
    name, parameters = equation.primitive.name, equation.params
    if name == "cond":
        return functools.partial(_switch, [Routine(branch) for branch in parameters["branches"]])
    if name not in OPERATIONS:
        return name
    if not (wanted := _keywords(name)):
        return OPERATIONS[name]
    result = equation.outvars[0].aval
    given = parameters | {"result_shape": result.shape if shape is None else shape, "result_type": result.dtype}
    return functools.partial(OPERATIONS[name], **{keyword: given[keyword] for keyword in wanted})


@functools.cache
def _keywords(name: str) -> list[str]:
    function = getattr(OPERATIONS[name], "func", OPERATIONS[name])
    return inspect.getfullargspec(function).kwonlyargs if inspect.isfunction(function) else []


def _switch(branches: Sequence[Routine], index: Any, *operands: Any) -> list[Any]:
    return branches[int(index)](*operands)
