"""A header and rows of cells, from whatever source."""

import itertools
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxmc.book.reading.columns import TableKind
from jaxmc.book.reading.limits import MAX_ROWS
from jaxmc.core.checks import refuse

TITLE_ROWS = 100
_PADDING = " \t\r\n\0\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"


class Percentage(float):
    """A workbook's number that is shown as a percentage."""

    def __repr__(self) -> str:
        return f"{100 * self:g}%"


class Suffixed(float):
    """A workbook's number that is shown with a word, as "6 Monate" is."""

    word = ""

    def __repr__(self) -> str:
        return f"{self:.15g} {self.word}"


class Row(NamedTuple):
    line: int
    cells: tuple[Any, ...]
    fault: tuple[int, str] | None = None
    """The place of a cell that cannot be trusted, and why."""
    uncalculated: tuple[int, ...] = ()
    """The places of a workbook's formulas that have no saved value."""

    def at(self, place: int | None) -> Any:
        return self.cells[place] if place is not None and place < len(self.cells) else None


class Table(NamedTuple):
    names: Sequence[Any]
    rows: list[Row]
    notes: tuple[str, ...] = ()
    is_file: bool = True
    favours_points: bool = True
    """Whether 1.234 is a decimal unless other cells show otherwise."""


def no_header(kind: TableKind) -> str:
    return (
        f"no header in its first {TITLE_ROWS} rows. One row must name the columns, such as {', '.join(kind.required)}"
    )


def find_header(kind: TableKind, rows: Iterator[Row]) -> Row | None:
    """Consume any title, and the header below it."""
    return next((row for row in itertools.islice(rows, TITLE_ROWS) if kind.is_header(row.cells)), None)


def body(kind: TableKind, rows: Iterable[Row], names: Sequence[Any] = ()) -> list[Row]:
    """The rows that are neither empty nor a repeat of the header, as joining two files leaves."""
    kept, names, marks = [], _trimmed(names), kind.marks
    for line, cells, fault, uncalculated in rows:
        cells = _trimmed(cells)
        if names and not marks.isdisjoint(cells) and _is_repeat(kind, line, cells, names):
            continue
        if fault or uncalculated or any(cell is not None for cell in cells):
            kept.append(Row(line, cells, fault, uncalculated))
        require_few_rows(len(kept))
    return kept


def require_few_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise ValueError(f"it has more than {MAX_ROWS:,} rows. Split it, which changes no price")


def require_few_lines(kind: TableKind, lines: int, rows: Iterable[Sequence[str]]) -> None:
    """Refuse an overlong file early, by counting the rows that `body` is sure to keep in a tenth of its time."""
    if lines > MAX_ROWS:
        marks = kind.marks
        kept = (1 for cells in rows if marks.isdisjoint(cells) and "".join(cells).strip(_PADDING))
        require_few_rows(sum(itertools.islice(kept, MAX_ROWS + 1)))


def _is_repeat(kind: TableKind, line: int, cells: Sequence[Any], names: Sequence[Any]) -> bool:
    if not kind.is_header(cells):
        return False
    if any(kind.column_named(cell) != kind.column_named(name) for cell, name in itertools.zip_longest(cells, names)):
        raise ValueError(
            f"line {line} is a second header, with other columns or another order. Keep one table to a file"
        )
    return True


def _trimmed(cells: Iterable[Any]) -> tuple[Any, ...]:
    # Most cells of a large book repeat, and interning stores each once.
    return tuple([(sys.intern(cell.strip(_PADDING)) or None) if isinstance(cell, str) else cell for cell in cells])


def from_frame(kind: TableKind, frame: Any) -> Table:
    """From a pandas data frame. An index that holds the first required column counts as columns."""
    indexed, columns = (set(map(kind.column_named, names)) for names in (frame.index.names, frame.columns))
    if kind.required[0] in indexed - columns:
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    return Table(list(frame.columns), body(kind, itertools.starmap(Row, enumerate(cells, 1))), is_file=False)


def from_records(kind: TableKind, records: Iterable[Any]) -> Table:
    """From dicts, which need not all have the same keys, nor spell them alike."""
    places: dict[Any, int] = {}
    columns: dict[Any, int] = {}
    names: dict[int, Any] = {}

    def row(line: int, record: Any) -> Row:
        if not isinstance(record, Mapping):
            refuse(f"{kind.name}[{line - 1}]", "a dict from column names to values", record)
        for key in record:
            if key not in places:
                places[key] = columns.setdefault(kind.column_named(key) or key, len(columns))
                names.setdefault(places[key], key)
        cells: list[Any] = [None] * len(names)
        fault = None
        for key, value in record.items():
            if cells[places[key]] is not None:
                fault = places[key], "it is given twice"
            # NaN is how a data frame's records say that a cell is empty.
            cells[places[key]] = None if isinstance(value, float) and value != value else value
        return Row(line, tuple(cells), fault)

    rows = body(kind, itertools.starmap(row, enumerate(records, 1)))
    return Table(list(names.values()) or kind.required, rows, is_file=False)
