"""Whether a user's weights belong to the points that they come with.

Right weights average 1, but a sample cannot show that alone: those of a far shift fall short by chance, and those
of a method that skips a region where nothing is paid fall short by design. So the change of variables is checked too.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.elementary import exp
from jaxmc.core.numerics import safe_ratio, working_dtype
from jaxmc.core.programs import stage
from jaxmc.engine.random import Stream

Sample = Callable[[Float[Array, "dim paths"]], tuple[Float[Array, "dim paths"], Float[Array, " paths"]]]
"""From standard normals to points and their log weights."""

# The normals that are spent on the mean weight, and on the Jacobians, which cost far more.
_NORMALS, _PROBED_NORMALS = 1 << 19, 1 << 11
_LEAST_PATHS, _MOST_PATHS, _LEAST_PROBES = 32, 1 << 14, 16
# A Jacobian's determinant takes dim³ operations.
_MOST_PROBED_DIM = 1 << 9
# In standard errors, from at least so many effective samples: a gap that chance does not explain.
_PROVEN, _LEAST_EFFECTIVE_SAMPLES = 6, 200
# A log weight may be off by this much, as after a special function and its inverse, and by so many roundings.
_TOLERANCE, _ROUNDINGS = 1e-3, 8
# The share of the probes that may miss the tolerance, since some fall where digits are lost.
_MOST_MISSES = 0.25


@stage
def are_weights_wrong(sample: Sample, stream: Stream, dim: int, may_jump: bool) -> Bool[Array, ""]:
    """`may_jump` says whether the points may jump as the normals move."""
    paths = min(max(_NORMALS // hardware.power_of_two(dim), _LEAST_PATHS), _MOST_PATHS)
    normals = stream.normals(Count.of(0), dim, paths).astype(working_dtype())
    is_high, is_low = _mean_weight_beside_1(sample(normals)[1])
    if dim > _MOST_PROBED_DIM or not _has_jacobian(sample, normals[:, 0]):
        return is_high | is_low

    probes = normals[:, : max(_PROBED_NORMALS // dim, _LEAST_PROBES)]
    signs, is_off = lax.map(functools.partial(_against_jacobian, sample), probes.T)
    # A continuous map is one-to-one unless it folds, and then its determinant changes sign. One that jumps, as to
    # choose a mixture's component, may reach a point in several ways, so only its mean weight tells.
    is_unfolded = (signs > 0).all() | (signs < 0).all()
    is_contradicted = is_unfolded & (is_off.sum() > int(_MOST_MISSES * len(is_off)))
    return is_high | (is_contradicted & (is_low | (not may_jump)))


def _mean_weight_beside_1(log_weights: Float[Array, " paths"]) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether it is proven to be higher, and whether lower."""
    top = log_weights.max()
    weights, one = exp(log_weights - top), exp(-top)
    mean, effective_samples = weights.mean(), safe_ratio(weights.sum() ** 2, (weights**2).sum())
    margin = _PROVEN * weights.std() / len(weights) ** 0.5 + _TOLERANCE * mean
    is_measured = effective_samples >= _LEAST_EFFECTIVE_SAMPLES
    return is_measured & (mean - margin > one), is_measured & (mean + margin < one)


def _against_jacobian(sample: Sample, normals: Float[Array, " dim"]) -> tuple[Array, Bool[Array, ""]]:
    """The sign of det J, and whether the weight at x = T(z) differs from φ(x) |det J| / φ(z)."""
    jacobian, (point, log_weight) = _jacobian(sample, normals)
    sign, log_volume = jnp.linalg.slogdet(jacobian)
    before, after = (normals**2).sum() / 2, (point**2).sum() / 2
    rounding = _ROUNDINGS * np.finfo(point.dtype).eps * (before + after)
    return sign, abs(log_weight - (before - after + log_volume)) > _TOLERANCE + rounding


def _jacobian(sample: Sample, normals: Float[Array, " dim"]) -> tuple[Array, tuple[Array, Array]]:
    def on_path(normals: Array) -> tuple[Array, tuple[Array, Array]]:
        points, log_weights = sample(normals[:, None])
        return points[:, 0], (points[:, 0], log_weights[0])

    with jax.default_matmul_precision("highest"):
        return jax.jacfwd(on_path, has_aux=True)(normals)


def _has_jacobian(sample: Sample, normals: Float[Array, " dim"]) -> bool:
    """Nothing obliges a method to be differentiable: it may call back to the host, or have only a reverse rule."""
    try:
        return "custom_lin" not in str(jax.make_jaxpr(functools.partial(_jacobian, sample))(normals))
    except (NotImplementedError, TypeError, ValueError):
        return False
