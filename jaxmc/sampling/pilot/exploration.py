"""A search that goes on after the first region that pays.

Scouts are drawn once. After each search they are weighed by the mixture of all the regions so far. If they show a
lead, the next search sees only the paths that this mixture would weigh heavily, so the new region is to it a rare event
like any other. All searches are turns of one loop, so that they compile once.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, cond, while_loop
from jaxmc.core.numerics import log_sum_exp, working_dtype
from jaxmc.engine.verdict.evidence import PilotEvidence
from jaxmc.sampling.geometry.components import Components, Gaussians
from jaxmc.sampling.pilot.scouts import Lead, Reach, Scouts
from jaxmc.sampling.pilot.search import Findings, Focus, Refit, Search, SearchState
from jaxmc.sampling.pilot.stages import Pilot, Pool, Stage

_MOST_SEARCHES = 4
# The last stage of a search that finds a region joins the pool, in this place among its stages. The third takes the
# place of an early stage of the first search.
_PLACES = 3, 4, 1
# The weight with which a search's regions join the mixture. The fit of least variance then sets it.
_NEWCOMERS = 1 / 3


class Exploration(NamedTuple):
    """What all the searches found.

    Attributes:
        found: the first search's findings, with the others' regions, stages and evaluations.
        has_more: whether those others found a region that matters.
        lead: one that is left, if the searches could not follow all.
    """

    found: Findings
    has_more: Bool[Array, ""]
    lead: Lead
    reach: Reach

    def evidence(self, proposal: Components | Gaussians) -> PilotEvidence:
        xp, lead, evidence = array_library(self.lead, proposal), self.lead, self.found.evidence(proposal)
        log_value = lead.log_payoff - proposal.log_density(lead.point[:, None])
        return evidence.with_paths(log_value, xp.exp(xp.where(lead.is_found, lead.log_share, -np.inf))[None])


class _Progress(NamedTuple):
    first: SearchState
    stages: tuple[Stage, ...]
    pool: Pool
    regions: Components
    """Those that matter."""
    seen: Components
    """With those that were found not to."""
    reach: Reach
    lead: Lead
    searches: Int32[Array, ""]
    kept: Int32[Array, ""]
    stages_drawn: Int32[Array, ""]


def explore(pilot: Pilot, scouts: Scouts, refit: Refit, room: int, is_blank: Callable[[Pool], Array]) -> Exploration:
    """The arguments, but for the scouts, are those of `search`."""
    search, dtype = Search(pilot, refit, is_blank), working_dtype()
    xp, start = search.xp, search.start(room)

    def opened(before: _Progress, end: SearchState) -> _Progress:
        stages = end.best_wide, *end.recent, *before.stages[3:]
        pool = end.pool if xp is np else Pool.of(stages)
        return before._replace(first=end, stages=stages, pool=pool, regions=end.components, seen=end.components)

    def extended(before: _Progress, end: SearchState) -> _Progress:
        def with_region() -> _Progress:
            place = xp.asarray(_PLACES, np.int32)[before.kept]
            stages = tuple(
                cond(xp, place == index, lambda: end.latest, lambda stage=stage: stage)
                for index, stage in enumerate(before.stages)
            )
            regions = before.regions.joined(end.components, _NEWCOMERS)
            return before._replace(stages=stages, pool=Pool.of(stages), regions=regions, kept=before.kept + 1)

        after = cond(xp, log_sum_exp(end.pool.log_shares) > before.reach.negligible, with_region, lambda: before)
        return after._replace(seen=before.seen.joined(end.components, _NEWCOMERS))

    def advance(before: _Progress) -> _Progress:
        is_first = before.searches == 0
        # Halfway from the bulk to the lead lies all of its region, and little of the ordinary tail.
        level: Float[Array, ""] = xp.where(is_first, -math.inf, (before.reach.bulk + before.lead.log_value) / 2)
        end = search.run(start, Focus(before.seen, level), before.stages_drawn)
        after = cond(xp, is_first, lambda: opened(before, end), lambda: extended(before, end))
        reach = Reach.of_pool(after.pool, after.regions)
        counts = {"searches": before.searches + 1, "stages_drawn": before.stages_drawn + end.history.count}
        return after._replace(reach=reach, lead=scouts.lead(reach, after.seen), **counts)

    def is_unfinished(progress: _Progress) -> Array:
        return progress.lead.is_found & (progress.searches < _MOST_SEARCHES)

    stages, origin, zero, none = (start.latest,) * 5, start.components, xp.zeros((), dtype), xp.zeros((), np.int32)
    lead = Lead(xp.asarray(True), origin.centres[0], zero, zero, zero)
    blank = _Progress(start, stages, Pool.blank(xp, stages), origin, origin, Reach(zero, zero), lead, none, none, none)
    end = while_loop(xp, is_unfinished, advance, blank)
    evaluations = Count.of_word(end.stages_drawn.astype(np.uint32) * pilot.size).plus(Count.of(scouts.paths))
    found = search.findings(end.first)._replace(pool=end.pool, components=end.regions, evaluations=evaluations)
    return Exploration(found, end.kept > 0, end.lead, end.reach)
