"""The normal quantile without a branch or a library call. On a CPU, JAX's `ndtri` takes several times as long.

Each is right to 5e-7 of itself in float32, and to 3e-14 in float64, out to 7.9σ.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.elementary import fast_log, polynomial

# Minimax fits of Φ⁻¹(u) / (2u − 1) in w = −log(4u(1 − u)) ≤ 33.5, as numerator and denominator, highest power first.
_RATIOS = {
    4: (
        (
            1.6994675620e-07,
            5.5555153271e-05,
            1.1683324615e-03,
            1.2816779420e-02,
            9.2885473628e-02,
            0.45414925304,
            1.2533142273,
        ),
        (3.4018178104e-06, 2.4140742851e-04, 2.4599281022e-03, 3.4747876138e-02, 0.10056085106, 1.0),
    ),
    8: (
        (
            5.868863600077266e-15,
            5.930339541521758e-12,
            5.739714377271004e-10,
            1.4440485894557827e-08,
            2.989410815475925e-07,
            4.782538076928495e-06,
            6.0159563785562585e-05,
            0.0006000014209741449,
            0.004777542836281864,
            0.030195402876000314,
            0.14604548669742648,
            0.5178404437618709,
            1.2533141373155274,
        ),
        (
            1.9869585679417638e-13,
            5.1627877927407156e-11,
            2.3162958505517608e-09,
            4.744893701048597e-08,
            9.240488510898453e-07,
            1.3017486742504713e-05,
            0.00013995626556722614,
            0.0014194788005455952,
            0.008034786555110343,
            0.06386486331427793,
            0.15137750723958093,
            1.0,
        ),
    ),
}
LEAST_TAIL = 1e-15


def normal_quantile(tail: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The x with the sign of `tail` beyond which lies the chance |tail| ≤ ½. A float keeps a small chance exact."""
    return _quantile(tail, _depth(tail))


def normal_quantile_in_stages(tail: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The same in two kernels. In one, the chain of dependent operations is too long for a CPU to overlap."""
    depth = hardware.materialise(lambda: _depth(tail), tail.shape, tail.dtype)
    return hardware.materialise(lambda: _quantile(tail, depth), tail.shape, tail.dtype)


def _depth(tail: Array) -> Array:
    return -fast_log(4 * jnp.abs(tail) * (1 - jnp.abs(tail)))


def _quantile(tail: Array, depth: Array) -> Array:
    numerator, denominator = _RATIOS[tail.dtype.itemsize]
    return jnp.copysign(1 - 2 * jnp.abs(tail), tail) * _two_chains(numerator, depth) / _two_chains(denominator, depth)


def _two_chains(coefficients: tuple[float, ...], x: Array) -> Array:
    """A polynomial by its even and odd parts."""
    return polynomial(coefficients[::-2][::-1], x * x) + x * polynomial(coefficients[-2::-2][::-1], x * x)
