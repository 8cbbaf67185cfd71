"""What a trade takes from a market's fixings, and what it is told when one is missing."""

from collections.abc import Iterator, Sequence

from jaxmc.book.life.dating import day_named
from jaxmc.book.market.fixings import day_of
from jaxmc.book.market.items import ANY, Items, key_of
from jaxmc.book.reading.slips import CellError
from jaxmc.finance.fixings import Fixings, MissingFixingError


class MarketHistory:
    """A fixing whose row is bad counts as missing, so that it stops only the trades that need it."""

    def __init__(self, items: Items) -> None:
        self._items, self._table = items, items.fixings

    def fixings(self, names: Sequence[str]) -> Fixings:
        """Built once for each list of names. Any payoff takes it as its `past`."""
        return self._table.joined(tuple(None if self._fault(name) else key_of(name) for name in names))

    def missing(self, error: MissingFixingError, names: Sequence[str]) -> CellError:
        """The error in a book's terms, with the names that lack the fixing and its date."""
        day, when = day_of(error.time), day_named(error.time, self._items.today)
        if not names:
            return CellError("underlying", f"it is empty, and the trade needs a name's fixing on {when}")
        lacking = [name for name in names if self._fault(name) or day not in self._table.sound(key_of(name))] or names
        if cause := next(self._faults(lacking, day, day), None):
            return CellError("underlying", f"the fixing of {' and '.join(lacking)} on {when} is in doubt. See {cause}")
        return CellError("underlying", f"the market has no fixing for {' or '.join(lacking)} on {when}")

    def require_sound(self, names: Sequence[str], start: float, end: float) -> None:
        """For a trade that reads whichever fixings are given in that time, and so would not miss a bad one."""
        if cause := next(self._faults(names, day_of(start), day_of(end)), None):
            raise CellError("underlying", cause)

    def cautions(self, names: Sequence[str]) -> list[str]:
        return list(filter(None, (self._items.cautions.get((key_of(name), "fixing")) for name in names)))

    def _fault(self, name: str) -> str | None:
        """That of a row which may be any of its fixings."""
        subjects = ((key, item) for key in (key_of(name), ANY) for item in ("fixing", ANY))
        return next(filter(None, map(self._items.faults.get, subjects)), None)

    def _faults(self, names: Sequence[str], first: int, last: int) -> Iterator[str]:
        for name in names:
            days = self._table.faults.get(key_of(name), {})
            yield from filter(None, [self._fault(name), *(days[day] for day in days if first <= day <= last)])
