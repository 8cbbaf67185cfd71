"""Adaptive tempering: the targets π_β ∝ r^(1-β) π^β, which lead from a Gaussian r at β = 0 to π at β = 1.

β is set by the effective sample size, as in Jasra, Stephens, Doucet and Tsagaris, "Inference for Lévy-driven
stochastic volatility models via adaptive sequential Monte Carlo". The particles are drawn afresh at each iteration, so
a poor step costs time but leaves no error in the weights of the next.
"""

import dataclasses
import math
from collections.abc import Callable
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

Logs = Float[Array, " particles"]

COVER_DF = 5.0
# The cover's first weight in the mixture, and the least that it counts as having earned.
COVER_START, COVER_LEAST = 0.5, 0.1
# A step keeps this share of the effective samples, and never fewer than it takes to fit a covariance.
_KEPT_SHARE = 0.05
_LEAST_SAMPLES, _SAMPLES_PER_COORDINATE = 50, 5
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
    """Where a run stands on its way from r to π, and the particles that it may have left behind.

    A mode can have too little mass at some β for the kernels to keep it. So each place in the population remembers
    the heaviest of its past particles under the present kernels, and a lost mode shows as a huge weight among those.
    """

    reference: Elliptical
    """r. It is a Gaussian and not the prior itself, because no ellipse fits a product of heavy-tailed laws."""
    temperature: Float[Array, ""]
    """β."""
    remembered: Points
    log_targets: Float[Array, " particles"]
    """log π at `remembered`."""
    heaviest: Float[Array, ""]
    """The largest log weight for π that the last iteration would have given to a remembered particle."""

    @classmethod
    def starting_at(cls, points: Points, shard: Shard) -> Self:
        """r has the mean and covariance of `points`, which are clipped first in case their law has neither."""
        shares = shard.masked(jnp.ones_like(points[0]), 0) / shard.particles
        centre = shard.total(points * shares[None])
        spread = math.sqrt(math.pi / 2) * shard.total(jnp.abs(points - centre[:, None]) * shares[None])
        low, high = ((centre + sign * _CLIPPED_DEVIATIONS * spread)[:, None] for sign in (-1, 1))
        reference = Elliptical(centre, jnp.diag(spread), None).refit(jnp.clip(points, low, high), shares, shard)
        zero = jnp.zeros((), points.dtype)
        return cls(reference, zero, points, jnp.full_like(shares, -jnp.inf), zero)

    def advance(
        self, points: Points, log_weights: Logs, log_proposal: Logs, log_proposal_remembered: Logs, shard: Shard
    ) -> tuple["Bridge", Cloud]:
        """Raise β, and weigh `points` for π_β. `log_weights` are their weights for π."""
        new = _Weights(self.reference.log_density(points) - log_proposal, log_weights)
        old = _Weights(
            self.reference.log_density(self.remembered) - log_proposal_remembered,
            jnp.where(self.log_targets > -jnp.inf, self.log_targets - log_proposal_remembered, -jnp.inf),
        )
        temperature = _next_temperature(
            self.temperature, lambda level: Cloud.of(points, new.at(level), shard).effective_samples, len(points)
        )
        heavier = new.at(temperature) > old.at(temperature)
        bridge = Bridge(
            self.reference,
            temperature,
            jnp.where(heavier[None], points, self.remembered),
            jnp.where(heavier, log_weights + log_proposal, self.log_targets),
            shard.largest(shard.masked(old.at_one, -jnp.inf)),
        )
        return bridge, Cloud.of(points, new.at(temperature), shard)


class _Weights(NamedTuple):
    """Log importance weights, which are linear in β."""

    at_zero: Logs
    at_one: Logs

    def at(self, temperature: Float[Array, ""]) -> Logs:
        between = (1 - temperature) * self.at_zero + temperature * self.at_one
        return jnp.where((temperature < 1) & (self.at_one > -jnp.inf), between, self.at_one)


def least_samples(dim: int) -> int:
    """The effective samples below which the temperature waits for the kernels."""
    return _LEAST_SAMPLES + _SAMPLES_PER_COORDINATE * dim


def _next_temperature(present: Float[Array, ""], effective_samples: Callable[[Array], Array], dim: int) -> Array:
    """1 if that leaves enough effective samples, and otherwise a β that leaves just enough, or else `present`."""
    wanted, one = jnp.maximum(_KEPT_SHARE * effective_samples(present), least_samples(dim)), jnp.ones_like(present)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        # In the logarithm, since the first step from a wide prior may be 10⁻¹⁵.
        low, high = bracket
        middle = exp((log(jnp.maximum(low, _LEAST_TEMPERATURE)) + log(high)) / 2)
        middle = jnp.clip(middle, low, 1 - np.finfo(middle.dtype).eps)
        allowed = effective_samples(middle) >= wanted
        return jnp.where(allowed, middle, low), jnp.where(allowed, high, middle)

    arrives = (present == 1) | (effective_samples(one) >= wanted)
    return lax.cond(arrives, lambda: one, lambda: lax.fori_loop(0, _BISECTIONS, halve, (present, one))[0])
