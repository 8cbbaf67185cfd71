"""The iterations: resample, move, weigh, estimate and update, in one `lax.scan`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, UInt32

from jaxmc.core import hardware
from jaxmc.core.functions import Program
from jaxmc.core.hardware import stored
from jaxmc.core.numerics import sum_rows, working_dtype
from jaxmc.engine.mesh import sharded_jit
from jaxmc.engine.random import Stream
from jaxmc.population import updates
from jaxmc.population.moves import Move, Points, over_particles
from jaxmc.population.noise import Noise, Words, split, uniforms
from jaxmc.population.resampling import SCHEMES, quantiles
from jaxmc.population.shard import Share
from jaxmc.population.space import Packed, Space
from jaxmc.population.tally import Tally
from jaxmc.population.weighting import Cloud, proposal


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
    """None if no kernel looks at the previous particles."""
    moves: tuple[Move, ...]
    weights: Float[Array, " kernels"]
    floor: Float[Array, ""]


class Faults(NamedTuple):
    """The number of particles so far at which each function gave a value that it must not."""

    log_target: Float[Array, ""]
    kernels: Float[Array, ""]
    h: Float[Array, ""]

    def plus(self, share: Share, *flags: Bool[Array, " particles"]) -> "Faults":
        found = jnp.stack([share.masked(flag, False) for flag in flags])
        return Faults(*(jnp.stack(self) + share.total(found.astype(working_dtype()))))


class State(NamedTuple):
    cloud: Cloud
    moves: tuple[Move, ...]
    weights: Float[Array, " kernels"]
    faults: Faults


class Record(NamedTuple):
    """What is kept of an iteration."""

    weights: Float[Array, " kernels"]
    h: Tally
    normaliser: Tally
    effective_samples: Float[Array, ""]
    perplexity: Float[Array, ""]
    faults: Faults


class Run(NamedTuple):
    records: Packed
    """A `Record` for each iteration."""
    moves: tuple[Move, ...]
    weights: Float[Array, " kernels"]
    particles: Any
    log_weights: Float[Array, " particles"]
    resampled: Any


@sharded_jit(operands=2)
def run(task: Task, words: UInt32[Array, " words"], plan: Plan, mesh: Mesh | None) -> Run:
    share = Share(plan.particles, mesh)
    first, main, last = (stream.key for stream in Stream.split(words, 3))
    cloud, faults = _start(task, first, plan, share)
    state = State(cloud, task.moves, task.weights / task.weights.sum(), faults)
    state, records = lax.scan(lambda *step: _iterate(task, plan, *step), state, split(main, plan.iterations))
    cloud = state.cloud.gathered()
    survivors = share.gathered(_resample(cloud, last, plan, share))
    particles, resampled = (plan.space.unflatten(x.T) for x in (cloud.points, survivors))
    return Run(records, state.moves, state.weights, particles, cloud.log_shares, resampled)


def _start(task: Task, words: Words, plan: Plan, share: Share) -> tuple[Cloud, Faults]:
    nowhere, zero = jnp.zeros((plan.space.size, share.size), working_dtype()), jnp.zeros((), working_dtype())
    faults = Faults(zero, zero, zero)
    if task.initial is None:
        return Cloud(nowhere, nowhere[0], zero, share), faults
    points = task.initial.draw(Noise.of(words, plan.space.size, share), nowhere)
    cloud, *flags = _weigh(task, points, task.initial.log_density(nowhere, points), share)
    return cloud, faults.plus(share, *flags, jnp.zeros_like(flags[0]))


def _iterate(task: Task, plan: Plan, state: State, words: Words) -> tuple[State, Packed]:
    (previous, moves, weights, earlier), share = state, state.cloud.share
    for_origins, for_labels, for_moves = split(words, 3)
    origins = previous.points
    if task.initial is not None:
        previous = previous.gathered()
        origins = _resample(previous, for_origins, plan, share)
    labels = quantiles(weights, uniforms(for_labels, share), method="compare_all")
    labels = jnp.minimum(labels, len(moves) - 1)
    noise = Noise.of(for_moves, plan.space.size, share)
    points = hardware.materialise(
        lambda: lax.select_n(jnp.broadcast_to(labels, origins.shape), *(move.draw(noise, origins) for move in moves)),
        origins.shape,
        origins.dtype,
    )

    log_proposal, credit = proposal(plan.weighting, moves, weights, previous, origins, labels, points)
    cloud, *flags = _weigh(task, points, log_proposal, share)

    importance = jnp.where(cloud.empty, 0, cloud.weights)
    values = points if task.h is None else over_particles(task.h, points)
    # Outside the target's support, h may be anything.
    terms = jnp.where(importance[None] > 0, importance[None] * values, 0)
    faults = earlier.plus(share, *flags, ~jnp.isfinite(sum_rows(terms)))
    record = Record(
        weights,
        Tally.of(terms, cloud.log_unit, share, None if plan.normalised else importance),
        Tally.of(importance[None], cloud.log_unit, share),
        cloud.effective_samples,
        cloud.perplexity,
        faults,
    )

    for_weights, for_shapes = updates.scores(plan.update, importance, terms, plan.normalised, share)
    moves = tuple(move.refit(points, part * for_shapes, share) for move, part in zip(moves, credit, strict=True))
    weights = updates.next_weights(weights, credit * for_weights[None], task.floor, share)
    return State(cloud, moves, weights, faults), Packed.of(record)


def _weigh(
    task: Task, points: Points, log_proposal: Float[Array, " particles"], share: Share
) -> tuple[Cloud, Array, Array]:
    """The weighted particles, and those at which the target and the kernels are at fault."""
    log_target = stored(over_particles(task.log_target, points)[0])
    bad_kernel = jnp.isnan(log_proposal) | ((log_proposal == -jnp.inf) & (log_target > -jnp.inf))
    bad_target = ~(log_target < jnp.inf) & ~bad_kernel
    weightless = bad_target | bad_kernel | (log_target == -jnp.inf)
    cloud = Cloud.of(points, jnp.where(weightless, -jnp.inf, log_target - log_proposal), share)
    return cloud, bad_target, bad_kernel


def _resample(cloud: Cloud, words: Words, plan: Plan, share: Share) -> Points:
    """This device's share of the survivors of a whole cloud."""
    return cloud.points[:, SCHEMES[plan.resampling](words, cloud.weights, share)]
