"""One row's life: whether it has a past, what that leaves to price, and what it is still to be paid."""

import bisect
import datetime
from typing import NamedTuple, Protocol

import numpy as np

from jaxmc.book.life.dating import Dating, day_named
from jaxmc.book.life.seasoning import Seasoned, is_always_watched, seasoned, times_of, without_past_exercise
from jaxmc.book.market.fixings import LARGEST_MOVE
from jaxmc.book.reading.booking import Booking
from jaxmc.book.reading.columns import SCHEDULES
from jaxmc.book.reading.contracts import Terms, assets_of, explained
from jaxmc.book.reading.seasoning import refuse_missing_past
from jaxmc.book.reading.slips import NOTES, CellError, listed
from jaxmc.core.checks import replaced, unchecked
from jaxmc.core.errors import ArgumentError
from jaxmc.finance.fixings import HALF_A_DAY, Fixings, MissingFixingError
from jaxmc.finance.payoffs.base import Payoff
from jaxmc.finance.payoffs.life.history import ContractHistory
from jaxmc.finance.payoffs.life.replay import Event


class Archive(Protocol):
    """A market's fixings: see `MarketHistory`."""

    def fixings(self, names: tuple[str, ...]) -> Fixings: ...

    def missing(self, error: MissingFixingError, names: tuple[str, ...]) -> CellError: ...

    def require_sound(self, names: tuple[str, ...], start: float, end: float) -> None: ...

    def cautions(self, names: tuple[str, ...]) -> list[str]: ...


class TradeState(NamedTuple):
    """Where a trade stands today.

    Attributes:
        dues: the time and the amount of each payment that is known and not yet made, for a quantity of 1.
        has_ended: whether those are all that is left.
        story: what has happened to it, for its message.
        periods: a swap or a cap as it was before it became a script.
    """

    dues: tuple[tuple[float, float], ...] = ()
    has_ended: bool = False
    story: str = ""
    periods: Payoff | None = None


class TradeLife:
    """`is_dated` says whether the maturity is a calendar date, and `age` is the years since any trade date."""

    def __init__(
        self, stated: Terms, names: tuple[str, ...], archive: Archive | None, dating: Dating, is_dated: bool, age: float
    ) -> None:
        self._stated, self._names, self._archive, self._today = stated, names, archive, dating.today
        self._start, self._is_dated, self._age = stated.get("start"), is_dated, age
        self.cautions: list[tuple[str, str]] = []
        # A Bermudan's past dates need no fixings.
        times = times_of({"maturity": stated["maturity"]} if "exercise" in stated else stated)
        column = min(times, key=lambda column: min(times[column]))
        first = min(times[column])
        self._first = min(first, self._start or 0)
        self.has_past = self._first < 0
        """Whether its row says that it began before today."""
        self._reads_today = self._start == 0 or any(0 in own for own in times.values()) or is_always_watched(stated)
        if first < 0 and archive is None:
            raise _without_market(column, first, self._today)
        if self._start is not None and self._start > min(stated["maturity"], 0):
            cause = "after the maturity" if self._start <= 0 else "after today, and only a script can start later"
            raise CellError("start", f"{self._named(self._start)} is {cause}")
        if age and stated["maturity"] < -age - HALF_A_DAY:
            raise CellError("maturity", f"{self._named(stated['maturity'])} is before the trade date")

    def spots_at_start(self) -> float | tuple[float, ...] | None:
        """None if today's spots stand for them."""
        if self._start is None or not (history := self._history(self._stated)).is_fixed(self._start):
            return None
        try:
            spots = history.fixings.at(self._start, "`start`").tolist()
        except MissingFixingError as error:
            raise missing_fixing(error, self._archive, self._names, self._today, "start") from None
        return tuple(spots) if len(spots) > 1 else spots[0]

    def first_spots(self) -> Terms:
        """The term `spot` as it was when the trade began, if that is known. Its levels were set against that."""
        if self._archive is None or not self.has_past or "spot" in self._stated:
            return {}
        fixings = self._archive.fixings(self._names)
        row = fixings.row_at(self._first)
        return {} if row is None else {"spot": tuple(fixings.spots[row].tolist())}

    def today(self, booking: Booking) -> tuple[Terms, TradeState]:
        """The terms that are left to price. If it has ended, they are those that it was written with."""
        terms = booking.terms
        if not self.has_past:
            self._require_start(terms)
            if not self._is_fixed_today(terms):
                return without_past_exercise(terms), TradeState()
        left, amounts, event = self._seasoned(booking)
        # A row may list only the dates that are left, and give the rest by hand.
        if left is not None and self.has_past:
            age = self._age * self._is_dated if self._start is None else -self._start * (left["payoff"] in NOTES)
            refuse_missing_past(left, age)
        paid = zip(booking.paid_at([time for time, _ in amounts]), amounts, strict=True)
        dues = tuple((max(time, 0.0), amount) for time, (_, amount) in paid if time > -HALF_A_DAY)
        story = "" if event is None else f"it {event.what} on {self._named(event.time)}"
        if left is None:
            story += payments_story(dues, self._today)
        return left or terms, TradeState(dues, left is None, story)

    def _seasoned(self, booking: Booking) -> Seasoned:
        terms, maturity = booking.terms, booking.terms["maturity"]
        # All that it could pay is past. A negative number of years gets no such credit, since it may be a slip.
        is_paid_up = self._is_dated and maturity < 0 and booking.paid_at([maturity])[0] < -HALF_A_DAY
        expired = Seasoned(None, (), Event(maturity, "reached its maturity"))
        has_count = any(isinstance(terms.get(column), int) for column in SCHEDULES)
        if is_paid_up and self._start is None and (has_count or is_always_watched(terms)):
            return expired
        self._require_start(terms)
        try:
            found = seasoned(terms, self._history(terms))
        except MissingFixingError as error:
            if is_paid_up:
                return expired
            raise missing_fixing(error, self._archive, self._names, self._today, "start") from None
        except ArgumentError as error:
            assets = {"spot": (0.0,) * len(self._names)} if self._names else {}
            raise CellError(*explained(error, terms | assets)) from None
        if self._archive is not None and not is_paid_up:
            self.cautions += [("underlying", caution) for caution in self._archive.cautions(self._names)]
            self._require_sound(self._archive, terms, found)
        return found

    def _require_sound(self, archive: Archive, terms: Terms, found: Seasoned) -> None:
        """A continuous watch, and today's date, do without a fixing that is missing. They must not skip a bad one."""
        last = min(terms["maturity"], 0.0)
        if is_always_watched(terms):
            end = found.event.time if found.event and terms["payoff"] != "lookback" else last
            archive.require_sound(self._names, last if self._start is None else self._start, end)
        elif self._reads_today and found.terms is not None:
            archive.require_sound(self._names, 0.0, 0.0)

    def _history(self, terms: Terms) -> ContractHistory:
        last = min(terms["maturity"], 0.0)
        if self._archive is None or not self._names:
            fixings = unchecked(Fixings, times=(), spots=np.zeros((0, assets_of(terms))))
        else:
            fixings = self._archive.fixings(self._names)
            require_same_units(self._stated, self._names, fixings)
        if self._start is None and (not self.has_past or is_always_watched(terms)):  # No earlier fixing is its own.
            first = bisect.bisect(fixings.times, last - HALF_A_DAY)
            fixings = replaced(fixings, times=fixings.times[first:], spots=fixings.spots[first:])
        return ContractHistory(fixings, self._start, last if terms["maturity"] <= 0 else None)

    def _is_fixed_today(self, terms: Terms) -> bool:
        """Whether it reads today's spots, and the market has their fixing. A row's own spot overrides that too."""
        if self._archive is None or not self._names or not self._reads_today or "spot" in terms:
            return False
        if (fixings := self._archive.fixings(self._names)).times:
            self._archive.require_sound(self._names, 0.0, 0.0)
        return fixings.row_at(0.0) is not None

    def _require_start(self, terms: Terms) -> None:
        """A market's fixings go back further than any one trade, so a continuous watch must say when it began."""
        if self._start is not None or not is_always_watched(terms) or ("extremum" in terms and "barrier" not in terms):
            return
        has_fixings = self._archive is not None and min(self._archive.fixings(self._names).times[:1], default=0) < 0
        if self.has_past or (has_fixings and self._is_dated and self._age):
            raise CellError("start", "it is empty, and a trade that has begun is watched on the fixings since then")
        if has_fixings and self._is_dated:
            self.cautions.append(("start", "it is empty, so the trade is watched from today, and on no past fixing"))

    def _named(self, time: float) -> str:
        return day_named(time, self._today)


def payments_story(dues: tuple[tuple[float, float], ...], today: datetime.date | None) -> str:
    if not dues:
        return ", and pays nothing more"
    return f", and its last payment is {'on' if today else 'at'} {day_named(dues[-1][0], today)}"


def require_same_units(stated: Terms, names: tuple[str, ...], fixings: Fixings) -> None:
    """Of a trade's own spots and its names' last fixings."""
    for name, spot, own in zip(names, listed(stated.get("spot", ())) * len(names), fixings.spots.T, strict=False):
        if len(own := own[~np.isnan(own)]) and not own[-1] / LARGEST_MOVE < spot < own[-1] * LARGEST_MOVE:
            found = f"{spot:g} is far from the last fixing of {name}, {own[-1]:g}"
            raise CellError("spot", f"{found}. Write it in the market's units")


def missing_fixing(
    error: MissingFixingError, archive: Archive | None, names: tuple[str, ...], today: datetime.date | None, column: str
) -> CellError:
    """With no market, the fault is put down to that column."""
    return _without_market(column, error.time, today) if archive is None else archive.missing(error, names)


def _without_market(column: str, time: float, today: datetime.date | None) -> CellError:
    found = f"{day_named(time, today)} is before the valuation date, {today}"
    found = found if today else f"`{column}` must be at least 0; got {time:g}"
    return CellError(column, f"{found}. To read its past from a market's fixings, pass --market, or `market`")
