"""The columns that a book or a market has beside its own. Only a label, or one that the user names, is passed over."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from jaxmc.book.reading.columns import squeezed
from jaxmc.book.reading.labels import is_classifier, is_label, terms_in
from jaxmc.book.reading.scalars import is_blank, shown
from jaxmc.book.reading.table import Row, Table
from jaxmc.core.checks import refuse

_UNCALCULATED = "its formula has no saved value. Open the workbook in a spreadsheet, recalculate it and save it"
# A spreadsheet's errors, in any language: #N/A, #REF!, #NAME?, #BEZUG!, and a cell too narrow for its text.
_ERROR = re.compile(r"#(N/?[ABDV]\b.*|Н/Д|[^\sa-z]+[!?]|#{2,})|Err:\d+")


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
    """With its names as text, and # before each that is ignored. A column with no name goes by its number."""
    texts = ("" if name is None else str(name).strip() for name in table.names)
    names = [f"# {text}" if squeezed(text or place) in ignored else text for place, text in enumerate(texts, 1)]
    return table._replace(names=names)


class Extras(NamedTuple):
    """Of one table, whose header is `names`. The columns are given by their places."""

    names: Sequence[str]
    known: frozenset[int]
    passed: frozenset[int]
    classifiers: frozenset[int]

    @classmethod
    def of(cls, names: Sequence[str], known: Collection[int]) -> "Extras":
        others = {place: name for place, name in enumerate(names) if place not in known}
        labels = {place for place, name in others.items() if not name.startswith("#") and is_label(name)}
        # pandas and R write the rows' numbers in a first column with no name.
        passed = labels | {place for place, name in others.items() if is_comment(name) or (place, name) == (0, "")}
        classifiers = {place for place in labels if is_classifier(names[place])}
        return cls(names, frozenset(known), frozenset(passed), frozenset(classifiers))

    def name(self, place: int) -> str:
        return (self.names[place] if place < len(self.names) else "") or str(place + 1)

    def damage(self, row: Row) -> tuple[str, str] | None:
        """The column and the cause, if the row's cells cannot be trusted."""
        faults = [row.fault, *((place, _UNCALCULATED) for place in row.uncalculated if place not in self.passed)]
        return next(((self.name(place), cause) for place, cause in filter(None, faults)), None)

    def strays(self, row: Row, stated: Iterable[str] = ()) -> Iterator[tuple[str, str]]:
        """The column and the refusal, for each cell that may bear on the price and is not read.

        `stated` has the words that the row's own columns say, which a label may repeat.
        """
        stated = set(stated) if self.classifiers else set()
        for place, cell in enumerate(row.cells):
            if cell is None or place in self.known or is_blank(cell):
                continue
            name = self.name(place)
            if place not in self.passed:
                cause = "is in an unknown column" if name != str(place + 1) else "is in a column with no name"
                yield name, f"{shown(cell)} {cause}, and may bear on the price. If it does not, {way_out(name)}"
            elif place in self.classifiers and terms_in(cell).difference(stated):
                yield name, f"{shown(cell)} bears on the price, and is not read from here. To go on, {way_out(name)}"


def way_out(name: str) -> str:
    quoted = name if re.fullmatch(r"[\w/-]+", name) else f'"{name.replace(",", " ")}"'
    return f"pass --ignore {quoted} (`ignore` in Python), or start the column's name with #"
