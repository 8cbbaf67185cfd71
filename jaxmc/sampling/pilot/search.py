"""A pilot that finds where an integrand matters, however far out, and moves a mixture there. It has three phases:

1. **Widen.** Draw around the origin, a little wide. While too few paths hit, draw wider, and keep the best stage.
2. **Anneal.** Fit a mixture to the hits, draw around it one rung narrower, and so on down to a spread of 1. At a
   spread s the fit aims at (|f| × the normal density)^(1/s²), which has the true target's regions but is easy to hit.
3. **Settle.** Draw and fit at a spread of 1, until three fits in a row could take the weights as they are. Weights
   that are too uneven are tempered, so that the mixture moves only as far as the paths can vouch for.

A problem that is not rare has one stage of the first phase and none of the second. Given a score, rising levels
replace those two, as in the cross-entropy method. All phases are turns of one loop, so that a stage compiles once.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, cond, while_loop
from jaxmc.core.numerics import matmul, working_dtype
from jaxmc.engine.random import Stream
from jaxmc.engine.verdict.evidence import PilotEvidence
from jaxmc.sampling.geometry.components import Components, Gaussians
from jaxmc.sampling.pilot.stages import Pilot, Pool, Stage, StageLaw, Target, paired_noise, wide_spread
from jaxmc.sampling.pilot.tempering import tempered, with_strays

_MOST_STAGES = 24
_SETTLED_FITS = 3
# The spreads are powers of this, and the exponent is called the rung.
_WIDENING = 1.6
_TOP_RUNG = 5
# The standard deviations by which a count of hits may differ by chance.
_SIGNIFICANCE = 3
# From this many hits, a stage's counts can tell of a region that the run misses.
_TELLING_HITS = 16
_ELITE = 0.1
# The pool is kept in memory, as paths × coordinates numbers.
_MOST_KEPT = 1 << 24

Refit = Callable[[Target, Components, Stream], Components]
"""Fits a mixture to a target, given the last one and a stream for its own choices."""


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


class Findings(NamedTuple):
    pool: Pool
    components: Components
    history: Stages
    evaluations: Count
    first_hits: Stage
    """The narrowest stage that hit a few times. It is not `drawn` if no stage had to be widened."""
    plain_hits: Array
    """Those of the first stage."""
    most_hits: Array
    """Those of the best stage of the first phase."""

    @property
    def widening_helped(self) -> Bool[Array, ""]:
        """If not, what lies far out is no likelier to be a hit, and any that the search found there were luck."""
        return self.most_hits > 2 * self.plain_hits + _SIGNIFICANCE**2

    @property
    def were_hits_few(self) -> Bool[Array, ""]:
        return self.most_hits < _TELLING_HITS

    def evidence(self, proposal: Components | Gaussians) -> PilotEvidence:
        evidence = self.pool.evidence(proposal)
        if array_library(self.first_hits) is np and not self.first_hits.drawn:
            return evidence
        return evidence._replace(search_hits=self.first_hits.search_hits(proposal))


def stage_size(paths: float, coordinates: int) -> int:
    """The size of a stage for a pilot of three that should have about `paths` paths."""
    return max(hardware.power_of_two(min(paths / 3, _MOST_KEPT / 3 / coordinates)), hardware.MIN_CHUNK)


def search(pilot: Pilot, refit: Refit, capacity: int = 1) -> Findings:
    """Run the three phases, with at most `capacity` components."""
    phases = Phases(pilot, refit, None)
    return phases.findings(phases.run(phases.start(capacity), None, phases.xp.zeros((), np.int32)))


class Focus(NamedTuple):
    """Hides from a search the paths whose weighted value under `law` is below exp(`log_level`)."""

    law: Components
    log_level: Float[Array, ""]

    def on(self, stage: Stage) -> Stage:
        xp = array_library(self, stage)
        if xp is np and self.log_level == -np.inf:
            return stage
        is_light = xp.log(abs(stage.payoff)) - self.law.log_density(stage.points[0]) < self.log_level
        return stage._replace(payoff=xp.where(is_light, 0, stage.payoff))


class SearchState(NamedTuple):
    best_wide: Stage
    """The stage of the first phase that hit most often."""
    recent: tuple[Stage, Stage]
    """The latest two stages after that phase."""
    first_hits: Stage
    latest: Stage
    """As it was drawn, with no `Focus`."""
    pool: Pool
    """Of `best_wide` and `recent`."""
    components: Components
    is_widening: Bool[Array, ""]
    rung: Int32[Array, ""]
    """Of the next stage."""
    settled_fits: Int32[Array, ""]
    history: Stages
    plain_hits: Int32[Array, ""]

    @property
    def has_settled(self) -> Bool[Array, ""]:
        return self.settled_fits >= _SETTLED_FITS


class Phases:
    """Given `is_blank`, stop after the first stage if that finds no shift and the test finds nothing else to learn."""

    def __init__(self, pilot: Pilot, refit: Refit, is_blank: Callable[[Pool], Array] | None) -> None:
        self.xp = xp = array_library(pilot.integrand, pilot.bases, pilot.stream, pilot.score)
        self.pilot, self.refit, self.is_blank = pilot, refit, is_blank
        # The first stage is wide in the constant drifts alone.
        dtype, leading = working_dtype(), min(pilot.coordinates, pilot.integrand.drivers)
        self.first_spreads = np.where(np.arange(pilot.coordinates) < leading, wide_spread(leading), 1).astype(dtype)
        self.ladder = xp.asarray(_WIDENING ** np.arange(_TOP_RUNG + 1), dtype)

    def start(self, capacity: int) -> SearchState:
        xp, coordinates, dtype = self.xp, self.pilot.coordinates, working_dtype()
        origin, zero = Components.single(xp.zeros(coordinates, dtype), capacity), xp.zeros((), np.int32)
        blank, rows = self.pilot.blank(xp, StageLaw(origin, xp.ones(coordinates, dtype))), xp.zeros(_MOST_STAGES, dtype)
        history = Stages(xp.zeros((_MOST_STAGES, coordinates), dtype), rows, rows, zero)
        pool = Pool.blank(xp, (blank,) * 3)
        stages = blank, (blank, blank), blank, blank
        return SearchState(*stages, pool, origin, xp.asarray(True), zero, zero, history, zero)

    def run(self, start: SearchState, focus: Focus | None, stages_before: Int32[Array, ""]) -> SearchState:
        """Its noise follows that of so many stages of earlier searches."""

        def is_unfinished(state: SearchState) -> Array:
            return ~state.has_settled & (state.history.count < _MOST_STAGES)

        def advance(state: SearchState) -> SearchState:
            stage = self._draw(state, stages_before + state.history.count)
            return self._advance(state._replace(latest=stage), stage if focus is None else focus.on(stage))

        return while_loop(self.xp, is_unfinished, advance, start)

    def findings(self, end: SearchState) -> Findings:
        history = replaced(end.history, shift=self.pilot.bases[0].embed(end.history.shift.T).T)
        evaluations = Count.of_word(history.count.astype(np.uint32) * self.pilot.size)
        first_hits = end.first_hits._replace(drawn=history.spread.max() > history.spread[0])
        most_hits = end.best_wide.hits.astype(np.int32)
        return Findings(end.pool, end.components, history, evaluations, first_hits, end.plain_hits, most_hits)

    def _advance(self, state: SearchState, stage: Stage) -> SearchState:
        """Take in a stage. Then either widen, or fit the mixture and narrow."""
        xp, state, level = self.xp, self._keep(state, stage), _elite_level(stage)
        widen, rung = self._is_scarce(state), xp.where(state.is_widening, self._rung_of(state.best_wide), state.rung)
        no_hits = (state.pool.log_payoffs == -np.inf).all() & (self.pilot.score is None)

        unchanged = state.components, 0 * state.settled_fits
        components, settled_fits = cond(
            xp, widen | no_hits, lambda: unchanged, lambda: self._fit(state, stage, level, rung)
        )
        is_hopeless = (no_hits & ~widen) | xp.isnan(components.centres).any()
        wider = xp.maximum(state.rung + 1, int(math.log(self.first_spreads[0], _WIDENING)) + 1)
        return state._replace(
            components=components,
            is_widening=widen,
            plain_hits=xp.where(state.history.count == 0, stage.hits.astype(np.int32), state.plain_hits),
            rung=xp.where(widen, wider, xp.maximum(rung - 1, 0)),
            settled_fits=xp.where(is_hopeless, _SETTLED_FITS, settled_fits),
            history=_recorded(state.history, components.mean, stage.law.spreads[0], level),
        )

    def _draw(self, state: SearchState, number: Array) -> Stage:
        spreads = self.xp.maximum(self.xp.where(state.is_widening, self.first_spreads, 1), self.ladder[state.rung])
        return self.pilot.draw(number, StageLaw(state.components, spreads))

    def _keep(self, state: SearchState, stage: Stage) -> SearchState:
        """Pool the stage with those that are still of use."""
        # A small region is hit less often as the stages widen, and a wider stage must not win by luck alone.
        xp, gained = self.xp, stage.hits - state.best_wide.hits
        is_better = state.is_widening & (gained * abs(gained) >= _SIGNIFICANCE**2 * state.best_wide.hits)
        best_wide = cond(xp, is_better, lambda: stage, lambda: state.best_wide)
        recent = cond(xp, state.is_widening, lambda: state.recent, lambda: (state.recent[1], stage))
        is_first = state.is_widening & (state.first_hits.hits < _TELLING_HITS)
        first_hits = cond(xp, is_first, lambda: stage, lambda: state.first_hits)
        return state._replace(
            best_wide=best_wide, recent=recent, first_hits=first_hits, pool=Pool.of((best_wide, *recent))
        )

    # Phase 1: widen.

    def _is_scarce(self, state: SearchState) -> Bool[Array, ""]:
        """Whether to widen again. Plain hits are worth more than those of a wider stage, so fewer will do."""
        wanted = self.xp.where(state.rung == 0, self.pilot.size // 32, self.pilot.size // 8)
        return (
            state.is_widening & (state.best_wide.hits < wanted) & (state.rung < _TOP_RUNG) & (self.pilot.score is None)
        )

    def _rung_of(self, stage: Stage) -> Int32[Array, ""]:
        """0 for the first stage, which counts as not widened."""
        spread = stage.law.spreads[0]
        return self.xp.where(spread > self.first_spreads[0], (self.ladder < spread).sum(dtype=np.int32), 0)

    # Phase 2: anneal.

    def _fit(self, state: SearchState, stage: Stage, level: Array, rung: Array) -> tuple[Components, Array]:
        """The next mixture, and how many fits in a row have now settled."""
        xp, pilot, pool, spread = self.xp, self.pilot, state.pool, self.ladder[rung]
        log_target, has_arrived = _log_target(pool, stage, level, spread)
        enough = max(min(2 * pilot.coordinates, pilot.size // 8), 32)
        weights, is_untempered = tempered(log_target, enough)
        fit = self.refit(Target.of(pool, weights, spread), state.components, pilot.stream.stage(state.history.count))
        was_widened = self._rung_of(state.best_wide) > 0
        components = cond(xp, was_widened, lambda: with_strays(fit, pool.points[0], log_target, enough), lambda: fit)
        settled_fits = self._settled_fits(state, _is_flat(fit, weights), is_untempered, was_widened)
        return components, xp.where(has_arrived & (rung == 0), settled_fits, 0)

    # Phase 3: settle.

    def _settled_fits(self, state: SearchState, is_flat: Array, is_untempered: Array, was_widened: Array) -> Array:
        """The count after a fit to the true target."""
        xp, count, is_blank = self.xp, state.settled_fits + 1, self.is_blank
        if is_blank is not None:
            is_first = state.history.count == 0
            is_done = cond(xp, is_first & is_flat, lambda: is_blank(state.pool), lambda: xp.asarray(False))
            count = xp.where(is_done, _SETTLED_FITS, count)
        # Hits that are no easier to find farther out, and lie to no side, stay scarce however long the search.
        is_scattered = is_flat & ~was_widened & ~state.is_widening
        return xp.where(is_untempered | is_scattered, count, 0)


def _log_target(pool: Pool, latest: Stage, level: Array, spread: Array) -> tuple[Array, Array]:
    """The weights that the next mixture should match, and whether they are those of |f| rather than of a score."""
    xp, points = array_library(pool, latest), pool.points[0]
    if pool.score is not None:
        arrived = latest.hits >= int(_ELITE / 2 * len(latest.payoff))
        return xp.where(arrived, pool.log_shares, xp.where(pool.score >= level, pool.log_weights, -np.inf)), arrived

    def annealed() -> Array:
        return pool.log_payoffs / spread**2 + pool.log_weights + (1 - spread**-2) / 2 * (points * points).sum(axis=0)

    return cond(xp, spread > 1, annealed, lambda: pool.log_shares), xp.asarray(True)


def _elite_level(stage: Stage) -> Array:
    """The score that the best tenth of the stage reached."""
    xp = array_library(stage)
    if stage.score is None:
        return xp.zeros((), stage.payoff.dtype)
    return xp.sort(xp.where(xp.isnan(stage.score), -np.inf, stage.score))[int((1 - _ELITE) * len(stage.score))]


def _is_flat(components: Components, weights: Array) -> Array:
    """Whether there is no shift to learn beyond noise."""
    coordinates = components.centres.shape[1]
    noise = (coordinates + 3 * (2 * coordinates) ** 0.5) * paired_noise(weights) + np.finfo(weights.dtype).eps
    return matmul(components.weights, (components.centres**2).sum(axis=1)) <= noise


def _recorded(history: Stages, shift: Array, spread: Array, level: Array) -> Stages:
    xp = array_library(history, shift, spread, level)
    later = xp.arange(_MOST_STAGES, dtype=np.int32) >= history.count
    return Stages(
        xp.where(later[:, None], shift[None], history.shift),
        xp.where(later, spread, history.spread),
        xp.where(later, level, history.level),
        history.count + 1,
    )
