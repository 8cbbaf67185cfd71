"""One model for all the trades of a netting set, from the numbers with which each was priced."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxmc.book.market.curves import Dated, curve_of, curves_until, payments_until
from jaxmc.book.market.items import key_of
from jaxmc.book.market.lookup import OF_SEVERAL_ASSETS, MarketData, as_term
from jaxmc.book.market.surfaces import Calibration, Carry, ImpliedVols, Interpolated, LocalVols
from jaxmc.book.market.units import Entry
from jaxmc.book.market.volatility import ProportionalPayments
from jaxmc.book.netting.members import SetError, listing
from jaxmc.book.reading.columns import SHORT_RATE_MODELS
from jaxmc.book.reading.contracts import Terms, assets_of, model_arguments, refuse_wrappers
from jaxmc.book.reading.slips import CellError, listed
from jaxmc.book.reading.trades import Trade

_NO_CASH = Dated((), ())
# These are not simply a number for each name.
_COMPOSITE = "rate", "dividend", "correlation"
_LOGNORMAL = {"black_scholes", "local_vol"}


class JointModel:
    """Raises `SetError` where two trades disagree, or the market lacks what would join them.

    Attributes:
        names: the keys of the assets, in the model's order.
        is_hybrid: whether those have a random rate.
    """

    def __init__(self, trades: Sequence[Trade], market: MarketData | None, horizon: float) -> None:
        self._trades, self._market, self._horizon = trades, market, horizon
        self._live = [own for own in trades if not own.standing.has_ended]
        # The widest trade comes first, so that it is most often written on the model's assets as they are.
        self._equities = sorted((own for own in self._live if "spot" in own.terms), key=lambda own: -len(own.labels))
        self._rates = [own for own in self._live if own.terms["model"] in SHORT_RATE_MODELS]
        if nameless := [own for own in self._equities if len(own.labels) != assets_of(own.terms)]:
            if len(self._equities) > 1:
                cause = "so it is not known which trades share an asset"
                raise SetError(f"the `underlying` of {listing(nameless)} does not name each asset, {cause}")
            self._spelt = {str(place): "its asset" for place in range(assets_of(nameless[0].terms))}
        else:
            self._spelt = {key_of(name): name for own in self._equities for name in own.labels}
        self.names, self._is_nameless = tuple(self._spelt), bool(nameless)
        self.is_hybrid = bool(self.names) and any("reversion" in own.terms for own in self._live)
        self.family = self._family()

    def names_of(self, trade: Trade) -> tuple[str, ...]:
        return (
            () if "spot" not in trade.terms else self.names if self._is_nameless else tuple(map(key_of, trade.labels))
        )

    def remodels(self, trade: Trade) -> bool:
        """Whether the trade was priced under other dynamics than these."""
        terms = trade.terms
        if trade.standing.has_ended or "spot" not in terms:
            return "steps" in terms and "exercise" in terms
        is_flattened = any(own is not own.whole for own in getattr(terms.get("vol"), "each", ()))
        is_other = terms["model"] != self.family or self.is_hybrid != ("rate_model" in terms)
        return is_other or (is_flattened and len(self._equities) > 1) or "steps" in terms

    def terms(self, names: Sequence[str]) -> Terms:
        """Those of the model of some of the assets alone."""
        terms: Terms = {"model": self.family, "maturity": self._horizon}
        if self.family == "cir":
            self._agreed("the underlying", ((own, tuple(map(key_of, own.labels))) for own in self._rates))
            if any(own.standing.dues for own in self._trades):
                raise SetError("under cir, a payment that is already known has no zero curve")
            return terms | {column: self._common(column) for column in model_arguments("cir")}
        rates = ((own, curve_of(own.terms["rate"])) for own in self._trades if "rate" in own.terms)
        terms["rate"] = self._curves([self._agreed("the zero curve", rates)])
        if self.family == "hull_white" or self.is_hybrid:
            terms |= {column: self._common(column) for column in ("reversion", "rate_vol")}
        if not self.names:  # With no trade alive, the model only discounts.
            return terms if self._rates else terms | {"spot": 1.0, "vol": 0.0, "dividend": 0.0}
        return terms | self._of_assets(names) | self._of_wrappers(names)

    def _family(self) -> str:
        models = {own.terms["model"]: own for own in (*self._rates, *self._equities)}
        if self._equities:
            models.pop("hull_white", None)
        if len(models) > 1 and models.keys() != _LOGNORMAL:
            first, *_, second = sorted(models.values(), key=lambda own: own.terms["model"] in _LOGNORMAL)
            found = (f"{listing([own])} is under {own.stated['model']}" for own in (first, second))
            raise SetError(f"{' and '.join(found)}, and a netting set has one model")
        family = next(iter(models), "black_scholes")
        if len(self.names) > 1 and family not in OF_SEVERAL_ASSETS:
            raise SetError(f"its trades are on {len(self.names)} names, and {family} has one asset")
        if family not in _LOGNORMAL:
            return family
        # Quotes at several strikes or expiries are all repriced by their local volatility.
        has_smile = any(len({vol for _, vol in self._each("vol", name)}) > 1 for name in self.names)
        return "local_vol" if has_smile or "local_vol" in models else family

    def _of_assets(self, names: Sequence[str]) -> Terms:
        is_local, first = self.family == "local_vol", self._equities[0].terms
        columns = (own for own in model_arguments(self.family) if own not in (*_COMPOSITE, *["vol"] * is_local))
        terms = {column: as_term([self._of_name(column, name) for name in names]) for column in columns}
        terms["dividend"] = self._curves([self._of_name("dividend", name) for name in names])
        if len(names) > 1:
            matrix = np.eye(len(names))
            for (row, one), (column, other) in itertools.combinations(enumerate(names), 2):
                matrix[row, column] = matrix[column, row] = self._correlation(one, other)
            terms["correlation"] = tuple(map(tuple, matrix.tolist()))
        if is_local:
            terms["vol"] = LocalVols(tuple(map(self._surface, names))).with_cuts()
        if "leverage" in first:
            fits = ((own, own.terms["leverage"].particles) for own in self._equities)
            terms["leverage"] = self._agreed("the leverage function", fits) and first["leverage"]
        if (payments := payments_until(self._horizon, list(map(self._cash, names)), 1)).times:
            shares = tuple(self.family == "black_scholes" and _is_quoted(self._of_name("vol", own)) for own in names)
            terms["cash_dividends"] = ProportionalPayments(payments, shares) if any(shares) else payments
        return terms

    def _of_wrappers(self, names: Sequence[str]) -> Terms:
        terms, quantos = {}, ((own, "fx_vol" in own.terms) for own in self._equities)
        if is_quanto := self._agreed("whether their assets are in the set's currency", quantos):
            curves = ((own, curve_of(own.terms["foreign_rate"])) for own in self._equities)
            terms["foreign_rate"] = self._curves([self._agreed("the zero curve of their assets", curves)])
            terms["fx_correlation"] = as_term([self._of_name("fx_correlation", name) for name in names])
            terms["fx_vol"] = self._common("fx_vol")
        refuse_wrappers(self.family, self.is_hybrid, is_quanto)
        if self.is_hybrid:
            terms |= {"rate_model": "hull_white", "rate_correlation": as_term(list(map(self._with_rate, names)))}
        return terms

    def _each(self, column: str, name: str) -> Iterator[tuple[Trade, Any]]:
        """Each trade that has that term for that name, with its entry."""
        for trade in self._equities:
            if column in trade.terms and name in (names := self.names_of(trade)):
                term = getattr(trade.terms[column], "payments", trade.terms[column])
                entries = listed(getattr(term, "each", term))
                yield trade, entries[names.index(name) % len(entries)]

    def _of_name(self, column: str, name: str) -> Any:
        return self._agreed(f"the {column} of {self._spelt[name]}", self._each(column, name))

    def _common(self, column: str) -> Any:
        return self._agreed(f"`{column}`", ((own, own.terms[column]) for own in self._live if column in own.terms))

    @staticmethod
    def _agreed(subject: str, pairs: Any) -> Any:
        (first, value), *others = pairs
        for trade, own in others:
            if own != value:
                raise SetError(f"{listing([first, trade])} disagree on {subject}, and a netting set has one model")
        return value

    def _curves(self, each: Sequence[float | Dated]) -> Any:
        return curves_until(self._horizon, each, 1) if any(isinstance(own, Dated) for own in each) else as_term(each)

    def _cash(self, name: str) -> Dated:
        """A trade has none if its own yield stands for them, or if it ends before the first."""
        paid = {trade.name: cash for trade, cash in self._each("cash_dividends", name)}
        whole = max(paid.values(), key=lambda own: len(own.times), default=_NO_CASH)
        for trade, _ in self._each("spot", name):
            if paid.get(trade.name, _NO_CASH) != whole and whole.times[0] <= trade.terms["maturity"]:
                raise SetError(
                    f"{listing([trade])} leaves out the cash dividends that others on {self._spelt[name]} have"
                )
        return whole

    def _surface(self, name: str) -> Calibration:
        vols = list(self._each("vol", name))
        if len({vol for _, vol in vols}) == 1 and isinstance(vol := vols[0][1], Calibration):
            return vol if len(self._equities) == 1 else vol.whole
        found = self._agreed(
            f"the vol of {self._spelt[name]}", ((own, vol.whole if _is_quoted(vol) else vol) for own, vol in vols)
        )
        if isinstance(found, Calibration):
            return found
        # A `vol` is that of the spot itself, whatever it pays.
        carry = Carry(self._of_name("spot", name), 0.0, 0.0, _NO_CASH)
        return Calibration(self._spelt[name], ImpliedVols([Entry(None, None, found, 0)]), carry)

    def _correlation(self, one: str, other: str) -> float:
        def entry(trade: Trade) -> float:
            names = self.names_of(trade)
            matrix = np.broadcast_to(trade.terms.get("correlation") or 0.0, (len(names),) * 2)
            return float(matrix[names.index(one), names.index(other)])

        pair = f"{self._spelt[one]}|{self._spelt[other]}"
        own = [(trade, entry(trade)) for trade in self._equities if {one, other} <= set(self.names_of(trade))]
        return self._agreed(f"the correlation of {pair}", own) if own else self._from_market(pair)

    def _with_rate(self, name: str) -> float:
        if any(self._each("rate_correlation", name)):
            return self._of_name("rate_correlation", name)
        currency = next(filter(None, (own.currency for own in self._trades)), None)
        return self._from_market(f"{self._spelt[name]}|{self._market.curve(currency) if self._market else 'the rate'}")

    def _from_market(self, pair: str) -> float:
        if self._market is None:
            raise SetError(f"it needs the correlation of {pair}: pass --market, or `market`")
        try:
            return self._market.spot(pair, "correlation")
        except CellError as error:
            raise SetError(error.args[1]) from None


def _is_quoted(vol: Any) -> bool:
    return isinstance(vol, Interpolated | Calibration)
