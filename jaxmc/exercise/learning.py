"""Learning a rule backwards from the maturity, on paths of its own.

Longstaff and Schwartz, "Valuing American options by simulation: a simple least-squares approach", regress the cash
flow that a path goes on to get. Here the later fits are its control variate:

    target = the mean over antithetic branches of the next date's fitted value
             + the next date's residual, if the path holds on there

That leaves a small part of the noise, so a few thousand paths are enough.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.numerics import matmul, mix, safe_ratio, sum_rows, take_rows, working_dtype
from jaxmc.core.programs import stage
from jaxmc.engine.random import Stream
from jaxmc.exercise.approximator import Fit, Sample
from jaxmc.exercise.branching import StoppedPaths
from jaxmc.exercise.policy import Rule
from jaxmc.exercise.situation import Choice, Situation
from jaxmc.finance.payoffs.european import European

# Each trunk is pushed in a random direction, by so many standard deviations of its whole life, and mostly early on.
# Then the rule holds from other spots too, as Greeks need.
_DISPERSION, _MOST_DISPERSION = 0.5, 8.0
# If fewer than the first share end in the money, the pushes turn towards it, and double until the second share do.
_RARE, _ENOUGH = 0.03, 0.15
_BOUNDARY_PATHS, _BISECTIONS = 1 << 12, 16


class Sizes(NamedTuple):
    """Of a regression: its dates, its trunks, and the pairs of branches that leave each of them."""

    dates: int
    paths: int
    pairs: int


class _Ahead(NamedTuple):
    """What the later dates pass back."""

    fit: Fit
    targets: Float[Array, " paths"]
    """In today's money."""
    overshoots: Float[Array, " paths"]


@stage
def learn_rules(paths: StoppedPaths, strides: Int[Array, " grids"], stream: Stream, sizes: Sizes) -> Rule:
    """A rule for each of the `thinned` forms of the paths, stacked."""
    return lax.map(lambda stride: _learned(paths.thinned(stride), stream, sizes), strides)


def _learned(paths: StoppedPaths, stream: Stream, sizes: Sizes) -> Rule:
    option, approximator, size = paths.payoff.payoff, paths.payoff.approximator, sizes.paths
    assert approximator is not None
    dispersion, record = _dispersed(paths, stream, sizes)

    def before(
        situation: Situation, fit: Fit, targets: Array, overshoots: Array, fitted: Array
    ) -> tuple[_Ahead, Choice]:
        is_last = situation.time == record.time[-1]
        choice = Choice.of(situation.reward(option), fitted, is_last)
        values = hardware.stored(choice.value * situation.deflator).reshape(-1, size)
        stops = choice.exercises[:size] & ~is_last
        residuals = jnp.where(stops | is_last, 0, targets - values[0])
        targets = sum_rows(values[1:]) / (len(values) - 1) + approximator.persistence * residuals
        return _Ahead(fit, targets, jnp.where(stops, (choice.reward - choice.continuation)[:size], overshoots)), choice

    def regress(ahead: _Ahead, situation: Situation) -> tuple[_Ahead, Any]:
        trunks = situation.first(size)
        fit = approximator.fit(option, Sample(trunks, safe_ratio(ahead.targets, trunks.deflator)), ahead.fit)
        fitted = hardware.stored(approximator.value(fit, option, situation))
        ahead, choice = before(situation, fit, ahead.targets, ahead.overshoots, fitted)
        return ahead, (
            fit,
            *_boundary(option, trunks.first(_BOUNDARY_PATHS), choice.exercises[: min(size, _BOUNDARY_PATHS)]),
        )

    def earlier(ahead: _Ahead, situation: Situation) -> tuple[_Ahead, Any]:
        at_maturity = blank, option.strike, jnp.zeros_like(option.strike)
        return lax.cond(
            situation.time < record.time[-1], lambda: regress(ahead, situation), lambda: (ahead, at_maturity)
        )

    final, zeros = take_rows(record, -1), jnp.zeros(size, working_dtype())
    blank = approximator.blank(option, final.first(size))
    ahead, _ = before(final, blank, zeros, zeros, jnp.zeros_like(final.deflator))
    ahead, (fits, boundary, blur) = lax.scan(earlier, ahead, record, reverse=True)
    early_chance = (ahead.overshoots > 0).mean(dtype=zeros.dtype)
    overshoot, is_rare = safe_ratio(ahead.overshoots.mean(), early_chance), dispersion > _DISPERSION
    return Rule(record.time, fits, boundary, blur, overshoot, early_chance, is_rare.astype(zeros.dtype))


def _dispersed(paths: StoppedPaths, stream: Stream, sizes: Sizes) -> tuple[Array, Situation]:
    """The least dispersion that brings enough trunks into the money, and the record of those paths."""

    option, dtype = paths.payoff.payoff, working_dtype()
    headings = stream.normals(Count.of(0), paths.drivers, sizes.paths).astype(dtype)

    def is_too_narrow(carry: tuple[Array, Situation, Array]) -> Array:
        dispersion, final = carry[0], take_rows(carry[1], -1).first(sizes.paths)
        is_rare = (final.reward(option) > 0).mean(dtype=dtype) < jnp.where(dispersion > _DISPERSION, _ENOUGH, _RARE)
        return (dispersion < _DISPERSION) | (is_rare & (dispersion < _MOST_DISPERSION))

    def widened(carry: tuple[Array, Situation, Array]) -> tuple[Array, Situation, Array]:
        dispersion, record, direction = carry
        away = jnp.minimum(mix(direction, headings), 0)
        record = _recorded(
            paths, stream, sizes, 2 * dispersion * (headings - 2 * direction[:, None] * away[None]), record
        )
        levels = _depth(option, take_rows(record, -1).first(sizes.paths))
        leaning = matmul(headings, (levels > levels.mean()).astype(dtype))
        found = safe_ratio(leaning, jnp.linalg.norm(leaning))
        return 2 * dispersion, record, jnp.where(dispersion < _DISPERSION, found, direction)

    today = Situation.today(paths.scheme, (1 + 2 * sizes.pairs) * sizes.paths)._replace(time=paths.intervals.end[-1])
    blank = jax.tree.map(lambda x: lax.broadcast(x, (sizes.dates,)), today)
    start = jnp.asarray(_DISPERSION / 2, dtype), blank, jnp.zeros(paths.drivers, dtype)
    return lax.while_loop(is_too_narrow, widened, start)[:2]


def _depth(option: European, situation: Situation) -> Float[Array, " paths"]:
    """The underlying, signed so that it grows into the money."""
    return option.underlying(situation.spots) * option.sign


def _recorded(paths: StoppedPaths, stream: Stream, sizes: Sizes, headings: Array, record: Situation) -> Situation:
    """`record` with a row for each date, and the maturity in its last. Any rows between keep the maturity's time."""
    (intervals, calendar), drivers, dtype = paths.schedule, paths.drivers, working_dtype()
    maturity, copies = intervals.end[-1], 1 + 2 * sizes.pairs
    reach = jnp.diff(jnp.sqrt(jnp.sqrt(safe_ratio(jnp.pad(intervals.end, (1, 0)), maturity))))
    pushes = safe_ratio(reach * jnp.sqrt(maturity), intervals.sqrt_dt)
    slots = jnp.where(calendar.is_last, sizes.dates - 1, jnp.cumsum(calendar.is_date, dtype=np.int32) - 1)
    today = Situation.today(paths.scheme, 1)

    def advance(carry: tuple[Any, Situation], step: Any) -> tuple[Any, None]:
        (state, record), (row, skip, push, slot) = carry, step
        own = stream.normals(Count.of(0), drivers * sizes.pairs, sizes.paths, skip=skip).astype(dtype)
        own = own.reshape(drivers, sizes.pairs, -1)
        noise = jnp.concatenate([(own[:, 0] + push * headings)[:, None], own, -own], axis=1)
        state, situation = paths.branched_step(state, row, noise)
        # A pushed path may leave a model's domain, and one NaN would spoil the whole fit.
        situation = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(new), new, old), situation, today)
        slot = jnp.where(row[1].is_date, slot, sizes.dates - 1)
        written = jax.tree.map(lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, slot, 0), record, situation)
        return (state, written), None

    skips = (drivers * sizes.pairs * np.arange(1, len(pushes) + 1)).astype(np.uint32)
    steps = paths.schedule, skips, pushes, slots
    return lax.scan(advance, (paths.scheme.start(copies * sizes.paths), record), steps)[0][1]


def _boundary(option: European, situation: Situation, exercises: Bool[Array, " paths"]) -> tuple[Array, Array]:
    """The level beyond which lie as many paths as exercise, and its blur: see `Rule`."""
    levels, count = _depth(option, situation), exercises.sum()

    def halved(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_low = (levels > middle).sum() > count
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    level = lax.fori_loop(0, _BISECTIONS, halved, (levels.min(), levels.max()))[1]
    are_wrong = ((levels > level) != exercises).astype(level.dtype)
    blur = jnp.sqrt(safe_ratio((are_wrong * (levels - level) ** 2).sum(), are_wrong.sum()))
    return jnp.where((count > 0) & (count < len(levels)), option.sign * level, jnp.nan), blur
