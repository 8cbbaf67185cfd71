"""Adaptive tempering: the targets π_β ∝ r^(1-β) π^β, which lead from a Gaussian r at β = 0 to π at β = 1.

β is set by the effective sample size, as in Jasra, Stephens, Doucet and Tsagaris, "Inference for Lévy-driven
stochastic volatility models via adaptive sequential Monte Carlo". The particles are drawn afresh at each iteration, so
a poor step costs time but leaves no error in the weights of the next.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.elementary import exp, log
from jaxmc.population.elliptical import Elliptical
from jaxmc.population.moves import EllipticalMove, Points
from jaxmc.population.shard import Shard
from jaxmc.population.weighting import Cloud

COVER_DF = 6.0
COVER_START, COVER_FLOOR = 0.5, 0.1
# A step keeps this share of the effective samples, and never fewer than it takes to fit a covariance.
_KEPT_SHARE = 0.1
_LEAST_SAMPLES, _SAMPLES_PER_COORDINATE = 50, 10
_LEAST_TEMPERATURE = 1e-36
_BISECTIONS = 26
_CLIPPED_DEVIATIONS = 4


class CoverMove(EllipticalMove):
    """The kernel that tempering adds: a Student-t whose location and scale are the particles' mean and covariance.

    The Student-t's own EM step would take a lesser mode for outliers, and drop it.
    """

    def refit(self, points: Points, shares: Float[Array, " particles"], shard: Shard) -> Self:
        return self.around(dataclasses.replace(self.law, df=None).refit(points, shares, shard))

    def around(self, gaussian: Elliptical) -> Self:
        return dataclasses.replace(self, law=dataclasses.replace(gaussian, df=self.law.df))


class Bridge(NamedTuple):
    """Where a run stands on its way from r to π."""

    reference: Elliptical
    """r. It is a Gaussian and not the prior itself, because no ellipse fits a product of heavy-tailed laws."""
    temperature: Float[Array, ""]
    """β."""

    @classmethod
    def starting_at(cls, points: Points, shard: Shard) -> Self:
        """r has the mean and covariance of `points`, which are clipped first in case their law has neither."""
        shares = shard.masked(jnp.ones_like(points[0]), 0) / shard.particles
        centre = shard.total(points * shares[None])
        spread = math.sqrt(math.pi / 2) * shard.total(jnp.abs(points - centre[:, None]) * shares[None])
        low, high = ((centre + sign * _CLIPPED_DEVIATIONS * spread)[:, None] for sign in (-1, 1))
        reference = Elliptical(centre, jnp.diag(spread), None).refit(jnp.clip(points, low, high), shares, shard)
        return cls(reference, jnp.zeros((), points.dtype))

    def advance(
        self, points: Points, log_weights: Float[Array, " particles"], log_proposal: Array, shard: Shard
    ) -> tuple[Self, Cloud]:
        """Raise β as far as the effective sample size allows, and weigh for π_β. `log_weights` are those for π."""
        at_zero = self.reference.log_density(points) - log_proposal

        def weighed(temperature: Array) -> Cloud:
            between = (1 - temperature) * at_zero + temperature * log_weights
            return Cloud.of(points, jnp.where((temperature < 1) & (log_weights > -jnp.inf), between, log_weights), shard)

        wanted = jnp.maximum(_KEPT_SHARE * weighed(self.temperature).effective_samples, least_samples(len(points)))

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            # In the logarithm, since the first step from a wide prior may be 10⁻¹⁵.
            low, high = bracket
            middle = exp((log(jnp.maximum(low, _LEAST_TEMPERATURE)) + log(high)) / 2)
            middle = jnp.clip(middle, low, 1 - np.finfo(middle.dtype).eps)
            allowed = weighed(middle).effective_samples >= wanted
            return jnp.where(allowed, middle, low), jnp.where(allowed, high, middle)

        one = jnp.ones_like(self.temperature)
        arrived = (self.temperature == 1) | (weighed(one).effective_samples >= wanted)
        temperature = lax.cond(
            arrived, lambda: one, lambda: lax.fori_loop(0, _BISECTIONS, halve, (self.temperature, one))[0]
        )
        return self._replace(temperature=temperature), weighed(temperature)


def least_samples(dim: int) -> int:
    """The effective samples below which the temperature waits for the kernels."""
    return _LEAST_SAMPLES + _SAMPLES_PER_COORDINATE * dim
