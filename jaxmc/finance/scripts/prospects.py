"""What can be told of a script before any path is drawn, by running its routines on today's market."""

import functools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import replaced
from jaxmc.core.numerics import safe_sqrt
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.payoffs.base import AmountHints
from jaxmc.finance.payoffs.crossing.threshold import OUT_OF_REACH
from jaxmc.finance.scripts.evaluation import Evaluation, Rows
from jaxmc.finance.scripts.jumps import jumps_of
from jaxmc.finance.scripts.operations import COMPARISONS, FLAG_OPERATIONS
from jaxmc.finance.scripts.regions import cut_of
from jaxmc.finance.scripts.routines import BODY, CLOSING, OPENING, Instruction, Listing

if TYPE_CHECKING:
    from jaxmc.finance.scripts.flows import ScriptFlows

# An amount is unbounded if it grows by the root of this between spots that are this, and this squared, times today's.
_SURGE = 1e3


def applies(listing: Listing, cuts: Iterable[int], numbers: Float[Array, "rows columns"]) -> Bool[Array, " rows"]:
    """On which rows of the middle routine's table any of some comparisons does."""
    instructions = listing.routines[BODY].instructions
    columns = (numbers[:, instructions[instructions[index].parameter].parameter[0]] > 0 for index in cuts)
    return functools.reduce(jnp.logical_or, columns, jnp.zeros(len(numbers), bool))


def compares_bonds(listing: Listing) -> bool:
    def compared(routine: Any) -> set[int]:
        return routine.upstream(
            i for i, own in enumerate(routine.instructions) if own.operation in (*COMPARISONS, "floor")
        )

    # A register may carry one to a comparison on a later date.
    return jumps_of(listing).has_any and any(
        routine.instructions[index].operation == "bond"
        for routine in listing.routines
        for index in compared(routine) | routine.upstream(index for _, index in routine.writes)
    )


def _on_every_date(
    flows: "ScriptFlows", phase: int, registers: list[Rows], market: Market, kind: Any = Evaluation
) -> Any:
    """The rows of the table take the place of paths."""
    row = jax.tree.map(jnp.transpose, flows.table(phase))
    seen = (lambda _: market) if flows.listing.is_replayed else market
    return kind(flows.listing, phase, row, registers, seen)


def _opened(flows: "ScriptFlows", today: Market) -> list[Rows]:
    return replaced(flows, ledger=None).start(today._replace(bandwidth=None)).registers


class _OnOneRecord(Evaluation):
    """For a replay whose every date has the same market."""

    def _computed(self, index: int, instruction: Instruction, operands: list[Rows]) -> Rows:
        is_read = instruction.operation in ("spot", "bond", "discount")
        return super()._computed(index, instruction, [own[:1, :1] for own in operands] if is_read else operands)


class _Magnitudes(_OnOneRecord):
    """What each value would come to if nothing in it cancelled, and every condition held."""

    def _computed(self, index: int, instruction: Instruction, operands: list[Rows]) -> Rows:
        name = instruction.operation
        if name in FLAG_OPERATIONS:
            return jnp.ones_like(operands[0])
        if name in ("min", "max", "select"):
            # A bound that the terms set is exact, however large it is.
            arms = list(zip(instruction.operands, operands, strict=True))[-2:]
            inexact = [value for own, value in arms if self.conditions.dependences[own].is_random]
            return functools.reduce(jnp.maximum, inexact or operands[-2:]) * jnp.ones(
                (instruction.width, 1), operands[0].dtype
            )
        if name in ("exp", "log"):
            return jnp.full_like(operands[0], 2)
        if name == "subtract":
            return operands[0] + operands[1]
        return jnp.nan_to_num(jnp.abs(super()._computed(index, instruction, operands)), posinf=0)


def hints(flows: "ScriptFlows", today: Market) -> AmountHints:
    listing, dtype, opened = flows.listing, today.spots.dtype, _opened(flows, today)
    routines, conditions = listing.routines, jumps_of(listing).conditions

    def largest_amount(values: Evaluation) -> Array:
        amounts = (
            jnp.abs(values[own.amount]).max()
            for own in values.routine.transfers
            if values.conditions.dependences[own.amount].is_random
        )
        return functools.reduce(jnp.maximum, amounts, jnp.zeros((), dtype))

    registers, cancellation = [jnp.abs(own) for own in opened], jnp.zeros((), dtype)
    for phase in (BODY, BODY, CLOSING):
        values = _on_every_date(flows, phase, registers, today, _Magnitudes)
        cancellation, written = jnp.maximum(cancellation, largest_amount(values)), values.written()
        registers = [written.get(number, old).max(axis=1, keepdims=True) for number, old in enumerate(registers)]

    def size_at(factor: float) -> Array:
        """With the spots at that multiple on the first dates, or on the last."""
        surged, sizes = Market(factor * today.spots, today.discount, rate=today.rate), []
        for early, late in ((surged, today), (today, surged)):
            body = _on_every_date(flows, BODY, opened, early, _OnOneRecord)
            written = body.written()
            registers = [written.get(number, old).max(axis=1, keepdims=True) for number, old in enumerate(opened)]
            sizes += [
                jnp.abs(own.outcome(0.0)[0]).max() for own in (body, _on_every_date(flows, CLOSING, registers, late))
            ]
        return jnp.stack([jnp.asarray(size, dtype) for size in sizes]).max()

    is_random = any(own.is_random for each in conditions for own in each.dependences)
    return AmountHints(
        is_unbounded=~(size_at(_SURGE**2) <= _SURGE**0.5 * size_at(_SURGE)),
        cancellation=cancellation,
        is_decided=not (is_random or (listing.market.has_random_rates and routines[CLOSING].transfers)),
        is_worthless=not any(routine.transfers for routine in routines),
    )


def _levels(flows: "ScriptFlows", today: Market, unit: Bandwidth) -> Iterator[tuple[Array, Array]]:
    """The move to each level or kink, in units, and the time at which it applies. Another is infinitely far."""
    listing, times = flows.listing, flows.dates.values(flows.maturity)
    zero, opened = jnp.zeros((1, 1), times.dtype), _opened(flows, today)
    if listing.is_replayed:
        yield zero, flows.first_time
        return
    for phase, own_times in (
        (OPENING, 0 * times[0]),
        (BODY, jnp.pad(times[:-1], (1, 0))[None]),
        (CLOSING, flows.maturity),
    ):
        values = _on_every_date(flows, phase, opened, today)
        instructions, conditions = values.routine.instructions, values.conditions
        for index in conditions.cuts:
            # On a later date a level may rest on a register that is not yet written, and so be anywhere.
            is_known = not any(
                conditions.dependences[own].is_random
                for own in values.routine.upstream([index])
                if instructions[own].operation == "register"
            )
            cut = cut_of(values, index, unit.assets) if is_known else zero
            yield jnp.where(values[instructions[index].parameter] > 0, cut, np.inf), own_times
        is_kinked = any(
            dependence.moves and index not in conditions.cuts and own.operation in ("min", "max", "floor", *COMPARISONS)
            for index, (own, dependence) in enumerate(zip(instructions, conditions.dependences, strict=True))
        )
        if phase == CLOSING or (phase == BODY and is_kinked):
            yield zero, flows.first_time if phase == BODY else flows.maturity


def smooth_radius(flows: "ScriptFlows", today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
    def radius(moves: Array, times: Array) -> Array:
        now = jnp.where(moves * side < 0, np.inf, jnp.abs(moves))
        return jnp.where(times > 0, safe_sqrt(moves**2 / 4 + times), now).min()

    return jnp.stack([radius(*level) for level in _levels(flows, today, unit)]).min()


def quiet_time(flows: "ScriptFlows", today: Market, unit: Bandwidth) -> Float[Array, ""]:
    """Time cannot pass a date on which something is paid, or is remembered other than by a flag."""
    routine, conditions = flows.listing.routines[BODY], jumps_of(flows.listing).conditions[BODY]
    if flows.listing.is_replayed or not conditions.first_hits:
        return flows.first_time
    values, times = _on_every_date(flows, BODY, _opened(flows, today), today), flows.dates.values(flows.maturity)
    masks = {routine.instructions[own.condition].operands[0] for own in routine.transfers}
    masks |= {
        routine.instructions[index].operands[0]
        for _, index in routine.writes
        if routine.upstream([index]).isdisjoint(conditions.links)
    }
    busy = (jnp.where(values[mask][0] > 0, jnp.pad(times[:-1], (1, 0)), np.inf).min() for mask in masks)
    near = (
        jnp.where(times > 0, jnp.maximum(times, (moves / OUT_OF_REACH) ** 2), np.inf).min()
        for moves, times in _levels(flows, today, unit)
    )
    return jnp.stack([*busy, *near]).min()
