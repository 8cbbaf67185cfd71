"""The file of scripts that a book's `payoff` cells may name."""

import ast
import functools
import hashlib
import os
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

from jaxmc.book.reading.columns import BOOK, WORDS, TableKind, column_named, squeezed
from jaxmc.book.reading.formats.delimited import decoded
from jaxmc.book.reading.scalars import is_blank, shown
from jaxmc.book.reading.slips import CellError
from jaxmc.book.reading.sources import reading, require_encoding
from jaxmc.book.scripts.roles import TermRoles
from jaxmc.core.checks import refuse
from jaxmc.core.errors import ArgumentError
from jaxmc.finance.scripts.script import library_text
from jaxmc.finance.scripts.syntax import MAX_CHARACTERS, Definition, definitions_in, with_guess

_MAX_BYTES = 4 * MAX_CHARACTERS
_BUILT_IN = frozenset(map(squeezed, WORDS["payoff"]))


class BookScript(NamedTuple):
    """`is_standard` says whether it is the library's, whose units are known."""

    definition: Definition
    roles: TermRoles
    file: str
    is_standard: bool

    def __str__(self) -> str:
        return f"{self.definition.name} (line {self.definition.tree.lineno} of {self.file})"


class ScriptsFile(NamedTuple):
    """Its `scripts` are keyed by their squeezed names, since a book may spell a name in any case."""

    scripts: dict[str, BookScript]

    @classmethod
    def read(cls, path: Any, encoding: str | None) -> Self:
        if path is None:
            return cls({})
        if not isinstance(path, str | os.PathLike) or "\n" in str(path):
            refuse("scripts", "the path of a file of scripts", path)
        require_encoding(encoding)
        with reading(BOOK, path), open(path, "rb") as file:
            if len(data := file.read(_MAX_BYTES + 1)) > _MAX_BYTES:
                raise ValueError(f"it must have at most {MAX_CHARACTERS:,} characters")
            text = decoded(data, encoding)
            try:
                definitions = list(definitions_in(text).values())
                _refuse_lookalikes((own.name, own) for own in definitions)
                for definition in definitions:
                    _refuse_lookalikes((term, definition) for term in definition.defaults)
            except ArgumentError as error:
                raise ValueError(f"it {error.requirement}") from None
        name, library = os.path.basename(path), _library().values()
        return cls(
            {
                squeezed(own.name): BookScript(own, TermRoles.of(own.tree), name, _code(own) in library)
                for own in definitions
            }
        )

    def digest(self) -> str | None:
        """The same for the same functions, whatever their order, their comments and their layout."""
        codes = sorted(_code(script.definition) for script in self.scripts.values())
        return hashlib.sha256(ascii(codes).encode()).hexdigest() if codes else None

    def terms(self) -> frozenset[str]:
        """Squeezed."""
        return frozenset(squeezed(term) for script in self.scripts.values() for term in script.definition.defaults)

    def book_kind(self) -> TableKind:
        """A term is a column of its own, though it may be a synonym of another, as `level` is of `barrier`."""
        terms = self.terms()
        return BOOK._replace(column_named=lambda name: own if (own := squeezed(name)) in terms else column_named(name))

    def named(self, payoff: Any) -> BookScript | None:
        """None leaves the cell to be read as a built-in payoff. A function takes the place of one of its name."""
        if payoff is not None and squeezed(payoff) in self.scripts:
            return self.scripts[squeezed(payoff)]
        if not may_be_script(payoff):
            return None
        if squeezed(payoff) in _library():
            advice = "Copy it to your file" if self.scripts else "Save that to a file, and pass --scripts, or `scripts`"
            raise CellError("payoff", f"{shown(payoff)} is a script that `jaxmc example scripts` prints. {advice}")
        if not self.scripts:
            advice = "For a script, pass --scripts, or `scripts`"
            raise CellError("payoff", f"{shown(payoff)} is not one of {', '.join(WORDS['payoff'])}. {advice}")
        names, file = [own.definition.name for own in self.scripts.values()], next(iter(self.scripts.values())).file
        guess = with_guess(str(payoff).lower(), [*names, *WORDS["payoff"]])
        raise CellError("payoff", f"{shown(payoff)} is neither a function of {file} nor a built-in payoff{guess}")


def may_be_script(payoff: Any) -> bool:
    return not (is_blank(payoff) or squeezed(payoff) in _BUILT_IN)


@functools.cache
def _library() -> dict[str, str]:
    return {squeezed(name): _code(own) for name, own in definitions_in(library_text()).items()}


def _code(definition: Definition) -> str:
    return ast.unparse(definition.tree)


def _refuse_lookalikes(names: Iterable[tuple[str, Definition]]) -> None:
    seen: dict[str, str] = {}
    for name, definition in names:
        if not squeezed(name):
            raise definition.error(definition.tree.lineno, f"a book cannot spell `{name}`. Give it a letter")
        if (other := seen.setdefault(squeezed(name), name)) != name:
            cause = f"a book cannot tell `{name}` from `{other}`, since it ignores letter case and underscores"
            raise definition.error(definition.tree.lineno, cause)
