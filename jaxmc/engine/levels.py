"""One integrand on nested time grids, along the same Brownian paths."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.integrand import ErrorHints, Integrand
from jaxmc.core.numerics import working_dtype
from jaxmc.engine.random import Label, Stream
from jaxmc.engine.sampler import Draws, Sampler, noise_of

_ROOT_HALF = 0.5**0.5


class Levels(Integrand):
    """Gives the value on the finest of some grids, and then what each grid adds to the value on the next coarser one.

    It takes the finest grid's normals, all at once.

    Attributes:
        grids: finest first. Each cuts every step of the next into the same number of equal parts.
        mirrored: also take the two halves of each step in the other order, which cancels much of the first
            difference's noise: Giles and Szpruch, "Antithetic multilevel Monte Carlo estimation for multi-dimensional
            SDEs without Lévy area simulation".
    """

    grids: tuple[Integrand, ...]
    mirrored: bool = eqx.field(static=True)
    hints: ErrorHints
    drivers: int = eqx.field(static=True)

    def __init__(self, grids: Sequence[Integrand], mirrored: bool = False) -> None:
        self.grids, self.mirrored, self.hints, self.drivers = tuple(grids), mirrored, grids[0].hints, grids[0].dim

    @property
    def outputs(self) -> tuple[int, ...]:
        return (len(self.grids),)

    @property
    def durations(self) -> Any:
        return np.ones(1, working_dtype())

    def start(self, paths: int) -> None:
        return None

    def step(self, state: None, row: None, noise: Float[Array, "drivers paths"]) -> list[Array]:
        (finest, *coarser), paths = self.grids, noise.shape[1]
        if self.mirrored:
            swapped = noise.reshape(-1, 2, finest.drivers, paths)[:, ::-1].reshape(noise.shape)
            values = [finest(jnp.concatenate([noise, swapped], axis=1)).reshape(2, paths).mean(axis=0)]
        else:
            values = [finest(noise)]
        for grid in coarser:
            noise = coarsened(noise, grid.dim, grid.drivers)
            values.append(grid(noise))
        return values

    def finish(self, state: list[Array]) -> Float[Array, "levels paths"]:
        return jnp.stack([state[0], *(finer - coarser for finer, coarser in itertools.pairwise(state))])


def coarsened(noise: Float[Array, "rows paths"], dim: int, drivers: int) -> Float[Array, "dim paths"]:
    """The normals of the same Brownian motions over longer steps."""
    parts = noise.reshape(dim // drivers, -1, drivers * noise.shape[1])
    total = functools.reduce(jnp.add, (parts[:, index] for index in range(parts.shape[1])))
    return hardware.stored((total * parts.shape[1] ** -0.5).reshape(dim, -1))


def bisected(noise: Float[Array, "rows paths"], middles: Float[Array, "rows paths"], drivers: int) -> Array:
    """The normals of each half of every step, given independent normals that place its middle."""
    whole, middle = (part.reshape(-1, drivers * noise.shape[1]) for part in (noise, middles.astype(noise.dtype)))
    halves = jnp.stack([(whole + middle) * _ROOT_HALF, (whole - middle) * _ROOT_HALF], axis=1)
    return hardware.stored(halves.reshape(2 * len(noise), -1))


class Regridded(Sampler):
    """Draws from `proposal` on the grid of `base`, for an integrand whose steps are longer or shorter by a power of 2.

    The weights stay right, since what a finer grid adds is drawn plainly and a coarser one needs nothing new.
    """

    proposal: Sampler
    base: Integrand

    @property
    def group(self) -> int:
        return self.proposal.group

    @property
    def replicates(self) -> int:
        return self.proposal.replicates

    def draw(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Draws:
        drivers, (group, root_weight) = self.base.drivers, noise_of(self.proposal, self.base, stream, first, size)
        noise = group[0] if len(group) == 1 else jnp.concatenate(list(group), axis=1)
        while len(noise) < integrand.dim:
            stream = stream.fork(Label.MIDPOINTS)
            noise = bisected(noise, jnp.tile(stream.normals(first, len(noise), size), (1, len(group))), drivers)
        if len(noise) > integrand.dim:
            noise = coarsened(noise, integrand.dim, drivers)
        return Draws.grouped(integrand(noise), len(group))._replace(root_weight=root_weight)
