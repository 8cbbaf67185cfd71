"""A small nested simulation, which corrects each figure for the regressions' errors and bounds what is left of them.

Some of the pilot's paths are continued many times from each of the user's times, and from its margin call. The mean
payment X of those inner paths gives bounds on an exposure from both sides, since for the fitted value U

    E[X where U > 0]  ≤  E[V₊]  ≤  E[X₊]

They part only at the second order in the errors of U and of X.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxmc.api.exposure.noise import stratified, waves_over
from jaxmc.api.exposure.pilot import PilotSample
from jaxmc.api.exposure.tasks import over_tasks
from jaxmc.api.exposure.valuation import SampleSizes, SetValuation
from jaxmc.api.exposure.values.netting import each
from jaxmc.api.exposure.values.reading import TradeReader
from jaxmc.api.exposure.values.trajectory import StatePaths, Stepper
from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, jit_if_traced
from jaxmc.core.numerics import safe_ratio, safe_sqrt
from jaxmc.core.programs import stage
from jaxmc.engine.random import Stream
from jaxmc.engine.random.sobol import REPLICATES, Coordinates

# All the times together have so many inner paths for each of the run's, and each time at least so many.
_INNER_SHARE, _FEWEST_INNER = 8, 1 << 10
# An outer path has two independent halves of inner ones, each a replicate of the Sobol points.
_OUTER_AT_ONCE = REPLICATES // 2
_FEWEST_IN_HALF = 16
_WAVES, _MOST_COORDINATES = 8, 48
# Of the outer paths: those that are spread evenly, by each of the three exposures, and around the quantile.
_SHARES = np.array([0.35, 0.15, 0.15, 0.1, 0.25])
# The quantile's kernel is about so many standard deviations wide. A regression's error varies over not much more.
_KERNEL_WIDTH = 0.07


class Corrections(NamedTuple):
    """What to add to the three mean exposures, and to the quantiles.

    Attributes:
        stderrs: those of the sampling, independent from time to time.
        gaps: half the distance between a mean's bounds; or about how far the errors' spread may move a quantile.
    """

    values: Float[Array, "4 times"]
    stderrs: Float[Array, "4 times"]
    gaps: Float[Array, "4 times"]


def corrections(
    valuation: SetValuation,
    sample: PilotSample,
    means: Array,
    stream: Stream,
    sizes: SampleSizes,
    tail: Array,
    mesh: Mesh | None,
) -> Corrections:
    """`means` are the exposures given default, as the run found them."""
    layout, agreement, count = valuation.layout, valuation.agreement, len(valuation.agreement.at_times)
    inner = max(hardware.power_of_two(_INNER_SHARE * sizes.paths / count / 1.5), _FEWEST_INNER)
    half = max(hardware.power_of_two(inner**0.5 / 4), _FEWEST_IN_HALF)
    outer, size = min(inner // (2 * half), sizes.pilot // 2), min(sizes.chunk, half * REPLICATES)
    half, xp = inner // (2 * outer), array_library(sample, stream)
    are_today = layout.nodes[agreement.at_times] == 0
    chosen, weights = _chosen(
        sample, tail, are_today, stream.uniforms(count).astype(tail.dtype), np.arange(outer, dtype=tail.dtype)
    )

    blocks = chosen.reshape(-1, _OUTER_AT_ONCE)
    tasks = (
        np.arange(len(blocks), dtype=np.uint32),
        np.repeat(np.arange(count, dtype=np.int32), outer // _OUTER_AT_ONCE),
        blocks,
    )
    starts = [own for own in (agreement.at_times, agreement.at_calls) if own is not None]
    waves = _inner_waves(
        layout.stepper.arrivals.dt[1:], [layout.nodes[own] for own in starts], len(sample.noise) // layout.stepper.steps
    )
    readers = [own._replace(swap=None) for own in layout.readers]
    shared = layout.stepper, readers, layout.nodes, starts, sample.noise, waves, stream, size
    found = over_tasks(_continued, shared, tasks, half * REPLICATES // size, mesh)
    halves = [xp.moveaxis(own, 1, 0).reshape(2, count, outer) for own in found]
    valuation, sample = valuation._replace(layout=None, fits=None), sample._replace(noise=None)
    return _judged(valuation, sample, chosen, weights, halves, means, tail, are_today)


@jit_if_traced
def _chosen(sample: PilotSample, tail: Array, are_today: Array, offsets: Array, places: Any) -> tuple[Array, Array]:
    """For each time, the outer paths by systematic resampling, and their weights."""
    xp, weights = array_library(sample, offsets), sample.weights[None]
    kinds = [xp.ones_like(sample.ranks), *sample.exposures, _kernel(sample.ranks, tail, are_today)]
    masses = (safe_ratio(own * weights, (own * weights).sum(axis=1, keepdims=True)) for own in kinds)
    chances: Any = sum(float(share) * xp.nan_to_num(own) for share, own in zip(_SHARES, masses, strict=True))
    totals = xp.cumsum(chances := chances / chances.sum(axis=1, keepdims=True), axis=1)
    marks = (places[None] + offsets[:, None]) / len(places)
    chosen = (
        np.array(list(map(np.searchsorted, totals, marks))) if xp is np else jax.vmap(jnp.searchsorted)(totals, marks)
    )
    chosen = xp.minimum(chosen, totals.shape[1] - 1).astype(np.int32)
    return chosen, safe_ratio(sample.weights[chosen], xp.take_along_axis(chances, chosen, axis=1) * len(places))


def _is_near(ranks: Array, tail: Array) -> Array:
    return (ranks > tail / 2) & (ranks < tail * 3 / 2)


def _kernel(ranks: Float[Array, "times paths"], tail: Array, are_today: Array, width: float = _KERNEL_WIDTH) -> Array:
    """How much each path says of the error at the quantile. Today all paths are alike."""
    xp = array_library(ranks, tail, are_today)
    distances = (ranks / tail - 1) / (width * xp.sqrt(-2 * xp.log(tail)))
    kernel = xp.where(_is_near(ranks, tail), 1 / (1 + distances * distances) ** 2, 0)
    return xp.where(are_today[:, None], 1, kernel)


def _inner_waves(durations: Array, points: list[Array], drivers: int) -> Float[Array, "times steps waves"]:
    xp, steps = array_library(durations, points), np.arange(len(durations), dtype=points[0].dtype)[None]
    later = [xp.where(steps >= own[:, None], durations[None], 0) for own in points]
    return waves_over(
        later[0], min(_WAVES, max(_MOST_COORDINATES // drivers, 2)), later[1] - later[0] if later[1:] else None
    )


def _continued(
    stepper: Stepper,
    readers: list[TradeReader],
    nodes: Array,
    starts: list[Array],
    outer: Array,
    waves: Array,
    stream: Stream,
    size: int,
    task: tuple[Any, Any, Any],
    chunk: Any,
) -> list[Float[Array, "2 outer"]]:
    """From the time and from its margin call, the mean of what is to come. The two share their later noise."""
    number, time, chosen = task
    inner, found = _inner_noise(stream, number, chunk, waves, time, len(outer) // stepper.steps, size), []
    for rows in starts:
        trajectory = stepper.trajectory(_spliced(outer, chosen, inner, nodes, rows, time, stepper.steps))
        found.append(
            functools.reduce(_sum, each(functools.partial(_to_come, stepper, trajectory, rows, time), readers))
        )
    return found


@stage
def _inner_noise(
    stream: Stream, number: Array, chunk: Array, waves: Array, time: Array, drivers: int, size: int
) -> Array:
    stream, first = stream.stage(number >> 15).stage(number & 0x7FFF), Count.of_word(chunk * np.uint32(size))
    coordinates = Coordinates.of(stream, np.arange(waves.shape[2] * drivers), Count.of(0))
    return stratified(stream, waves[time], drivers, coordinates.normals(first, size, waves.dtype), first)


@stage
def _spliced(outer: Array, chosen: Array, inner: Array, nodes: Array, rows: Array, time: Array, steps: int) -> Array:
    is_past = np.repeat(np.arange(steps, dtype=nodes.dtype), len(inner) // steps) < nodes[rows[time]]
    own = hardware.stored(jnp.tile(outer[:, chosen], (1, 2)))
    return jnp.where(is_past[:, None, None], own[:, None], inner.reshape(len(inner), -1, REPLICATES)).reshape(
        inner.shape
    )


@stage
def _to_come(stepper: Stepper, trajectory: StatePaths, rows: Array, time: Array, reader: TradeReader) -> Array:
    reading = reader.read(stepper, trajectory, None, rows[time][None])
    to_come = reader.quantity * safe_ratio(reading.to_come, reading.discounts)
    return to_come.reshape(-1, 2, _OUTER_AT_ONCE).mean(axis=0)


@stage
def _sum(total: Array, part: Array) -> Array:
    return total + part


@jit_if_traced
def _judged(
    valuation: SetValuation,
    sample: PilotSample,
    chosen: Array,
    weights: Array,
    halves: list[Array],
    means: Array,
    tail: Array,
    are_today: Array,
) -> Corrections:
    xp, agreement, outer = array_library(valuation, sample, halves), valuation.agreement, chosen.shape[1]
    own = jax.tree.map(lambda rows: xp.take_along_axis(rows, chosen, axis=1), sample._replace(weights=None))
    errors = [found - fitted[None] for found, fitted in zip(halves, own.regressed, strict=False)]

    def uncovered(errors: list[Array]) -> Array:
        values = [value + error for value, error in zip(own.values, errors, strict=False)]
        return agreement.uncovered(values[0], values[-1])

    nested, in_halves = uncovered([e.mean(axis=0) for e in errors]), [uncovered([e[k] for e in errors]) for k in (0, 1)]
    # The inner paths' noise also blurs the kink at a threshold. Halving them shows by how much.
    blur = (in_halves[0] + in_halves[1]) / 2 - nested
    rows = []
    for sign, defaults in ((1, 1), (-1, 1), (1, own.defaults)):
        scales, fitted = weights * defaults * own.discounts, xp.maximum(sign * own.uncovered, 0)
        lower = scales * xp.where(fitted > 0, sign * (nested - own.uncovered), 0)
        upper = scales * (xp.maximum(sign * nested, 0) - fitted)
        terms = (lower + upper) / 2
        if defaults is own.defaults and valuation.wrong_way is not None:  # An error in the value moves the hazard too.
            changes = valuation.wrong_way * errors[0].mean(axis=0) * weights * defaults
            terms += changes * (own.discounts * fitted - means[:, None])
        gaps = (upper - lower).sum(axis=1) / 2 + abs((scales * xp.where(fitted > 0, blur, 0)).sum(axis=1))
        rows.append((terms.sum(axis=1), terms.std(axis=1, ddof=1) * outer**0.5, gaps))

    errors = [one - own.uncovered for one in (*in_halves, nested)]
    rows.append(_at_quantiles(sample, own.ranks, weights, errors, tail, are_today))
    return Corrections(*(xp.stack(column) for column in zip(*rows, strict=True)))


def _at_quantiles(
    sample: PilotSample, ranks: Array, weights: Array, errors: list[Array], tail: Array, are_today: Array
) -> tuple[Array, Array, Array]:
    """A row of `Corrections`, from the outer paths' errors by each half of their inner paths, and by both."""
    xp = array_library(sample, ranks, weights, errors)

    def shares(ranks: Array, weights: Array, width: float = _KERNEL_WIDTH) -> Array:
        masses = weights * _kernel(ranks, tail, are_today, width)
        return safe_ratio(masses, masses.sum(axis=1, keepdims=True))

    near = shares(ranks, weights)
    shift = (near * errors[2]).sum(axis=1)
    first, second, both = (own - shift[:, None] for own in errors)
    freedom = xp.maximum(1 - (near * near).sum(axis=1), 0.1)
    # The halves' noise is independent, so their product leaves the variance of the regression's own error.
    products = near * first * second
    spread = safe_sqrt((products.sum(axis=1) + safe_sqrt((products * products).sum(axis=1))) / freedom)
    spread = xp.where(are_today, 0, spread)
    highest, lowest = (
        xp.where(_is_near(sample.ranks, tail), own * sample.uncovered, -np.inf).max(axis=1) for own in (1, -1)
    )
    scale = xp.maximum(highest + lowest, 0) / float(np.log(3))
    # Noise of variance s² moves the quantile of an exponential tail by s² / (2 × its scale), and an atom by about s.
    gaps = safe_ratio(spread * spread, 2 * scale + spread / 1.5)

    # Halving the kernel takes away three quarters of its bias if the error is smooth, and half of it on a kink.
    terms = (shares(ranks, weights, _KERNEL_WIDTH / 2) - near) * both
    change, noise = terms.sum(axis=1), (terms * terms).sum(axis=1)
    change = xp.sign(change) * safe_sqrt(xp.maximum(change * change - 4 * noise, 0))
    # The outer paths are drawn from the pilot's, of which few may be near.
    pooled = (shares(sample.ranks, sample.weights[None]) ** 2).sum(axis=1) * spread * spread
    variances = ((near * both) ** 2).sum(axis=1) / freedom + pooled + change * change
    return shift + 1.5 * change, safe_sqrt(variances), gaps
