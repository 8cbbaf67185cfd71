"""Two float32 normals from 64 random bits, by Box and Muller's transform without a branch or a library call.

The bits are spent as 1 for the half-plane, 39 for the radius and 24 for the angle. The radius reaches
√(80 ln 2) = 7.45, and each normal is within 3e-7 × max(radius, 1 / radius) of the exact transform.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float32, UInt32

from jaxmc.core import hardware
from jaxmc.core.elementary import LOG_RATIO, polynomial, split_exponent

# Minimax fits of sin(x) / x and cos(x) in x², for |x| ≤ π/2. Each is off by less than float32's rounding.
_SIN = (2.6000548e-06, -0.00019806615, 0.008333017, -0.16666657, 1)
_COS = (-2.6077106e-07, 2.4761886e-05, -0.0013888404, 0.04166664, -0.5, 1)
# The first for |x| ≤ π/4.
_HALF_SIN = (-0.00019517, 0.00833218, -0.16666655, 1)

_RADIANS = math.pi * 2.0**-24
_SIGN_BIT = np.uint32(1 << 31)
_view = lax.bitcast_convert_type


def box_muller(
    first: UInt32[Array, "*n"], second: UInt32[Array, "*n"]
) -> tuple[Float32[Array, "*n"], Float32[Array, "*n"]]:
    radius, turn = _polar(first, second)
    if not hardware.on_cpu():
        # A GPU has a square root in one instruction, which saves a polynomial.
        half = turn * (_RADIANS / 2)
        sine = half * polynomial(_HALF_SIN, half * half)
        twice = 2 * radius * sine
        return twice * jnp.sqrt(1 - sine * sine), radius - twice * sine
    angle = turn * _RADIANS
    square = angle * angle
    return radius * angle * polynomial(_SIN, square), radius * polynomial(_COS, square)


def _polar(first: Array, second: Array) -> tuple[Array, Array]:
    """A signed radius, and an angle within ±2²³ units."""
    # Signed words, because converting unsigned ones to floats takes several instructions before AVX-512.
    coarse, spare = _view(first, jnp.int32), _view(second, jnp.int32)
    fraction = (spare & 0xFF).astype(jnp.float32) * 2.0**-8 + 2.0**-9
    radius = _radius(jnp.abs(coarse.astype(jnp.float32) + fraction))
    return _view(_view(radius, jnp.uint32) | (first & _SIGN_BIT), jnp.float32), (spare >> 8).astype(jnp.float32) + 0.5


def _radius(scaled: Array) -> Array:
    """√(-2 log u), for u = scaled / 2³¹ in (0, 1]."""
    exponent, excess = split_exponent(scaled)
    halvings = (31 - exponent).astype(jnp.float32)
    return jnp.sqrt(excess * polynomial(LOG_RATIO, excess) + halvings * (2 * math.log(2)))
