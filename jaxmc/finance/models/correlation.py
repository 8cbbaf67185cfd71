"""Correlating independent normals by the symmetric square root of the correlation matrix.

Unlike Cholesky's factor, that root exists for a singular matrix, and for a common correlation it takes O(n)
operations per path rather than O(n²).
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, as_numbers, bounded, inspectable, refuse, require_rank
from jaxmc.core.numerics import matmul, mix, sum_rows
from jaxmc.core.problem import Range

Root = tuple[Array, Array] | Float[Array, "assets assets"] | None

# In epsilons: how far rounding may take a valid matrix from symmetry, a unit diagonal or semi-definiteness.
_ROUNDINGS = 8


def as_correlation(correlation: Any) -> Array | None:
    return None if correlation is None else as_numbers("correlation", correlation, 0, 2)


def correlation_checks(correlation: Array | None, assets: int) -> Iterator[Check]:
    if correlation is None:
        return
    require_rank("correlation", correlation, 0, 2)
    if np.ndim(correlation) and np.shape(correlation) != (assets, assets):
        refuse("correlation", f"a number or a matrix of shape {(assets, assets)}", np.shape(correlation))
    # Rounding is judged in the type that the matrix came in.
    tolerance = _ROUNDINGS * float(np.finfo(getattr(correlation, "dtype", float)).eps)
    xp, value = inspectable(correlation)
    yield bounded("correlation", value, -1 - tolerance, 1 + tolerance, "between -1 and 1")
    if value.ndim:
        yield Check("correlation", "symmetric", value, abs(value - value.T) <= tolerance)
        yield bounded("correlation", value.diagonal(), 1 - tolerance, 1 + tolerance, "1 on its diagonal")
        eigenvalues = xp.linalg.eigvalsh(xp.clip(xp.nan_to_num(value), -1, 1))
        smallest, largest = eigenvalues[0], eigenvalues[-1]
    else:
        smallest, largest = 1 + (assets - 1) * value, 1
    allowed = f"positive semi-definite for {assets} assets"
    yield Check("correlation", allowed, smallest, smallest >= -tolerance * largest, "its smallest eigenvalue is")


def joint_check(name: str, with_assets: Array, correlation: Array | None, assets: int) -> Check:
    """That one more motion can have those correlations with assets that have `correlation` among themselves."""
    epsilon = max(np.finfo(getattr(own, "dtype", float)).eps for own in (with_assets, correlation))
    xp, row, among = inspectable(with_assets, 0.0 if correlation is None else correlation)
    row = xp.broadcast_to(row, (assets,))
    if not among.ndim:  # Only two of its eigenvectors meet the row: the assets' mean, and the row less its own mean.
        among = xp.diag(xp.stack([1 + (assets - 1) * among, 1 - among]))
        row = assets**0.5 * xp.stack([row.mean(), row.std()])
    matrix = xp.block([[among, row[:, None]], [row[None], xp.ones((1, 1), row.dtype)]])
    eigenvalues = xp.linalg.eigvalsh(xp.nan_to_num(matrix))
    holds = eigenvalues[0] >= -_ROUNDINGS * float(epsilon) * eigenvalues[-1]
    allowed = "possible beside the correlation of the assets"
    return Check(name, allowed, eigenvalues[0], holds, "together they have the eigenvalue")


def correlation_range(correlation: Array, assets: int) -> Range:
    """Within it, any one entry can move and leave the matrix positive semi-definite."""
    scale = jnp.ones_like(correlation)
    if not correlation.ndim:
        return Range(correlation, scale, -1 / (assets - 1), 1)
    # A difference stays central, and short of the edge, where the root is steep.
    room = _spectrum(correlation)[0][0] ** 2 / 2
    return Range(correlation, scale, correlation - room, correlation + room)


def correlation_root(correlation: Array | None, assets: int) -> Root:
    if correlation is None or assets == 1:
        return None
    if correlation.ndim:
        return _matrix_root(correlation)
    # The root of (1 − ρ) I + ρ 11ᵀ has the same form.
    own = jnp.sqrt(jnp.maximum(1 - correlation, 0))
    return own, (jnp.sqrt(jnp.maximum(1 + (assets - 1) * correlation, 0)) - own) / assets


def correlate(root: Root, noise: Float[Array, "assets paths"]) -> Float[Array, "assets paths"]:
    if root is None:
        return noise
    if isinstance(root, tuple):
        own, common = root
        return own * noise + common * sum_rows(noise)[None]
    return mix(root, noise)


def common_direction(root: Root, assets: int, dtype: Any) -> tuple[Float[Array, "assets 1"], Float[Array, "assets 1"]]:
    """The unit vector of noise that raises the sum of the correlated normals most, and how far it raises each.

    Both are 0 if it would lower one of them.
    """
    direction = jnp.ones((assets, 1), dtype)
    if not isinstance(root, tuple):
        # Any direction leaves a mean as it is, so its own derivative would add only noise.
        direction = lax.stop_gradient(correlate(root, direction))
    direction = direction * lax.rsqrt(jnp.maximum((direction * direction).sum(), np.finfo(dtype).tiny))
    exposures = correlate(root, direction)
    rises = (exposures >= 0).all() & ((direction * direction).sum() > 0.5)
    return jnp.where(rises, direction, 0), jnp.where(rises, exposures, 0)


def least_exposure(correlation: Array | None, assets: int) -> Any:
    """The least of the rises along the `common_direction`."""
    xp, value = inspectable(0.0 if correlation is None else correlation)
    sums = value.sum(axis=1) if value.ndim else xp.full(assets, 1 + (assets - 1) * value)
    return sums.min() / xp.sqrt(xp.maximum(sums.sum(), 1e-6))


def _spectrum(matrix: Array) -> tuple[Array, Array]:
    eigenvalues, vectors = jnp.linalg.eigh(matrix)
    # The root would turn a zero eigenvalue's rounding error ε into a visible √ε.
    noise = np.finfo(matrix.dtype).eps * eigenvalues[-1] * 2
    return jnp.sqrt(jnp.where(eigenvalues > noise, eigenvalues, 0)), vectors


@jax.custom_jvp
def _matrix_root(matrix: Array) -> Array:
    roots, vectors = _spectrum(matrix)
    return matmul(vectors * roots[None], vectors.T)


@_matrix_root.defjvp
def _matrix_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Solves R dR + dR R = dC. Differentiating `eigh` instead gives NaN where eigenvalues repeat.
    (matrix,), (tangent,) = primals, tangents
    roots, vectors = _spectrum(matrix)
    rotated = matmul(matmul(vectors.T, (tangent + tangent.T) / 2), vectors) / (roots[:, None] + roots[None])
    return _matrix_root(matrix), matmul(matmul(vectors, rotated), vectors.T)
