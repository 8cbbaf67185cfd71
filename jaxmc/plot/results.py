"""Checks that a result can be drawn."""

from typing import Any

import numpy as np

from jaxmc.core.checks import refuse
from jaxmc.core.errors import ArgumentError
from jaxmc.core.results.estimate import Estimate
from jaxmc.population.result import Population

AnyResult = Estimate | Population


def require_single(name: str, result: Any) -> None:
    if not isinstance(result, AnyResult):
        refuse(name, "a result of price, expectation or pmc", type(result))
    if isinstance(result, Estimate) and result._outputs:
        refuse(name, "an estimate of one number, and not of a strip or an array", result.value)
    if not result._is_single:
        raise ArgumentError(
            name, "must be one result, outside jit", advice="For a batch, take jax.tree.map(lambda x: x[i], …)"
        )


def value_and_interval(name: str, result: Any) -> tuple[float, float, float]:
    require_single(name, result)
    if getattr(result.value, "shape", None) != ():
        refuse(name, "an estimate of one number, so give pmc an `h` that returns a scalar", result.value)
    with np.errstate(invalid="ignore"):
        low, high = result.interval()
    return float(result.value), float(low), float(high)
