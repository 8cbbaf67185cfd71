"""What a section of the page is made of. Each block's `kind` names the macro that draws it. All text is plain."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxmc.book.risk.desk import figure_texts

# A browser is slow to lay out a longer table, and the files of results have every row.
_MOST_ROWS = 2000
# If a row's figures and errors are longer than this, they do not fit on paper side by side.
_MOST_DIGITS = 80


class Cell(NamedTuple):
    text: str
    error: str = ""
    style: str = ""
    """A class of the style sheet."""
    share: float = 0.0
    """From −1 to 1: the length of a bar, or the depth of a shade."""


def figure(row: dict[str, Any], name: str) -> Cell:
    return Cell(*figure_texts(row[name], row["stderr" if name == "price" else f"{name}_stderr"]))


def status(row: dict[str, Any]) -> Cell:
    word = row["status"]
    return Cell(word, style="fine" if word == "ok" else "failed" if word == "invalid_input" else "flagged")


class Tabular:
    """If most rows lie beyond the first `shown`, they are folded away, and do not print.

    `layout` has a letter for each column: `t` for text, `w` for text that is long, `n` for a number, `f` for a
    `figure`, `b` for a bar, and `s` for a figure above its error, on a shade.
    """

    kind = "table"

    def __init__(
        self,
        header: Sequence[str],
        layout: str,
        rows: Sequence[Sequence[Cell | str]],
        total: Sequence[Cell | str] = (),
        shown: int = 100,
    ) -> None:
        self.header, self.layout, self.total = header, layout, _cells(total)
        shown = len(rows) if len(rows) <= 2 * shown else shown
        self.rows, self.folded = (list(map(_cells, own)) for own in (rows[:shown], rows[shown:_MOST_ROWS]))
        self.left_out = max(len(rows) - _MOST_ROWS, 0)
        figures = [self._lengths(place) for place, letter in enumerate(layout) if letter == "f"]
        if sum(map(sum, figures)) > _MOST_DIGITS:
            self.layout = layout.replace("f", "s")

    @property
    def least_width(self) -> float:
        """In ems, of a table whose figures stand above their errors. It allows for wide digits, and for the margins."""
        columns = ((len(heading), *self._lengths(place)) for place, heading in enumerate(self.header))
        return round(sum(0.56 * max(heading, text, error + 1) + 0.55 for heading, text, error in columns) + 1, 1)

    def _lengths(self, place: int) -> tuple[int, int]:
        """Of a column's longest text and longest error."""
        cells = [Cell(""), *(row[place] for row in (*self.rows, self.total) if row)]
        return max(len(own.text) for own in cells), max(len(own.error) for own in cells)


def _cells(row: Sequence[Cell | str]) -> list[Cell]:
    return [cell if isinstance(cell, Cell) else Cell(cell) for cell in row]


class Paragraph(NamedTuple):
    text: str
    kind: str = "paragraph"


class Labelled(NamedTuple):
    """Labelled values: in a list, or large and side by side as "tiles"."""

    values: dict[str, Cell]
    kind: str = "facts"


class Card(NamedTuple):
    """Blocks that stay together. As many cards as fit stand side by side, each at least `width` ems wide."""

    title: str
    blocks: Sequence[Any]
    width: float = 20
    kind: str = "card"


class Section(NamedTuple):
    title: str
    blocks: Sequence[Any]
