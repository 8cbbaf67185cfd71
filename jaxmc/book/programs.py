"""Pricing the trades of one structure, a batch at a time."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int32

from jaxmc.book.options import Attempt
from jaxmc.book.structures import Structure, as_working_type
from jaxmc.book.valuation import Inputs, Purpose, Valuation, valuation
from jaxmc.core import hardware
from jaxmc.core.programs import stage
from jaxmc.engine.verdict.tolerance import FIRST_LOOK

_MOST_TRADES = 1 << 8
# A batch's normals on one device: about half a second, so that little is lost to a kill and the cores end together.
_CPU_BATCH, _ACCELERATOR_BATCH = 1 << 26, 1 << 33
# The paths that an accelerator needs at once to be busy.
_ACCELERATOR_LOAD = 1 << 20
# What a path costs beside its normals, and the paths to expect of a run to a tolerance.
_OVERHEAD, _TYPICAL_RUN = 8, 1 << 17
# Greeks, and learning when to exercise, each multiply the work by about this.
_DEARER = 32


class BatchProgram:
    """Any number of trades up to `capacity`, in one compiled call that is sharded over this process's devices.

    `work` is about how many normals each is worth.
    """

    def __init__(self, structure: Structure, attempt: Attempt, purpose: Purpose, dim: int, mesh: Mesh | None) -> None:
        self._devices = 1 if mesh is None else mesh.size
        is_capped = attempt.rtol is not None or attempt.atol is not None
        paths = min(attempt.samples, _TYPICAL_RUN) if is_capped else attempt.samples
        work = paths * (dim + _OVERHEAD) * _DEARER ** (("greeks" in purpose) + ("exercise" in dict(structure.fixed)))
        self.work = work
        width, chunk = trades_at_once(dim, paths, "greeks" in purpose)
        batch = (_CPU_BATCH if hardware.on_cpu() else _ACCELERATOR_BATCH) // (work * width)
        self.capacity = self._devices * width * min(max(batch, 1), _MOST_TRADES // width)

        self._ramped = functools.partial(BatchProgram, structure, attempt, "ramped greeks", dim, mesh)
        self._run = functools.partial(_batch, _Kind(structure, purpose), attempt, width, chunk, mesh)

    def __call__(self, trades: Sequence[Inputs]) -> Valuation:
        # Trades are dealt round the devices. The rows after each one's last are filler, which a CPU never prices.
        dealt = np.arange(self.capacity).reshape(-1, self._devices).T
        counts = (dealt < len(trades)).sum(axis=1, dtype=np.int32)
        numbers, keys = zip(*trades, strict=True)
        stacked = jax.tree.map(lambda *rows: as_working_type(rows), *numbers), np.stack(keys)
        results = self._run(counts, rows_of(stacked, dealt.ravel() % len(trades)))
        results = rows_of(jax.device_get(results), np.argsort(dealt.ravel())[: len(trades)])
        if len(again := np.flatnonzero(results.needs_ramp).tolist()):
            ramped = self._ramped()([trades[row] for row in again])
            for rows, own in zip(*map(jax.tree.leaves, (results, ramped)), strict=True):
                rows[again] = own
        return results


class EagerProgram:
    """Trades priced by plain calls. For a method that learns, these compile in a quarter of the time."""

    capacity, work = 4, 0

    def __init__(self, structure: Structure, attempt: Attempt, purpose: Purpose) -> None:
        self._priced = functools.partial(valuation, structure, attempt, purpose)

    def __call__(self, trades: Sequence[Inputs]) -> Valuation:
        results = [self._priced((jax.tree.map(as_working_type, numbers), key)) for numbers, key in trades]
        return jax.tree.map(lambda *rows: np.stack(rows), *results)


def trades_at_once(dim: int, paths: int, with_greeks: bool) -> tuple[int, int | None]:
    """How many trades to vmap together, and the chunk of each if it is not the usual one.

    One fills a CPU's cache, and under vmap each waits for the slowest. Small ones share an accelerator's launches.
    """
    room = hardware.chunk_size(dim, _ACCELERATOR_LOAD)
    if hardware.on_cpu() or paths >= _ACCELERATOR_LOAD:
        return 1, None
    room = hardware.chunk_for_derivatives(room, dim) if with_greeks else room
    chunk = min(room, hardware.chunk_size(dim, min(paths, FIRST_LOOK)))
    return min(room // chunk, _MOST_TRADES), chunk


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Kind:
    structure: Structure
    purpose: Purpose


@stage
def _batch(
    fixed: _Kind, attempt: Attempt, width: int, chunk: int | None, mesh: Mesh | None, counts: Array, inputs: Inputs
) -> Valuation:
    priced = functools.partial(valuation, fixed.structure, attempt, fixed.purpose, chunk_size=chunk)
    run = functools.partial(_first_rows, jax.jit(priced), width)
    if mesh is not None:
        rows = PartitionSpec(mesh.axis_names)
        run = jax.shard_map(run, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    return run(counts, inputs)


def _first_rows(priced: Any, width: int, count: Int32[Array, "1"], inputs: Inputs) -> Valuation:
    """`priced` on the first `count` rows, `width` at a time. The count is traced, so batches of any size are alike."""
    shapes = jax.eval_shape(priced, rows_of(inputs, 0))
    blank = jax.tree.map(lambda shape: jnp.zeros((len(inputs[1]), *shape.shape), shape.dtype), shapes)

    def advance(index: Array, results: Valuation) -> Valuation:
        if width == 1:
            return jax.tree.map(lambda rows, row: rows.at[index].set(row), results, priced(rows_of(inputs, index)))
        places = index * width + jnp.arange(width, dtype=index.dtype)
        return jax.tree.map(
            lambda rows, new: rows.at[places].set(new), results, jax.vmap(priced)(rows_of(inputs, places))
        )

    return lax.fori_loop(np.int32(0), -(-count[0] // width), advance, blank)


def rows_of(tree: Any, places: Any) -> Any:
    return jax.tree.map(lambda array: array[places], tree)
