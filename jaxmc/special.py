"""Special functions as plain arithmetic, which a CPU's vector units can run."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

SQRT_HALF_BITS = 0x3F3504F3
MANTISSA_BITS = 23
_ONE_BITS = 0x3F800000
# log((1 + z) / (1 − z)) / z in z², for |z| ≤ 0.172.
_ATANH = tuple(2 / power for power in range(19, 0, -2))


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
