"""A netting set on one time grid, and its value on each path at each node: a user's time, or a margin call."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmc.api.exposure.values.options import BondOptions, ExerciseRegions, OptionTable, SpotOptions, has_closed_form
from jaxmc.api.exposure.values.periods import FloatingPeriods, PeriodTable
from jaxmc.api.exposure.values.reading import RegressedTrade, TradeReader, TradeReading
from jaxmc.api.exposure.values.regression import fitted_values
from jaxmc.api.exposure.values.trajectory import StatePaths, Stepper
from jaxmc.core.checks import replaced
from jaxmc.core.functions import in_working_precision
from jaxmc.core.module import FastModule
from jaxmc.core.numerics import safe_ratio, safe_sqrt, take_rows, working_dtype
from jaxmc.core.programs import host_stage, stage
from jaxmc.core.tracing import map_each, to_host
from jaxmc.exercise.approximator import Fit
from jaxmc.finance.grid import Dates, Grid, count_below
from jaxmc.finance.lists.members import Envelope
from jaxmc.finance.models.base import Dynamics, Model
from jaxmc.finance.payoffs.base import Monitors, accrued
from jaxmc.finance.payoffs.crossing.kernel_smoothing import ramp
from jaxmc.finance.payoffs.swaps import Cap, Swap, Swaption
from jaxmc.finance.pricing import Pricing


class SetValues(NamedTuple):
    """In the money of each node.

    Attributes:
        regressed: the part of `values` that is a regression's, if there is one.
        to_come: what those trades go on to pay on the path. Given the past, its mean is what `regressed` stands for.
    """

    values: Float[Array, "nodes paths"]
    discounts: Float[Array, "nodes paths"]
    regressed: Float[Array, "nodes paths"] | None = None
    to_come: Float[Array, "nodes paths"] | None = None


class EnteredSwap(NamedTuple):
    """What a European swaption in closed form becomes at that `point` of the grid, within its region."""

    periods: PeriodTable
    point: Int[Array, ""]
    region: ExerciseRegions


class SetLayout(NamedTuple):
    """`nodes` are points of the grid. `hidden_bias` is as in `Scheme`."""

    stepper: Stepper
    nodes: Int[Array, " nodes"]
    hidden_bias: Float[Array, ""]
    periods: PeriodTable | None
    options: OptionTable | None
    entered: list[EnteredSwap]
    readers: list[TradeReader]

    def values(self, fits: Sequence[Fit], noise: Array, softness: Any = None) -> SetValues:
        stepper, trajectory = self.stepper, self.stepper.trajectory(noise)
        found = _in_closed_form(self._replace(entered=[], readers=[]), trajectory)
        for part in each(functools.partial(_entered, stepper, trajectory, self.nodes, softness), self.entered):
            found = _added(found, SetValues(part, found.discounts))

        def of_trade(trade: tuple[TradeReader, Fit]) -> SetValues:
            reader, fit = trade
            reading = read(reader._replace(swap=None), stepper, trajectory, softness)
            own = _regressed(fit, reading, reader.is_live, reader.quantity)
            if reader.swap is None:
                return own
            return _added(own, _exercised(stepper, trajectory, self.nodes, reader.swap, reading))

        return functools.reduce(_added, each(of_trade, list(zip(self.readers, fits, strict=True))), found)


class NettingSet(FastModule):
    """The `shared` problem, whose payoff is the trades' `Envelope`, settles the grid and the scheme."""

    shared: Pricing
    nodes: Float[Array, " nodes"]
    quantities: Float[Array, " trades"]
    periods: FloatingPeriods | None
    options: SpotOptions | BondOptions | None
    swaps: list[FloatingPeriods]
    """That of each swaption among the `options`."""
    regressed: list[RegressedTrade]

    @classmethod
    def of(
        cls,
        model: Model,
        trades: Sequence[Any],
        quantities: Array,
        nodes: np.ndarray,
        steps: int | None,
        cleared: Mapping[int, np.ndarray],
    ) -> Self:
        """The trades that are not `in_closed_form` come bound to the model, with any rule of exercise.

        For those that a book pays late, `cleared` is as in `RegressedTrade`, by their places.
        """
        dynamics = model.as_dynamics()
        closed = [(place, trade) for place, trade in enumerate(trades) if in_closed_form(trade, dynamics)]
        regressed = [
            RegressedTrade.of(in_working_precision(trade), place, nodes, cleared.get(place))
            for place, trade in enumerate(trades)
            if not in_closed_form(trade, dynamics)
        ]
        floating = [pair for pair in closed if isinstance(pair[1], Swap | Cap)]
        options = [pair for pair in closed if not isinstance(pair[1], Swap)]
        swaptions = [pair for pair in closed if isinstance(pair[1], Swaption)]
        periods = FloatingPeriods.of(floating, nodes) if floating else None
        swaps = [FloatingPeriods.of([(place, own.swap)], nodes) for place, own in swaptions]

        dates = [nodes, *(np.minimum(own.times, nodes[-1]) for _, own in swaptions)]
        # A hit counts at the end of its step, so a step ends where the hits that are still owed begin.
        dates += [own.cleared.clip(0) for own in regressed if own.cleared is not None and own.payoff.monitors.levels]
        if dynamics.has_random_rates:
            dates += [own.fixing_times for own in (periods, *swaps, *(own.swap for own in regressed)) if own]
        dates = np.unique(np.concatenate(dates))
        envelope = Envelope.of([Envelope(dates[-1], Dates.of_knots(dates)[0]), *(own.payoff for own in regressed)])
        if (watched := envelope.watched).levels:
            # One more normal decides each hit. One bridge over a long step cannot decide those of several contracts.
            count = sum(own.payoff.monitors.levels > 0 for own in regressed)
            envelope = replaced(envelope, watched=Monitors(max(watched.levels, min(count, 2)), watched.drivers + 1))
        return cls(
            in_working_precision(Pricing(model, envelope, steps).for_method(None)),
            nodes.astype(working_dtype()),  # pyright: ignore[reportArgumentType]
            in_working_precision(quantities),
            periods,
            (BondOptions if dynamics.has_random_rates else SpotOptions).of(options, nodes) if options else None,
            swaps,
            regressed,
        )

    @property
    def level(self) -> int:
        """Of the ladder, on which the figures are simulated. The next coarser one shows its bias."""
        return 0 if self.shared.ladder is None else min(self.shared.ladder.top, 1)

    @property
    def shape(self) -> tuple[int, int]:
        (steps, drivers), ladder = self.shared.shape, self.shared.ladder
        return steps if ladder is None else steps * ladder.ratio**self.level, drivers

    def laid_out(self, level: int | None = None) -> SetLayout:
        model, quantities, times = self.shared.model, self.quantities, self.nodes
        stepper, grid, nodes, hidden_bias = _on_grid(self.shared, self.level if level is None else level, times)

        def table_of(periods: FloatingPeriods | None) -> Any:
            return None if periods is None else to_host(_periods(periods, model, quantities, grid, times))

        def reader(trade: RegressedTrade) -> TradeReader:
            own = _reader(trade._replace(swap=None), model, quantities, grid, nodes, times)
            return own._replace(swap=table_of(trade.swap))

        options, regions, points = (
            (None,) * 3 if self.options is None else _options(self.options, model, quantities, grid, times)
        )
        entered = [
            EnteredSwap(table, *take_rows((points, regions), index))
            for index, table in enumerate(each(table_of, self.swaps))
        ]
        readers = each(reader, self.regressed)
        return SetLayout(stepper, nodes, hidden_bias, table_of(self.periods), options, entered, readers)


def in_closed_form(trade: Any, model: Dynamics) -> bool:
    return isinstance(trade, Swap) or has_closed_form(trade, model)


def each(function: Any, trades: Sequence[Any]) -> list[Any]:
    """`function` of each trade. Under a trace, it is compiled once for all those of one structure."""
    groups: dict[Any, list[int]] = {}
    for place, trade in enumerate(trades):
        leaves, structure = jax.tree.flatten(trade)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(place)
    found = {}
    for places in groups.values():
        found |= dict(zip(places, map_each(function, [trades[place] for place in places]), strict=True))
    return [found[place] for place in range(len(trades))]


@host_stage
def _on_grid(shared: Pricing, level: int, times: Array) -> tuple[Stepper, Grid, Array, Array]:
    paths = shared.on(grid := shared.grid(level))
    nodes = grid.slots(Dates.of_knots(times)[0], shared.payoff.maturity)
    return Stepper.of(paths), Grid(grid.times, None), nodes, paths.hints.scheme_bias


_periods = stage(FloatingPeriods.laid_out)
_reader = host_stage(RegressedTrade.laid_out)


@host_stage
def _options(options: SpotOptions | BondOptions, model: Dynamics, quantities: Array, grid: Grid, times: Array) -> Any:
    """Their table; and under a random rate, their regions of exercise and the points of their expiries."""
    if isinstance(options, SpotOptions):
        return options.laid_out(model, quantities, times), None, None
    return *options.laid_out(model, quantities, times), grid.slots(Dates.of_knots(options.expiries)[0], times[0])


def _rates(stepper: Stepper, trajectory: StatePaths, points: Array) -> Array:
    """The `bond_factor` at those points, with a last axis for the paths."""
    rates = jax.vmap(lambda market: market.bond_factor[0])(stepper.markets(trajectory, points.ravel()))
    return rates.reshape(*points.shape, -1)


def _swap_values(
    stepper: Stepper, trajectory: StatePaths, nodes: Array, table: PeriodTable, entered: Any = None
) -> Array:
    rates = (_rates(stepper, trajectory, points) for points in (nodes, table.points))
    return table.values(stepper.arrivals.end[nodes], *rates, entered=entered)


@stage
def _in_closed_form(layout: SetLayout, trajectory: StatePaths) -> SetValues:
    markets = layout.stepper.markets(trajectory, layout.nodes)
    values = 0 * markets.discount
    if layout.periods is not None:
        values += _swap_values(layout.stepper, trajectory, layout.nodes, layout.periods)
    if layout.options is not None:
        values += layout.options.values(markets.coordinates if markets.rate is None else markets.rate)
    return SetValues(values, markets.discount)


@stage
def _entered(stepper: Stepper, trajectory: StatePaths, nodes: Array, softness: Any, swap: EnteredSwap) -> Array:
    expiry, side, boundary, deviation = swap.region
    gaps = side * (_rates(stepper, trajectory, swap.point) - boundary)
    shares = ramp(gaps, jax.lax.stop_gradient(deviation) * (0 if softness is None else softness), gaps > 0)
    return shares[None] * _swap_values(stepper, trajectory, nodes, swap.periods, jnp.full_like(gaps, expiry))


@stage
def _exercised(
    stepper: Stepper, trajectory: StatePaths, nodes: Array, swap: PeriodTable, reading: TradeReading
) -> SetValues:
    """A swaption's reader takes the swap's worth for a payment, and so tells when it is entered."""
    return SetValues(_swap_values(stepper, trajectory, nodes, swap, reading.first_payment), reading.discounts)


@stage
def read(reader: TradeReader, stepper: Stepper, trajectory: StatePaths, softness: Any) -> TradeReading:
    return reader.read(stepper, trajectory, softness)


@stage
def motions(stepper: Stepper, trajectory: StatePaths, nodes: Array, last: Array) -> Float[Array, "nodes drivers paths"]:
    """The standard normal move of each of the model's drivers from each node to the next, or to the `last` point."""
    steps, dt = jnp.arange(stepper.steps, dtype=nodes.dtype), stepper.arrivals.dt[1:]
    periods = jnp.where(steps < last, count_below(nodes, steps + 1) - 1, -1)
    moves = safe_sqrt(dt)[:, None, None] * trajectory.noise[:, : stepper.moves]
    moves, spans = (jax.ops.segment_sum(own, periods, len(nodes)) for own in (moves, dt))
    return safe_ratio(moves, safe_sqrt(spans)[:, None, None])


@stage
def _regressed(fits: Fit, reading: TradeReading, is_live: Array, quantity: Array) -> SetValues:
    regressed = quantity * fitted_values(fits, reading, is_live)
    values = regressed if reading.owed is None else regressed + quantity * reading.owed
    return SetValues(values, reading.discounts, regressed, quantity * safe_ratio(reading.to_come, reading.discounts))


@stage
def _added(total: SetValues, part: SetValues) -> SetValues:
    return SetValues(*map(accrued, total, part))._replace(discounts=total.discounts)
