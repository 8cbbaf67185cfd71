"""The proposal that `Auto` learns."""

from collections.abc import Iterator
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import Check, as_count, bounded, finite, refuse, replaced, unchecked
from jaxmc.core.count import Count
from jaxmc.core.errors import ArgumentError
from jaxmc.core.integrand import MAX_DIM, Integrand
from jaxmc.core.numerics import matmul, mix, pick_rows, working_dtype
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


class AutoProposal(Replicated, Proposal, Weighted):
    """What `Auto` has learned. Every choice is a number, so that one compiled program serves them all.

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

    @property
    def replicates(self) -> int:
        return sobol.REPLICATES

    @property
    def is_stratified(self) -> Bool[Array, ""]:
        return self.sobol != 0

    @property
    def log_weight_size(self) -> Float[Array, ""]:
        return matmul(self.weights, (self.centres**2).sum(axis=1))

    def log_weights(self, points: Array) -> Float[Array, " size"]:
        assert self._basis is not None
        first_alone = Components.single(self.centres[0], len(self.weights)).weights
        chances = jnp.where(self.is_stratified, chances_of(self.weights, _WEIGHT_BITS), first_alone)
        return -Components(self.centres, chances).log_density(self._basis.project(points.astype(self.centres.dtype)))

    def draw(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Draws:
        basis, lifts = self._basis, self._lifts
        assert basis is not None
        assert lifts is not None
        dtype = self.noise_type(integrand)
        rotation, centres = cast((Rotation(self.mirrors, lifts), self.centres), dtype)

        def pseudo_random() -> Draws:
            shift = unchecked_shift(basis.embed(self.centres[0]))
            points = shift.points(stream, first, size)
            payoff = integrand(points)
            plain = Draws(payoff[None], jnp.ones((1, size), working_dtype()))
            return lax.cond(centres[0].any(), lambda: Draws.weighted(payoff, shift.log_weights(points)), lambda: plain)

        def quasi_random() -> Draws:
            turned, spare = sobol_normals(stream, first, self.centres.shape[1], size, dtype)
            inside, log_weight = lax.cond(self.weights[0] >= 1, shifted, mixed, turned, spare)
            return Draws.weighted(
                integrand(filled(basis, inside, integrand, stream, first)), log_weight.astype(working_dtype())
            )

        def shifted(normals: Array, _: sobol.Points) -> tuple[Array, Array]:
            centre = centres[0]
            inside = rotation(normals) + centre[:, None]
            return inside, matmul(centre, centre) / 2 - mix(centre, inside)

        def mixed(normals: Array, spare: sobol.Points) -> tuple[Array, Array]:
            chosen, chances = choose(self.weights, spare.bits()[0], _WEIGHT_BITS)
            inside = rotation(normals) + pick_rows(centres, chosen)
            return inside, -Components(centres, chances.astype(dtype)).log_density(inside)

        return lax.cond(self.is_stratified, quasi_random, pseudo_random)


def auto_proposal(
    source: Replicated, components: Components, mirrors: Array, sobol: Array, drivers: int, basis: Basis
) -> AutoProposal:
    """What `source` has learned, for the run that it was fitted to."""
    centres, weights = components
    fields = {"centres": centres, "weights": weights, "mirrors": mirrors, "sobol": sobol, "drivers": drivers}
    return unchecked(AutoProposal, _brief=source._brief, **fields).on(basis)
