"""From the row of a swap, a cap, a floor or a swaption to the terms of its trade."""

from typing import Any

from jaxmc.book.life.dating import day_named, is_rule
from jaxmc.book.life.trade import TradeState
from jaxmc.book.reading.booking import Booking, size_of
from jaxmc.book.reading.cells import entries_of
from jaxmc.book.reading.columns import SHORT_RATE_MODELS
from jaxmc.book.reading.contracts import SCRIPT, Terms, explained, model_columns
from jaxmc.book.reading.limits import MAX_DATES
from jaxmc.book.reading.scalars import shown
from jaxmc.book.reading.slips import CellError, may_be_percentage
from jaxmc.book.reading.terms import RowReader, RowReading
from jaxmc.book.scripts.life import padded_with_horizon
from jaxmc.core.errors import ArgumentError
from jaxmc.finance.fixings import HALF_A_DAY, MissingFixingError
from jaxmc.finance.models.rates.hull_white import HullWhite
from jaxmc.finance.payoffs.swaps import Cap, Swap

_SIDES = "payer", "receiver"
_KINDS = {"swap": _SIDES, "swaption": _SIDES, "cap": ("cap", "floor"), "floor": ("floor",)}


class RatesRowReader(RowReader):
    """The contract has a notional of 1. A swap or a cap is bound here, and is from then on a script like any other."""

    def read(self) -> RowReading:
        stated = self._checked()
        Booking.of(stated | {"maturity": (dates := self._periods(stated))[-1]}).delayed(stated, self._dating)
        try:
            Swap(0.0, dates)  # This checks the dates, even those of a trade that has ended.
            periods = None if stated["payoff"] == "swaption" or dates[-1] < 0 else self._fixed(stated, dates)
            contract = self._swaption(stated, dates) if stated["payoff"] == "swaption" else _flows(periods)
        except ArgumentError as error:
            raise CellError(*explained(error, stated)) from None
        if "maturity" in stated and min(abs(stated["maturity"] - end) for end in _ends(contract, dates)) > HALF_A_DAY:
            raise CellError("maturity", "it is not the last of `dates`. Leave it empty")
        story = f"it made its last payment on {day_named(dates[-1], self._cells.today)}"
        standing = TradeState(periods=periods) if contract else TradeState((), True, story)
        terms = {own: stated[own] for own in ("payoff", "steps", *model_columns(stated["model"])) if own in stated}
        supplied, currency = self._supplied(stated, terms | contract, max(dates[-1], 0.0), standing.has_ended)
        terms = terms | contract | supplied if contract else self._of_ended(terms)
        return RowReading(stated, Booking(terms, size_of(stated), 0.0), currency, self._cautions, standing)

    def _payoff(self) -> str:
        payoff = self._read("payoff", ...)
        if self._style not in ("european", *["bermudan"] * (payoff == "swaption")):
            raise CellError("exercise", f"{shown(self._said)} is not a style of a {payoff}")
        if (model := self._read("model", ...)) not in SHORT_RATE_MODELS:
            raise CellError("model", f"a {payoff} needs {' or '.join(SHORT_RATE_MODELS)}; got {model}")
        return payoff

    def _defaults(self, model: str, payoff: str) -> dict[str, Any]:
        given, kinds = self._given, _KINDS[payoff]
        # A rule lists the ends of its periods, and a swap needs their start too.
        if is_rule(first := (entries := entries_of(given.get("dates"), MAX_DATES, "dates") or [given.get("dates")])[0]):
            words = str(first).split()
            start = words[: [*map(str.lower, words), "to"].index("to")]
            given["dates"] = [" ".join(start), *entries] if 0 < len(start) < len(words) else entries
        own = {"fixed_rate" if kinds is _SIDES else "strike": ..., "dates": ..., "maturity": None}
        own |= {"exercise_dates" if payoff == "swaption" else "fixing": None}
        own["kind"] = self._kind_among(kinds, payoff) if "kind" in given else kinds[0]
        for column in given.keys() & {"barrier", "strike"} - own.keys():
            raise CellError(column, f"a {payoff} has none" + ". Its rate is `fixed_rate`" * (column == "strike"))
        return super()._defaults(model, payoff) | own

    def _periods(self, stated: Terms) -> tuple[float, ...]:
        """The start, and then each payment."""
        if isinstance(dates := stated["dates"], int):
            raise CellError("dates", "list the start and each payment, or give a rule such as 1Y to 5Y every 6M")
        return (stated["start"], *dates) if abs(stated.get("start", dates[0]) - dates[0]) > HALF_A_DAY else dates

    def _fixed(self, stated: Terms, dates: tuple[float, ...]) -> Swap | Cap:
        """With the rate of any period that has begun."""
        kind, rate = (Swap, stated["fixed_rate"]) if stated["payoff"] == "swap" else (Cap, stated["strike"])
        fixing = stated.get("fixing")
        if dates[0] >= 0 and fixing is not None:
            raise CellError("fixing", "it is the rate of a period that began before today, and none has")
        if dates[0] < 0 and fixing is None:
            fixing = self._fixing_on(max(time for time in dates if time < 0), stated["model"])
        return kind(rate, dates, stated["kind"], fixing=fixing)

    def _fixing_on(self, time: float, model: str) -> float:
        """That of the row's underlying, or else of its zero curve. Under cir, a name's fixings are short rates."""
        found = f"it is empty, and a period began on {day_named(time, self._cells.today)}"
        if self._market is None or model == "cir":
            raise CellError("fixing", f"{found}. Give its rate" + ", or pass --market" * (model != "cir"))
        names = self._header.underlyings(self._row)[:1] or (self._market.curve(self._header.currency(self._row)),)
        try:
            fixing = self._market.history.fixings(names).at(time, "`dates`").item()
        except MissingFixingError as error:
            raise self._market.history.missing(error, names) from None
        if may_be_percentage("fixing", fixing):
            raise CellError("fixing", f"{found}, when {names[0]} fixed at {fixing:g}. If that is a rate, give it here")
        return fixing

    def _swaption(self, stated: Terms, dates: tuple[float, ...]) -> Terms:
        times = stated.get("exercise_dates", dates[:-1] if self._style == "bermudan" else dates[:1])
        if isinstance(times, int):
            raise CellError("exercise_dates", f"{times} may be a count, or a time. List the dates, or write {times}Y")
        if len(times) > 1 and self._said and self._style != "bermudan":
            raise CellError("exercise", f"{shown(self._said)} contradicts the {len(times)} `exercise_dates`")
        if not (left := tuple(time for time in times if time >= 0)):
            found = f"its last day of exercise was {day_named(times[-1], self._cells.today)}"
            raise CellError("dates", f"{found}. If it was exercised, book the swap; and if not, remove it")
        terms = {"fixed_rate": stated["fixed_rate"], "kind": stated["kind"], "periods": dates, "exercise_dates": left}
        return terms | {"maturity": left[-1], "horizon": dates[-1]} | ({"exercise": "bermudan"} if left[1:] else {})


def _flows(periods: Swap | Cap | None) -> Terms:
    """There are none if it has ended."""
    if periods is None:
        return {}
    # A contract is bound in the same way to any short rate.
    flows, horizon = padded_with_horizon(periods.bind(HullWhite(0, 0, 0)))
    return {"payoff": SCRIPT, "script": flows, "maturity": float(flows.maturity), "horizon": horizon}


def _ends(contract: Terms, dates: tuple[float, ...]) -> tuple[float, float]:
    """A swaption's maturity may be that of its swap, or its own."""
    return dates[-1], contract.get("maturity", dates[-1])
