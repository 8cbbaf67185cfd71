"""CSV and TSV files, in the encodings and dialects that spreadsheets save."""

import codecs
import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

from jaxmc.book.reading.columns import TableKind
from jaxmc.book.reading.limits import MAX_BYTES
from jaxmc.book.reading.table import Row, Table, body, find_header, no_header, require_few_lines

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ",;\t"
# A line that follows the file's last. A quote that is never closed swallows it, along with the rows between.
_END = "\ufffe"


def read_delimited(kind: TableKind, data: bytes, encoding: str | None) -> Table:
    text, notes = _decoded(data, encoding)
    previous_limit = csv.field_size_limit(MAX_BYTES)  # A correlation matrix is one long cell.
    try:
        for delimiter in _DELIMITERS:
            rows = _rows(text, delimiter)
            if header := find_header(kind, rows):
                width = len(header.cells)
                require_few_lines(kind, max(map(text.count, "\r\n")), _cells_below(header.line, text, delimiter))
                kept = _with_shifts_marked(body(kind, _to_the_end(rows, delimiter, width), header.cells), width, text)
                return Table(header.cells, kept, (*notes, *_ragged(kept, width)), favours_points=delimiter != ";")
    finally:
        csv.field_size_limit(previous_limit)
    raise ValueError(
        f"it has {no_header(kind)}, separated by commas, semicolons or tabs" if text.strip() else "it is empty"
    )


def _decoded(data: bytes, given: str | None) -> tuple[str, tuple[str, ...]]:
    """A byte-order mark settles the encoding, whatever is `given`."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and given is not None and not data.startswith(codecs.BOM_UTF8):
        return _in_given_encoding(data, given)
    if encoding is None and (start := data[:256]).count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding:
        try:
            return data.decode(encoding), ()
        except UnicodeDecodeError as error:
            raise ValueError(f"it starts as {encoding.upper()} text, but is damaged at byte {error.start:,}") from None

    # Byte by byte, so that one letter pasted from a code page does not spoil the rest of a UTF-8 file.
    text = data.decode("utf-8-sig", "surrogateescape")
    if not (first := re.search("[\udc80-\udcff]", text)):
        return text, ()
    line = len(text[: first.end()].splitlines())
    letters = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0x100)}
    note = f"line {line} is not UTF-8, and is read in the code page Windows-1252. If ids look wrong, pass --encoding"
    return text.translate(letters), (note,)


def _in_given_encoding(data: bytes, encoding: str) -> tuple[str, tuple[str, ...]]:
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = len((data[: error.start].decode(encoding, "replace") + ".").splitlines())
        raise ValueError(f"line {line} is not in the encoding {encoding}") from None
    # Text in a code page is hardly ever valid UTF-8 by chance.
    as_utf8 = data.decode("utf-8", "replace")
    is_doubtful = as_utf8 != text and not data.isascii() and "\ufffd" not in as_utf8
    return text, (f"the file is read as {encoding}, but looks like UTF-8. Check the ids",) * is_doubtful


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
    """A stray quote swallows the rows up to the next one, or to the end, and their trades would go missing."""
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
    """Fault the rows whose cells may not lie under their names, and a last row that may have been cut short."""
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
    """People leave off a row's last empty cells, so this is no fault. But a lost separator looks the same."""
    if ragged := [row for row in rows if len(row.cells) != width and not row.fault]:
        others = f" (and {len(ragged) - 1:,} more)" if len(ragged) > 1 else ""
        found = f"line {ragged[0].line}{others} has {len(ragged[0].cells)} cells, and the header {width}"
        yield f"{found}. Check that each cell lies under its name"
