"""Randomised quasi-Monte Carlo."""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.integrand import Integrand
from jaxmc.core.noise import Blocks, NoiseSource, StoredNoise, counts_by_block, joined, rows_in_turn
from jaxmc.core.numerics import padded, working_dtype
from jaxmc.core.programs import stage
from jaxmc.core.tracing import without_gradient
from jaxmc.engine.random import Label, Stream, sobol
from jaxmc.engine.random.source import generated, is_staged
from jaxmc.engine.sampler import Points
from jaxmc.sampling.base import Budget, Learner, Proposal
from jaxmc.sampling.geometry.basis import Basis, cosines, waves_for

# A mixture's component is chosen by this coordinate of the points, which leaves the best two to the normals.
_SPARE = 2
_BRIEF = 1 << 22
# A run in stages ends long before the sequence starts again.
_STAGED = Count.of(0)


class Replicated(Learner):
    """A method whose run is a whole net for each replicate."""

    _brief: bool = eqx.field(default=False, static=True, repr=False, kw_only=True)

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Any:
        return replaced(self, _brief=budget.samples <= _BRIEF)

    @property
    def grid_rows(self) -> None:
        return None

    def noise_type(self, integrand: Integrand) -> Any:
        """Where the payoff may jump, a brief run's error has a floor far above float32's rounding of the points."""
        return np.float32 if self._brief and integrand.hints.may_jump else working_dtype()

    def paths(self, budget: Budget) -> int:
        paths = hardware.power_of_two(budget.samples)
        return max(paths // 2 if budget.is_cap and paths > budget.samples else paths, sobol.REPLICATES)


def sobol_normals(
    stream: Stream, first: Count, count: int, shape: tuple[int, int], size: int, dtype: Any
) -> NoiseSource:
    """`count` coordinates, for paths of that shape. Any beyond the sequence's own are pseudo-random."""
    if is_staged(first) and count <= sobol.MAX_COORDINATES:
        block = hardware.block_steps(*shape) * shape[1]
        numbers, seeds = sobol.Coordinates.of(stream, places_with_spare(count)[:-1], _STAGED)

        def normals(row: int, own: Any) -> Array:
            part = padded(numbers[row : row + block], block), padded(seeds[:, row : row + block], block, axis=1)
            return _normals(sobol.Coordinates(*part), own, first, size, np.dtype(dtype))

        return Blocks(tuple(itertools.starmap(normals, counts_by_block(count, block, block // shape[1]))), count)
    table = _with_pseudo_random(stream, first, count, size, np.dtype(dtype))
    return Blocks((table,), count) if is_staged(first) else StoredNoise(table)


def spare_coordinate(stream: Stream, first: Count, count: int) -> sobol.Coordinates:
    """One more coordinate of the same points, by which a mixture may choose its component."""
    return sobol.Coordinates.of(
        stream, places_with_spare(min(count, sobol.MAX_COORDINATES))[-1:], _STAGED if is_staged(first) else first
    )


def places_with_spare(count: int) -> np.ndarray:
    """The coordinates of so many normals, and then the one by which a mixture chooses its component."""
    spare = min(_SPARE, count)
    return np.append(np.delete(np.arange(count + 1), spare), spare)


@stage
def _normals(coordinates: sobol.Coordinates, count: Any, first: Count, size: int, dtype: Any) -> Array:
    def some(row: Any, rows: int) -> Array:
        return coordinates.part(row, rows).normals(first, size, dtype)

    return rows_in_turn(some, count, len(coordinates.numbers), size, dtype)


@stage
def _with_pseudo_random(stream: Stream, first: Count, count: int, size: int, dtype: Any) -> Array:
    own = min(count, sobol.MAX_COORDINATES)
    normals = sobol.Coordinates.of(stream, places_with_spare(own)[:-1], first).normals(first, size, dtype)
    if own == count:
        return normals
    return jnp.concatenate([normals, stream.fork(Label.BEYOND_SOBOL).normals(first, count - own, size).astype(dtype)])


def filled(
    basis: Basis, inside: NoiseSource, shape: tuple[int, int], stream: Stream, first: Count, dtype: Any
) -> NoiseSource:
    """Points with the coordinates `inside` the basis, and pseudo-random normals across it."""
    if basis.columns is None:
        return inside
    columns, (steps, drivers) = basis.columns.astype(dtype), shape
    if not isinstance(inside, Blocks):
        is_whole = inside.dim == steps * drivers
        return (
            StoredNoise(Basis(columns).embed(inside.whole()))
            if is_whole
            else generated(stream, first, shape, inside.paths).given(columns, inside)
        )
    block = hardware.block_steps(*shape)
    columns = padded(columns, padded_coordinates(inside.dim, shape) // drivers, axis=1)
    if inside.dim < steps * drivers:
        return generated(stream, first, shape, inside.paths).given(columns, inside)
    return Blocks(tuple(_embedded(own, inside.tables, drivers) for own in Blocks.of(columns, block).tables), inside.dim)


def padded_coordinates(coordinates: int, shape: tuple[int, int]) -> int:
    """The rows in which a stage holds so many coordinates: whole blocks, wherever their number follows the dates."""
    block = hardware.block_steps(*shape) * shape[1]
    return (
        coordinates
        if coordinates == waves_for(shape) * shape[1] < shape[0] * shape[1]
        else -(-coordinates // block) * block
    )


@stage
def _embedded(columns: Array, tables: Sequence[Array], drivers: int) -> Array:
    return Basis(columns).embed(joined(tables, columns.shape[1] * drivers))


class Sobol(Replicated, Proposal):
    """Scrambled Sobol points, with no shift and no pilot.

    The run is 32 independently scrambled replicates, whose spread gives a Student-t interval. `samples` is rounded up
    to a power of two, and a cap down. Over time steps the points drive the end of each Brownian motion first, then the
    slowest waves of its bridge; pseudo-random normals fill in the rest.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> result = mc.expectation(lambda g: jnp.cos(g).prod(), 2, key=jax.random.key(0), method=mc.Sobol())
        >>> f"{result.value:.4f}"
        '0.3679'
    """

    _basis: Basis | None = eqx.field(default=None, repr=False, kw_only=True)

    def on(self, integrand: Integrand) -> Self:
        return replaced(self, _basis=_waves_of(integrand))

    @property
    def replicates(self) -> int:
        return sobol.REPLICATES

    @property
    def is_stratified(self) -> Any:
        return np.True_

    def evaluate(self, integrand: Any, noise: NoiseSource) -> Array:
        other = integrand.equivalent_form() if integrand.prefers_equivalent_form else None
        return (integrand if other is None else other)(noise)

    def points(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Points:
        shape, dtype = integrand.shape, self.noise_type(integrand)
        inside = sobol_normals(stream, first, waves_for(shape) * shape[1], shape, size, dtype)
        return Points(filled(self._basis or _waves_of(integrand), inside, shape, stream, first, dtype))


def _waves_of(integrand: Integrand) -> Basis:
    """The basis is the sampler's own choice, and has no derivative where a step has length 0."""
    return without_gradient(cosines(integrand, waves_for(integrand.shape)))
