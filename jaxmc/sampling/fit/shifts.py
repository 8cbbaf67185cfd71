"""Fitting one mean shift to a pilot's weighted points."""

import numpy as np
from jaxtyping import Array

from jaxmc.core.dual import array_library
from jaxmc.core.numerics import matmul, safe_ratio
from jaxmc.sampling.fit.newton import minimise
from jaxmc.sampling.geometry.components import Components
from jaxmc.sampling.pilot.stages import Pool, Target, paired_noise

# In standard errors: a coordinate that stands out this far is real, whatever its neighbours are.
_CLEARLY_REAL = 4.0


def denoised(components: Components, noise: Array, block: int) -> Components:
    """Keep the share of each `block` coordinates that is not sampling noise, by James and Stein's rule.

    `noise` is the variance of each coordinate of a centre with weight 1. Noise δ in a shift multiplies the second
    moment by exp |δ|², so this is what chooses how rich a basis a pilot can support. The first block, the constant
    drifts, gets the benefit of the doubt; the others must be twice the noise to count at all.
    """
    xp, (centres, weights) = array_library(components, noise), components
    energy = matmul(weights, centres * centres).reshape(-1, block)
    noise = noise * (weights > 0).sum().astype(noise.dtype)
    is_insignificant = energy < _CLEARLY_REAL**2 * noise
    count = is_insignificant.sum(axis=1).astype(noise.dtype)
    expected = xp.where(np.arange(len(energy)) == 0, xp.maximum(count - 2, 0), count + 2 * xp.sqrt(2 * count)) * noise
    kept = xp.maximum(1 - safe_ratio(expected, xp.where(is_insignificant, energy, 0).sum(axis=1)), 0)
    return Components(centres * xp.where(is_insignificant, kept[:, None], 1).reshape(1, -1), weights)


def shrunk(values: Array, variances: Array) -> Array:
    """Estimates with those sampling variances, drawn towards their common value, as that is towards 0.

    Many coordinates often share one small value, which none of them could show alone.
    """
    xp = array_library(values, variances)
    is_insignificant = (values - xp.median(values)) ** 2 < _CLEARLY_REAL**2 * variances
    count = is_insignificant.sum().astype(values.dtype)

    def mean(terms: Array) -> Array:
        return safe_ratio(xp.where(is_insignificant, terms, 0).sum(), count)

    common = mean(values)
    common = common * xp.maximum(1 - safe_ratio(4 * mean(variances), count * common**2), 0)
    noise = 1 + 2 * xp.sqrt(safe_ratio(2, count))
    kept = xp.maximum(1 - safe_ratio(noise, mean(safe_ratio((values - common) ** 2, variances))), 0)
    return xp.where(is_insignificant, common + kept * (values - common), values)


def mean_shift(target: Target, capacity: int, block: int) -> Components:
    """The single shift of least cross-entropy."""
    mean = Components.single(matmul(target.points, target.weights), capacity)
    # Shrinking during a search would pull the next stage back from the event.
    return denoised(mean, array_library(target).where(target.variance > 1, 0, paired_noise(target.weights)), block)


def best_shift(pool: Pool, start: Array, capacity: int, block: int) -> Components:
    """The single shift of least variance."""
    found = minimise(pool.log_terms, pool.points[0], start)
    return denoised(Components.single(found.point, capacity), found.noise, block)
