"""Special functions as plain arithmetic, which a CPU's vector units can run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxmc.core.elementary import exp, fast_log, log, log1p, polynomial
from jaxmc.core.numerics import working_dtype

# Stirling's series for log Γ(x), less its leading terms and times x, in 1 / x². From this x up it is exact to 10⁻¹³.
_STIRLING, _STIRLING_FROM = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12), 8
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
# Minimax fits of Φ(−z) exp(z² / 2) for 0 ≤ z ≤ REMOTE_NORMAL, in the same form. They are within 6e-9 and 3e-15 of it.
_MILLS = {
    4: (
        (0.004047457660504491, 0.040183802190850784, 0.181923135858453, 0.43655693872376505, 0.5),
        (0.010145340107221358, 0.10073280192183524, 0.4660005509466732, 1.1971066379843236, 1.6709987049756485, 1.0),
    ),
    8: (
        (
            8.058777432747598e-06,
            0.00018466892055862716,
            0.002063661625069307,
            0.014441628289347992,
            0.06868140276602276,
            0.2267928068655411,
            0.509342320301697,
            0.718546438924581,
            0.5,
        ),
        (
            2.020035937105633e-05,
            0.0004628963378682532,
            0.005193032925894564,
            0.03666269072058323,
            0.17729115940958703,
            0.603759687292495,
            1.4387397096799024,
            2.3019386326370452,
            2.2349774386523267,
            1.0,
        ),
    ),
}
REMOTE_NORMAL = 39.0
"""The chance beyond so many standard deviations is 0 even in float64."""


def log_rising_factorial(x: Array, n: Any) -> Array:
    """log Γ(x + n) − log Γ(x), for x > 0 and n ≥ 0, in a form in which no large terms cancel."""
    low = x + _STIRLING_FROM
    high = low + n
    series = polynomial(_STIRLING, high**-2) / high - polynomial(_STIRLING, low**-2) / low
    steps = log1p(
        lax.broadcast(n + 0 * x, (_STIRLING_FROM,)) / jnp.stack([x + i + 0 * n for i in range(_STIRLING_FROM)])
    )
    return (low - 0.5) * log1p(n / low) + n * (log(high) - 1) + series - steps.sum(axis=0)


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
    return jnp.where(normal > 0, upper, -log1p(-exp(-upper)))


@jax.custom_jvp
def normal_tail(x: Array) -> Array:
    """Φ(−x) for x ≥ 0, to a few units in the last place of itself and of x²."""
    x, (numerator, denominator) = jnp.minimum(x, REMOTE_NORMAL), _MILLS[x.dtype.itemsize]
    return exp(x * x * -0.5) * (polynomial(numerator, x) / polynomial(denominator, x))


normal_tail.defjvps(lambda tangent, _, x: exp(x * x * -0.5) * -((2 * np.pi) ** -0.5) * tangent)


def normal_cdf(x: Array) -> Array:
    tail = normal_tail(jnp.where(x > 0, x, -x))
    return jnp.where(x > 0, 1 - tail, tail)


def random_words(seeds: UInt32[Array, " paths"], rows: Any) -> UInt32[Array, "rows paths"]:
    """From a random word for each path, one for each of the numbered rows: the finaliser of Appleby's MurmurHash3."""
    bits = seeds[None] + rows[:, None] * np.uint32(0x9E3779B9)
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def random_signs(seeds: UInt32[Array, " paths"], rows: int) -> Float[Array, "rows paths"]:
    """Fair ±1s."""
    return jnp.where(random_words(seeds, np.arange(rows, dtype=np.uint32)) >> 31 == 0, 1, -1).astype(working_dtype())
