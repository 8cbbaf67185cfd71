"""A contract's underlying on past dates, against its levels. Concrete values stay in NumPy, at their own precision."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import inspectable
from jaxmc.core.tracing import is_traced
from jaxmc.finance.fixings import MissingFixingError
from jaxmc.finance.payoffs.life.history import in_one_library
from jaxmc.finance.payoffs.underlyings import Asset, Basket, BestOf, Underlying

# A fixing that is exactly at a level must count as such, though 60.6 / 101 may round to under 0.6.
_ROUNDINGS = 4


def values_of(on: Underlying, spots: Float[Array, "times assets"]) -> Float[Array, " times"]:
    """NaN where a spot that it reads is."""
    weights = getattr(on, "weights", None)
    xp, spots, reference, weights = in_one_library(
        spots, 1.0 if on.reference is None else on.reference, 1 / spots.shape[1] if weights is None else weights
    )
    values = spots / reference.reshape(1, -1)
    if isinstance(on, Asset):
        return values[:, on.index]
    if isinstance(on, Basket):
        return (values * weights.reshape(1, -1)).sum(axis=1)
    return (xp.max if isinstance(on, BestOf) else xp.min)(values, axis=1)


def are_beyond(values: Any, level: Any, side: Any) -> Bool[Array, "..."]:
    """At or above the level if `side` is 1, and at or below it if that is -1. False for NaN."""
    xp, values, level, side = inspectable(values, level, side)
    rounding = _ROUNDINGS * max(float(np.finfo(np.result_type(own.dtype, 0.0)).eps) for own in (values, level))
    return side * (values - level) >= -rounding * xp.abs(level)


def are_missing(values: Any) -> Bool[Array, "..."]:
    xp, values = inspectable(values)
    return xp.isnan(values)


def library_of(*values: Any) -> Any:
    return jnp if is_traced(values) else np


def demand(times: np.ndarray, are_lacking: Any, needed_by: str) -> Any:
    """Raise for the first of `times` whose fixing is lacking. If that is traced, return the time, or else 1."""
    if is_traced(are_lacking):
        return jnp.min(jnp.where(are_lacking, times, 1), initial=1)
    if np.any(are_lacking):
        raise MissingFixingError.at(float(times[np.argmax(are_lacking)]), needed_by)
    return 1.0
