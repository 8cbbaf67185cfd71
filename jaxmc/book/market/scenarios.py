"""From the rows of a scenario file to moves of a market. A bad row spoils only its scenario, and a bad file raises."""

import datetime
import hashlib
import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from jaxmc.book.market.credit import CREDIT_ITEMS
from jaxmc.book.market.items import Items, in_range, item_named, kept_as, key_of, spare_among, zero_rate_of
from jaxmc.book.market.units import Entry
from jaxmc.book.reading.columns import TableKind, places_of, squeezed
from jaxmc.book.reading.extras import Extras, commented_out, is_comment, is_error
from jaxmc.book.reading.scalars import Scalars, as_label, is_blank, is_percentage, shown
from jaxmc.book.reading.slips import fraction_or_percentage
from jaxmc.book.reading.sources import read_table, reading
from jaxmc.book.reading.table import Row
from jaxmc.book.reading.trades import TOTALS

_COLUMNS = {column: column for column in ("scenario", "name", "item", "time", "strike", "shift", "factor")}
_COLUMNS |= {"underlying": "name"} | dict.fromkeys(["tenor", "expiry", "maturity"], "time")
SCENARIOS = TableKind("scenarios", lambda name: _COLUMNS.get(squeezed(name)), ("scenario",))
_PRICES = "spot", "cash_dividend"
# From these sizes on, a number with no % sign may be in percent: a shift of each item, and then any factor.
_LARGE_SHIFTS = dict.fromkeys(("zero_rate", "dividend_yield", "repo", "r0"), 0.2) | {"vol": 1.0, "implied_vol": 1.0}
_LARGE_SHIFTS |= {"fx_vol": 1.0, "rate_vol": 0.1}
_LARGE_FACTOR = 10
# Times and strikes this close are one, as 1M and 0.0833 are: in years, and as a share.
_SAME_TIME, _SAME_STRIKE = 1e-4, 1e-6


class MarketScenario(NamedTuple):
    """`changes` are those in the values of the market's rows, by line, in the units in which `Items` keeps them."""

    label: Any
    changes: dict[int, float]
    fault: str | None = None


def digest_of(scenarios: list[MarketScenario], items: Items) -> str:
    """The same for the same moves in the same order, however either file was saved."""
    subjects = {entry.line: (subject, entry[:2]) for subject, own in items.entries.items() for entry in own.values()}
    facts = [sorted(ascii((subjects[line], change)) for line, change in own.changes.items()) for own in scenarios]
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]


class ScenarioReader:
    """The rows of a scenario apply in turn, wherever they lie in the file. `notes` are the warnings."""

    def __init__(
        self, source: Any, items: Items, today: datetime.date | None, encoding: str | None, ignored: Collection[str]
    ) -> None:
        with reading(SCENARIOS, source):
            table = read_table(SCENARIOS, source, encoding)
            table = commented_out(table, spare_among(SCENARIOS, ignored, table.names))
            self._places = places_of(SCENARIOS, table.names)
            if table.rows and not {"shift", "factor"} & self._places.keys():
                raise ValueError("the header has no column `shift`, to add, and no column `factor`, to multiply by")
        numeric = [self._places[column] for column in ("time", "strike", "shift", "factor") if column in self._places]
        self._table, self._items, self._scalars = table, items, Scalars(table, numeric, today)
        self._extras = Extras.of(table.names, self._places.values())
        self.notes = [f"the scenarios: {note}" for note in table.notes]

    def scenarios(self) -> list[MarketScenario]:
        found: dict[Any, MarketScenario] = {}
        for row in self._table.rows:
            cell, where = self._cell(row, "scenario"), f"scenario {'line' if self._table.is_file else 'row'} {row.line}"
            text = "" if cell is None else as_label(cell)
            if is_comment(text) or self._is_heading(row):
                continue
            if squeezed(text).removeprefix("grand") in TOTALS and self._are_blank(row, "name", "item"):
                self.notes.append(f"{where} is a row of totals, and is left out")
                continue
            if not text or is_error(text):
                cause = f"{where}: its scenario is {text or 'empty'}, and it may belong to any. Name one on every row"
                raise ValueError(f"Cannot read the scenarios: {cause}")
            key = tuple(map(key_of, text.split("|")))
            scenario = found.setdefault(key, MarketScenario(text if self._table.is_file else cell, {}))
            try:
                self._apply(row, scenario.changes)
            except ValueError as error:
                self.notes.append(f"{where}: {error}")
                found[key] = scenario._replace(fault=scenario.fault or self.notes[-1])
        return [own._replace(changes={}) if own.fault else own for own in found.values()]

    def _is_heading(self, row: Row) -> bool:
        """A lone cell in another column than `scenario`. Under that one it is a scenario that has lost its move."""
        is_lone = sum(cell is not None for cell in row.cells) == 1 and not self._extras.damage(row)
        return is_lone and self._are_blank(row, "scenario", "item", "shift", "factor")

    def _are_blank(self, row: Row, *columns: str) -> bool:
        return all(is_blank(self._cell(row, column)) for column in columns)

    def _cell(self, row: Row, column: str) -> Any:
        return row.at(self._places.get(column))

    def _apply(self, row: Row, changes: dict[int, float]) -> None:
        if damage := self._extras.damage(row) or self._extras.stray(row):
            raise ValueError(f"in column {damage[0]}, {damage[1]}")
        self._scalars.turn_to(row)
        given = {own: cell for own in ("shift", "factor") if not is_blank(cell := self._cell(row, own))}
        numbers = {"shift": 0.0, "factor": 1.0} | {own: self._scalars.number(cell) for own, cell in given.items()}
        if not given or (numbers["shift"] != 0 and numbers["factor"] != 1):
            raise ValueError(f"give a shift to add or a factor to multiply by; got {'both' if given else 'neither'}")
        if numbers["factor"] < 0:
            raise ValueError(f"the factor {shown(given['factor'])} is negative. For a fall of 10%, write 0.9 or 90%")
        if numbers["factor"] >= _LARGE_FACTOR and not is_percentage(given["factor"]):
            raise ValueError(f"the factor {fraction_or_percentage(numbers['factor'])}")
        if not (matches := list(self._matches(row))):
            cells = (
                f"{own} {shown(cell)}" for own in ("name", "item", "time", "strike") if (cell := self._cell(row, own))
            )
            raise ValueError(f"no row of the market matches {', '.join(cells) or 'it'}")
        for item, entry in matches:
            if numbers["shift"]:
                _refuse_two_readings(item, numbers["shift"], given["shift"])
            value = entry.value + changes.get(entry.line, 0)
            value = math.exp(-value * entry.time) if item == "discount_factor" and entry.time else value
            try:
                value = in_range(item, value * numbers["factor"] + numbers["shift"])
                value = zero_rate_of(value, entry.time) if item == "discount_factor" else value
            except ValueError as error:
                raise ValueError(f"once {self._items.where([entry.line])} is moved, {error}") from None
            changes[entry.line] = value - entry.value
        if self._scalars.doubts:
            self.notes.append(f"scenario {shown(self._cell(row, 'scenario'))}: {self._scalars.doubts[0]}")

    def _matches(self, row: Row) -> Iterator[tuple[str, Entry]]:
        """The market's rows that it moves, each with the item in whose units the move is."""
        name, said, time, strike = (self._cell(row, column) for column in ("name", "item", "time", "strike"))
        key, item = None if name is None or name == "-" else key_of(as_label(name)), item_named(said)
        if item == "fixing":
            raise ValueError("a fixing is history, which no scenario moves")
        if item in CREDIT_ITEMS:
            raise ValueError(f"{item} bears on no price, and a scenario does not move the CVA")
        if not is_blank(said) and item in (None, "currency"):
            raise ValueError(f"{shown(said)} is not an item of a market that has a number")
        time = None if is_blank(time) else self._items.time_of(self._scalars, time)
        # As in a market, a `vol` with a time or a strike is an implied one.
        wanted = "implied_vol" if item == "vol" and (time or not is_blank(strike)) else kept_as(item)
        for (own_key, own_item), own in self._items.entries.items():
            if key not in (None, own_key) or wanted not in (None, own_item) or own_item == "currency":
                continue
            if own_item == "correlation" and own_key[0] == own_key[1]:
                continue
            level = (
                None
                if is_blank(strike) or own_item != "implied_vol"
                else self._items.strike_of(self._scalars, own_key, strike)
            )
            for entry in own.values():
                is_then = time is None or (entry.time is not None and abs(entry.time - time) <= _SAME_TIME)
                is_there = is_blank(strike) or (level and math.isclose(entry.strike or 0, level, rel_tol=_SAME_STRIKE))
                is_discount = item == "discount_factor" or (item is None and entry.is_discount)
                if is_then and is_there and (entry.time or not is_discount):
                    yield "discount_factor" if is_discount else own_item, entry


def _refuse_two_readings(item: str, shift: float, cell: Any) -> None:
    if item in _PRICES and is_percentage(cell):
        readings = f"may add {shift:g} or move it by {100 * shift:g}%"
        raise ValueError(
            f"a shift of {shown(cell)} in a {item} {readings}. Write that number, or the factor {1 + shift:g}"
        )
    if abs(shift) >= _LARGE_SHIFTS.get(item, math.inf) and not is_percentage(cell):
        raise ValueError(f"in a {item}, the shift {fraction_or_percentage(shift)}")
