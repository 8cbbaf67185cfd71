"""The date on which each node and clause of an unrolled script is worked out."""

import collections
import math
from typing import NamedTuple

from jaxmc.finance.scripts.outline import RIGHTS, Outline

READS = "spot", "bond"


class Timing(NamedTuple):
    """Slots are numbered from 0.

    Attributes:
        dates: for each slot from today on, the places on the tape of its times; or None for a replay.
    """

    of_nodes: list[int]
    of_clauses: list[int]
    dates: list[list[int]] | None


def in_text_order(outline: Outline) -> Timing:
    """Slot 1 and those after it are the passes of the loops."""
    turns = sorted({vertex.turn for vertex in (*outline.nodes, *outline.clauses)})
    slots = {turn: slot for slot, turn in enumerate(turns, 1)}
    return Timing([slots[own.turn] for own in outline.nodes], [slots[own.turn] for own in outline.clauses], None)


def in_time_order(outline: Outline, has_bonds: bool) -> Timing | None:
    """None if there is no such order, or if it is not known, since some times are traced."""
    ranks, nodes, clauses = dict(outline.ranks), outline.nodes, outline.clauses
    dated = [
        clause for clause in clauses if clause.operation in RIGHTS or (clause.operation == "pay" and not has_bonds)
    ]
    untimed = [own for own in (*nodes, *clauses) if own.date not in ranks]
    if untimed := untimed + [own for own in dated if own.parameter not in ranks]:
        if outline.has_rights:
            cause = "a script with rights needs the order of its times. Keep their terms out of jit and vmap"
            raise outline.definition.error(untimed[0].line, cause)
        return None
    if (of_clauses := _ranks_of_clauses(outline, ranks, has_bonds)) is None:
        return None
    of_nodes = _ranks_of_nodes(outline, ranks, of_clauses)
    places = collections.defaultdict(set, {0: {0}})
    for node in nodes:
        if node.operation in READS:
            places[ranks[node.date]].add(node.date)
    for clause, rank in zip(clauses, of_clauses, strict=True):
        if rank == ranks.get(clause.parameter) and (clause.operation in RIGHTS or rank not in places):
            places[rank].add(clause.parameter)
    slots = {rank: slot for slot, rank in enumerate(sorted(places))}
    return Timing(
        [slots[rank] for rank in of_nodes],
        [slots[rank] for rank in of_clauses],
        [sorted(places[rank]) for rank in slots],
    )


def _ranks_of_clauses(outline: Outline, ranks: dict[int, int], has_bonds: bool) -> list[int] | None:
    """A payment is booked once it is known, and a bond bridges the wait. None passes an end or a right."""
    found, last_stop, last_payment = [], 0, 0
    for clause in outline.clauses:
        kind, own = clause.operation, ranks.get(clause.parameter, math.inf)
        rank = max(ranks[clause.date], last_stop, 0 if kind == "pay" else last_payment)
        if kind in RIGHTS and rank > own:
            cause = "fixes an amount" if has_bonds else "fixes an amount, or under this model pays one,"
            raise outline.definition.error(clause.line, f"an earlier line {cause} after the time of this right")
        if kind == "pay" and rank > own:
            return None
        found.append(rank := int(own) if kind in RIGHTS or (kind == "pay" and not has_bonds) else rank)
        last_stop, last_payment = (last_stop, max(last_payment, rank)) if kind == "pay" else (rank, last_payment)

    # A strip of payments that are all known at once would take an instruction each. They wait for their own times.
    next_stop, limits, firsts = math.inf, [], {}
    for clause, rank in zip(reversed(outline.clauses), reversed(found), strict=True):
        limits.append(next_stop := next_stop if clause.operation == "pay" else rank)
    for number, (clause, limit) in enumerate(zip(outline.clauses, reversed(limits), strict=True)):
        own = ranks.get(clause.parameter)
        if (
            own is not None
            and clause.operation == "pay"
            and firsts.setdefault((clause.site, found[number]), own) != own
        ):
            found[number] = int(min(own, limit))
    return found


def _ranks_of_nodes(outline: Outline, ranks: dict[int, int], of_clauses: list[int]) -> list[int]:
    """As early as can be; but values such as `levels[i] * spot(0)`, all known at once, wait for their own passes."""
    nodes = outline.nodes
    counts = collections.Counter((node.site, ranks[node.date]) for node in nodes)
    crowded, wanted = {site for (site, _), count in counts.items() if count > 1}, []
    read = {0, *(ranks[node.date] for node in nodes if node.operation in READS)}
    for node in nodes:
        may_wait = node.site in crowded and node.operation not in READS and ranks.get(node.latest) in read
        earlier = (wanted[operand] for operand in node.operands if operand >= 0)
        wanted.append(max(ranks[node.date], ranks[node.latest] if may_wait else 0, *earlier))
    for vertex, rank in zip(outline.clauses, of_clauses, strict=True):
        _bring_forward(wanted, vertex.operands, rank)
    for number in reversed(range(len(nodes))):
        _bring_forward(wanted, nodes[number].operands, wanted[number])
    return wanted


def _bring_forward(ranks: list[int], operands: tuple[int, ...], rank: int) -> None:
    for operand in operands:
        if operand >= 0 and ranks[operand] > rank:
            ranks[operand] = rank
