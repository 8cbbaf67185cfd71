"""Terms that a book has no column for, and that would make its price that of another contract."""

import itertools
import re
from typing import Any

from jaxmc.book.reading.columns import WORDS, spelling

EARLY_EXERCISE = "early exercise"
# In an unknown column, these words speak of such a term: in its name, unless the cell says no; or as a whole cell.
_IN_NAMES = {
    EARLY_EXERCISE: "exercise exercisable american bermudan",
    "early redemption": "callable puttable autocall autocallable",
    "a quanto": "quanto compo",
    "cash dividends": "cashdividend cashdividends cashdiv cashdivs discretedividend discretedividends dividendamount "
    "dividendamounts dividenddate dividenddates dividendschedule divamount divdate exdiv exdividend",
    "a second barrier": "barrier2 upperbarrier lowerbarrier barrierupper barrierlower barrierhigh barrierlow",
    "a second strike": "strike2 upperstrike lowerstrike",
    "a cap or a floor": "cap floor",
    "a forward start": "forwardstart",
}
_REMEDIES = {
    EARLY_EXERCISE: "is read only from a column `exercise`",
    "early redemption": "is read only from the `trigger` of an autocallable",
    "cash dividends": "are read only from a market",
    "a cap or a floor": "only a cliquet has",
}
_AS_CELLS = {EARLY_EXERCISE: "american bermudan", "a quanto": "quanto compo"}
_SAYS_NO = {
    "european",
    "euro",
    "eur",
    "eu",
    "e",
    "vanilla",
    "no",
    "n",
    "false",
    "f",
    "0",
    "0_0",
    "none",
    "na",
    "n_a",
    "null",
}
# With these, a name is of something else, such as a market cap or an exercise price.
_HARMLESS = {"market", "mkt", "price"}
_NAMES_SOMEONE = {"client", "counterparty", "customer", "desk", "name", "region", "trader"}


def exercise_style(cell: Any) -> str | None:
    """The word that a cell of the column `exercise` stands for, whole or cut short; or None."""
    if not (said := spelling(cell)) or said in _SAYS_NO:
        return "european"
    return next((word for word in WORDS["exercise"] if word.startswith(said)), None)


def refusal_of(term: str) -> str:
    remedy = _REMEDIES.get(term, "a book cannot price")
    return f"speaks of {term}, which {remedy}. To ignore it, start the column with #"


def unsupported_term(name: str, cell: Any) -> str | None:
    """What the cell of an unknown column adds to the contract, if that is known to change its price."""
    said, words = spelling(cell), spelling(re.sub("(?<=[a-z])(?=[A-Z])", " ", name)).split("_")
    for term, cells in _AS_CELLS.items():
        if said in cells.split() and not _NAMES_SOMEONE.intersection(words):
            return term
    if not said or said in _SAYS_NO or _HARMLESS.intersection(words):
        return None
    phrases = {*words, *map("".join, itertools.pairwise(words))}
    return next((term for term, names in _IN_NAMES.items() if phrases.intersection(names.split())), None)
