"""Adaptive tempering: the targets π_β ∝ r^(1-β) π^β, which lead from a Gaussian r at β = 0 to π at β = 1.

β is set by the effective sample size, as in Jasra, Stephens, Doucet and Tsagaris, "Inference for Lévy-driven
stochastic volatility models via adaptive sequential Monte Carlo". The particles are drawn afresh at each iteration, so
a poor step costs time but leaves no error in the weights of the next.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.elementary import exp, log
from jaxmc.core.functions import Program
from jaxmc.core.hardware import stored
from jaxmc.core.numerics import matmul
from jaxmc.population.elliptical import Elliptical
from jaxmc.population.moves import EllipticalMove, Particles, over_particles
from jaxmc.population.noise import KernelNoise, Words, normals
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
# The climbers, and the steps that each tries in an iteration.
_CLIMBERS, _CLIMBS = 128, 16
_FIRST_STRIDE, _STRIDE_GROWTH = 0.1, 1.5
# A climber that starts again picks from this many draws, and needs some iterations to get anywhere.
_CANDIDATES, CLIMBING_ITERATIONS = 64, 4
# The nearest of them start this many times as far out as the particles lie. One with this surprise is left to climb.
_NEAREST, _PROMISING = 3, 1.5
# The others stay, since a spike among the particles takes a long climb.
_RESTARTING = _CLIMBERS // 2


class CoverMove(EllipticalMove):
    """The kernel that tempering adds: a Student-t whose location and scale are the particles' mean and covariance.

    The Student-t's own EM step would take a lesser mode for outliers, and drop it.
    """

    def refit(self, points: Particles, shares: Float[Array, " particles"], shard: Shard) -> Self:
        return self.around(dataclasses.replace(self.law, df=None).refit(points, shares, shard))

    def around(self, gaussian: Elliptical) -> Self:
        return dataclasses.replace(self, law=dataclasses.replace(gaussian, df=self.law.df))


class Annealing(NamedTuple):
    """Where a run stands on its way from r to π."""

    reference: Elliptical
    """r. It is a Gaussian and not the prior itself, because no ellipse fits a product of heavy-tailed laws."""
    temperature: Float[Array, ""]
    """β."""

    @classmethod
    def starting_at(cls, points: Particles, shard: Shard) -> Self:
        """r has the mean and covariance of `points`, which are clipped first in case their law has neither."""
        shares = shard.masked(jnp.ones_like(points[0]), 0) / shard.particles
        centre = shard.total(points * shares[None])
        spread = math.sqrt(math.pi / 2) * shard.total(jnp.abs(points - centre[:, None]) * shares[None])
        low, high = ((centre + sign * _CLIPPED_DEVIATIONS * spread)[:, None] for sign in (-1, 1))
        reference = Elliptical(centre, jnp.diag(spread), None).refit(jnp.clip(points, low, high), shares, shard)
        return cls(reference, jnp.zeros((), points.dtype))

    def advance(self, points: Particles, log_weights: Logs, log_proposal: Logs, shard: Shard) -> tuple[Self, Cloud]:
        """Raise β, and weigh `points` for π_β. `log_weights` are their weights for π."""
        at_zero = stored(self.reference.log_density(points) - log_proposal)

        def weighed(temperature: Float[Array, ""]) -> Cloud:
            between = (1 - temperature) * at_zero + temperature * log_weights
            is_tempered = (temperature < 1) & (log_weights > -jnp.inf)
            return Cloud.of(points, jnp.where(is_tempered, between, log_weights), shard)

        temperature = _next_temperature(self.temperature, lambda level: weighed(level).effective_samples, len(points))
        return self._replace(temperature=temperature), weighed(temperature)


class Climbers(NamedTuple):
    """Points that climb π on their own from draws of r, to reveal a mode that the kernels have lost.

    A mode can have too little mass at some β to hold any particles. A climber that reaches it has a huge importance
    weight there. Each is a (1+1) evolution strategy with the one-fifth success rule, so π needs no gradient. Every
    device holds them all, and they have no part in the estimates.
    """

    points: Particles
    log_targets: Logs
    strides: Float[Array, " particles"]

    @classmethod
    def drawn_from(cls, law: Elliptical, words: Words) -> Self:
        points = law.draw(KernelNoise.of(words, len(law.loc), Shard(_CLIMBERS)))
        return cls(points, jnp.full_like(points[0], -jnp.inf), jnp.full_like(points[0], _FIRST_STRIDE))

    def climb(self, log_target: Program, scale: Float[Array, "dim dim"], words: Words) -> "Climbers":
        """Try some Gaussian steps shaped by `scale`, and keep those that go up."""

        def step(old: Climbers, noise: Particles) -> tuple[Climbers, None]:
            points = old.points + old.strides[None] * noise
            log_targets = over_particles(log_target, points)[0]
            tried = Climbers(points, log_targets, old.strides * _STRIDE_GROWTH)
            stayed = old._replace(strides=old.strides * _STRIDE_GROWTH**-0.25)
            return tried.where(log_targets > old.log_targets, stayed), None

        noise = matmul(scale, normals(words, len(scale), Shard(_CLIMBS * _CLIMBERS)))
        return lax.scan(step, self, noise.reshape(len(scale), _CLIMBS, _CLIMBERS).swapaxes(0, 1))[0]

    def restarted(self, log_target: Program, reference: Elliptical, fit: Elliptical, words: Words) -> "Climbers":
        """Send out again those of the first half that have found only the particles, whose moments are `fit`.

        A narrow mode has a small basin, whose size is in proportion to its distance from the particles. So each climber
        has its own distance, from beside the particles out to r, and takes the most surprising of some draws there.
        """
        dim = len(fit.loc)
        own_squares = fit.squared_distances(self.points)
        has_arrived = own_squares < dim
        peak = jnp.where(has_arrived, self.log_targets, -jnp.inf).max()

        def surprise(log_targets: Logs, squares: Logs) -> Logs:
            """Above 1 where π has fallen less from its peak than the distance from the particles would explain."""
            return jnp.nan_to_num((dim + squares) / (dim + 2 * jnp.maximum(peak - log_targets, 0)))

        draws = reference.draw(KernelNoise.of(words, dim, Shard(_CANDIDATES * _RESTARTING)))
        squares = fit.squared_distances(draws)
        nearest = jnp.minimum(_NEAREST * jnp.sqrt(dim / squares.mean()), 1)
        shrinkage = exp(log(nearest) * np.linspace(0, 1, _RESTARTING, dtype=draws.dtype).repeat(_CANDIDATES))
        draws, squares = fit.loc[:, None] + shrinkage[None] * (draws - fit.loc[:, None]), shrinkage**2 * squares
        log_targets = over_particles(log_target, draws)[0]
        surprises = surprise(log_targets, squares)
        best = surprises.reshape(_RESTARTING, _CANDIDATES).argmax(axis=1).astype(np.int32)
        best = jnp.resize(best + _CANDIDATES * np.arange(_RESTARTING, dtype=np.int32), (_CLIMBERS,))
        fresh = Climbers(draws[:, best], log_targets[best], _FIRST_STRIDE * jnp.sqrt(squares[best] / dim))
        is_outdone = surprise(self.log_targets, own_squares) < jnp.minimum(surprises[best], _PROMISING)
        is_free = (has_arrived | is_outdone) & (np.arange(_CLIMBERS) < _RESTARTING)
        return fresh.where(is_free & (fresh.log_targets > -jnp.inf), self)

    def where(self, condition: Bool[Array, " particles"], others: "Climbers") -> "Climbers":
        return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(condition, a.shape), a, b), self, others)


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
