"""Importance sampling from a given mixture of mean shifts."""

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, UInt32

from jaxmc.core import hardware
from jaxmc.core.checks import Check, bounded, finite, non_negative, refuse, unchecked
from jaxmc.core.count import Count
from jaxmc.core.elementary import log
from jaxmc.core.errors import ArgumentError
from jaxmc.core.integrand import Integrand
from jaxmc.core.noise import NoiseSource
from jaxmc.core.numerics import log_sum_exp, matmul
from jaxmc.engine.random import Stream
from jaxmc.engine.random.source import GeneratedNoise, shifted_noise
from jaxmc.engine.sampler import Points, in_one_stage
from jaxmc.sampling.base import Budget, WeightedProposal
from jaxmc.sampling.geometry.basis import pad_rows, require_rows, rows_cover
from jaxmc.sampling.proposals.shift import in_float32

_WEIGHT_BITS = 24


def _edges(weights: Array, resolution: int) -> Array:
    totals = jnp.cumsum(weights)
    return jnp.round(totals / totals[-1] * 2.0**resolution).astype(jnp.int32)


def chances_of(weights: Float[Array, " c"], resolution: int) -> Float[Array, " c"]:
    """The weights rounded to `resolution` bits, which are the exact chances of `choose`."""
    return jnp.diff(_edges(weights, resolution), prepend=0).astype(weights.dtype) * 2.0**-resolution


def choose(weights: Float[Array, " c"], bits: UInt32[Array, " n"], resolution: int) -> tuple[Int32[Array, " n"], Array]:
    """A component for each random word, and the chance of each."""
    cells = (bits >> (32 - resolution)).astype(jnp.int32)
    chosen = (cells[None] >= _edges(weights, resolution)[:-1, None]).sum(axis=0, dtype=jnp.int32)
    return chosen, chances_of(weights, resolution)


def choose_at_random(weights: Array, stream: Stream, first: Count, size: int) -> tuple[Int32[Array, " size"], Array]:
    """`choose` for independent paths."""
    chosen, chances = choose(weights, stream.words(first, size)[0], _WEIGHT_BITS)
    return hardware.stored(chosen), chances


def weight_checks(weights: Array, shifts: Array) -> Iterator[Check]:
    if shifts.ndim != 2:
        raise ArgumentError("method", "is a batch of proposals: take one, or pass them through jax.vmap")
    if weights.shape != shifts.shape[:1]:
        refuse("weights", f"of length {len(shifts)}, one for each shift", weights.shape)
    yield non_negative("weights", weights)
    yield bounded("weights", weights.sum(), 0.999, 1.001, "1 in all")


class ShiftMixture(WeightedProposal):
    """Sample X = G + θⱼ with chance pⱼ, and weigh against the whole mixture:

    E f(G) = E[f(X) / Σⱼ pⱼ exp(θⱼ·X − |θⱼ|²/2)]
    """

    shifts: Float[Array, "components dim"]
    weights: Float[Array, " components"]

    def checks(self) -> Iterator[Check]:
        yield finite("shifts", self.shifts)
        yield from weight_checks(self.weights, self.shifts)

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Self:
        require_rows("shifts", self.shifts.shape[-1], shape)
        return self

    def checks_against(self, integrand: Integrand) -> Iterator[Check]:
        return rows_cover("shifts", self.shifts.shape[1], integrand)

    def on(self, integrand: Integrand) -> "ShiftMixture":
        return unchecked(ShiftMixture, shifts=pad_rows(self.shifts.T, integrand).T, weights=self.weights)

    @property
    def log_weight_size(self) -> Float[Array, ""]:
        return matmul(self.weights, (self.shifts**2).sum(axis=1))

    def log_weights(self, integrand: Integrand, points: NoiseSource) -> Float[Array, " size"]:
        # A weight of 0 would have a derivative of NaN.
        chances = self.weights + np.finfo(self.weights.dtype).tiny
        return _log_weights(self.shifts, chances / chances.sum(), points)

    @in_one_stage
    def points(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Points:
        shifts = in_float32(self.shifts)
        chosen, chances = choose_at_random(self.weights, stream, first, size)
        noise, marks = GeneratedNoise(stream, first, integrand.dim, size), jax.nn.one_hot(chosen, len(shifts), axis=0)
        points = shifted_noise(noise, shifts.T, marks)
        return Points.weighted(points, _log_weights(shifts, chances, points))


def _log_weights(shifts: Array, chances: Array, points: NoiseSource) -> Float[Array, " size"]:
    return -log_sum_exp(points.projected(shifts.T) + (log(chances) - (shifts * shifts).sum(axis=1) / 2)[:, None])
