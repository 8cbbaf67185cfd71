"""Merging the dates of an unrolled script into one routine, whose size does not grow with their number.

All passes through one expression become one instruction. Where they differ, in a number or in where an operand comes
from, a column of the routine's table says so. A value that a later date reads waits in a register.
"""

import collections
import functools
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxmc.core.programs.stages import without_collections
from jaxmc.finance.scripts.operations import COMPARISONS
from jaxmc.finance.scripts.outline import Outline, Vertex
from jaxmc.finance.scripts.routines import (
    BODY,
    CLOSING,
    Instruction,
    Listing,
    MarketKind,
    PlaceTable,
    Subroutine,
    Transfer,
)
from jaxmc.finance.scripts.scheduling import READS, Timing, in_text_order, in_time_order

# In instructions, where a register counts for several. Past the first size, a replay compiles sooner.
_COMPACT, MAX_INSTRUCTIONS, _REGISTER_SIZE = 400, 2_000, 4
_MAX_TABLE = 1 << 23


class Rolled(NamedTuple):
    """In a replay, the place len(tape) + k stands for the row of the record that holds the k-th of the `dates`.

    Attributes:
        dates: the places of the times that fall on each date. Today comes first, unless it is a replay.
    """

    listing: Listing
    tables: tuple[PlaceTable, PlaceTable, PlaceTable]
    dates: list[list[int]]


class _TooLargeError(Exception):
    """Its argument is a line."""


@functools.lru_cache(1 << 5)
@without_collections()
def rolled(outline: Outline, market: MarketKind) -> Rolled:
    widths = _widths(outline, market)
    try:
        if (timing := in_time_order(outline, market.has_bonds)) is not None:
            try:
                return _Roller(outline, market, widths, timing, MAX_INSTRUCTIONS if outline.has_rights else _COMPACT)()
            except _TooLargeError:
                if outline.has_rights:
                    raise
        return _Roller(outline, market, widths, in_text_order(outline), MAX_INSTRUCTIONS)()
    except _TooLargeError as error:
        cause = (
            f"it holds too many values at once, and takes over {MAX_INSTRUCTIONS:,} instructions, which is the limit"
        )
        raise outline.definition.error(error.args[0], f"{cause}. Keep running sums and extremes instead") from None


def _widths(outline: Outline, market: MarketKind) -> list[int]:
    """The entries of each node's vector."""
    widths: list[int] = []
    for vertex in (*outline.nodes, *outline.clauses):
        name, own = vertex.operation, [widths[operand] if operand >= 0 else 1 for operand in vertex.operands]
        width, cause = max(own, default=1), None
        if name == "spot":
            width = market.assets
        elif name == "bond" and not market.has_bonds:
            cause = "this model does not price bonds"
        elif name == "take":
            cause = None if (width := len(_rows(vertex.parameter, own[0]))) else f"no entry of {own[0]} has that index"
        elif name == "stack":
            width, cause = len(own), None if width == 1 else "a list of vectors is no vector"
        elif name.endswith("_of"):
            width = 1
        elif width > 1 and (name == "single" or len(widths) >= len(outline.nodes)):
            what = "a condition" if name == "single" else "an amount"
            cause = f"{what} must be one number, and this has {width}. Take its min, its max, its sum or an entry"
        elif set(own) - {1, width}:
            cause = f"vectors of {' and '.join(map(str, sorted(set(own) - {1})))} entries cannot be combined"
        if cause:
            raise outline.definition.error(vertex.line, cause)
        widths.append(width)
    return widths


def _rows(index: Any, width: int) -> tuple[int, ...]:
    if len(index) > 1:
        return tuple(range(width)[slice(*index)])
    return (index[0] % width,) if -width <= index[0] < width else ()


Key = tuple[int, int, int]
"""Of an instruction, which sorts after those of its operands: a round, a site and a variant of that site."""
Source = tuple[Any, ...]
"""("now", key), ("register", number), or ("column", places)."""


class _Merged(NamedTuple):
    """All passes of one instruction: for each row of the table, its operands' sources and any times."""

    operation: str
    parameter: Any
    width: int
    passes: dict[int, tuple[list[Source], tuple[int, ...]]]


class _Roller:
    def __init__(self, outline: Outline, market: MarketKind, widths: list[int], timing: Timing, limit: int) -> None:
        self._outline, self._market, self._widths, self._timing, self._limit = outline, market, widths, timing, limit
        self._slots, self._is_replayed = [*timing.of_nodes, *timing.of_clauses], timing.dates is None
        self._last = max(self._slots, default=0) + 1 if timing.dates is None else len(timing.dates) - 1
        self._merged: list[dict[Key, _Merged]] = [{}, {}, {}]
        self._writes: list[dict[int, dict[int, Source]]] = [collections.defaultdict(dict) for _ in range(3)]
        self._variants: dict[Hashable, int] = {}
        self._registers: list[int] = []
        self._reads: dict[int, list[int]] = {}
        self._ranks = dict(outline.ranks)
        self._read_numbers: dict[int, int] = {}

    def __call__(self) -> Rolled:
        outline, slots = self._outline, self._slots
        vertices, by_slot, last_uses = (*outline.nodes, *outline.clauses), collections.defaultdict(list), {}
        aliases, passes, lone_reads = list(range(len(vertices))), collections.Counter(own.site for own in vertices), {}
        for number, vertex in enumerate(vertices):
            operands = [aliases[own] for own in vertex.operands if own >= 0]
            if vertex.operation in ("single", "min_of", "max_of", "sum_of") and self._widths[operands[0]] == 1:
                aliases[number] = operands[0]
            elif (
                vertex.operation == "spot"
                and passes[vertex.site] == 1
                and (read := (vertex.date, slots[number])) in lone_reads
            ):
                aliases[number] = lone_reads[read]
            elif vertex.operation != "stack" or operands:  # A list of terms is a wide column.
                by_slot[slots[number]].append(number)
                if vertex.operation == "spot" and passes[vertex.site] == 1:
                    lone_reads[vertex.date, slots[number]] = number
                for operand in operands if vertex.operation != "len_of" else ():
                    last_uses[operand] = max(last_uses.get(operand, 0), slots[number])
        keys: dict[int, Key] = {}
        homes: dict[int, int] = {}
        pools: dict[Hashable, dict[int, int]] = collections.defaultdict(dict)

        def source(operand: int, slot: int) -> Source:
            if operand < 0:
                return "column", (~operand,)
            if (operand := aliases[operand]) not in keys:
                return "column", tuple(~own for own in vertices[operand].operands)
            return ("now", keys[operand]) if slots[operand] == slot else ("register", homes[operand])

        for slot in sorted(by_slot):
            (phase, row), last_clause = self._place(slot), (-1, 0, 0)
            for number in by_slot[slot]:
                vertex, is_clause = vertices[number], number >= len(outline.nodes)
                sources = [source(own, slot) for own in vertex.operands if vertex.operation not in ("len_of", "bond")]
                after = max([last_clause if is_clause else (-1, 0, 0), *(own[1] for own in sources if own[0] == "now")])
                keys[number] = key = self._merge(number, vertex, sources, after, slot)
                last_clause = key if is_clause else last_clause
            for number in by_slot[slot]:
                if last_uses.get(number, 0) > slot:
                    pool = pools[vertices[number].site, self._widths[number]]
                    home = next((own for own, busy in pool.items() if busy <= slot), len(self._registers))
                    self._registers += [self._widths[number]] * (home not in pool)
                    homes[number], pool[home] = home, last_uses[number]
                    self._writes[phase][home][row] = "now", keys[number]
                    self._require_room(vertices[number].line)
        routines, tables = zip(*map(self._written, range(3)), strict=True)
        listing = Listing(routines, tuple(self._registers), self._market, self._is_replayed)
        return Rolled(listing, tables, self._timing.dates or [list(own) for own in self._reads.values()])

    def _place(self, slot: int) -> tuple[int, int]:
        """The routine of a slot, and its row of that routine's table."""
        return (0, 0) if slot == 0 else (CLOSING, 0) if slot == self._last else (BODY, slot)

    def _require_room(self, line: int) -> None:
        if sum(map(len, self._merged)) + _REGISTER_SIZE * len(self._registers) > self._limit:
            raise _TooLargeError(line)

    def _merge(self, number: int, vertex: Vertex, sources: list[Source], after: Key, slot: int) -> Key:
        name, parameter, widths = vertex.operation, None, self._widths
        times: tuple[int, ...] = ()
        shapes = tuple(widths[own] if own >= 0 else 1 for own in vertex.operands)
        if number >= len(self._outline.nodes):
            dates = self._timing.dates
            times = (vertex.parameter if dates is None else dates[slot][0], vertex.parameter)
        elif name in READS:
            times = (vertex.date, *(~own for own in vertex.operands))
        elif name == "take":
            parameter = _rows(vertex.parameter, shapes[0])
        elif name == "len_of":
            name, parameter = "constant", shapes[0]
        if self._is_replayed and name in (*READS, "pay"):
            sources = [*sources, ("column", (self._row_of_record(next(iter(times))),))]
        variant = self._variants.setdefault((vertex.site, parameter, shapes), len(self._variants))
        (phase, row), own = self._place(slot), (vertex.site, variant)
        key, merged = (max(after[0] + (own <= after[1:]), 0), *own), self._merged[phase]
        while key in merged and row in merged[key].passes:
            key = key[0] + 1, *own
        if key not in merged:
            merged[key] = _Merged(name, parameter, widths[number], {})
            self._require_room(vertex.line)
        merged[key].passes[row] = sources, times
        return key

    def _row_of_record(self, time: int) -> int:
        date = self._ranks.get(time, ~time)
        if time not in (places := self._reads.setdefault(date, [])):
            places.append(time)
        return len(self._outline.tape) + self._read_numbers.setdefault(date, len(self._read_numbers))

    def _written(self, phase: int) -> tuple[Subroutine, PlaceTable]:
        rows, merged = max(self._last, 1) if phase == BODY else 1, self._merged[phase]
        if rows * len(merged) > _MAX_TABLE:
            raise _TooLargeError(self._outline.clauses[-1].line)
        writer = _RoutineWriter(rows, phase == BODY, self._registers, self._outline.positives)
        for key in sorted(merged):
            writer.add(key, merged[key], self._is_replayed, self._market.has_bonds)
        return writer.finished(self._writes[phase])


class _RoutineWriter:
    """`has_gaps` says whether there are rows on which some instructions do not apply."""

    def __init__(self, rows: int, has_gaps: bool, registers: list[int], positives: frozenset[int]) -> None:
        self._rows, self._has_gaps, self._registers, self._positives = rows, has_gaps, registers, positives
        self._instructions: dict[Instruction, int] = {}
        self._numbers: dict[Key, int] = {}
        self._columns: dict[bytes, int] = {}
        self._table: list[np.ndarray] = []
        self._transfers: list[Transfer] = []
        self._bonds: list[np.ndarray] = []
        self._times: list[np.ndarray] = []

    def add(self, key: Key, merged: _Merged, is_replayed: bool, has_bonds: bool) -> None:
        name, parameter, width, passes = merged
        each = zip(*(sources for sources, _ in passes.values()), strict=True)
        operands = [self._operand(dict(zip(passes, sources, strict=True))) for sources in each]
        times = self._filled({row: times for row, (_, times) in passes.items()})
        if name == "bond" or (name == "pay" and has_bonds and not is_replayed):
            self._bonds.append(times)
        if name in ("pay", "return", "may_exercise", "may_call"):
            factor = None
            if name == "pay" and is_replayed:
                factor = self._emitted("discount", operands[2:], None, 1)
            elif name == "pay" and has_bonds:
                factor = self._emitted("bond", (), len(self._bonds) - 1, 1)
            condition = self._emitted("and", (self._flag(passes), operands[0]), None, 1)
            self._transfers.append(Transfer(name, condition if self._has_gaps else operands[0], operands[1], factor))
            self._times.append(times[:, 1])
            return
        if name in COMPARISONS:
            parameter = self._flag(passes)
        self._numbers[key] = self._emitted(name, operands, len(self._bonds) - 1 if name == "bond" else parameter, width)

    def finished(self, writes: dict[int, dict[int, Source]]) -> tuple[Subroutine, PlaceTable]:
        written = []
        for register, sources in sorted(writes.items()):
            idle: dict[int, Source] = {0: ("register", register)} if self._has_gaps else {}
            written.append((register, self._operand(idle | sources)))

        def joined(columns: Iterable[np.ndarray]) -> np.ndarray:
            return np.column_stack([np.zeros((self._rows, 0), int), *columns])

        starts, ends = (joined(times[:, side] for times in self._bonds) for side in (0, 1))
        table = PlaceTable(joined(self._table), starts, ends, joined(self._times))
        return Subroutine(tuple(self._instructions), tuple(self._transfers), tuple(written)), table

    def _emitted(self, operation: str, operands: Iterable[int], parameter: Any, width: int) -> int:
        instruction = Instruction(operation, tuple(operands), parameter, width)
        return self._instructions.setdefault(instruction, len(self._instructions))

    def _filled(self, entries: dict[int, tuple[int, ...]]) -> np.ndarray:
        """A row that does not apply gets harmless numbers: those of one that does."""
        table = np.tile(np.array(next(iter(entries.values())), int), (self._rows, 1))
        table[list(entries)] = list(entries.values())
        return table

    def _column(self, places: np.ndarray) -> int:
        if (name := places.tobytes()) not in self._columns:
            self._columns[name] = sum(own.shape[1] for own in self._table)
            self._table.append(places)
        is_positive = self._positives.issuperset(np.unique(places).tolist())
        return self._emitted("column", (), (self._columns[name], is_positive), places.shape[1])

    def _flag(self, rows: Iterable[int]) -> int:
        """The tape starts with 0 and 1."""
        places = np.zeros((self._rows, 1), int)
        places[list(rows)] = 1
        return self._column(places)

    def _operand(self, sources: dict[int, Source]) -> int:
        """On rows that it does not list, it has the source of the first."""
        groups: dict[Source, dict[int, Any]] = collections.defaultdict(dict)
        for row, source in sources.items():
            groups[source[:1] if source[0] == "column" else source][row] = source[1]
        result = None
        for (kind, *name), rows in groups.items():
            if kind == "column":
                value = self._column(self._filled(rows))
            elif kind == "register":
                value = self._emitted("register", (), name[0], self._registers[name[0]])
            else:
                value = self._numbers[name[0]]
            if result is not None:
                width = list(self._instructions)[value].width
                value = self._emitted("select", (self._flag(rows), value, result), None, width)
            result = value
        assert result is not None
        return result
