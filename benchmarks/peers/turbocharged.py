"""The mixed estimator of McCrickerd and Pakkanen, "Turbocharging Monte Carlo pricing for the rough Bergomi model".

It conditions on the variance's Brownian motion, takes antithetic paths, and has a timer option as a control variate, on
the hybrid scheme of Bennedsen, Lunde and Pakkanen with one exact step. It borrows jaxmc's generator, which is faster
than JAX's, and its compiler options. A pair of paths shares one convolution and one exponential. At a few hundred
steps, products with the blocks of a triangular matrix take less time than an FFT.
"""

import functools
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr

import jaxmc as mc
from benchmarks.cases import Quote
from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.engine.random import Stream, key_words

PAIRS, BLOCKS = 1 << 8, 4


def pricer(model: mc.RoughBergomi, maturity: float, steps: int) -> Callable[[float, int, int, int], Quote]:
    """For a spot of 1 and no rates, in float32. It takes a strike, 1 or −1 for a call or a put, paths and a seed."""
    xi0, eta, hurst, rho = (float(number) for number in (model.xi0, model.eta, model.hurst, model.rho))
    dt, lags = maturity / steps, np.arange(steps)[:, None] - np.arange(steps)[None]
    # The kernel at its optimal point of a step is its mean there. The last step also has a normal of its own.
    weights = np.diff(np.arange(steps) ** (hurst + 0.5), prepend=0) * (2 * hurst) ** 0.5 / (hurst + 0.5)
    unit, own = eta / 2 * dt**hurst, (1 - weights[1] ** 2) ** 0.5 * (np.arange(steps) > 0)
    matrix, own = np.float32(unit * weights[np.maximum(lags, 0)]), np.float32(unit * own)
    deviations = np.float32((xi0 * dt) ** 0.5 * np.exp(-(eta**2) / 4 * (dt * np.arange(steps)) ** (2 * hurst)))
    ends = np.linspace(0, steps, BLOCKS + 1).astype(int)

    @functools.partial(jax.jit, compiler_options=hardware.compiler_options())
    def simulated(key: jax.Array) -> jax.Array:
        """∫ √v dW and ∫ v dt, on both paths of each pair."""
        normals = Stream.split(key_words(key), 1)[0].normals(Count.of(0), 2 * steps, PAIRS)
        totals = jnp.zeros((4, PAIRS), np.float32)
        for first, stop in itertools.pairwise(ends):
            rows, z, scale = slice(first, stop), normals[first:stop], deviations[first:stop]
            up = jnp.exp(matrix[rows, :stop] @ normals[:stop] + own[rows, None] * normals[steps:][rows])
            up = hardware.stored(up)
            totals += jnp.stack([scale @ (up * z), -scale @ (z / up), scale**2 @ up**2, scale**2 @ (1 / up**2)])
        return totals.reshape(2, 2, PAIRS)

    @functools.partial(jax.jit, compiler_options=hardware.compiler_options())
    def share(keys: jax.Array) -> jax.Array:
        return lax.map(simulated, keys)

    @jax.jit
    def estimate(shares: list[jax.Array], strike: float, sign: int) -> tuple[jax.Array, jax.Array]:
        integral, variance = jnp.moveaxis(jnp.concatenate(shares), 1, 0)

        def black(forward: jax.Array | float, variance: jax.Array) -> jax.Array:
            deviation = jnp.sqrt(variance + 1e-12)
            upper = jnp.log(forward / strike) / deviation + deviation / 2
            return sign * (forward * ndtr(sign * upper) - strike * ndtr(sign * (upper - deviation)))

        forward, budget = jnp.exp(rho * integral - rho**2 / 2 * variance), variance.max()
        values = black(forward, (1 - rho**2) * variance).mean(axis=1).ravel()
        control = black(forward, rho**2 * (budget - variance)).mean(axis=1).ravel() - black(1.0, rho**2 * budget)
        covariance = jnp.cov(values, control)
        values -= covariance[0, 1] / covariance[1, 1] * control
        return values.mean(), values.std() / len(values) ** 0.5

    cores = hardware.cpu_cores()
    pool = ThreadPoolExecutor(cores)

    def price(strike: float, sign: int, paths: int, seed: int) -> Quote:
        keys = jax.random.split(jax.random.key(seed), (cores, -(-paths // (2 * PAIRS * cores))))
        shares = list(pool.map(lambda own: share(own).block_until_ready(), keys))
        return Quote(*map(float, estimate(shares, strike, sign)))

    return price
