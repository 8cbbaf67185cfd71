"""The proposal that `Auto` learns."""

from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import Check, as_count, bounded, finite, refuse, replaced, unchecked
from jaxmc.core.count import Count
from jaxmc.core.elementary import log
from jaxmc.core.errors import ArgumentError
from jaxmc.core.integrand import MAX_DIM, Integrand
from jaxmc.core.noise import NoiseSource
from jaxmc.core.numerics import log_sum_exp, matmul, mix, pick_rows, working_dtype
from jaxmc.core.tracing import is_traced
from jaxmc.engine.random import Stream, sobol
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Draws, Weighted
from jaxmc.sampling.base import Budget, Learned, Proposal, Streams
from jaxmc.sampling.geometry.basis import Basis, cosines
from jaxmc.sampling.geometry.components import Components
from jaxmc.sampling.geometry.rotation import Rotation
from jaxmc.sampling.proposals.shift import unchecked_shift
from jaxmc.sampling.proposals.shift_mixture import chances_of, choose, weight_checks
from jaxmc.sampling.proposals.sobol import Replicated, cast, filled, sobol_normals

# Weights that are multiples of 2⁻¹⁰ cut the points into whole nets, one set for each component.
_WEIGHT_BITS = 10
_MOST_MIRRORS = 16

T = TypeVar("T")


class AutoProposal(Replicated, Proposal, Weighted):
    """What `Auto` has learned. Every choice is a number, so that it can be made under `jit`.

    Coordinates run through the drivers of each wave in turn (see `cosines`), so they suit any time grid.

    Attributes:
        centres: the mean shifts, a row each.
        weights: the chance of each. A single shift has the weights (1, 0, 0, ...).
        mirrors: the reflections that bring the directions that matter to the first coordinates.
        sobol: 1 for Sobol points; 0 for pseudo-random ones, around the first centre alone.
    """

    centres: Float[Array, "components k"]
    weights: Float[Array, " components"]
    mirrors: Float[Array, "r k"]
    sobol: Float[Array, ""]
    drivers: int = eqx.field(static=True)
    _basis: Basis | None = None
    _lifts: Float[Array, "r k"] | None = None
    _is_sobol: bool | None = eqx.field(default=None, static=True, repr=False)
    _is_single: bool | None = eqx.field(default=None, static=True, repr=False)

    def checks(self) -> Iterator[Check]:
        yield finite("centres", self.centres)
        yield from weight_checks(self.weights, self.centres)
        drivers, coordinates = as_count("drivers", self.drivers, 1, MAX_DIM), self.centres.shape[1]
        if coordinates % drivers or self.mirrors.shape[1] != coordinates or len(self.mirrors) > _MOST_MIRRORS:
            shapes = self.centres.shape, self.mirrors.shape
            refuse("centres", f"as wide as a few `mirrors`, and a multiple of {drivers} drivers wide", shapes)
        yield bounded("mirrors", self.mirrors, -4, 4, "between -4 and 4")
        yield finite("sobol", self.sobol)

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
            _basis=None,
            _lifts=None,
        )

    def on(self, basis: Basis) -> Self:
        """Ready to draw. What must be exact is worked out afresh, since the rest may come from another precision."""
        mirrors, lifts = Rotation.of(self.mirrors)
        return replaced(self, mirrors=mirrors, _basis=basis, _lifts=lifts)

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        return Learned(self.on(cosines(integrand, self.centres.shape[1] // self.drivers)))

    @property
    def shift(self) -> Float[Array, " dim"]:
        """The mean shift of G."""
        if self._basis is None:
            raise AttributeError(
                "A loaded proposal has no time grid, and so no `shift`. Read `centres`, or run it first"
            )
        return self._basis.embed(matmul(self.weights, self.centres))

    def specialised(self) -> Self:
        if is_traced((self.sobol, self.weights)):
            return self
        is_sobol, is_single = bool(self.sobol != 0), bool(np.asarray(self.weights)[0] >= 1)
        return replaced(self, _is_sobol=is_sobol, _is_single=is_single or not is_sobol)

    @property
    def replicates(self) -> int:
        return sobol.REPLICATES

    @property
    def is_stratified(self) -> Bool[Array, ""]:
        return self.sobol != 0

    @property
    def log_weight_size(self) -> Float[Array, ""]:
        return matmul(self.weights, (self.centres**2).sum(axis=1))

    def log_weights(self, points: NoiseSource) -> Float[Array, " size"]:
        assert self._basis is not None
        first_alone = Components.single(self.centres[0], len(self.weights)).weights
        chances = jnp.where(self.is_stratified, chances_of(self.weights, _WEIGHT_BITS), first_alone)
        return -Components(self.centres, chances).log_density(
            self._basis.project(points.whole().astype(self.centres.dtype))
        )

    def draw(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Draws:
        basis, lifts = self._basis, self._lifts
        assert basis is not None
        assert lifts is not None
        dtype = self.noise_type(integrand)
        rotation, centres = cast((Rotation(self.mirrors, lifts), self.centres), dtype)

        def pseudo_random() -> tuple[NoiseSource, Array]:
            shift = unchecked_shift(basis.embed(self.centres[0]))
            points, zeros = shift.points(stream, first, size), jnp.zeros(size, working_dtype())
            return points, lax.cond(centres[0].any(), lambda: shift.log_weights(points), lambda: zeros)

        def quasi_random() -> tuple[NoiseSource, Array]:
            turned, spare = sobol_normals(stream, first, self.centres.shape[1], size, dtype)
            inside, log_weight = _branch(self._is_single, lambda: self.weights[0] >= 1, shifted, mixed, turned, spare)
            return filled(basis, inside, integrand, stream, first), log_weight.astype(working_dtype())

        def weighted(choice: Callable[[], tuple[NoiseSource, Array]]) -> Draws:
            points, log_weight = choice()
            return Draws.weighted(integrand(points), log_weight)

        def shifted(normals: Array, _: sobol.Points) -> tuple[Array, Array]:
            return _around(Components.single(centres[0]), np.zeros(1, np.int32), rotation, normals)

        def mixed(normals: Array, spare: sobol.Points) -> tuple[Array, Array]:
            chosen, chances = choose(self.weights, spare.bits()[0], _WEIGHT_BITS)
            return _around(Components(centres, chances.astype(dtype)), chosen, rotation, normals)

        return _branch(
            self._is_sobol, lambda: self.is_stratified, lambda: weighted(quasi_random), lambda: weighted(pseudo_random)
        )


def _around(mixture: Components, chosen: Any, rotation: Rotation, normals: Array) -> tuple[Array, Array]:
    """The normals, turned and moved to their chosen centres, and their log weights.

    One product serves both the rotation and the weights, so that the points need never be stored.
    """
    (centres, chances), mirrors = mixture, len(rotation.mirrors)
    along = mix(jnp.vstack([rotation.mirrors, rotation.inverse(centres.T).T]), normals)
    overlaps = matmul(centres, centres.T)
    offsets = overlaps + (log(chances) - jnp.diagonal(overlaps) / 2)[None]
    points = normals - mix(rotation.lifts.T, along[:mirrors]) + pick_rows(centres, chosen)
    return points, -log_sum_exp(along[mirrors:] + pick_rows(offsets, chosen))


def _branch(
    known: bool | None, test: Callable[[], Array], if_true: Callable[..., T], if_false: Callable[..., T], *operands: Any
) -> T:
    return (
        lax.cond(test(), if_true, if_false, *operands) if known is None else (if_true if known else if_false)(*operands)
    )


def auto_proposal(
    source: Replicated, components: Components, mirrors: Array, sobol: Array, drivers: int, basis: Basis
) -> AutoProposal:
    """What `source` has learned, for the run that it was fitted to."""
    centres, weights = components
    fields = {"centres": centres, "weights": weights, "mirrors": mirrors, "sobol": sobol, "drivers": drivers}
    return unchecked(AutoProposal, _brief=source._brief, **fields).on(basis)
