"""Reading and writing Parquet files, through pyarrow."""

import datetime
import functools
import itertools
import json
import math
import numbers
from collections.abc import Sequence
from decimal import Decimal
from typing import IO, Any

import numpy as np

from jaxmc.api.records import heading
from jaxmc.book.reading.columns import SCHEDULES, TableKind
from jaxmc.book.reading.limits import MAX_BYTES, MAX_VALUES
from jaxmc.book.reading.scalars import as_label
from jaxmc.book.reading.table import Row, Table, body, require_few_rows

SUFFIXES = ".parquet", ".parq", ".pq"
_VERSION = 1
# A file's stated size counts a repeated text once, so the true size is checked after every so many rows.
_BATCH = 1024
_MIDNIGHT = datetime.time()
_COUNTS = "samples", "trades"
_TEXTS = "id", "underlying", "scenario", "name", "item", "currency", "status", "message", "missing", "doubtful"
_TEXTS += "netting_set", "counterparty", "date", "model"


def pyarrow() -> Any:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise ImportError("Parquet files need pyarrow: pip install pyarrow") from None
    return pyarrow


def read_parquet(kind: TableKind, data: bytes) -> Table:
    library = pyarrow()
    try:
        file = library.parquet.ParquetFile(library.BufferReader(data), page_checksum_verification=True)
        require_few_rows(file.metadata.num_rows)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        chunks = [group.column(place) for group in groups for place in range(group.num_columns)]
        _require_small(sum(own.total_uncompressed_size for own in chunks), sum(own.num_values for own in chunks))
        batches, size = [], 0
        for batch in file.iter_batches(_BATCH):
            _require_small(size := size + batch.nbytes)
            batches.append(batch)
        if (count := sum(map(len, batches))) != file.metadata.num_rows:
            raise OSError(f"{count:,} of its {file.metadata.num_rows:,} rows are there")
        return from_arrow(kind, library.Table.from_batches(batches, file.schema_arrow))
    except (library.ArrowException, OSError, UnicodeError, json.JSONDecodeError) as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"it is not a sound Parquet file ({cause}). Write it again, with no encryption") from None


def _require_small(size: int, values: int = 0) -> None:
    for found, most, unit in ((size, MAX_BYTES, "bytes"), (values, MAX_VALUES, "values")):
        if found > most:
            raise ValueError(f"it unpacks to more than {most:,} {unit}. Split it, which changes no price")


def from_arrow(kind: TableKind, table: Any) -> Table:
    """With the cells that the same table would have in a clean CSV file."""
    require_few_rows(table.num_rows)
    names, columns, notes = [], [], []
    # pandas stores an index with no name as a column, and one that counts the rows in the metadata alone.
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and kind.column_named(index["name"]) == kind.required[0]:
            labels = range(index["start"], index["stop"], index["step"])
            if len(labels) == table.num_rows and index["name"] not in table.column_names:
                table = table.append_column(index["name"], pyarrow().array(labels))
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name.startswith("__index_level_"):
            continue
        known = kind.column_named(name)
        try:
            cells = _cells(column, known in SCHEDULES)
        except (OverflowError, ValueError) as error:
            raise ValueError(f"its column `{name}`, of {column.type}, cannot be read ({error})") from None
        if known == kind.required[0]:
            cells = [None if cell is None else as_label(cell) for cell in cells]
        elif known and "timestamp" in str(column.type) and (late := next(filter(_is_in_utc, _entries(cells)), None)):
            notes.append(f"the column `{name}` has times in UTC, and {late:%Y-%m-%d %H:%M} is read as {late:%Y-%m-%d}")
        names.append(name)
        columns.append(cells)
    rows = itertools.starmap(Row, enumerate(zip(*columns, strict=True), 1))
    return Table(names, body(kind, rows), tuple(notes), is_file=False)


def _cells(column: Any, is_schedule: bool) -> list[Any]:
    arrow_type = getattr(column.type, "storage_type", column.type)
    narrow, is_nested = _narrow_float(arrow_type), pyarrow().types.is_nested(arrow_type)

    def plain(cell: Any) -> Any:
        """A column has one type, so a list of one may stand for a value, and an empty list for none."""
        entries = _entries(cell, narrow) or [None]
        # In a schedule, the number 2 is a count of dates, and the list [2] is one date.
        is_list = len(entries) > 1 or (is_schedule and is_nested and isinstance(entries[0], numbers.Real))
        return entries if is_list else entries[0]

    # Most cells of a large book repeat, and each value is converted once.
    return list(map(plain if is_nested else functools.cache(plain), column.to_pylist()))


def _narrow_float(arrow_type: Any) -> Any:
    """NumPy's type for the floats of a column, if they are narrower than Python's."""
    if hasattr(arrow_type, "value_type"):
        return _narrow_float(arrow_type.value_type)
    return {"float": np.float32, "halffloat": np.float16}.get(str(arrow_type))


def _entries(cell: Any, narrow: Any = None) -> list[Any]:
    """The plain values in a cell: one, or those of a list, or of a matrix row by row."""
    if isinstance(cell, list):
        return [entry for own in cell for entry in _entries(own, narrow)]
    if isinstance(cell, float):
        # The shortest digits that give a narrow float are those that were typed: 0.2, and not 0.2000000029.
        cell = None if math.isnan(cell) else float(str(narrow(cell))) if narrow else cell
    elif isinstance(cell, bool):
        cell = str(cell).lower()
    elif isinstance(cell, Decimal):
        cell = int(cell) if cell == int(cell) else float(cell)
    elif isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    elif isinstance(cell, datetime.date) and not (isinstance(cell, datetime.datetime) and cell.time() != _MIDNIGHT):
        cell = cell.isoformat()[:10]
    return [cell]


def _is_in_utc(cell: Any) -> bool:
    """Many writers turn a local midnight into UTC, where it may fall on the day before."""
    return isinstance(cell, datetime.datetime) and cell.tzname() == "UTC"


def write_parquet(file: IO[bytes], columns: Sequence[str], rows: Sequence[dict[str, Any]], title: str) -> None:
    library = pyarrow()
    arrays = {column: _array(column, [row[column] for row in rows]) for column in columns}
    table = library.table(arrays, metadata={"jaxmc": json.dumps(heading(title, _VERSION))})
    library.parquet.write_table(table, file, write_page_checksum=True)


def _array(column: str, cells: list[Any]) -> Any:
    """NaN becomes null. If any figure is a list, as the delta of a trade on several assets is, all are."""
    library = pyarrow()
    cells = [None if isinstance(cell, float) and math.isnan(cell) else cell for cell in cells]
    if column in _COUNTS:
        return library.array(cells, library.int64())
    entries = [cell if cell is None or isinstance(cell, list) else [cell] for cell in cells]
    if column in _TEXTS or not all(isinstance(entry, numbers.Real) for own in entries for entry in own or ()):
        texts = [None if cell is None else str(cell).encode(errors="backslashreplace") for cell in cells]
        return library.array(texts, library.string())
    if any(isinstance(cell, list) for cell in cells):
        return library.array(entries, library.list_(library.float64()))
    return library.array([None if cell is None else float(cell) for cell in cells], library.float64())
