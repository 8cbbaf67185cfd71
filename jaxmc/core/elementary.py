"""`exp` and `log` that are right to a few units in the last place on every device. NumPy's arrays stay on the host.

By JAX's table of numerical accuracy, a TPU's default `exp` may be 116 units off and its `log` 4,030, where an error bar
allows for 8. It has an accurate `exp` on request but no accurate `log`, so that is plain arithmetic here.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float32

SQRT_HALF_BITS = 0x3F3504F3
MANTISSA_BITS = 23
# A minimax fit of −2 log(1 + m) / m for 1 + m in [√½, √2], off by less than float32's rounding.
LOG_RATIO = (-0.17959046, 0.28853753, -0.29767367, 0.33103576, -0.39926955, 0.5000517, -0.66667867, 0.99999964, -2)
_LOG1P_RATIO = tuple(-coefficient / 2 for coefficient in LOG_RATIO)
_ONE_BITS = 0x3F800000
# log((1 + z) / (1 − z)) / z in z², for |z| ≤ 0.172.
_ATANH = tuple(2 / power for power in range(19, 0, -2))
_view = lax.bitcast_convert_type


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Horner's rule in the type of `x`, highest power first."""
    total: Any = x.dtype.type(coefficients[0])
    for coefficient in coefficients[1:]:
        total = lax.add(lax.mul(total, x), x.dtype.type(coefficient))
    return jnp.asarray(total)


def exp(x: Any) -> Any:
    return lax.exp(x, accuracy=lax.AccuracyMode.HIGHEST) if isinstance(x, jax.Array) else np.exp(x)


def expm1(x: Any) -> Any:
    return lax.expm1(x, accuracy=lax.AccuracyMode.HIGHEST) if isinstance(x, jax.Array) else np.expm1(x)


def log(x: Any) -> Any:
    if not isinstance(x, jax.Array):
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(x)
    return _log32(x) if x.dtype == np.float32 else jnp.log(x)


def split_exponent(x: Float32[Array, "*n"]) -> tuple[Array, Array]:
    """The integer e and the m for which x = 2ᵉ (1 + m), with 1 + m in [√½, √2]."""
    bits = _view(x, np.int32)
    exponent = (bits - SQRT_HALF_BITS) >> MANTISSA_BITS
    return exponent, _view(bits - (exponent << MANTISSA_BITS), np.float32) - 1


@jax.custom_jvp
def fast_log(x: Array) -> Array:
    """The logarithm of a positive number within the range of float32, without a test for any other."""
    exponent, excess = split_exponent(x.astype(np.float32))
    if x.dtype == np.float32:
        return excess * polynomial(_LOG1P_RATIO, excess) + exponent.astype(x.dtype) * math.log(2)
    # XLA's own float64 logarithm is not vectorised. The exponent is read in 32 bits, as AVX2 needs.
    mantissa = x * _view(_ONE_BITS - (exponent << MANTISSA_BITS), np.float32).astype(x.dtype)
    z = (mantissa - 1) / (mantissa + 1)
    return z * polynomial(_ATANH, z * z) + exponent.astype(x.dtype) * math.log(2)


@jax.custom_jvp
@jax.jit
def _log32(x: Array) -> Array:
    # The square root is right for NaN, infinity and negative numbers.
    return jnp.where((x > 0) & (x < np.inf), fast_log(x), jnp.where(x == 0, -np.inf, jnp.sqrt(x)))


@jax.custom_jvp
@jax.jit
def log1p(x: Array) -> Array:
    # In float64 too, where that of JAX 0.7 is 120 units off on a CPU.
    z = x / (2 + x)
    near_zero = x * polynomial(_LOG1P_RATIO, x) if x.dtype == np.float32 else z * polynomial(_ATANH, z * z)
    return jnp.where((x > 0.5**0.5 - 1) & (x < 2**0.5 - 1), near_zero, log(1 + x))


fast_log.defjvps(lambda tangent, _, x: tangent / x)
_log32.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))
