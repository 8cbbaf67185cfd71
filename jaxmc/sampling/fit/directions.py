"""The directions along which a weighted payoff varies most, as far as a pilot can tell them from noise."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.core.dual import array_library
from jaxmc.core.numerics import matmul, normalised
from jaxmc.sampling.fit.shifts import denoised
from jaxmc.sampling.fit.spread import Spectrum, spectrum
from jaxmc.sampling.geometry.components import Components
from jaxmc.sampling.geometry.rotation import mirrors_for
from jaxmc.sampling.pilot.stages import Pool, paired_noise

_CURVED = 2
_MARGIN = 1.3
# The pairs of an odd or an even payoff cancel in one moment, and leave only this.
_ROUNDING = 1e-4


class _Signs(NamedTuple):
    """The mean slope and curvature of the payoff weighted under a shift, each with the most that noise could give.

    By Stein's lemma they are moments of the payoff, which need not be differentiable: Li's "principal Hessian
    directions".
    """

    slope: Float[Array, " k"]
    slope_noise: Float[Array, ""]
    least_slope: Float[Array, ""]
    curvature: Spectrum
    least_curvature: Float[Array, ""]

    @classmethod
    def of(cls, pool: Pool, shift: Float[Array, " k"]) -> Self:
        xp, coordinates = array_library(pool, shift), len(shift)
        signed = xp.sign(pool.payoff) * normalised(pool.log_shares)
        residuals = signed - signed.sum() * normalised(pool.log_weights + matmul(shift, pool.points[0]))
        offsets, noise = pool.points[0] - shift[:, None], paired_noise(residuals)
        least_slope = xp.sqrt(noise * (coordinates + 4 * (2 * coordinates) ** 0.5)) + _ROUNDING
        # The edge of Wigner's semicircle, or the most that one pair can do.
        pairs = abs(residuals.reshape(-1, 2).sum(axis=1))
        edge = xp.maximum((2 * coordinates**0.5 + 2) * xp.sqrt(matmul(pairs, pairs)), (coordinates + 8) * pairs.max())
        return cls(matmul(offsets, residuals), noise, least_slope, spectrum(offsets, residuals), edge + _ROUNDING)


def shows_no_direction(pool: Pool) -> Bool[Array, ""]:
    signs = _Signs.of(pool, 0 * pool.points[0][:, 0])
    is_level = matmul(signs.slope, signs.slope) < signs.least_slope**2
    return is_level & (abs(signs.curvature.values).max() < signs.least_curvature)


def no_mirrors(shift: Float[Array, " k"]) -> Float[Array, "r k"]:
    return array_library(shift).zeros((2 + _CURVED if len(shift) > 1 else 1, len(shift)), shift.dtype)


def leading_mirrors(pool: Pool, shift: Float[Array, " k"], block: int) -> Float[Array, "r k"]:
    """The shift first; then the slope that it leaves, and the directions of greatest curvature."""
    if len(shift) == 1:
        return no_mirrors(shift)
    xp, signs = array_library(pool, shift), _Signs.of(pool, shift)
    slope, (values, directions) = (
        denoised(Components.single(signs.slope), signs.slope_noise, block).mean,
        signs.curvature,
    )
    largest = xp.argsort(-abs(values))[:_CURVED]
    curved = xp.where((abs(values[largest]) > _MARGIN * signs.least_curvature)[:, None], directions.T[largest], 0)
    least = xp.concatenate([xp.stack([0 * signs.least_slope, signs.least_slope]), np.full(_CURVED, 0.5, shift.dtype)])
    return mirrors_for(xp.concatenate([shift[None], slope[None], curved]), least)
