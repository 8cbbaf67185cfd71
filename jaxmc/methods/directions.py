"""The directions along which a weighted payoff varies most, as far as a pilot can tell them from noise."""

import numpy as np
from jaxtyping import Array, Float

from jaxmc.eager import array_library
from jaxmc.methods.components import Components
from jaxmc.methods.fitting import denoised
from jaxmc.methods.newton import paired_noise
from jaxmc.methods.rotation import mirrors_for
from jaxmc.methods.spread import spectrum
from jaxmc.methods.stages import Pool
from jaxmc.numerics import matmul, normalised

_CURVED = 2
_MARGIN = 1.3


def leading_mirrors(pool: Pool, shift: Float[Array, " k"], block: int) -> Float[Array, "r k"]:
    """The shift first; then the slope that it leaves, and the directions of greatest curvature.

    By Stein's lemma those are moments of the payoff, so it need not be differentiable: Li's "principal Hessian
    directions".
    """
    xp, coordinates = array_library(pool, shift), len(shift)
    if coordinates == 1:
        return xp.zeros((1, 1), shift.dtype)
    signed = xp.sign(pool.payoff) * normalised(pool.log_shares)
    residuals = signed - signed.sum() * normalised(pool.log_weights + matmul(shift, pool.points[0]))
    offsets = pool.points[0] - shift[:, None]

    slope_noise = paired_noise(residuals)
    slope = denoised(Components.single(matmul(offsets, residuals)), slope_noise, block).mean
    least_slope = xp.sqrt(slope_noise * (coordinates + 4 * (2 * coordinates) ** 0.5))

    values, directions = spectrum(offsets, residuals)
    pairs = abs(residuals.reshape(-1, 2).sum(axis=1))
    # The edge of Wigner's semicircle, and the most that one pair can do.
    edge = (2 * coordinates**0.5 + 2) * xp.sqrt(matmul(pairs, pairs)) + coordinates * pairs.max()
    largest = xp.argsort(-abs(values))[:_CURVED]
    curved = directions.T[largest] * xp.where(abs(values[largest]) > _MARGIN * edge, 1, 0).astype(shift.dtype)[:, None]

    least = xp.concatenate([xp.stack([0 * least_slope, least_slope]), np.full(_CURVED, 0.5, shift.dtype)])
    return mirrors_for(xp.concatenate([shift[None], slope[None], curved]), least)
