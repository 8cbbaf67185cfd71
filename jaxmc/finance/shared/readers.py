"""A contract's value on recorded paths. Its own dates fall inside the steps, where a Brownian bridge fills them in."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from jaxmc.core import hardware
from jaxmc.core.elementary import exp
from jaxmc.core.folding import StepTable
from jaxmc.core.numerics import mix, row_of, safe_ratio, safe_sqrt, sum_rows, take_rows, with_row
from jaxmc.core.programs import stage
from jaxmc.finance.bonds import BondTerms, log_levels_in, priced, with_log_levels
from jaxmc.finance.grid import Grid, count_below, merge_dates
from jaxmc.finance.market import Bandwidth, Bridge, Market
from jaxmc.finance.models.curves import integrals
from jaxmc.finance.payoffs.base import CashFlows, accrued, settled
from jaxmc.finance.shared.grids import Level
from jaxmc.finance.shared.loops import looped
from jaxmc.finance.shared.record import PathRecord

# A bridge is told that it is one of at least so many, which sets the nodes for the time of a hit.
_BRIDGE_STEPS = 8


class Noise(NamedTuple):
    """That which all levels share, so that they differ only by their steps.

    Attributes:
        times: of the finest grid.
        motions: independent Brownian motions at those times.
        normals: for each of a contract's dates in turn, those that place the motions there.
    """

    times: Float[Array, " points"]
    motions: Float[Array, "points drivers paths"]
    normals: Float[Array, "dates drivers paths"]


class Splice(NamedTuple):
    """The `assets` that take their paths from another `record`, on the same noise and with the same rate."""

    record: PathRecord
    assets: Bool[Array, "assets 1"]


class _Stop(NamedTuple):
    """A time at which a contract looks.

    Attributes:
        span: since the last stop.
        share: of the level's step that has passed.
        follows: whether the last stop lies in the same step of the finest grid, and so starts the motions' bridge.
        fine_share: of that bridge that has passed.
        deviation: of that bridge there.
    """

    span: Array
    share: Array
    follows: Bool[Array, "..."]
    fine_share: Array
    deviation: Array
    calendar: Any


class ContractReader(NamedTuple):
    """A contract, with all that it needs of its dates.

    Attributes:
        times: today and its `dates`, padded with repeats of the maturity.
        calendar: a row for each of those, and a last one for a time that is no date.
    """

    payoff: CashFlows
    times: Float[Array, " points"]
    dates: Int32[Array, ""]
    calendar: Any

    @classmethod
    def of(cls, payoff: CashFlows) -> Self:
        times = merge_dates(payoff.schedules(), payoff.maturity).times
        calendar = payoff.calendar(Grid(jnp.append(times, times[-1]), None))
        return cls(payoff.stripped(), times, (jnp.diff(times) > 0).sum(dtype=np.int32), calendar)

    def values(
        self, record: PathRecord, level: Level, noise: Noise, bandwidth: Bandwidth | None, splice: Splice | None
    ) -> Array:
        """On each path."""

        def bond_terms(starts: Array, ends: Array, today: Array) -> BondTerms:
            return -integrals(record.rate, starts, ends)[:, 0], jnp.zeros_like(ends)

        payoff, calendar = priced((self.payoff, self.calendar), bond_terms, record.today)
        times, numbers, count = self._stops(level)
        last = jnp.pad(times[:-1], (1, 0))
        step, fine = (
            jnp.maximum(count_below(grid, times).astype(np.int32) - 1, 0) for grid in (level.times, noise.times)
        )
        left, right = jnp.maximum(last, noise.times[fine]), noise.times[fine + 1]
        fine_share = safe_ratio(times - left, right - left)
        stops = _Stop(
            span=times - last,
            share=safe_ratio(times - level.times[step], jnp.diff(level.times)[step]),
            follows=last > noise.times[fine],
            fine_share=fine_share,
            deviation=safe_sqrt(fine_share * (right - times)),
            calendar=take_rows(calendar, numbers),
        )
        # The loop passes derivatives through its tables alone, and the rate needs those of any bonds.
        schedule, bonds = StepTable.of(stops, len(times)), log_levels_in(stops.calendar)
        points = jnp.stack([fine, fine + 1, level.points[step], level.points[step + 1], numbers - 1, step], axis=1)

        def market_at(returns: Array, discount: Array, origins: Array) -> Market:
            return Market(origins * exp(returns), discount, origins, returns, bandwidth=bandwidth)

        def look(index: Array, state: Any, constants: Any, rows: Any) -> tuple[Any, None]:
            (memory, paid, motions, before), (origins, loadings, skew) = state, constants
            discounts, (start, end), (vols,), *others = rows[len(bonds) :]
            if splice is not None:
                pairs = zip((*others[0], *others[1]), (start, end, vols), strict=True)
                start, end, vols = (jnp.where(splice.assets, *pair) for pair in pairs)
            stop, (*places, date, own_step) = schedule.row(index), row_of(points, index)
            fine_start, fine_end, step_start, step_end = (row_of(noise.motions, place) for place in places)
            motions = jnp.where(stop.follows, motions, fine_start)
            motions += stop.fine_share * (fine_end - motions) + stop.deviation * row_of(noise.normals, date)
            detour = mix(loadings, motions - (step_start + stop.share * (step_end - step_start)))
            start = jnp.where(own_step > 0, start, 0)
            returns = hardware.stored(start + stop.share * (end - start) + vols * detour)
            market = market_at(returns, discounts[1], origins)
            if payoff.monitors.levels:
                bridge = Bridge(
                    start=market_at(before, discounts[0], origins),
                    variances=vols * vols * stop.span,
                    variance_of=lambda weights: sum_rows(mix(loadings.T, weights * vols) ** 2) * stop.span,
                    steps=_BRIDGE_STEPS,
                    skew=None if skew is None else skew * stop.span,
                )
                market = market._replace(bridge=bridge)
            day = with_log_levels(stop.calendar, [row for (row,) in rows[: len(bonds)]])
            memory, due = payoff.observe(memory, market, day)
            return (memory, accrued(paid, due), motions, returns), None

        ends = jnp.append(record.today, times)
        discounts = exp(-integrals(record.rate, jnp.full_like(ends, record.today), ends)[:, 0])
        zeros, order = jnp.zeros_like(record.ends[0]), jnp.arange(len(times), dtype=np.int32)
        origins = record.origins if splice is None else jnp.where(splice.assets, splice.record.origins, record.origins)
        today = market_at(zeros, discounts[0], origins)
        state = *payoff.observe(payoff.start(today), today, take_rows(calendar, 0)), noise.motions[0], zeros
        records, constants = (
            [record] if splice is None else [record, splice.record],
            (origins, record.loadings, record.skew),
        )
        tables = [*bonds, discounts, *(table for own in records for table in (own.ends, own.vols))]
        places = [
            *[[order]] * len(bonds),
            [order, order + 1],
            *[[jnp.maximum(step - 1, 0), step], [step]] * len(records),
        ]
        (memory, paid, _, returns), _ = looped(look, count, state, constants, tables, places)
        market = market_at(returns, discounts[-1], origins)
        return settled(payoff, memory, paid, market, take_rows(calendar, self.dates))

    def _stops(self, level: Level) -> tuple[Array, Array, Array]:
        """Their times, their rows of the calendar, and how many there are. A monitor stops at every step too."""
        dates, maturity = self.times[1:], self.times[-1]
        numbers = jnp.arange(1, len(self.times), dtype=np.int32)
        if not self.payoff.monitors.levels:
            return dates, numbers, self.dates
        grid = level.times[1:]
        are_used = jnp.append(numbers <= self.dates, grid < maturity)
        times = jnp.where(are_used, jnp.append(dates, grid), np.inf)
        numbers = jnp.append(numbers, jnp.full(len(grid), len(self.times), np.int32))
        times, numbers = lax.sort((times, numbers), num_keys=1)
        return jnp.minimum(times, maturity), numbers, are_used.sum(dtype=np.int32)


class Holding(NamedTuple):
    """So many of a contract, whose jumps are smoothed over any `bandwidth`."""

    reader: ContractReader
    bandwidth: Bandwidth | None
    quantity: Float[Array, ""]

    def values(self, record: PathRecord, level: Level, noise: Noise, splice: Splice | None = None) -> Array:
        return self.quantity * self.reader.values(record, level, noise, self.bandwidth, splice)


@stage
def read(
    holdings: Holding,
    count: Any,
    record: PathRecord,
    level: Level,
    noise: Noise,
    splice: Splice | None,
    replicates: int,
) -> tuple[Float[Array, "holdings paths"], Float[Array, "holdings replicates+1"]]:
    """The values of the first `count` of some stacked holdings; and their sums by replicate, then the largest one."""

    def advance(index: Array, tables: Any) -> Any:
        values = hardware.stored(take_rows(holdings, index).values(record, level, noise, splice))
        tally = jnp.append(sum_rows(values.reshape(-1, replicates)), jnp.abs(values).max())
        return with_row(tables, (values, tally), index)

    sizes = record.ends.shape[-1], replicates + 1
    blank = tuple(jnp.zeros((len(holdings.quantity), size), record.ends.dtype) for size in sizes)
    return lax.fori_loop(np.int32(0), count, advance, blank)


@stage
def pulled_back_to_record(
    holdings: Holding, count: Any, record: PathRecord, level: Level, noise: Noise, total: PathRecord | None
) -> PathRecord:
    """`total`, plus the derivatives in the record of the mean value of the first `count` of some stacked holdings."""

    def add(index: Array, total: PathRecord) -> PathRecord:
        own = jax.grad(lambda record: take_rows(holdings, index).values(record, level, noise).mean())(record)
        return jax.tree.map(jnp.add, total, own)

    return lax.fori_loop(np.int32(0), count, add, jax.tree.map(jnp.zeros_like, record) if total is None else total)
