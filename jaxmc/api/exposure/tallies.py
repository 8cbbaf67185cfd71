"""The sums that a run keeps of its paths, and the figures that follow from them."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxmc.api.exposure.credit import Agreement, path_default_chances
from jaxmc.api.exposure.noise import NoiseLaw
from jaxmc.api.exposure.pilot import PilotSample
from jaxmc.api.exposure.tasks import over_tasks
from jaxmc.api.exposure.valuation import SetValuation
from jaxmc.api.exposure.values.netting import SetValues
from jaxmc.core.dual import array_library, jit_if_traced
from jaxmc.core.elementary import log
from jaxmc.core.noise import StoredNoise
from jaxmc.core.numerics import matmul, safe_ratio, safe_sqrt
from jaxmc.core.programs import stage
from jaxmc.engine.levels import coarsened
from jaxmc.engine.random.sobol import REPLICATES

# The tail is counted beyond levels at which the pilot put it at these multiples of its chance. They crowd near 1.
_MULTIPLES = np.exp(-np.sinh(np.linspace(-3, 3, 24)) / 4)
# The least error of interpolating between two of those levels, as a share of their distance.
_INTERPOLATION = 0.02


class Ruler(NamedTuple):
    """What a run measures against.

    Attributes:
        edges: rising levels of side × the uncovered value, or None if no quantile is wanted.
        intercepts: of the hazard, under wrong-way risk.
    """

    edges: Float[Array, "times edges"] | None
    intercepts: Float[Array, " times"] | None


class ExposureTally(NamedTuple):
    """Weighted means over paths. Once run, each has a first axis for the replicates.

    Attributes:
        exposures: as in `PilotSample`. Each is to be divided by its `masses`.
        squares: of the weighted exposures.
        hits: the chance of an exposure.
        tails: that of lying beyond each edge.
        residuals: if asked for, the mean error of the regression between the first edge and the last.
    """

    exposures: Float[Array, "3 times"]
    masses: Float[Array, "3 times"]
    squares: Float[Array, "3 times"]
    hits: Float[Array, "3 times"]
    tails: Float[Array, "times edges"] | None
    residuals: Float[Array, " times"] | None


@jit_if_traced
def edges_for(sample: PilotSample, side: Array, tail: Array, rounding: Float[Array, " times"]) -> Array:
    """Alternate ones are moved down and up by the rounding, so that those which fall on an atom enclose it."""
    xp, values = array_library(sample, side, rounding), side * sample.uncovered
    # Values fall as their ranks rise, so sorting each apart keeps them paired.
    ranks, values = xp.sort(sample.ranks, axis=1), -xp.sort(-values, axis=1)
    chances = xp.minimum(tail * _MULTIPLES.astype(values.dtype), 1)
    places = xp.stack([(ranks < chance).sum(axis=1) for chance in chances], axis=1)
    edges = xp.take_along_axis(values, xp.minimum(places, values.shape[1] - 1), axis=1)
    nudges = _nudge(edges, rounding[:, None]) * np.resize(np.array([-1, 1], values.dtype), (1, len(chances)))
    return xp.sort(edges + nudges, axis=1)


def _nudge(edges: Array, rounding: Array) -> Array:
    limits = np.finfo(edges.dtype)
    return rounding + 2 * float(limits.eps) * abs(edges) + float(limits.tiny) ** 0.5


def tallied(
    valuation: SetValuation, law: NoiseLaw, ruler: Ruler, paths: int, mesh: Mesh | None, replicates: int = REPLICATES
) -> ExposureTally:
    shared, tasks = (valuation, law, ruler, False), np.arange(replicates, dtype=np.uint32)
    return over_tasks(tally_chunk, shared, tasks, paths // (replicates * law.size), mesh)


def tally_chunk(
    valuation: SetValuation, law: NoiseLaw, ruler: Ruler, is_realised: bool, replicate: Any, chunk: Any
) -> ExposureTally:
    """If it `is_realised`, a regression gives way, to first order, to what its path goes on to pay."""
    (noise, weights), layout = law.drawn(replicate, chunk), valuation.layout
    if layout.stepper.steps < law.shape[0]:
        noise = _on_longer_steps(noise, layout.stepper.steps, law.shape[1])
    found = layout.values(valuation.fits, noise)
    found = found if is_realised else SetValues(found.values, found.discounts)
    return _tally(found, weights, ruler, *valuation[2:])


@stage
def _on_longer_steps(noise: Array, steps: int, drivers: int) -> Array:
    return coarsened(StoredNoise(noise), drivers, steps * drivers).whole()


@stage
def _tally(
    found: SetValues, weights: Array, ruler: Ruler, agreement: Agreement, side: Array, wrong_way: Array | None
) -> ExposureTally:
    (values, at_calls), shares = agreement.rows(found.values), weights / len(weights)
    uncovered, discounts, errors = agreement.uncovered(values, at_calls), found.discounts[agreement.at_times], None
    if found.to_come is not None and found.regressed is not None:
        errors = (found.to_come - found.regressed)[agreement.at_times]
        if agreement.thresholds is not None:  # Beyond a threshold, the collateral has much the same error.
            errors = jnp.where((at_calls < agreement.thresholds[0]) & (at_calls > -agreement.thresholds[1]), errors, 0)
    realised = discounts * (uncovered if errors is None else uncovered + errors)

    def sums(sign: int, defaults: Array | None = None) -> tuple[Array, ...]:
        is_hit = ~(sign * uncovered <= 0)  # NaN is kept.
        exposures = jnp.where(is_hit, sign * realised, 0) * (1 if defaults is None else defaults)
        masses = jnp.full_like(values[:, 0], shares.sum()) if defaults is None else matmul(defaults, shares)
        hits = matmul(is_hit.astype(shares.dtype), shares)
        return matmul(exposures, shares), masses, matmul(exposures * exposures, shares * weights), hits

    rows = [sums(1), sums(-1)]
    if ruler.intercepts is None or wrong_way is None:
        rows.append(rows[0])
    else:
        rows.append(sums(1, path_default_chances(ruler.intercepts, wrong_way * values)))
    exposures, masses, squares, hits = map(jnp.stack, zip(*rows, strict=True))

    tails = residuals = None
    if (edges := ruler.edges) is not None:
        are_beyond = side * uncovered[:, None] > edges[:, :, None]
        tails = jnp.where(are_beyond, shares[None, None], 0).sum(axis=2)
        if errors is not None:
            is_near = are_beyond[:, 0] & ~are_beyond[:, -1]
            residuals = safe_ratio(matmul(jnp.where(is_near, errors, 0), shares), tails[:, 0] - tails[:, -1])
    return ExposureTally(exposures, masses, squares, hits, tails, residuals)


class MeanExposures(NamedTuple):
    """The three exposures of a tally. `deviations` are those of its replicates, and `counts` its effective paths."""

    values: Float[Array, "3 times"]
    deviations: Float[Array, "replicates 3 times"]
    counts: Float[Array, "3 times"]
    hits: Float[Array, "3 times"]
    masses: Float[Array, "3 times"]

    @classmethod
    def of(cls, tally: ExposureTally, paths: int) -> Self:
        exposures, masses, squares, hits = (own.mean(axis=0) for own in tally[:4])
        values = safe_ratio(exposures, masses)
        deviations = safe_ratio(tally.exposures - values[None] * tally.masses, masses[None])
        return cls(values, deviations, paths * safe_ratio(exposures, safe_sqrt(squares)) ** 2, hits, masses)


class QuantileProfile(NamedTuple):
    """Of side × the uncovered value. `are_within` says whether the edges reach far enough."""

    values: Float[Array, " times"]
    stderrs: Float[Array, " times"]
    are_within: Bool[Array, " times"]

    @classmethod
    def of(cls, tails: Float[Array, "replicates times edges"], edges: Array, tail: Array, rounding: Array) -> Self:
        """The error is that of the tail's chance, turned into a level: Woodruff, "Confidence intervals for medians
        and other position measures"."""
        xp, mean = array_library(tails, edges), tails.mean(axis=0)
        values, place, width = inverted(mean, edges, chances := xp.broadcast_to(tail, rounding.shape), rounding)
        # Leaving out either end of its interval shows the curvature. For a parabola, `bend` bounds the error.
        one, other = (abs(inverted(mean[:, k::2], edges[:, k::2], chances, rounding)[0] - values) for k in (0, 1))
        bend = xp.clip((one + other) / 4, _INTERPOLATION * width, width / 2)
        errors = tails.std(axis=0, ddof=1) / len(tails) ** 0.5
        # At an atom, only the edge that is nearer to the chance can let the quantile off it.
        pair = xp.stack([place, place + 1], axis=1)
        errors, gaps = (xp.take_along_axis(own, pair, axis=1) for own in (errors, abs(mean - tail)))
        error = xp.where(gaps[:, 0] < gaps[:, 1], errors[:, 0], errors[:, 1])
        low, high = (inverted(mean, edges, tail + sign * 2 * error, rounding)[0] for sign in (1, -1))
        stderrs = xp.hypot(xp.maximum(values - low, high - values) / 2, bend)
        return cls(values, stderrs, (mean[:, 0] >= tail) & (mean[:, -1] <= tail))


def inverted(tails: Float[Array, "times edges"], edges: Array, chances: Array, rounding: Array) -> tuple[Any, Any, Any]:
    """The level with each chance, the edge below it, and the distance to the next, which at an atom is 0."""
    xp = array_library(tails, edges, chances)
    place = xp.clip((tails > chances[:, None]).sum(axis=1) - 1, 0, edges.shape[1] - 2)
    (above, below), (low, high) = (
        xp.take_along_axis(own, xp.stack([place, place + 1], axis=1), axis=1).T for own in (tails, edges)
    )
    # Tails fall about exponentially, unless one ends within the pair.
    logs = [log(xp.maximum(own, np.finfo(own.dtype).tiny)) for own in (above, below, chances)]
    share = xp.where(below > 0, safe_ratio(logs[0] - logs[2], logs[0] - logs[1]), 1 - safe_ratio(chances, above))
    is_atom = high - low <= 3 * _nudge(low, rounding)
    return (
        xp.where(is_atom, (low + high) / 2, low + xp.clip(share, 0, 1) * (high - low)),
        place,
        xp.where(is_atom, 0, high - low),
    )
