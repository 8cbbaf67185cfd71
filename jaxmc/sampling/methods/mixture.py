"""A learned mixture of mean shifts."""

import functools

import equinox as eqx

from jaxmc.core.checks import as_count, unchecked
from jaxmc.core.dual import array_library, cond
from jaxmc.core.integrand import Integrand
from jaxmc.core.numerics import normalised
from jaxmc.engine.runner import Runner
from jaxmc.sampling.base import Learned, Streams
from jaxmc.sampling.fit.mixtures import best_mixture, cover, likeliest_mixture
from jaxmc.sampling.geometry.components import Components
from jaxmc.sampling.methods.base import Searching
from jaxmc.sampling.pilot.search import search
from jaxmc.sampling.pilot.stages import Target
from jaxmc.sampling.proposals.shift_mixture import ShiftMixture

MOST_COMPONENTS = 256


class Mixture(Searching):
    """Learn a mixture of mean shifts, for a payoff that matters in several distant regions.

    The closing extension of Jourdain and Lelong, "Robust adaptive variance reduction for normal random vectors". The
    second moment is not convex in the weights and shifts, so the pilot's paths are clustered from several starts, and
    the best clustering is then moved to the least second moment.

    Args:
        components: the number of shifts.
        starts: how many clusterings to start among the pilot's paths, and among the regions that it followed.
        basis: where each shift may lie, as for `RIS`.
        pilot: about how many paths to learn from, if no search is needed.

    Example:
        >>> import jax, jaxmc as mc
        >>> result = mc.expectation(lambda g: abs(g[0]) > 4, 1, key=jax.random.key(0), method=mc.Mixture(2))
        >>> f"{result.value:.1e}, shifts {sorted(round(float(s)) for s in result.proposal.shifts[:, 0])}"
        '6.3e-05, shifts [-4, 4]'
    """

    components: int = eqx.field(static=True)
    starts: int = eqx.field(static=True)

    def __init__(
        self, components: int = 2, *, starts: int = 4, basis: object = "constant", pilot: int | None = None
    ) -> None:
        super().__init__(basis, pilot)
        self.components = as_count("components", components, 1, MOST_COMPONENTS)
        self.starts = as_count("starts", starts, 1, 1 << 10)

    @property
    def shifts(self) -> int:
        return self.components

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        pilot = self.pilot_for(integrand, streams, runner)
        block = pilot.coordinates
        # The pilot has components to spare, so that it keeps every region in view whatever the mixture makes of them.
        refit = functools.partial(cover, block=block)
        searched = search(pilot, refit, 2 * self.components + 2)
        pool, covering = searched.pool, searched.components
        xp, single = array_library(pool), Components.single(covering.mean, self.components)

        def fit() -> Components:
            target = Target.of(pool, normalised(pool.log_shares), xp.ones((), single.weights.dtype))
            start = likeliest_mixture(target, single, streams.pilot, self.starts, block, self.components, covering)
            return best_mixture(pool, start, block)

        found = cond(xp, (pool.payoff != 0).any(), fit, lambda: single)
        proposal = unchecked(ShiftMixture, shifts=pilot.bases[0].embed(found.centres.T).T, weights=found.weights)
        return Learned(proposal, searched.evaluations, searched.history, searched.evidence(found))
