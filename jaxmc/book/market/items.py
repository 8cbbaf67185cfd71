"""From the rows of a market file to its items. A bad row spoils only its own item, and a bad file raises."""

import collections
import datetime
import hashlib
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxmc.book.reading import notation
from jaxmc.book.reading.columns import TableKind, resembled, spelling, squeezed
from jaxmc.book.reading.scalars import PastDateError, Scalars, as_label, is_blank, is_percentage, shown
from jaxmc.book.reading.slips import implausibility
from jaxmc.book.reading.sources import read_table, reading
from jaxmc.book.reading.table import Row, Table

_PARAMETERS = "spot", "vol", "v0", "kappa", "theta", "xi", "rho", "r0", "jump_rate", "jump_mean", "jump_std"
_TIMED = "zero_rate", "dividend_yield", "cash_dividend", "implied_vol"
ITEMS = *_PARAMETERS, *_TIMED, "correlation", "currency"
_ITEMS = {squeezed(item): item for item in ITEMS} | {f"{squeezed(item)}s": item for item in _TIMED}
_ITEMS |= {"impliedvolatility": "implied_vol", "volatility": "vol"}
_JARGON = {
    "zero_rate": "rate zero discount",
    "dividend_yield": "dividend dividends div yield repo borrow",
    "cash_dividend": "dividend dividends div cash",
    "implied_vol": "implied iv",
    "correlation": "corr correl",
    "currency": "ccy",
}
_COLUMNS = {column: column for column in ("name", "item", "time", "strike", "value")}
_COLUMNS |= {"underlying": "name"} | dict.fromkeys(["tenor", "expiry", "maturity"], "time")
MARKET = TableKind("market", lambda name: _COLUMNS.get(squeezed(name)), ("name", "item", "value"))
# The book's column whose values are of the same size.
_LIKE = {"zero_rate": "rate", "dividend_yield": "dividend", "implied_vol": "vol"}
_POSITIVE, _SIGNED = ("spot", "implied_vol"), ("zero_rate", "dividend_yield", "rho", "jump_mean", "correlation")
_PLAUSIBLE_YEARS = 60
_SHORT_TENORS = {"on": "1D", "tn": "2D", "sn": "3D"}

ANY = None
"""In place of a name or an item that a bad row does not give."""
Subject = tuple[Any, Any]
"""The `key_of` a name, and an item."""


class Entry(NamedTuple):
    time: float | None
    strike: float | None
    value: Any
    line: int


class Items:
    """Each subject has its `entries`, or else a fault. `names` spells each key; `curves` have a zero rate."""

    def __init__(self, source: Any, valuation_date: datetime.date | None, encoding: str | None) -> None:
        with reading(MARKET, source):
            table = read_table(MARKET, source, encoding)
            self._places, ignored = _header(table)
        self._unit = "line" if table.is_file else "row"
        places = [self._places[column] for column in ("time", "strike", "value") if column in self._places]
        self._scalars = Scalars(table, places, valuation_date)
        self.names: dict[Any, str] = {}
        self.entries: dict[Subject, dict[Any, Entry]] = collections.defaultdict(dict)
        self.faults: dict[Subject, str] = {}
        self.cautions: dict[Subject, str] = {}
        self.notes = [f"the market: {note}" for note in (*table.notes, *ignored)]
        self._unknown: dict[str, int] = {}
        self._expired: dict[Subject, int] = {}
        self.curves: set[str] = set()
        for row in table.rows:
            self._take(row)
        self.entries = dict(self.entries)
        self._refuse_remnants()
        self.notes += [
            f"{self.where([line])}: the item {item} is unknown, and is ignored" for item, line in self._unknown.items()
        ]
        self.notes += [*dict.fromkeys(self.faults.values()), *self._strays()]

    def where(self, lines: Sequence[int]) -> str:
        first, *others = sorted(set(lines))
        if not others:
            return f"market {self._unit} {first}"
        return f"market {self._unit}s {', '.join(map(str, [first, *others[:-1]]))} and {others[-1]}"

    def digest(self) -> str:
        """The same for the same items, in whatever order and however the file was saved."""
        facts = [ascii((subject, entry[:3])) for subject, own in self.entries.items() for entry in own.values()]
        return hashlib.sha256("".join(sorted([*facts, *map(ascii, self.faults)])).encode()).hexdigest()

    def _take(self, row: Row) -> None:
        name, said, time, strike, value = (
            row.at(self._places.get(column)) for column in ("name", "item", "time", "strike", "value")
        )
        name = "" if name is None else as_label(name)
        if name.startswith("#") or (said is None and is_blank(time) and is_blank(value) and not row.fault):
            return  # A comment, or a heading.
        key, item = key_of(name), _ITEMS.get(squeezed(said))
        time, strike = (None if is_blank(cell) else cell for cell in (time, strike))
        item = "implied_vol" if item == "vol" and (time is not None or strike is not None) else item
        if name:
            self.names.setdefault(key, name)
        if item == "zero_rate" and isinstance(key, str):
            self.curves.add(key)
        spoilt = [item] if item else _meant(said)
        try:
            if row.fault:
                raise ValueError(row.fault[1])
            if item is None:
                return self._refuse_unknown(row, said, spoilt)
            if (item == "correlation") != isinstance(key, tuple) or not (name or item == "zero_rate"):
                key = ANY
                wanted = "two names, as A|B" if item == "correlation" else "one name"
                raise ValueError(f"{item} needs {wanted}; got {shown(name)}")
            self._scalars.turn_to(row)
            self._add((key, item), self._entry(row.line, item, time, strike, value))
        except PastDateError:
            self._expired.setdefault((key, item), row.line)
        except ValueError as error:
            for meant in spoilt or [ANY]:
                self.faults.setdefault((key or ANY, meant), f"{self.where([row.line])}: {error}")

    def _refuse_remnants(self) -> None:
        """Refuse what is left of an item that has lost some of its rows."""
        for (key, item), line in self._expired.items():
            if item != "cash_dividend" and (key, item) not in self.entries:
                cause = f"{item} has no time after today. For a flat one, leave the time empty"
                self.faults.setdefault((key, item), f"{self.where([line])}: {cause}")
        if len(self.curves) > 1 and (nameless := self.entries.pop(("", "zero_rate"), None)):
            line = next(iter(nameless.values())).line
            self.faults[ANY, "zero_rate"] = f"{self.where([line])}: zero_rate needs the name of its curve"
        if len(self.curves) > 1:
            self.curves.discard("")

    def _refuse_unknown(self, row: Row, said: Any, alike: list[str]) -> None:
        if said is None:
            raise ValueError("the item is empty")
        if "quanto" in spelling(said):
            raise ValueError(f"{shown(said)} speaks of a quanto, which a book cannot price")
        if alike:
            advice = "Rename it so, or put # before the row's name to ignore it"
            raise ValueError(f"the item {shown(said)} is unknown. Is it meant as {' or '.join(alike)}? {advice}")
        self._unknown.setdefault(shown(said), row.line)

    def _entry(self, line: int, item: str, time: Any, strike: Any, value: Any) -> Entry:
        if (time is not None and item not in _TIMED) or (strike is not None and item != "implied_vol"):
            raise ValueError(f"{item} has no {'time' if strike is None else 'strike'}; got {shown(strike or time)}")
        if time is None and (item == "cash_dividend" or strike is not None):
            raise ValueError(f"{item} needs a time")
        if time is not None:
            written, time = time, self._scalars.time(_SHORT_TENORS.get(squeezed(time), time))
            if time > _PLAUSIBLE_YEARS and notation.as_number(str(written)):
                raise ValueError(f"the time {time:g} is ambiguous. Write {time:g}D, {time:g}M or {time:g}Y")
            if time < 0:
                raise ValueError(f"the time must not be negative; got {time:g}")
            if time == 0:
                raise PastDateError
        if is_blank(value):
            raise ValueError(f"the value of {item} is empty")
        if item == "currency":
            return Entry(None, None, as_label(value).upper(), line)
        for cell in (strike, value if item == "cash_dividend" else None):
            if is_percentage(cell):
                raise ValueError(
                    f"{shown(cell)} is ambiguous: it may be of the spot or the forward. Write it as a price"
                )
        if strike is not None and (strike := self._scalars.number(strike)) <= 0:
            raise ValueError(f"the strike must be positive; got {strike:g}")
        return Entry(time, strike, _in_range(item, self._scalars.number(value)), line)

    def _add(self, subject: Subject, entry: Entry) -> None:
        (key, item), own = subject, self.entries[subject]
        if item == "correlation" and key[0] == key[1] and entry.value != 1:
            raise ValueError(f"the correlation of a name with itself must be 1; got {entry.value:g}")
        first = next(iter(own.values()), entry)
        if (first.time is None, first.strike is None) != (entry.time is None, entry.strike is None):
            raise ValueError(
                f"all or none of the rows of {item} must have a time, or a strike. See {self._unit} {first.line}"
            )
        # Times that are reached by different arithmetic, such as 1M and 0.0833333, are one.
        other = own.setdefault((entry.time and round(entry.time, 5), entry.strike), entry)
        # The same dividend twice may be two payments.
        if other is not entry and (other.value != entry.value or item == "cash_dividend"):
            found = f"{other.value} on {self._unit} {other.line}, and {entry.value} here"
            raise ValueError(f"{self.names.get(key, '')} has two values for {item}: {found}")
        doubts = self._scalars.doubts or [item != "currency" and implausibility(_LIKE.get(item, item), entry.value)]
        if doubts[0]:
            self.cautions.setdefault(subject, f"{self.where([entry.line])}: {doubts[0]}")

    def _strays(self) -> list[str]:
        """An optional item under a misspelt name would go unnoticed."""
        return [
            f"{self.where([next(iter(own.values())).line])}: {self.names[key]} has {item}, but no spot. Check the name"
            for (key, item), own in self.entries.items()
            if item in _TIMED[1:] and (key, "spot") not in self.entries and (key, "spot") not in self.faults
        ]


def key_of(name: str) -> Any:
    """One for all spellings of a name, and for a pair in either order."""
    keys = sorted(" ".join(unicodedata.normalize("NFKC", part).casefold().split()) for part in name.split("|"))
    return tuple(keys) if len(keys) == 2 else "|".join(keys)


def _header(table: Table) -> tuple[dict[str, int], list[str]]:
    places, ignored = {}, []
    for place, name in enumerate(table.names):
        if (column := MARKET.column_named(name)) is None:
            ignored += [] if name is None or str(name).strip()[:1] in ("", "#") else [f"`{name}`"]
        elif places.setdefault(column, place) != place:
            raise ValueError(f"the header has two columns for `{column}`. Remove or rename one")
    for column in MARKET.required:
        if column not in places:
            raise ValueError(f"the header has no column `{column}`")
    return places, ["these columns are unknown, and are ignored: " + ", ".join(ignored)] if ignored else []


def _meant(said: Any) -> list[str]:
    """The items that an unknown one may stand for."""
    if said is None or "quanto" in spelling(said):
        return []
    words = set(spelling(said).split("_"))
    by_jargon = [item for item, jargon in _JARGON.items() if words.intersection(jargon.split())]
    return list(dict.fromkeys([*by_jargon, *resembled(str(said), ITEMS, {})]))


def _in_range(item: str, value: float) -> float:
    if item in ("rho", "correlation") and abs(value) > 1:
        raise ValueError(f"{item} must be between -1 and 1; got {value:g}")
    if (value < 0 and item not in _SIGNED) or (value == 0 and item in _POSITIVE):
        raise ValueError(f"{item} must be {'positive' if item in _POSITIVE else 'at least 0'}; got {value:g}")
    return value
