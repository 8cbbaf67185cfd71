"""From the rows of a market file to its items. A bad row spoils only its own item, and a bad file raises."""

import collections
import datetime
import functools
import hashlib
import itertools
import math
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

from jaxmc.book.life.dating import day_named
from jaxmc.book.market.credit import CREDIT_ITEMS, CREDIT_JARGON, CREDIT_SYNONYMS, DEFAULT_RATES, credit_number
from jaxmc.book.market.fixings import FixingTable, day_of
from jaxmc.book.market.quoted import Quoted
from jaxmc.book.market.units import Entry, doubts_about
from jaxmc.book.reading.booking import share_of
from jaxmc.book.reading.cells import currency_code
from jaxmc.book.reading.columns import REPO_NAMES, TableKind, places_of, resembled, spelling, squeezed
from jaxmc.book.reading.extras import Extras, commented_out, is_comment, is_error
from jaxmc.book.reading.scalars import PastDateError, Scalars, as_label, dates_in, is_blank, is_percentage, shown
from jaxmc.book.reading.slips import fraction_or_percentage, may_be_percentage
from jaxmc.book.reading.sources import read_table, reading
from jaxmc.book.reading.table import Row
from jaxmc.finance.calendars import DAYS_IN_YEAR

_PARAMETERS = (
    *("spot", "vol", "v0", "kappa", "theta", "xi", "rho", "r0", "jump_rate", "jump_mean", "jump_std"),
    *("xi0", "eta", "hurst", "reversion", "rate_vol", "fx_vol"),
)
_OF_ASSETS = "dividend_yield", "repo", "cash_dividend", "implied_vol"
_TIMED = "zero_rate", "discount_factor", *_OF_ASSETS, *DEFAULT_RATES
ITEMS = *_PARAMETERS, *_TIMED, "correlation", "currency", "fixing", *CREDIT_ITEMS[len(DEFAULT_RATES) :]
_ITEMS = {squeezed(item): item for item in ITEMS} | {f"{squeezed(item)}s": item for item in (*_TIMED, "fixing")}
_ITEMS |= {"impliedvolatility": "implied_vol", "volatility": "vol", "df": "discount_factor", "ccy": "currency"}
_ITEMS |= dict.fromkeys(map(squeezed, REPO_NAMES.split()), "repo") | {"meanreversion": "reversion"} | CREDIT_SYNONYMS
_JARGON = {
    "discount_factor": "discount df dcf",
    "zero_rate": "rate zero discount curve swap deposit ois",
    "dividend_yield": "dividend dividends div divs q yield carry forward fwd future futures",
    "repo": "repo borrow lending loan htb",
    "cash_dividend": "dividend dividends div divs dps cash",
    "implied_vol": "implied iv ivol atm skew smile",
    "correlation": "corr correl",
} | CREDIT_JARGON
_COLUMNS = {column: column for column in ("name", "item", "time", "strike", "value")}
_COLUMNS |= {"underlying": "name"} | dict.fromkeys(["tenor", "expiry", "maturity"], "time")
MARKET = TableKind("market", lambda name: _COLUMNS.get(squeezed(name)), ("name", "item", "value"))
_POSITIVE = "spot", "fixing", "implied_vol", "discount_factor"
_SIGNED = "zero_rate", "dividend_yield", "repo", "rho", "jump_mean", "correlation", "reversion", "wrong_way"
# A discount factor that implies a zero rate outside these is some other number: a rate, or a price in percent.
_IMPLIED_RATES = -0.1, 1.0
# Spots are read first, since a strike may be a share of one; and fixings last, since a curve's are rates.
_TURNS: dict[str | None, int] = {"spot": -1, "fixing": 1}
_SHORT_TENORS = {"on": "1D", "tn": "2D", "sn": "3D"}

ANY = None
"""In place of a name or an item that a bad row does not give."""
Subject = tuple[Any, Any]
"""The `key_of` a name, and an item."""


class Items:
    """Each subject has its `entries`, or else a fault. `names` spells each key; `curves` have a zero rate.

    A discount factor is kept as its zero rate, and a strike that is a share of the spot as a price. `ignored`
    has the names that were passed over here. `fixings` are not among the entries, and nor is `credit`.
    """

    def __init__(
        self, source: Any, valuation_date: datetime.date | None, encoding: str | None, ignored: Collection[str] = ()
    ) -> None:
        with reading(MARKET, source):
            table = read_table(MARKET, source, encoding)
            self.ignored = spare_among(MARKET, ignored, table.names)
            self.table = table = commented_out(table, self.ignored)
            self._places = places_of(MARKET, table.names)
        self._extras = Extras.of(table.names, self._places.values())
        self._unit = "line" if table.is_file else "row"
        places = [self._places[column] for column in ("time", "strike", "value") if column in self._places]
        self._scalars = Scalars(table, places, valuation_date)
        self.names: dict[Any, str] = {}
        self.entries: dict[Subject, dict[Any, Entry]] = collections.defaultdict(dict)
        self.faults: dict[Subject, str] = {}
        self.cautions: dict[Subject, str] = {}
        self.notes = [f"the market: {note}" for note in table.notes]
        self._unknown: dict[str, int] = {}
        self._expired: dict[Subject, int] = {}
        self.curves: set[str] = set()
        self.today, self.fixings = valuation_date, FixingTable()
        self._days: dict[Any, int] = {}
        self._early: list[int] = []
        for row in sorted(table.rows, key=lambda row: _TURNS.get(item_named(self.cell(row, "item")), 0)):
            self._take(row)
        self.entries = dict(self.entries)
        self._refuse_remnants()
        self._check_units()
        self.credit = {own: self.entries.pop(own) for own in list(self.entries) if own[1] in CREDIT_ITEMS}
        strays = [*self._strays(), *self._about_fixings()]
        self.notes += [
            f"{self.where([line])}: the item {item} is unknown, and is ignored" for item, line in self._unknown.items()
        ]
        self.notes += [*dict.fromkeys(self.faults.values()), *strays]

    def where(self, lines: Sequence[int]) -> str:
        first, *others = sorted(set(lines))
        if not others:
            return f"market {self._unit} {first}"
        return f"market {self._unit}s {', '.join(map(str, [first, *others[:-1]]))} and {others[-1]}"

    def digest(self, of_credit: bool = False) -> str:
        """The same for the same items, in whatever order and however the file was saved. Credit has its own."""
        entries, fixings = (self.credit, ()) if of_credit else (self.entries, self.fixings.facts())
        facts = [ascii((subject, entry[:3])) for subject, own in entries.items() for entry in own.values()]
        faults = (ascii(subject) for subject in self.faults if (subject[1] in CREDIT_ITEMS) == of_credit)
        return hashlib.sha256("".join(sorted([*facts, *faults, *fixings])).encode()).hexdigest()

    def fault_of(self, subject: Subject, entries: Sequence[Entry]) -> str | None:
        """A row without its name may be anyone's, unless the item is one number and this name has it."""
        (key, item), is_whole = subject, entries and entries[0].time is None
        spoilt = subject, (key, ANY), *([] if is_whole else [(ANY, item), (ANY, ANY)])
        return next(filter(None, map(self.faults.get, spoilt)), None)

    def cell(self, row: Row, column: str) -> Any:
        return row.at(self._places.get(column))

    @staticmethod
    def time_of(scalars: Scalars, cell: Any) -> float:
        return scalars.time(_SHORT_TENORS.get(squeezed(cell), cell))

    def strike_of(self, scalars: Scalars, key: Any, cell: Any) -> float:
        """As a price, for the name with that key."""
        if (strike := scalars.number(cell)) <= 0:
            raise ValueError(f"the strike must be positive; got {strike:g}")
        if not is_percentage(cell):
            return strike
        if (spot := self._spot(key)) is None:
            raise ValueError(f"the strike {shown(cell)} is a share of the spot, and the market has no spot for it")
        return share_of(strike, spot)

    def _take(self, row: Row) -> None:
        name, said, time, strike, value = (self.cell(row, own) for own in ("name", "item", "time", "strike", "value"))
        name = "" if name is None else as_label(name)
        damage = self._extras.damage(row)
        if is_comment(name) or (said is None and is_blank(time) and is_blank(value) and not damage):
            return  # A comment, or a heading.
        key, item = ANY if is_error(name) else key_of(name), item_named(said)
        time, strike = (None if is_blank(cell) else cell for cell in (time, strike))
        item = "implied_vol" if item == "vol" and (time is not None or strike is not None) else item
        if name and key is not ANY:
            self.names.setdefault(key, name)
        if kept_as(item) == "zero_rate" and isinstance(key, str):
            self.curves.add(key)
        spoilt = [item] if item else _meant(said)
        try:
            if damage:
                raise ValueError(f"in column {damage[0]}, {damage[1]}")
            if item is None:
                return self._refuse_unknown(row, said, spoilt)
            is_named = key is not ANY and (name or kept_as(item) == "zero_rate")
            if (item == "correlation") != isinstance(key, tuple) or not is_named:
                key = ANY
                wanted = "two names, as A|B" if item == "correlation" else "one name"
                raise ValueError(f"{item} needs {wanted}; got {shown(name)}")
            if stray := self._extras.stray(row):
                raise ValueError(f"under {stray[0]}, {stray[1]}. Each number of a market has a row of its own")
            self._scalars.turn_to(row)
            if item == "fixing":
                return self._add_fixing(row.line, key, (time, strike, value))
            self._add((key, kept_as(item)), self._entry(row.line, key, item, (time, strike, value)))
        except PastDateError:
            self._expired.setdefault((key, kept_as(item)), row.line)
        except ValueError as error:
            for meant in spoilt or [ANY]:
                self.faults.setdefault((key or ANY, kept_as(meant)), f"{self.where([row.line])}: {error}")

    def _spot(self, key: Any) -> float | None:
        entries = () if (key, "spot") in self.faults else self.entries.get((key, "spot"), {}).values()
        return next((entry.value for entry in entries), None)

    def _check_units(self) -> None:
        for (key, item), own in self.entries.items():
            for line, cause, is_fault in doubts_about(item, list(own.values()), self._spot(key)) if own else ():
                (self.faults if is_fault else self.cautions).setdefault((key, item), f"{self.where([line])}: {cause}")

    def _refuse_remnants(self) -> None:
        """Refuse what is left of an item that has lost some of its rows."""
        for (key, item), line in self._expired.items():
            if item != "cash_dividend" and (key, item) not in self.entries:
                cause = f"{item} has no time after today. For a flat one, leave the time empty"
                self.faults.setdefault((key, item), f"{self.where([line])}: {cause}")
        if len(self.curves) > 1:
            self.curves.discard("")
            if nameless := self.entries.pop(("", "zero_rate"), None):
                line = next(iter(nameless.values())).line
                self.faults[ANY, "zero_rate"] = f"{self.where([line])}: zero_rate needs the name of its curve"

    def _refuse_unknown(self, row: Row, said: Any, alike: list[str]) -> None:
        if is_blank(said) or is_error(said) or not isinstance(said, str):
            raise ValueError("the item is empty" if said is None else f"{shown(said)} is not an item")
        if "quanto" in spelling(said):
            raise ValueError(f"{shown(said)} speaks of a quanto, whose items are an fx_vol and a correlation")
        if alike:
            advice = "Rename it if it is exactly that, or else convert it. To ignore it, put # before the row's name"
            raise ValueError(f"the item {shown(said)} is unknown. Is it meant as {' or '.join(alike)}? {advice}")
        self._unknown.setdefault(shown(said), row.line)

    def _entry(self, line: int, key: Any, item: str, written: tuple[Any, Any, Any]) -> Entry:
        time, strike, value = written
        if (time is not None and item not in _TIMED) or (strike is not None and item != "implied_vol"):
            raise ValueError(f"{item} has no {'time' if strike is None else 'strike'}; got {shown(strike or time)}")
        if time is None and (item in ("cash_dividend", "discount_factor") or strike is not None):
            raise ValueError(f"{item} needs a time")
        if time is not None:
            time = self.time_of(self._scalars, time)
            if time < 0:
                raise ValueError(f"the time must not be negative; got {time:g}")
            if time == 0:
                raise PastDateError
        _require_value(item, value)
        if item == "currency":
            return Entry(None, None, currency_code(value), line)
        if item == "cash_dividend" and is_percentage(value):
            raise ValueError(f"{shown(value)} is ambiguous: it may be of the spot or the forward. Write it as a price")
        is_credit = item in CREDIT_ITEMS
        number = in_range(item, credit_number(item, value, self._scalars) if is_credit else self._scalars.number(value))
        if item == "discount_factor":
            return Entry(
                time, None, Quoted(zero_rate_of(number, time), {line: 1}), line, (written[0], None, None), True
            )
        strike = None if strike is None else self.strike_of(self._scalars, key, strike)
        return Entry(time, strike, Quoted(number, {line: 1}), line, written)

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
        if self._scalars.doubts:
            self.cautions.setdefault(subject, f"{self.where([entry.line])}: {self._scalars.doubts[0]}")

    def _add_fixing(self, line: int, key: Any, written: tuple[Any, Any, Any]) -> None:
        time, strike, value = written
        if time is None or strike is not None:
            raise ValueError("fixing needs a time" if time is None else f"fixing has no strike; got {shown(strike)}")
        if (day := self._day_of(time)) > 0:
            return self._early.append(line)
        try:
            _require_value("fixing", value)
            number = self._fixing(key, value)
            first, other = self.fixings.days[key].setdefault(day, (number, line))
            if first != number:
                found = f"{first} on {self._unit} {other}, and {number} here"
                raise ValueError(
                    f"{self.names[key]} has two fixings on {day_named(day / DAYS_IN_YEAR, self.today)}: {found}"
                )
        except ValueError as error:
            self.fixings.spoil(key, day, f"{self.where([line])}: {error}")
        if self._scalars.doubts:
            self.cautions.setdefault((key, "fixing"), f"{self.where([line])}: {self._scalars.doubts[0]}")

    def _is_rate(self, key: Any) -> bool:
        return (key in self.curves or (key, "reversion") in self.entries) and (key, "spot") not in self.entries

    def _fixing(self, key: Any, value: Any) -> float:
        number, has_sign = self._scalars.number(value), is_percentage(value)
        if self._is_rate(key):
            if may_be_percentage("fixing", number) and not has_sign:
                raise ValueError(f"as a rate, the fixing {fraction_or_percentage(number)}")
            return number
        if has_sign:
            raise ValueError(f"{shown(value)} is ambiguous: it may be a share of any spot. Write it as a price")
        return in_range("fixing", number)

    def _day_of(self, cell: Any) -> int:
        """Of a fixing, from today. Many names have the same dates, so a text with one reading is read once."""
        if isinstance(cell, str) and cell in self._days:
            return self._days[cell]
        time = 0.0 if str(cell).lower() == "today" else self._scalars.time(cell, may_be_past=True)
        if time > 0 and not dates_in(cell):
            raise ValueError(f"the time of a fixing is a past date, or a time with a minus; got {shown(cell)}")
        if isinstance(cell, str) and not self._scalars.doubts:
            self._days[cell] = day_of(time)
        return day_of(time)

    def _about_fixings(self) -> list[str]:
        notes = [cause for own in self.fixings.faults.values() for cause in own.values()]
        if self._early:
            more = f", as are {len(self._early) - 1:,} more" * (len(self._early) > 1)
            notes.append(f"{self.where(self._early[:1])}: a fixing after the valuation date is left out{more}")
        for key in itertools.filterfalse(self._is_rate, self.fixings.days):
            for line, before, after in itertools.islice(self.fixings.leaps(key, self._spot(key)), 1):
                found = f"{self.names[key]} moves from this fixing of {before:g} to {after:g}"
                self.cautions[key, "fixing"] = f"{self.where([line])}: {found}. Check their units, and for a split"
        return notes

    def _strays(self) -> list[str]:
        """An optional item under a misspelt name would go unnoticed. It stops the name that is plainly meant."""
        notes, with_spots = [], {squeezed(key): key for key, item in self.entries if item == "spot"}
        for (key, item), own in self.entries.items():
            if own and item in _OF_ASSETS and (key, "spot") not in self.entries and (key, "spot") not in self.faults:
                line, name = next(iter(own.values())).line, self.names[key]
                note = f"{self.where([line])}: {name} has {item}, but no spot. Check the name"
                if squeezed(key) in with_spots or (name != "NA" and is_blank(name)):  # NA is a ticker.
                    self.faults.setdefault((with_spots.get(squeezed(key), ANY), item), note)
                else:
                    notes.append(note)
        return notes


@functools.lru_cache(1 << 14)
def key_of(name: str) -> Any:
    """One for all spellings of a name, and for a pair in either order."""
    keys = sorted(" ".join(unicodedata.normalize("NFKC", part).casefold().split()) for part in name.split("|"))
    return tuple(keys) if len(keys) == 2 else "|".join(keys)


def spare_among(kind: TableKind, ignored: Collection[str], names: Sequence[Any]) -> set[str]:
    """A book may have a `value` or an `expiry` to be ignored. Another table keeps its own, unless it has two."""
    columns = [kind.column_named(name) for name in names]
    pairs = enumerate(zip(names, columns, strict=True), 1)
    spare = {squeezed(name or place) for place, (name, column) in pairs if not column or columns.count(column) > 1}
    return spare.intersection(ignored)


def item_named(said: Any) -> str | None:
    return _item_spelt(str(said))


@functools.lru_cache(1 << 10)
def _item_spelt(text: str) -> str | None:
    return _ITEMS.get(squeezed(text))


def kept_as(item: Any) -> Any:
    return "zero_rate" if item == "discount_factor" else item


def zero_rate_of(discount: float, time: Any) -> float:
    if not _IMPLIED_RATES[0] < (rate := -math.log(discount) / time) < _IMPLIED_RATES[1]:
        raise ValueError(f"a discount_factor of {discount:g} means a zero rate of {rate:.0%}. Write it as 0.97 or 97%")
    return rate + 0.0


def _meant(said: Any) -> list[str]:
    """The items that an unknown one may stand for."""
    if said is None or is_error(said) or "quanto" in spelling(said):
        return []
    words = set(spelling(said).split("_"))
    by_jargon = [item for item, jargon in _JARGON.items() if words.intersection(jargon.split())]
    return list(dict.fromkeys([*by_jargon, *resembled(str(said), ITEMS, {})]))


def _require_value(item: str, value: Any) -> None:
    if is_blank(value) or is_error(value):
        raise ValueError(f"the value of {item} is {'empty' if is_blank(value) else value}")


def in_range(item: str, value: float) -> float:
    if item in ("rho", "correlation") and abs(value) > 1:
        raise ValueError(f"{item} must be between -1 and 1; got {value:g}")
    if (value < 0 and item not in _SIGNED) or (value == 0 and item in _POSITIVE):
        raise ValueError(f"{item} must be {'positive' if item in _POSITIVE else 'at least 0'}; got {value:g}")
    return value
