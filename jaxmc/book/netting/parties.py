"""What a market says of a netting set's counterparty, and of its collateral."""

import itertools
from typing import Any, NamedTuple

from jaxmc.api.exposure.credit import Collateral, Counterparty
from jaxmc.book.market.credit import DEFAULT_RATES, OF_COLLATERAL
from jaxmc.book.market.items import ANY, Items, key_of
from jaxmc.book.market.units import Entry
from jaxmc.book.netting.members import Membership, SetError
from jaxmc.book.reading.columns import squeezed
from jaxmc.finance.models.curves import Piecewise

# Rounding may make a flat stretch of a curve fall by this much.
_ROUNDING = 1e-12


class CreditTerms(NamedTuple):
    """A book with no market has neither."""

    counterparty: Counterparty | None = None
    collateral: Collateral | None = None
    cautions: tuple[str, ...] = ()


class CreditLookup:
    """The credit curve is the counterparty's. The other items are the set's, or else the counterparty's."""

    def __init__(self, items: Items, members: Membership) -> None:
        self._items, self._party, self._names = items, members.counterparty, (members.name, members.counterparty)
        self._cautions: list[str] = []

    def terms(self) -> CreditTerms:
        rates = {item: own for item in DEFAULT_RATES if (own := self._entries(self._party, item))}
        if len(rates) != 1:
            found = "both a hazard and a credit_spread" if rates else "no hazard or credit_spread"
            raise SetError(f"the market has {found} for {self._party}" + ". Keep one" * bool(rates))
        if not (recoveries := self._entries(self._party, "recovery")):
            raise SetError(f"the market has no recovery for {self._party}")
        [(item, entries)], recovery = rates.items(), float(recoveries[0].value)
        if (loss := 1 if item == "hazard" else 1 - recovery) == 0:
            raise SetError(f"a credit_spread gives no hazard if all is recovered, as it is from {self._party}")
        counterparty = Counterparty(self._hazard(item, entries, loss), recovery, self._number("wrong_way") or 0.0)
        return CreditTerms(counterparty, self._collateral(), tuple(self._cautions))

    def _hazard(self, item: str, entries: list[Entry], loss: float) -> Any:
        """As with a zero rate, each entry is the mean up to its time."""
        if len(entries) == 1:
            return entries[0].value / loss
        entries = sorted(entries, key=lambda entry: entry.time or 0)
        for before, after in itertools.pairwise(entries):
            if (after.time or 0) * after.value < (before.time or 0) * before.value - _ROUNDING:
                found = f"the {item} of {self._party} falls so fast that the chance of survival would rise"
                where = self._items.where([before.line, after.line])
                raise SetError(f"{where}: {found}. Each row is the mean from today to its time")
        curve = Piecewise.from_zero_rates([own.time or 0 for own in entries], [own.value / loss for own in entries])
        return Piecewise(curve.times, curve.values.clip(0))

    def _collateral(self) -> Collateral | None:
        terms = {item: own for item in OF_COLLATERAL if (own := self._number(item)) is not None}
        for item in OF_COLLATERAL[:2] if terms else ():
            if item not in terms:
                names = " or ".join(dict.fromkeys(self._names))
                raise SetError(
                    f"the market has no {item} for {names}, and collateral needs one beside its {min(terms)}"
                )
        return Collateral(**terms) if terms else None

    def _number(self, item: str) -> float | None:
        return next((float(entry.value) for name in self._names for entry in self._entries(name, item)), None)

    def _entries(self, name: str, item: str) -> list[Entry]:
        items, subject = self._items, (key_of(name), item)
        entries = list(items.credit.get(subject, {}).values())
        if fault := items.fault_of(subject, entries):
            raise SetError(fault)
        # Most items may be left out, so one under a misspelt name would go unnoticed.
        for (key, other), own in () if entries else items.credit.items():
            if own and other == item and key is not ANY and squeezed(key) == squeezed(name):
                where = items.where([entry.line for entry in own.values()][:1])
                raise SetError(f"{where}: is the {item} of {items.names[key]} meant for {name}? Spell them alike")
        self._cautions += filter(None, [items.cautions.get(subject)])
        return entries
