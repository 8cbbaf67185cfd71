"""Where a script's value jumps, and which of those jumps can be smoothed.

Move all the spots of one date together. A comparison *has a cut* if one side rises or falls with them in a way that can
be inverted, and the other stays. It is then decided by the side of one point on which the move lies.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

from jaxmc.finance.scripts.operations import COMPARISONS
from jaxmc.finance.scripts.routines import BODY, CLOSING, OPENING, Instruction, Listing, Subroutine

# Each cut adds a copy of a date's payments, and each step of an inversion some arithmetic.
_MOST_CUTS, _MOST_STEPS = 8, 64

_SELECTIONS = "take", "min_of", "max_of"
_KEEP_SIGN = (*_SELECTIONS, "sum_of", "stack", "add", "multiply", "divide", "min", "square", "sqrt")
_LINEAR = "add", "subtract", "negate", "not", "take", "stack", "sum_of"
_JUMPS = (*COMPARISONS, "floor")


class Dependence(NamedTuple):
    """Of an instruction's value on the market.

    Attributes:
        moves: with the market of its own date.
        is_random: with that of any date after today.
        trend: 1 or -1 if it rises or falls with that move, invertibly; 0 if it stays; and otherwise None.
        is_flag: whether it is a truth value that moves.
        is_flat: whether it stays over some range of the move, as max(spot, 100) does.
        leaks: whether it is random where it is flat. A level is then crossed there too, which no cut shows.
        steps: that it takes to invert.
    """

    moves: bool = False
    is_random: bool = False
    is_positive: bool = False
    trend: int | None = 0
    is_flag: bool = False
    is_flat: bool = False
    leaks: bool = False
    steps: int = 0


class Conditions(NamedTuple):
    """Those of one routine. Each is a set or a list of its instructions.

    Attributes:
        cuts: the comparisons that have one.
        paying: those on which its transfers depend.
        ramped: those that are smoothed together, by one shift of all their levels on each date.
        first_hits: those that only set a flag for good. One shift serves all their dates, so it can be wider.
        links: the `and`s and `or`s that join those to their flags.
        blended: what holds a chance or a mean over those shifts, once they are smoothed.
    """

    dependences: list[Dependence]
    cuts: list[int]
    paying: list[int]
    ramped: list[int]
    first_hits: set[int]
    links: set[int]
    blended: set[int]


class Jumps(NamedTuple):
    """Which ways of smoothing a script allows.

    Attributes:
        has_any: whether the value jumps as the noise moves.
        can_survive: whether paths can be drawn given that the contract lives on, and its payments integrated.
        outlast_survival: whether some jumps remain then.
        can_ramp: whether ramps leave no jump, and a bias that is even in their width.
        has_poles: whether some operation may give no finite number.
    """

    conditions: tuple[Conditions, ...]
    has_any: bool
    can_survive: bool
    outlast_survival: bool
    can_ramp: bool
    has_poles: bool


@functools.lru_cache(1 << 8)
def jumps_of(listing: Listing) -> Jumps:
    routines, dependences = listing.routines, _dependences(listing)
    body, flags = routines[BODY], {}
    each = [
        _conditions(routine, own, flags, phase)
        for phase, (routine, own) in enumerate(zip(routines, dependences, strict=True))
    ]
    random = [
        (index in own.cuts and not own.dependences[index].leaks)
        for routine, own in zip(routines, each, strict=True)
        for index, instruction in enumerate(routine.instructions)
        if instruction.operation in _JUMPS and own.dependences[index].is_random
    ]
    all_have_cuts, has_rights = all(random), any(routine.rights for routine in routines)

    def are_few(phase: int, cuts: list[int]) -> bool:
        return sum(routines[phase].instructions[index].width for index in cuts) <= _MOST_CUTS

    later, ends = (BODY, CLOSING), [transfer.condition for transfer in body.transfers if transfer.kind == "return"]
    can_survive = (
        any(each[phase].paying for phase in later)
        and all(are_few(phase, each[phase].paying) for phase in later)
        and all(_is_interval(body, dependences[BODY], end, False) for end in ends)
        and not has_rights
    )
    carried, is_linear = _blend(routines, each)
    # A rule of exercise was learned on paths that are on one side of a level or the other.
    can_ramp = all_have_cuts and is_linear and not (has_rights and any(carried))
    can_ramp &= all(are_few(phase, each[phase].ramped) for phase in later)
    has_poles = any(
        instruction.operation in ("divide", "log", "sqrt", "power")
        and not own[instruction.operands[-(instruction.operation == "divide")]].is_positive
        for routine, own in zip(routines, dependences, strict=True)
        for instruction in routine.instructions
    )
    return Jumps(tuple(each), bool(random), can_survive, not all_have_cuts or any(carried), can_ramp, has_poles)


def _dependences(listing: Listing) -> list[list[Dependence]]:
    """A register is random if any write makes it so, and positive unless one may not be."""
    registers = [Dependence(is_positive=True)] * len(listing.registers)
    while True:
        found, before = [], list(registers)
        for phase, routine in enumerate(listing.routines):
            own: list[Dependence] = []
            for instruction in routine.instructions:
                own.append(
                    _dependence(instruction, [own[index] for index in instruction.operands], registers, listing, phase)
                )
            for register, index in routine.writes:
                is_random, is_positive = registers[register][1:3]
                registers[register] = Dependence(
                    False, is_random or own[index].is_random, is_positive and own[index].is_positive
                )
            found.append(own)
        if registers == before:
            return found


def _dependence(
    instruction: Instruction, operands: list[Dependence], registers: list[Dependence], listing: Listing, phase: int
) -> Dependence:
    name, market = instruction.operation, listing.market
    if name == "register":
        return registers[instruction.parameter]
    if name in ("column", "constant"):
        return Dependence(is_positive=name == "constant" or instruction.parameter[1])
    if name == "spot":
        return Dependence(True, phase != OPENING, market.has_positive_spots, None if listing.is_replayed else 1)
    if name in ("bond", "discount"):
        moves = market.has_random_rates
        return Dependence(moves, moves and phase != OPENING, True, None if moves else 0)
    arms = operands[1:] if name == "select" else operands
    is_positive = name == "exp" or (name == "max" and any(arm.is_positive for arm in arms))
    is_positive |= name in (*_KEEP_SIGN, "select") and all(arm.is_positive for arm in arms)
    result = Dependence(any(own.moves for own in operands), any(own.is_random for own in operands), is_positive)
    if not result.moves:
        return result
    moving, still = [arm for arm in arms if arm.moves], [arm for arm in arms if not arm.moves]
    steps, trend = 1 + sum(arm.steps for arm in moving), _trend(instruction, operands, listing.routines[phase])
    is_flat = any(arm.is_flat for arm in moving) or (name in ("select", "min", "max") and bool(still))
    return result._replace(
        trend=trend if steps <= _MOST_STEPS else None,
        is_flag=name in (*COMPARISONS, "and", "or", "not") or (name == "select" and any(arm.is_flag for arm in moving)),
        is_flat=is_flat,
        leaks=any(arm.leaks for arm in moving) or (is_flat and any(arm.is_random for arm in still)),
        steps=steps,
    )


def _trend(instruction: Instruction, operands: list[Dependence], routine: Subroutine) -> int | None:
    name, trends = instruction.operation, {own.trend for own in operands if own.moves}
    if None in trends or len(trends) > 1 or len({own.is_flag for own in operands if own.moves}) > 1:
        return None
    (trend,), places = trends, [place for place, own in enumerate(operands) if own.moves]
    assert trend is not None
    if name in ("and", "or", "not"):
        return -trend if name == "not" else trend
    if name == "select" and not operands[0].moves:
        return trend
    widths = {routine.instructions[instruction.operands[place]].width for place in places}
    if operands[places[0]].is_flag or (name not in _SELECTIONS and widths != {instruction.width}):
        return None
    if name in (*_SELECTIONS, "min", "max", "exp", "log"):
        return trend
    if name == "negate" or (name in (*COMPARISONS, "subtract") and places == [1]):
        return -trend
    is_scaled = (name == "multiply" or places == [0]) and operands[len(operands) - 1 - places[0]].is_positive
    is_invertible = name in (*COMPARISONS, "add", "subtract") or (name in ("multiply", "divide") and is_scaled)
    return trend if is_invertible and len(places) == 1 else None


def _is_interval(routine: Subroutine, dependences: list[Dependence], index: int, truth: bool) -> bool:
    """Whether the moves for which a flag has that value lie in one piece."""
    if dependences[index].trend is not None:
        return True
    name, operands = routine.instructions[index][:2]
    moving = [own for own in operands if dependences[own].moves]
    if name == "not":
        return _is_interval(routine, dependences, operands[0], not truth)
    is_kept = (name in ("and", "or") and (len(moving) == 1 or (name == "and") == truth)) or (
        name == "select" and operands[0] not in moving
    )
    return (
        is_kept
        and dependences[index].steps <= _MOST_STEPS
        and all(_is_interval(routine, dependences, own, truth) for own in moving)
    )


def _conditions(routine: Subroutine, dependences: list[Dependence], flags: dict[int, str], phase: int) -> Conditions:
    """`flags` has the registers that hold first hits, with their links' operation. The middle routine adds them."""
    instructions = routine.instructions
    cuts = [
        index for index, own in enumerate(instructions) if own.operation in COMPARISONS and dependences[index].trend
    ]

    def alternatives(index: int) -> Iterator[int]:
        """The sources that an operand has on different dates."""
        while (
            instructions[index].operation == "select"
            and instructions[instructions[index].operands[0]].operation == "column"
        ):
            yield instructions[index].operands[1]
            index = instructions[index].operands[2]
        yield index

    def chain(root: int) -> tuple[set[int], set[int]]:
        """The `and`s or the `or`s under one, and the registers that they join."""
        links, registers, pending = set(), set(), [root]
        while pending:
            if (own := instructions[index := pending.pop()]).operation == "register":
                registers.add(own.parameter)
            elif own.operation == instructions[root].operation and index not in links:
                links.add(index)
                pending += [source for operand in own.operands for source in alternatives(operand)]
        return links, registers

    links: set[int] = set()
    for root, own in enumerate(instructions):
        if own.operation in ("and", "or") and phase != OPENING:
            joined, registers = chain(root)
            kept = {register for register, index in routine.writes if root in alternatives(index)} & registers
            flags.update(dict.fromkeys(kept, own.operation))
            if kept or (phase == CLOSING and len(joined) == 1 and own.operation in map(flags.get, registers)):
                links |= joined
    negations = {index for index, own in enumerate(instructions) if own.operation == "not"}
    shared = {*routine.outputs, *(index for _, index in routine.writes)}
    for index in reversed(range(len(instructions))):
        if index not in links and (index not in negations or index in shared):
            shared.update(instructions[index].operands)
    first_hits, paid = set(cuts) - shared, routine.upstream(routine.outputs)
    ramped = [index for index in cuts if index in shared]
    return Conditions(dependences, cuts, [index for index in cuts if index in paid], ramped, first_hits, links, set())


def _blend(routines: tuple[Subroutine, ...], each: list[Conditions]) -> tuple[list[frozenset[int]], bool]:
    """Fills in what is `blended`. Gives the cuts on which each register depends, and whether all uses are linear.

    A smoothed register holds its mean over the levels' shifts. Only a function that is linear in it, and that does not
    multiply it by anything else which depends on the same cuts, then has the right mean.
    """
    count = 1 + max((register for routine in routines for register, _ in routine.writes), default=-1)
    registers: list[frozenset[int]] = [frozenset()] * count
    while True:
        before, is_linear = list(registers), True
        for phase in (BODY, CLOSING):
            routine, conditions, means, carried = routines[phase], each[phase], [], []
            for index, (name, operands, parameter, _) in enumerate(routine.instructions):
                own, source = [means[operand] for operand in operands], frozenset([index if phase == BODY else ~index])
                mean = registers[parameter] if name == "register" else frozenset().union(*own)
                means.append(mean | source if index in conditions.first_hits else mean)
                carried.append(mean.union(source if index in conditions.cuts else (), *(carried[i] for i in operands)))
                if name in ("multiply", "and", "or", "select"):
                    is_linear &= index in conditions.links or not any(own[0] & other for other in own[1:])
                elif name not in (*_LINEAR, "register"):
                    is_linear &= not (own[1] if name == "divide" else mean)
            ended: frozenset[int] = frozenset()
            for kind, condition, amount, _ in routine.transfers:
                is_linear &= not (means[condition] & means[amount] or ended & (means[condition] | means[amount]))
                ended |= frozenset() if kind == "pay" else means[condition]
            is_linear &= phase == CLOSING or not ended
            conditions.blended.update(index for index, mean in enumerate(means) if mean)
            for register, index in routine.writes:
                registers[register] |= carried[index]
        if registers == before:
            return registers, is_linear
