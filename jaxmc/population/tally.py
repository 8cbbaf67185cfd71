"""What is kept of a batch of particles, and the estimate from any weighted set of such batches.

Every estimator here is a ratio Σy / Σv. With importance weights ω, the self-normalised one has y = ωh and v = ω,
the unnormalised one has y = ωh and v = 1, and the normalising constant has y = ω and v = 1.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.core.dual import array_library
from jaxmc.core.elementary import log
from jaxmc.core.numerics import safe_ratio
from jaxmc.population.shard import Shard

_PEAKS = 64
Figures = Float[Array, "*iterations #rows 2"]


class RatioTally(NamedTuple):
    """Each half of an iteration's particles, on its own. Its residuals are r = (y - ratio × v) / Σ|y|.

    Sums are relative to Σv or Σ|y|, so that no square leaves the range of float32.
    """

    particles: Figures
    log_mass: Figures
    """The logarithm of the mean of v."""
    log_unit: Figures
    """`ratio` and `size` are in units of its exponential."""
    ratio: Figures
    size: Figures
    """Σ|y| / Σv."""
    squares: Figures
    """Σr²."""
    tilt: Figures
    """Σrv / Σv."""
    concentration: Figures
    """Σv² / (Σv)²."""
    precision: Figures
    """The inverse of the ratio's variance, times a constant that is the same at every iteration."""
    peaks: Float[Array, "*iterations rows 2 groups"]
    """The largest |r| in each of some groups of particles."""

    @classmethod
    def of(
        cls,
        terms: Float[Array, "rows particles"],
        log_unit: Float[Array, ""],
        shard: Shard,
        weights: Array | None = None,
    ) -> Self:
        """y is `terms` and v is `weights`, both in units of exp(log_unit). Without `weights`, v is 1."""
        ones = shard.halves(jnp.ones_like(terms[:1]))
        y, v = shard.halves(terms), ones if weights is None else shard.halves(weights[None])
        count = jnp.array([[(shard.particles + 1) // 2, shard.particles // 2]], terms.dtype)
        mass, magnitude = count if weights is None else shard.total(v), shard.total(jnp.abs(y))
        ratio, shares = safe_ratio(shard.total(y), mass), v * _inverse(mass)[..., None]
        residuals = (y - ratio[..., None] * v) * _inverse(magnitude)[..., None]
        squares, log_mass = shard.total(residuals**2), log(mass / count)
        # A batch that misses the mass of the integrand has a small variance, but not a small one relative to its
        # mean absolute term, whose expectation is the same under every proposal.
        if weights is None:
            absolute, tilt, concentration = jnp.sign(magnitude), jnp.zeros_like(count), 1 / count
        else:
            absolute, tilt = shard.total(jnp.abs(residuals)), shard.total(residuals * shares)
            concentration, log_mass, log_unit = shard.total(shares**2), log_mass + log_unit, jnp.zeros_like(log_unit)
        precision = 1 + absolute**2 / (squares + np.finfo(terms.dtype).eps ** 2)
        log_unit, size = jnp.broadcast_to(log_unit, count.shape), safe_ratio(magnitude, mass)
        # Particles that missed all have much the same residual, which would distort the fit of a tail.
        peaks = shard.peaks(jnp.where(y == 0, 0, jnp.abs(residuals)), _PEAKS)
        return cls(count, log_mass, log_unit, ratio, size, squares, tilt, concentration, precision, peaks)


class Pooled(NamedTuple):
    """An estimate from several batches. `value`, `stderr` and `size` are in units of exp(log_unit)."""

    log_unit: Array
    value: Array
    stderr: Array
    size: Array
    effective_samples: Array
    """(Σ|y|)² / Σy²."""
    peaks: Array
    """The largest contributions of single particles to the error, over `stderr`."""


def each_iteration(tally: RatioTally) -> Pooled:
    """The estimator of theorem 2.1 of Douc et al., with the variance of their equation (6) or section 3.2."""
    return _pool(tally, tally.particles, (-1,))


def cumulated(tally: RatioTally, counted: Bool[Array, " iterations"] | None = None) -> Pooled:
    """The estimator of their section 4, which weighs iterations by their inverse variances, less two biases.

    A variance rises and falls with the estimate from the same particles, so each half of the particles is weighed
    by the variances of the other half. And the ratio is taken once, of the weighted sums, not at each iteration.
    Given `counted`, which marks the last few iterations, the rest are left out.
    """
    others = tally.precision[..., ::-1]
    if counted is None:
        return _pool(tally, tally.particles * others / others.sum(axis=0, keepdims=True), (0, -1))
    # Shapes are fixed, so counted iterations stand in for the rest: with no weight, but with their peaks, since
    # zeros would distort the fit of a tail.
    xp, last = array_library(tally, counted), len(counted) - 1
    rows = last - (last - xp.arange(len(counted), dtype=np.int32)) % counted.sum(dtype=np.int32)
    tally, others = RatioTally(*(figures[rows] for figures in tally)), xp.where(counted[:, None, None], others, 0)
    pooled = _pool(tally, tally.particles * others / others.sum(axis=0, keepdims=True), (0, -1))
    return pooled._replace(peaks=pooled.peaks[rows])


def _pool(tally: RatioTally, weights: Figures, axes: tuple[int, ...]) -> Pooled:
    xp = array_library(tally)

    def total(figures: Any) -> Any:
        return figures.sum(axis=axes, keepdims=True)

    def rescaled(logarithms: Any) -> tuple[Any, Any]:
        top = logarithms.max(axis=axes, keepdims=True)
        return top, xp.exp(logarithms - xp.where(top > -np.inf, top, 0))

    shares = weights * rescaled(tally.log_mass)[1]
    shares = safe_ratio(shares, total(shares))
    log_unit, units = rescaled(tally.log_unit)
    value, size = total(shares * units * tally.ratio), total(shares * units * tally.size)
    scales = safe_ratio(shares * units * tally.size, size)

    def squares_about(centre: Any) -> Any:
        offsets = safe_ratio(shares * (units * tally.ratio - centre), size)
        parts = scales**2 * tally.squares + 2 * scales * offsets * tally.tilt + offsets**2 * tally.concentration
        return xp.maximum(total(parts), 0)

    error, concentration = xp.sqrt(squares_about(value)), squares_about(0)
    figures = log_unit, value, error * size, size, safe_ratio(xp.ones_like(concentration), concentration)
    peaks = safe_ratio(scales, error)[..., None] * tally.peaks
    return Pooled(*(xp.squeeze(figure, axes) for figure in figures), peaks=peaks)


def _inverse(x: Array) -> Array:
    return safe_ratio(jnp.ones_like(x), x)
