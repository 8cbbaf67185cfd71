"""The iterations: resample, move, weigh, estimate and update, in one `lax.scan`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxmc.core import hardware
from jaxmc.core.functions import Program
from jaxmc.core.hardware import stored
from jaxmc.core.numerics import sum_rows, working_dtype
from jaxmc.engine.mesh import sharded_stage
from jaxmc.engine.random import Stream
from jaxmc.population import updates
from jaxmc.population.moves import Move, Particles, over_particles
from jaxmc.population.noise import KernelNoise, Words, split, uniforms
from jaxmc.population.resampling import SCHEMES, quantiles
from jaxmc.population.shard import Shard
from jaxmc.population.space import Packed, Space
from jaxmc.population.tally import RatioTally
from jaxmc.population.tempering import CLIMBING_ITERATIONS, COVER_LEAST, COVER_START, Annealing, Climbers, CoverMove
from jaxmc.population.weighting import Cloud, independent_density, proposal


class Plan(NamedTuple):
    """The choices that shape the compiled program."""

    space: Space
    particles: int
    iterations: int
    update: str
    weighting: str
    resampling: str
    normalised: bool


class Task(eqx.Module):
    log_target: Program
    h: Program | None
    initial: Move | None
    """None if the user gave none, or if neither a kernel nor tempering needs its draws."""
    moves: tuple[Move, ...]
    cover: CoverMove | None
    """The kernel that tempering adds after `moves`, or None without tempering."""
    weights: Float[Array, " kernels"]
    floor: Float[Array, ""]


class Faults(NamedTuple):
    """The number of particles so far at which each function gave a value that it must not."""

    log_target: Float[Array, ""]
    kernels: Float[Array, ""]
    h: Float[Array, ""]

    def plus(self, shard: Shard, *flags: Bool[Array, " particles"]) -> "Faults":
        found = jnp.stack([shard.masked(flag, False) for flag in flags])
        return Faults(*(jnp.stack(self) + shard.total(found.astype(working_dtype()))))


class LoopState(NamedTuple):
    cloud: Cloud
    moves: tuple[Move, ...]
    weights: Float[Array, " kernels"]
    faults: Faults
    annealing: Annealing | None = None
    climbers: Climbers | None = None


class Record(NamedTuple):
    """What is kept of an iteration."""

    weights: Float[Array, " kernels"]
    h: RatioTally
    normaliser: RatioTally
    effective_samples: Float[Array, ""]
    perplexity: Float[Array, ""]
    faults: Faults
    temperature: Float[Array, ""] | None = None
    heaviest: Float[Array, ""] | None = None
    """The largest log weight that this iteration would have given to a climber."""


class PopulationRun(NamedTuple):
    records: Packed
    """A `Record` for each iteration."""
    moves: tuple[Move, ...]
    weights: Float[Array, " kernels"]
    particles: Any
    log_weights: Float[Array, " particles"]
    resampled: Any


@sharded_stage
def run(task: Task, words: UInt32[Array, " words"], plan: Plan, mesh: Mesh | None) -> PopulationRun:
    shard = Shard(plan.particles, mesh)
    first, main, last = (stream.key for stream in Stream.split(words, 3))
    state = _start(task, first, plan, shard)
    steps = split(main, plan.iterations), jnp.arange(plan.iterations, 0, -1, dtype=jnp.int32)
    state, records = lax.scan(lambda state, step: _iterate(task, plan, state, *step), state, steps)
    cloud = state.cloud.gathered()
    survivors = shard.gathered(_resample(cloud, last, plan, shard))
    particles, resampled = (plan.space.unflatten(x.T) for x in (cloud.points, survivors))
    return PopulationRun(records, state.moves, state.weights, particles, cloud.log_shares, resampled)


def _start(task: Task, words: Words, plan: Plan, shard: Shard) -> LoopState:
    nowhere, zero = jnp.zeros((plan.space.size, shard.size), working_dtype()), jnp.zeros((), working_dtype())
    faults, weights = Faults(zero, zero, zero), task.weights / task.weights.sum()
    if task.initial is not None:
        points = task.initial.draw(KernelNoise.of(words, plan.space.size, shard), nowhere)
    elif task.cover is not None:
        points, _ = _draw(task.moves, weights, nowhere, *split(words, 2), shard=shard)
    else:
        return LoopState(Cloud(nowhere, nowhere[0], zero, shard), task.moves, weights, faults)

    if task.cover is not None:
        annealing = Annealing.starting_at(points, shard)
        moves = *task.moves, task.cover.around(annealing.reference)
        weights = jnp.append((1 - COVER_START) * weights, COVER_START)
        climbers = Climbers.drawn_from(annealing.reference, split(words, 3)[2])
        return LoopState(
            Cloud.of(points, nowhere[0], shard), moves, weights / weights.sum(), faults, annealing, climbers
        )
    assert task.initial is not None
    log_weights, *flags = _weigh(task, points, task.initial.log_density(nowhere, points))
    faults = faults.plus(shard, *flags, jnp.zeros_like(flags[0]))
    return LoopState(Cloud.of(points, log_weights, shard), task.moves, weights, faults)


def _iterate(task: Task, plan: Plan, state: LoopState, words: Words, left: Int[Array, ""]) -> tuple[LoopState, Packed]:
    """`left` counts the iterations from this one on."""
    (previous, moves, weights, earlier, annealing, climbers), shard = state, state.cloud.shard
    for_origins, for_labels, for_moves = split(words, 3)
    origins = previous.points
    if any(move.markov for move in moves):
        previous = previous.gathered()
        origins = _resample(previous, for_origins, plan, shard)
    points, labels = _draw(moves, weights, origins, for_labels, for_moves, shard)

    log_proposal, credit = proposal(plan.weighting, moves, weights, previous, origins, labels, points)
    log_weights, *flags = _weigh(task, points, log_proposal)
    if annealing is None or climbers is None:
        cloud, arrived, progress = Cloud.of(points, log_weights, shard), True, ()
    else:
        cover = moves[-1]
        assert isinstance(cover, CoverMove)
        restarted = climbers.restarted(task.log_target, annealing.reference, cover.law, split(words, 5)[4])
        climbers = restarted.where((annealing.temperature == 1) & (left >= CLIMBING_ITERATIONS), climbers)
        annealing, cloud = annealing.advance(points, log_weights, log_proposal, shard)
        climbers = climbers.climb(task.log_target, cover.law.scale, split(words, 4)[3])
        at_climbers = climbers.log_targets - independent_density(moves, weights, climbers.points)
        arrived, progress = annealing.temperature == 1, (annealing.temperature, jnp.nanmax(at_climbers))

    importance = jnp.where(cloud.empty, 0, cloud.weights)
    values = points if task.h is None else over_particles(task.h, points)
    # Outside the target's support, h may be anything.
    terms = jnp.where(importance[None] > 0, importance[None] * values, 0)
    faults = earlier.plus(shard, *flags, arrived & ~jnp.isfinite(sum_rows(terms)))
    record = Record(
        weights,
        RatioTally.of(terms, cloud.log_unit, shard, None if plan.normalised else importance),
        RatioTally.of(importance[None], cloud.log_unit, shard),
        cloud.effective_samples,
        cloud.perplexity,
        faults,
        *progress,
    )

    for_weights, for_shapes = updates.scores(plan.update, importance, terms, plan.normalised, shard)
    # On the way to the target, the kernels follow the particles whatever h is.
    for_weights, for_shapes = (jnp.where(arrived, scores, importance) for scores in (for_weights, for_shapes))
    shares, earned = [part * for_shapes for part in credit], shard.total(credit * for_weights[None])
    if annealing is not None:
        # The cover spans all the particles and keeps a weight, which bounds ω where the other kernels fall short.
        shares[-1], earned = importance, earned.at[-1].max(earned[:-1].sum() * COVER_LEAST / (1 - COVER_LEAST))
    moves = tuple(move.refit(points, part, shard) for move, part in zip(moves, shares, strict=True))
    weights = updates.next_weights(weights, earned, task.floor)
    return LoopState(cloud, moves, weights, faults, annealing, climbers), Packed.of(record)


def _draw(
    moves: tuple[Move, ...], weights: Array, origins: Particles, for_labels: Words, for_moves: Words, shard: Shard
) -> tuple[Particles, Int[Array, " particles"]]:
    """A draw of the mixture from each origin, and the kernel that made it."""
    labels = quantiles(weights, uniforms(for_labels, shard), method="compare_all")
    labels = jnp.minimum(labels, len(moves) - 1)
    noise = KernelNoise.of(for_moves, len(origins), shard)
    points = hardware.materialise(
        lambda: lax.select_n(jnp.broadcast_to(labels, origins.shape), *(move.draw(noise, origins) for move in moves)),
        origins.shape,
        origins.dtype,
    )
    return points, labels


def _weigh(task: Task, points: Particles, log_proposal: Float[Array, " particles"]) -> tuple[Array, Array, Array]:
    """The log weights for the target, and the particles at which the target and the kernels are at fault."""
    log_target = stored(over_particles(task.log_target, points)[0])
    bad_kernel = jnp.isnan(log_proposal) | ((log_proposal == -jnp.inf) & (log_target > -jnp.inf))
    bad_target = ~(log_target < jnp.inf) & ~bad_kernel
    weightless = bad_target | bad_kernel | (log_target == -jnp.inf)
    return jnp.where(weightless, -jnp.inf, log_target - log_proposal), bad_target, bad_kernel


def _resample(cloud: Cloud, words: Words, plan: Plan, shard: Shard) -> Particles:
    """This device's shard of the survivors of a whole cloud."""
    return cloud.points[:, SCHEMES[plan.resampling](words, cloud.weights, shard)]
