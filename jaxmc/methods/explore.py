"""A pilot that finds where an integrand matters, however far out, and walks a mixture there.

The first stage is a little wide. If it hits too seldom, wider ones follow until one does. From there the stages
narrow again: at a spread s they aim at (|f| × the normal density)^(1/s²), which has the same regions as the true
target but is easy to hit. Where the weights are too uneven to fit, they are tempered, so that the mixture moves only
as far as the paths can vouch for.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxmc import hardware
from jaxmc.count import Count
from jaxmc.eager import array_library, cond, while_loop
from jaxmc.methods.components import Components
from jaxmc.methods.stages import Pilot, Pool, Site, Stage, wide_spread
from jaxmc.numerics import effective_size, normalised, working_dtype
from jaxmc.random import Stream

_MOST_STAGES = 24
_WIDENING = 1.6
_MOST_WIDENINGS = 5
_ELITE = 0.1
_POWERS = 0.7 ** np.arange(1, 17)
# The pool is kept in memory, as paths × coordinates numbers.
_MOST_KEPT = 1 << 24


class Target(NamedTuple):
    """Weighted points for a mixture to fit, whose components have the given variance."""

    points: Float[Array, "k n"]
    weights: Float[Array, " n"]
    variance: Float[Array, ""]


Refit = Callable[[Target, Components, Stream], Components]


class Stages(eqx.Module):
    """The course of a pilot, with a row per stage. Rows from `count` on repeat the last.

    Attributes:
        shift: the mean shift of G that the stage led to.
        spread: how many times as wide as G the stage's search was.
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


class _Walk(NamedTuple):
    stages: tuple[Stage, Stage, Stage]
    """The best of the search, and the latest two after it."""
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


def explore(pilot: Pilot, refit: Refit, room: int = 1) -> Exploration:
    """Stop after three stages in a row that needed no widening, level or tempering. `room` is the components."""
    xp, dtype, size = (
        array_library(pilot.integrand, pilot.bases, pilot.stream, pilot.score),
        working_dtype(),
        pilot.size,
    )
    coordinates = pilot.coordinates
    leading = min(coordinates, pilot.integrand.drivers)
    first_spreads = np.where(np.arange(coordinates) < leading, wide_spread(leading), 1).astype(dtype)
    first_widening = int(math.log(first_spreads[0], _WIDENING)) + 1
    enough = max(min(2 * coordinates, size // 8), 32)

    def search_spread(widenings: Array) -> Array:
        return xp.asarray(_WIDENING, dtype) ** widenings.astype(dtype)

    def widenings_of(stage: Stage) -> Array:
        spread = stage.site.spreads[0]
        return xp.where(spread > first_spreads[0], xp.round(xp.log(spread) / math.log(_WIDENING)), 0).astype(np.int32)

    def advance(walk: _Walk) -> _Walk:
        spread, number = search_spread(walk.widenings), walk.history.count
        spreads = xp.maximum(xp.where(walk.scouting, first_spreads, 1), spread)
        stage = pilot.draw(number, Site(walk.components, spreads))
        stages = cond(
            xp,
            walk.scouting,
            lambda: _better_scout(walk.stages, stage),
            lambda: (walk.stages[0], walk.stages[2], stage),
        )
        pool, level = Pool.of(stages), _level(stage)
        # Plain hits are worth more than those of a wider stage.
        scarce = stages[0].hits < xp.where(walk.widenings == 0, size // 32, size // 8)
        widen = walk.scouting & scarce & (walk.widenings < _MOST_WIDENINGS) & (pilot.score is None)
        reached = xp.where(walk.scouting, widenings_of(stages[0]), walk.widenings)

        def refitted() -> tuple[Components, Array]:
            log_target, exact = _log_target(pool, stage, level, search_spread(reached))
            weights, whole = _tempered(log_target, enough)
            target = Target(pool.points[0], weights, search_spread(reached) ** 2)
            return refit(target, walk.components, pilot.stream.fork(number)), exact & whole & (reached == 0)

        empty = (pool.log_payoffs == -np.inf).all() & (pilot.score is None)
        components, steady = cond(xp, widen | empty, lambda: (walk.components, xp.asarray(False)), refitted)
        later = xp.arange(_MOST_STAGES, dtype=np.int32) >= number
        history = Stages(
            xp.where(later[:, None], components.mean[None], walk.history.shift),
            xp.where(later, spread, walk.history.spread),
            xp.where(later, level, walk.history.level),
            number + 1,
        )
        hopeless = (empty & ~widen) | xp.isnan(components.centres).any()
        widenings = xp.where(widen, xp.maximum(walk.widenings + 1, first_widening), xp.maximum(reached - 1, 0))
        steady = xp.where(hopeless, 3, xp.where(steady, walk.steady + 1, 0))
        return _Walk(stages, pool, components, widen, widenings, steady, history)

    origin, zero = Components.single(xp.zeros(coordinates, dtype), room), xp.zeros((), np.int32)
    blanks = (pilot.blank(xp, Site(origin, xp.ones(coordinates, dtype))),) * 3
    rows = xp.zeros(_MOST_STAGES, dtype)
    history = Stages(xp.zeros((_MOST_STAGES, coordinates), dtype), rows, rows, zero)
    pool: Any = None if xp is np else Pool.of(blanks)
    start = _Walk(blanks, pool, origin, xp.asarray(True), zero, zero, history)
    end = while_loop(xp, lambda walk: (walk.steady < 3) & (walk.history.count < _MOST_STAGES), advance, start)
    history = Stages(
        pilot.bases[0].embed(end.history.shift.T).T, end.history.spread, end.history.level, end.history.count
    )
    return Exploration(end.pool, end.components, history, Count.of_word(history.count.astype(np.uint32) * size))


def _better_scout(stages: tuple[Stage, Stage, Stage], stage: Stage) -> tuple[Stage, Stage, Stage]:
    """A small region is hit less often as the search widens."""
    return cond(
        array_library(stages, stage), stage.hits >= stages[0].hits, lambda: (stage, *stages[1:]), lambda: stages
    )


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


def _tempered(log_weights: Array, enough: int) -> tuple[Array, Array]:
    """The weights, to the highest power that leaves them worth `enough` points or half the hits; and if that is 1."""
    xp, weights = array_library(log_weights), normalised(log_weights)
    wanted = xp.minimum((log_weights > -np.inf).sum().astype(weights.dtype) / 2, enough)

    def lowered() -> Array:
        candidates = normalised(log_weights[:, None] * _POWERS.astype(weights.dtype)[None])
        return candidates[:, xp.minimum((effective_size(candidates) < wanted).sum(), len(_POWERS) - 1)]

    size = effective_size(weights)
    return cond(xp, size < wanted, lowered, lambda: weights), size >= enough
