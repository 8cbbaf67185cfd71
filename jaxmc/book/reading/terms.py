"""From one row of a book to the terms of its trade."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

from jaxmc.book.life.dating import Dating
from jaxmc.book.life.delays import with_delays
from jaxmc.book.life.trade import Archive, TradeLife, TradeState
from jaxmc.book.reading import notation
from jaxmc.book.reading.booking import Booking, levels_as_prices
from jaxmc.book.reading.cells import (
    Cells,
    are_percentages,
    exercise_style,
    says_no,
    says_none,
    side_of,
    word_among,
)
from jaxmc.book.reading.columns import (
    BOOKING,
    OF_HYBRIDS,
    OF_QUANTOS,
    SHORT_RATE_MODELS,
    SPECIAL_COLUMNS,
    WORDS,
    squeezed,
)
from jaxmc.book.reading.contracts import Terms, arguments_of, explained, model_arguments, refuse_wrappers
from jaxmc.book.reading.extras import way_out
from jaxmc.book.reading.header import Header
from jaxmc.book.reading.scalars import as_label, dates_in, is_blank, is_percentage, shown
from jaxmc.book.reading.seasoning import past_lacking, refuse_missing_past
from jaxmc.book.reading.slips import (
    LEVELS,
    NOTES,
    CellError,
    cautions_of,
    listed,
    refuse_misreadings,
    refuse_two_readings,
)
from jaxmc.book.reading.table import Row
from jaxmc.core.errors import ArgumentError
from jaxmc.finance.calendars import Calendar, roll_for

_EARLY = "american", "bermudan"
_FITTED = "local_vol", "stochastic_local_vol"
_OF_ENDED = "model", "payoff", "rate"
_NOT_TERMS = "id", "underlying", "currency", "pay_currency"
# An accounting format writes 0 as a dash, and a dash under `side` may be a minus.
_NOT_A_DASH = "quantity", "notional", "participation", "side"


class Request(NamedTuple):
    """What a trade asks of a market. It needs the zero curve until `horizon`; or if it `has_ended`, that alone."""

    stated: Terms
    underlyings: tuple[str, ...]
    currency: str | None
    horizon: float
    has_ended: bool = False
    pay_currency: str | None = None


class Supply(NamedTuple):
    """The terms that a trade's model lacks, and the currency that it is priced in if that is known."""

    terms: Terms
    currency: str | None
    cautions: list[str]


class Supplier(Protocol):
    """A market. Either method may raise `CellError`."""

    @property
    def history(self) -> Archive: ...

    def supply(self, request: Request) -> Supply: ...

    def spot(self, name: str, item: str = "spot") -> float: ...

    def curve(self, currency: str | None) -> str: ...


class RowReading(NamedTuple):
    """`stated` has what the row says or leaves to a default, and `booking` what is to be priced."""

    stated: Terms
    booking: Booking
    currency: str | None
    cautions: list[tuple[str, str]]
    standing: TradeState


class RowReader:
    def __init__(self, row: Row, header: Header, cells: Cells, market: Supplier | None) -> None:
        self._row, self._header, self._cells, self._market = row, header, cells, market
        self._given = {
            column: cell
            for column, place in header.places.items()
            if column not in _NOT_TERMS and (not is_blank(cell := row.at(place)) or says_none(column, cell))
        }
        self._said = self._given.pop("exercise", "")
        self._style = exercise_style(self._said)
        self._cautions: list[tuple[str, str]] = []
        self._dating = Dating(cells.today, Calendar.of(None), "unadjusted")

    def read(self) -> RowReading:
        stated, given, dating = self._checked(), self._given, self._dating
        stated, life = self._begun(stated, dating)
        written = Booking.of(stated).delayed(stated, dating)
        if life.has_past:
            refuse_misreadings(written.terms, given)
        terms, standing = life.today(written)
        ends = [time for time, _ in standing.dues] + [terms["maturity"] + written.lag] * (not standing.has_ended)
        supplied, currency = self._supplied(stated, terms, max(ends, default=0.0), standing.has_ended)

        as_written = written.terms | supplied | life.first_spots()
        refuse_misreadings(as_written, given)
        booking = written._replace(terms=terms | supplied)
        cautions = [*self._cautions, *life.cautions, *booking.cautions(stated), *cautions_of(as_written, given)]
        terms = self._of_ended(booking.terms) if standing.has_ended else _anchored(with_repo(with_delays(booking)))
        booking = Booking(terms, booking.size, 0.0) if standing.has_ended else booking._replace(terms=terms)
        return RowReading(stated, booking, currency, cautions, standing)

    def _checked(self) -> Terms:
        """What the row states, with its dates on its own calendar."""
        names, roll = self._read("calendar", None), self._read("roll", None)
        self._dating = Dating(self._cells.today, Calendar.of(names), roll_for(names, roll))
        stated = self._stated()
        self._refuse_terms_in_labels(stated, True)
        refuse_two_readings(stated, self._given)
        return stated

    def _refuse_terms_in_labels(self, stated: Terms, is_quanto: bool) -> None:
        if stray := next(self._header.terms_in_labels(self._row, stated, is_quanto), None):
            raise CellError(*stray)

    @staticmethod
    def _of_ended(terms: Terms) -> Terms:
        return {column: terms[column] for column in _OF_ENDED if column in terms}

    def _age(self) -> float:
        """The years since any trade date."""
        return max((self._cells.years_since(self._row.at(place)) for place in self._header.trade_dates), default=0.0)

    def _begun(self, stated: Terms, dating: Dating) -> tuple[Terms, TradeLife]:
        """The terms with their levels as prices, which for a trade that has begun rest on its past; and its life."""
        age = self._age()
        is_dated, archive = bool(dates_in(self._given["maturity"])), self._market.history if self._market else None
        life = TradeLife(stated, self._header.underlyings(self._row) if archive else (), archive, dating, is_dated, age)
        age = 0.0 if "start" in stated else age
        # A maturity in years or as a tenor counts from today, so such a trade may be new despite its trade date.
        is_seasoned = age > 0 and is_dated
        if not life.has_past:
            refuse_missing_past(stated, age if is_seasoned else 0.0)
            has_shares = age > 0 and self._has_shares() and "reference" not in stated
            if age and (lacking := past_lacking(stated) or ("reference" if has_shares else None)):
                self._cautions.append(
                    (lacking, "it is empty, so the trade starts today, though its trade date is past")
                )
        is_seasoned = is_seasoned or life.has_past or bool({"past", "extremum"} & stated.keys())
        return self._with_levels_as_prices(self._measured_from_start(stated, life), is_seasoned), life

    def _supplied(self, stated: Terms, terms: Terms, horizon: float, has_ended: bool) -> tuple[Terms, str | None]:
        """What any market adds to the terms, and the trade's currency."""
        supplied, currency = {}, self._header.currency(self._row)
        paid = self._header.currency(self._row, "pay_currency")
        if self._market:
            request = Request(terms, self._header.underlyings(self._row), currency, horizon, has_ended, paid)
            supplied, currency, cautions = self._market.supply(request)
            self._cautions += [("underlying", caution) for caution in cautions]
        is_quanto = "fx_vol" in terms | supplied
        if paid not in (None, currency) and not is_quanto:
            found = f"{paid} is not known to be the `currency` of the trade's assets"
            raise CellError("pay_currency", f"{found}. A quanto needs `fx_vol`, or a market that has their currency")
        try:
            refuse_wrappers(terms["model"], "rate_model" in terms, is_quanto)
        except ArgumentError as error:
            raise CellError(*explained(error, terms)) from None
        self._refuse_terms_in_labels(stated, is_quanto or has_ended)
        return supplied, paid or currency

    def _measured_from_start(self, stated: Terms, life: TradeLife) -> Terms:
        """A level that is a percentage is a share of the fixing on the start, unless the row has a `reference`."""
        is_in_shares = stated.get("spot") == 1 or is_percentage(self._given.get("spot"))
        is_in_shares = is_in_shares or stated["model"] in SHORT_RATE_MODELS
        if stated["payoff"] in NOTES or "reference" in stated or is_in_shares or not self._has_shares():
            return stated
        return stated if (spots := life.spots_at_start()) is None else stated | {"reference": spots}

    def _cell(self, column: str) -> Any:
        return self._row.at(self._header.places.get(column))

    def _stated(self) -> Terms:
        given, model, payoff = self._given, self._read("model", ...), self._payoff()
        self._take_side_from_direction()
        defaults = self._defaults(model, payoff)
        self._refuse_strays(defaults)
        stated = {"model": model, "payoff": payoff} | ({"exercise": self._style} if self._style in _EARLY else {})
        if payoff == "touch" and "kind" in given:
            defaults["kind"] = self._kind_among(("one", "no"), "touch")
        stated |= {
            name: value for name, default in defaults.items() if (value := self._read(name, default)) is not None
        }
        if "weights" in stated:
            stated.setdefault("on", "basket")
        if self._style == "bermudan" and "dates" not in stated:
            raise CellError("dates", "it is empty or missing, and a Bermudan needs its dates of exercise")
        self._cautions += self._unused(model, payoff, defaults)
        return stated

    def _payoff(self) -> str:
        if self._style is None:
            raise CellError("exercise", f"{shown(self._said)} is not one of {', '.join(WORDS['exercise'])}")
        if (payoff := self._read("payoff", ...)) in _EARLY:
            if self._said and self._style != payoff:
                raise CellError("exercise", f"{shown(self._said)} contradicts the payoff, {payoff}")
            self._style, payoff = payoff, "european"
        if self._style in _EARLY and (payoff != "european" or "barrier" in self._given):
            raise CellError("exercise", "only the payoff european, with no barrier, can be exercised early")
        return payoff

    def _take_side_from_direction(self) -> None:
        """Many desks write buy or sell under `direction`, which here means a barrier's up or down."""
        given = self._given
        if "direction" not in given:
            return
        if not (side := side_of(given["direction"])) or not str(given["direction"])[0].isalpha():
            self._read("direction", ...)  # Refuse an unknown word even with no barrier: it may be a side.
        elif side_of(given.setdefault("side", side)) == side:
            del given["direction"]
        else:
            raise CellError("direction", f"{shown(given['direction'])} contradicts the side, {shown(given['side'])}")

    def _kind_among(self, words: tuple[str, ...], payoff: str) -> str:
        text = str(self._given.pop("kind"))
        try:
            return word_among(words, squeezed(text).removesuffix(payoff) or text)
        except ValueError:
            raise CellError("kind", f"{shown(text)} is not one of a {payoff}'s: {', '.join(words)}") from None

    def _defaults(self, model: str, payoff: str) -> dict[str, Any]:
        """The columns to read, each with its default, or with `...` if it has none."""
        given = self._given
        defaults = arguments_of(model, payoff, "barrier" in given) | dict.fromkeys(BOOKING) | {"quantity": 1.0}
        defaults.setdefault("notional", None)
        if self._style == "bermudan":
            defaults["dates"] = None
        defaults |= self._of_model(model)

        if payoff == "touch" and "barrier" in given:
            if "level" in given:
                raise CellError("barrier", "a touch has one `level`, and both are given")
            given["level"] = given.pop("barrier")
        if "reference" in given and payoff not in NOTES:
            text = as_label(given["reference"])
            is_used = "on" in defaults and bool({"on", "weights"} & given.keys() or self._has_shares())
            if text[:1].isalpha() or not (is_used or notation.as_number(text)):
                del given["reference"]  # A label, such as FO-17.
            elif is_used:
                defaults["reference"] = None
        if "fixings" in defaults and "fixings" not in given and "past" in given:
            defaults["fixings"] = ()
            self._cautions.append(("fixings", "it is empty, so the `past` fixings are taken to be all"))
        return defaults

    def _of_model(self, model: str) -> dict[str, Any]:
        """What a market, a random rate or a quanto changes in the defaults."""
        given = self._given
        defaults: dict[str, Any] = {}
        if model == "hull_white" and "vol" in given and "rate_vol" not in given:
            given["rate_vol"] = given.pop("vol")
        is_hybrid, is_quanto = (
            model not in SHORT_RATE_MODELS and any(own in given and not says_no(given[own]) for own in columns)
            for columns in (OF_HYBRIDS, ("fx_vol", "fx_correlation"))
        )
        if is_hybrid:
            given["rate_model"] = given.get("rate_model", "hull_white")
            defaults |= {} if self._market else {"reversion": ..., "rate_vol": ..., "rate_correlation": 0.0}
        else:  # A template may fill them with zeros.
            self._drop(OF_HYBRIDS * (model != "hull_white"))
        if self._market:
            return defaults | dict.fromkeys(model_arguments(model))
        if model in _FITTED:
            raise CellError("model", f"{model} is fitted to a market's quotes: pass --market, or `market`")
        if is_quanto or not says_no(given.get("foreign_rate", 0)):
            return defaults | {own: ... for own in OF_QUANTOS if model not in SHORT_RATE_MODELS}
        self._drop(OF_QUANTOS)
        return defaults

    def _drop(self, columns: tuple[str, ...]) -> None:
        for column in columns:
            if says_no(self._given.get(column, 1)):
                del self._given[column]

    def _has_shares(self) -> bool:
        return any(any(are_percentages(self._given[column])) for column in LEVELS if column in self._given)

    def _refuse_strays(self, defaults: dict[str, Any]) -> None:
        header = self._header
        for name, meant in header.misspellings(self._row):
            if self._lacks(meant, defaults):
                raise CellError(name, f"is it meant as `{meant}`? Rename it so; or {way_out(name)}")
        if stray := header.extras.stray(self._row):
            raise CellError(*stray)

    def _lacks(self, column: str, defaults: dict[str, Any]) -> bool:
        return not self._said if column == "exercise" else column in defaults and column not in self._given

    def _read(self, column: str, default: Any) -> Any:
        if column not in self._given:
            if default is ...:
                raise CellError(column, "it is empty or missing, and this trade needs it")
            if column in _NOT_A_DASH and isinstance(cell := self._cell(column), str) and cell == "-":
                meanings = "a sale" if column == "side" else "0"
                raise CellError(column, f"'-' is ambiguous: it may be {meanings}, or the default. Write it out")
            if column in ("quantity", "side") and (cell := self._cell(column)) is not None:
                self._cautions.append(
                    (column, f"{shown(cell)} is taken for {1 if default else 'buy'}, as an empty cell is")
                )
            return default
        try:
            value = self._cells.read(self._row, column, self._given[column], self._dating)
        except ValueError as error:
            raise CellError(column, str(error)) from None
        if value is None and default is ...:
            raise CellError(column, f"this trade needs a number; got {shown(self._given[column])}")
        if self._cells.doubts:
            self._cautions.append((column, self._cells.doubts[0]))
        return value

    def _with_levels_as_prices(self, stated: Terms, is_seasoned: bool) -> Terms:
        if (
            stated["payoff"] in NOTES
            or stated["model"] in SHORT_RATE_MODELS
            or "on" in stated
            or not self._has_shares()
        ):
            return stated
        spot = stated.get("spot")
        if spot is None and self._market and len(names := self._header.underlyings(self._row)) == 1:
            spot = self._market.spot(names[0])
        prices = levels_as_prices(stated, self._given, spot if isinstance(spot, float) else None, is_seasoned)
        self._given |= prices
        if "reference" in stated and not prices:
            raise CellError("reference", "the levels are in the units of `spot` already. Leave it empty")
        return {column: value for column, value in (stated | prices).items() if column != "reference"}

    def _unused(self, model: str, payoff: str, defaults: dict[str, Any]) -> Iterator[tuple[str, str]]:
        for column, cell in self._given.items():
            if column in defaults or column in ("model", "payoff"):
                continue
            if column in SPECIAL_COLUMNS and (says_no(cell) or says_none(column, cell)):
                continue
            if column == "knocked_in" and "knock" in defaults:
                raise CellError(column, "an option that has been knocked in has no barrier any more. Leave that empty")
            if column in (*SPECIAL_COLUMNS, "past", "extremum"):
                found = f"{shown(cell)} is not a term of this {payoff}, and may bear on its price"
                raise CellError(column, f"{found}. If it does not, {way_out(column)}")
            lacks_barrier = column in arguments_of(model, payoff, True)
            reason = "without a `barrier`" if lacks_barrier else f"by {model} {payoff}"
            yield column, f"{shown(cell)} is ignored, since it is not used {reason}"


def with_repo(terms: Terms) -> Terms:
    """Lending an asset earns its holder the repo rate, just as a dividend yield does. A market has added it already."""
    if (repo := terms.pop("repo", None)) is None:
        return terms
    repos, yields = listed(repo), listed(terms["dividend"])
    if len(repos) != len(yields) and 1 not in (len(repos), len(yields)):
        raise CellError("repo", f"give one number, or one for each of the {len(yields)} assets; got {len(repos)}")
    count = max(len(repos), len(yields))
    sums = tuple(repos[place % len(repos)] + yields[place % len(yields)] for place in range(count))
    return terms | {"dividend": sums if count > 1 else sums[0]}


def _anchored(terms: Terms) -> Terms:
    """Fix the terms that default to today's spots, so that a shock moves the market and not the contract."""
    if "spot" not in terms:
        return terms
    if terms["payoff"] == "touch":
        return {"origin": terms["spot"]} | terms
    needs_own = "last_reset" in terms and isinstance(terms["spot"], tuple)
    return {"reference": terms["spot"]} | terms if terms["payoff"] in NOTES and not needs_own else terms
