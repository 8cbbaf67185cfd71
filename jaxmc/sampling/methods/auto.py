"""The default method: learn what a pilot can support, try it, and keep what is fastest to the precision."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxmc.core.checks import as_count, replaced, unchecked
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, cond
from jaxmc.core.integrand import Integrand
from jaxmc.core.numerics import working_dtype
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.random import Label, Stream
from jaxmc.engine.runner import Runner
from jaxmc.engine.summary import Summary
from jaxmc.sampling.base import Budget, Learned, Learner, Streams
from jaxmc.sampling.fit.costs import Costs
from jaxmc.sampling.fit.directions import no_mirrors, shows_no_direction
from jaxmc.sampling.fit.mixtures import cover
from jaxmc.sampling.geometry.basis import Basis, waves_for
from jaxmc.sampling.geometry.components import Components
from jaxmc.sampling.methods.candidates import Candidates
from jaxmc.sampling.methods.scouted import ScoutedSobol
from jaxmc.sampling.methods.trials import try_in_turn
from jaxmc.sampling.pilot.exploration import Exploration, explore
from jaxmc.sampling.pilot.scouts import Scouts, scouts_among
from jaxmc.sampling.pilot.search import stage_size
from jaxmc.sampling.pilot.spreads import SHARES
from jaxmc.sampling.pilot.stages import Pilot
from jaxmc.sampling.proposals.auto import AutoProposal, has_periods
from jaxmc.sampling.proposals.hedge import Hedge
from jaxmc.sampling.proposals.sobol import Replicated

_MOST_COORDINATES = 1 << 13
MOST_COMPONENTS = 48
_MOST_TOLERATED = 16
# A hedge is on offer from so many paths, which repay the time to fit and to compile it.
_LONG_RUN = 1 << 18
_PATHS_PER_SCOUT = 8


class Auto(Replicated):
    """Find the way of sampling that takes the least time to a given precision.

    A pilot finds where the payoff matters, searching outward if it must, and again wherever some far wider paths, the
    scouts, show a rare large payoff. From it come a mean shift in as many waves of each Brownian motion as it can
    support, a mixture of shifts if there are several regions, and the directions that matter most. Scrambled Sobol
    points are then tried around the shift, around the mixture, and with neither. A contract with levels is tried in
    its continuous form too. If these gain little, it goes on to Sobol points on the moves between dates, a proposal
    with spreads of its own, and a learned hedge.

    The least variance × cost wins, and that may be plain sampling. `samples` is rounded up to a power of two, and
    a cap down. Beyond 8,192 drivers there is no pilot: this is `Sobol`, with scouts that set the status.

    A strip of strikes or an array gets plain Sobol points, and an eighth as many shifted ones if those would hardly
    hit some entry.

    Args:
        pilot: about how many paths to learn from, if no search is needed. The default grows with `samples`.

    Example:
        >>> import jax, jaxmc as mc
        >>> result = mc.expectation(lambda g: abs(g[0]) > 5, 1, key=jax.random.key(0), samples=2**18)
        >>> f"{result.value:.2e}"
        '5.73e-07'
    """

    pilot: int | None = eqx.field(static=True)
    _trial: int = eqx.field(static=True, repr=False)
    _tolerated: float = eqx.field(static=True, repr=False)
    _is_long: bool = eqx.field(static=True, repr=False)
    _scouts: int = eqx.field(static=True, repr=False)

    prefers_host: ClassVar[bool] = True

    def __init__(self, *, pilot: int | None = None) -> None:
        self.pilot = None if pilot is None else as_count("pilot", pilot, 1, 1 << 24)
        self._trial, self._tolerated, self._is_long, self._brief, self._scouts = 0, 0.0, False, False, 0

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Learner:
        (steps, drivers), paths = shape, self.paths(budget)
        coordinates = waves_for(shape) * drivers
        if coordinates > _MOST_COORDINATES:
            return ScoutedSobol().fitted(shape, budget)
        # On short paths, the passes over the pilot's coordinates outweigh its simulation.
        affordable = paths / (64 + 1024 * coordinates / (steps * drivers))
        stage = min(paths / 32, max(affordable, 32 * coordinates, 1 << 11), 1 << 13)
        # Points on some thirty periods show their gain only from 2¹² paths.
        trial = min(max(paths // 32, 1 << 10), max(paths // 128, 1 << 12), 1 << 13)
        # A mixture is fitted only where it can repay the time that fitting takes.
        costs = Costs.of(shape, coordinates, _most_components(shape))
        tolerated = min(1 + (costs.mixed + costs.fitting / paths) / costs.plain, _MOST_TOLERATED)
        return replaced(
            super().fitted(shape, budget),
            pilot=3 * stage_size(self.pilot or 3 * stage, coordinates),
            _trial=trial,
            _tolerated=tolerated,
            _is_long=paths >= _LONG_RUN,
            _scouts=scouts_among(paths // _PATHS_PER_SCOUT),
        )

    def origin(self, integrand: Integrand) -> AutoProposal:
        """Sobol points on the waves, with a place for each choice that the integrand offers."""
        (steps, drivers), dtype = integrand.shape, working_dtype()
        centre: Any = np.zeros(waves_for(integrand.shape) * drivers, dtype)
        one, may_narrow = np.ones((), dtype), integrand.hints.may_jump or steps == 1
        return unchecked(
            AutoProposal,
            **Components.single(centre, _most_components(integrand.shape))._asdict(),
            mirrors=no_mirrors(centre),
            sobol=one,
            drivers=drivers,
            recast=None if integrand.equivalent_form() is None else one,
            by_period=np.zeros((), dtype) if has_periods(integrand) else None,
            spreads=np.ones((len(SHARES), len(centre)), dtype) if may_narrow else None,
            hedge=Hedge.none(integrand) if self._is_long else None,
            _brief=self._brief,
            _way=None,
        ).on(integrand)

    @property
    def trial_paths(self) -> int:
        return self._trial

    def pilot_on(self, integrand: Integrand, basis: Basis, stream: Stream, runner: Runner) -> Pilot:
        assert self.pilot is not None
        return Pilot(integrand, (basis,), stream, self.pilot // 3, runner)

    def scouts(self, pilot: Pilot, capacity: int = 1) -> Callable[[], Scouts]:
        return Scouts.launched(pilot, max(self._scouts // pilot.size, 1), capacity)

    def explore(self, pilot: Pilot) -> Exploration:
        refit = functools.partial(cover, block=pilot.integrand.drivers, tolerated=self._tolerated)
        capacity = _most_components(pilot.integrand.shape)
        return explore(pilot, self.scouts(pilot, capacity), refit, capacity, shows_no_direction)

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        xp, origin = array_library(integrand, streams), self.origin(integrand)
        pilot = self.pilot_on(integrand.equivalent_form(np.float32) or integrand, origin.basis, streams.pilot, runner)

        def trial(proposal: AutoProposal) -> Summarise:
            return Summarise(integrand, proposal, streams.pilot.fork(Label.TRIALS), runner.chunk)

        # The first trial needs nothing from the pilot, whose work on the host leaves the other cores idle.
        first = runner.start(trial(origin), self._trial) if xp is np else None

        def run(index: Any, proposal: AutoProposal) -> Summary:
            return (
                first()
                if first is not None and index == 0
                else runner.quietly().run(trial(proposal), Count.of(self._trial))
            )

        explored = self.explore(pilot)
        candidates, found = Candidates(integrand, origin, pilot, explored), explored.found
        standing, spent = try_in_turn(xp, candidates.unshifted(), candidates.in_order(), run)
        evaluations, best = found.evaluations.plus(Count.of_word(spent)), standing.best
        learned = Learned(best.proposal, evaluations, found.history, best.evidence, gain_of_form=standing.gain_of_form)
        if origin.recast is None:
            return learned

        def vetted() -> Learned:
            """A level that is hardly ever hit may pay a lot, which only the equivalent form shows."""
            scouts = self.scouts(pilot._replace(integrand=integrand))()
            lead = scouts.lead(explored.reach, Components(best.proposal.centres, best.proposal.weights))
            recast = replaced(best.proposal, recast=origin.recast, hedge=origin.hedge)
            proposal = cond(xp, lead.is_found, lambda: recast, lambda: best.proposal)
            return replaced(learned, proposal=proposal, evaluations=evaluations.plus(Count.of(scouts.paths)))

        return cond(xp, best.proposal.recast == 0, vetted, lambda: learned)


def _most_components(shape: tuple[int, int]) -> int:
    """Components enough for both tails of every driver, and for a few times at which a path may turn."""
    steps, drivers = shape
    return min(2 * drivers + (2 if steps == 1 else 6), MOST_COMPONENTS)
