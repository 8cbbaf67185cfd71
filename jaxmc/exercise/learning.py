"""Learning a rule backwards from the maturity, on paths of its own.

Longstaff and Schwartz, "Valuing American options by simulation: a simple least-squares approach", regress the cash
flow that a path goes on to get. Here the later fits are its control variate:

    target = the mean over antithetic branches of the next date's fitted value
             + the next date's residual, if the path holds on there

That leaves a small part of the noise, so a few thousand paths are enough.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int32

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.folding import StepTable, run_steps
from jaxmc.core.numerics import matmul, mix, row_of, safe_ratio, sum_rows, take_rows, with_row, working_dtype
from jaxmc.core.programs import Pipeline, host_stage, on_host_cpu, stage
from jaxmc.core.tracing import is_traced
from jaxmc.engine.random import Stream
from jaxmc.exercise.approximator import Fit, Sample
from jaxmc.exercise.branching import StoppedPaths
from jaxmc.exercise.policy import Rule
from jaxmc.exercise.situation import Situation
from jaxmc.exercise.stopping import Stopped
from jaxmc.finance.payoffs.european import European

# Each trunk is pushed in a random direction, by so many standard deviations of its whole life, and mostly early on.
# Then the rule holds from other spots too, as Greeks need.
_DISPERSION, _MOST_DISPERSION = 0.5, 8.0
# If fewer than the first share end in the money, the pushes turn towards it, and double until the second share do.
_RARE, _ENOUGH = 0.03, 0.15
# No price depends on the boundary, which is only shown and limits the Greeks' bumps, so a part of the trunks will do.
_BOUNDARY_PATHS, _BISECTIONS = 1 << 12, 16
# A row of a schedule is a few numbers, so one long table may as well serve most grids.
_STEPS_AT_ONCE = 1 << 8


class Sizes(NamedTuple):
    """Of a regression: its dates with their padding, its trunks, and the pairs of branches that leave each of them."""

    dates: int
    paths: int
    pairs: int


class _Ahead(NamedTuple):
    """What the later dates pass back."""

    fit: Fit
    targets: Float[Array, " paths"]
    """In today's money."""
    overshoots: Float[Array, " paths"]


class _Timetable(NamedTuple):
    """The steps and the dates of one rule."""

    schedule: StepTable
    times: Float[Array, " dates"]
    """The early dates, and then the maturity in every row that is left."""
    early_dates: Int32[Array, ""]


@on_host_cpu
def learn_rules(
    paths: StoppedPaths,
    strides: Int[Array, " grids"],
    dates: int,
    stream: Stream,
    sizes: Sizes,
    meanwhile: Callable[[Rule], Any],
) -> Rule:
    """A rule for each of the `thinned` forms of the paths, stacked, with a row for each of so many `dates`.

    While its programs compile, it calls `meanwhile` with blank rules of the same shapes.
    """
    timetables, fold = _timetables(paths, strides, sizes), paths.stripped()

    def learned(timetable: _Timetable) -> Any:
        dispersion, record = _dispersed(fold, timetable.schedule, stream, sizes)
        return dispersion, *_regressed(fold.payoff, record, timetable.times, timetable.early_dates, sizes)

    def finished(results: Any) -> Rule:
        return _rules(timetables.times, dates, getattr(fold.payoff.payoff, "strike", np.nan), *results)

    if is_traced((timetables, fold, stream)):
        return finished(lax.map(learned, timetables))

    def announced(timetable: _Timetable) -> Any:
        results = learned(timetable)
        meanwhile(finished(jax.tree.map(lambda x: np.zeros((len(strides), *x.shape), x.dtype), results)))
        return results

    pipeline = Pipeline(announced, take_rows(timetables, 0))
    results = [pipeline(take_rows(timetables, index)) for index in range(len(strides))]
    return finished(jax.tree.map(lambda *rows: np.stack(rows), *results))


@host_stage
def _timetables(paths: StoppedPaths, strides: Int[Array, " grids"], sizes: Sizes) -> _Timetable:
    (steps, drivers), ends, last = paths.shape, paths.intervals.end, sizes.dates - 1
    reach = jnp.diff(jnp.sqrt(jnp.sqrt(safe_ratio(jnp.pad(ends, (1, 0)), ends[-1]))))
    pushes = safe_ratio(reach * jnp.sqrt(ends[-1]), paths.intervals.sqrt_dt)
    skips = (drivers * sizes.pairs * np.arange(1, steps + 1)).astype(np.uint32)

    def timetable(stride: Array) -> _Timetable:
        schedule = paths.thinned(stride).schedule
        is_early = schedule[1].is_date & ~schedule[1].is_last
        # A step that ends on no early date writes to the last row, where the maturity is the last to write.
        slots = jnp.where(is_early, jnp.cumsum(is_early, dtype=np.int32) - 1, last)
        times = jnp.full(sizes.dates, ends[-1]).at[slots].set(jnp.where(is_early, ends, ends[-1]))
        table = StepTable.of((schedule, skips, pushes, slots), steps)
        capacity = -(-steps // _STEPS_AT_ONCE) * _STEPS_AT_ONCE
        # The steps that pad the grid would overwrite the maturity's row.
        table = replaced(table.part(0, steps, capacity), count=1 + (~schedule[1].is_last).sum(dtype=np.int32))
        return _Timetable(table, times, is_early.sum(dtype=np.int32))

    return jax.vmap(timetable)(strides)


class _Recorder(NamedTuple):
    """A fold that keeps the situation on each date. It draws its own noise, all of which may not fit in memory."""

    paths: StoppedPaths
    stream: Stream
    sizes: Sizes
    headings: Float[Array, "drivers paths"]

    drivers = 1

    def step(self, state: tuple[Any, Situation], row: Any, noise: Array) -> tuple[Any, Situation]:
        (model, record), (row, skip, push, slot), (drivers, size) = state, row, self.headings.shape
        own = self.stream.normals(Count.of(0), drivers * self.sizes.pairs, size, skip=skip)
        own = own.astype(working_dtype()).reshape(drivers, -1, size)
        noise = jnp.concatenate([(own[:, 0] + push * self.headings)[:, None], own, -own], axis=1)
        model, situation = self.paths.branched_step(model, row, noise)

        # A pushed path may leave a model's domain, and one NaN would spoil the whole fit.
        def written(rows: Array, new: Array, today: Array) -> Array:
            return with_row(rows, jnp.where(jnp.isfinite(new), new, today), slot)

        today = self.paths.payoff.opening(self.paths.scheme, 1)[1]
        return model, jax.tree.map(written, record, _timeless(situation), _timeless(today))


def _timeless(situation: Situation) -> Situation:
    """The timetable has the times."""
    return situation._replace(time=None)


@stage
def _dispersed(paths: StoppedPaths, schedule: StepTable, stream: Stream, sizes: Sizes) -> tuple[Array, Situation]:
    """The least dispersion that brings enough trunks into the money, and the record of those paths."""
    option, dtype, width = paths.payoff.payoff, working_dtype(), (1 + 2 * sizes.pairs) * sizes.paths
    headings = stream.normals(Count.of(0), paths.drivers, sizes.paths).astype(dtype)

    def is_too_narrow(carry: tuple[Array, Situation, Array]) -> Array:
        dispersion, hits = carry[0], _hits(option, carry[1].first(sizes.paths))
        is_rare = hits.mean(dtype=dtype) < jnp.where(dispersion > _DISPERSION, _ENOUGH, _RARE)
        return (dispersion < _DISPERSION) | (is_rare & (dispersion < _MOST_DISPERSION))

    def widened(carry: tuple[Array, Situation, Array]) -> tuple[Array, Situation, Array]:
        dispersion, record, direction = carry
        away = jnp.minimum(mix(direction, headings), 0)
        recorder: Any = _Recorder(
            paths, stream, sizes, 2 * dispersion * (headings - 2 * direction[:, None] * away[None])
        )
        _, record = run_steps(
            recorder, (paths.branched_start(width), record), schedule, jnp.zeros((len(schedule.table), 1))
        )
        trunks = record.first(sizes.paths)
        levels = _depth(option, take_rows(trunks, -1)) if trunks.offer is None else _hits(option, trunks).astype(dtype)
        leaning = matmul(headings, (levels > levels.mean()).astype(dtype))
        found = safe_ratio(leaning, jnp.linalg.norm(leaning))
        return 2 * dispersion, record, jnp.where(dispersion < _DISPERSION, found, direction)

    today = _timeless(paths.payoff.opening(paths.scheme, width)[1])
    blank = jax.tree.map(lambda x: jnp.zeros((sizes.dates, *x.shape), x.dtype), today)
    start = jnp.asarray(_DISPERSION / 2, dtype), blank, jnp.zeros(paths.drivers, dtype)
    return lax.while_loop(is_too_narrow, widened, start)[:2]


@stage
def _regressed(
    payoff: Stopped, record: Situation, times: Array, early_dates: Array, sizes: Sizes
) -> tuple[StepTable, Float[Array, " paths"]]:
    """Each early date's fit, boundary and blur, packed in a row; and each trunk's overshoot where it first stops."""
    option, approximator, size, record = payoff.payoff, payoff.approximator, sizes.paths, record._replace(time=times)
    assert approximator is not None

    def values_of(situation: Situation, values: Array) -> tuple[Array, Array]:
        """On the trunks, and on average over their branches."""
        values = hardware.stored(values * situation.deflator).reshape(-1, size)
        return values[0], sum_rows(values[1:]) / (len(values) - 1)

    def earlier(done: Array, carry: tuple[_Ahead, Array]) -> tuple[_Ahead, Array]:
        (ahead, table), date = carry, early_dates - 1 - done
        situation = row_of(record, date)
        trunks = situation.first(size)
        fit = approximator.fit(option, Sample(trunks, safe_ratio(ahead.targets, trunks.deflator)), ahead.fit)
        fitted = hardware.stored(approximator.value(fit, option, situation))
        choice = situation.choice(option, fitted, False)
        (own, branches), stops = values_of(situation, choice.value), choice.ends[:size]
        residuals = ahead.targets + (choice.paid * situation.deflator)[:size] - own
        targets = branches + approximator.persistence * jnp.where(stops, 0, residuals)
        overshoots = jnp.where(stops, jnp.abs(choice.value - choice.continuation)[:size], ahead.overshoots)
        row = _packed(fit, *_boundary(option, trunks.first(_BOUNDARY_PATHS), stops[:_BOUNDARY_PATHS]))
        return _Ahead(fit, targets, overshoots), with_row(table, row.table[0], date)

    final, zero = take_rows(record, -1), jnp.zeros((), working_dtype())
    targets = values_of(final, final.choice(option, 0 * final.deflator, True).value)[1]
    ahead = _Ahead(approximator.blank(option, final.first(size)), targets, jnp.full(size, zero))
    blank = _packed(ahead.fit, zero, zero)
    ahead, table = lax.fori_loop(np.int32(0), early_dates, earlier, (ahead, jnp.tile(blank.table, (sizes.dates, 1))))
    return replaced(blank, table=table), ahead.overshoots


def _packed(*parts: Any) -> StepTable:
    """In one row, since writing each array to a table of its own would take a kernel."""
    return StepTable.of(jax.tree.map(lambda part: part[None], parts), 1)


@host_stage
def _rules(times: Array, dates: int, strike: Any, dispersions: Array, rows: StepTable, overshoots: Array) -> Rule:
    times, (fits, boundary, blur) = times[:, :dates], jax.vmap(jax.vmap(rows.unpacked))(rows.table[:, :dates])
    early_chance = (overshoots > 0).mean(axis=1, dtype=times.dtype)
    overshoot, is_rare = safe_ratio(overshoots.mean(axis=1), early_chance), dispersions > _DISPERSION
    boundary = jnp.where(times < times[:, -1:], boundary, strike)
    return Rule(times, fits, boundary, blur, overshoot, early_chance, is_rare.astype(times.dtype))


def _hits(option: Any, record: Situation) -> Bool[Array, " paths"]:
    """Whether a European ends in the money, or a script ever pays or offers anything."""
    if record.offer is None:
        return take_rows(record, -1).reward(option) > 0
    return ((record.offer.paid != 0) | (record.offer.floor > 0)).any(axis=0)


def _depth(option: European, situation: Situation) -> Float[Array, " paths"]:
    """The underlying, signed so that it grows into the money."""
    return option.underlying(situation.spots) * option.sign


def _boundary(option: European, situation: Situation, exercises: Bool[Array, " paths"]) -> tuple[Array, Array]:
    """The level beyond which lie as many paths as exercise, and its blur: see `Rule`."""
    if situation.offer is not None:  # A script may end on either side of a level, or on both.
        return jnp.full_like(situation.deflator[0], np.nan), jnp.zeros_like(situation.deflator[0])
    levels, count = _depth(option, situation), exercises.sum()

    def halved(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_low = (levels > middle).sum() > count
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    level = lax.fori_loop(0, _BISECTIONS, halved, (levels.min(), levels.max()))[1]
    are_wrong = ((levels > level) != exercises).astype(level.dtype)
    blur = jnp.sqrt(safe_ratio((are_wrong * (levels - level) ** 2).sum(), are_wrong.sum()))
    return jnp.where((count > 0) & (count < len(levels)), option.sign * level, jnp.nan), blur
