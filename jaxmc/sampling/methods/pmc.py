"""Population Monte Carlo over constant drifts, streaming on the engine."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxmc.core import hardware
from jaxmc.core.checks import (
    Check,
    Numbers,
    as_count,
    as_numbers,
    finite,
    non_negative,
    positive,
    refuse,
    replaced,
    unchecked,
)
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, scan
from jaxmc.core.elementary import exp, log
from jaxmc.core.integrand import Integrand
from jaxmc.core.numerics import log_sum_exp, matmul, mix, normalised, pick_rows, safe_sqrt
from jaxmc.core.results.history import History
from jaxmc.engine.jobs import Job
from jaxmc.engine.random import Stream
from jaxmc.engine.random.labels import MOST_STAGES
from jaxmc.engine.random.source import GeneratedNoise, shifted_noise
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Draws, Sampler
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.evidence import PilotEvidence
from jaxmc.sampling.base import Budget, Learned, Learner, Streams
from jaxmc.sampling.geometry.basis import constant_drift
from jaxmc.sampling.geometry.components import Components
from jaxmc.sampling.pilot.stages import Pilot, Pool, StageLaw, wide_spread
from jaxmc.sampling.proposals.shift import in_float32
from jaxmc.sampling.proposals.shift_mixture import ShiftMixture, choose_at_random

_MOST_DRIFTS = 1 << 10
# No iteration counts this many times another, which may look imprecise only because it alone hit a rare region.
_MOST_FAVOUR = 6
_MOST_WIDE_PATHS = 1 << 11
# The paths of an iteration in a run to a tolerance, which then goes on with the last weights.
_OPEN_ITERATION = 1 << 13


class PMC(Learner):
    """Sample from a mixture of drifts of the Brownian motions, and move its weights to the least variance.

        αⱼ ← Σᵢ (ωᵢ fᵢ)² P(drift j | path i) / Σᵢ (ωᵢ fᵢ)²

    The unnormalised update (8) of Douc, Guillin, Marin and Robert, "Minimum variance importance sampling via
    Population Monte Carlo". The value is their cumulated estimator, and `history` has each iteration's own.

    Args:
        drifts: each is added to every Brownian motion, per year; or a matrix with a row per drift and a column per
            Brownian motion. In `expectation` a drift shifts every coordinate.
        iterations: `samples` is split evenly over them, rounded up to an even number each.
        weights: the first weights, scaled to add up to 1. By default they are equal.

    Example:
        >>> import jax, jaxmc as mc
        >>> model, caplet = mc.CIR(0.08, 0.2, 0.08, 0.02), mc.Caplet(0.09, 1.0, 1000.0)
        >>> result = mc.price(model, caplet, key=jax.random.key(0), samples=10**5, steps=299, method=mc.PMC())
        >>> [round(weight, 2) for weight in result.history.weights[-1].tolist()]
        [0.0, 0.0, 1.0]
    """

    drifts: Float[Array, "components *drivers"]
    weights: Float[Array, " components"]
    iterations: int = eqx.field(static=True)
    _size: int = eqx.field(static=True, repr=False)

    def __init__(
        self, drifts: Numbers = (0.0, 1.0, 2.0), iterations: int = 10, *, weights: Numbers | None = None
    ) -> None:
        self.drifts = as_numbers("drifts", drifts, 1, 2)
        self.weights = as_numbers("weights", np.ones(len(self.drifts)) if weights is None else weights, 1)
        self.iterations = as_count("iterations", iterations, 1, MOST_STAGES)
        self._size = 0

    def checks(self) -> Iterator[Check]:
        if len(self.drifts) > _MOST_DRIFTS:
            refuse("drifts", f"at most {_MOST_DRIFTS:,} in number", len(self.drifts))
        if len(self.weights) != len(self.drifts):
            refuse("weights", f"of length {len(self.drifts)}, one for each drift", len(self.weights))
        yield finite("drifts", self.drifts)
        yield non_negative("weights", self.weights)
        yield positive("weights", self.weights.sum())._replace(quantity="their sum is")

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Self:
        if self.drifts.shape[1:] not in ((), shape[1:]):
            refuse("drifts", f"a list, or a matrix with a column for each of {shape[1]} drivers", self.drifts.shape)
        pairs = -(-budget.samples // (2 * self.iterations))
        if budget.is_cap:
            pairs = max(min(budget.samples // self.iterations, _OPEN_ITERATION) // 2, 1)
        return replaced(self, _size=2 * pairs)

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        xp, count = array_library(self, integrand, streams), len(self.drifts)
        drifts, roots = (
            xp.broadcast_to(self.drifts.reshape(count, -1), (count, integrand.drivers)),
            safe_sqrt(integrand.durations),
        )
        shifts = (drifts[:, None] * roots[None, :, None]).reshape(count, -1)
        chunk = hardware.chunk_between_barriers(runner.chunk, self._size)

        def iterate(weights: Array, number: Array) -> tuple[Array, Any]:
            mixture = _Drifting(roots, Components(drifts, weights))
            job = _Iteration(integrand, mixture, streams.pilot.stage(number), chunk)
            halves, log_credits = runner.run(job, Count.of(self._size))
            credits = normalised(log_credits)
            return xp.where(credits.sum() > 0, credits, weights), (weights, halves)

        start = xp.asarray(self.weights / self.weights.sum())
        # Every core waits while the host is between iterations, so all that can be left until afterwards is.
        weights, (used, halves) = scan(xp, iterate, start, np.arange(self.iterations, dtype=np.uint32))
        history = History(used, *_means_and_variances(*halves))
        paths, proposal = self._size * self.iterations, unchecked(ShiftMixture, shifts=shifts, weights=weights)
        wide_paths = min(max(hardware.power_of_two(paths / 64), hardware.MIN_CHUNK), _MOST_WIDE_PATHS)
        pilot = Pilot(integrand, (constant_drift(integrand),), streams.pilot, wide_paths, runner)
        evidence = _evidence(pilot, Components(pilot.bases[0].project(shifts.T).T, history.weights.mean(axis=0)))
        return Learned(proposal, Count.of(wide_paths), history, evidence, _cumulated(halves, paths), paths)


def _evidence(pilot: Pilot, used: Components) -> PilotEvidence:
    """One wide stage, to tell whether the drifts have left a region out. It has no part in the estimate."""
    xp, origin = array_library(used, pilot.stream), 0 * used.centres[0]
    pool = Pool.of(
        [pilot.draw(xp.zeros((), np.uint32), StageLaw(Components.single(origin), origin + wide_spread(len(origin))))]
    )
    return pool.evidence(used)


class _IterationTally(NamedTuple):
    halves: tuple[Summary, Summary]
    """Of the even paths and of the odd."""
    log_credits: Float[Array, " components"]

    def merge(self, other: "_IterationTally") -> "_IterationTally":
        first, second = (ours.merge(theirs) for ours, theirs in zip(self.halves, other.halves, strict=True))
        return _IterationTally(
            (first, second), array_library(self, other).logaddexp(self.log_credits, other.log_credits)
        )


class _Drifting(Sampler):
    """A `ShiftMixture` of constant drifts. Their weights depend on a path through one sum per driver alone."""

    column: Float[Array, " steps"]
    components: Components

    def draw_with_parts(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> tuple[Draws, Array]:
        """The draws, and the logarithm of each component's part in the density at each."""
        column, centres = in_float32(self.column), in_float32(self.components.centres)
        chosen, chances = choose_at_random(self.components.weights, stream, first, size)
        noise = GeneratedNoise(stream, first, integrand.dim, size)
        points = shifted_noise(noise, column[:, None], pick_rows(centres, chosen))
        sums = points.projected(column[:, None])
        offsets = log(chances) - matmul(column, column) * (centres * centres).sum(axis=1) / 2
        log_parts = mix(centres, sums) + offsets[:, None]
        log_density = log_sum_exp(log_parts)
        return Draws.weighted(integrand(points), -log_density), log_parts - log_density[None]


class _Iteration(Job):
    def empty(self) -> _IterationTally:
        assert isinstance(self.sampler, _Drifting)
        return _IterationTally(
            (Summary.empty(), Summary.empty()), jnp.full_like(self.sampler.components.weights, -np.inf)
        )

    def tally(self, first: Count, size: UInt32[Array, ""]) -> _IterationTally:
        assert isinstance(self.sampler, _Drifting)
        assert isinstance(self.integrand, Integrand)
        draws, log_parts = self.sampler.draw_with_parts(self.integrand, self.stream, first, self.chunk)
        pairs = jax.tree.map(lambda row: row.reshape(1, -1, 2), draws)
        even, odd = (
            Summary.of(jax.tree.map(lambda x, i=i: x[..., i], pairs), Count.of_word(first.low // 2), size // 2)
            for i in range(2)
        )
        scale = jnp.maximum(even.scale, odd.scale)
        values = jnp.where(jnp.arange(self.chunk, dtype=size.dtype) < size, draws.weigh(draws.payoff)[0] / scale, 0)
        return _IterationTally((even, odd), log(matmul(exp(log_parts), values * values)) + 2 * log(scale))


def _means_and_variances(even: Summary, odd: Summary) -> tuple[Array, Array]:
    """Of each iteration, from its two halves."""
    xp = array_library(even, odd)
    scale = xp.maximum(even.scale, odd.scale)
    ratios = xp.stack([even.scale, odd.scale]) / scale[None]
    means, variances = (xp.stack([half.averages.high[:, i] for half in (even, odd)]) * ratios for i in range(2))
    variance = (variances * ratios).mean(axis=0) + (means[0] - means[1]) ** 2 / 4
    return means.mean(axis=0) * scale, variance * scale * scale


def _cumulated(halves: tuple[Summary, Summary], paths: int) -> Summary:
    """Weigh the iterations by their precisions, as section 4 of the paper does, but without its bias.

    A variance rises and falls with the estimate from the same paths, so each half is weighed by the other's. And it is
    taken relative to the mean size, lest an iteration that missed the payoff look precise.
    """
    xp = array_library(halves)

    def weights_from(half: Summary) -> Array:
        _, variance, magnitude, *_ = half.averages.high.T
        precision = magnitude**2 / (
            variance + (np.finfo(variance.dtype).eps * magnitude) ** 2 + np.finfo(variance.dtype).tiny
        )
        precision = xp.maximum(precision, precision.max() / _MOST_FAVOUR + 1 / paths)
        return precision / precision.sum() / 2

    parts = jax.tree.map(lambda even, odd: xp.concatenate([even, odd]), *halves)
    return Summary.blended(parts, xp.concatenate([weights_from(half) for half in halves[::-1]]), Count.of(paths))
