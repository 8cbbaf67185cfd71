"""Importance sampling by a given mean shift."""

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Numbers, as_numbers, finite, refuse, unchecked
from jaxmc.core.count import Count
from jaxmc.core.elementary import exp
from jaxmc.core.integrand import Integrand
from jaxmc.core.noise import NoiseSource
from jaxmc.core.numerics import matmul
from jaxmc.core.programs import stage
from jaxmc.engine.random import Stream
from jaxmc.engine.random.source import generated, shifted_noise
from jaxmc.engine.sampler import Points
from jaxmc.sampling.base import Budget, WeightedProposal
from jaxmc.sampling.geometry.basis import pad_rows, require_rows, rows_cover


class Shift(WeightedProposal):
    """Sample X = G + θ and weight by the likelihood ratio:

        E f(G) = E[f(X) exp(−θ·X + |θ|²/2)]

    Any θ is unbiased; a good one cuts the variance, and a bad one ruins it. A result's `variance` can be
    differentiated in θ.

    Args:
        shift: θ. A number shifts every coordinate. Otherwise it has shape (steps, drivers), or is that array
            flattened; in `expectation`, (dim,).

    Example:
        >>> import jax, jaxmc as mc
        >>> beyond_six = mc.expectation(
        ...     lambda g: g[0] > 6, 1, key=jax.random.key(0), samples=10**6, method=mc.Shift(6.0)
        ... )
        >>> f"{beyond_six.value:.0e}"
        '1e-09'
    """

    shift: Float[Array, "..."]

    def __init__(self, shift: Numbers) -> None:
        self.shift = as_numbers("shift", shift, 0, 1, 2)

    def checks(self) -> Iterator[Check]:
        yield finite("shift", self.shift)

    @property
    def grid_rows(self) -> int:
        return np.size(self.shift)

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Self:
        if np.ndim(self.shift) > 1 and np.shape(self.shift)[1:] != shape[1:]:
            refuse("shift", f"of shape (steps, drivers) = {shape}, or flat", np.shape(self.shift))
        if np.ndim(self.shift):
            require_rows("shift", np.size(self.shift), shape)
        return self

    def checks_against(self, integrand: Integrand) -> Iterator[Check]:
        if np.ndim(self.shift):
            yield from rows_cover("shift", np.size(self.shift), integrand)

    def on(self, integrand: Integrand) -> "Shift":
        if self.shift.ndim:
            shift = pad_rows(self.shift.ravel(), integrand)
        else:
            shift = ((integrand.durations > 0).astype(self.shift.dtype) * self.shift).repeat(integrand.drivers)
        return unchecked_shift(shift)

    @property
    def log_weight_size(self) -> Float[Array, ""]:
        return matmul(self.shift, self.shift)

    def points(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Points:
        column = in_float32(self.shift)[:, None]
        noise = shifted_noise(generated(stream, first, integrand.shape, size), column, np.ones((1, 1)))
        return Points(noise, _root_weight((column * column).sum() / 2, noise.projected(column)))

    def log_weights(self, integrand: Integrand, points: NoiseSource) -> Float[Array, " size"]:
        shift = in_float32(self.shift)
        return jnp.sum(shift**2) / 2 - points.projected(shift[:, None])[0]


@stage
def _root_weight(half_square: Array, along: Float[Array, "1 paths"]) -> Float[Array, " paths"]:
    return exp((half_square - along[0]) / 2)


def in_float32(shift: Array) -> Array:
    """Pseudo-random noise is float32 in either precision, so a weight must be that of the shift rounded to float32."""
    if isinstance(shift, np.ndarray):
        return shift.astype(np.float32).astype(shift.dtype)
    return lax.reduce_precision(shift, exponent_bits=8, mantissa_bits=23)


def unchecked_shift(shift: Float[Array, " dim"]) -> Shift:
    return unchecked(Shift, shift=shift)
