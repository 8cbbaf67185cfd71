"""Small numerical tools that several layers share."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, Shaped

from jaxmc.core import hardware
from jaxmc.core.dual import array_library
from jaxmc.core.elementary import exp, log

# Up to this many rows, XLA fuses written-out arithmetic into its neighbours; it never fuses a dot.
FEW_ROWS = 8
# OpenBLAS keeps a product of up to this many multiplications on one thread.
_ONE_THREAD = 1 << 18


def working_dtype() -> np.dtype[Any]:
    """float64 under `jax_enable_x64`, otherwise float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision: by default GPUs and TPUs round float32 factors to 10 or 7 bits."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return _host_matmul(left, right)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def _host_matmul(left: Any, right: Any) -> Any:
    """A large product would wake BLAS's threads, which then spin on the cores that the simulation needs next."""
    if left.ndim == 1 or right.ndim == 1:
        return np.einsum(left, [0, 1][-left.ndim :], right, [1, 2][: right.ndim])
    (rows, inner), columns = left.shape, right.shape[1]
    if inner == 1:
        return left * right
    if rows * inner * columns <= _ONE_THREAD:
        return left @ right
    if inner > columns:
        step = max(_ONE_THREAD // (rows * columns), FEW_ROWS)
        return sum(left[:, i : i + step] @ right[i : i + step] for i in range(0, inner, step))
    step = max(_ONE_THREAD // (rows * inner), FEW_ROWS)
    return np.concatenate([left @ right[:, i : i + step] for i in range(0, columns, step)], axis=1)


def mix(weights: Float[Array, "*out rows"], rows: Float[Array, "rows paths"]) -> Float[Array, "*out paths"]:
    """`weights @ rows`, in the form that is fastest for the number of rows."""
    if len(rows) > FEW_ROWS or (isinstance(weights, np.ndarray) and isinstance(rows, np.ndarray)):
        return matmul(weights, rows)
    terms = (weights[..., i, None] * lax.broadcast_to_rank(row, weights.ndim) for i, row in enumerate(rows))
    return functools.reduce(jnp.add, terms)


def mix_widening(weights: Float[Array, " rows"], rows: Float[Array, "rows paths"]) -> Float[Array, " paths"]:
    """`mix` in the type of `weights`. A CPU adds bands of rows, as its product with one vector walks down columns."""
    band = len(rows) // FEW_ROWS
    if band <= 1 or (rows.dtype == weights.dtype and not hardware.on_cpu()):
        return mix(weights, rows.astype(weights.dtype))
    bands = (slice(start, start + band) for start in range(0, FEW_ROWS * band, band))
    total = sum_rows(functools.reduce(jnp.add, (weights[b, None] * rows[b].astype(weights.dtype) for b in bands)))
    left = len(rows) % FEW_ROWS
    return total + mix_widening(weights[-left:], rows[-left:]) if left else total


def pick_rows(table: Float[Array, "rows width"], chosen: Int32[Array, " paths"]) -> Float[Array, "width paths"]:
    """`table[chosen].T` for a finite table, without the gather that would keep a CPU from using its vector units."""
    if len(table) > FEW_ROWS and not hardware.on_cpu():
        return table.T[:, chosen]
    if len(table) > FEW_ROWS:
        return matmul(
            table.T, (jnp.arange(len(table), dtype=chosen.dtype)[:, None] == chosen[None]).astype(table.dtype)
        )
    picked = jnp.broadcast_to(table[0][:, None], (table.shape[1], len(chosen)))
    for index in range(1, len(table)):
        picked = jnp.where((chosen == index)[None], table[index][:, None], picked)
    return picked


def _shifted_exp(logs: Array) -> tuple[Array, Array]:
    xp = array_library(logs)
    largest = xp.maximum(
        logs.max(axis=0) if xp is np or logs.ndim == 1 else fold_rows(jnp.maximum, logs), np.finfo(logs.dtype).min
    )
    return exp(logs - largest[None]), largest


def _total(rows: Array) -> Array:
    return rows.sum(axis=0) if array_library(rows) is np or rows.ndim == 1 else sum_rows(rows)


def log_sum_exp(logs: Float[Array, "rows *paths"]) -> Float[Array, " *paths"]:
    if len(logs) == 1:
        return logs[0]
    terms, largest = _shifted_exp(logs)
    return largest + log(_total(terms))


def normalised(logs: Float[Array, "rows *paths"]) -> Float[Array, "rows *paths"]:
    """exp(logs), scaled to add up to 1 over the rows; or 0 where they are all 0."""
    terms, _ = _shifted_exp(logs)
    return terms / array_library(logs).maximum(_total(terms), 1)[None]


def effective_size(weights: Float[Array, "rows *paths"]) -> Float[Array, " *paths"]:
    return safe_ratio(_total(weights) ** 2, _total(weights * weights))


def fold_rows(combine: Any, rows: Shaped[Array, "rows paths"]) -> Shaped[Array, " paths"]:
    """Reduce over the rows by a ufunc, in the form that is fastest for their number."""
    return functools.reduce(combine, rows) if len(rows) <= FEW_ROWS else combine.reduce(rows, axis=0)


@jax.custom_jvp
def least_row(rows: Float[Array, "rows paths"]) -> Float[Array, " paths"]:
    """The minimum over the rows. Taken through each `jnp.minimum`, its derivative would not vectorise on a CPU."""
    return fold_rows(jnp.minimum, rows)


@least_row.defjvp
def _least_row_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    least = hardware.stored(least_row(primals[0]))
    are_least = (primals[0] == least[None]).astype(least.dtype)
    share = hardware.stored(1 / jnp.maximum(sum_rows(are_least), 1))
    return least, (are_least * tangents[0]).sum(axis=0) * share


def least_rows(rows: Float[Array, "rows paths"], count: int) -> Float[Array, "count paths"]:
    """The least few of each column, in rising order. XLA's sort does not use a CPU's vector units; insertion does."""

    def inserted(least: Array, row: Array) -> tuple[Array, None]:
        below = lax.pad(least, rows.dtype.type(-np.inf), [(1, -1, 0), (0, 0, 0)])
        return jnp.minimum(least, jnp.maximum(below, row[None])), None

    return lax.scan(inserted, jnp.full((min(count, len(rows)), rows.shape[1]), np.inf, rows.dtype), rows)[0]


def sum_rows(rows: Float[Array, "rows paths"]) -> Float[Array, " paths"]:
    """On a CPU, a product with ones is four times as fast as a sum over the leading axis."""
    return mix(jnp.ones(len(rows), rows.dtype), rows)


def take_rows(tree: Any, rows: int | slice | Array | np.ndarray) -> Any:
    return jax.tree.map(lambda array: array[rows], tree)


def row_of(tables: Any, index: Any) -> Any:
    """One row of each array of a pytree, by an index that may be traced and is not negative."""
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False), tables)


def with_row(tables: Any, rows: Any, index: Any) -> Any:
    """The same pytree with that row replaced."""
    update = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False)
    return jax.tree.map(update, tables, rows)


def padded(rows: Any, length: int, axis: int = 0) -> Any:
    """With zeros at the end of that axis, up to `length`."""
    if (missing := length - rows.shape[axis]) == 0:
        return rows
    xp, shape = array_library(rows), list(rows.shape)
    shape[axis] = missing
    return xp.concatenate([rows, xp.zeros(shape, rows.dtype)], axis)


def safe_sqrt(x: Array) -> Array:
    """The square root of max(x, 0), with derivative 0 rather than NaN from 0 down."""
    xp, clipped = array_library(x), x <= 0
    return xp.where(clipped, 0, xp.sqrt(xp.where(clipped, 1, x)))


def safe_ratio(numerator: Array | float, denominator: Array | np.ndarray) -> Array:
    """The quotient, or 0 where the denominator is 0."""
    xp, empty = array_library(numerator, denominator), denominator == 0
    return xp.where(empty, 0, numerator / xp.where(empty, 1, denominator))


def geometric_mean(values: Float[Array, " n"]) -> Float[Array, ""]:
    return exp(log(values).mean())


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
