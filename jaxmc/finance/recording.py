"""Paths and cash flows as two stages. One steps a scheme for any payoff, and one runs a payoff on any model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.folding import StepTable, normals_of_step, row_of, started, when, with_row
from jaxmc.core.noise import Blocks
from jaxmc.core.numerics import take_rows
from jaxmc.core.programs import host_stage, stage
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Market
from jaxmc.finance.models.base import column
from jaxmc.finance.models.equity import EquityScheme
from jaxmc.finance.payoffs.base import CashFlows, accrued, settled
from jaxmc.finance.scheme import Scheme

if TYPE_CHECKING:
    from jaxmc.finance.paths import Paths


class MarketRecord(NamedTuple):
    """The market on a chunk of paths: for each block of steps, the grid points that are seen and the market at each."""

    blocks: list[tuple[np.ndarray, Any]]
    paths: int


def compact(market: Market) -> Market:
    """Without what follows from the rest, or is only a rule's concern."""
    return market._replace(spots=None if market.is_logarithmic else market.spots, origins=None, factors=None)  # pyright: ignore[reportArgumentType]


def record_market(paths: "Paths", noise: Blocks, observed: Callable[[Market], Any] = compact) -> MarketRecord:
    """At every grid point that the payoff sees."""
    (steps, drivers), are_seen = paths.shape, np.asarray(paths.intervals.is_seen & (paths.intervals.dt > 0))
    block, schedule = noise.block // drivers, StepTable.of(paths.intervals, steps)
    # Where only the last step is seen, as by a European, there is nothing to store on the way.
    stores = bool(are_seen[:-1].any() or not are_seen[-1])
    state, blocks = _initial_state(paths.scheme, noise.paths), []
    for first, table in zip(range(0, steps, block), noise.tables, strict=True):
        part = schedule.part(first, first + block, block)
        state, markets = _simulated(paths.scheme, state, part, table, paths.layout.moves, stores, observed)
        if len(points := 1 + first + np.flatnonzero(are_seen[first : first + block])):
            blocks.append((points, markets))
    return MarketRecord(blocks, noise.paths)


@host_stage
def _initial_state(scheme: Scheme, paths: int) -> Any:
    return scheme.start(paths)


@stage
def _simulated(
    scheme: Scheme,
    state: Any,
    schedule: StepTable,
    noise: Array,
    moves: int,
    stores: bool,
    observed: Callable[[Market], Any],
) -> tuple[Any, Any]:
    """The state after a block of steps, and the markets that were seen; or unless it `stores`, the last one."""
    by_step = noise.reshape(len(schedule.table), -1)

    @jax.jit
    def market_of(state: Any, interval: Interval) -> Any:
        return observed(scheme.market(state, interval))

    def advance(index: Array, carry: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
        (state, markets, slot), interval = carry, schedule.row(index)
        normals = normals_of_step(row_of(by_step, index), len(noise) // len(by_step))[:moves]
        state = scheme.step(scheme.ex_dividend(state, interval), interval, normals)
        if not stores:
            return state, markets, slot
        is_seen = interval.is_seen & (interval.dt > 0)
        # A point that is not seen leaves its row to be overwritten by the next.
        markets = jax.tree.map(lambda rows, row: with_row(rows, row, slot), markets, market_of(state, interval))
        return state, markets, slot + is_seen.astype(slot.dtype)

    last = schedule.row(schedule.count - 1)
    blank = (
        jax.tree.map(lambda x: jnp.zeros((len(by_step), *x.shape), x.dtype), market_of.eval_shape(state, last))
        if stores
        else None
    )
    state, markets, _ = lax.fori_loop(np.int32(0), schedule.count, advance, (state, blank, np.int32(0)))
    return state, markets if stores else jax.tree.map(lambda x: x[None], market_of(state, last))


def cash_flows_on(paths: "Paths", record: MarketRecord) -> Float[Array, "*outputs paths"]:
    """The value of the payoff on each recorded path. The record may go on beyond its maturity."""
    last, own = np.flatnonzero(np.append(True, paths.durations > 0))[-1], paths.stripped()
    blocks = [(points[points <= last], markets) for points, markets in record.blocks if points[0] <= last]
    origins = column(own.scheme.spot) if isinstance(own.scheme, EquityScheme) else None
    memory, values = started(own, record.paths)[1:], None
    for points, markets in blocks:
        room = len(jax.tree.leaves(markets)[0])
        rows = StepTable.of(take_rows(paths.calendar, points), len(points)).part(0, room, room)
        memory, values = _observed(own.payoff, memory, rows, markets, origins, np.bool_(points[-1] == last))
    return cast(Array, values)


@stage
def _observed(
    payoff: CashFlows, memory: Any, rows: StepTable, markets: Market, origins: Array | None, is_last: Array
) -> tuple[Any, Array]:
    def market_at(index: Array) -> Market:
        market = jax.tree.map(lambda table: row_of(table, index), markets)._replace(origins=origins)
        return market._replace(spots=market.spots_at(market.coordinates))

    def advance(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        memory, due = payoff.observe(carry[0], market_at(index), rows.row(index))
        return memory, accrued(carry[1], due)

    memory, last = lax.fori_loop(np.int32(0), rows.count, advance, memory), rows.count - 1
    return memory, when(is_last, lambda: settled(payoff, *memory, market_at(last), rows.row(last)))
