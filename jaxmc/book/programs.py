"""Pricing the trades of one structure: by a plain call each, or many cheap ones in one compiled program."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmc.book.options import Attempt
from jaxmc.book.structures import Structure, as_working_type
from jaxmc.book.valuation import REFUSED, Inputs, Purpose, Valuation, valuation
from jaxmc.core import hardware
from jaxmc.core.errors import ArgumentError
from jaxmc.core.numerics import take_rows
from jaxmc.core.programs import stage
from jaxmc.core.results.status import Status
from jaxmc.core.tracing import fetched
from jaxmc.engine.verdict.tolerance import FIRST_LOOK
from jaxmc.finance.pricing import Pricing
from jaxmc.sampling.methods.scouted import ScoutedSobol
from jaxmc.sampling.proposals.crude import Crude
from jaxmc.sampling.proposals.sobol import Sobol

# A batch holds at most so many trades, which bounds the filler in a program's last batch.
_MOST_TRADES = 1 << 8
# A batch's work, in normals: about half a second, so that little is lost to a kill and the cores end together.
_CPU_BATCH, _ACCELERATOR_BATCH = 1 << 26, 1 << 33
# The Python of a plain call takes about as long as this share of a batch.
_CALL_SHARE = 1 / 64
# The Python of so many plain calls takes half a second, so a batch program repays its compiling within a few runs.
FEWEST_BATCHED = 1 << 6
# The paths that an accelerator needs at once to be busy.
_ACCELERATOR_LOAD = 1 << 20
# What a path costs beside its normals, and the paths to expect of a run to a tolerance.
_OVERHEAD, _TYPICAL_RUN = 8, 1 << 17
# Greeks, and learning when to exercise, each multiply the work by about this.
_DEARER = 32
# The numbers of these choose their scheme, or the shape of their leverage.
_NEVER_BATCHED = "merton", "bates", "stochastic_local_vol"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Kind:
    structure: Structure
    purpose: Purpose


class Pricer:
    """For a book that needs `cases` valuations of a structure, of which `problem` is one.

    Attributes:
        work: about how many normals each valuation is worth.
        capacity: how many make a batch.
    """

    def __init__(self, structure: Structure, attempt: Attempt, purpose: Purpose, problem: Pricing, cases: int) -> None:
        self._kind, self._attempt, dim = _Kind(structure, purpose), attempt, problem.plain_dim
        paths, batch, is_derived = expected_paths(attempt), batch_work(), purpose in ("greeks", "buckets")
        self.work = paths * (dim + _OVERHEAD) * _DEARER ** (is_derived + structure.has_early_exercise)
        self._is_batched = (
            cases >= FEWEST_BATCHED and self.work < batch and _is_same_traced(structure, attempt, problem)
        )
        if self._is_batched:
            self._width, self._chunk = trades_at_once(dim, paths, is_derived)
            self.capacity = self._width * min(max(batch // (self.work * self._width), 1), _MOST_TRADES // self._width)
        else:
            self.capacity = max(int(1 / (self.work / batch + _CALL_SHARE)), 1)

    def __call__(self, trades: Sequence[Inputs]) -> list[Valuation]:
        if not self._is_batched:
            return list(map(self._alone, trades))
        starts = range(0, len(trades), self.capacity)
        results = [result for first in starts for result in self._together(trades[first : first + self.capacity])]
        # A plain call can turn to float64, or to another form of the payoff.
        return [
            self._alone(trade) if result.is_void or result.status == int(Status.NON_FINITE) else result
            for trade, result in zip(trades, results, strict=True)
        ]

    def _alone(self, trade: Inputs) -> Valuation:
        return priced_alone(self._kind.structure, self._attempt, self._kind.purpose, trade)

    def _together(self, trades: Sequence[Inputs]) -> list[Valuation]:
        numbers, keys = zip(*trades, strict=True)
        stacked = jax.tree.map(lambda *rows: as_working_type(rows), *numbers), np.stack(keys)
        filled = take_rows(stacked, np.arange(self.capacity) % len(trades))
        results = _batch(self._kind, self._attempt, self._width, self._chunk, np.int32(len(trades)), filled)
        columns, layout = jax.tree.flatten(fetched(results))
        return [layout.unflatten(row) for row in zip(*(column[: len(trades)] for column in columns), strict=True)]


def priced_alone(structure: Structure, attempt: Attempt, purpose: Purpose, trade: Inputs) -> Valuation:
    numbers = jax.tree.map(as_working_type, trade[0])
    try:
        return fetched(valuation(structure, attempt, purpose, (numbers, trade[1])))
    except ArgumentError:
        try:
            structure.checked(numbers)
        except ArgumentError:
            return REFUSED
        raise  # The fault lies with the method, and not with this trade.


def expected_paths(attempt: Attempt) -> int:
    is_capped = attempt.rtol is not None or attempt.atol is not None
    return min(attempt.samples, _TYPICAL_RUN) if is_capped else attempt.samples


def batch_work(is_shared: bool = False) -> int:
    """In normals. On shared paths a trade has no noise of its own, so its work goes faster."""
    return (_CPU_BATCH if hardware.on_cpu() else _ACCELERATOR_BATCH) << (2 * is_shared)


def _is_same_traced(structure: Structure, attempt: Attempt, problem: Pricing) -> bool:
    """Whether a batch gives what plain calls do. They choose time steps, jump schemes and proposals by the numbers."""
    has_fixed_grid = (problem.stepping is None or problem.steps_given) and not structure.has_early_exercise
    learns_nothing = type(attempt.method) in (ScoutedSobol, Sobol, Crude)
    return has_fixed_grid and learns_nothing and dict(structure.fixed)["model"] not in _NEVER_BATCHED


def trades_at_once(dim: int, paths: int, with_greeks: bool) -> tuple[int, int | None]:
    """How many trades to vmap together, and the chunk of each if it is not the usual one.

    One fills a CPU's cache, and under vmap each waits for the slowest. Small ones share an accelerator's launches.
    """
    capacity = hardware.chunk_size(dim, _ACCELERATOR_LOAD)
    if hardware.on_cpu() or paths >= _ACCELERATOR_LOAD:
        return 1, None
    capacity = hardware.chunk_for_derivatives(capacity, dim) if with_greeks else capacity
    chunk = min(capacity, hardware.chunk_size(dim, min(paths, FIRST_LOOK)))
    return min(capacity // chunk, _MOST_TRADES), chunk


@stage
def _batch(kind: _Kind, attempt: Attempt, width: int, chunk: int | None, count: Any, inputs: Inputs) -> Valuation:
    """The first `count` rows, `width` at a time. The count is traced, so batches of any size share a program."""
    priced = jax.jit(functools.partial(valuation, kind.structure, attempt, kind.purpose, chunk_size=chunk))
    shapes = jax.eval_shape(priced, take_rows(inputs, 0))
    blank = jax.tree.map(lambda shape: jnp.zeros((len(inputs[1]), *shape.shape), shape.dtype), shapes)

    def advance(index: Array, results: Valuation) -> Valuation:
        places = index if width == 1 else index * width + jnp.arange(width, dtype=index.dtype)
        new = (priced if width == 1 else jax.vmap(priced))(take_rows(inputs, places))
        return jax.tree.map(lambda rows, own: rows.at[places].set(own), results, new)

    return lax.fori_loop(np.int32(0), -(-count // width), advance, blank)
