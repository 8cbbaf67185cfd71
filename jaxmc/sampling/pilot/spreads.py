"""A pilot that learns the spread of each coordinate as well as its centre, for an event that no shift reaches.

The first stage tries many laws at once: each makes all the coordinates wider or narrower, or narrows one run of them.
From the plainest that hits, the cross-entropy method moves a Gaussian with a diagonal covariance towards the target.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxmc.core.dual import array_library, cond, while_loop
from jaxmc.core.numerics import effective_size, matmul, normalised, safe_ratio, working_dtype
from jaxmc.engine.verdict.evidence import SearchHits
from jaxmc.sampling.fit.shifts import shrunk
from jaxmc.sampling.geometry.components import Components, Gaussians
from jaxmc.sampling.pilot.stages import Pilot, Stage
from jaxmc.sampling.pilot.tempering import tempered

_EVEN_SPREADS = 0.1, 0.3, 0.55, 0.8, 1.3, 1.7, 2.5, 4.0
# The coordinates are cut into so many runs, since neighbours tend to play the same part, as in a sum of squares.
_RUNS, _RUN_SPREAD = (4, 16), 0.15
_TELLING_HITS = 8
_MOST_STAGES, _SETTLED_FITS = 18, 2
# A fit that has not settled by this stage is held up by its noise, and moves only by this share of each step.
_LATE_STAGE, _LATE_SHARE = 12, 0.4
# No fit may narrow a coordinate by more than this, lest a few heavy points collapse it.
_MOST_NARROWING = 0.25
# The chances of the fit; of the fit a little less narrow, since its weights grow fast outwards; of the fit with
# no coordinate narrowed; and of plain sampling, which bounds every weight.
SHARES = 1 / 2, 3 / 8, 3 / 32, 1 / 32
# By how many of its standard deviations the second of those raises the narrowed coordinates' sum of squares.
_EASING = 1.5


class LearnedSpreads(NamedTuple):
    law: Gaussians
    """A component for each of the `SHARES`."""
    is_found: Bool[Array, ""]
    stages: Int32[Array, ""]
    narrow_hits: SearchHits
    """Those of the first stage, by which a run can tell that it missed another narrow region."""


class _FitState(NamedTuple):
    law: Gaussians
    """Of the next stage."""
    opening: Stage
    stages: Int32[Array, ""]
    settled_fits: Int32[Array, ""]
    has_hits: Bool[Array, ""]


def learn_spreads(pilot: Pilot, is_wanted: Bool[Array, ""]) -> LearnedSpreads:
    xp, dtype = array_library(pilot.integrand, pilot.stream, is_wanted), working_dtype()
    openers = _openers(pilot.coordinates).astype(dtype)
    count, enough = len(openers), max(pilot.size // 24, 16)
    # As `Pilot.draw` shares the pairs out.
    chosen = np.repeat((np.arange(1, pilot.size, 2) * count) // pilot.size, 2)
    members = (np.arange(count)[:, None] == chosen[None]).astype(dtype)

    def alone(centre: Array, spreads: Array) -> Gaussians:
        return Gaussians(Components.single(centre, count), xp.repeat(spreads[None], count, axis=0))

    def hits_by_law(stage: Stage) -> Array:
        return matmul(members, (abs(stage.payoff) > 0).astype(dtype))

    def opened(stage: Stage) -> tuple[Gaussians, Array]:
        hits = hits_by_law(stage)
        divergences = (openers**2 - 1 - 2 * np.log(openers)).sum(axis=1) / 2
        merits = xp.where(hits >= xp.clip(hits.max(), 1, _TELLING_HITS), xp.log(hits) - divergences, -np.inf)
        return alone(0 * stage.points[0][:, 0], xp.asarray(openers)[xp.argmax(merits)]), xp.asarray(False)

    def refitted(stage: Stage, number: Array) -> tuple[Gaussians, Array]:
        points, sizes = stage.points[0], xp.where(xp.isfinite(stage.payoff), abs(stage.payoff), 0)
        weights, is_untempered = tempered(xp.log(sizes) - stage.law.log_density(points), enough)
        before, share = (
            (stage.law.components.centres[0], stage.law.spreads[0]),
            xp.where(number < _LATE_STAGE, 1, _LATE_SHARE).astype(dtype),
        )
        pairs = zip(before, _fit(points, weights, before[1]), strict=True)
        return alone(*(old + share * (new - old) for old, new in pairs)), is_untempered

    def advance(state: _FitState) -> _FitState:
        stage, is_first = pilot.draw(state.stages, state.law), state.stages == 0
        law, has_settled = cond(xp, is_first, lambda: opened(stage), lambda: refitted(stage, state.stages))
        opening = cond(xp, is_first, lambda: stage, lambda: state.opening)
        return _FitState(
            law, opening, state.stages + 1, xp.where(has_settled, state.settled_fits + 1, 0), stage.hits > 0
        )

    def is_unfinished(state: _FitState) -> Array:
        return state.has_hits & (state.settled_fits < _SETTLED_FITS) & (state.stages < _MOST_STAGES)

    law, zero = (
        Gaussians(Components(xp.asarray(0 * openers), xp.full(count, 1 / count, dtype)), xp.asarray(openers)),
        xp.zeros((), np.int32),
    )
    end = while_loop(
        xp, is_unfinished, advance, _FitState(law, pilot.blank(xp, law), zero, zero, xp.asarray(is_wanted))
    )

    centre, spreads = end.law.components.centres[0], end.law.spreads[0]
    narrowed = (xp.maximum(1 - spreads**2, 0) ** 2).sum()
    eased = xp.maximum(spreads, xp.minimum(spreads * (1 + _EASING / xp.sqrt(2 * narrowed + 1)), 1))
    components = Components(xp.stack([centre, centre, centre, 0 * centre]), xp.asarray(SHARES, dtype))
    law = Gaussians(components, xp.stack([spreads, eased, xp.maximum(spreads, 1), xp.ones_like(spreads)]))
    is_telling = (hits_by_law(end.opening) >= _TELLING_HITS) & (openers.max(axis=1) <= 1)
    counted = matmul(is_telling.astype(dtype), members) * (abs(end.opening.payoff) > 0).astype(dtype)
    hits = end.opening.search_hits(law)._replace(shares=normalised(xp.log(counted)), variance=xp.ones((), dtype))
    return LearnedSpreads(law, end.has_hits, end.stages, hits)


def _openers(coordinates: int) -> np.ndarray:
    """The spreads of the first stage's laws. A run is narrowed with half of either neighbour, so they overlap."""
    laws, places = [np.full(coordinates, spread) for spread in _EVEN_SPREADS], np.arange(coordinates)
    for runs in (runs for runs in _RUNS if coordinates >= 2 * runs):
        length = -(-coordinates // runs)
        for middle in np.arange(0, coordinates, length) + (length - 1) / 2:
            laws.append(np.where(abs(places - middle) < length, _RUN_SPREAD, 1))
    return np.stack(laws)


def _fit(points: Float[Array, "k n"], weights: Float[Array, " n"], before: Float[Array, " k"]) -> tuple[Array, Array]:
    """The centre and the spreads of weighted points, less what is noise."""
    xp, noise = array_library(points, weights), safe_ratio(1, effective_size(weights))
    centre = matmul(points, weights)
    variances = xp.maximum(matmul((points - centre[:, None]) ** 2, weights), (_MOST_NARROWING * before) ** 2)
    # The two points of a pair may have the same square, which doubles the usual noise of 1 / 2n.
    return shrunk(centre, variances * noise), xp.exp(shrunk(xp.log(variances) / 2, noise + 0 * centre))
