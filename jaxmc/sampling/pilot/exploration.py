"""A search that goes on after the first region that pays.

Scouts are drawn once. After each search they are weighed by the mixture of all the regions so far. If they show a
lead, the next search sees only the paths that this mixture would weigh heavily, so the new region is to it a rare event
like any other. All searches are turns of one loop, so that they compile once.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, cond, switch, while_loop
from jaxmc.core.numerics import log_sum_exp, working_dtype
from jaxmc.engine.verdict.evidence import PilotEvidence
from jaxmc.sampling.geometry.components import Components, Gaussians
from jaxmc.sampling.pilot.scouts import Lead, Reach, Scouts
from jaxmc.sampling.pilot.search import Findings, Focus, Phases, Refit, SearchState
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
        witnesses: the pool, with any lead that the searches could not follow.
    """

    found: Findings
    has_more: Bool[Array, ""]
    witnesses: Pool
    reach: Reach

    def evidence(self, proposal: Components | Gaussians) -> PilotEvidence:
        return self.found._replace(pool=self.witnesses).evidence(proposal)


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


def explore(
    pilot: Pilot, scouts: Callable[[], Scouts], refit: Refit, capacity: int, is_blank: Callable[[Pool], Array]
) -> Exploration:
    """With at most `capacity` components. `refit` and `is_blank` are as in `Phases`."""
    phases, dtype = Phases(pilot, refit, is_blank), working_dtype()
    xp, start = phases.xp, phases.start(capacity)

    def opened(before: _Progress, end: SearchState) -> _Progress:
        stages = end.best_wide, *end.recent, *before.stages[3:]
        return before._replace(first=end, stages=stages, regions=end.components, seen=end.components)

    def extended(before: _Progress, end: SearchState) -> _Progress:
        def with_region(place: int) -> _Progress:
            stages = *before.stages[:place], end.latest, *before.stages[place + 1 :]
            return before._replace(stages=stages, regions=regions, kept=before.kept + 1)

        regions, seen = (law.joined(end.components, _NEWCOMERS) for law in (before.regions, before.seen))
        matters = log_sum_exp(end.pool.log_shares) > before.reach.negligible
        choices = [*(functools.partial(with_region, place) for place in _PLACES), lambda: before]
        return switch(xp, xp.where(matters, before.kept, len(_PLACES)), choices)._replace(seen=seen)

    def advance(before: _Progress) -> _Progress:
        is_first = before.searches == 0
        # Halfway from the bulk to the lead lies all of its region, and little of the ordinary tail.
        level: Float[Array, ""] = xp.where(is_first, -math.inf, (before.reach.bulk + before.lead.log_value) / 2)
        end = phases.run(start, Focus(before.seen, level), before.stages_drawn)
        after = cond(xp, is_first, lambda: opened(before, end), lambda: extended(before, end))
        pool = end.pool if xp is np and is_first else Pool.of(after.stages)
        reach = Reach.of_pool(pool, after.regions)
        # Where a lead has defeated one search, as among dozens of scattered regions, the next would fare no better.
        searches = xp.where(is_first | end.has_settled, before.searches + 1, _MOST_SEARCHES)
        counts = {"searches": searches, "stages_drawn": before.stages_drawn + end.history.count}
        return after._replace(pool=pool, reach=reach, lead=scouts().lead(reach, after.seen), **counts)

    def is_unfinished(progress: _Progress) -> Array:
        return progress.lead.is_found & (progress.searches < _MOST_SEARCHES)

    stages, origin, zero, none = (start.latest,) * 5, start.components, xp.zeros((), dtype), xp.zeros((), np.int32)
    lead = Lead(xp.asarray(True), origin.centres[0], zero, zero, zero)
    blank = _Progress(start, stages, Pool.blank(xp, stages), origin, origin, Reach(zero, zero), lead, none, none, none)
    end = while_loop(xp, is_unfinished, advance, blank)
    evaluations = Count.of_word(end.stages_drawn.astype(np.uint32) * pilot.size).plus(Count.of(scouts().paths))
    found = phases.findings(end.first)._replace(pool=end.pool, components=end.regions, evaluations=evaluations)
    return Exploration(found, end.kept > 0, _with_lead(end.pool, end.lead), end.reach)


def _with_lead(pool: Pool, lead: Lead) -> Pool:
    xp = array_library(pool, lead)
    if xp is np and not lead.is_found:
        return pool
    log_weight = xp.where(lead.is_found, lead.log_share - lead.log_payoff, -np.inf)
    last = Pool((lead.point,), xp.exp(lead.log_payoff), lead.log_payoff, log_weight, None)
    return jax.tree.map(lambda rows, row: xp.concatenate([rows, row[..., None]], axis=-1), pool, last)
