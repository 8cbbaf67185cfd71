"""An unrolled script as plain data. Scripts that differ only in their numbers have equal outlines."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jaxmc.finance.scripts.graph import Cursor, GraphWriter, Node, Scalar
from jaxmc.finance.scripts.syntax import Definition
from jaxmc.finance.scripts.tape import Number, Premise, TapeEntry, margin

RIGHTS = "may_exercise", "may_call"
# The time grid takes dates for one if they are a little nearer than this share of the last.
SAME_DATE = 2e-6


class Clause(NamedTuple):
    """A payment, a right or an end, which applies where its `condition` holds and the contract is alive.

    Attributes:
        kind: "pay", "return", or one of the `RIGHTS`.
        known: the last time whose market its condition or its amount reads.
    """

    kind: str
    condition: Scalar
    amount: Scalar
    time: Number
    known: Number | None
    position: Cursor


class Vertex(NamedTuple):
    """A node or a clause. Its times are places on the tape.

    Attributes:
        operands: the number of an earlier vertex, or ~p for the place p on the tape.
        parameter: for a clause, its time.
    """

    operation: str
    operands: tuple[int, ...]
    parameter: Any
    date: int
    latest: int
    site: int
    line: int
    turn: int


@dataclasses.dataclass(frozen=True, repr=False)
class Outline:
    """Its `clauses` are in the order of the text.

    Attributes:
        ranks: of the times that are not traced, by their places. Today has 0, and times that coincide share one.
        needs_positive_spots: whether it holds only for a model whose spots are so.
    """

    definition: Definition
    tape: tuple[TapeEntry, ...]
    premises: tuple[Premise, ...]
    positives: frozenset[int]
    nodes: tuple[Vertex, ...]
    clauses: tuple[Vertex, ...]
    ranks: tuple[tuple[int, int], ...]
    needs_positive_spots: bool

    @functools.cached_property
    def has_rights(self) -> bool:
        return any(clause.operation in RIGHTS for clause in self.clauses)


def needed(graph: GraphWriter, clauses: Sequence[Clause]) -> list[Node]:
    """The nodes on which the clauses depend, each after its operands."""
    live = {operand for clause in clauses for operand in (clause.condition, clause.amount)}
    for node in reversed(graph.nodes.values()):
        if node in live:
            live.update(node.operands)
    return [node for node in graph.nodes.values() if node in live]


def outline_of(definition: Definition, graph: GraphWriter, nodes: list[Node], clauses: Sequence[Clause]) -> Outline:
    numbers, sites, today = {node: number for number, node in enumerate(nodes)}, {}, graph.tape.zero

    def vertex(operation: str, operands: Iterable[Scalar], parameter: Any, date: Any, position: Cursor) -> Vertex:
        line, site, turn, latest = position
        inputs = tuple(numbers[operand] if isinstance(operand, Node) else ~operand.place for operand in operands)
        places = (date or today).place, (latest or today).place
        return Vertex(operation, inputs, parameter, *places, sites.setdefault(site, len(sites)), line, turn)

    times = [time for node in nodes for time in (node.date, node.position.latest)]
    times += [time for clause in clauses for time in (clause.known, clause.time)]
    return Outline(
        definition,
        tuple(graph.tape.entries),
        tuple(graph.tape.premises.values()),
        frozenset(graph.positives),
        tuple(vertex(own.operation, own.operands, own.parameter, own.date, own.position) for own in nodes),
        tuple(
            vertex(own.kind, (own.condition, own.amount), own.time.place, own.known, own.position) for own in clauses
        ),
        _ranks({today, *filter(None, times)}),
        graph.has_assumed,
    )


def _ranks(times: set[Number]) -> tuple[tuple[int, int], ...]:
    known = sorted((time.value, time.place) for time in times if time.value is not None)
    ranks, rank, first = [], 0, 0.0
    for value, place in known:
        if value - first > margin(value, first) + SAME_DATE * known[-1][0]:
            rank, first = rank + 1, value
        ranks.append((place, rank))
    return tuple(sorted(ranks))
