"""A script, bound to a model, as a fold over the market."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core import hardware
from jaxmc.core.checks import Check, replaced, unchecked
from jaxmc.core.numerics import row_of, take_rows, with_row
from jaxmc.core.problem import Range
from jaxmc.core.tracing import is_traced
from jaxmc.finance.grid import Dates, Grid
from jaxmc.finance.market import Bandwidth, Market, Shock
from jaxmc.finance.payoffs.base import AmountHints, CashFlows, Outset, PresentValue, scalar_checks
from jaxmc.finance.payoffs.crossing.kernel_smoothing import root_spacing
from jaxmc.finance.payoffs.crossing.threshold import root_time_for_first_hit
from jaxmc.finance.payoffs.ledger import Ledger
from jaxmc.finance.payoffs.traits import Conditionable, Instalments, Smoothable, Surviving
from jaxmc.finance.scripts import prospects
from jaxmc.finance.scripts.evaluation import Evaluation, Rows, TableRow
from jaxmc.finance.scripts.jumps import Jumps, jumps_of
from jaxmc.finance.scripts.operations import share
from jaxmc.finance.scripts.perturbation import Drift, perturbed_bonds, perturbed_market, with_slope
from jaxmc.finance.scripts.regions import integrated, ramped, redrawn
from jaxmc.finance.scripts.routines import BODY, CLOSING, OPENING, Listing
from jaxmc.finance.scripts.tape import premises_check

_RAMP_SCALES = 1.3, 2.4

Continuation = Callable[[Evaluation, list[Rows]], Any]
"""From a date's values and the registers after it, to the worth of all later dates, in that date's money."""


class ScriptMemory(NamedTuple):
    """What a chunk of paths carries from one date to the next.

    Attributes:
        alive: the chance that the contract has not ended, which on a plain path is 0 or 1.
        paid: the present value of all that has fallen due.
        drift: if the script is perturbed. The other arrays then have three copies of each path.
        record: the spots, the discount and any `rate` on each date of a replay.
        shock: the normal and the loadings of the last step, for the continuous form.
    """

    registers: list[Rows]
    alive: Rows
    paid: Rows
    drift: Drift | None = None
    record: Float[Array, "dates rows paths"] | None = None
    ledger: Ledger | None = None
    shock: tuple[Array, Array] | None = None


class ScriptDay(NamedTuple):
    """A point of the grid.

    Attributes:
        number: of its date from 1, or else 0.
        root_times: for its two kinds of ramp and for its perturbation; and then those of the last date.
    """

    row: TableRow | None
    number: Array
    is_last: Bool[Array, "..."]
    root_times: Float[Array, "... 2 3"]


class ScriptFlows(CashFlows, Smoothable, Conditionable, Instalments):
    """A script's routines with the numbers that they read.

    Attributes:
        values: the numbers that it needs of the tape: those that are concrete, and then any that are traced.
        tables: for each routine. Until it is `stripped`, their `numbers` are places among the `values`.
        rows: of a replay's record, one for each of the `dates`.
        fault: the line of a premise that traced terms break, or 0.
        ledger: if it is to keep one. It then settles with the ledger's table.
    """

    listing: Listing = eqx.field(static=True)
    values: list[Array] | None
    tables: tuple[Any, Any, Any]
    dates: Dates
    maturity: Float[Array, ""]
    first_time: Float[Array, ""]
    rows: Float[Array, " dates"] | None
    fault: Float[Array, ""]
    ledger: Ledger | None = None

    @property
    def jumps(self) -> Jumps:
        return jumps_of(self.listing)

    @property
    def has_rights(self) -> bool:
        return any(routine.rights for routine in self.listing.routines)

    def checks(self) -> Iterator[Check]:
        yield premises_check(self.fault)
        yield from scalar_checks(self.maturity)

    def schedules(self) -> list[Dates]:
        return [self.dates]

    def table(self, phase: int) -> TableRow:
        """With its numbers. Those of the first and the last routine are one row."""
        table = self.tables[phase]
        if self.values is None:
            return table
        xp = jnp if is_traced((self.values, table.numbers)) else np
        numbers: Any = xp.concatenate(self.values)[table.numbers.astype(np.int32)]
        return TableRow(numbers, table.bonds, None if self.ledger is None else table.times)

    def stripped(self) -> Self:
        tables = [self.table(phase) if phase != BODY or self.listing.is_replayed else None for phase in range(3)]
        return replaced(super().stripped(), values=None, tables=tuple(tables))

    def padded(self, size: int) -> Self:
        """The same concrete script with room for so many dates, so that a book's trades share their traces."""
        assert self.values is not None
        if self.listing.is_replayed:
            return self
        (values,), (opening, body, closing) = self.values, self.tables
        idle = np.arange(size) * (np.arange(size) < len(body.numbers))
        values = np.pad(values, (0, max(hardware.power_of_two(len(values)), 4 * size) - len(values)), constant_values=1)
        dates = self.dates.padded(size, float(self.maturity))
        return replaced(self, values=[values], tables=(opening, take_rows(body, idle), closing), dates=dates)

    def calendar(self, grid: Grid) -> ScriptDay:
        counts, slots = self.dates.counts(self.maturity.dtype), grid.slots(self.dates, self.maturity)
        own = jnp.arange(1, len(counts) + 1, dtype=counts.dtype) if self.rows is None else self.rows + 1
        numbers = jnp.zeros_like(grid.times).at[slots].max(lax.stop_gradient(own * counts))
        is_date, is_last, row = numbers > 0, numbers == counts.sum(), None
        looks = [is_date] * 3
        if not self.listing.is_replayed:
            row = take_rows(self.table(BODY), jnp.where(is_last, 0, numbers).astype(np.int32))
            # Dates that this grid cannot tell apart would silently lose the rows of all but one.
            is_whole = is_date.sum(dtype=counts.dtype) == counts.sum()
            row, conditions = (
                row._replace(numbers=jnp.where(is_whole, row.numbers, jnp.nan)),
                self.jumps.conditions[BODY],
            )
            for place, cuts in enumerate((conditions.ramped, conditions.first_hits)):
                looks[place] = is_last | prospects.applies(self.listing, cuts, row.numbers)
        narrow, wide, perturbed = (root_spacing(grid.times, own) for own in looks)
        roots = jnp.stack([narrow, root_time_for_first_hit(grid.times, wide), perturbed], axis=1)
        roots = jnp.where(is_date[:, None], jnp.nan_to_num(roots, posinf=0), 0)
        last = jnp.broadcast_to(jnp.where(is_last[:, None], roots, 0).sum(axis=0, keepdims=True), roots.shape)
        return ScriptDay(row, numbers, is_last, jnp.stack([roots, last], axis=1))

    def start(self, market: Market, continuation: Continuation | None = None) -> ScriptMemory:
        market, drift = self._seen(market, None, jnp.sqrt(self.first_time), jnp.zeros_like(self.maturity))
        paths, dtype = market.spots.shape[1], market.spots.dtype
        ones = jnp.ones((1, paths), dtype)
        memory = ScriptMemory(
            [jnp.ones((width, paths), dtype) for width in self.listing.registers], ones, 0 * ones, drift
        )
        if self.ledger is not None:
            memory = memory._replace(ledger=self.ledger.opened(paths))
        if self.rows is not None:
            return memory._replace(record=jnp.ones((len(self.rows) + 1, *_recorded(market).shape), dtype))
        return self._ran(OPENING, self.table(OPENING), memory, market._replace(bandwidth=None), None, continuation)

    def observe(
        self, memory: ScriptMemory, market: Market, today: ScriptDay, continuation: Continuation | None = None
    ) -> tuple[ScriptMemory, None]:
        root_times, bandwidth = today.root_times[0], market.bandwidth
        # The last date is settled apart, so that what happens only then is not computed on every other.
        root_time = root_times[2] if memory.record is not None else jnp.where(today.is_last, 0, root_times[2])
        market, drift = self._seen(market, memory.drift, root_time, today.number)
        if memory.record is not None:
            seen = _recorded(market)
            return memory._replace(
                drift=drift, record=with_row(memory.record, seen, today.number.astype(np.int32))
            ), None
        assert today.row is not None
        row, memory = self._with_bonds(today.row, memory._replace(drift=drift), bandwidth, root_time, today.number)
        return self._ran(BODY, row, memory, market, root_times, continuation), None

    def settle(self, memory: ScriptMemory, market: Market, today: ScriptDay) -> PresentValue:
        if memory.record is not None:
            memory = self._replayed(memory, market.bandwidth)
        else:
            root_times, bandwidth, number = today.root_times[1], market.bandwidth, jnp.full_like(self.maturity, -1)
            market, drift = self._seen(market, memory.drift, root_times[2], number)
            row, memory = self._with_bonds(
                self.table(CLOSING), memory._replace(drift=drift), bandwidth, root_times[2], number
            )
            memory = self._ran(CLOSING, row, memory, market, root_times, lambda *_: 0.0)
        if memory.ledger is not None:
            return memory.ledger.posted(memory.ledger.times[-1], 0.0, 0.0, memory.alive).table
        return memory.paid[0] if memory.drift is None else with_slope(memory.paid[0], memory.drift)

    def standing(self, memory: ScriptMemory) -> tuple[Array, Array]:
        return memory.alive[0], memory.paid[0]

    def evaluation(self, phase: int, row: TableRow, memory: ScriptMemory, market: Any) -> Evaluation:
        is_blended = getattr(market, "bandwidth", None) is not None and self.jumps.can_ramp
        return Evaluation(self.listing, phase, row, memory.registers, market, is_blended)

    def _ran(
        self,
        phase: int,
        row: TableRow,
        memory: ScriptMemory,
        market: Any,
        root_times: Any,
        continuation: Continuation | None,
    ) -> ScriptMemory:
        values, discount = self.evaluation(phase, row, memory, market), _discount_of(market)
        is_ramped = getattr(market, "bandwidth", None) is not None and self.jumps.has_any
        later = None
        if continuation is not None and values.routine.rights:
            later = lax.stop_gradient(continuation(values, _with_writes(memory.registers, values.written())))
        due, lives, written = (
            ramped(values, root_times[:2], later) if is_ramped else (*values.outcome(later), values.written())
        )
        if (ledger := memory.ledger) is not None and row.times is not None:
            for number, (amount, worth, ends) in enumerate(values.postings(later)[0]):
                ledger = ledger.posted(
                    row.times[number], *(share(memory.alive, own) for own in (amount, worth * discount, ends))
                )
        return _after(memory, due * discount, lives, written)._replace(ledger=ledger)

    def _replayed(self, memory: ScriptMemory, bandwidth: Bandwidth | None) -> ScriptMemory:
        record, table = memory.record, self.table(BODY)
        assert record is not None

        def market_at(row: Array) -> Market:
            seen, assets = row_of(record, row.astype(np.int32) + 1), self.listing.market.assets
            return Market(seen[:assets], seen[assets], rate=seen[-1:] if len(seen) > assets + 1 else None)

        def run(memory: ScriptMemory, step: tuple[TableRow, Array]) -> tuple[ScriptMemory, None]:
            row, memory = self._with_bonds(step[0], memory, bandwidth, jnp.sqrt(self.first_time), step[1])
            return self._ran(BODY, row, memory, market_at, None, None), None

        return lax.scan(run, memory._replace(record=None), (table, jnp.arange(len(table.numbers), dtype=record.dtype)))[
            0
        ]

    def _seen(
        self, market: Market, drift: Drift | None, root_time: Array, number: Array
    ) -> tuple[Market, Drift | None]:
        if market.bandwidth is None or not self.is_perturbed:
            return market, None
        seen, own = perturbed_market(market, root_time, number + 1)
        return seen, own if drift is None else drift + own

    def _with_bonds(
        self, row: TableRow, memory: ScriptMemory, bandwidth: Bandwidth | None, root_time: Array, number: Array
    ) -> tuple[TableRow, ScriptMemory]:
        if memory.drift is None or bandwidth is None or not prospects.compares_bonds(self.listing):
            return row, memory
        bonds, drift = perturbed_bonds(row.bonds, bandwidth, root_time, number + 1)
        return row._replace(bonds=bonds), memory._replace(drift=memory.drift + drift)

    def transfer_times(self) -> tuple[list[Array], list[Array]]:
        """Those at which it may pay, and those at which it may end."""
        pairs = zip(self.listing.routines, self.tables, strict=True)
        each = [(own.kind, table.times[..., k]) for routine, table in pairs for k, own in enumerate(routine.transfers)]
        paying, ending = ([times for kind, times in each if kind != other] for other in ("return", "pay"))
        return paying, ending

    def continuous_form(self) -> Surviving | None:
        return unchecked(_SurvivingScript, **vars(self)) if self.jumps.can_survive else None

    @property
    def discontinuity(self) -> str | None:
        return "the script jumps at its conditions" if self.jumps.has_any else None

    @property
    def is_perturbed(self) -> bool:
        return self.jumps.has_any and not self.jumps.can_ramp

    @property
    def ramp_scale(self) -> float:
        """Sobol points gain less over many dates, and more noise calls for wider ramps."""
        return 1.0 if self.is_perturbed else float(np.clip(len(self.dates) ** 0.25, *_RAMP_SCALES))

    @property
    def free_leaves(self) -> Any:
        """Those in which a derivative is right though the script jumps: by a difference, or as they move no jump."""
        return self.values, None if prospects.compares_bonds(self.listing) else [table.bonds for table in self.tables]

    def range_of_terms(self, share: Array) -> Range:
        """Of those that are traced, for a large move of that share of each."""
        assert self.values is not None
        terms = self.values[-1]
        return Range(terms, share * jnp.where(terms == 0, 1, jnp.abs(terms)), -np.inf)

    def hints(self, outset: Outset) -> AmountHints:
        return prospects.hints(self, outset.today)

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        return prospects.smooth_radius(self, today, unit, side)

    def quiet_time(self, today: Market, unit: Bandwidth) -> Float[Array, ""]:
        return prospects.quiet_time(self, today, unit)


class _SurvivingScript(ScriptFlows, Surviving):
    """Its paths never end before the last date, and each date's payments are integrated over its shock."""

    def start(self, market: Market, continuation: Continuation | None = None) -> ScriptMemory:
        return super().start(market)._replace(shock=(0 * market.spots[0], 0 * market.spots))

    def survive(self, memory: ScriptMemory, market: Market, shock: Shock, today: ScriptDay) -> tuple[Any, Any, Array]:
        if shock.is_today:
            return memory, jnp.zeros_like(shock.normal), shock.normal
        assert today.row is not None
        assert memory.shock is not None
        values = self.evaluation(BODY, today.row, memory, market)
        due, lives, normal = integrated(values, shock)
        normal = normal.astype(market.spots.dtype)
        values = values.under({}, redrawn(market, shock, normal))
        is_ramped = market.bandwidth is not None and self.jumps.outlast_survival
        written = ramped(values, today.root_times[0, :2], None)[2] if is_ramped else values.written()
        last = (
            jnp.where(today.is_last, new.astype(old.dtype), old)
            for new, old in zip(shock[:2], memory.shock, strict=True)
        )
        return (
            _after(memory, due * _discount_of(market), lives, written)._replace(shock=tuple(last)),
            0 * normal,
            normal,
        )

    def observe(
        self, memory: ScriptMemory, market: Market, today: ScriptDay, continuation: Continuation | None = None
    ) -> tuple[ScriptMemory, None]:
        return memory, None

    def settle(self, memory: ScriptMemory, market: Market, today: ScriptDay) -> PresentValue:
        assert memory.shock is not None
        due, lives, _ = integrated(self.evaluation(CLOSING, self.table(CLOSING), memory, market), Shock(*memory.shock))
        return _after(memory, due * _discount_of(market), lives, {}).paid[0]

    @property
    def discontinuity(self) -> str | None:
        return (
            "the script jumps at a condition that it remembers, or cannot integrate"
            if self.jumps.outlast_survival
            else None
        )

    @property
    def is_perturbed(self) -> bool:
        return self.jumps.outlast_survival and not self.jumps.can_ramp


def _recorded(market: Market) -> Rows:
    rows = market.spots, jnp.broadcast_to(market.discount, market.spots.shape[1:]), market.rate
    return jnp.vstack([own for own in rows if own is not None])


def _discount_of(market: Any) -> Any:
    """A replay's payments have their own."""
    return market.discount.reshape(1, -1) if isinstance(market, Market) else 1.0


def _with_writes(registers: Sequence[Rows], written: dict[int, Rows]) -> list[Rows]:
    return [jnp.broadcast_to(written.get(number, old), old.shape) for number, old in enumerate(registers)]


def _after(memory: ScriptMemory, due: Any, lives: Any, written: dict[int, Rows]) -> ScriptMemory:
    registers, alive, paid = memory[:3]
    return memory._replace(
        registers=_with_writes(registers, written), alive=alive * lives, paid=paid + share(alive, due)
    )
