"""Telling in what form a book or a market was given."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from jaxmc.book.reading.columns import TableKind
from jaxmc.book.reading.formats.delimited import read_delimited
from jaxmc.book.reading.formats.parquet import from_arrow, read_parquet
from jaxmc.book.reading.formats.workbook import read_workbook
from jaxmc.book.reading.limits import MAX_BYTES
from jaxmc.book.reading.table import Table, from_frame, from_records
from jaxmc.core.checks import refuse

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# The marks of a plain and an encrypted file. A title such as PARENT BOOK starts alike, and goes on as text.
_PARQUET = re.compile(rb"PAR[1E](?![\t\n\r -~]{4})")


@contextlib.contextmanager
def reading(kind: TableKind, source: Any) -> Iterator[None]:
    """Name the source in an error."""
    try:
        yield
    except ValueError as error:
        name = os.fspath(source) if isinstance(source, str | os.PathLike) else f"the {kind.name}"
        raise ValueError(f"Cannot read {name}: {error}") from None


def require_encoding(encoding: Any) -> None:
    try:
        b"text".decode("utf-8" if encoding is None else encoding, "ignore")
    except (LookupError, TypeError, ValueError):
        refuse("encoding", "the name of one for text, such as cp1251, shift_jis or gbk", encoding)


def read_table(kind: TableKind, source: Any, encoding: str | None) -> Table:
    if isinstance(source, Table):
        return source
    require_encoding(encoding)
    if isinstance(source, str | os.PathLike):
        return _read_file(kind, source, encoding)
    if hasattr(source, "itertuples"):
        return from_frame(kind, source)
    if hasattr(source, "to_dicts"):  # Polars.
        return from_records(kind, source.to_dicts())
    if hasattr(source, "to_batches"):  # Arrow.
        return from_arrow(kind, source)
    if isinstance(source, Mapping | bytes) or not isinstance(source, Iterable):
        refuse(kind.name, "a path, a list of dicts or a data frame", source)
    return from_records(kind, source)


def _read_file(kind: TableKind, path: str | os.PathLike[str], encoding: str | None) -> Table:
    """The format is told from the content, since a suffix is often wrong."""
    with open(path, "rb") as file:
        too_long = os.fstat(file.fileno()).st_size > MAX_BYTES
        data = b"" if too_long else file.read(MAX_BYTES + 1)  # A pipe has no size.
    if too_long or len(data) > MAX_BYTES:
        raise ValueError(f"it has more than {MAX_BYTES:,} bytes. Split it, which changes no price")
    if data.startswith(_COMPOUND_FILE):
        raise ValueError("it is an xls workbook, or has a password. Save it as xlsx or CSV, without one")
    if _PARQUET.match(data):
        return read_parquet(kind, data)
    return read_workbook(kind, data) if data.startswith(_ZIP) else read_delimited(kind, data, encoding)
