"""Poisson draws that stay right at large means, where `jax.random.poisson` is off by percents in the tails."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.elementary import exp, log, log1p
from jaxmc.core.special import log_rising_factorial

# Rejection needs a mean of at least this, and Stirling's series a count of at least that.
_LARGE_MEAN = 10.0
_LARGE_COUNT = 30.0


def poisson(key: Array, mean: Float[Array, " k"]) -> Float[Array, " k"]:
    small_key, large_key = jax.random.split(key)
    is_large = (mean >= _LARGE_MEAN) & jnp.isfinite(mean)
    large = _by_rejection(large_key, jnp.where(is_large, mean, _LARGE_MEAN))
    return jnp.where(is_large, large, _by_inversion(small_key, jnp.where(mean < _LARGE_MEAN, mean, 0)) + 0 * mean)


def _by_inversion(key: Array, mean: Array) -> Array:
    """Count the chances of at least 1, 2, 3 … that exceed a uniform. Both are small in the tail, and so exact."""
    counts = jnp.arange(1, 4 * _LARGE_MEAN + 8, dtype=mean.dtype)[:, None]
    at_least = lax.cumsum(exp(counts * log(mean)[None] - mean[None] - _log_factorial(counts)), reverse=True)
    return (at_least > 1 - jax.random.uniform(key, mean.shape, mean.dtype)[None]).sum(axis=0).astype(mean.dtype)


def _by_rejection(key: Array, mean: Array) -> Array:
    """Hörmann, "The transformed rejection method for generating Poisson random variables"."""
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a, area, whole = -0.059 + 0.02483 * b, 1.1239 + 1.1328 / (b - 3.4), jnp.floor(mean)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, fresh = jax.random.split(state[0])
        u, v = jax.random.uniform(fresh, (2, *mean.shape), mean.dtype)
        edge = jnp.minimum(u, 1 - u)
        count = whole + jnp.floor((2 * a / edge + b) * (u - 0.5) + (mean - whole) + 0.43)
        accepted = (count >= 0) & (log(v * area / (a / edge**2 + b)) <= _log_chance(count, mean))
        return key, jnp.where((state[1] < 0) & accepted, count, state[1])

    return lax.while_loop(lambda state: (state[1] < 0).any(), attempt, (key, -jnp.ones_like(mean)))[1]


def _log_chance(count: Array, mean: Array) -> Array:
    """For a large count, in a form in which no large terms cancel."""
    gap = count - mean
    stirling = log(2 * math.pi * count) / 2 + (1 - 1 / (30 * count**2)) / (12 * count)
    direct = count * log(mean) - mean - _log_factorial(count)
    return jnp.where(count < _LARGE_COUNT, direct, gap - count * log1p(gap / mean) - stirling)


def _log_factorial(count: Array) -> Array:
    return log_rising_factorial(jnp.ones_like(count), count)
