"""Small numerical tools that several layers share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

# Up to this many rows, XLA fuses written-out arithmetic into its neighbours; it never fuses a dot.
_FEW_ROWS = 8


def working_dtype() -> np.dtype[Any]:
    """float64 under `jax_enable_x64`, otherwise float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision: by default GPUs and TPUs round float32 factors to 10 or 7 bits."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def mix(weights: Float[Array, "*out rows"], rows: Float[Array, "rows paths"]) -> Float[Array, "*out paths"]:
    """`weights @ rows`, in the form that is fastest for the number of rows."""
    if len(rows) > _FEW_ROWS:
        return matmul(weights, rows)
    terms = (weights[..., i, None] * lax.broadcast_to_rank(row, weights.ndim) for i, row in enumerate(rows))
    return functools.reduce(jnp.add, terms)


def fold_rows(
    combine: Callable[[Array, Array], Array], rows: Shaped[Array, "rows paths"]
) -> Shaped[Array, " paths"]:
    """Reduce over rows pairwise. Unlike a `reduce` over the leading axis, this vectorises on a CPU."""
    if len(rows) <= _FEW_ROWS:
        return functools.reduce(combine, rows)
    half = len(rows) // 2
    folded = fold_rows(combine, combine(rows[:half], rows[half : 2 * half]))
    return combine(folded, rows[-1]) if len(rows) % 2 else folded


def safe_sqrt(x: Array) -> Array:
    """The square root of max(x, 0), with derivative 0 rather than NaN from 0 down."""
    clipped = x <= 0
    return jnp.where(clipped, 0, jnp.sqrt(jnp.where(clipped, 1, x)))


def safe_ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0."""
    empty = denominator == 0
    return jnp.where(empty, 0, numerator / jnp.where(empty, 1, denominator))


class Compensated(NamedTuple):
    """A sum carried with its rounding error (Knuth's two-sum), so that small terms are not lost."""

    high: Array
    low: Array

    @classmethod
    def of(cls, value: Array) -> Self:
        return cls(value, jnp.zeros_like(value))

    def plus(self, term: Array) -> Self:
        term = term + self.low
        high = self.high + term
        absorbed = high - self.high
        return type(self)(high, (self.high - (high - absorbed)) + (term - absorbed))

    def times(self, power_of_two: Array) -> Self:
        return type(self)(self.high * power_of_two, self.low * power_of_two)
