"""A contract with no closed form on a trajectory: what it has paid by each node, and the state that it is in."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.api.exposure.values.ledgers import ByFixing, ByNode, ledger_for, script_in, with_script
from jaxmc.api.exposure.values.periods import FloatingPeriods, PeriodTable
from jaxmc.api.exposure.values.trajectory import StatePaths, Stepper
from jaxmc.api.exposure.values.views import OnAssets
from jaxmc.core.checks import replaced
from jaxmc.core.numerics import least_rows, matmul, padded, take_rows, working_dtype
from jaxmc.core.programs import host_stage
from jaxmc.core.special import normal_cdf
from jaxmc.exercise.stopping import Stopped
from jaxmc.exercise.swaption import StoppedSwaption
from jaxmc.finance.bonds import priced
from jaxmc.finance.grid import Dates, Grid, count_below, latest, merge_dates
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.payoffs.base import CashFlows, Corridor, Outset, accrued, settled
from jaxmc.finance.payoffs.crossing.kernel_smoothing import spread_per_year
from jaxmc.finance.payoffs.ledger import Ledger
from jaxmc.finance.payoffs.swaps import Swaption
from jaxmc.finance.payoffs.traits import instalments, smoothing
from jaxmc.finance.scheme import Scheme

# Contracts share their programs if their dates, and their rows of state, come to the same multiples of these.
_DATES_AT_ONCE, _ROWS_AT_ONCE = 8, 4
# A longer record of the path is known to the regression only by its mean, its extremes and its last row.
_MOST_RECORDED = 12
_RANKS = 3


class TradeReading(NamedTuple):
    """Of one unit of a contract.

    Attributes:
        state: all that its future may depend on.
        alive: the chance that it has not ended, which on a plain path is 0 or 1.
        to_come: the present value of what it will pay on this path, and has not fixed yet.
        owed: the value at the node of what it has fixed and not yet paid, if there may be any.
        first_payment: its time, or infinity.
    """

    state: Float[Array, "nodes rows paths"]
    alive: Float[Array, "nodes paths"]
    to_come: Float[Array, "nodes paths"]
    discounts: Float[Array, "nodes paths"]
    owed: Float[Array, "nodes paths"] | None
    first_payment: Float[Array, " paths"]


class _TradeProgress(NamedTuple):
    memory: Any
    due: Any
    """The present value of all that `observe` has given so far."""
    summary: Float[Array, "4 assets paths"] | None


class TradeReader(NamedTuple):
    """A contract on a grid. Its events are today and its dates, or every point if it watches between them.

    Attributes:
        calendar: a row for each event, and a last one by which to settle.
        points: of the grid, for each event. Those after its maturity repeat that point.
        nodes: their points on the grid.
        reached: the last event by each node.
        is_live: whether anything is left to come at each node.
        swap: what a swaption enters.
        cleared: if its payments lag, how many events have had theirs by each node.
    """

    payoff: CashFlows
    quantity: Float[Array, ""]
    calendar: Any
    points: Int[Array, " events"]
    nodes: Int[Array, " nodes"]
    reached: Int[Array, " nodes"]
    is_live: Array
    ledger: ByFixing | ByNode | None
    swap: PeriodTable | None = None
    cleared: Int[Array, " nodes"] | None = None

    def read(
        self, stepper: Stepper, trajectory: StatePaths, softness: Any = None, rows: Any = slice(None)
    ) -> TradeReading:
        """At those `rows` of the nodes. A `softness` turns jumps into ramps, so many standard deviations wide."""
        markets, times = stepper.markets(trajectory, self.points), stepper.arrivals.end
        final, at_nodes = take_rows(markets, -1), stepper.markets(trajectory, self.nodes[rows])
        bandwidth = None
        if softness is not None:
            bandwidth = spread_per_year(self.payoff, final).scaled(softness * smoothing(self.payoff).ramp_scale)
        end, (state, alive, paid) = self._run(stepper, trajectory, markets, lax.stop_gradient(bandwidth))
        final, last_day = final._replace(bandwidth=lax.stop_gradient(bandwidth)), take_rows(self.calendar, -1)
        total, table = self._settled(end, final, last_day)
        first_payment = jnp.where(paid != 0, times[self.points][:, None], np.inf).min(axis=0)
        first_payment = jnp.minimum(first_payment, jnp.where(total != 0, times[self.points[-1]], np.inf))
        owed = self.ledger.owed(table, at_nodes, rows) if isinstance(self.ledger, ByFixing) else None
        if self.cleared is not None:
            due = jnp.pad(jnp.where((self.points == self.points[-1])[:, None], total[None], paid), [(1, 0), (0, 0)])
            owed = (due[self.reached[rows] + 1] - due[self.cleared[rows]]) / at_nodes.discount
        state, alive, paid = take_rows((state, alive, paid), self.reached[rows])
        paid = self.ledger.paid(table)[rows] if isinstance(self.ledger, ByNode) else paid
        if kept := list(instalments(self.payoff).kept_back(end.memory)):
            dates, _, worths = (jnp.stack(own) for own in zip(*kept, strict=True))
            paid += matmul((dates[None] <= latest(times[self.nodes[rows]])[:, None]).astype(paid.dtype), worths)
        alive, to_come = (jnp.where(self.is_live[rows][:, None], own, 0) for own in (alive, total[None] - paid))
        state = jnp.concatenate([jax.vmap(self._market_rows)(at_nodes), state], axis=1)
        state = padded(state, -(-state.shape[1] // _ROWS_AT_ONCE) * _ROWS_AT_ONCE, axis=1)
        return TradeReading(state, alive, to_come, at_nodes.discount, owed, first_payment)

    def _run(
        self, stepper: Stepper, trajectory: StatePaths, markets: Market, bandwidth: Any
    ) -> tuple[_TradeProgress, Any]:
        """The progress at maturity; and after each event, the memory's rows, `alive` and all that has been paid."""
        payoff, scheme, paths = self.payoff, stepper.scheme, markets.spots.shape[-1]

        def observed(before: _TradeProgress, market: Market, day: Any) -> _TradeProgress:
            memory, due = payoff.observe(before.memory, market._replace(bandwidth=bandwidth), day)
            return _TradeProgress(memory, accrued(before.due, due), _summarised(before.summary, market.spots))

        def shown(progress: _TradeProgress) -> tuple[Array, Array, Array]:
            alive, paid = instalments(payoff).standing(progress.memory)
            rows = [progress.summary, *(own for own in _rows_of(progress.memory) if not _is_long_record(own))]
            rows = [own.reshape(-1, paths).astype(markets.spots.dtype) for own in rows if own is not None]
            state = jnp.nan_to_num(jnp.concatenate([markets.spots[0, :0], *rows]), posinf=0, neginf=0)
            return state, *(jnp.zeros_like(markets.discount[0]) + own for own in (alive, accrued(paid, progress.due)))

        def on_date(before: _TradeProgress, event: tuple[Market, Any]) -> tuple[_TradeProgress, Any]:
            return (after := observed(before, *event)), shown(after)

        def on_step(before: _TradeProgress, event: tuple[Any, ...]) -> tuple[_TradeProgress, Any]:
            market, day, is_live, start, end, row, noise = event
            cuts = stepper.moves, len(noise) - 1

            def watched() -> _TradeProgress:
                interval, (moves, spare, last) = stepper.intervals.unpacked(row), jnp.split(noise, cuts)
                bridge = scheme.bridge(scheme.ex_dividend(start, interval), end, interval, moves)
                steps = bridge.steps or stepper.bridge_steps
                bridge = bridge._replace(noise=spare, steps=steps, uniform=normal_cdf(last[0]))
                return observed(before, market._replace(bridge=bridge), day)

            return (after := lax.cond(is_live, watched, lambda: before)), shown(after)

        today = take_rows(markets, 0)
        memory = payoff.start(today._replace(bandwidth=bandwidth))
        summary = (
            jnp.stack([0 * today.spots, *[today.spots] * 3]) if any(map(_is_long_record, _rows_of(memory))) else None
        )
        first = observed(_TradeProgress(memory, None, summary), today, take_rows(self.calendar, 0))
        events = take_rows(markets, slice(1, None)), take_rows(self.calendar, slice(1, -1))
        if payoff.monitors.levels:
            ends = (take_rows(trajectory.states, own) for own in (slice(-1), slice(1, None)))
            events = *events, jnp.diff(self.points) > 0, *ends, stepper.intervals.table, trajectory.noise
        advance = jax.checkpoint(on_step if payoff.monitors.levels else on_date, prevent_cse=False)
        end, later = lax.scan(advance, first, events)
        return end, jax.tree.map(lambda row, rows: jnp.concatenate([row[None], rows]), shown(first), later)

    def _settled(self, end: _TradeProgress, market: Market, day: Any) -> tuple[Array, Any]:
        """The present value of all that it pays, and the table of any ledger."""
        if self.ledger is None:
            return settled(self.payoff, end.memory, end.due, market, day), None
        plain = with_script(self.payoff, replaced(script_in(self.payoff), ledger=None))
        total = settled(plain, end.memory._replace(ledger=None), end.due, market, day)
        return total, self.payoff.settle(end.memory, market, day)

    def _market_rows(self, market: Market) -> Float[Array, "rows paths"]:
        market = self.payoff.view(market) if isinstance(self.payoff, OnAssets) else market
        rows, on = [market.spots, market.factors], self.payoff.underlying
        if len(market.spots) > 1 and on.reduces_assets:
            rows.append(on.ranked(market.spots, _RANKS))
        elif len(market.spots) > 1:  # It does not say what it is written on, and is usually the worst or the best.
            rows += [least_rows(market.coordinates, _RANKS - 1), least_rows(-market.coordinates, 1)]
        return jnp.concatenate([own for own in rows if own is not None])


class RegressedTrade(NamedTuple):
    """`payoff` is bound to the model, with any rule of exercise learned.

    If its payments lag, all that fell due by the time in `cleared` has been paid by each node, and the rest is owed.
    """

    payoff: CashFlows
    place: Int[Array, ""]
    ledger: ByFixing | ByNode | None
    swap: FloatingPeriods | None
    cleared: Float[Array, " nodes"] | None

    @classmethod
    def of(cls, payoff: CashFlows, place: int, nodes: np.ndarray, cleared: np.ndarray | None) -> Self:
        (payoff, ledger), swap = ledger_for(payoff, nodes), None
        swaption = payoff.payoff if isinstance(payoff, StoppedSwaption) else payoff
        if isinstance(swaption, Swaption):
            swap = FloatingPeriods.of([(place, swaption.swap)], nodes)
        cleared = None if cleared is None else cleared.astype(working_dtype())
        return cls(payoff, np.int32(place), ledger, swap, cleared)  # pyright: ignore[reportArgumentType]

    def laid_out(self, model: Dynamics, quantities: Array, grid: Grid, nodes: Array, times: Array) -> TradeReader:
        """`nodes` are the grid's points at the `times`. The `swap` is left to the caller."""
        payoff, spare = self.payoff, len(grid.times)
        dates = merge_dates(payoff.schedules(), payoff.maturity).times
        own, every = grid.slots(Dates.of_knots(dates)[0], payoff.maturity), jnp.arange(spare + 1, dtype=nodes.dtype)
        last = own[-1]
        if payoff.monitors.levels:
            events = jnp.where(every[:-1] <= last, every[:-1], spare)
        else:
            events = jnp.sort(jnp.where(jnp.append(True, own[1:] > own[:-1]), own, spare))
            events = jnp.pad(events, (0, -(len(own) - 1) % _DATES_AT_ONCE), constant_values=spare)
        # The contract sees a grid that ends at its maturity, with repeats on which no date falls.
        calendar = payoff.calendar(Grid(grid.times[jnp.minimum(every, last)], None))
        asking = payoff.stripped(), take_rows(calendar, jnp.append(events, every[-1]))
        payoff, calendar = priced(asking, model.bond_terms, 0)
        ledger = None if self.ledger is None else self.ledger.laid_out(model, times)
        is_live = ledger.is_live if isinstance(ledger, ByNode) else nodes < last
        reached = count_below(events, nodes + 1) - 1
        points, cleared = jnp.minimum(events, last), None
        if self.cleared is not None:
            cleared = (grid.times[points][None] <= latest(self.cleared)[:, None]).sum(axis=1, dtype=nodes.dtype)
        return TradeReader(
            payoff, quantities[self.place], calendar, points, nodes, reached, is_live, ledger, cleared=cleared
        )


@host_stage
def is_decided(payoff: CashFlows, calendar: Any, scheme: Scheme) -> Bool[Array, ""]:
    """Whether all that it will pay is known today, as it is after a knock-out or an exercise."""
    today = scheme.market(scheme.start(1), Interval.at())
    hints = payoff.hints(Outset(today, calendar, Corridor.of(payoff.underlying, today), 0 * today.spots[0, 0]))
    is_exercised = isinstance(payoff, Stopped) and payoff.is_taken_today != 0
    return jnp.any(hints.is_decided | hints.is_worthless | is_exercised)


def _rows_of(memory: Any) -> list[Array]:
    """Its arrays that may differ from path to path. A ledger says nothing of the future."""
    leaves = jax.tree.leaves(memory, is_leaf=lambda node: isinstance(node, Ledger))
    return [own for own in leaves if isinstance(own, jax.Array) and own.ndim and own.dtype.kind in "fb"]


def _is_long_record(rows: Array) -> bool:
    return rows.ndim > 2 and rows[..., 0].size > _MOST_RECORDED


def _summarised(summary: Array | None, spots: Array) -> Array | None:
    if summary is None:
        return None
    return jnp.stack([summary[0] + spots, jnp.minimum(summary[1], spots), jnp.maximum(summary[2], spots), spots])
