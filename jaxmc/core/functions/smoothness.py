"""How smooth a traced function is, as far as its operations show. A verdict may be too rough, but not too smooth."""

import enum
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.jax_internals import Jaxpr, Literal, calls_behind


class Roughness(enum.IntEnum):
    """Path by path, a first derivative is right unless a function jumps, and a second unless it has a kink."""

    CONSTANT = 0
    SMOOTH = 1
    KINKED = 2
    JUMPING = 3


_JUMPS = {"floor", "ceil", "round", "sign", "rem", "atan2"}
_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k"}
_KINKS |= {"reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min"}
_CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}
_COPIES = {"convert_element_type", "copy", "copy_p", "device_put"}

# JAX's own functions that compare numbers only to choose between formulas which meet.
_SMOOTH_FUNCTIONS = "logaddexp logaddexp2 logsumexp softmax log_softmax ndtr log_ndtr ndtri hypot sinc solve inv xlogy"
_KINKED_FUNCTIONS = "relu relu6 elu celu selu leaky_relu hard_tanh sparse_plus sort"
_KNOWN = dict.fromkeys([*_SMOOTH_FUNCTIONS.split(), "logsumexp_impl"], Roughness.SMOOTH)
_KNOWN |= dict.fromkeys(_KINKED_FUNCTIONS.split(), Roughness.KINKED)
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


class Variable(NamedTuple):
    roughness: Roughness
    value: Any = None
    """Its array, if that is known."""


def roughness(jaxpr: Jaxpr, inputs: Sequence[Variable]) -> Roughness:
    """Of the results, in the inputs that are not constant."""
    return max((result.roughness for result in _results(jaxpr, inputs, False)), default=Roughness.CONSTANT)


def _results(jaxpr: Any, inputs: Sequence[Variable], is_in_jax: bool) -> list[Variable]:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    variables = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Variable:
        is_literal = isinstance(atom, Literal)
        return (
            Variable(Roughness.CONSTANT, atom.val) if is_literal else variables.get(atom, Variable(Roughness.CONSTANT))
        )

    for equation in jaxpr.eqns:
        results = _applied(equation, [read(atom) for atom in equation.invars], is_in_jax)
        variables.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _applied(equation: Any, operands: list[Variable], is_in_jax: bool) -> list[Variable]:
    name, given = equation.primitive.name, max((x.roughness for x in operands), default=Roughness.CONSTANT)
    inner = [getattr(part, "jaxpr", part) for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns")]
    if name in _COPIES and len(operands) == 1 and not _discretises(equation):
        return operands
    if given == Roughness.CONSTANT:
        own = given
    elif name in _CALLS and len(inner) == 1 and len(inner[0].invars) == len(operands):
        is_jaxs = _JAX_FOLDER in (inner[0].debug_info.func_src_info or "")
        own = _of_library(inner[0].debug_info.func_name, operands) if is_jaxs else None
        if own is None:
            return _results(inner[0], operands, is_in_jax or is_jaxs)
    elif inner:  # A loop or a branch, any of whose variables may come to depend on any operand.
        bodies = (_results(body, [Variable(Roughness.SMOOTH)] * len(body.invars), is_in_jax) for body in inner)
        own = max((result.roughness for results in bodies for result in results), default=given)
    else:
        own = Roughness.JUMPING if _discretises(equation) else Roughness.KINKED if name in _KINKS else Roughness.SMOOTH
        # Inside JAX's compiled functions, the record of calls is that of whoever traced them first.
        if own > Roughness.SMOOTH and not is_in_jax:
            callers = (function for file, function in calls_behind(equation) if file.startswith(_JAX_FOLDER))
            own = min([own, *(_KNOWN.get(function.lstrip("_"), own) for function in callers)])
    return [Variable(max(own, given))] * len(equation.outvars)


def _of_library(function: str, operands: list[Variable]) -> Roughness | None:
    # Interpolation jumps at a knot that is repeated, and at its ends if it is given values beyond them.
    if function == "_interp" and len(operands) == 3:
        knots = operands[1].value
        return Roughness.JUMPING if knots is not None and (np.diff(knots) == 0).any() else Roughness.KINKED
    return _KNOWN.get(function.lstrip("_"))


def _discretises(equation: Any) -> bool:
    reads, writes = (
        [jnp.issubdtype(variable.aval.dtype, jnp.inexact) for variable in variables]
        for variables in (equation.invars, equation.outvars)
    )
    return any(reads) and (equation.primitive.name in _JUMPS or not all(writes))
