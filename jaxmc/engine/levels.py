"""One integrand on nested time grids, along the same Brownian paths."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.integrand import ErrorHints, Integrand
from jaxmc.core.noise import NoiseSource, StoredNoise
from jaxmc.core.numerics import working_dtype
from jaxmc.engine.random import Label, Stream
from jaxmc.engine.random.source import GeneratedNoise
from jaxmc.engine.sampler import Draws, OnGrid, Sampler, noise_of

_ROOT_HALF = 0.5**0.5


class Levels(Integrand):
    """Gives the value on the finest of some grids, and then what each grid adds to the value on the next coarser one.

    It takes the finest grid's normals: on a CPU all at once, and elsewhere for one of the coarsest steps at a time.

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
        self.grids, self.mirrored, self.hints = tuple(grids), mirrored, grids[0].hints
        self.drivers = grids[0].dim // (1 if hardware.on_cpu() else grids[-1].shape[0])

    @property
    def outputs(self) -> tuple[int, ...]:
        return len(self.grids), *self.grids[0].outputs

    @property
    def has_covariance(self) -> bool:
        return False

    @property
    def durations(self) -> Any:
        return np.ones(self.grids[0].dim // self.drivers, working_dtype())

    @property
    def schedule(self) -> list[Any]:
        blocks = len(self.durations)
        return [jax.tree.map(lambda x: x.reshape(blocks, -1, *x.shape[1:]), grid.schedule) for grid in self.grids]

    def recast(self, dtype: Any = None) -> Self | None:
        grids = tuple(grid.recast(dtype) if grid.recast_converges else None for grid in self.grids)
        return None if grids[0] is None else replaced(self, grids=grids)

    @property
    def recast_is_sure(self) -> bool:
        return self.grids[0].recast_is_sure

    def start(self, paths: int) -> list[Any]:
        finest, *coarser = self.grids
        return [finest.start(2 * paths if self.mirrored else paths), *(grid.start(paths) for grid in coarser)]

    def step(self, state: list[Any], row: list[Any], noise: Float[Array, "drivers paths"]) -> list[Any]:
        noises, drivers = [noise], self.grids[0].drivers
        for finer, grid in itertools.pairwise(self.grids):
            noises.append(coarsened(noises[-1], finer.dim // grid.dim, drivers))
        if self.mirrored:
            swapped = noise.reshape(-1, 2, drivers, noise.shape[1])[:, ::-1].reshape(noise.shape)
            noises[0] = jnp.concatenate([noise, swapped], axis=1)
        return [grid.run_steps(s, r, n)[0] for grid, s, r, n in zip(self.grids, state, row, noises, strict=True)]

    def finish(self, state: list[Any]) -> Float[Array, "levels *outputs paths"]:
        values = [grid.finish(own) for grid, own in zip(self.grids, state, strict=True)]
        if self.mirrored:
            values[0] = values[0].reshape(*values[0].shape[:-1], 2, -1).mean(axis=-2)
        return jnp.stack([values[0], *(finer - coarser for finer, coarser in itertools.pairwise(values))])


def coarsened(noise: Float[Array, "rows paths"], ratio: int, drivers: int) -> Float[Array, "fewer paths"]:
    """The normals of the same Brownian motions over steps that are `ratio` times as long."""
    parts = noise.reshape(-1, ratio, drivers * noise.shape[1])
    total = functools.reduce(jnp.add, (parts[:, index] for index in range(ratio)))
    return hardware.stored((total * ratio**-0.5).reshape(-1, noise.shape[1]))


class _Regridding(NoiseSource):
    """The Brownian motions of `noise` on another grid."""

    noise: NoiseSource
    drivers: int = eqx.field(static=True)

    @property
    def paths(self) -> int:
        return self.noise.paths


class _Coarsened(_Regridding):
    ratio: int = eqx.field(static=True)

    @property
    def dim(self) -> int:
        return self.noise.dim // self.ratio

    def rows(self, first: Any, count: int) -> Float[Array, "count paths"]:
        finer = self.noise.rows(first * self.ratio, count * self.ratio)
        return coarsened(finer.astype(working_dtype()), self.ratio, self.drivers)


class _Bisected(_Regridding):
    """Every step in two halves, given independent normals that place its middle. Ask for one half or whole steps."""

    middles: NoiseSource

    @property
    def dim(self) -> int:
        return 2 * self.noise.dim

    def rows(self, first: Any, count: int) -> Float[Array, "count paths"]:
        drivers, dtype = self.drivers, working_dtype()
        start, length = first // (2 * drivers) * drivers, max(count // 2, drivers)
        whole = self.noise.rows(start, length).astype(dtype).reshape(-1, drivers * self.paths)
        middle = jnp.tile(self.middles.rows(start, length), (1, self.paths // self.middles.paths))
        middle = middle.astype(dtype).reshape(whole.shape)
        if count == drivers:
            halves = whole + jnp.where(first // drivers % 2 == 0, middle, -middle)
        else:
            halves = jnp.stack([whole + middle, whole - middle], axis=1)
        return hardware.stored((halves * _ROOT_HALF).reshape(count, -1))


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

    def specialised(self) -> Self:
        return replaced(self, proposal=self.proposal.specialised())

    def draw(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Draws:
        def regridded(noise: NoiseSource) -> Array:
            midpoints, drivers = stream, self.base.drivers
            while noise.dim < integrand.dim:
                midpoints = midpoints.fork(Label.MIDPOINTS)
                noise = _Bisected(noise, drivers, GeneratedNoise(midpoints, first, noise.dim, size))
            if noise.dim > integrand.dim:
                noise = _Coarsened(noise, drivers, noise.dim // integrand.dim)
            return self.proposal.evaluate(integrand, noise.shared())

        if not hardware.on_cpu():
            return self.proposal.draw(OnGrid(self.base, regridded), stream, first, size)
        # The noise is stored anyway, and outside the proposal's branches the integrand is compiled only once.
        group, root_weight = noise_of(self.proposal, self.base, stream, first, size)
        noise = group[0] if len(group) == 1 else jnp.concatenate(list(group), axis=1)
        return Draws.grouped(regridded(StoredNoise(noise)), len(group))._replace(root_weight=root_weight)
