"""A fixed-size summary of any number of draws, which merges without losing precision."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, cond
from jaxmc.core.hardware import MIN_CHUNK
from jaxmc.core.numerics import Compensated, matmul, padded, safe_ratio, sum_rows, take_rows, working_dtype
from jaxmc.engine.sampler import Draws

PEAKS = 1 << 10


class Moments(NamedTuple):
    """Averages over the draws y = f w, with y in units of the summary's `scale`."""

    mean: Array
    variance: Array
    magnitude: Array
    """The mean of |y|."""
    crude_excess: Array
    """The mean of y (f − y): by how much crude sampling's variance exceeds this one's. Only y is scaled."""
    hit_chance: Array
    """The mean of w where f is not 0, unscaled."""


_MOMENTS = len(Moments._fields)


class Summary(NamedTuple):
    """All that an estimate needs to know of its draws.

    Attributes:
        draws: the number of draws.
        scale: a power of two near the largest |y|. Without it, squares of a rare event's weights underflow.
        averages: the `Moments`, stacked, and then the mean of each replicate if there are any.
        peaks: the largest |y| among the draws whose index leaves each remainder modulo `PEAKS`.
        covariance: of one draw's outputs, in units of their scales, if that is kept.

    For several outputs, all but `draws` have a row for each.
    """

    draws: Count
    scale: Float[Array, "*outputs"]
    averages: Compensated
    peaks: Float[Array, "*outputs PEAKS"]
    covariance: Float[Array, "outputs outputs"] | None = None

    @classmethod
    def empty(cls, replicates: int = 0, outputs: tuple[int, ...] = ()) -> Self:
        dtype = working_dtype()
        averages = Compensated.of(jnp.zeros((*outputs, _MOMENTS + replicates), dtype))
        return cls(Count.of(0), jnp.full(outputs, np.finfo(dtype).tiny), averages, jnp.zeros((*outputs, PEAKS), dtype))

    @classmethod
    def of(cls, draws: Draws, first: Count, size: Array, replicates: int = 0) -> Self:
        """Summarise the first `size` draws of the chunk that starts at index `first`."""
        xp, payoff = array_library(draws, first, size), draws.payoff
        weighted, count = draws.weigh(payoff), size.astype(payoff.dtype)
        values = _group_mean(weighted)

        def wanted(terms: Array) -> Array:
            if xp is np and size == terms.shape[-1]:
                return terms
            return xp.where(xp.broadcast_to(xp.arange(terms.shape[-1], dtype=size.dtype) < size, terms.shape), terms, 0)

        magnitudes = wanted(xp.abs(values))
        peaks = _peaks(magnitudes, first)
        scale = _floor_to_power_of_two(peaks.max(axis=-1))
        unit = (1 / scale)[..., None]
        # Measuring from one of the draws keeps a small variance from cancelling, and a constant exact.
        origin = values[..., :1] * unit
        offsets = wanted(values * unit - origin)
        excess = _group_mean(weighted * unit[None] * (payoff - values[None]))
        hits = _group_mean(draws.weigh((payoff != 0).astype(values.dtype)))
        terms = offsets, offsets * offsets, magnitudes * unit, wanted(excess), wanted(hits)
        offset, square, *others = _totals(terms) / count
        averages = xp.stack([origin[..., 0] + offset, xp.maximum(square - offset**2, 0), *others], axis=-1)
        if replicates:
            rows = offsets.reshape(*values.shape[:-1], -1, replicates)
            # A product is the faster sum in XLA. NumPy adds rows one by one, and so needs the wider type.
            sums = (
                rows.sum(-2, float).astype(rows.dtype)
                if xp is np
                else jnp.vectorize(sum_rows, signature="(n,r)->(r)")(rows)
            )
            averages = xp.concatenate([averages, origin + sums * (replicates / count)], axis=-1)
        return cls(Count.of_word(size), scale, Compensated(averages, xp.zeros_like(averages)), peaks)

    def with_covariance(self, draws: Draws, size: Array, is_needed: Any) -> Self:
        """The summary of that chunk, with the covariance of its outputs; or with zeros, unless it `is_needed`."""
        xp, outputs, dtype = array_library(draws, size, is_needed), len(self.scale), self.scale.dtype

        def covariance() -> Array:
            offsets = draws.values / self.scale[:, None] - self.moments.mean[:, None]
            offsets = xp.where(xp.arange(offsets.shape[1], dtype=size.dtype)[None] < size, offsets, 0)
            return matmul(offsets, offsets.T) / size.astype(dtype)

        return self._replace(covariance=cond(xp, is_needed, covariance, lambda: xp.zeros((outputs, outputs), dtype)))

    @classmethod
    def blended(cls, parts: "Summary", weights: Float[Array, " parts"], draws: Count) -> Self:
        """The weighted mean of stacked parts of equal size, as `draws` draws with the same mean and error."""
        xp, scale, count = array_library(parts, weights), parts.scale.max(), len(weights)
        mean, variance, magnitude, excess, hits = parts.averages.high.T
        ratios = parts.scale / scale
        mean, variance = mean * ratios, variance * ratios * ratios
        centre = mean[0] + matmul(weights, mean - mean[0])
        variance = variance + (mean - centre) ** 2
        blend = count * matmul(weights * weights, variance)
        excess = (excess * ratios).mean() + (variance.mean() - blend) * scale
        moments = xp.stack([centre, blend, matmul(weights, magnitude * ratios), excess, hits.mean()])
        # A part's draws stand out from the mean by its weight.
        lift = xp.abs(centre) * scale
        peaks = xp.minimum(parts.peaks, lift) + count * weights[:, None] * xp.maximum(parts.peaks - lift, 0)
        return cls(draws, scale, Compensated(moments, 0 * moments), peaks.max(axis=0))

    def output(self, index: int) -> "Summary":
        """The summary of one of several outputs."""
        return Summary(self.draws, *take_rows(self[1:], index))

    @property
    def moments(self) -> Moments:
        return Moments(*(self.averages.high[..., index] for index in range(_MOMENTS)))

    @property
    def largest(self) -> Float[Array, "*outputs"]:
        """The largest |y|."""
        return self.peaks.max(axis=-1)

    @property
    def replicate_means(self) -> Float[Array, "*outputs replicates"]:
        return self.averages.high[..., _MOMENTS:]

    @property
    def deviations(self) -> Float[Array, "*outputs replicates"]:
        """Of each replicate's mean from that of all the draws, unscaled."""
        return (self.replicate_means - self.moments.mean[..., None]) * self.scale[..., None]

    @property
    def replicates(self) -> int:
        return self.averages.high.shape[-1] - _MOMENTS

    def _is(self, name: str) -> np.ndarray:
        return _column_mask(self.averages.high.shape, name)

    def merge(self, other: "Summary") -> "Summary":
        """Chan, Golub and LeVeque's update, compensated so that a long run of small chunks does not stall."""
        xp = array_library(self, other)
        count, scale = self.draws.plus(other.draws), xp.maximum(self.scale, other.scale)
        ours, theirs = self._averages_at(scale), other._averages_at(scale)
        share = safe_ratio(other.draws.to_float(), count.to_float())
        gap = (theirs.high - ours.high) + (theirs.low - ours.low)
        between = xp.where(self._is("variance"), (1 - share) * gap[..., :1] * gap[..., :1], 0)
        merged = Summary(count, scale, ours.plus(share * (gap + between)), xp.maximum(self.peaks, other.peaks))
        if self.covariance is None:
            return merged
        within = (1 - share) * self._covariance_at(scale) + share * other._covariance_at(scale)
        return merged._replace(covariance=within + share * (1 - share) * gap[:, :1] * gap[:, :1].T)

    def _covariance_at(self, scale: Array) -> Array:
        assert self.covariance is not None
        ratio = self.scale / scale
        return self.covariance * ratio[:, None] * ratio[None]

    def _averages_at(self, scale: Array) -> Compensated:
        xp, ratio = array_library(scale), (self.scale / scale)[..., None]
        return self.averages.times(
            xp.where(self._is("variance"), ratio * ratio, xp.where(self._is("hit_chance"), 1, ratio))
        )


@functools.cache
def _column_mask(shape: tuple[int, ...], moment: str) -> np.ndarray:
    return np.indices(shape)[-1] == Moments._fields.index(moment)


def _group_mean(rows: Float[Array, "group *draws"]) -> Float[Array, " *draws"]:
    return rows[0] if len(rows) == 1 else functools.reduce(operator.add, rows) / len(rows)


def _peaks(magnitudes: Float[Array, "*outputs chunk"], first: Count) -> Float[Array, "*outputs PEAKS"]:
    xp, (*outputs, size) = array_library(magnitudes, first), magnitudes.shape
    peaks = padded(magnitudes, -(-size // PEAKS) * PEAKS, axis=-1).reshape(*outputs, -1, PEAKS).max(axis=-2)
    # A chunk starts at a multiple of its size, whereas NumPy's batches may start anywhere.
    return peaks if xp is not np and size >= PEAKS else xp.roll(peaks, (first.low % PEAKS).astype(np.int32), axis=-1)


def _totals(rows: Sequence[Float[Array, "*outputs chunk"]]) -> Float[Array, "rows *outputs"]:
    """In XLA, sum short runs by a product, which is fast, and those by a tree, which is accurate."""
    if (xp := array_library(rows)) is np:
        return xp.stack([row.sum(axis=-1) for row in rows])
    terms = jnp.stack(rows)
    run = min(MIN_CHUNK, terms.shape[-1])
    runs = matmul(terms.reshape(-1, run), jnp.ones(run, terms.dtype))
    return runs.reshape(*terms.shape[:-1], -1).sum(axis=-1)


def _floor_to_power_of_two(x: Array) -> Array:
    """Clipped so that the result and its reciprocal are both normal numbers."""
    xp, limits = array_library(x), np.finfo(x.dtype)
    if x.dtype == np.float64:  # A TPU cannot read its bits. Every fourth power will do.
        powers = np.ldexp(1.0, np.arange(limits.minexp, -limits.minexp, 4)).reshape(-1, *[1] * x.ndim)
        return xp.where(powers <= x[None], powers, limits.tiny).max(axis=0)
    power = (x.view(np.int32) >> limits.nmant << limits.nmant).view(x.dtype)
    return xp.clip(power, limits.tiny, 1 / limits.tiny)
