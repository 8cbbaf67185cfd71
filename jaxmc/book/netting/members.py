"""Which trades are closed out together, and with whom. Both columns are labels, on which no price depends."""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxmc.book.market.items import key_of
from jaxmc.book.reading.columns import squeezed
from jaxmc.book.reading.extras import is_error
from jaxmc.book.reading.scalars import as_label, is_blank, shown
from jaxmc.book.reading.table import Row
from jaxmc.book.reading.trades import Book, Trade
from jaxmc.book.results import counted

# The first of its spellings that a book has is read.
_SET = "nettingset", "nettingsetid", "nettingsetname"
_PARTY = "counterparty", "cpty", "counterpartyid", "cptyid", "counterpartyname", "cptyname"
_MOST_NAMED = 3


class SetError(ValueError):
    """Stops one netting set."""


class Membership(NamedTuple):
    """One netting set. `trades` are places in the book, and `parties` the counterparties that those name."""

    name: str
    trades: list[int]
    parties: dict[Any, str]

    @property
    def key(self) -> Any:
        return key_of(self.name)

    @property
    def counterparty(self) -> str:
        return next(iter(self.parties.values()), self.name)

    def require_one_party(self) -> None:
        if len(self.parties) > 1:
            first, second, *_ = map(shown, self.parties.values())
            raise SetError(f"its trades name the counterparties {first} and {second}, and a netting set has one")


class Memberships(NamedTuple):
    """`doubt` is about trades that may belong to any set, and `notes` about those that belong to none."""

    sets: list[Membership]
    doubt: str | None
    notes: list[str]

    @classmethod
    def of(cls, book: Book) -> "Memberships":
        names = list(map(squeezed, book.table.names))
        of_set, of_party = (next((names.index(own) for own in each if own in names), None) for each in (_SET, _PARTY))
        if of_set is None:
            raise ValueError("Exposure is by netting set, and the book has no column `netting_set`")
        sets: dict[Any, Membership] = {}
        unread, left_out = [], []
        for index, (trade, row) in enumerate(zip(book.trades, book.table.rows, strict=True)):
            if row.fault or of_set in row.uncalculated or is_error(row.at(of_set)):
                unread.append(trade)
            elif not (name := _label(row, of_set)):
                left_out.append(trade)
            else:
                own = sets.setdefault(key_of(name), Membership(name, [], {}))
                own.trades.append(index)
                if party := _label(row, of_party):
                    own.parties.setdefault(key_of(party), party)
        if not sets and book.trades:
            raise ValueError("Exposure is by netting set, and no trade has a `netting_set` that can be read")
        doubt = f"it may lack {listing(unread)}, whose `netting_set` cannot be read" if unread else None
        note = f"the exposure leaves out {counted(len(left_out), 'trade')} with no `netting_set`: {listing(left_out)}"
        return cls(list(sets.values()), doubt, [note] * bool(left_out))

    def digest(self) -> str:
        facts = [(own.key, own.trades, list(own.parties)) for own in self.sets]
        return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]


def listing(trades: Sequence[Trade]) -> str:
    """A few of them, for a message."""
    names, more = [shown(own.name) if own.name else own.where for own in trades[:_MOST_NAMED]], trades[_MOST_NAMED:]
    *names, last = *names, *[f"{len(more):,} more"] * bool(more or not names)
    return f"{', '.join(names)} and {last}" if names else last


def _label(row: Row, place: int | None) -> str:
    return "" if is_blank(cell := row.at(place)) else as_label(cell).strip()
