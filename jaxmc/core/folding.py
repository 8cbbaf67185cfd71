"""A fold in stages: one program takes a block of steps, and how many of them are real is data."""

import itertools
import math
from collections.abc import Callable
from typing import Any, Protocol, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from jaxmc.core import hardware
from jaxmc.core.checks import replaced, unchecked
from jaxmc.core.module import FastModule
from jaxmc.core.noise import Blocks
from jaxmc.core.numerics import padded, row_of, with_row, working_dtype
from jaxmc.core.programs import host_stage, stage
from jaxmc.core.threads import scan_in_threads
from jaxmc.core.tracing import is_traced


class Fold(Protocol):
    """As in `Integrand`."""

    @property
    def drivers(self) -> int: ...

    def start(self, paths: int) -> Any: ...

    def step(self, state: Any, row: Any, noise: Array) -> Any: ...

    def finish(self, state: Any) -> Array: ...


class StepTable(FastModule):
    """A pytree of arrays with a row per step, packed into one table, since a program pays for each argument."""

    table: Float[Array, "steps columns"]
    count: Int32[Array, ""]
    """The rows that are real."""
    layout: Any = eqx.field(static=True)

    @classmethod
    def of(cls, rows: Any, steps: int) -> Self:
        leaves, structure = jax.tree.flatten(rows)
        xp, dtype = jnp if is_traced(leaves) else np, working_dtype()
        columns = [
            xp.zeros((steps, 0), dtype),
            *(xp.asarray(leaf, dtype).reshape(steps, math.prod(leaf.shape[1:])) for leaf in leaves),
        ]
        layout = structure, tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)
        return unchecked(cls, table=xp.concatenate(columns, axis=1), count=np.int32(steps), layout=layout)

    def part(self, first: int, stop: int, capacity: int) -> Self:
        """Those rows, padded to `capacity` rows."""
        rows = self.table[first:stop]
        return replaced(self, table=padded(rows, capacity), count=np.int32(len(rows)))

    def unpacked(self, row: Float[Array, " columns"]) -> Any:
        structure, shapes = self.layout
        ends = np.cumsum([0, *(math.prod(shape) for shape, _ in shapes)]).tolist()
        parts = (lax.slice(row, (start,), (end,)) for start, end in itertools.pairwise(ends))
        leaves = (
            lax.convert_element_type(lax.reshape(part, shape), dtype)
            for part, (shape, dtype) in zip(parts, shapes, strict=True)
        )
        return jax.tree.unflatten(structure, leaves)

    def row(self, index: Any) -> Any:
        return self.unpacked(row_of(self.table, index))


def normals_of_step(noise: Array, drivers: int) -> Float[Array, "drivers paths"]:
    """Noise may come in float32. It is widened a step at a time, which halves the traffic to memory."""
    normals = noise.reshape(drivers, -1)
    # Taking single drivers straight out of the whole array of noise can defeat vectorisation.
    return (hardware.stored(normals) if drivers > 1 and noise.ndim == 1 else normals).astype(working_dtype())


def fold_in_stages(fold: Fold, rows: Any, noise: Blocks) -> Float[Array, "*outputs paths"]:
    steps, block = noise.dim // fold.drivers, noise.block // fold.drivers
    schedule = StepTable.of(rows, steps)
    if steps == block == 1:
        return _in_one_step(fold, schedule, noise.tables[0])
    # A state for each path would take longer to copy to an accelerator than to step.
    state = started(fold, noise.paths) if hardware.on_cpu() else _started_like(fold, noise.tables[0])
    values = None
    for first, table in zip(range(0, steps, block), noise.tables, strict=True):
        state, values = _advanced(
            fold, state, schedule.part(first, first + block, block), table, np.bool_(first + block >= steps)
        )
    return cast(Array, values)


@host_stage
def started(fold: Fold, paths: int) -> Any:
    return fold.start(paths)


@stage
def _started_like(fold: Fold, noise: Array) -> Any:
    return fold.start(noise.shape[1])


@stage
def _in_one_step(fold: Fold, schedule: StepTable, noise: Array) -> Array:
    state = fold.start(noise.shape[1])
    return fold.finish(fold.step(state, schedule.unpacked(schedule.table[0]), normals_of_step(noise, fold.drivers)))


@stage
def _advanced(fold: Fold, state: Any, schedule: StepTable, noise: Array, is_last: Any) -> tuple[Any, Array]:
    state = _run_paths(fold, state, schedule, noise)
    return state, when(is_last, lambda: fold.finish(state)) if hardware.on_cpu() else fold.finish(state)


def when(condition: Array, compute: Callable[[], Any]) -> Any:
    """`compute()`, or zeros of the same shapes."""
    compute = jax.jit(compute)  # It is then traced only once.
    shapes = compute.eval_shape()
    return lax.cond(condition, compute, lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))


def run_steps(fold: Fold, state: Any, schedule: StepTable, noise: Float[Array, "rows paths"]) -> Any:
    """The state after the schedule's real rows."""
    by_step = noise.reshape(len(schedule.table), -1)

    def advance(index: Array, state: Any) -> Any:
        return fold.step(state, schedule.row(index), normals_of_step(row_of(by_step, index), fold.drivers))

    return lax.fori_loop(np.int32(0), schedule.count, advance, state)


def _run_paths(fold: Fold, state: Any, schedule: StepTable, noise: Float[Array, "rows paths"]) -> Any:
    """The same, with a path to each of a GPU's threads."""
    if hardware.on_cpu():
        return run_steps(fold, state, schedule, noise)

    def advance(state: Any, step: tuple[Array, Array]) -> Any:
        return fold.step(state, schedule.unpacked(step[0]), step[1].astype(working_dtype()))

    rows = schedule.table, noise.reshape(len(schedule.table), -1, noise.shape[1])
    return scan_in_threads(advance, state, rows, noise.shape[1], schedule.count)


class PaddedFold(FastModule):
    """A whole fold, padded to more steps than it takes so that one derivative's program serves every level."""

    fold: Fold
    schedule: StepTable
    is_reversed: bool = eqx.field(static=True, default=True)
    """Whether it is differentiated in reverse mode, and otherwise in forward mode."""

    @property
    def dim(self) -> int:
        return len(self.schedule.table) * self.fold.drivers

    def seeded(self, words: Array) -> Self:
        return replaced(self, fold=cast(Any, self.fold).seeded(words))

    def __call__(self, noise: Float[Array, "dim paths"]) -> Float[Array, "*outputs paths"]:
        if len(self.schedule.table) == 1:
            return _in_one_step(self.fold, self.schedule, noise)
        run = _run_reversibly if self.is_reversed else _run_paths
        return self.fold.finish(run(self.fold, self.fold.start(noise.shape[1]), self.schedule, noise))


def in_forward_mode(tree: Any) -> Any:
    def is_fold(node: Any) -> bool:
        return isinstance(node, PaddedFold)

    return jax.tree.map(
        lambda node: replaced(node, is_reversed=False) if is_fold(node) else node, tree, is_leaf=is_fold
    )


# JAX cannot reverse a loop whose length is data. So keep each state, and pull back through one step at a time.
_run_reversibly = jax.custom_vjp(_run_paths)


def _forward(fold: Fold, start: Any, schedule: StepTable, noise: Array) -> tuple[Any, Any]:
    by_step = noise.reshape(len(schedule.table), -1)

    def advance(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state, states = carry
        states = with_row(states, state, index)
        return _stepped(fold, state, schedule, row_of(schedule.table, index), row_of(by_step, index)), states

    blank = jax.tree.map(lambda leaf: jnp.zeros((len(by_step), *leaf.shape), leaf.dtype), start)
    end, states = lax.fori_loop(np.int32(0), schedule.count, advance, (start, blank))
    return end, (fold, states, schedule, by_step)


def _backward(kept: Any, cotangent: Any) -> tuple[Any, ...]:
    fold, states, schedule, by_step = kept
    numbers, rest = eqx.partition(fold, eqx.is_inexact_array)

    def retreat(done: Array, carry: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
        (in_state, in_numbers, in_table), index = carry, schedule.count - 1 - done
        state, flags = eqx.partition(row_of(states, index), eqx.is_inexact_array)

        def step(numbers: Any, state: Any, row: Array) -> Any:
            after = _stepped(
                eqx.combine(numbers, rest), eqx.combine(state, flags), schedule, row, row_of(by_step, index)
            )
            return eqx.filter(after, eqx.is_inexact_array)

        own, in_state, in_row = jax.vjp(step, numbers, state, row_of(schedule.table, index))[1](in_state)
        return in_state, jax.tree.map(jnp.add, in_numbers, own), with_row(in_table, in_row, index)

    start = eqx.filter(cotangent, eqx.is_inexact_array), *jax.tree.map(jnp.zeros_like, (numbers, schedule.table))
    in_state, in_numbers, in_table = lax.fori_loop(np.int32(0), schedule.count, retreat, start)
    return in_numbers, in_state, replaced(schedule, table=in_table, count=None), None


@jax.jit  # Both passes then share its trace.
def _stepped(fold: Fold, state: Any, schedule: StepTable, row: Array, noise: Array) -> Any:
    return fold.step(state, schedule.unpacked(row), normals_of_step(noise, fold.drivers))


_run_reversibly.defvjp(_forward, _backward)
