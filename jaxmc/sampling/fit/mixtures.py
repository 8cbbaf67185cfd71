"""Fitting a mixture of mean shifts to a pilot's weighted points."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.dual import array_library, cond, scan
from jaxmc.core.numerics import effective_size, log_sum_exp, matmul, normalised, safe_ratio
from jaxmc.engine.random import Stream
from jaxmc.sampling.fit.axes import along_axes
from jaxmc.sampling.fit.shifts import denoised, mean_shift
from jaxmc.sampling.fit.spread import is_wider_than
from jaxmc.sampling.geometry.components import Components
from jaxmc.sampling.pilot.stages import Pool, Target

_EM_STEPS = 12
_DESCENT_STEPS = 12
_EVEN_SHARE = 0.1
# Twice the least chance that Sobol points can give a component.
_LEAST_WEIGHT = 2.0**-9
_MANY_COORDINATES = 8
# Nearer in than this, centres on the axes win only by being few, and are a poor start for those of correlated drivers.
_FAR = 3.0
_LEAST_THINNED, _MOST_THINNED = 1 << 11, 1 << 12


def cover(target: Target, previous: Components, stream: Stream, block: int, tolerated: float = 4.0) -> Components:
    """One shift if that will do, and otherwise as many as the target's points can support.

    One will do if it is wide enough, or if it leaves a second moment under `tolerated` times the least possible.
    """
    xp, capacity = array_library(target, previous), len(previous.weights)
    single = mean_shift(target, capacity, block)
    log_moment = log_sum_exp(xp.log(target.weights) + target.log_payoffs - single.log_density(target.points))
    is_poor_fit = (target.variance > 1) | ~(log_moment < math.log(tolerated))
    needed = cond(
        xp,
        is_poor_fit,
        lambda: is_wider_than(target.points, target.weights, target.variance, block),
        lambda: xp.asarray(False),
    )

    def several() -> Components:
        size, coordinates = xp.minimum(effective_size(target.weights), _MOST_THINNED), len(target.points)
        # Each stage may find a few times as many regions as the last.
        supported = xp.clip(size / (coordinates / 2 + 2), 2, 4 * (previous.weights > 0).sum().astype(size.dtype) + 12)
        found = likeliest_mixture(target, previous, stream, 1, block, supported)
        found = _merged(found, target.variance, coordinates / size)
        return found if coordinates < _MANY_COORDINATES else _or_along_axes(found, target, size)

    return cond(xp, needed, several, lambda: single)


def _or_along_axes(found: Components, target: Target, size: Array) -> Components:
    """`found`, or a mixture with each centre on one axis if Akaike's criterion prefers it."""
    xp, coordinates = array_library(found, target), len(target.points)

    def merit(mixture: Components, parameters: int) -> Array:
        precisions = xp.ones(coordinates, size.dtype) / target.variance
        likelihood = matmul(target.weights, mixture.log_density(target.points, precisions))
        return likelihood - parameters * (mixture.weights > 0).sum().astype(size.dtype) / size

    axial = along_axes(target, len(found.weights))

    def better() -> Components:
        return cond(xp, merit(axial, 2) > merit(found, coordinates + 1), lambda: axial, lambda: found)

    is_far = matmul(axial.weights, axial.centres**2).sum() > _FAR**2 * axial.weights[:-1].sum()
    return cond(xp, is_far, better, lambda: found)


def likeliest_mixture(
    target: Target,
    previous: Components,
    stream: Stream,
    starts: int,
    block: int,
    count: Any,
    guide: Components | None = None,
) -> Components:
    """Expectation-maximisation from `previous`, and from `starts` fresh seedings of `count`; the best of them.

    As many again are seeded among the centres of any `guide`, which are free of a single point's noise.
    """
    xp, capacity = array_library(target, previous), len(previous.weights)
    uniforms = stream.uniforms(starts * capacity).reshape(starts, capacity).astype(target.weights.dtype)
    points, weights = _thinned(
        target.points, target.weights, min(_thinned_size(capacity, len(target.points)), _MOST_THINNED)
    )
    noise = target.variance * (1 / effective_size(target.weights) + 1 / len(weights))
    precisions = xp.ones(len(points), weights.dtype) / target.variance

    def improve(components: Components, _: Any) -> tuple[Components, None]:
        parts = components.log_parts(points, precisions)
        refitted = _centroids(points, weights[None] * normalised(parts), components)
        return denoised(refitted, xp.where(target.variance > 1, 0, noise), block), None

    def climb(_: Any, start: Components) -> tuple[None, tuple[Components, Array]]:
        is_mixed = (start.weights > 0).sum() > min(capacity - 1, 1)
        found = cond(
            xp,
            is_mixed,
            lambda: scan(xp, improve, start.live(xp), np.arange(_EM_STEPS))[0].padded(capacity),
            lambda: start,
        )
        return None, (found, matmul(weights, found.log_density(points, precisions)))

    seeds = scan(xp, lambda _, row: (None, _seeds(points, weights, row)), None, uniforms)[1]
    if guide is not None:
        guided = scan(xp, lambda _, row: (None, _seeds(guide.centres.T, guide.weights, row)), None, uniforms)[1]
        seeds = xp.concatenate([seeds, guided])
    used = xp.asarray(np.arange(1, capacity + 1, dtype=weights.dtype) <= count, weights.dtype)
    even = xp.repeat(used[None] / used.sum(), len(seeds), axis=0)
    candidates = Components(
        xp.concatenate([previous.centres[None], seeds]), xp.concatenate([previous.weights[None], even])
    )
    found, likelihoods = scan(xp, climb, None, candidates)[1]
    best = xp.argmax(likelihoods)
    return Components(found.centres[best], found.weights[best])


def best_mixture(pool: Pool, start: Components, block: int) -> Components:
    """Descend on the second moment Σ f² w / q, which is stationary where each component is the centroid of its part."""
    xp, capacity = array_library(pool, start), len(start.weights)
    start, pooled = start.live(xp), pool.points[0]
    parts = start.log_parts(pooled)
    importance = normalised(pool.log_terms - log_sum_exp(parts))
    # A minor region needs as many points to hold its component there as a major one. So half are picked evenly among
    # the components, and some evenly among the hits.
    shares = importance[None] * normalised(parts)
    balanced = safe_ratio(shares, shares.sum(axis=1, keepdims=True)).sum(axis=0)
    hits = (pool.log_terms > -np.inf).astype(importance.dtype)
    chances = importance + safe_ratio(balanced, balanced.sum()) + _EVEN_SHARE * safe_ratio(hits, hits.sum())
    rows = xp.concatenate([pooled, (pool.log_terms - xp.log(xp.where(hits > 0, chances, 1)))[None]])
    rows, _ = _thinned(rows, chances, _thinned_size(capacity, len(pooled)))
    points, log_terms = rows[:-1], rows[-1]

    def attempt(search: Any, _: Any) -> tuple[Any, None]:
        best, aim, least, stride = search
        trial = Components(*(now + stride * (then - now) for now, then in zip(best, aim, strict=True)))
        parts = trial.log_parts(points)
        terms = log_terms - log_sum_exp(parts)
        moment = log_sum_exp(terms)
        onward = *trial, *_centroids(points, normalised(terms)[None] * normalised(parts), trial), moment, stride
        back = *best, *aim, least, stride / 2
        *found, least, stride = (xp.where(moment > least, *pair) for pair in zip(back, onward, strict=True))
        return (Components(*found[:2]), Components(*found[2:]), least, stride), None

    least, stride = xp.asarray([np.inf, 0.6], points.dtype)
    found = scan(xp, attempt, (start, start, least, stride), np.arange(_DESCENT_STEPS))[0][0]
    weights = xp.where(start.weights > 0, xp.maximum(found.weights, _LEAST_WEIGHT), 0)
    found = Components(found.centres, weights / weights.sum())
    # The curvature of about 2 halves the noise of a centroid.
    return denoised(found, (1 / effective_size(importance) + 1 / len(log_terms)) / 4, block).padded(capacity)


def _merged(components: Components, variance: Array, noise: Array) -> Components:
    """Join components that noise could have parted. `noise` is the squared error of a centre with weight 1."""
    xp, (centres, weights) = array_library(components), components
    norms, errors = (centres * centres).sum(axis=1), safe_ratio(noise, weights)
    distances = norms[:, None] + norms[None] - 2 * matmul(centres, centres.T)
    close = (distances < variance * (1 + 2 * (errors[:, None] + errors[None]))) & (weights > 0)[:, None]
    places = np.arange(len(weights), dtype=np.int32)
    joined = places[:, None] == xp.argmax(xp.where(close, weights[:, None], -1), axis=0).astype(np.int32)[None]
    return _centroids(centres.T, xp.where(joined, weights[None], 0), components)


def _thinned_size(capacity: int, coordinates: int) -> int:
    """As many points as a mixture of this size can use."""
    return min(max(_LEAST_THINNED, 4 * capacity * coordinates), 4 * _MOST_THINNED)


def _thinned(points: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """Equally weighted points that stand for the weighted ones."""
    xp = array_library(points, weights)
    totals = xp.cumsum(weights)
    chosen = xp.searchsorted(totals, np.arange(0.5, size, dtype=weights.dtype) / size * totals[-1])
    return points[:, xp.minimum(chosen, len(weights) - 1)], xp.full(size, 1 / size, weights.dtype) * totals[-1]


def _centroids(points: Array, shares: Float[Array, "components n"], before: Components) -> Components:
    totals = shares.sum(axis=1)
    centres = safe_ratio(matmul(shares, points.T), totals[:, None])
    return Components(array_library(shares).where(totals[:, None] == 0, before.centres, centres), totals / totals.sum())


def _seeds(points: Array, weights: Array, uniforms: Array) -> Float[Array, "components k"]:
    """Arthur and Vassilvitskii's k-means++: each seed is drawn by its squared distance from those before."""
    xp, norms = array_library(points, uniforms), (points * points).sum(axis=0)

    def choose(distances: Array, uniform: Array) -> tuple[Array, Array]:
        totals = xp.cumsum(weights * xp.where(xp.isinf(distances), 1, distances))
        seed = points[:, xp.minimum(xp.searchsorted(totals, uniform * totals[-1]), len(weights) - 1)]
        return xp.minimum(distances, xp.maximum(norms - 2 * matmul(seed, points) + matmul(seed, seed), 0)), seed

    return scan(xp, choose, xp.full_like(weights, np.inf), uniforms)[1]
