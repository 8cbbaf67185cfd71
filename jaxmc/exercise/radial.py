"""The features that the engine chooses: radial functions around centres that follow the paths.

They are the multiquadrics √(|z − centre|² + width²) of Hardy, "Multiquadric equations of topography and other irregular
surfaces". These grow linearly far out, as an option's value does, so the fit stays sensible where few paths went.
"""

import functools
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.numerics import matmul, mix, safe_ratio
from jaxmc.exercise.approximator import Approximator, Fit, Sample
from jaxmc.exercise.least_squares import Scores, least_squares
from jaxmc.exercise.situation import Situation
from jaxmc.finance.payoffs.european import European

MOST_RANKS, _MOST_REGISTERS, _MOST_FACTORS, _FEW_ASSETS = 6, 4, 4, 6
# What a standard deviation of each coordinate counts for in a distance, where the underlying's counts for 1.
_NEXT_RANK, _FACTORS, _SPOT = 0.7, 0.25, 0.15
_POINTS_PER_CENTRE, _LLOYD_STEPS = 16, 2
# Over the distance to the nearest centre. Wider functions are more exact, until float32 cannot tell them apart.
_WIDTH = 4.0
BLOCK = 8
"""The functions that one kernel adds up. This is faster than a product with a table of them all."""


class Radial(Approximator):
    """Multiquadrics of the few coordinates that matter most, and a term that is linear in every coordinate."""

    centres: int = eqx.field(static=True)

    persistence: ClassVar[float] = 0.5

    def fit(self, option: European, sample: Sample, later: Fit | None) -> Fit:
        rows, emphasis = _coordinates(option, sample.situation)
        means, units = Scores.of(rows)
        units = units * np.pad(emphasis, (0, len(rows) - len(emphasis)), constant_values=1).astype(rows.dtype)
        scores = hardware.stored(Scores(means, units)(rows))
        points = scores[: len(emphasis)]
        centres, widths = covering(points[:, : _POINTS_PER_CENTRE * self.centres], self.centres)
        terms = jnp.concatenate([multiquadrics(centres, widths, points), scores])
        # Far paths have noisier targets, and matter less.
        constant, coefficients = least_squares(terms, sample.targets, 1 / (4 + points[0] ** 2))
        heights, slopes = jnp.split(coefficients, [self.centres])
        arrays = {"centres": centres, "widths": widths, "heights": heights, "slopes": slopes, "constant": constant}
        return {"means": means, "units": units} | arrays

    @jax.jit  # So that it is traced once for all the programs that use it.
    def value(self, fit: Fit, option: European, situation: Situation) -> Float[Array, " paths"]:  # pyright: ignore[reportIncompatibleMethodOverride]
        scores = hardware.stored(Scores(fit["means"], fit["units"])(_coordinates(option, situation)[0]))
        return with_multiquadrics(fit["constant"] + mix(fit["slopes"], scores), fit, scores[: fit["centres"].shape[1]])

    def cost(self, option: European, situation: Situation) -> float:
        return self.centres * (radial_dimension(option, situation) + 2) / 24 + len(situation.spots)


def radial_dimension(option: European, situation: Situation) -> int:
    return len(jax.eval_shape(lambda own: _coordinates(option, own), situation)[1])


def _coordinates(option: European, situation: Situation) -> tuple[Float[Array, "rows paths"], np.ndarray]:
    """The underlying, any assets that are next in line to be it, a script's registers, the factors and the spots.

    Also the emphasis on each of the first few, in which the functions are radial.
    """
    (spots, factors), offer = situation[:2], situation.offer
    ranks = option.underlying.ranked(spots, MOST_RANKS) if offer is None else offer.leading
    registers, kept = (spots[:0], 0) if offer is None else (offer.registers, min(len(offer.registers), _MOST_REGISTERS))
    spots, hidden = spots if len(spots) > 1 else spots[:0], min(len(factors), _MOST_FACTORS)
    emphasis = (
        _NEXT_RANK ** np.arange(len(ranks)),
        np.full(kept, _NEXT_RANK),
        np.full(hidden, _FACTORS / max(hidden, 1) ** 0.5),
        np.full(len(spots) if len(spots) <= _FEW_ASSETS else 0, _SPOT),
    )
    return jnp.concatenate(
        [ranks, registers[:kept], factors[:hidden], spots, factors[hidden:], registers[kept:]]
    ), np.concatenate(emphasis)


def covering(points: Float[Array, "coordinates paths"], count: int) -> tuple[Array, Array]:
    """Centres by k-means, from quantiles of the first coordinate; and their widths."""
    ranks = ((np.arange(count) + 0.5) / count * points.shape[1]).astype(np.int32)

    def moved(_: int, centres: Array) -> Array:
        distances = _squared_distances(centres, points)
        members = (distances == distances.min(axis=0, keepdims=True)).astype(points.dtype)
        masses = members.sum(axis=1, keepdims=True)
        return jnp.where(masses > 0, safe_ratio(matmul(members, points.T), masses), centres)

    centres = lax.fori_loop(0, _LLOYD_STEPS, moved, points[:, jnp.argsort(points[0])[ranks]].T)
    apart = _squared_distances(centres, centres.T)
    return centres, _WIDTH * jnp.sqrt(jnp.where(apart > 0, apart, 1).min(axis=1))


def with_multiquadrics(start: Float[Array, " paths"], fit: Fit, points: Array) -> Float[Array, " paths"]:
    """Adds those of the fit's centres and widths, each times its height."""
    size = math.gcd(len(fit["widths"]), BLOCK)

    def add(total: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
        for centre, width, height in zip(*block, strict=True):
            total += height * multiquadrics(centre[None], width[None], points)[0]
        return total, None

    blocks = tuple(fit[name].reshape(-1, size, *fit[name].shape[1:]) for name in ("centres", "widths", "heights"))
    return lax.scan(add, start, blocks)[0]


def multiquadrics(centres: Array, widths: Array, points: Array) -> Float[Array, "centres paths"]:
    return jnp.sqrt(_squared_distances(centres, points) + widths[:, None] ** 2)


def _squared_distances(centres: Float[Array, "centres coordinates"], points: Array) -> Float[Array, "centres paths"]:
    squares = ((row[None] - own[:, None]) ** 2 for row, own in zip(points, centres.T, strict=True))
    return functools.reduce(jnp.add, squares)
