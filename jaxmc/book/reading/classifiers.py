"""Label columns that classify a trade. Their cells may state a term that the row lacks, such as "quanto" or "sell"."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

from jaxmc.book.reading.columns import squeezed, words_of
from jaxmc.book.reading.contracts import SCRIPT, Terms

_PRODUCT = "product|instrument|security|structure|option|contract|note|cp"
_OF_TRADES = f"(?:{_PRODUCT}|trade|deal|order|transaction|txn|booking|lifecycle|sub)*"
# A product's name may include a company's, such as Best Buy or American Express, so few words count as terms there.
_IN_NAMES = "put receiver payer quanto compo bermudan issuercallable"
_IN_CLASSES = f"{_IN_NAMES} american callable buy bought sell sold short written"
_IN_STATUSES = "knockedin knockedout exercised called autocalled expired matured terminated cancelled canceled"
# Keyed by a pattern for the column's name; the first match wins. The type of a client or an asset matches none.
_TERMS = {
    f"{_OF_TRADES}(status|state|lifecycle)": f"{_IN_STATUSES} ki ko sold redeemed unwound closed dead void",
    f"{_OF_TRADES}type": f"{_IN_CLASSES} {_IN_STATUSES} p s",
    f"{_OF_TRADES}(product|class|category|family|typology)": _IN_CLASSES,
    f"({_PRODUCT})name|instrument|security|structure": _IN_NAMES,
}
_IDIOMS = re.compile(r"short (term|dated?)|(north|south|latin) american|(buy|sell) side|put call|call put")


def terms_of_label(name: str) -> frozenset[str]:
    """The words that would state a term if they appeared in the column of that name."""
    found = (terms for names, terms in _TERMS.items() if re.fullmatch(names, squeezed(name)))
    return frozenset(next(found, "").split())


def adds_a_term(cell: Any, terms: frozenset[str], stated: Terms, is_quanto: bool) -> bool:
    """Whether the cell has one of `terms` that the row does not state. A single letter counts only as a whole cell."""
    words = _IDIOMS.sub("", " ".join(words_of(str(cell)))).split()
    said = {*(word for word in words if len(word) > 1 or len(words) == 1), *map("".join, itertools.pairwise(words))}
    return bool((said & terms).difference(_words_for(stated, is_quanto)))


def _words_for(stated: Terms, is_quanto: bool) -> Iterator[str]:
    is_sale = stated.get("side") == "sell" or min(stated["quantity"], stated.get("notional", 0)) < 0
    yield from ("sell", "sold", "short", "written", "s") if is_sale else ("buy", "bought")
    yield stated.get("exercise", "")
    if stated.get("kind") == "put":
        yield from ("put", "p")
    if stated["payoff"] == "autocallable":
        yield from ("callable", "put")
    if stated["payoff"] == SCRIPT:  # Its text and its fixings decide these.
        yield from ("put", "p", "callable", "issuercallable", "american", "bermudan", "knockedin", "ki")
    yield from (stated["kind"],) if "fixed_rate" in stated else ("payer", "receiver")
    if is_quanto:
        yield "quanto"
    if stated.get("knocked_in"):
        yield from ("knockedin", "ki")
