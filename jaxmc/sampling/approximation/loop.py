"""The recursion θ ← θ − γ U(θ, X), and the adaptive estimate beside it, in one `lax.scan`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int32

from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.elementary import exp
from jaxmc.core.functions.program import Program, UserFunction, program_on_trees
from jaxmc.core.numerics import working_dtype
from jaxmc.engine.mesh import map_paths, sharded_stage
from jaxmc.engine.random import Stream
from jaxmc.engine.sampler import Draws
from jaxmc.engine.summary import Summary
from jaxmc.sampling.approximation.averaging import window_average
from jaxmc.sampling.approximation.objective import Objective
from jaxmc.sampling.approximation.truncation import random_truncation

# γₙ = gain / (n + 1)^_DECAY. Averaging needs an exponent under 1, and without it anything much smaller stays noisy.
_DECAY = 0.95
# Draws are summarised a block at a time, which costs as much as a small batch.
_BLOCK = 1 << 12
_MOST_ROWS = 1 << 10
_MOST_REMEMBERED = 1 << 22
# The running sum of H − ξ is a Brownian bridge. It strays this many standard errors once in 10⁴ runs at worst.
_STRAYED = 4.0
_CHECKPOINTS = 16


class TracedOptimiser(eqx.Module):
    """A user's Optax transformation as of this call. Its state is a list of arrays."""

    start: Program
    step: Program

    def init(self, params: Any) -> Any:
        return self.start.results(params)

    def update(self, updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        move, *state = self.step.results(updates, *state, params)
        return move, state


@jax.numpy_dtype_promotion("standard")  # Optax mixes integers with floats.
def traced_rule(rule: Any, size: int) -> Program | TracedOptimiser:
    """A schedule, or an Optax transformation of a θ of that size."""
    if callable(rule):
        return UserFunction("gain", rule).trace(jax.ShapeDtypeStruct((), np.int32))
    theta = jax.ShapeDtypeStruct((size,), working_dtype())
    start, state = program_on_trees(rule.init, theta)
    return TracedOptimiser(start, program_on_trees(rule.update, theta, state, theta)[0])


class Recursion(eqx.Module):
    """The settings of a run of `steps` updates."""

    gain: Float[Array, ""] | None
    rule: Program | TracedOptimiser | None
    """A schedule or an Optax transformation, in place of `gain`. With neither, the objective brings its own."""
    radius: Float[Array, ""]
    window: Float[Array, ""] | None
    batch: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    estimates: bool = eqx.field(static=True)

    @property
    def is_tuned(self) -> bool:
        return self.gain is not None or self.rule is not None

    def schedule(self, count: Any) -> Array:
        if isinstance(self.rule, Program):
            return self.rule(count)
        return (1.0 if self.gain is None else self.gain) * (count + 2).astype(self.radius.dtype) ** -_DECAY

    def optimiser(self, objective: Objective, size: int) -> optax.GradientTransformationExtraArgs:
        if isinstance(self.rule, TracedOptimiser):
            descent = optax.GradientTransformation(self.rule.init, self.rule.update)
        else:
            descent = optax.sgd(self.schedule) if self.is_tuned else objective.own_gain(self.batch)

        def spoil_if_barred(move: Any, theta: Any) -> Array:
            return jnp.where(objective.admits(theta + move), move, np.nan)

        links = [optax.chain(descent, optax.stateless(spoil_if_barred)), random_truncation(self.radius)]
        if self.window is not None:
            links.append(window_average(self.schedule, self.window, max(min(self.steps, _MOST_REMEMBERED // size), 1)))
        return optax.chain(*links)


class Iterates(NamedTuple):
    """The parameter that the estimate would use next, at evenly spaced points of the run. The last is the end."""

    parameters: Float[Array, "rows k"]
    resets: Int32[Array, " rows"]
    paths: Int32[Array, " rows"]


class Approximation(NamedTuple):
    iterates: Iterates
    summary: Summary | None
    settled: Bool[Array, ""]


def whole_steps(paths: int, batch: int) -> int:
    """The fewest updates that cover `paths` and fill whole blocks."""
    steps = -(-paths // batch)
    most = min(max(_BLOCK // batch, 1), steps)
    return min(-(-steps // size) * size for size in range(-(-most // 2), most + 1))


def _steps_per_block(steps: int, batch: int) -> int:
    return next(size for size in range(max(_BLOCK // batch, 1), 0, -1) if steps % size == 0)


@sharded_stage
def approximate(
    objective: Objective, recursion: Recursion, start: Array, stream: Stream, width: int, mesh: Mesh | None
) -> Approximation:
    """`width` is the size of a row of the iterates once it is reported, and limits their number."""
    batch, steps = recursion.batch, recursion.steps
    optimiser = recursion.optimiser(objective, len(start))
    stride = -(-steps // max(min(_MOST_ROWS, _MOST_REMEMBERED // width), 2))
    rows = -(-steps // stride)

    def in_use(theta: Array, state: Any) -> Array:
        return theta if recursion.window is None else state[-1].average

    def update(carry: tuple[Array, Any, Iterates], step: Array) -> tuple[Any, Draws | None]:
        theta, state, iterates = carry
        first = step.astype(jnp.uint32) * np.uint32(batch + batch % 2)

        def over_batch(simulate: Any, at: Array) -> Any:
            return map_paths(lambda i, size: simulate(at, stream, Count.of_word(first + i), size), batch, batch, mesh)

        probe, draws = objective.probe(theta, over_batch(objective.observe, theta)), None
        if recursion.estimates:
            shared = probe.draws if recursion.window is None else None
            draws = over_batch(objective.draws, in_use(theta, state)) if shared is None else shared
        gradient = probe.gradient * exp(probe.log_unit) / batch if recursion.is_tuned else probe.gradient
        extra = {} if recursion.is_tuned else {"probe": probe}
        with jax.numpy_dtype_promotion("standard"):  # Optax's own optimisers and schedules need it.
            move, state = optimiser.update(gradient, state, theta, **extra)
        theta = theta + jnp.asarray(move, theta.dtype)
        latest = Iterates(in_use(theta, state), state[1].resets, (step + 1) * batch)  # pyright: ignore
        iterates = jax.tree.map(lambda table, row: table.at[step // stride].set(row), iterates, latest)
        return (theta, state, iterates), draws

    def run_block(carry: tuple[Any, Summary], block: Array) -> tuple[Any, Array | None]:
        inner, draws = lax.scan(update, carry[0], block)
        if draws is None:
            return (inner, carry[1]), None
        part, sums = _summarise(jax.tree.map(lambda x: x.reshape(1, -1), draws))
        # The first draws come from a θ that is still far off. They widen the error bar, but are no sign of a tail.
        part = part._replace(peaks=jnp.where(block[-1] >= steps // 4, part.peaks, 0))
        return (inner, carry[1].merge(part)), sums

    counts = jnp.zeros(rows, jnp.int32)
    initial = start, optimiser.init(start), Iterates(jnp.zeros((rows, len(start)), start.dtype), counts, counts)
    blocks = jnp.arange(steps, dtype=jnp.int32).reshape(-1, _steps_per_block(steps, batch))
    ((_, _, iterates), summary), sums = lax.scan(run_block, (initial, Summary.empty()), blocks)
    # Resets are finite in number. One late in the run means that the gain is still throwing θ about.
    settled = iterates.resets[-1] == iterates.resets[(rows - 1) * 3 // 4]
    if sums is None:
        return Approximation(iterates, None, settled)
    return Approximation(iterates, summary, settled & ~_strays(sums, summary, blocks.shape[1] * batch))


def _checkpoints(size: int) -> np.ndarray:
    """Which of a block's draws come before each checkpoint."""
    return np.arange(size)[None] < np.ceil(np.arange(1, _CHECKPOINTS + 1) * size / _CHECKPOINTS)[:, None]


def _summarise(draws: Draws) -> tuple[Summary, Float[Array, " checkpoints"]]:
    """A block's summary, and its sums up to each checkpoint over its size."""
    size = draws.payoff.shape[1]
    capacity = max(hardware.power_of_two(size), hardware.MIN_CHUNK) - size
    padded = jax.tree.map(lambda x: jnp.pad(x, [(0, 0), (0, capacity)]), draws)
    sums = jnp.where(_checkpoints(size), draws.weigh(draws.payoff) / size, 0).sum(axis=1)
    return Summary.of(padded, Count.of(0), jnp.uint32(size)), sums


def _strays(sums: Float[Array, "blocks checkpoints"], summary: Summary, size: int) -> Bool[Array, ""]:
    """Whether the draws' mean changed along the run, as it seems to once θ is where no path pays."""
    moments, dtype = summary.moments, sums.dtype
    excess = sums / summary.scale - moments.mean * _checkpoints(size).mean(axis=1).astype(dtype)[None]
    bridge = excess + (jnp.cumsum(excess[:, -1]) - excess[:, -1])[:, None]
    rounding = 64 * np.finfo(dtype).eps * len(sums) * moments.magnitude
    return jnp.abs(bridge).max() > _STRAYED * jnp.sqrt(moments.variance * (len(sums) / size)) + rounding
