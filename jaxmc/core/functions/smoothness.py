"""How smooth a traced function is, as far as its operations show.

A verdict errs on the rough side, but for a 0 / 0 whose zeros agree only by algebra, as in (x² − 1) / |x − 1|.
"""

import enum
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.functions import operations
from jaxmc.core.functions.monomials import Monomial
from jaxmc.core.jax_internals import Jaxpr, Literal, bodies_of, calls_behind, evaluated, scan_layout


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


_KNOWN = dict.fromkeys(operations.SMOOTH_FUNCTIONS, Roughness.SMOOTH)
_KNOWN |= dict.fromkeys(operations.KINKED_FUNCTIONS, Roughness.KINKED)
_JAX_FOLDER, _OWN_FOLDER = (os.path.dirname(file) + os.sep for file in (jax.__file__, __file__))


class Variable(NamedTuple):
    """What is known of one array in a function.

    Attributes:
        is_random: whether it depends on the noise. A kink that does not is never averaged over.
        value: gives the array, or None if that is not known. It is seldom called.
        is_scaled: it is something positive times a factor that is not random, so the noise cannot take it through 0.
        has_pole: it may pass from −∞ to ∞, at a place that moves with the inputs that are not constant.
    """

    roughness: Roughness
    is_random: bool = False
    value: Callable[[], Any] = lambda: None
    sign: Sign = Sign.UNKNOWN
    monomial: Monomial | None = None
    is_scaled: bool = False
    has_pole: bool = False

    @classmethod
    def constant(cls, value: Any) -> "Variable":
        is_number = not np.ndim(value) and jnp.issubdtype(np.result_type(value), jnp.number)
        sign = Sign(int(np.real(value) >= 0) + int(np.real(value) > 0)) if is_number else Sign.UNKNOWN
        monomial = Monomial(float(np.real(value)), {}) if is_number else Monomial.opaque(id(value))
        return cls(Roughness.CONSTANT, False, lambda: value, sign, monomial)

    @property
    def may_vanish(self) -> bool:
        return self.is_random and self.sign != Sign.POSITIVE and not self.is_scaled


# What a function's arguments may be. Time counts as noise, since a jump in it is crossed too when a date moves.
PARAMETER, NOISE = Variable(Roughness.SMOOTH), Variable(Roughness.SMOOTH, is_random=True)
TIME, SPOTS = NOISE._replace(sign=Sign.NON_NEGATIVE), NOISE._replace(sign=Sign.POSITIVE)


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
    joined = _joined(operands)
    moves = joined.is_random and joined.roughness > Roughness.CONSTANT
    inner = bodies_of(equation)
    operation, own, has_pole = equation.primitive.name, Roughness.CONSTANT, False
    if operation in operations.CALLS and len(inner) == 1 and _arity(inner[0]) == len(operands):
        source = getattr(inner[0], "jaxpr", inner[0]).debug_info
        is_jaxs = any(folder in (source.func_src_info or "") for folder in (_JAX_FOLDER, _OWN_FOLDER))
        operation = source.func_name.lstrip("_")
        # With several results it has been differentiated, or gives a sign too.
        known = _of_library(operation, operands) if is_jaxs and len(equation.outvars) == 1 else None
        if known is None:
            return _results(inner[0], operands, is_in_jax or is_jaxs)
        own = known if moves else own
    elif operation == "scan" and moves:
        return _scanned(equation, inner[0], operands, is_in_jax)
    elif operation == "cond" and moves:
        branches = (_results(branch, operands[1:], is_in_jax) for branch in inner)
        return [_joined([operands[0], *results]) for results in zip(*branches, strict=True)]
    elif operation in operations.COMBINATORS and moves:  # Any of its variables may come to depend on any operand.
        bodies = (_results(body, [NOISE] * _arity(body), is_in_jax) for body in inner)
        found = _joined([result for results in bodies for result in results])
        own, has_pole = found.roughness, found.has_pole
    elif moves:
        own = _of_primitive(equation, operands)
    monomial, sign = None, _sign(operation, equation, operands)
    if len(equation.outvars) == 1:
        monomial = Monomial.of(operation, equation.params, [cast(Monomial, each.monomial) for each in operands])
        if monomial.jumps and moves and sign != Sign.POSITIVE:
            own = Roughness.JUMPING
    divisor = _divisor(operation, equation, operands)
    if divisor is not None and divisor.may_vanish and divisor.roughness > Roughness.CONSTANT:
        has_pole = cast(Monomial, monomial).has_pole_in(cast(Monomial, divisor.monomial))
    has_pole |= moves and operation in ("tan", "tanpi")
    # Inside JAX's compiled functions, the record of calls is that of whoever traced them first.
    if (own > Roughness.SMOOTH or has_pole) and not is_in_jax and not inner:
        callers = [function.lstrip("_") for file, function in calls_behind(equation) if file.startswith(_JAX_FOLDER)]
        if vouched := [_KNOWN[function] for function in callers if function in _KNOWN]:
            own, has_pole = min(own, *vouched), False
    if joined.has_pole and operation not in operations.LOGARITHMS:
        has_pole = True
        if operation not in operations.UNBOUNDED or (divisor is not None and divisor.has_pole):
            own = Roughness.JUMPING
    is_product = operation in operations.COPIES or operation in ("mul", "div", "neg", "integer_pow", "sqrt", "abs")
    is_scaled = is_product and joined.is_scaled
    result = Variable(max(own, joined.roughness), joined.is_random, sign=sign, monomial=monomial)
    values = [functools.partial(_value, jaxpr, equation, operands, index) for index in range(len(equation.outvars))]
    return [result._replace(value=functools.cache(value), is_scaled=is_scaled, has_pole=has_pole) for value in values]


def _joined(variables: Sequence[Variable]) -> Variable:
    """What is known of an array that may be any of these."""
    return Variable(
        max((each.roughness for each in variables), default=Roughness.CONSTANT),
        any(each.is_random for each in variables),
        sign=min((each.sign for each in variables), default=Sign.UNKNOWN),
        is_scaled=not any(each.may_vanish for each in variables),
        has_pole=any(each.has_pole for each in variables),
    )


def _scanned(equation: Any, body: Any, operands: list[Variable], is_in_jax: bool) -> list[Variable]:
    """The body is read again until what is known of its carry stays the same."""
    first, count = scan_layout(equation)
    carry, rows = operands[first : first + count], [_joined([each]) for each in operands[first + count :]]
    carry = [_joined([each]) for each in carry]
    while True:
        results = _results(body, [*operands[:first], *carry, *rows], is_in_jax)
        before, carry = carry, [_joined(pair) for pair in zip(carry, results, strict=False)]
        if carry == before:
            return [*carry, *(_joined([each]) for each in results[count:])]


def _arity(program: Any) -> int:
    return len(getattr(program, "jaxpr", program).invars)


def _value(jaxpr: Jaxpr, equation: Any, operands: list[Variable], index: int) -> Any:
    values = [operand.value() for operand in operands]
    return None if any(value is None for value in values) else evaluated(jaxpr, equation, values)[index]


def _of_primitive(equation: Any, operands: list[Variable]) -> Roughness:
    name = equation.primitive.name
    reads, writes = (
        [jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact) for variable in variables]
        for variables in (equation.invars, equation.outvars)
    )
    if any(reads) and (not all(writes) or (name == "sort" and len(operands) > 1)):
        return Roughness.JUMPING
    if name in operations.KINKS or (name in operations.ROOTS and operands[0].may_vanish):
        return Roughness.KINKED
    is_known = name in operations.SMOOTH or name in operations.ROOTS
    return Roughness.SMOOTH if is_known or not any(reads) else Roughness.JUMPING


def _of_library(function: str, operands: list[Variable]) -> Roughness | None:
    # Interpolation jumps at a knot that is repeated, and at its ends if it is given values beyond them.
    if function == "interp" and len(operands) == 3:
        place = _joined(operands[:2])
        if not place.is_random or place.roughness == Roughness.CONSTANT:
            return Roughness.SMOOTH
        knots = operands[1].value()
        return Roughness.JUMPING if knots is None or (np.diff(knots) == 0).any() else Roughness.KINKED
    return _KNOWN.get(function)


def _divisor(operation: str, equation: Any, operands: list[Variable]) -> Variable | None:
    if operation == "div":
        return operands[1]
    power = cast(Monomial, operands[1].monomial).name if operation == "pow" else equation.params.get("y")
    return operands[0] if isinstance(power, int if operation == "integer_pow" else float) and power < 0 else None


def _sign(operation: str, equation: Any, operands: list[Variable]) -> Sign:
    signs = [operand.sign for operand in operands]
    if operation in operations.POSITIVE or (operation == "logaddexp" and max(signs)):
        return Sign.POSITIVE
    is_square = operation in ("mul", "dot_general") and equation.invars[0] is equation.invars[1]
    is_even = operation == "integer_pow" and equation.params["y"] % 2 == 0
    if is_square or is_even or operation in operations.NON_NEGATIVE:
        return max(min(signs), Sign.NON_NEGATIVE)
    if operation == "max" or (operation == "add" and min(signs)):
        return max(signs)
    if operation in operations.COPIES or operation in ("pow", "integer_pow"):
        return signs[0]
    keeps_sign = ("mul", "div", "min", "concatenate", "cumsum", "cumprod", "reduce_sum", "reduce_max", "reduce_min")
    return min(signs) if operation in keeps_sign else Sign.UNKNOWN
