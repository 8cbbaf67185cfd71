"""The climb to the tail: raise a floor that is surely not above the quantile, and learn a proposal for what exceeds it.

A stage can vouch for a floor only with some thirty effective paths beyond it, so a far level takes several stages, as
in the cross-entropy method. Where the floor is an atom, the method searches for whatever lies beyond that.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, UInt32

from jaxmc.api.expectation import OneStep
from jaxmc.api.tail.tallies import STAGE_DRAWS, KeepLosses, WeightedLosses, Window
from jaxmc.api.tail.target import Importance, Tail
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, cond, repeat
from jaxmc.core.elementary import log
from jaxmc.core.numerics import safe_ratio, working_dtype
from jaxmc.core.programs import host_stage
from jaxmc.engine.random import Stream
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Sampler
from jaxmc.engine.verdict.accuracy import UNSEEN_PATHS, ErrorModel
from jaxmc.sampling.base import Learner, run_pilot

_MOST_STAGES = 12
# The standard errors by which the mass from the floor up must exceed 1.
_SURE = 5
# With fewer effective paths than this beyond the floor, the learning has failed.
_FEW_PATHS = 30
# The same atom, summed in another order, may differ by this many epsilons.
_SAME_ATOM = 4
# The ranks in a stage between which the tail's shape is measured.
_TAIL_RANKS = 16, 64, 256


class QuantileBracket(NamedTuple):
    """What the stages so far say of the quantile.

    Attributes:
        floor: a loss that was drawn, and is not above the quantile; or −∞ if the level is too low to name one.
        least_mass: what a run must find beyond the floor, or it has missed a part of the tail.
        importance: its threshold is the floor, but for rounding.
        paths: the effective number of the last stage's beyond the floor.
        shape: the Pareto shape of the last stage's largest losses. From 0.5 up they have no variance, from 1 no mean.
        is_finite: whether every loss was.
    """

    floor: Float[Array, ""]
    least_mass: Float[Array, ""]
    importance: Importance
    window: Window
    paths: Float[Array, ""]
    shape: Float[Array, ""]
    is_finite: Bool[Array, ""]

    @classmethod
    def blank(cls) -> Self:
        lowest, zero = np.array([-np.inf, 0], working_dtype())
        return cls(lowest, zero, Importance(lowest, zero), Window(*[zero] * 4), zero, zero, np.True_)  # pyright: ignore[reportArgumentType]


class Aim(NamedTuple):
    """A proposal, with the function that it was learned on and what `run_pilot` said of it."""

    proposal: Sampler
    importance: Importance
    error_model: ErrorModel
    settled: Bool[Array, ""]


class _Climb(NamedTuple):
    bracket: QuantileBracket
    stages: Int32[Array, ""]
    evaluations: Count


def draw_stage(loss: OneStep, sampler: Sampler, words: Array, number: Array | int, runner: Runner) -> WeightedLosses:
    stream = Stream.split(words, 3)[2].stage(number)  # The first two are the run's and the method's.
    return runner.quietly().run(
        KeepLosses(loss, sampler, stream, min(runner.chunk, STAGE_DRAWS)), Count.of(STAGE_DRAWS)
    )


def climb(
    loss: OneStep, tail: Tail, plain: WeightedLosses, method: Learner, words: UInt32[Array, " words"], runner: Runner
) -> tuple[QuantileBracket, Aim, Count]:
    """From a `plain` stage to the last bracket, the proposal for the run, and the evaluations that they took."""

    def step(ascent: _Climb, earlier: Aim | None) -> tuple[_Climb, Aim, Array]:
        before, number = ascent.bracket, ascent.stages + 1
        learned, _, error_model = run_pilot(method, before.importance.integrand(loss), words, runner)
        aim = Aim(learned.proposal, before.importance, error_model, learned.settled)
        after, has_risen, has_failed = _raised(before, draw_stage(loss, aim.proposal, words, number, runner), tail)
        if earlier is not None:
            # A narrow region that the method cannot find afresh may still be within the last proposal's reach.
            last, new, goes_back = (before.window, earlier), (after.window, aim), has_failed & (number > 1)
            window, aim = cond(array_library(goes_back), goes_back, lambda: last, lambda: new)
            after = after._replace(window=window)
        spent = ascent.evaluations.plus(learned.evaluations).plus(Count.of(STAGE_DRAWS * method.group))
        return _Climb(after, number, spent), aim, has_risen & after.is_finite & (number < _MOST_STAGES)

    first = _raised(QuantileBracket.blank(), plain, tail)[0]
    end, aim = repeat(step, _Climb(first, np.int32(0), Count.of(0)))  # pyright: ignore[reportArgumentType]
    return end.bracket, aim, end.evaluations


@host_stage
def _raised(
    before: QuantileBracket, stage: WeightedLosses, tail: Tail
) -> tuple[QuantileBracket, Bool[Array, ""], Bool[Array, ""]]:
    """The bracket after a stage; whether the floor rose enough to learn again; and whether the stage failed."""
    is_finite = jnp.isfinite(stage.losses)
    negated, weights = lax.sort((jnp.where(is_finite, -stage.losses, 0), stage.weights), num_keys=1)
    losses, masses = 0 - negated, weights / tail.chance / STAGE_DRAWS
    totals, squares = jnp.cumsum(jnp.stack([masses, masses**2]), axis=1)
    unseen = UNSEEN_PATHS * safe_ratio(squares, totals)
    margin = _SURE * jnp.sqrt(jnp.maximum(squares - totals * (totals / STAGE_DRAWS), 0) + unseen**2)
    bounds = jnp.stack([totals - margin, totals, totals + margin])
    floor, guess, high = jnp.maximum(jnp.where(bounds > 1, losses[None], -np.inf).max(axis=1), before.floor)

    threshold = floor + _SAME_ATOM * np.finfo(floor.dtype).eps * jnp.where(jnp.isinf(floor), 0, abs(floor))
    low = jnp.maximum(floor, losses[-1])
    sets = jnp.stack([losses > before.importance.threshold, losses >= floor, losses > threshold])
    mass_before, mass_from, mass = jnp.where(sets, masses[None], 0).sum(axis=1)
    paths_before, _, paths = safe_ratio(
        jnp.stack([mass_before, mass_from, mass]) ** 2, jnp.where(sets, masses[None] ** 2, 0).sum(axis=1)
    )
    mean_excess = jnp.where(sets[2], safe_ratio(masses, mass) * (losses - low), 0).sum()
    # Below the median, weights that leaned towards large losses would drown the small chance of the other side.
    unit = jnp.where((mean_excess > 0) & (tail.chance <= 0.5), mean_excess, np.inf)

    window = Window(
        low, jnp.maximum(high, low), jnp.where(jnp.isinf(guess), low, guess), jnp.where(mean_excess > 0, mean_excess, 1)
    )
    atom = jnp.where(sets[1].sum() > sets[2].sum() + 1, mass_from - mass, 0)  # One path makes no atom.
    least_mass = jnp.maximum(1 - atom, mass * (1 - _SURE * safe_ratio(1, jnp.sqrt(paths))))
    least_mass = jnp.where(floor > before.floor, least_mass, before.least_mass)
    importance, shape = Importance(threshold, unit), _pareto_shape(losses, totals)
    after = QuantileBracket(floor, least_mass, importance, window, paths, shape, before.is_finite & is_finite.all())
    return after, mass < mass_before / 2, (paths_before < _FEW_PATHS) & (paths_before <= before.paths)


def _pareto_shape(descending: Float[Array, " draws"], masses_beyond: Float[Array, " draws"]) -> Float[Array, ""]:
    """The slope of log loss against −log mass. It is the lesser of two, since a gap between atoms steepens one."""
    losses, masses = (jnp.stack([row[rank] for rank in _TAIL_RANKS]) for row in (descending, masses_beyond))
    excess = losses - descending[len(descending) // 2]
    rises, runs = (
        log(jnp.maximum(safe_ratio(*pair), 1)) for pair in ((excess[:-1], excess[1:]), (masses[1:], masses[:-1]))
    )
    return jnp.nan_to_num(safe_ratio(rises, runs)).min()
