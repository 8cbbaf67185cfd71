"""Kernels as the loop sees them: acting on all the particles at once, which are the columns of a matrix."""

import abc
import dataclasses
from typing import Self

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxmc.core.functions import Program
from jaxmc.population.elliptical import Elliptical
from jaxmc.population.noise import KernelNoise
from jaxmc.population.shard import Shard

Particles = Float[Array, "dim particles"]


class Move(eqx.Module):
    markov: bool = eqx.field(static=True, kw_only=True)
    """Whether a draw depends on its origin."""

    @abc.abstractmethod
    def draw(self, noise: KernelNoise, origins: Particles) -> Particles:
        """A draw from each origin. A particle's must depend on its own column of `noise` alone."""

    @abc.abstractmethod
    def log_density(self, origins: Particles, points: Particles) -> Float[Array, " particles"]:
        """The normalised log density of `draw` at each point, given its origin. The points may be another move's."""

    def refit(self, points: Particles, shares: Float[Array, " particles"], shard: Shard) -> Self:
        """This move fitted to the points, weighted by `shares`, if it adapts."""
        return self


class EllipticalMove(Move):
    """A draw from `law`, which a Markov move adds to its origin."""

    law: Elliptical
    adapt: bool = eqx.field(static=True, default=False)

    def draw(self, noise: KernelNoise, origins: Particles) -> Particles:
        return origins + self.law.draw(noise) if self.markov else self.law.draw(noise)

    def log_density(self, origins: Particles, points: Particles) -> Float[Array, " particles"]:
        return self.law.log_density(points - origins if self.markov else points)

    def refit(self, points: Particles, shares: Float[Array, " particles"], shard: Shard) -> Self:
        return dataclasses.replace(self, law=self.law.refit(points, shares, shard)) if self.adapt else self


class TracedMove(Move):
    """A user's sampler and density, each for one particle. Only those of a Markov move take an origin."""

    sampler: Program
    density: Program

    def draw(self, noise: KernelNoise, origins: Particles) -> Particles:
        return over_particles(self.sampler, noise.keys.T, *self._given(origins))

    def log_density(self, origins: Particles, points: Particles) -> Float[Array, " particles"]:
        return over_particles(self.density, *self._given(origins), points)[0]

    def _given(self, origins: Particles) -> tuple[Particles, ...]:
        return (origins,) if self.markov else ()


def over_particles(program: Program, *columns: Array) -> Float[Array, "outputs particles"]:
    return jax.vmap(lambda *vectors: program(*vectors), in_axes=1, out_axes=1)(*columns)
