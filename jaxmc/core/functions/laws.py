"""`from_normal`: any SciPy law of one number, as a function of a standard normal."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.checks import refuse
from jaxmc.core.functions.quantile_tables import QuantileTable, of_atoms, of_density
from jaxmc.core.numerics import working_dtype

_A_LAW = "a frozen scipy.stats law of one number, with valid parameters, such as scipy.stats.gamma(2.0, scale=3.0)"
# A value stays this far below the largest float, so that a user may still scale it and add it up.
_HEADROOM = 1e6


def from_normal(law: Any) -> Callable[[ArrayLike], Array]:
    """The function that turns a standard normal z into a draw of `law` with the same rank: F⁻¹(Φ(z)).

    `law.ppf(ndtr(z))` loses the upper tail, since in float32 Φ(z) is exactly 1 from z = 5.42 up. This keeps both tails
    as exact as the law's own `ppf` and `isf` are. It is a table of polynomials, so the law's parameters are fixed and
    cannot be traced. Where SciPy gives no finite quantile, or the type would soon overflow, it keeps its last value.

    Args:
        law: a frozen `scipy.stats` law of one number, continuous or discrete.

    Returns:
        A JAX function that acts on each entry of an array. For a continuous law it has derivatives.

    Example:
        >>> import jax, jaxmc as mc, scipy.stats
        >>> gumbel = mc.from_normal(scipy.stats.gumbel_r())
        >>> result = mc.expectation(lambda g: gumbel(g[0]) > 23, 1, key=jax.random.key(0))
        >>> f"{result.value:.2e}"
        '1.03e-10'
    """
    table = _tabulated(law)
    in_type = functools.cache(functools.partial(_cast, table))

    def quantile(normals: ArrayLike) -> Array:
        normals = jnp.asarray(normals, working_dtype())
        evaluate = _continuous_quantile if table.is_continuous else _piecewise
        return evaluate(*in_type(normals.dtype), normals)

    return quantile


@functools.lru_cache(64)  # A call inside a user's function is repeated at each trace.
def _table_of(law: Any) -> QuantileTable:
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):  # SciPy warns at the far end of a tail.
        return of_atoms(law) if hasattr(law, "pmf") else of_density(law)


def _tabulated(law: Any) -> QuantileTable:
    try:
        median = law.isf(0.5)
    except (AttributeError, TypeError):  # It is no law, or lacks its parameters.
        median = np.nan
    if np.ndim(median) or not np.isfinite(median):
        refuse("law", _A_LAW, law)
    return _table_of(law)


def _cast(table: QuantileTable, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The knots and coefficients of the pieces that the type has room for."""
    (kept,) = np.nonzero(np.abs(table.coefficients).sum(axis=0) < float(np.finfo(dtype).max) / _HEADROOM)
    if not len(kept):
        refuse("law", f"a law whose values fit in {dtype}", table.coefficients[-1].mean())
    first, end = kept[0], kept[-1] + 1
    return table.knots[first : end + 1].astype(dtype), table.coefficients[:, first:end].astype(dtype)


def _piecewise(knots: Float[ArrayLike, " knots"], coefficients: Float[ArrayLike, "powers pieces"], z: Array) -> Array:
    knots, coefficients = jnp.asarray(knots), jnp.asarray(coefficients)
    z = jnp.clip(z, knots[0], knots[-1])
    piece = jnp.searchsorted(knots[1:-1], z)
    share = (z - knots[piece]) / jnp.maximum(jnp.diff(knots), np.finfo(z.dtype).tiny)[piece]
    return functools.reduce(lambda total, row: total * share + row[piece], coefficients, 0 * z)


@jax.jit
def _continuous_quantile(knots: Array, coefficients: Array, z: Array) -> Array:
    """`smoothness` knows this by its name, and so takes its comparisons for no jumps."""
    return _piecewise(knots, coefficients, z)
