"""Special functions as plain arithmetic, which a CPU's vector units can run."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxmc.core.numerics import working_dtype

SQRT_HALF_BITS = 0x3F3504F3
MANTISSA_BITS = 23
_ONE_BITS = 0x3F800000
# log((1 + z) / (1 − z)) / z in z², for |z| ≤ 0.172.
_ATANH = tuple(2 / power for power in range(19, 0, -2))
# Minimax fits of −log Φ(−z) as numerator and denominator, by the size of the type. Up to z = 7 they are within 2e-7
# and 8e-12 of max(1, itself), and up to 16 within a hundred times that.
_LOG_TAIL = {
    4: (
        (0.0062700823514, 0.0683288694591, 0.327521792836, 0.848958738158, 1.17711878034, 0.693147218174),
        (0.0125483319707, 0.135773209752, 0.547120285522, 1.0),
    ),
    8: (
        (
            1.0192217394735146e-05,
            0.0004938772096806392,
            0.007042873779932594,
            0.052363518346957724,
            0.23827641774373354,
            0.6977199511762752,
            1.2994417215227745,
            1.415838229552271,
            0.693147180567451,
        ),
        (
            2.038565166193717e-05,
            0.000987367547073739,
            0.013852181883021203,
            0.09670959970431893,
            0.3892432112728695,
            0.8915186934029284,
            1.0,
        ),
    ),
}


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Horner's rule in the type of `x`, highest power first."""
    total: Any = x.dtype.type(coefficients[0])
    for coefficient in coefficients[1:]:
        total = lax.add(lax.mul(total, x), x.dtype.type(coefficient))
    return jnp.asarray(total)


def fast_log(x: Array) -> Array:
    """The logarithm of a positive number within the range of float32."""
    if x.dtype == np.float32:
        return jnp.log(x)
    # XLA's own float64 logarithm is not vectorised. The exponent is read in 32 bits, as AVX2 needs.
    exponent = (lax.bitcast_convert_type(x.astype(np.float32), np.int32) - SQRT_HALF_BITS) >> MANTISSA_BITS
    mantissa = x * lax.bitcast_convert_type(_ONE_BITS - (exponent << MANTISSA_BITS), np.float32).astype(x.dtype)
    z = (mantissa - 1) / (mantissa + 1)
    return z * polynomial(_ATANH, z * z) + exponent.astype(x.dtype) * math.log(2)


def fast_log1p(x: Array) -> Array:
    """log(1 + x). Rounding 1 + x would bias a sum of many small terms, if they were all much the same."""
    series = x * polynomial((1 / 3, -1 / 2, 1), x)
    return jnp.where(jnp.abs(x) < np.finfo(x.dtype).eps ** (1 / 3), series, fast_log(1 + x))


def exponential_from_upper(normal: Array) -> Array:
    """−log Φ(−z) for z ≥ −1: the standard exponential with the same rank as the normal z."""
    numerator, denominator = _LOG_TAIL[normal.dtype.itemsize]
    return polynomial(numerator, normal) / polynomial(denominator, normal)


def exponential_from(normal: Array) -> Array:
    """The same for any z."""
    upper = exponential_from_upper(jnp.abs(normal))
    return jnp.where(normal > 0, upper, -jnp.log1p(-jnp.exp(-upper)))


def random_signs(seeds: UInt32[Array, " paths"], rows: int) -> Float[Array, "rows paths"]:
    """Fair ±1s from a random word for each path, by the finaliser of Appleby's MurmurHash3."""
    bits = seeds[None] + np.arange(rows, dtype=np.uint32)[:, None] * np.uint32(0x9E3779B9)
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return jnp.where(bits >> 31 == 0, 1, -1).astype(working_dtype())
