"""A pilot that finds where an integrand matters, however far out, and walks a mixture there.

The first stage is a little wide. If it hits too seldom, wider ones follow until one does. From there the stages
narrow again: at a spread s they aim at (|f| × the normal density)^(1/s²), which has the same regions as the true
target but is easy to hit. Where the weights are too uneven to fit, they are tempered, so that the mixture moves only
as far as the paths can vouch for.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, cond, while_loop
from jaxmc.core.numerics import log_sum_exp, matmul, working_dtype
from jaxmc.engine.random import Stream
from jaxmc.engine.verdict.accuracy import Sightings
from jaxmc.sampling.fit.newton import paired_noise
from jaxmc.sampling.geometry.components import Components
from jaxmc.sampling.pilot.stages import Pilot, Pool, Site, Stage, wide_spread
from jaxmc.sampling.pilot.tempering import tempered, with_strays

_MOST_STAGES = 24
_STEADY_STAGES = 3
_WIDENING = 1.6
_MOST_WIDENINGS = 5
# The standard deviations by which a count of hits may differ by chance.
_LUCK = 3
_TELLING_HITS = 16
_ELITE = 0.1
# The pool is kept in memory, as paths × coordinates numbers.
_MOST_KEPT = 1 << 24


class Target(NamedTuple):
    """Weighted points for a mixture to fit, whose components have the given variance.

    Attributes:
        log_payoffs: log(|f| / E|f|) at each point.
    """

    points: Float[Array, "k n"]
    weights: Float[Array, " n"]
    variance: Float[Array, ""]
    log_payoffs: Float[Array, " n"]

    @classmethod
    def of(cls, pool: Pool, weights: Array, spread: Array) -> Self:
        return cls(pool.points[0], weights, spread**2, pool.log_payoffs - log_sum_exp(pool.log_shares))


Refit = Callable[[Target, Components, Stream], Components]


class Stages(eqx.Module):
    """The course of a pilot, with a row per stage. Rows from `count` on repeat the last.

    Attributes:
        shift: the mean shift of G that the stage led to.
        spread: how many times as wide as G the stage was.
        level: the score that its best tenth of paths reached, for `CrossEntropy(score=...)`; otherwise 0.
    """

    shift: Float[Array, "rows dim"]
    spread: Float[Array, " rows"]
    level: Float[Array, " rows"]
    count: Int32[Array, ""]


class Exploration(NamedTuple):
    pool: Pool
    components: Components
    history: Stages
    evaluations: Count
    witness: Stage
    """The narrowest stage of a search that hit a few times. It is not `drawn` if there was no search."""

    def sightings(self, proposal: Components) -> Sightings:
        sightings = self.pool.sightings(proposal)
        if array_library(self.witness) is np and not self.witness.drawn:
            return sightings
        return sightings._replace(glimpses=self.witness.glimpses(proposal))


class _Walk(NamedTuple):
    stages: tuple[Stage, ...]
    """The best of the search, and the latest two after it."""
    witness: Stage
    pool: Pool
    components: Components
    scouting: Bool[Array, ""]
    widenings: Int32[Array, ""]
    steady: Int32[Array, ""]
    """How many stages in a row have been fitted as they are."""
    history: Stages


def stage_size(paths: float, coordinates: int) -> int:
    """The size of a stage for a pilot of three that should have about `paths` paths."""
    return max(hardware.power_of_two(min(paths / 3, _MOST_KEPT / 3 / coordinates)), hardware.MIN_CHUNK)


def explore(pilot: Pilot, refit: Refit, room: int = 1, is_blank: Callable[[Pool], Array] | None = None) -> Exploration:
    """Stop after three stages in a row that needed no widening, level or tempering. `room` is the components.

    Given `is_blank`, stop after the first if that finds no shift and the test finds nothing else to learn.
    """
    xp, dtype = array_library(pilot.integrand, pilot.bases, pilot.stream, pilot.score), working_dtype()
    origin, zero = Components.single(xp.zeros(pilot.coordinates, dtype), room), xp.zeros((), np.int32)
    blanks = (pilot.blank(xp, Site(origin, xp.ones(pilot.coordinates, dtype))),) * 3
    rows = xp.zeros(_MOST_STAGES, dtype)
    history = Stages(xp.zeros((_MOST_STAGES, pilot.coordinates), dtype), rows, rows, zero)
    start = _Walk(blanks, blanks[0], Pool.blank(xp, blanks), origin, xp.asarray(True), zero, zero, history)

    def unfinished(walk: _Walk) -> Array:
        return (walk.steady < _STEADY_STAGES) & (walk.history.count < _MOST_STAGES)

    end = while_loop(xp, unfinished, functools.partial(_advance, xp, pilot, refit, is_blank), start)
    history = replaced(end.history, shift=pilot.bases[0].embed(end.history.shift.T).T)
    evaluations = Count.of_word(history.count.astype(np.uint32) * pilot.size)
    witness = end.witness._replace(drawn=history.spread.max() > history.spread[0])
    return Exploration(end.pool, end.components, history, evaluations, witness)


def _advance(xp: Any, pilot: Pilot, refit: Refit, is_blank: Callable[[Pool], Array] | None, walk: _Walk) -> _Walk:
    dtype, number, leading = working_dtype(), walk.history.count, min(pilot.coordinates, pilot.integrand.drivers)
    first_spreads = np.where(np.arange(pilot.coordinates) < leading, wide_spread(leading), 1).astype(dtype)
    ladder = xp.asarray(_WIDENING ** np.arange(_MOST_WIDENINGS + 1), dtype)
    spreads = xp.maximum(xp.where(walk.scouting, first_spreads, 1), ladder[walk.widenings])
    stage = pilot.draw(number, Site(walk.components, spreads))
    scout, _, latest = walk.stages
    stages = cond(xp, walk.scouting, lambda: _better_scout(walk.stages, stage), lambda: (scout, latest, stage))
    witness = cond(xp, walk.scouting & (walk.witness.hits < _TELLING_HITS), lambda: stage, lambda: walk.witness)
    pool, level = Pool.of(stages), _level(stage)

    # Plain hits are worth more than those of a wider stage.
    scarce = stages[0].hits < xp.where(walk.widenings == 0, pilot.size // 32, pilot.size // 8)
    widen = walk.scouting & scarce & (walk.widenings < _MOST_WIDENINGS) & (pilot.score is None)
    scout_spread = stages[0].site.spreads[0]
    scout_rung = xp.where(scout_spread > first_spreads[0], (ladder < scout_spread).sum(dtype=np.int32), 0)
    rung = xp.where(walk.scouting, scout_rung, walk.widenings)

    def refitted() -> tuple[Components, Array]:
        log_target, exact = _log_target(pool, stage, level, ladder[rung])
        enough = max(min(2 * pilot.coordinates, pilot.size // 8), 32)
        weights, whole = tempered(log_target, enough)
        fit = refit(Target.of(pool, weights, ladder[rung]), walk.components, pilot.stream.fork(number))
        components = cond(xp, scout_rung > 0, lambda: with_strays(fit, pool.points[0], log_target, enough), lambda: fit)
        steady, flat = walk.steady + 1, _is_flat(fit, weights)
        if (test := is_blank) is not None:
            blank = cond(xp, (number == 0) & flat, lambda: test(pool), lambda: xp.asarray(False))
            steady = xp.where(blank, _STEADY_STAGES, steady)
        # Hits that are no easier to find farther out, and lie to no side, stay scarce however long the walk.
        scattered = flat & (scout_rung == 0) & ~walk.scouting
        return components, xp.where(exact & (whole | scattered) & (rung == 0), steady, 0)

    empty = (pool.log_payoffs == -np.inf).all() & (pilot.score is None)
    components, steady = cond(xp, widen | empty, lambda: (walk.components, 0 * walk.steady), refitted)
    hopeless = (empty & ~widen) | xp.isnan(components.centres).any()
    wider = xp.maximum(walk.widenings + 1, int(math.log(first_spreads[0], _WIDENING)) + 1)
    later = xp.arange(_MOST_STAGES, dtype=np.int32) >= number
    history = Stages(
        xp.where(later[:, None], components.mean[None], walk.history.shift),
        xp.where(later, spreads[0], walk.history.spread),
        xp.where(later, level, walk.history.level),
        number + 1,
    )
    rung, steady = xp.where(widen, wider, xp.maximum(rung - 1, 0)), xp.where(hopeless, _STEADY_STAGES, steady)
    return _Walk(stages, witness, pool, components, widen, rung, steady, history)


def _is_flat(components: Components, weights: Array) -> Array:
    """Whether there is no shift to learn beyond noise."""
    coordinates = components.centres.shape[1]
    noise = (coordinates + 3 * (2 * coordinates) ** 0.5) * paired_noise(weights) + np.finfo(weights.dtype).eps
    return matmul(components.weights, (components.centres**2).sum(axis=1)) <= noise


def _better_scout(stages: tuple[Stage, ...], stage: Stage) -> tuple[Stage, ...]:
    """A small region is hit less often as the search widens, and a wider stage must not win by luck alone."""
    xp, gained = array_library(stages, stage), stage.hits - stages[0].hits
    return cond(xp, gained * abs(gained) >= _LUCK**2 * stages[0].hits, lambda: (stage, *stages[1:]), lambda: stages)


def _level(stage: Stage) -> Array:
    xp = array_library(stage)
    if stage.score is None:
        return xp.zeros((), stage.payoff.dtype)
    return xp.sort(xp.where(xp.isnan(stage.score), -np.inf, stage.score))[int((1 - _ELITE) * len(stage.score))]


def _log_target(pool: Pool, latest: Stage, level: Array, spread: Array) -> tuple[Array, Array]:
    """The weights that the next mixture should match, and whether they are those of |f| itself."""
    xp, points = array_library(pool, latest), pool.points[0]
    if pool.score is not None:
        arrived = latest.hits >= int(_ELITE / 2 * len(latest.payoff))
        return xp.where(arrived, pool.log_shares, xp.where(pool.score >= level, pool.log_weights, -np.inf)), arrived

    def annealed() -> Array:
        return pool.log_payoffs / spread**2 + pool.log_weights + (1 - spread**-2) / 2 * (points * points).sum(axis=0)

    return cond(xp, spread > 1, annealed, lambda: pool.log_shares), xp.asarray(True)
