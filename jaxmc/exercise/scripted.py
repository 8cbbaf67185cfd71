"""A script's rights, used where a rule says so. The rule sees the market and what the script itself remembers."""

import functools
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.checks import replaced
from jaxmc.core.folding import when
from jaxmc.core.numerics import least_rows, safe_ratio
from jaxmc.exercise.radial import MOST_RANKS
from jaxmc.exercise.situation import NO_LIMIT, Offer, Situation
from jaxmc.exercise.stopping import Opportunity, Stopped
from jaxmc.finance.grid import Grid
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.payoffs.base import AmountHints, Outset, PresentValue
from jaxmc.finance.scheme import Scheme
from jaxmc.finance.scripts.evaluation import Evaluation, Rows
from jaxmc.finance.scripts.flows import ScriptFlows, ScriptMemory
from jaxmc.finance.scripts.jumps import jumps_of
from jaxmc.finance.scripts.operations import share
from jaxmc.finance.scripts.outline import RIGHTS
from jaxmc.finance.scripts.routines import BODY, CLOSING, OPENING, Listing


class StoppedScript(Stopped):
    """`count` is that of its `most_dates`, once it is bound."""

    payoff: ScriptFlows
    count: int = eqx.field(static=True, default=0)

    def __init__(self, script: Any) -> None:
        super().__init__(script)
        self.count = 0

    def bind(self, model: Dynamics) -> Self:
        flows = self.payoff.bind(model)
        assert flows.values is not None
        # Whether a right applies follows from no term, so it is among the concrete values.
        masks = np.asarray(flows.values[0])[np.asarray(flows.tables[BODY].numbers, int)[:, _masks(flows.listing)]]
        return replaced(self, payoff=flows, count=1 + int(masks.any(axis=1).sum()))

    @property
    def most_dates(self) -> int:
        return self.count

    @property
    def sides(self) -> tuple[int, ...]:
        rights = self.payoff.listing.routines[BODY].rights
        return tuple(side for side, kind in zip((1, -1), RIGHTS, strict=True) if kind in rights) or (1,)

    def stripped(self) -> Self:
        return replaced(super().stripped(), count=0)

    def calendar(self, grid: Grid) -> Opportunity:
        day = self.payoff.calendar(grid)
        assert day.row is not None
        return self.opportunities(grid, (day.row.numbers[:, _masks(self.payoff.listing)] > 0).any(axis=1), day)

    def start(self, market: Market) -> ScriptMemory:
        # No amount is better or worse than NaN, so no right is then used.
        later = jnp.where(self.is_taken_today == 0, np.nan, -self.is_taken_today * NO_LIMIT).astype(market.spots.dtype)
        return self.payoff.start(market, lambda *_: later)

    def observe(self, memory: ScriptMemory, market: Market, today: Opportunity) -> tuple[ScriptMemory, None]:
        def continuation(values: Evaluation, registers: list[Rows]) -> Array:
            situation = Situation.of(values.market, self.maturity)
            offer = Offer(*self._state(values, registers), *[situation.deflator] * 4)
            fixed, situation = lax.stop_gradient((self, situation._replace(offer=offer)))
            return (fixed.fitted(today, situation) + fixed.margin)[None]

        return self.payoff.observe(memory, market, today.day, continuation)

    def settle(self, memory: ScriptMemory, market: Market, today: Opportunity) -> PresentValue:
        return self.payoff.settle(memory, market, today.day)

    def standing(self, memory: ScriptMemory) -> tuple[Array, Array]:
        return self.payoff.standing(memory)

    def renewed(self, memory: ScriptMemory) -> ScriptMemory:
        return memory._replace(alive=jnp.ones_like(memory.alive), paid=jnp.zeros_like(memory.paid))

    def opening(self, scheme: Scheme, paths: int) -> tuple[ScriptMemory, Situation]:
        flows, now = self.payoff, Interval.at()
        memory = flows.start(market := scheme.market(scheme.start(paths), now))
        before = self.renewed(memory)
        state = (jnp.zeros((rows, paths), market.spots.dtype) for rows in _state_of(flows.listing).rows)
        offer = Offer(*state, *_terms(flows.evaluation(OPENING, flows.table(OPENING), before, market), before))
        return before, Situation.of(market, now.end)._replace(offer=offer)

    def situation(
        self, memory: ScriptMemory, market: Market, interval: Interval, today: Opportunity
    ) -> tuple[ScriptMemory, Situation]:
        flows = self.payoff
        after = flows.observe(memory, market, today.day)[0]

        def offer() -> Offer:
            values = flows.evaluation(BODY, today.day.row, memory, market)

            def last() -> tuple[Array, ...]:
                return _terms(flows.evaluation(CLOSING, flows.table(CLOSING), memory, market), memory)

            return Offer(
                *self._state(values, after.registers), *lax.cond(today.is_last, last, lambda: _terms(values, memory))
            )

        return after, Situation.of(market, interval.end)._replace(offer=when(today.is_date, offer))

    def limits_today(self, today: Situation) -> tuple[Array, Array, Array]:
        assert today.offer is not None
        floor, ceiling = today.offer.floor[0], today.offer.ceiling[0]
        sizes = (
            jnp.where(jnp.abs(own) < NO_LIMIT / 2, jnp.abs(own) + np.finfo(own.dtype).tiny, 0)
            for own in (floor, ceiling)
        )
        return floor, ceiling, jnp.maximum(*sizes)

    def hints(self, outset: Outset) -> AmountHints:
        return self.payoff.hints(outset._replace(calendar=outset.calendar.day))

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        assert self.rule is not None
        return jnp.minimum(self.payoff.smooth_radius(today, unit, side), jnp.sqrt(self.rule.times[0]))

    def _state(self, values: Evaluation, registers: list[Rows]) -> tuple[Array, Array]:
        """The `leading` rows and the `registers` of an `Offer`."""
        flows, spots, state = self.payoff, values.market.spots, _state_of(self.payoff.listing)
        each = {
            BODY: values,
            CLOSING: Evaluation(flows.listing, CLOSING, flows.table(CLOSING), registers, values.market),
        }
        rows = [spots[:1] if own is None else each[own[0]][own[1]] for own in state.underlyings]
        if state.ranked is not None:
            phase, index, sign, skipped = state.ranked
            rows.append(least_rows(sign * each[phase][index], MOST_RANKS)[skipped:])
        leading = jnp.concatenate([jnp.broadcast_to(row, (len(row), spots.shape[1])) for row in rows])
        kept = jnp.concatenate([spots[:0], *(registers[number] for number in state.registers)])
        return jnp.nan_to_num(leading, posinf=0, neginf=0), jnp.nan_to_num(kept, posinf=0, neginf=0)


def _terms(values: Evaluation, before: ScriptMemory) -> tuple[Array, ...]:
    """The last four fields of an `Offer`. A limit is the outcome if all that follows were worth the least, or most."""
    market, is_last = values.market, values.phase == CLOSING

    def worth(later: Any) -> tuple[Array, Array]:
        due, lives = values.outcome(0.0 if is_last else later)
        paid = safe_ratio(before.paid, market.discount.reshape(1, -1)) + share(before.alive, due)
        return paid[0], (before.alive * (0.0 if is_last else lives))[0]

    limits = ((*worth(limit), limit) for limit in (-NO_LIMIT, NO_LIMIT))
    return *worth(None), *(jnp.where(alive > 0, limit, paid) for paid, alive, limit in limits)


def _masks(listing: Listing) -> list[int]:
    """The columns of the middle routine's table that say where each of its rights applies."""
    routine = listing.routines[BODY]
    conditions = (routine.instructions[own.condition] for own in routine.transfers if own.kind in RIGHTS)
    return [routine.instructions[own.operands[0]].parameter[0] for own in conditions]


class _RuleInputs(NamedTuple):
    """Each value is given by its routine and its instruction.

    Attributes:
        underlyings: the first number that a transfer reads of the market alone, short of any jump, floor or cap; and
            the first that mixes the market with what the script remembers, if there is one. None is a lone spot,
            which the rule must see for itself, since such a number may be the same at two spots.
        ranked: a vector whose extreme the script takes; the sign that puts that first; and 1 if it is skipped.
        registers: those that differ from path to path.
        rows: of an offer's `leading`, and of its `registers`.
    """

    underlyings: list[tuple[int, int] | None]
    ranked: tuple[int, int, int, int] | None
    registers: list[int]
    rows: tuple[int, int]


@functools.lru_cache(1 << 8)
def _state_of(listing: Listing) -> _RuleInputs:
    found, ranked, rows, jumps = {}, None, 0, jumps_of(listing)
    body, dependences = listing.routines[BODY], jumps.conditions[BODY].dependences
    registers = sorted({register for register, index in body.writes if dependences[index].is_random})
    for phase in (BODY, CLOSING):
        routine, dependences = listing.routines[phase], jumps.conditions[phase].dependences
        instructions, transfers = (
            routine.instructions,
            sorted(routine.transfers, key=lambda own: own.kind not in RIGHTS),
        )
        kept = {
            index
            for index, own in enumerate(instructions)
            if own.operation == "register" and own.parameter in registers
        }
        pending = [index for transfer in transfers for index in (transfer.amount, transfer.condition)]
        for index in pending:  # The list grows, so the search is breadth first.
            own, (name, operands, _, width) = dependences[index], instructions[index]
            if own.moves and width == 1 and not (own.is_flat or name == "select"):
                upstream = routine.upstream([index])
                if not any(dependences[other].is_flag for other in upstream):
                    found.setdefault(bool(kept & upstream), (phase, index))
            pending += [operand for operand in operands if dependences[operand].moves and operand not in pending]
        for index, (name, operands, *_) in enumerate(instructions):
            if ranked is None and name in ("min_of", "max_of") and dependences[index].moves:
                skipped = int(any(own == phase and index in routine.upstream([root]) for own, root in found.values()))
                ranked = phase, operands[0], 1 if name == "min_of" else -1, skipped
                rows = min(instructions[operands[0]].width, MOST_RANKS) - skipped
    underlyings = [found.get(False), *([found[True]] if True in found else [])]
    if listing.market.assets == 1 and underlyings[0] is not None:
        phase, index = underlyings[0]
        routine = listing.routines[phase]
        reads_bond = any(routine.instructions[own].operation == "bond" for own in routine.upstream([index]))
        is_hybrid = listing.market.has_positive_spots and listing.market.has_random_rates
        underlyings = [*underlyings, None] if reads_bond and is_hybrid else [None, *underlyings[1:]]
    widths = rows + len(underlyings), sum(listing.registers[own] for own in registers)
    return _RuleInputs(underlyings, ranked, registers, widths)
