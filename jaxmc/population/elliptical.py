"""The Gaussian and Student-t laws on columns of particles: drawing, density and refitting."""

import dataclasses
import functools
import math
import operator
from collections.abc import Iterable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxmc.core.elementary import log, log1p
from jaxmc.core.numerics import matmul, mix, safe_ratio, sum_rows
from jaxmc.core.special import log_rising_factorial
from jaxmc.population.noise import KernelNoise, Words, normals, split, uniforms
from jaxmc.population.shard import Shard

# Keeps the square of a Student-t draw finite in float32. It binds only beyond 10¹⁵ times the scale.
_LEAST_PRECISION = 1e-30
# Up to this many coordinates, a distance is written out term by term, so that XLA makes one pass over the points.
_FUSED_DIM = 16


class Elliptical(eqx.Module):
    """The law of loc + scale z, where z is standard normal, or Student-t if there is a `df`."""

    loc: Float[Array, " dim"]
    scale: Float[Array, " dim"] | Float[Array, "dim dim"]
    """A diagonal, or a lower-triangular matrix."""
    df: Float[Array, ""] | None

    def draw(self, noise: KernelNoise) -> Float[Array, "dim particles"]:
        steps = _times(self.scale, noise.normals)
        if self.df is not None:
            precision = _gamma(noise.words, self.df / 2, noise.shard) / (self.df / 2)
            steps = steps * lax.rsqrt(jnp.maximum(precision, _LEAST_PRECISION))[None]
        return self.loc[:, None] + steps

    def log_density(self, points: Float[Array, "dim particles"]) -> Float[Array, " particles"]:
        half_dim, squares = len(self.loc) / 2, self.squared_distances(points)
        log_volume = log(self.scale if self.scale.ndim == 1 else jnp.diagonal(self.scale)).sum()
        if self.df is None:
            return -squares / 2 - (log_volume + half_dim * math.log(2 * math.pi))
        constant = log_rising_factorial(self.df / 2, half_dim) - half_dim * log(math.pi * self.df)
        return constant - log_volume - (self.df / 2 + half_dim) * log1p(squares / self.df)

    def refit(self, points: Float[Array, "dim particles"], shares: Float[Array, " particles"], shard: Shard) -> Self:
        """One EM step towards the weighted points. The scale must be a matrix, and `df` stays as it is.

        This is the update of Cappé, Douc, Guillin, Marin and Robert, "Adaptive importance sampling in general
        mixture classes". The present law counts as dim + 1 further points, so a few cannot collapse it.
        """
        dim, shares = len(self.loc), safe_ratio(shares, shard.total(shares))
        concentration = shard.total(shares**2)
        step = jnp.where(concentration > 0, 1 / (1 + (dim + 1) * concentration), 0)
        if self.df is not None:
            shares = shares * (self.df + dim) / (self.df + self.squared_distances(points))
        # In standard coordinates the covariance is near the identity, however ill-conditioned the scale.
        roots = jnp.sqrt(shares)[None]
        z = _times(self._inverse_scale, (points - self.loc[:, None]) * roots)
        mass = 1 - step + step * shard.total(shares)
        mean = step * shard.products(z, roots)[:, 0] / mass
        second = (1 - step) * jnp.eye(dim, dtype=z.dtype) + step * shard.products(z, z)
        factor = jnp.linalg.cholesky(second - mass * jnp.outer(mean, mean))
        loc, scale = self.loc + matmul(self.scale, mean), matmul(self.scale, factor)
        sound = jnp.isfinite(scale).all() & (jnp.diagonal(scale) > 0).all()
        return dataclasses.replace(self, loc=jnp.where(sound, loc, self.loc), scale=jnp.where(sound, scale, self.scale))

    @property
    def _inverse_scale(self) -> Array:
        if self.scale.ndim == 1:
            return 1 / self.scale
        return solve_triangular(self.scale, jnp.eye(len(self.loc), dtype=self.scale.dtype), lower=True)

    def squared_distances(self, points: Float[Array, "dim particles"]) -> Float[Array, " particles"]:
        """|z|² at each point."""
        inverse = self._inverse_scale
        if len(points) > _FUSED_DIM:
            return sum_rows(_times(inverse, points - self.loc[:, None]) ** 2)
        offsets = [row - centre for row, centre in zip(points, self.loc, strict=True)]
        if inverse.ndim == 1:
            z = map(operator.mul, inverse, offsets)
        else:
            z = (_add(map(operator.mul, row[: i + 1], offsets)) for i, row in enumerate(inverse))
        return _add(row**2 for row in z)


def _times(scale: Array, columns: Float[Array, "dim particles"]) -> Float[Array, "dim particles"]:
    return mix(scale, columns) if scale.ndim == 2 else scale[:, None] * columns


def _add(rows: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, rows)


def _gamma(words: Words, shape: Float[Array, ""], shard: Shard) -> Float[Array, " count"]:
    """Marsaglia and Tsang, "A simple method for generating gamma variables", on all the draws at once.

    `jax.random.gamma` loops over its draws on a CPU, which is ten times slower.
    """
    small = shape < 1
    level = jnp.where(small, shape + 1, shape) - 1 / 3

    def attempt(state: tuple[Words, Array, Bool[Array, " count"]]) -> tuple[Words, Array, Array]:
        words, draws, pending = state
        words, gaussian, uniform = split(words, 3)
        z = normals(gaussian, 1, shard)[0]
        excess = z * lax.rsqrt(9 * level)
        bound = z**2 / 2 + level * (3 * log1p(excess) - excess * (3 + excess * (3 + excess)))
        # Written so that a shape of NaN is accepted, and cannot loop for ever.
        rejected = (excess <= -1) | (log1p(-uniforms(uniform, shard)) > bound)
        return words, jnp.where(pending, level * (1 + excess) ** 3, draws), pending & rejected

    words, boost = split(words, 2)
    start = words, jnp.zeros(shard.size, shape.dtype), jnp.ones(shard.size, bool)
    _, draws, _ = lax.while_loop(lambda state: state[2].any(), attempt, start)
    return draws * jnp.where(small, (1 - uniforms(boost, shard)) ** (1 / shape), 1)
