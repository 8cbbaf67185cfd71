"""The files of results, each of which appears whole or not at all."""

import csv
import io
import itertools
import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any

from jaxmc.api.records import replacing
from jaxmc.book.journal import kept_aside
from jaxmc.book.reading.formats import parquet, workbook
from jaxmc.core.checks import refuse

# Text that a spreadsheet would run as a formula. A signed number is safe.
_FORMULA = re.compile(r"(?![-+]\d+(\.\d+)?\Z)[-+=@\t\r＝＋－＠]")
_TITLES = {"output": "prices", "risk": "risk", "buckets": "buckets", "pnl": "pnl", "exposure": "exposure"}
_PAGES = ".html", ".htm", ""


class Output:
    """A file to write. The constructor checks the path, so that a bad one fails before any pricing."""

    def __init__(self, argument: str, path: Any, inputs: Sequence[Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            refuse(argument, "a path", path)
        self._suffix, self.path, self._argument = Path(path).suffix.lower(), Path(path).resolve(), argument
        if argument == "report" and self._suffix not in _PAGES:
            refuse(argument, "a file that ends in .html", os.fspath(path))
        if (self.path.exists() and not self.path.is_file()) or not self.path.parent.is_dir():
            refuse(argument, "a file in a folder that exists", os.fspath(path))
        if self.path.exists() and not os.access(self.path, os.W_OK):
            refuse(argument, "a file that may be written", os.fspath(path))
        self.journal = self.path.with_name(self.path.name + ".journal")
        # A fixed name is safe under the journal's lock, and lets the next run replace a killed run's draft.
        self._draft = self.path.with_name(f".{self.path.name}.draft")
        self.written = self.path, self.journal, kept_aside(self.journal), self._draft
        for written, source in itertools.product(self.written, inputs):
            if isinstance(source, str | os.PathLike) and written.exists() and written.samefile(source):
                raise ValueError(f"The {argument} would overwrite the input, {os.fspath(source)}. Choose another")
        if self._suffix == ".xlsx":
            workbook.openpyxl()
        elif self._suffix in parquet.SUFFIXES:
            parquet.pyarrow()

    def write(self, columns: Sequence[str], rows: Sequence[dict[str, Any]]) -> None:
        cells, title = ([row[column] for column in columns] for row in rows), _TITLES[self._argument]
        with replacing(self.path, self._draft.name) as file:
            if self._suffix == ".xlsx":
                workbook.write_workbook(file, [columns, *(list(map(_cell, row)) for row in cells)], title)
            elif self._suffix in parquet.SUFFIXES:
                parquet.write_parquet(file, columns, rows, title)
            else:
                _write_delimited(file, "\t" if self._suffix == ".tsv" else ",", columns, cells)

    def write_text(self, text: str) -> None:
        with replacing(self.path, self._draft.name) as file:
            file.write(text.encode(errors="backslashreplace"))


def outputs(paths: dict[str, Any], inputs: Sequence[Any]) -> dict[str, Output]:
    """An `Output` for each argument that has a path."""
    targets = {argument: Output(argument, path, inputs) for argument, path in paths.items() if path is not None}
    for (other, first), (argument, second) in itertools.combinations(targets.items(), 2):
        if set(first.written) & set(second.written):
            refuse(argument, f"another file than the {other} and its journal", os.fspath(second.path))
    return targets


def _write_delimited(file: IO[bytes], delimiter: str, columns: Sequence[str], rows: Iterable[list[Any]]) -> None:
    text = io.TextIOWrapper(file, "utf-8", errors="backslashreplace", newline="")
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerow(columns)
    for row in rows:
        writer.writerow(map(_inert, row))
    text.detach()


def _inert(label: Any) -> Any:
    """The cell, with a quote before any text that looks like a formula. Ids and names come from the user."""
    if isinstance(label, float) or (isinstance(label, list) and all(isinstance(entry, float) for entry in label)):
        return _cell(label)
    label = _cell(label)
    return f"'{label}" if isinstance(label, str) and _FORMULA.match(label) else label


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        return "|".join(map(str, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else str(value)
