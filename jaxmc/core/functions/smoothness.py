"""How smooth a traced function is, as far as its operations show.

A verdict errs on the rough side, but for some jumps that are made by division, as in arctan(1 / x).
"""

import enum
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.functions.monomials import Monomial
from jaxmc.core.jax_internals import Jaxpr, Literal, calls_behind, evaluated


class Roughness(enum.IntEnum):
    """Path by path, a first derivative is right unless a function jumps, and a second unless it has a kink."""

    CONSTANT = 0
    SMOOTH = 1
    KINKED = 2
    JUMPING = 3


class Sign(enum.IntEnum):
    UNKNOWN = 0
    NON_NEGATIVE = 1
    POSITIVE = 2


_JUMPS = {"floor", "ceil", "round", "sign", "rem", "atan2", "reduce_precision"}
_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k", "eigh", "svd"}
_KINKS |= {"reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min", "asin", "acos"}
# These have a kink where their first operand touches 0, as in √(x²).
_ROOTS = {"sqrt", "cbrt", "pow"}
_CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}
_KEEP_SIGN = {"convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice", "reduce_sum", "mul", "div"}

# JAX's own functions that compare numbers only to choose between formulas which meet.
_SMOOTH_FUNCTIONS = "logaddexp logaddexp2 logsumexp softmax log_softmax ndtr log_ndtr ndtri sinc solve inv xlogy"
_KINKED_FUNCTIONS = "relu relu6 elu celu selu leaky_relu hard_tanh sparse_plus hypot"
_KNOWN = dict.fromkeys([*_SMOOTH_FUNCTIONS.split(), "logsumexp_impl", "squareplus"], Roughness.SMOOTH)
_KNOWN |= dict.fromkeys(_KINKED_FUNCTIONS.split(), Roughness.KINKED)
# And the one behind `from_normal`.
_KNOWN["continuous_quantile"] = Roughness.SMOOTH
_JAX_FOLDER, _OWN_FOLDER = (os.path.dirname(file) + os.sep for file in (jax.__file__, __file__))


class Variable(NamedTuple):
    """What is known of one array in a function.

    Attributes:
        is_random: whether it depends on the noise. A kink that does not is never averaged over.
        value: gives the array, or None if that is not known. It is seldom called.
    """

    roughness: Roughness
    is_random: bool = False
    value: Callable[[], Any] = lambda: None
    sign: Sign = Sign.UNKNOWN
    monomial: Monomial | None = None

    @classmethod
    def constant(cls, value: Any) -> "Variable":
        is_number = not np.ndim(value) and jnp.issubdtype(np.result_type(value), jnp.number)
        sign = Sign.POSITIVE if is_number and value > 0 else Sign.UNKNOWN
        monomial = Monomial(float(np.real(value)), {}) if is_number else Monomial.opaque(id(value))
        return cls(Roughness.CONSTANT, False, lambda: value, sign, monomial)


def roughness(jaxpr: Jaxpr, inputs: Sequence[Variable]) -> Roughness:
    """Of the results, in the inputs that are not constant."""
    return max((result.roughness for result in _results(jaxpr, inputs, False)), default=Roughness.CONSTANT)


def _results(program: Any, inputs: Sequence[Variable], is_in_jax: bool) -> list[Variable]:
    jaxpr = getattr(program, "jaxpr", program)
    variables, unknown = dict(zip(jaxpr.invars, inputs, strict=True)), Variable(Roughness.CONSTANT)
    for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False):
        variables[variable] = Variable(Roughness.CONSTANT, value=lambda value=value: value)

    def read(atom: Any) -> Variable:
        variable = Variable.constant(atom.val) if isinstance(atom, Literal) else variables.get(atom, unknown)
        monomial = variable.monomial or Monomial.opaque(atom)
        return variable._replace(monomial=monomial.never_negative() if variable.sign else monomial)

    for equation in jaxpr.eqns:
        results = _applied(jaxpr, equation, [read(atom) for atom in equation.invars], is_in_jax)
        variables.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _applied(jaxpr: Jaxpr, equation: Any, operands: list[Variable], is_in_jax: bool) -> list[Variable]:
    given = max((operand.roughness for operand in operands), default=Roughness.CONSTANT)
    is_random = any(operand.is_random for operand in operands)
    inner = [part for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns")]
    operation = equation.primitive.name
    if given == Roughness.CONSTANT or not is_random:
        own = given
    elif operation in _CALLS and len(inner) == 1 and _arity(inner[0]) == len(operands):
        source = getattr(inner[0], "jaxpr", inner[0]).debug_info
        is_jaxs = any(folder in (source.func_src_info or "") for folder in (_JAX_FOLDER, _OWN_FOLDER))
        # With several results it has been differentiated, or gives a sign too.
        own = _of_library(source.func_name, operands) if is_jaxs and len(equation.outvars) == 1 else None
        if own is None:
            return _results(inner[0], operands, is_in_jax or is_jaxs)
        operation = source.func_name
    elif inner:  # A loop or a branch, any of whose variables may come to depend on any operand.
        bodies = (_results(body, [Variable(Roughness.SMOOTH, True)] * _arity(body), is_in_jax) for body in inner)
        own = max((result.roughness for results in bodies for result in results), default=given)
    else:
        own = _of_primitive(equation, operands)
        # Inside JAX's compiled functions, the record of calls is that of whoever traced them first.
        if own > Roughness.SMOOTH and not is_in_jax:
            callers = (function for file, function in calls_behind(equation) if file.startswith(_JAX_FOLDER))
            own = min([own, *(_KNOWN.get(function.lstrip("_"), own) for function in callers)])
    monomial, sign = None, _sign(equation, operands)
    if len(equation.outvars) == 1:
        monomial = Monomial.of(operation, equation.params, [cast(Monomial, each.monomial) for each in operands])
        if monomial.jumps and is_random and given > Roughness.CONSTANT and sign != Sign.POSITIVE:
            own = Roughness.JUMPING
    values = [functools.partial(_value, jaxpr, equation, operands, index) for index in range(len(equation.outvars))]
    return [Variable(max(own, given), is_random, functools.cache(value), sign, monomial) for value in values]


def _arity(program: Any) -> int:
    return len(getattr(program, "jaxpr", program).invars)


def _value(jaxpr: Jaxpr, equation: Any, operands: list[Variable], index: int) -> Any:
    values = [operand.value() for operand in operands]
    return None if any(value is None for value in values) else evaluated(jaxpr, equation, values)[index]


def _of_primitive(equation: Any, operands: list[Variable]) -> Roughness:
    name = equation.primitive.name
    reads, writes = (
        [jnp.issubdtype(variable.aval.dtype, jnp.inexact) for variable in variables]
        for variables in (equation.invars, equation.outvars)
    )
    if any(reads) and (name in _JUMPS or not all(writes) or (name == "sort" and len(operands) > 1)):
        return Roughness.JUMPING
    may_touch_zero = name in _ROOTS and operands[0].is_random and operands[0].sign != Sign.POSITIVE
    return Roughness.KINKED if name in _KINKS or may_touch_zero else Roughness.SMOOTH


def _of_library(function: str, operands: list[Variable]) -> Roughness | None:
    # Interpolation jumps at a knot that is repeated, and at its ends if it is given values beyond them.
    if function == "_interp" and len(operands) == 3:
        knots = operands[1].value()
        return Roughness.JUMPING if knots is not None and (np.diff(knots) == 0).any() else Roughness.KINKED
    return _KNOWN.get(function.lstrip("_"))


def _sign(equation: Any, operands: list[Variable]) -> Sign:
    name, signs = equation.primitive.name, [operand.sign for operand in operands]
    if name in ("exp", "cosh", "logistic"):
        return Sign.POSITIVE
    is_square = name in ("mul", "dot_general") and equation.invars[0] is equation.invars[1]
    if is_square or name == "square" or (name == "integer_pow" and equation.params["y"] % 2 == 0):
        return max(min(signs), Sign.NON_NEGATIVE)
    if name == "add":
        return max(signs) if min(signs) else Sign.UNKNOWN
    return min(signs) if name in _KEEP_SIGN or name == "sqrt" else Sign.UNKNOWN
