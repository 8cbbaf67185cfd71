"""Small numerical tools that several layers share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

# Up to this many rows, XLA fuses written-out arithmetic into its neighbours; it never fuses a dot.
_FEW_ROWS = 8

F = TypeVar("F", bound=Callable[..., Any])


def working_dtype() -> np.dtype[Any]:
    """float64 under `jax_enable_x64`, otherwise float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def without_gradient(tree: Any) -> Any:
    """Hide `tree` from autodiff. Under an eager `jax.grad` this makes it concrete again."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


def array_library(*trees: Any) -> Any:
    """`jax.numpy` if anything in `trees` is traced, and NumPy if not.

    Bookkeeping on a handful of numbers is written against this, so that an eager call does it on the host: XLA
    would spend 10 ms compiling each operation.
    """
    return jnp if is_traced(trees) else np


def jit_if_traced(function: F) -> F:
    """Run a function that is written against `array_library` in NumPy, unless an argument is traced."""
    jitted = jax.jit(function)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if is_traced(arguments):
            return jitted(*arguments)
        with np.errstate(all="ignore"):  # As in JAX, a branch of `where` that is not taken may be NaN.
            return function(*jax.tree.map(np.asarray, arguments))

    return cast(F, run)


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision: by default GPUs and TPUs round float32 factors to 10 or 7 bits."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def mix(weights: Float[Array, "*out rows"], rows: Float[Array, "rows paths"]) -> Float[Array, "*out paths"]:
    """`weights @ rows`, in the form that is fastest for the number of rows."""
    if len(rows) > _FEW_ROWS:
        return matmul(weights, rows)
    terms = (weights[..., i, None] * lax.broadcast_to_rank(row, weights.ndim) for i, row in enumerate(rows))
    return functools.reduce(jnp.add, terms)


def fold_rows(combine: jnp.ufunc, rows: Shaped[Array, "rows paths"]) -> Shaped[Array, " paths"]:
    """Reduce over the rows, in the form that is fastest for their number."""
    return functools.reduce(combine, rows) if len(rows) <= _FEW_ROWS else combine.reduce(rows, axis=0)


def sum_rows(rows: Float[Array, "rows paths"]) -> Float[Array, " paths"]:
    """On a CPU, a product with ones is four times as fast as a sum over the leading axis."""
    return mix(jnp.ones(len(rows), rows.dtype), rows)


def safe_sqrt(x: Array) -> Array:
    """The square root of max(x, 0), with derivative 0 rather than NaN from 0 down."""
    clipped = x <= 0
    return jnp.where(clipped, 0, jnp.sqrt(jnp.where(clipped, 1, x)))


def safe_ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0."""
    xp, empty = array_library(numerator, denominator), denominator == 0
    return xp.where(empty, 0, numerator / xp.where(empty, 1, denominator))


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
