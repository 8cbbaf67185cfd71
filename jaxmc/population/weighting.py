"""Importance weights, and the density that a particle is weighed against."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core import hardware
from jaxmc.core.elementary import exp, log
from jaxmc.core.numerics import fold_rows, log_sum_exp, safe_ratio, sum_rows
from jaxmc.population.moves import Move, Particles
from jaxmc.population.shard import Shard

WEIGHTINGS = "kernel", "mixture", "marginal"
# Coordinates of pairs of particles to hold at a time: a CPU's cache, or enough to fill an accelerator.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 1 << 21, 1 << 26


class Cloud(NamedTuple):
    """Weighted particles. The importance weight of each is exp(log_unit + log_weight), and the largest is the unit."""

    points: Particles
    log_weights: Float[Array, " particles"]
    log_unit: Float[Array, ""]
    """-inf if every weight is 0. The particles are then of equal weight, so that they can still be moved on."""
    shard: Shard

    @classmethod
    def of(cls, points: Particles, log_weights: Float[Array, " particles"], shard: Shard) -> Self:
        log_unit = shard.largest(shard.masked(log_weights, -jnp.inf))
        relative = jnp.where(log_unit > -jnp.inf, log_weights - log_unit, 0)
        return cls(points, shard.masked(relative, -jnp.inf), log_unit, shard)

    def gathered(self) -> "Cloud":
        """With the particles of every device."""
        points, log_weights = map(self.shard.gathered, (self.points, self.log_weights))
        return Cloud(points, log_weights, self.log_unit, Shard(self.shard.particles))

    @property
    def empty(self) -> Bool[Array, ""]:
        return self.log_unit == -jnp.inf

    @property
    def weights(self) -> Float[Array, " particles"]:
        return exp(self.log_weights)

    @property
    def log_shares(self) -> Float[Array, " particles"]:
        """The logarithms of the weights, scaled to sum to 1."""
        return self.log_weights - log(self.shard.total(self.weights))

    @property
    def effective_samples(self) -> Float[Array, ""]:
        return jnp.where(self.empty, 0, self.shard.total(self.weights) ** 2 / self.shard.total(self.weights**2))

    @property
    def perplexity(self) -> Float[Array, ""]:
        mass = self.shard.total(self.weights)
        mean_log = self.shard.total(jnp.where(self.weights > 0, self.weights * self.log_weights, 0)) / mass
        return jnp.where(self.empty, 0, mass * exp(-mean_log) / self.shard.particles)


class ProposalDensity(NamedTuple):
    log_density: Float[Array, " particles"]
    """NaN where the kernel that drew a particle says so."""
    credit: Float[Array, "kernels particles"]
    """The chance that each kernel drew a particle, given what the weighting conditions on."""


def proposal(
    weighting: str,
    moves: tuple[Move, ...],
    weights: Float[Array, " kernels"],
    previous: Cloud,
    origins: Particles,
    labels: Int[Array, " particles"],
    points: Particles,
) -> ProposalDensity:
    """The density of `points`, each of which the kernel in `labels` drew from its entry in `origins`.

    `previous` has the particles of every device.
    """
    rows = list(hardware.stored(jnp.stack([move.log_density(origins, points) for move in moves])))
    own = lax.select_n(labels, *rows)
    if weighting == "kernel":
        return ProposalDensity(own, jax.nn.one_hot(labels, len(moves), dtype=own.dtype, axis=0))
    if weighting == "marginal":
        rows = [
            _marginal(move, previous, points) if move.markov else row for move, row in zip(moves, rows, strict=True)
        ]
    joint = _nan_as_impossible(jnp.stack(rows) + log(weights)[:, None])
    top = fold_rows(jnp.maximum, joint)
    terms = jnp.where(joint == top[None], 1, exp(joint - top[None]))
    total = sum_rows(terms)
    return ProposalDensity(jnp.where(jnp.isnan(own), own, top + log(total)), safe_ratio(terms, total[None]))


def independent_density(
    moves: tuple[Move, ...], weights: Float[Array, " kernels"], points: Particles
) -> Float[Array, " particles"]:
    """The log density of the part of the mixture that needs no origin, which bounds the whole from below."""
    rows = [log(weights[i]) + move.log_density(points, points) for i, move in enumerate(moves) if not move.markov]
    return log_sum_exp(_nan_as_impossible(hardware.stored(jnp.stack(rows))))


def _marginal(move: Move, previous: Cloud, points: Particles) -> Float[Array, " particles"]:
    """log Σⱼ ω̄ⱼ q(xⱼ, x) at each x of `points`, over the previous particles as they were before resampling."""
    (dim, particles), origins, log_shares = points.shape, previous.points, previous.log_shares
    size = min(max((_CPU_BLOCK if hardware.on_cpu() else _ACCELERATOR_BLOCK) // origins.size, 1), particles)

    def log_terms(point: Float[Array, " dim"]) -> Float[Array, " particles"]:
        densities = move.log_density(origins, jnp.broadcast_to(point[:, None], origins.shape))
        return _nan_as_impossible(log_shares + densities)

    def in_block(block: Float[Array, "size dim"]) -> Float[Array, " size"]:
        # Fused into the reductions, as in `logsumexp`, the densities take a CPU three times as long.
        terms = hardware.materialise(lambda: jax.vmap(log_terms)(block), (size, len(log_shares)), points.dtype)
        top = jnp.nan_to_num(terms.max(axis=1))
        return top + log(exp(terms - top[:, None]).sum(axis=1))

    blocks = jnp.pad(points.T, [(0, -particles % size), (0, 0)]).reshape(-1, size, dim)
    return lax.map(in_block, blocks).ravel()[:particles]


def _nan_as_impossible(log_densities: Array) -> Array:
    """Many a density is NaN outside its support, which is where the particles of other kernels may lie."""
    return jnp.where(jnp.isnan(log_densities), -jnp.inf, log_densities)
