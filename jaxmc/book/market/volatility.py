"""The volatility that a trade takes from the quotes of its names, which are checked first."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc.book.market.curves import CashPayments, Dated
from jaxmc.book.market.items import Entry, Items, key_of
from jaxmc.book.market.leverage import Leverage, ParticleFit
from jaxmc.book.market.quoted import MarketTerm
from jaxmc.book.market.surfaces import Calibration, Carry, ImpliedVols, LocalVols
from jaxmc.book.reading.columns import OF_VARIANCE
from jaxmc.book.reading.contracts import Terms, explained, model_of
from jaxmc.book.reading.slips import CellError, listed
from jaxmc.book.reading.trades import Trade, located
from jaxmc.core.checks import unchecked
from jaxmc.core.errors import ArgumentError
from jaxmc.finance.implied.arbitrage import LARGEST_REPAIR, Place, examined
from jaxmc.finance.implied.calibration import NOTABLE_MISS
from jaxmc.finance.models.dividends import ProportionalDividends

_MOST_NAMED = 5
_MISSES = "a smooth local volatility of {} misses by over"
_LEVERAGE_MISSES = "under its `xi` and `rho`, the leverage of {} misses by over"


class QuotedAsset(NamedTuple):
    """One of a trade's names, as that trade sees it. `vols` are its `implied_vol` entries, or else a flat `vol`."""

    name: str
    spot: float
    rate: float | Dated
    dividend: float | Dated
    cash: Dated
    vols: Sequence[Entry] | float


class CheckedQuotes(Calibration):
    """A name's quotes against one set of forwards, less those that the others contradict.

    What is wrong with them joins the market's notes, once. A trade is stopped only if it rests on such a quote.
    """

    def __init__(self, name: str, given: ImpliedVols, carry: Carry, notes: "_Notes") -> None:
        quotes = carry.quotes(given)
        findings = examined(quotes)
        self._given, self._dropped, self._notes = given, findings.contradicted, notes
        self._stands = findings.leave_a_surface(quotes.vols)
        self._flat: dict[tuple[float, float], CheckedQuotes] = {}
        if self._stands and self._dropped:
            notes.add(name, given, self._dropped, "dropped, since the other quotes of {} contradict that volatility")
        if self._stands and findings.conflicting:
            notes.add(name, given, findings.conflicting, "the quotes of {} allow a small arbitrage")
        super().__init__(name, given.without(self._dropped) if self._stands else given, carry)

    @property
    def dropped(self) -> list[Entry]:
        return [self._given[place] for place in self._dropped]

    def require_sound(self, maturity: float, strike: float) -> None:
        if not self._stands:
            cause = f"the quotes of {self.name} allow arbitrage, and contradict each other. Mend them"
            raise _fault(f"{self._notes.where(self._given, self._dropped)}: {cause}")
        if bad := [place for place in self._given.read_by(maturity, strike) if place in self._dropped]:
            cause = f"the quotes of {self.name} allow arbitrage, and the trade rests on one that the others contradict"
            raise _fault(f"{self._notes.where(self._given, bad)}: {cause}")

    def read_at(self, maturity: float, strike: float) -> float:
        vol = self.vols.at(maturity, strike)
        vol.whole = self
        return vol

    def flat(self, maturity: float, strike: float) -> "CheckedQuotes":
        """The surface whose only quote is the one read there."""
        if (maturity, strike) not in self._flat:
            nearest = self.vols[self.vols.read_by(maturity, strike)[0]]
            quote = nearest._replace(time=maturity, strike=strike, value=self.vols.at(maturity, strike))
            self._flat[maturity, strike] = CheckedQuotes(self.name, ImpliedVols([quote]), self.carry, self._notes)
            self._flat[maturity, strike].whole = self
        return self._flat[maturity, strike]

    def note_misses(self, misses: np.ndarray, wording: str) -> None:
        if missed := [(row, column) for row, column in np.argwhere(misses > NOTABLE_MISS).tolist()]:
            worst = sorted(missed, key=lambda place: -misses[place])
            self._notes.add(self.name, self.vols, worst, f"{wording} {NOTABLE_MISS:g}")

    def fault_of_fit(self, maturity: float, strike: float, misses: np.ndarray, wording: str) -> str | None:
        bad = [place for place in self.vols.read_by(maturity, strike) if misses[place] > LARGEST_REPAIR]
        cause = f"{wording.format(self.name)} {LARGEST_REPAIR:g}, and the trade rests on that quote"
        return f"{self._notes.where(self.vols, bad)}: {cause}" if bad else None


class _Notes:
    """Each is said once of a name, however many trades and forwards it is seen with."""

    def __init__(self, items: Items) -> None:
        self._items, self._said = items, set()

    def where(self, vols: ImpliedVols, places: Sequence[Place]) -> str:
        named, more = [vols[place].line for place in places[:_MOST_NAMED]], len(places) - _MOST_NAMED
        return self._items.where(named) + (f", and {more} more" if more > 0 else "")

    def add(self, name: str, vols: ImpliedVols, places: Sequence[Place], cause: str) -> None:
        """`cause` has braces for the name."""
        if (subject := (key_of(name), cause)) not in self._said:
            self._said.add(subject)
            self._items.notes.append(f"{self.where(vols, places)}: {cause.format(name)}")


class Volatilities:
    """Of all the names in a market."""

    def __init__(self, items: Items) -> None:
        self._notes = _Notes(items)
        self._given: dict[Any, ImpliedVols] = {}
        self._surfaces: dict[Any, CheckedQuotes] = {}
        self._leverages: dict[Any, Leverage] = {}

    def terms(self, stated: Terms, assets: Sequence[QuotedAsset], payments: CashPayments, cautions: list[str]) -> Terms:
        """The terms of a `local_vol` or `black_scholes` trade that has no `vol` of its own. Adds to `cautions`."""
        maturity, strikes = stated["maturity"], _strikes(stated, [asset.spot for asset in assets])
        own_numbers = tuple(column in stated for column in ("spot", "rate", "foreign_rate", "dividend", "repo"))
        each = [
            self._surface(asset, own_numbers) if isinstance(asset.vols, Sequence) else asset.vols for asset in assets
        ]
        surfaces = [(own, strike) for own, strike in zip(each, strikes, strict=True) if isinstance(own, CheckedQuotes)]
        for surface, strike in surfaces:
            surface.require_sound(maturity, strike)
            if (last := surface.vols.rows[-1][0].time) and maturity > last * 1.01:
                found = f"the quotes of {surface.name} end at {last:.3g} years"
                cautions.append(f"{found}, and are held flat after that")
        if stated["model"] != "black_scholes":
            return _local([surface for surface, _ in surfaces], payments)
        if payments.times and "exercise" in stated and len(surfaces) == len(assets):
            # The choice to exercise turns on the cash itself, so the spot takes the volatility that reprices the quote.
            return _local([surface.flat(maturity, strike) for surface, strike in surfaces], payments)

        vols = [
            own.read_at(maturity, strike) if isinstance(own, CheckedQuotes) else own
            for own, strike in zip(each, strikes, strict=True)
        ]
        terms: Terms = {"vol": tuple(vols) if len(vols) > 1 else vols[0]}
        if payments.times and surfaces:
            terms["cash_dividends"] = ProportionalPayments(
                payments, tuple(isinstance(own, CheckedQuotes) for own in each)
            )
        return terms

    def leverage(self, stated: Terms, terms: Terms) -> Leverage:
        """For a trade whose other `terms` are known, with the local volatility as its `vol`."""
        (surface,), variance = terms["vol"].each, {column: terms[column] for column in OF_VARIANCE}
        key = surface, *variance.values(), *(column in stated for column in OF_VARIANCE)
        if key not in self._leverages:
            try:
                model_of(variance | {"model": "heston", "spot": 1.0, "rate": 0.0, "dividend": 0.0})
            except ArgumentError as error:
                raise CellError(*explained(error, stated)) from None
            if variance["v0"] + variance["kappa"] * variance["theta"] == 0:
                raise CellError("v0", "the variance stays at 0, and so leaves nothing for a leverage to scale")
            self._leverages[key] = Leverage(ParticleFit(surface, variance))
        return self._leverages[key]

    def _surface(self, asset: QuotedAsset, own_numbers: tuple[bool, ...]) -> CheckedQuotes:
        """A trade's own number may equal the market's, and yet does not move with it."""
        assert isinstance(asset.vols, Sequence)
        key, carry = key_of(asset.name), Carry(asset.spot, asset.rate, asset.dividend, asset.cash)
        if key not in self._given:
            self._given[key] = ImpliedVols(asset.vols)
        if (key, carry, own_numbers) not in self._surfaces:
            self._surfaces[key, carry, own_numbers] = CheckedQuotes(asset.name, self._given[key], carry, self._notes)
        return self._surfaces[key, carry, own_numbers]


def _local(surfaces: Sequence[CheckedQuotes], payments: CashPayments) -> Terms:
    """A local volatility takes many steps anyway, so names with and without dividends share its programs."""
    return {"model": "local_vol", "vol": LocalVols(tuple(surfaces)), "cash_dividends": payments}


@dataclasses.dataclass(frozen=True)
class ProportionalPayments(MarketTerm):
    """The dividends under which a quote is Black's volatility on the forward."""

    payments: CashPayments
    is_proportional: tuple[bool, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.payments.shape, len(self.is_proportional)

    def numbers(self, with_greeks: bool) -> ProportionalDividends:
        shares = np.array(self.is_proportional, float)
        return unchecked(ProportionalDividends, **vars(self.payments.numbers()), is_proportional=shares)

    def parts(self, in_numbers: Any) -> Iterator[tuple[Any, np.ndarray]]:
        return self.payments.parts(in_numbers)

    def until(self, maturity: float) -> "ProportionalPayments":
        return dataclasses.replace(self, payments=self.payments.until(maturity))


def _strikes(terms: Terms, spots: Sequence[float]) -> Sequence[float]:
    """Where a trade reads each name's quotes: with no strike, or with several names, at the spot."""
    # With one name, a weight or a reference only changes the strike's units.
    weight, reference = (listed(terms.get(column, 1.0))[0] for column in ("weights", "reference"))
    return [terms["strike"] * reference / weight] if "strike" in terms and len(spots) == 1 and weight else spots


def _fault(cause: str) -> CellError:
    return CellError("underlying", cause)


def surfaces_of(terms: Terms) -> tuple[Calibration, ...]:
    """The local volatilities on which a trade's model rests."""
    if "leverage" in terms:
        return (terms["leverage"].particles.local,)
    return vols.each if isinstance(vols := terms.get("vol"), LocalVols) else ()


def with_fitted_surfaces(
    trades: Sequence[Trade], with_greeks: bool, map_in_threads: Callable[..., Iterable[Any]]
) -> list[Trade]:
    """The trades, once their surfaces are fitted. One that rests on a quote which the fit misses gets a fault."""
    needs: dict[int, Any] = {index: own for index, trade in enumerate(trades) if (own := surfaces_of(trade.terms))}
    surfaces = list(dict.fromkeys(surface for each in needs.values() for surface in each))
    leverages = dict.fromkeys(trade.terms["leverage"].particles for trade in trades if "leverage" in trade.terms)
    # Every thread would wait for the program of the slopes, so it compiles beside that of the fit.
    tasks = [surface.slopes for surface in surfaces[:1] if with_greeks] + [surface.fit for surface in surfaces]
    list(map_in_threads(lambda task: task(), tasks + [own.fit for own in leverages]))
    for surface in surfaces:
        surface.note_misses(surface.fit().misses, _MISSES)
    for own in leverages:
        own.local.note_misses(own.fit()[1], _LEVERAGE_MISSES)
    trades, with_cuts = list(trades), functools.cache(LocalVols.with_cuts)
    for index, each in needs.items():
        trade, terms = trades[index], trades[index].terms
        strikes = _strikes(trade.stated, listed(terms["spot"]))
        fits = [(own, at, own.fit().misses, _MISSES) for own, at in zip(each, strikes, strict=True)]
        if "leverage" in terms:
            fits.append((each[0], strikes[0], terms["leverage"].particles.fit()[1], _LEVERAGE_MISSES))
        faults = (own.fault_of_fit(terms["maturity"], *rest) for own, *rest in fits)
        if cause := next(filter(None, faults), None):
            trades[index] = trade._replace(fault=located(trade.where, "underlying", cause))
        elif "vol" in terms:
            trades[index] = trade._replace(terms=terms | {"vol": with_cuts(terms["vol"])})
    return trades
