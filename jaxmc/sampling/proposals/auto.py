"""The proposal that `Auto` learns."""

import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core import hardware
from jaxmc.core.checks import Check, as_count, bounded, finite, inspectable, positive, refuse, replaced
from jaxmc.core.count import Count
from jaxmc.core.elementary import exp, log
from jaxmc.core.errors import ArgumentError
from jaxmc.core.integrand import MAX_DIM, Integrand
from jaxmc.core.noise import Blocks, NoiseSource, StoredNoise, joined
from jaxmc.core.numerics import log_sum_exp, matmul, mix, padded, pick_rows, working_dtype
from jaxmc.core.programs import stage
from jaxmc.core.tracing import is_traced, to_host
from jaxmc.engine.random import Stream, sobol
from jaxmc.engine.random.source import generated, is_staged
from jaxmc.engine.sampler import Draws, Points, Weighted
from jaxmc.sampling.base import Budget, Proposal
from jaxmc.sampling.geometry.basis import Basis, cosines, increments
from jaxmc.sampling.geometry.components import Components, Gaussians
from jaxmc.sampling.geometry.rotation import Rotation
from jaxmc.sampling.proposals.hedge import Hedge, Hedged
from jaxmc.sampling.proposals.shift import unchecked_shift
from jaxmc.sampling.proposals.shift_mixture import chances_of, choose, weight_checks
from jaxmc.sampling.proposals.sobol import Replicated, filled, padded_coordinates, sobol_normals, spare_coordinate

# Weights that are multiples of 2⁻¹⁰ cut the points into whole nets, one set for each component.
_WEIGHT_BITS = 10
_MOST_MIRRORS = 16
_MOST_INCREMENTS = 1 << 10


class Way(enum.IntEnum):
    """Of drawing the noise."""

    PSEUDO_RANDOM = 0
    SHIFTED = 1
    MIXED = 2
    BY_PERIOD = 3
    SPREAD = 4


class AutoProposal(Replicated, Proposal, Weighted):
    """What `Auto` has learned. Every choice is a number, so that it can be made under `jit`.

    Coordinates run through the drivers of each wave in turn (see `cosines`), so they suit any time grid.

    Attributes:
        centres: the mean shifts, a row each.
        weights: the chance of each. A single shift has the weights (1, 0, 0, ...).
        mirrors: the reflections that bring the directions that matter to the first coordinates.
        sobol: 1 for Sobol points; 0 for pseudo-random ones, around the first centre alone.
        recast: 1 for the integrand's equivalent form, such as a contract's continuous one.
        by_period: 1 for Sobol points on the moves between the integrand's dates, with no shift, and not on the waves.
        spreads: the standard deviations of the first few components. Unless all are 1, those alone are drawn.
        hedge: a control to subtract, unless its coefficients are all 0.

    A choice that the problem did not offer is None.
    """

    centres: Float[Array, "components k"]
    weights: Float[Array, " components"]
    mirrors: Float[Array, "r k"]
    sobol: Float[Array, ""]
    drivers: int = eqx.field(static=True)
    _basis: Basis | None = None
    _lifts: Float[Array, "r k"] | None = None
    recast: Float[Array, ""] | None = eqx.field(default=None, repr=False, kw_only=True)
    by_period: Float[Array, ""] | None = eqx.field(default=None, repr=False, kw_only=True)
    spreads: Float[Array, "few k"] | None = eqx.field(default=None, repr=False, kw_only=True)
    hedge: Hedge | None = eqx.field(default=None, repr=False, kw_only=True)
    _increments: Basis | None = eqx.field(default=None, repr=False, kw_only=True)
    _way: Way | None = eqx.field(default=None, static=True, repr=False)
    """Known once it is `specialised`."""

    def checks(self) -> Iterator[Check]:
        yield finite("centres", self.centres)
        yield from weight_checks(self.weights, self.centres)
        drivers, coordinates = as_count("drivers", self.drivers, 1, MAX_DIM), self.centres.shape[1]
        if coordinates % drivers or self.mirrors.shape[1] != coordinates or len(self.mirrors) > _MOST_MIRRORS:
            shapes = self.centres.shape, self.mirrors.shape
            refuse("centres", f"as wide as a few `mirrors`, and a multiple of {drivers} drivers wide", shapes)
        yield bounded("mirrors", self.mirrors, -4, 4, "between -4 and 4")
        for name in ("sobol", "recast", "by_period"):
            if (choice := getattr(self, name)) is not None:
                yield finite(name, choice)
        if self.spreads is not None:
            if len(self.spreads) > len(self.centres) or self.spreads.shape[1] != coordinates:
                refuse("spreads", "as wide as `centres`, with no more rows", self.spreads.shape)
            yield positive("spreads", self.spreads)
            _, spreads, others = inspectable(self.spreads, self.weights[len(self.spreads) :])
            yield Check("weights", "0 beyond the rows of `spreads`", others, (others == 0) | (spreads == 1).all())
        if self.hedge is not None:
            yield from self.hedge.checks()

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Self:
        steps, drivers = shape
        if drivers != self.drivers:
            raise ArgumentError("method", f"was learned on {self.drivers} drivers, and this problem has {drivers}")
        # A shorter grid, as when a fixing has passed, has no room for the fastest waves.
        kept = steps * drivers
        return replaced(
            super().fitted(shape, budget),
            centres=self.centres[..., :kept],
            mirrors=self.mirrors[..., :kept],
            spreads=None if self.spreads is None else self.spreads[..., :kept],
            _basis=None,
            _lifts=None,
            _increments=None,
        )

    def on(self, integrand: Integrand) -> Self:
        """Ready to draw on that grid."""
        periods = increments(integrand) if self.by_period is not None and has_periods(integrand) else None
        hedge = self.hedge if self.hedge is not None and self.hedge.suits(integrand) else None
        basis = cosines(integrand, self.centres.shape[1] // self.drivers)
        ready = replaced(self, hedge=hedge, _basis=basis, _increments=periods)
        return ready.turned(self.mirrors)

    def turned(self, mirrors: Float[Array, "r k"]) -> Self:
        """What must be exact is worked out afresh, since the mirrors may come from another precision."""
        mirrors, lifts = Rotation.of(mirrors)
        return replaced(self, mirrors=mirrors, _lifts=lifts)

    @property
    def basis(self) -> Basis:
        assert self._basis is not None
        return self._basis

    @property
    def shift(self) -> Float[Array, " dim"]:
        """The mean shift of G."""
        if self._basis is None:
            raise AttributeError(
                "A loaded proposal has no time grid, and so no `shift`. Read `centres`, or run it first"
            )
        return self._basis.embed(matmul(self.weights, self.centres))

    def specialised(self) -> Self:
        if self._way is not None or is_traced(
            (self.sobol, self.weights, self.by_period, self.spreads, self.hedge, self.recast)
        ):
            return self
        way = next(way for way, is_taken in self._ways.items() if is_taken)
        hedge = self.hedge if self.hedge is not None and np.any(self.hedge.coefficients) else None
        recast = self.recast if self.recast else None
        return replaced(self, hedge=hedge, recast=recast, _way=way)

    @property
    def is_weighted(self) -> bool:
        return is_traced(self) or bool(
            self.centres[self.weights > 0].any() or (self.spreads is not None and (self.spreads != 1).any())
        )

    @property
    def has_own_form(self) -> Any:
        """Whether it evaluates the integrand as that is given."""
        is_recast = np.False_ if self.recast is None else self.recast != 0
        return ~is_recast if self.hedge is None else ~is_recast & ~self.hedge.coefficients.any()

    @property
    def law(self) -> Components | Gaussians:
        """Of the noise along the waves."""
        components = Components(self.centres, self.weights)
        if self.spreads is None:
            return components
        ones = 0 * self.centres[len(self.spreads) :] + 1
        xp: Any = jnp if is_traced(self) else np
        return Gaussians(components, xp.concatenate([self.spreads, ones]))

    @property
    def replicates(self) -> int:
        return sobol.REPLICATES

    @property
    def is_stratified(self) -> Bool[Array, ""]:
        return self.sobol != 0

    @property
    def log_weight_size(self) -> Float[Array, ""]:
        size = matmul(self.weights, (self.centres**2).sum(axis=1))
        return (
            size if self.spreads is None else size + (abs(1 - self.spreads[0] ** 2) + abs(log(self.spreads[0]))).sum()
        )

    def log_weights(self, integrand: Integrand, points: NoiseSource) -> Float[Array, " size"]:
        first_alone = Components.single(self.centres[0], len(self.weights)).weights
        chances = jnp.where(self.is_stratified, chances_of(self.weights, _WEIGHT_BITS), first_alone)
        law = replaced(self, weights=chances).law
        return -law.log_density(self.basis.project(points.whole().astype(self.centres.dtype)))

    def evaluate(self, integrand: Any, noise: NoiseSource) -> Array:
        if self.hedge is None or (hedgeable := integrand.hedgeable()) is None:
            return self._unhedged(integrand, noise)
        hedged = Hedged(hedgeable, self.hedge)
        if self._way is not None:
            return hedged(noise)
        return lax.cond(self.hedge.coefficients.any(), lambda: hedged(noise), lambda: self._unhedged(integrand, noise))

    def _unhedged(self, integrand: Any, noise: NoiseSource) -> Array:
        other = None if self.recast is None else integrand.equivalent_form(self.noise_type(integrand))
        if other is None:
            return integrand(noise)
        return (
            other(noise)
            if self._way is not None
            else lax.cond(self.recast != 0, lambda: other(noise), lambda: integrand(noise))
        )

    def draw(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Draws:
        if self._way is not None or hardware.on_cpu():
            return super().draw(integrand, stream, first, size)

        def fused(way: Way) -> Draws:
            """An accelerator never stores the noise, so each way has its own copy of the integrand."""
            noise, root_weight = self.points_by(way, integrand, stream, first, size)
            return Draws.grouped(self.evaluate(integrand, noise), 1, root_weight)

        return self._switched(fused)

    def points(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Points:
        if self._way is not None:
            return self.points_by(self._way, integrand, stream, first, size)

        def stored(way: Way) -> Points:
            noise, root_weight = self.points_by(way, integrand, stream, first, size)
            return Points(StoredNoise(noise.whole().astype(self.noise_type(integrand))), root_weight)

        return self._switched(stored)

    def _switched(self, branch: Callable[[Way], Any]) -> Any:
        taken = jnp.argmax(jnp.stack(list(self._ways.values())))
        return lax.switch(taken, [functools.partial(branch, way) for way in self._ways])

    @property
    def _ways(self) -> dict[Way, Any]:
        """Those on offer. The first whose condition holds is taken."""
        sobol, weights, by_period, spreads = to_host((self.sobol, self.weights, self.by_period, self.spreads))
        ways = {Way.PSEUDO_RANDOM: sobol == 0}
        if self._increments is not None:
            ways[Way.BY_PERIOD] = by_period != 0
        if spreads is not None:
            ways[Way.SPREAD] = (spreads != 1).any()
        return ways | {Way.SHIFTED: weights[0] >= 1, Way.MIXED: np.True_}

    def points_by(self, way: Way, integrand: Integrand, stream: Stream, first: Count, size: int) -> Points:
        basis, shape, dtype = (
            self._increments if way == Way.BY_PERIOD else self._basis,
            integrand.shape,
            self.noise_type(integrand),
        )
        assert basis is not None
        ones = _ones(
            size, working_dtype(), hardware.pipeline_device() if is_staged(first) and not hardware.on_cpu() else None
        )
        if way == Way.PSEUDO_RANDOM:
            if is_staged(first) and not self.centres[0].any():
                return Points(generated(stream, first, shape, size), ones)
            return unchecked_shift(basis.embed(self.centres[0])).points(integrand, stream, first, size)
        count = basis.coordinates(integrand.dim)
        inside, root_weight = sobol_normals(stream, first, count, shape, size, dtype), ones
        is_moved = way != Way.SHIFTED or not is_staged(first) or self.centres[0].any() or self.mirrors.any()
        if way != Way.BY_PERIOD and is_moved:
            is_in_blocks = isinstance(inside, Blocks)
            law = _LawOnWaves.of(self, way, padded_coordinates(count, shape) if is_in_blocks else count, dtype)
            spare = None if way == Way.SHIFTED else (spare_coordinate(stream, first, count), first)
            table, root_weight = _placed(law, inside.tables if is_in_blocks else [inside.whole()], spare)
            inside = Blocks((table,), count) if is_in_blocks else StoredNoise(table)
        return Points(filled(basis, inside, shape, stream, first, dtype), root_weight)


@functools.lru_cache(1 << 4)
def _ones(size: int, dtype: Any, device: Any) -> Any:
    """Unit weights share the programs of any others. They are kept on an accelerator, since copying them is slow."""
    return np.ones(size, dtype) if device is None else jax.device_put(np.ones(size, dtype), device)


def has_periods(integrand: Integrand) -> bool:
    """Whether Sobol points on the moves between its dates are on offer."""
    return 1 < integrand.periods <= _MOST_INCREMENTS // integrand.drivers


class _LawOnWaves(NamedTuple):
    """Of the coordinates along the waves, in the type of the points. A single shift has no `weights`."""

    centres: Float[Array, "components k"]
    weights: Float[Array, " components"] | None
    rotation: Rotation | None
    spreads: Float[Array, "components k"] | None

    @classmethod
    def of(cls, proposal: AutoProposal, way: Way, capacity: int, dtype: Any) -> "_LawOnWaves":
        """Padded to `capacity` coordinates with standard normal ones."""

        def fitted(rows: Any) -> Array:
            return padded(rows, capacity, axis=1).astype(dtype)

        if way == Way.SPREAD:
            assert proposal.spreads is not None
            few = len(proposal.spreads)
            return cls(fitted(proposal.centres[:few]), proposal.weights[:few], None, fitted(proposal.spreads - 1) + 1)
        rotation = Rotation(fitted(proposal.mirrors), fitted(proposal._lifts))
        if way == Way.SHIFTED:
            return cls(fitted(proposal.centres[:1]), None, rotation, None)
        return cls(fitted(proposal.centres), proposal.weights, rotation, None)


@stage
def _placed(law: _LawOnWaves, tables: Sequence[Array], spare: Any) -> tuple[Array, Array]:
    """Standard normals, carried to that law; and the roots of their weights."""
    (centres, weights, rotation, spreads), normals = law, joined(tables, law.centres.shape[1])
    chosen, chances = cast(tuple[Array, Array], (np.zeros(1, np.int32), np.ones(1, centres.dtype)))
    if weights is not None:
        chosen, chances = choose(weights, spare[0].bits(spare[1], normals.shape[1])[0], _WEIGHT_BITS)
    mixture = Components(centres, chances.astype(centres.dtype))
    if spreads is None:
        inside, log_weight = _around(mixture, chosen, rotation, normals)
    else:
        inside = hardware.stored(pick_rows(centres, chosen) + pick_rows(spreads, chosen) * normals)
        log_weight = -Gaussians(mixture, spreads).log_density(inside)
    return inside, exp(log_weight.astype(working_dtype()) / 2)


def _around(mixture: Components, chosen: Any, rotation: Any, normals: Array) -> tuple[Array, Array]:
    """The normals, turned and moved to their chosen centres, and their log weights.

    One product serves both the rotation and the weights, so that the points need never be stored.
    """
    (centres, chances), mirrors = mixture, len(rotation.mirrors)
    along = mix(jnp.vstack([rotation.mirrors, rotation.inverse(centres.T).T]), normals)
    overlaps = matmul(centres, centres.T)
    log_chances = jnp.maximum(log(chances), np.finfo(chances.dtype).min / 4)  # `pick_rows` needs finite numbers.
    offsets = overlaps + (log_chances - jnp.diagonal(overlaps) / 2)[None]
    points = normals - mix(rotation.lifts.T, along[:mirrors]) + pick_rows(centres, chosen)
    return points, -log_sum_exp(along[mirrors:] + pick_rows(offsets, chosen))
