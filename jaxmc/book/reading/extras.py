"""Unknown columns of a book or a market. Only labels, and those that the user names, are ignored."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from jaxmc.book.reading.columns import squeezed
from jaxmc.book.reading.labels import is_label
from jaxmc.book.reading.scalars import is_blank, shown
from jaxmc.book.reading.table import Row, Table
from jaxmc.core.checks import refuse

_UNCALCULATED = "its formula has no saved value. Open the workbook in a spreadsheet, recalculate it and save it"
# A spreadsheet's errors, in any language: #N/A, #REF!, #NAME?, #BEZUG!, and a cell too narrow for its text.
_ERROR = re.compile(r"#(N/?[ABDV]\b.*|n/a|Н/Д|GETTING_DATA|[^\sa-z]+[!?]|#{2,})|Err:\d+")


def is_error(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_ERROR.fullmatch(cell))


def is_comment(name: str) -> bool:
    return name.startswith("#") and not is_error(name)


def as_ignored(ignore: Any) -> frozenset[str]:
    """The names in `price_book`'s argument, squeezed."""
    names = () if ignore is None else ignore.split(",") if isinstance(ignore, str) else ignore
    if not isinstance(names, Collection) or not all(isinstance(name, str | int) for name in names):
        refuse("ignore", "a list of the names of columns", ignore)
    return frozenset(map(squeezed, names))


def commented_out(table: Table, ignored: Collection[str]) -> Table:
    """The table with # before each ignored name. A column with no name is matched by its number."""
    texts = ("" if name is None else str(name).strip() for name in table.names)
    names = [f"# {text}" if squeezed(text or place) in ignored else text for place, text in enumerate(texts, 1)]
    return table._replace(names=names)


class Extras(NamedTuple):
    """The header `names`, with the places of the columns that are read and of those that are ignored."""

    names: Sequence[str]
    known: frozenset[int]
    passed: frozenset[int]

    @classmethod
    def of(cls, names: Sequence[str], known: Collection[int]) -> "Extras":
        others = {place: name for place, name in enumerate(names) if place not in known}
        labels = {place for place, name in others.items() if not name.startswith("#") and is_label(name)}
        # pandas and R write the rows' numbers in a first column with no name.
        passed = labels | {place for place, name in others.items() if is_comment(name) or (place, name) == (0, "")}
        return cls(names, frozenset(known), frozenset(passed))

    def name(self, place: int) -> str:
        return (self.names[place] if place < len(self.names) else "") or str(place + 1)

    def damage(self, row: Row) -> tuple[str, str] | None:
        """The column and the cause, if the row's cells cannot be trusted."""
        faults = [row.fault, *((place, _UNCALCULATED) for place in row.uncalculated if place not in self.passed)]
        return next(((self.name(place), cause) for place, cause in filter(None, faults)), None)

    def stray(self, row: Row) -> tuple[str, str] | None:
        """The column and the refusal, if some cell may bear on the price and is not read."""
        filled = (place for place, cell in enumerate(row.cells) if cell is not None and place not in self.known)
        if not (places := [place for place in filled if place not in self.passed and not is_blank(row.cells[place])]):
            return None
        first, names = places[0], list(map(self.name, places))
        column = "an unknown column" if names[0] != str(first + 1) else "a column with no name"
        others = f", as may the row's cells in {len(names) - 1} more" * (len(names) > 1)
        found = f"{shown(row.cells[first])} is in {column}, and may bear on the price{others}"
        return names[0], f"{found}. If not, {way_out(*names)}"


def way_out(*names: str) -> str:
    listed = ",".join(name.replace(",", " ") for name in names)
    quoted = listed if re.fullmatch(r"[\w/,-]+", listed) else f'"{listed}"'
    return f"pass --ignore {quoted} (`ignore` in Python), or start the column's name with #"
