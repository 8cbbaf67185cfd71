"""What a trade's model takes from the market."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxmc.book.market.curves import LEAST_DATES, CashPayments, Dated, accrued, curves_until, payments_until, summed
from jaxmc.book.market.history import MarketHistory
from jaxmc.book.market.items import ANY, Entry, Items, key_of
from jaxmc.book.market.quoted import Quoted, with_slopes
from jaxmc.book.market.units import are_all_far
from jaxmc.book.market.volatility import QuotedAsset, Volatilities
from jaxmc.book.reading.columns import OF_QUANTOS, SHORT_RATE_MODELS, spelling
from jaxmc.book.reading.contracts import Terms, last_time, model_arguments
from jaxmc.book.reading.slips import CellError, listed
from jaxmc.book.reading.terms import Request, Supply

# A curve whose name starts with one of these is known to be in that currency.
_CODES = (
    "AED ARS AUD BRL CAD CHF CLP CNH CNY COP CZK DKK EUR GBP HKD HUF IDR ILS INR JPY KRW MXN MYR NOK NZD PHP PLN RON "
    "RUB SAR SEK SGD THB TRY TWD USD ZAR"
)
_CURRENCIES = frozenset(_CODES.split())
# Each pillar and dividend is one more step of a path, but 16 more for an American.
_LEAST_IF_AMERICAN = 4
# A curve's last forward rate is carried on in silence up to this multiple of its last time.
_REACH = 1.25
# A dividend above this share of the spot is rare, and may be in cents.
_LARGE_DIVIDEND = 0.25
_EIGENVALUE_TOLERANCE = 1e-7
_ON_QUOTES = "black_scholes", "local_vol", "stochastic_local_vol"
OF_SEVERAL_ASSETS = "black_scholes", "local_vol", "heston"


class MarketData:
    def __init__(self, items: Items) -> None:
        self.items, self.volatilities = items, Volatilities(items)
        self.curves, self.history = sorted(items.curves), MarketHistory(items)

    def supply(self, request: Request) -> Supply:
        lookup = _Lookup(self, request)
        return Supply(lookup.terms(), lookup.currency, list(dict.fromkeys(lookup.cautions)))

    def spot(self, name: str, item: str = "spot") -> float:
        return _Lookup(self, Request({}, (name,), None, 0.0)).each(item)[0]

    def curve(self, currency: str | None) -> str:
        """The name of the zero curve of a trade that has no underlying."""
        return self.items.names.get(key := _Lookup(self, Request({}, (), currency, 0.0)).curve_for(None, currency), key)


class _Lookup:
    """For one trade."""

    def __init__(self, market: MarketData, request: Request) -> None:
        self._market, self._items = market, market.items
        self._stated, self._names, self.currency, self._horizon, self._has_ended, paid = request
        self._paid = paid or self.currency
        self._foreign: str | None = None
        """The currency of a quanto's assets."""
        self._least = _LEAST_IF_AMERICAN if self._stated.get("exercise") == "american" else LEAST_DATES
        self.cautions: list[str] = []

    def terms(self) -> Terms:
        stated, names, model = self._stated, self._names, self._stated["model"]
        arguments = model_arguments(model)
        if self._has_ended:
            return self._for_dues()
        self._require_names(model)
        currencies = self._settle_currency()
        if model in SHORT_RATE_MODELS and self._foreign:
            raise _fault(f"its rate is in {self._foreign} and it pays {self.currency}, and {model} has no quanto")
        if model == "hull_white":
            return {"rate": self._curves([self._rate(currencies)])} | self._hull_white(currencies, *names)
        terms = self._hybrid(currencies) if "rate_model" in stated else {}
        is_quanto = self._foreign is not None or not stated.keys().isdisjoint(OF_QUANTOS)
        if is_quanto:
            terms |= self._exchange_rate()
        if not names:
            return self._without_names(arguments, is_quanto) | terms
        terms |= {
            column: as_term(self.each(column))
            for column, default in arguments.items()
            if default is ... and (column != "vol" or model in ("merton", "cir"))
        }
        if model == "cir":
            return terms

        spots, maturity, yields = listed(terms["spot"]), stated["maturity"], self._yields()
        terms["rate"] = self._curves([rate := self._rate(currencies)])
        if is_quanto:
            terms["foreign_rate"] = self._curves([rate := self._foreign_rate()])
        # A trade's own dividend stands for all that its assets pay.
        each = zip(names, spots, yields, strict=True)
        cash = [Dated((), ()) if "dividend" in stated else self._cash(*own, rate) for own in each]
        terms |= {"dividend": self._curves(yields), "repo": None}
        if len(names) > 1 and "correlation" not in stated:
            terms["correlation"] = self._correlation()
        if (payments := payments_until(maturity, cash, self._least)).times:
            terms["cash_dividends"] = payments
        if model in _ON_QUOTES:
            terms |= self._volatility(spots, rate, yields, cash, payments)
        if model == "stochastic_local_vol":
            terms |= {"model": model, "leverage": self._market.volatilities.leverage(stated, terms)}
            del terms["vol"]
        return terms

    def _for_dues(self) -> Terms:
        """An ended trade's names may have left the market."""
        currencies = self._settle_currency()
        return {"rate": self._curves([self._rate(currencies)])} if self._horizon > 0 else {}

    def _without_names(self, arguments: dict[str, Any], is_quanto: bool) -> Terms:
        """The trade has its own numbers, but for the rate."""
        if self._stated["model"] == "stochastic_local_vol":
            raise _fault("it is empty, and stochastic_local_vol is fitted to a name's quotes")
        for column, default in arguments.items():
            if default is ... and column not in self._stated:
                raise CellError(column, "it is empty or missing, and so is `underlying`. This trade needs one of them")
        terms = {name: value for name, value in arguments.items() if name not in self._stated and value is not None}
        if "rate" in terms and (self._market.curves or self.currency):
            terms["rate"] = self._curves([self._rate([])])
        if is_quanto:
            terms["foreign_rate"] = self._curves([self._foreign_rate()])
        return terms | ({"model": "black_scholes"} if self._stated["model"] == "local_vol" else {})

    def _hull_white(self, currencies: list[str | None], name: str | None = None) -> Terms:
        """The items are those of the name, or else of the trade's zero curve."""
        lacking = [column for column in ("reversion", "rate_vol") if column not in self._stated]
        return {column: self._needed(name or self._curve_name(currencies), column)[0].value for column in lacking}

    def _hybrid(self, currencies: list[str | None]) -> Terms:
        terms = self._hull_white(currencies)
        if "rate_correlation" in self._stated:
            return terms
        each = self._correlations_with(self._curve_name(currencies)) if self._names else [0.0]
        return terms | {"rate_correlation": as_term(each)}

    def _correlations_with(self, other: str) -> list[float]:
        return [self._needed(f"{name}|{other}", "correlation")[0].value for name in self._names]

    def _exchange_rate(self) -> Terms:
        """The pair EURUSD is the price of a euro in dollars. A correlation with its inverse has the other sign."""
        stated, paid, foreign = self._stated, self.currency, self._foreign
        if foreign is None:
            if any(map(self._currency_of, self._names)):
                cause = f"it is a quanto's, and the trade's names are in the currency that it pays, {paid}"
                raise CellError(next(own for own in OF_QUANTOS if own in stated), f"{cause}. Give its `pay_currency`")
            if lacking := [column for column in OF_QUANTOS if column not in stated]:
                raise CellError(lacking[0], "it is empty, and a quanto needs it, or else both of its currencies")
            return {}
        assert paid is not None
        found, codes = f"its assets are in {foreign} and it pays {paid}", (_in_pounds(foreign), _in_pounds(paid))
        if codes[0] == codes[1]:
            raise _fault(f"{found}. That is no quanto, and a book converts nothing")
        pairs = {joint.join(codes[::sign]): sign for sign in (1, -1) for joint in ("", "/")}
        pair, terms = next((own for own in pairs if key_of(own) in self._items.names), "".join(codes)), {}
        try:
            if "fx_vol" not in stated:
                terms["fx_vol"] = self._needed(pair, "fx_vol")[0].value
            if "fx_correlation" not in stated:
                if not self._names:
                    raise CellError("fx_correlation", "it is empty, and so is `underlying`")
                if len(known := self._pairs_among(pairs)) > 1:
                    raise _fault(f"the market has both {known[0]} and {known[1]}. Keep one")
                sign, each = pairs[pair := known[0] if known else pair], self._correlations_with(pair)
                terms["fx_correlation"] = as_term([with_slopes(sign * own, [(own, sign)]) for own in each])
        except CellError as error:
            raise CellError(error.args[0], f"{found}, as a quanto does, and {error.args[1]}") from None
        return terms

    def _pairs_among(self, pairs: Iterable[str]) -> list[str]:
        """The spellings of an exchange rate with which the first name has a correlation."""
        return [pair for pair in pairs if key_of(f"{self._names[0]}|{pair}") in self._items.names]

    def _require_names(self, model: str) -> None:
        names = self._names
        if len(names) > 1 and model not in OF_SEVERAL_ASSETS:
            raise _fault(f"{model} has one asset; got {len(names)} names")
        if len(set(map(key_of, names))) < len(names):
            raise _fault("a name is given twice")
        for name in names:
            if key_of(name) not in self._items.names:
                raise _fault(f"{name!r} is not in the market")

    def _entries(self, name: str, item: str) -> list[Entry]:
        items, subject = self._items, (key_of(name), item)
        entries = list(items.entries.get(subject, {}).values())
        if fault := items.fault_of(subject, entries):
            raise _fault(fault)
        if subject in items.cautions:
            self.cautions.append(items.cautions[subject])
        return entries

    def _needed(self, name: str, item: str) -> list[Entry]:
        if not (entries := self._entries(name, item)):
            spelt = "|".join(self._items.names.get(key_of(own), own) for own in name.split("|"))
            raise _fault(f"the market has no {item} for {spelt}")
        return entries

    def _own(self, column: str) -> list[float] | None:
        """The trade's own cell, with an entry for each name."""
        if column not in self._stated:
            return None
        values, count = listed(self._stated[column]), len(self._names)
        if len(values) not in (1, count):
            raise CellError(column, f"give one number, or one for each of the {count} names; got {len(values)}")
        return list(values * (count // len(values)))

    def each(self, column: str) -> list[float]:
        return self._own(column) or [self._needed(name, column)[0].value for name in self._names]

    def _curves(self, each: Sequence[float | Dated]) -> Any:
        if any(isinstance(curve, Dated) for curve in each):
            return curves_until(last_time(self._stated), each, self._least)
        return as_term(each)

    def _yields(self) -> list[float | Dated]:
        """Lending an asset earns its holder the repo rate, just as a dividend yield does."""
        dividends, repos = (
            self._own(column) or [self._curve(name, item, self._stated["maturity"]) for name in self._names]
            for column, item in (("dividend", "dividend_yield"), ("repo", "repo"))
        )
        return [
            summed(own, repo) if repo or isinstance(repo, Quoted) else own
            for own, repo in zip(dividends, repos, strict=True)
        ]

    def _curve(self, name: str, item: str, horizon: float) -> float | Dated:
        """One zero rate, at any time, makes a flat curve."""
        entries = self._entries(name, item)
        last = max(entries, key=lambda entry: entry.time or 0, default=None)
        if last and last.time and horizon > _REACH * last.time:
            found = f"the {item} of {self._items.names.get(key_of(name), 'the market')} ends at {last.time:.3g} years"
            self.cautions.append(f"{self._items.where([last.line])}: {found}, and is carried on to {horizon:.3g}")
        return _dated(entries) if len(entries) > 1 else entries[0].value if entries else 0.0

    def _cash(self, name: str, spot: float, dividend: float | Dated, rate: float | Dated) -> Dated:
        entries = self._entries(name, "cash_dividend")
        if due := [entry for entry in entries if (entry.time or 0) <= self._stated["maturity"]]:
            (times, amounts), largest = np.array(_dated(due)), max(due, key=lambda entry: entry.value)
            found = f"{self._items.where([largest.line])}: {name} has a spot of {spot:g}"
            if largest.value >= spot:
                raise _fault(f"{found}, and cannot pay a dividend of {largest.value:g}. Write both in the same units")
            paid = f"{amounts.sum():g} in dividends by the maturity"
            if amounts @ np.exp(accrued(dividend, times) - accrued(rate, times)) >= spot:
                raise _fault(f"{found}, and no forward is left after {paid}. Write both in the same units")
            if largest.value > _LARGE_DIVIDEND * spot:
                self.cautions.append(f"{found}, and pays {paid}. Check their units")
        return _dated(entries)

    def _settle_currency(self) -> list[str | None]:
        """Find the trade's, and return that of each name."""
        currencies = [self._currency_of(name) for name in self._names]
        # Beside another `pay_currency`, the row's `currency` is that of its assets.
        paid, stated = self._paid, None if self.currency == self._paid else self.currency
        if len(found := sorted({own for own in (*currencies, stated) if own})) > 1:
            raise _fault(f"its assets are in {' and '.join(found)}, and those of a quanto must have one currency")
        if found and paid not in (None, found[0]):
            if not (stated or all(currencies)):
                raise _fault(
                    f"it is a quanto, and the market has no currency for {self._names[currencies.index(None)]}"
                )
            self.currency, self._foreign = paid, found[0]
        else:
            self.currency = found[0] if found else self.currency or (None if self._names else self._lone_currency())
        return currencies

    def _curve_name(self, currencies: list[str | None]) -> str:
        """That of the payments."""
        if self._foreign is not None:
            return self.curve_for(None, self.currency)
        return self._one_curve([own or self._paid for own in currencies or [None]])

    def _one_curve(self, currencies: Sequence[str | None]) -> str:
        if len(curves := set(map(self.curve_for, self._names or [None], currencies))) > 1:
            raise _fault("its names have different zero curves, and even those of a quanto must have one")
        return curves.pop()

    def _rate(self, currencies: list[str | None]) -> float | Dated:
        return self._stated["rate"] if "rate" in self._stated else self._zero_curve(self._curve_name(currencies))

    def _foreign_rate(self) -> float | Dated:
        if "foreign_rate" in self._stated:
            return self._stated["foreign_rate"]
        curve = self._one_curve([self._foreign] * max(len(self._names), 1))
        if "rate" not in self._stated and curve == self._curve_name([]):
            raise _fault(f"a quanto needs a zero curve for each of {self._foreign} and {self.currency}")
        return self._zero_curve(curve)

    def _zero_curve(self, name: str) -> float | Dated:
        self._needed(name, "zero_rate")
        return self._curve(name, "zero_rate", self._horizon)

    def _currency_of(self, name: str) -> str | None:
        if entries := self._entries(name, "currency"):
            return entries[0].value
        is_curve = self._stated.get("model") in SHORT_RATE_MODELS and key_of(name) in self._market.curves
        return (_currency_in(name) if is_curve else None) or self._lone_currency()

    def _lone_currency(self) -> str | None:
        curves = self._market.curves
        return _currency_in(curves[0]) if len(curves) == 1 else None

    def curve_for(self, name: str | None, currency: str | None) -> str:
        curves = self._market.curves
        if name is not None and key_of(name) in curves:
            return key_of(name)
        if currency is not None:
            named = [curve for curve in curves if curve == key_of(currency)]
            named = named or [curve for curve in curves if _currency_in(curve) == _in_pounds(currency)]
            curves = named or [curve for curve in curves if len(curves) == 1 and _currency_in(curve) is None]
        if len(curves) == 1:
            return curves[0]
        if (ANY, "zero_rate") in self._items.faults:
            raise _fault(self._items.faults[ANY, "zero_rate"])
        if not curves:
            causes = [f". See {cause}" for (_, item), cause in self._items.faults.items() if item == "zero_rate"]
            raise _fault(f"the market has no zero_rate{f' for {currency}' if currency else ''}{''.join(causes[:1])}")
        raise _fault(f"the market has {len(curves)} zero curves. Name one as the currency of {name or 'the trade'}")

    def _correlation(self) -> tuple[tuple[float, ...], ...]:
        matrix, lines = np.eye(len(self._names)).tolist(), []
        for (row, first), (column, second) in itertools.combinations(enumerate(self._names), 2):
            [entry] = self._needed(f"{first}|{second}", "correlation")
            matrix[row][column] = matrix[column][row] = entry.value
            lines.append(entry.line)
        if (smallest := np.linalg.eigvalsh(matrix)[0]) < -_EIGENVALUE_TOLERANCE:
            cause = f"are not positive semi-definite: the smallest eigenvalue is {smallest:.3g}"
            raise _fault(f"{self._items.where(lines)}: the correlations of {'|'.join(self._names)} {cause}")
        return tuple(map(tuple, matrix))

    def _volatility(
        self, spots: Sequence[float], rate: Any, yields: Sequence[Any], cash: Sequence[Dated], payments: CashPayments
    ) -> Terms:
        if own := self._own("vol"):
            return {"model": "black_scholes", "vol": as_term(own)}
        vols = list(map(self._vols, self._names, spots))
        if "rate_model" in self._stated and any(isinstance(own, list) for own in vols):
            cause = (
                "under a random rate, an implied_vol is not the volatility of the spot, and no model is fitted to it"
            )
            raise CellError("rate_model", f"{cause}. Use black_scholes with a `vol`, in the row or in the market")
        assets = list(map(QuotedAsset, self._names, spots, itertools.repeat(rate), yields, cash, vols))
        return self._market.volatilities.terms(self._stated, assets, payments, self.cautions)

    def _vols(self, name: str, spot: float) -> list[Entry] | float:
        takes_flat, known = self._stated["model"] == "black_scholes", self._items.entries
        flat, quotes = (known.get((key_of(name), item)) for item in ("vol", "implied_vol"))
        if flat and quotes:
            where = self._items.where([next(iter(own.values())).line for own in (flat, quotes)])
            taken = "vol" if takes_flat else "implied_vol"
            self.cautions.append(f"{where}: {name} has both a vol and an implied_vol, and this trade takes the {taken}")
        if takes_flat and (entries := self._entries(name, "vol")):
            return entries[0].value
        entries = self._needed(name, "implied_vol")
        if "spot" in self._stated and are_all_far([entry.strike for entry in entries if entry.strike], spot):
            raise CellError("spot", f"no quote of {name} has a strike near {spot:g}. Write it in the market's units")
        return entries


def _fault(cause: str) -> CellError:
    return CellError("underlying", cause)


def as_term(each: Sequence[Any]) -> Any:
    return tuple(each) if len(each) > 1 else each[0]


def _dated(entries: Sequence[Entry]) -> Dated:
    times, values = zip(*sorted((entry.time, entry.value) for entry in entries), strict=True) if entries else ((), ())
    return Dated(times, values)


def _in_pounds(currency: str) -> str:
    return currency.replace("GBX", "GBP")


def _currency_in(curve: str) -> str | None:
    return code if (code := spelling(curve).split("_")[0].upper()) in _CURRENCIES else None
