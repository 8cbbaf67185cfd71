"""The printed tables, and their layout beside ours."""

import textwrap
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

_WIDTH = 116


class Table(NamedTuple):
    source: str
    title: str
    settings: list[str]
    columns: list[str]
    rows: list[list[str]]
    """As text, which keeps the printed number of digits."""
    note: str

    @property
    def cases(self) -> list[list[float]]:
        """Each row's settings."""
        return [[float(cell) for cell in row[: len(self.settings)]] for row in self.rows]

    @property
    def printed(self) -> list[list[str]]:
        return [row[len(self.settings) :] for row in self.rows]

    def beside(self, ours: Sequence[Sequence[float]]) -> Iterator[str]:
        """The lines of the table, with each of our rows under the printed one."""
        cells, blank = [[*self.settings, "", *self.columns]], [""] * len(self.settings)
        for row, printed, figures in zip(self.rows, self.printed, ours, strict=True):
            cells.append([*row[: len(blank)], "printed", *printed])
            cells.append([*blank, "jaxmc", *(_like(*pair) for pair in zip(printed, figures, strict=True))])
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        yield from (self.title, self.source, "")
        yield from ("  ".join(map(str.rjust, line, widths)) for line in cells)
        yield from ("", *textwrap.wrap(self.note, _WIDTH))


def _like(printed: str, figure: float) -> str:
    return f"{figure:.{max(len(printed.partition('.')[2]), 2)}f}"


def _read() -> dict[str, Table]:
    data = tomllib.loads((Path(__file__).parent / "printed.toml").read_text("utf-8"))
    tables = {}
    for name, table in data["tables"].items():
        rows = [line.split() for line in table["rows"].splitlines()]
        tables[name] = Table(**table | {"source": data["sources"][table["source"]], "rows": rows})
    return tables


TABLES = _read()
