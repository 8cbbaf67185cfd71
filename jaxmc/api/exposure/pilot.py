"""Learning where to sample: a shift towards the quantile at each of some times, and towards the mean exposures.

Each shift is a weighted mean of the noise, in stages that climb into the tail: de Boer, Kroese, Mannor and Rubinstein,
"A tutorial on the cross-entropy method".
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.api.exposure.credit import calibrated
from jaxmc.api.exposure.noise import NoiseLaw, waves_over
from jaxmc.api.exposure.tasks import joined, over_tasks
from jaxmc.api.exposure.valuation import SampleSizes, SetValuation
from jaxmc.api.exposure.values.netting import SetValues
from jaxmc.core.checks import replaced
from jaxmc.core.dual import array_library, jit_if_traced
from jaxmc.core.numerics import effective_size, matmul, safe_ratio
from jaxmc.core.tracing import is_traced, to_host

# The times that have shifts of their own. Neighbours share a tail, except under collateral.
_MOST_TIMES, _MOST_WITH_COLLATERAL = 24, 64
_WAVES = 5
# Each stage aims at a chance of this share of the last one's.
_ELITE = 0.04
# An eager call takes further stages while a positive exposure rests on less than this share of the paths.
_MOST_FURTHER_STAGES, _LEAST_SHARE = 3, 0.02
# Of the mixture: for the quantiles, and for the positive and the negative exposure. The rest has no shift.
_TAIL_SHARE, _MEAN_SHARES = 0.78, (0.1, 0.02)
_MEAN_GROUPS = 3
# Sobol points gain far more without the mixture. So a mean takes the steered paths only for this gain in variance.
_LEAST_GAIN = 10.0
# Of the largest variance along a wave. Less is taken for noise.
_LEAST_VARIANCE = 1e-3


class PilotSample(NamedTuple):
    """Weighted paths, with a row for each of the user's times.

    Attributes:
        weights: they add up to 1.
        values: and `regressed` too, as in `SetValues`: at the times, and at their margin calls or None.
        uncovered: the values less the collateral.
        defaults: the chance of default in each period on each path, over its mean.
        ranks: the weight of the paths that lie further in the tail, and half of its own.
    """

    weights: Float[Array, " paths"]
    values: tuple[Array, Array | None]
    regressed: tuple[Array, Array | None] | None
    uncovered: Float[Array, "times paths"]
    discounts: Float[Array, "times paths"]
    defaults: Float[Array, "times paths"]
    ranks: Float[Array, "times paths"]
    noise: Float[Array, "dim paths"]

    @property
    def exposures(self) -> Float[Array, "3 times paths"]:
        """The positive, the negative, and the positive given default."""
        xp = array_library(self)
        positive, negative = (self.discounts * xp.maximum(side * self.uncovered, 0) for side in (1, -1))
        return xp.stack([positive, negative, positive * self.defaults])


class LearnedLaws(NamedTuple):
    """`sample` is drawn from the `steered` law. `are_rare` says which of its `exposures` that law serves better."""

    plain: NoiseLaw
    steered: NoiseLaw
    sample: PilotSample
    intercepts: Float[Array, " times"] | None
    are_rare: Bool[Array, "3 times"]


def learned(valuation: SetValuation, law: NoiseLaw, sizes: SampleSizes, chances: Array, tail: float) -> LearnedLaws:
    """`chances` are those of default in each period."""
    agreement, layout = valuation.agreement, valuation.layout
    most = _MOST_TIMES if agreement.at_calls is None else _MOST_WITH_COLLATERAL
    count = len(agreement.at_times)
    # Half are spread evenly, and half crowd towards today, where neighbours differ more.
    spread = np.concatenate([space(1, count, most // 2) for space in (np.linspace, np.geomspace)])
    times = np.arange(count) if count <= most else np.unique(spread.round().astype(int)) - 1
    groups = np.array_split(np.arange(count), min(_MEAN_GROUPS, count))
    rows = np.append(times, [own[-1] for own in groups])
    calls = None if agreement.at_calls is None else layout.nodes[agreement.at_calls[rows]]
    bases = _bases(layout.stepper.arrivals.dt[1:], layout.nodes[agreement.at_times[rows]], calls)
    members = np.array([np.isin(np.arange(count), own) for own in groups], chances.dtype) * chances[None]

    stages = max(math.ceil(math.log(tail) / math.log(_ELITE) - 0.25), 1)
    sample, intercepts = _sample(valuation, law.on(0), sizes.pilot, chances)
    steered = plain = replaced(law, rotation=_rotation(sample, law.waves, chances))
    for number in range(1, stages + _MOST_FURTHER_STAGES + 1):
        aim = np.asarray(tail ** min(number / stages, 1), chances.dtype)
        if number > stages and (is_traced(sample) or _has_exposure(sample)):
            break
        shifts, shares = _mixture(sample, bases, times, members, aim)
        steered = replaced(plain, shifts=shifts, shares=shares)
        sample, intercepts = _sample(valuation, steered.on(number), sizes.pilot, chances)
    last = stages + _MOST_FURTHER_STAGES
    return LearnedLaws(plain.on(last + 1), steered.on(last + 2), sample, intercepts, _are_rare(sample, chances))


def miscalibration(sample: PilotSample, wrong_way: Array, chances: Array, found: Array) -> Float[Array, " times"]:
    """What a run's exposures given default lack, if the pilot's hazard gave it the chances `found` instead."""

    def given_default(targets: Array) -> Array:
        defaults = to_host(calibrated(targets, wrong_way * sample.values[0], sample.weights)[1])
        return safe_ratio(matmul(defaults * sample.exposures[0], sample.weights), matmul(defaults, sample.weights))

    return given_default(chances) - given_default(found.astype(chances.dtype))


def _has_exposure(sample: PilotSample) -> bool:
    """Whether enough of its paths have a positive exposure, at each time at which that is not negligible."""
    with np.errstate(all="ignore"):
        terms: Any = np.multiply(sample.exposures[2], sample.weights[None], dtype=float)
        means, counts = terms.sum(axis=1), effective_size(terms.T)
    return bool(np.all(counts[means >= _ELITE * means.max()] >= _LEAST_SHARE * len(sample.weights)))


def _sample(valuation: SetValuation, law: NoiseLaw, paths: int, chances: Array) -> tuple[PilotSample, Any]:
    chunks = np.arange(paths // law.size, dtype=np.uint32)
    found, weights, noise = joined(over_tasks(_chunk, (valuation, law), chunks))
    agreement, xp = valuation.agreement, array_library(found)
    values, regressed = (None if own is None else agreement.rows(own) for own in (found.values, found.regressed))
    assert values is not None
    intercepts, defaults, weights = None, xp.ones_like(values[0]), weights / weights.sum()
    if valuation.wrong_way is not None:
        intercepts, defaults = to_host(calibrated(chances, valuation.wrong_way * values[0], weights))
        defaults = safe_ratio(defaults, matmul(defaults, weights)[:, None])
    uncovered, discounts = agreement.uncovered(*values), found.discounts[agreement.at_times]
    ranks = _ranks(valuation.side * uncovered, weights)
    return PilotSample(weights, values, regressed, uncovered, discounts, defaults, ranks, noise), intercepts


def _chunk(valuation: SetValuation, law: NoiseLaw, chunk: Any, replicate: Any) -> tuple[SetValues, Array, Array]:
    noise, weights = law.drawn(replicate, chunk)
    return valuation.layout.values(valuation.fits, noise)._replace(to_come=None), weights, noise


@jit_if_traced
def _ranks(values: Float[Array, "times paths"], weights: Array) -> Array:
    xp = array_library(values, weights)
    order = xp.argsort(-values, axis=1)
    ranks, rows = xp.cumsum(weights[order], axis=1) - weights[order] / 2, np.arange(len(values))[:, None]
    if xp is not np:
        return xp.zeros_like(values).at[rows, order].set(ranks)
    found = np.empty_like(ranks)
    found[rows, order] = ranks
    return found


@jit_if_traced
def _bases(durations: Array, points: Array, calls: Array | None) -> Float[Array, "n steps waves"]:
    """For each point, the directions in which to shift each driver up to it."""
    xp, steps = array_library(durations, points, calls), np.arange(len(durations), dtype=points.dtype)[None]
    before = xp.where(steps < points[:, None], durations[None], 0)
    return waves_over(before, _WAVES, None if calls is None else xp.where(steps >= calls[:, None], before, 0))


@jit_if_traced
def _mixture(sample: PilotSample, bases: Array, times: Any, members: Any, aim: Any) -> tuple[Array, Array]:
    """Its shifts and their shares. `members` has each group's chances of default."""
    xp, weights, (count, steps, waves) = array_library(sample, bases, members), sample.weights, bases.shape
    projected = matmul(xp.swapaxes(bases, 1, 2).reshape(-1, steps), sample.noise.reshape(steps, -1))
    in_tails, in_groups = xp.split(projected.reshape(count, -1, len(weights)), [len(times)])

    def means(coordinates: Array, masses: Array) -> Array:
        return safe_ratio((coordinates * masses[:, None]).sum(axis=2), masses.sum(axis=1, keepdims=True))

    # A tail may have two sides, as a straddle's has. Its principal axis parts them.
    elite = xp.where(sample.ranks[times] <= aim, weights[None], 0)
    moments = xp.einsum("jap,jbp->jab", in_tails * elite[:, None], in_tails)
    along = (xp.linalg.eigh(xp.nan_to_num(moments))[1][:, :, -1:] * in_tails).sum(axis=1)
    sides = [xp.where(is_member, elite, 0) for is_member in (along > 0, along <= 0)]
    found = [means(in_tails, own) for own in sides]
    shares = [_TAIL_SHARE / len(times) * safe_ratio(own.sum(axis=1), elite.sum(axis=1)) for own in sides]

    # Where few paths have a positive exposure, the nearest count instead.
    nearest = xp.minimum(xp.quantile(sample.uncovered, 1 - _ELITE, axis=1, keepdims=True), 0).astype(weights.dtype)
    positive = sample._replace(uncovered=sample.uncovered - nearest).exposures[2]
    for exposures, share in zip((positive, sample.exposures[1]), _MEAN_SHARES, strict=True):
        masses = matmul(members, exposures) * weights[None]
        found.append(means(in_groups, masses))
        shares.append(xp.where(masses.sum(axis=1) > 0, share / len(members), 0).astype(weights.dtype))
    order = np.concatenate([np.tile(np.arange(len(times)), 2), np.tile(np.arange(len(times), count), 2)])
    shifts = xp.einsum("csw,cwd->csd", bases[order], xp.concatenate(found).reshape(len(order), waves, -1))
    shifts, shares = xp.nan_to_num(shifts.reshape(len(order), -1)), xp.nan_to_num(xp.concatenate(shares))
    return xp.concatenate([0 * shifts[:1], shifts]), xp.concatenate([1 - shares.sum(keepdims=True), shares])


@jit_if_traced
def _rotation(sample: PilotSample, waves: Any, chances: Array) -> Array:
    """The principal axes of the exposures' linear parts, along the waves, on plain paths."""
    xp, weights = array_library(sample, waves, chances), sample.weights
    coordinates = matmul(waves.T, sample.noise.reshape(len(waves), -1)).reshape(-1, len(weights))
    exposures = sample.exposures[2] * chances[:, None]
    # The sum comes first, and then whatever else moves its terms.
    rows = xp.concatenate([exposures.sum(axis=0, keepdims=True), exposures * len(chances) ** 0.5 / 2])
    slopes = matmul(rows - matmul(rows, weights)[:, None], coordinates.T)
    slopes = xp.nan_to_num(safe_ratio(slopes, xp.abs(slopes).max()))
    # Where the sample shows nothing, the slowest waves keep their places.
    prior = xp.diag((_LEAST_VARIANCE / np.arange(1, len(coordinates) + 1)).astype(slopes.dtype))
    return xp.linalg.eigh(-matmul(slopes.T, slopes) - prior)[1]


@jit_if_traced
def _are_rare(sample: PilotSample, chances: Array) -> Array:
    """The exposures given default are judged together, by their sum."""
    xp, weights, exposures = array_library(sample, chances), sample.weights, sample.exposures
    rows = xp.concatenate([exposures[0], exposures[1], matmul(chances, exposures[2])[None]])
    rows = safe_ratio(rows, matmul(rows, weights)[:, None])
    plain, steered = matmul(rows * rows, weights), len(weights) * matmul(rows * rows, weights * weights)
    are_rare = ~(plain < _LEAST_GAIN * steered)
    return xp.concatenate([are_rare[:-1], xp.broadcast_to(are_rare[-1], chances.shape)]).reshape(3, -1)
