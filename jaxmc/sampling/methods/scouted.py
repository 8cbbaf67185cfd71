"""The default where a pilot would not repay its time: Sobol points, with scouts to say whether those will do."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library
from jaxmc.core.integrand import Integrand
from jaxmc.core.programs import stage
from jaxmc.core.tracing import to_host
from jaxmc.engine.random import Stream
from jaxmc.engine.runner import Runner
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.accuracy import spread_of_replicates
from jaxmc.sampling.base import Budget, Learned, Streams
from jaxmc.sampling.geometry.basis import cosines, waves_for
from jaxmc.sampling.pilot.scouts import Reach, Scouts, scouts_among
from jaxmc.sampling.pilot.stages import Pilot
from jaxmc.sampling.proposals.sobol import Replicated, Sobol

_PATHS_PER_SCOUT = 32
# A lead is let go if at most it holds this share of the run's error.
_UNNOTICED = 0.25
# A pilot stores its points, which may have a million coordinates. Beyond so many numbers it is compiled as one stage,
# from which XLA drops them.
_MOST_STORED = 1 << 22


class ScoutedSobol(Replicated):
    """`Sobol`, whose status is `MISSED_REGION` if the scouts have a lead."""

    _scouts: int = eqx.field(default=0, static=True, repr=False, kw_only=True)

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Any:
        return replaced(super().fitted(shape, budget), _scouts=scouts_among(self.paths(budget) // _PATHS_PER_SCOUT))

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        sobol = Sobol(_brief=self._brief).on(integrand)
        # Early exercise is of calls and puts, which pay in one region. Their hedge is fitted to ordinary paths alone.
        if integrand.hints.may_be_hedged:
            return Learned(sobol)
        draw = _payoffs_alone if self._scouts * integrand.dim <= _MOST_STORED else _payoffs_in_one_stage
        scouts = to_host(draw(integrand, streams.pilot, self._scouts, runner))
        return Learned(sobol, Count.of(self._scouts), evidence=_Unfollowed(scouts))


class _Unfollowed(NamedTuple):
    """No search measures what a lead is worth, so any that might show beside the error counts as infinite."""

    scouts: Scouts

    def unreached(self, summary: Summary) -> Float[Array, "*outputs"]:
        xp, reach = array_library(self, summary), Reach.of_run(summary)
        unnoticed = xp.log(_UNNOTICED * spread_of_replicates(summary)) + xp.log(summary.scale)
        lead = self.scouts.lead(reach._replace(negligible=xp.fmax(reach.negligible, unnoticed)))
        return xp.where(lead.is_found, np.inf, 0)


def _payoffs_alone(integrand: Integrand, stream: Stream, paths: int, runner: Runner) -> Scouts:
    scouts = Scouts.launched(
        Pilot(integrand, (cosines(integrand, waves_for(integrand.shape)),), stream, paths, runner)
    )()
    return scouts._replace(points=scouts.points[:0])


_payoffs_in_one_stage = stage(_payoffs_alone)
