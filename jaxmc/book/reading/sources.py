"""Telling what kind of book was given."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from jaxmc.book.reading.delimited import read_delimited
from jaxmc.book.reading.limits import MAX_BYTES
from jaxmc.book.reading.table import Table, from_frame, from_records
from jaxmc.book.reading.workbook import read_workbook
from jaxmc.core.checks import refuse

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_table(book: Any, encoding: str | None = None) -> Table:
    try:
        b"text".decode("utf-8" if encoding is None else encoding, "ignore")
    except (LookupError, TypeError, ValueError):
        refuse("encoding", "the name of one for text, such as cp1251, shift_jis or gbk", encoding)
    if isinstance(book, str | os.PathLike):
        return _read_file(book, encoding)
    if hasattr(book, "itertuples"):
        return from_frame(book)
    if hasattr(book, "to_dicts"):  # Polars.
        return from_records(book.to_dicts())
    if isinstance(book, Mapping | bytes) or not isinstance(book, Iterable):
        refuse("book", "a path, a list of dicts or a data frame", book)
    return from_records(book)


def _read_file(path: str | os.PathLike[str], encoding: str | None) -> Table:
    """By its content, since a suffix is often wrong."""
    with open(path, "rb") as file:
        too_long = os.fstat(file.fileno()).st_size > MAX_BYTES
        data = b"" if too_long else file.read(MAX_BYTES + 1)  # A pipe has no size.
    if too_long or len(data) > MAX_BYTES:
        raise ValueError(f"it has more than {MAX_BYTES:,} bytes. Split it, which changes no price")
    if data.startswith(_COMPOUND_FILE):
        raise ValueError("it is an xls workbook, or has a password. Save it as xlsx or CSV, without one")
    return read_workbook(data) if data.startswith(_ZIP) else read_delimited(data, encoding)
