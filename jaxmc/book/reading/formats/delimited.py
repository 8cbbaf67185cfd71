"""CSV and TSV files, in the dialects that spreadsheets save."""

import codecs
import collections
import csv
import io
import itertools
from collections.abc import Iterator
from typing import Any

import webencodings

from jaxmc.book.reading.columns import TableKind
from jaxmc.book.reading.limits import MAX_BYTES
from jaxmc.book.reading.table import Row, Table, body, find_header, no_header, require_few_lines

_DELIMITERS = ",;\t"
# A sentinel line appended to the file. If it does not come back as a row, some quote was never closed.
_END = "\ufffe"


def read_delimited(kind: TableKind, data: bytes, encoding: str | None) -> Table:
    text = decoded(data, encoding)
    previous_limit = csv.field_size_limit(MAX_BYTES)  # A correlation matrix is one long cell.
    try:
        for delimiter in _DELIMITERS:
            rows = _rows(text, delimiter)
            if header := find_header(kind, rows):
                width = len(header.cells)
                require_few_lines(kind, max(map(text.count, "\r\n")), _cells_below(header.line, text, delimiter))
                kept = _with_shifts_marked(body(kind, _to_the_end(rows, delimiter, width), header.cells), width, text)
                return Table(header.cells, kept, tuple(_ragged(kept, width)), favours_points=delimiter != ";")
    finally:
        csv.field_size_limit(previous_limit)
    raise ValueError(
        f"it has {no_header(kind)}, separated by commas, semicolons or tabs" if text.strip() else "it is empty"
    )


def decoded(data: bytes, encoding: str | None) -> str:
    """A byte-order mark settles the encoding, as it does in a browser."""
    unmarked = codecs.lookup(encoding or "utf-8")
    try:
        text, _ = webencodings.decode(data, webencodings.Encoding(unmarked.name, unmarked), "strict")
        if "\0" in text[:2]:  # Such bytes are valid UTF-8 too.
            raise UnicodeError("it starts with a zero byte, as utf-16-le and utf-16-be do")
    except UnicodeError as error:
        advice = 'such as cp1252 for Excel\'s "CSV"; or save it as "CSV UTF-8"'
        raise ValueError(f"it cannot be read as text ({error}). Name its encoding with --encoding, {advice}") from None
    return text


def _reader(text: str, delimiter: str, ending: list[str]) -> Any:
    lines = itertools.chain(io.StringIO(text, newline=""), ending)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells_below(line: int, text: str, delimiter: str) -> Iterator[list[str]]:
    yield from itertools.islice(_reader(text, delimiter, []), line, None)


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader, line = _reader(text, delimiter, [_END]), 1
    for cells in reader:
        yield Row(line, tuple(cells))
        line = reader.line_num + 1


def _to_the_end(rows: Iterator[Row], delimiter: str, width: int) -> Iterator[Row]:
    """The rows, raising if a stray quote has swallowed some, whose trades would otherwise go missing."""
    row = next(rows, Row(0, (_END,)))
    for following in rows:
        if following.line > row.line + 1 and any(cell.count(delimiter) >= width - 1 for cell in row.cells):
            raise ValueError(
                f'line {row.line} opens a quote (") that takes in the rows up to line {following.line - 1}'
            )
        yield row
        row = following
    if row.cells != (_END,):
        raise ValueError(f'line {row.line} opens a quote (") that is never closed')


def _with_shifts_marked(rows: list[Row], width: int, text: str) -> list[Row]:
    """Mark as faulty the rows with too many cells, and a last row that may have been cut short."""
    widths = collections.Counter(len(row.cells) for row in rows)
    usual = max(widths, key=widths.__getitem__, default=width)
    for index, row in enumerate(rows):
        found = f"the row has {len(row.cells)} cells, and the header {width}"
        if len(row.cells) > max(width, usual) or any(row.cells[width:]):
            rows[index] = row._replace(fault=(width, f"{found}. Put quotes around a cell that holds a separator"))
        elif row is rows[-1] and len(row.cells) < width == usual and not text.endswith(("\n", "\r")):
            rows[index] = row._replace(fault=(len(row.cells) - 1, f"{found}, so the file may be cut short"))
    return rows


def _ragged(rows: list[Row], width: int) -> Iterator[str]:
    """A note on rows of another width. Omitting trailing empty cells is fine, but a lost separator looks the same."""
    if ragged := [row for row in rows if len(row.cells) != width and not row.fault]:
        others = f" (and {len(ragged) - 1:,} more)" if len(ragged) > 1 else ""
        found = f"line {ragged[0].line}{others} has {len(ragged[0].cells)} cells, and the header {width}"
        yield f"{found}. Check that each cell lies under its name"
