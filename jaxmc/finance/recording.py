"""Paths and cash flows as two stages. One steps a scheme for any payoff, and one runs a payoff on any model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmc.core.folding import StepTable, normals_of_step, started, when
from jaxmc.core.noise import Blocks, NoiseSource
from jaxmc.core.numerics import row_of, take_rows, with_row
from jaxmc.core.programs import host_stage, stage
from jaxmc.finance.grid import count_below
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
    return market._replace(spots=None if market.is_logarithmic else market.spots, origins=None, factors=None)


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
        markets = with_row(markets, market_of(state, interval), slot)
        return state, markets, slot + is_seen.astype(slot.dtype)

    last = schedule.row(schedule.count - 1)
    blank = (
        jax.tree.map(lambda x: jnp.zeros((len(by_step), *x.shape), x.dtype), market_of.eval_shape(state, last))
        if stores
        else None
    )
    state, markets, _ = lax.fori_loop(np.int32(0), schedule.count, advance, (state, blank, np.int32(0)))
    return state, markets if stores else jax.tree.map(lambda x: x[None], market_of(state, last))


def markets_at(
    paths: "Paths", noise: NoiseSource, points: Int[Array, " n"], observed: Callable[[Market], Any] = compact
) -> Any:
    """The markets at those grid points, stacked. The points are in order, and each is today or is seen."""
    if isinstance(noise, Blocks):
        blocks = record_market(paths, noise, observed).blocks
        rows, first = np.zeros(len(paths.durations) + 1, np.int32), 1
        for own, markets in blocks:
            rows[own], first = first + np.arange(len(own)), first + len(jax.tree.leaves(markets)[0])
        tables = [markets for _, markets in blocks]
        return _gathered(paths.scheme, paths.edges[0], tables, rows[points], noise.paths, observed)
    scheme, (steps, drivers) = paths.scheme, paths.shape

    def advance(carry: tuple[Any, Any], step: Any) -> tuple[tuple[Any, Any], None]:
        (state, table), (interval, slot, normals) = carry, step
        normals = normals_of_step(normals, drivers)[: paths.layout.moves]
        state = scheme.step(scheme.ex_dividend(state, interval), interval, normals)
        market = observed(scheme.market(state, interval))
        return (state, with_row(table, market, slot)), None

    # Each step writes the row of the next of the points. One more row takes the steps after the last.
    slots, start = count_below(points, jnp.arange(steps + 1, dtype=points.dtype)), scheme.start(noise.paths)
    table = jax.tree.map(lambda x: lax.broadcast(x, (len(points) + 1,)), observed(scheme.market(start, paths.edges[0])))
    rows = paths.intervals, slots[1:], noise.whole().reshape(steps, -1)
    return take_rows(lax.scan(advance, (start, table), rows)[0][1], slots[points])


@stage
def _gathered(
    scheme: Scheme, today: Interval, tables: list[Any], rows: Array, paths: int, observed: Callable[[Market], Any]
) -> Any:
    first = observed(scheme.market(scheme.start(paths), today))
    return jax.tree.map(lambda first, *later: jnp.concatenate([first[None], *later])[rows], first, *tables)


def origins_of(scheme: Scheme) -> Array | None:
    """What a `compact` market needs to be `restored`."""
    return column(scheme.spot) if isinstance(scheme, EquityScheme) else None


def restored(markets: Market, index: Any, origins: Array | None) -> Market:
    """One of some stacked `compact` markets, in full."""
    market = row_of(markets, index)._replace(origins=origins)
    return market._replace(spots=market.spots_at(market.coordinates))


def cash_flows_on(paths: "Paths", record: MarketRecord) -> Float[Array, "*outputs paths"]:
    """The value of the payoff on each recorded path. The record may go on beyond its maturity."""
    last, own = np.flatnonzero(np.append(True, paths.durations > 0))[-1], paths.stripped()
    blocks = [(points[points <= last], markets) for points, markets in record.blocks if points[0] <= last]
    origins, memory, values = origins_of(own.scheme), started(own, record.paths)[1:], None
    for points, markets in blocks:
        capacity = len(jax.tree.leaves(markets)[0])
        rows = StepTable.of(take_rows(paths.calendar, points), len(points)).part(0, capacity, capacity)
        memory, values = _observed(own.payoff, memory, rows, markets, origins, np.bool_(points[-1] == last))
    return cast(Array, values)


@stage
def _observed(
    payoff: CashFlows, memory: Any, rows: StepTable, markets: Market, origins: Array | None, is_last: Any
) -> tuple[Any, Array]:
    def advance(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        memory, due = payoff.observe(carry[0], restored(markets, index, origins), rows.row(index))
        return memory, accrued(carry[1], due)

    memory, last = lax.fori_loop(np.int32(0), rows.count, advance, memory), rows.count - 1
    return memory, when(
        is_last, lambda: settled(payoff, memory[0], memory[1], restored(markets, last, origins), rows.row(last))
    )
