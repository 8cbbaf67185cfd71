"""One integrand on nested time grids, along the same Brownian paths."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.integrand import ErrorHints, Estimand, Integrand
from jaxmc.core.noise import Blocks, NoiseSource, StoredNoise
from jaxmc.core.numerics import working_dtype
from jaxmc.core.programs import stage
from jaxmc.engine.random import Label, Stream
from jaxmc.engine.random.source import generated
from jaxmc.engine.sampler import Points, Sampler

_ROOT_HALF = 0.5**0.5


class Levels(Estimand):
    """Gives the value on the finest of some grids, and then what each grid adds to the value on the next coarser one.

    Attributes:
        grids: finest first. Each cuts every step of the next into the same number of equal parts.
        mirrored: also take the two halves of each step in the other order, which cancels much of the first
            difference's noise: Giles and Szpruch, "Antithetic multilevel Monte Carlo estimation for multi-dimensional
            SDEs without Lévy area simulation".
    """

    grids: tuple[Integrand, ...]
    mirrored: bool = eqx.field(static=True)
    hints: ErrorHints

    def __init__(self, grids: Sequence[Integrand], mirrored: bool = False) -> None:
        self.grids, self.mirrored, self.hints = tuple(grids), mirrored, grids[0].hints

    @property
    def shape(self) -> tuple[int, int]:
        return self.grids[0].shape

    @property
    def outputs(self) -> tuple[int, ...]:
        return len(self.grids), *self.grids[0].outputs

    @property
    def has_covariance(self) -> bool:
        return False

    def equivalent_form(self, dtype: Any = None) -> Self | None:
        grids = tuple(grid.equivalent_form(dtype) if grid.equivalent_form_converges else None for grid in self.grids)
        return None if grids[0] is None else replaced(self, grids=grids)

    @property
    def prefers_equivalent_form(self) -> bool:
        return self.grids[0].prefers_equivalent_form

    def hedgeable(self) -> None:
        """A hedge is learned for one grid."""

    def __call__(self, noise: NoiseSource) -> Float[Array, "levels *outputs paths"]:
        drivers, values = self.shape[1], []
        mirror = self.grids[0](_swapped(noise, drivers)) if self.mirrored else None
        for grid in self.grids:
            noise = coarsened(noise, drivers, grid.dim)
            values.append(grid(noise))
        return _changes(values, mirror)


@stage
def _changes(values: list[Array], mirror: Array | None) -> Array:
    values = values if mirror is None else [(values[0] + mirror) / 2, *values[1:]]
    return jnp.stack([values[0], *(finer - coarser for finer, coarser in itertools.pairwise(values))])


def coarsened(noise: NoiseSource, drivers: int, dim: int) -> NoiseSource:
    """The normals of the same Brownian motions over longer steps, so that `dim` are left."""
    if (ratio := noise.dim // dim) == 1:
        return noise
    if not isinstance(noise, Blocks):
        return StoredNoise(hardware.stored(_summed([noise.whole()], ratio, drivers)))
    tables = noise.tables + noise.tables[-1:] * (-len(noise.tables) % ratio)
    return Blocks(tuple(_summed(tables[i : i + ratio], ratio, drivers) for i in range(0, len(tables), ratio)), dim)


@stage
def _summed(tables: Sequence[Array], ratio: int, drivers: int) -> Array:
    paths = tables[0].shape[1]
    parts = jnp.concatenate(tables).astype(working_dtype()).reshape(-1, ratio, drivers * paths)
    return (functools.reduce(jnp.add, (parts[:, index] for index in range(ratio))) * ratio**-0.5).reshape(-1, paths)


def _bisected(noise: NoiseSource, drivers: int, middles: NoiseSource) -> NoiseSource:
    """Every step in two halves, given independent normals that place its middle."""
    if not isinstance(noise, Blocks):
        return StoredNoise(hardware.stored(_in_halves(noise.whole(), middles.whole(), drivers)))
    assert isinstance(middles, Blocks)
    tables = [half for pair in zip(noise.tables, middles.tables, strict=True) for half in _halved(*pair, drivers)]
    return Blocks(tuple(tables[: -(-2 * noise.dim // noise.block)]), 2 * noise.dim)


@stage
def _halved(table: Array, middles: Array, drivers: int) -> list[Array]:
    return jnp.split(_in_halves(table, middles, drivers), 2)


def _in_halves(table: Array, middles: Array, drivers: int) -> Array:
    """The paths of a draw, such as an antithetic pair, share their `middles`."""
    paths = table.shape[1]
    whole = table.astype(working_dtype()).reshape(-1, drivers * paths)
    middle = jnp.tile(middles, (1, paths // middles.shape[1])).astype(whole.dtype).reshape(whole.shape)
    return (jnp.stack([whole + middle, whole - middle], axis=1) * _ROOT_HALF).reshape(-1, paths)


def _swapped(noise: NoiseSource, drivers: int) -> NoiseSource:
    """With the steps of each pair in the other order."""
    if not isinstance(noise, Blocks):
        return StoredNoise(_reversed_in_pairs([noise.whole()], drivers)[0])
    return Blocks(tuple(_reversed_in_pairs(noise.tables, drivers)), noise.dim)


@stage
def _reversed_in_pairs(tables: Sequence[Array], drivers: int) -> list[Array]:
    pairs = jnp.concatenate(tables).reshape(-1, 2, drivers * tables[0].shape[1])
    return jnp.split(pairs[:, ::-1].reshape(-1, tables[0].shape[1]), len(tables))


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

    def evaluate(self, integrand: Any, noise: NoiseSource) -> Array:
        return self.proposal.evaluate(integrand, noise)

    def points(self, integrand: Any, stream: Stream, first: Count, size: int) -> Points:
        (noise, root_weight), drivers = self.proposal.points(self.base, stream, first, size), self.base.drivers
        while noise.dim < integrand.dim:
            stream, block = stream.fork(Label.MIDPOINTS), noise.block if isinstance(noise, Blocks) else None
            noise = _bisected(
                noise, drivers, generated(stream, first, (noise.dim // drivers, drivers), size, block=block)
            )
        return Points(coarsened(noise, drivers, integrand.dim).shared(), root_weight)
