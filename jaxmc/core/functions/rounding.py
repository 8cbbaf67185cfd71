"""A traced function with its normal probabilities rounded otherwise, to show how much it rests on their last bits.

A probability near 1 keeps few digits of its complement: in float32, `ndtr` is exactly 1 from 5.42 up. This moves each
such result towards 0 by some units in the last place, as in Parker, "Monte Carlo arithmetic: exploiting randomness in
floating-point arithmetic".
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.jax_internals import Jaxpr, Literal, bodies_of

# Primitives, and functions of JAX's that are compiled on their own.
_PROBABILITIES = {"erf", "erfc", "ndtr"}
# Their results are whole numbers, which are exact and may be compared as such.
_EXACT = {"floor", "ceil", "round", "sign"}


def takes_probabilities(jaxpr: Jaxpr) -> bool:
    return any(
        _is_probability(equation) or any(map(takes_probabilities, bodies_of(equation))) for equation in jaxpr.eqns
    )


@functools.lru_cache(256)  # The same object finds the same compiled program.
def nudged(jaxpr: Jaxpr, units: int, reads_probabilities: bool = False) -> Jaxpr:
    """Every normal probability falls by so many `units`, and so does a constant plus or minus what follows from one."""
    derived, equations = set(jaxpr.invars if reads_probabilities else ()), []
    for equation in jaxpr.eqns:
        variables = [atom for atom in equation.invars if not isinstance(atom, Literal)]
        is_derived, name = not derived.isdisjoint(variables), equation.primitive.name
        if _is_probability(equation) or (is_derived and name in ("add", "sub") and len(variables) == 1):
            equations += _with_result_lowered(equation, units)
        else:
            inside = functools.partial(_nudged_if_program, units, is_derived)
            equations.append(equation.replace(params={key: inside(value) for key, value in equation.params.items()}))
        if name not in _EXACT and (is_derived or takes_probabilities(jaxpr.replace(eqns=[equation]))):
            derived.update(result for result in equation.outvars if _is_float(result))
    return jaxpr.replace(eqns=equations)


def _is_probability(equation: Any) -> bool:
    is_named = equation.primitive.name in _PROBABILITIES or equation.params.get("name") in _PROBABILITIES
    return is_named and len(equation.outvars) == 1


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _nudged_if_program(units: int, reads_probabilities: bool, parameter: Any) -> Any:
    if type(parameter) is tuple:  # The branches of a `cond`.
        return tuple(_nudged_if_program(units, reads_probabilities, part) for part in parameter)
    if not hasattr(parameter, "eqns"):
        return parameter
    if isinstance(parameter, Jaxpr):
        return nudged(parameter, units, reads_probabilities)
    return parameter.replace(jaxpr=nudged(parameter.jaxpr, units, reads_probabilities))


def _with_result_lowered(equation: Any, units: int) -> list[Any]:
    (result,) = equation.outvars
    if not _is_float(result):
        return [equation]
    factor = 1 - units * float(jnp.finfo(result.aval.dtype).epsneg)
    product = jax.make_jaxpr(lambda x: jax.lax.mul(x, np.asarray(factor, x.dtype)))(result.aval).jaxpr
    *preamble, last = product.eqns
    return [equation.replace(outvars=product.invars), *preamble, last.replace(outvars=[result])]
