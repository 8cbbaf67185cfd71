"""The columns of a book, and how a header is matched to them."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

WORDS = {
    "model": ("black_scholes", "heston", "merton", "cir"),
    "payoff": ("european", "digital", "asian", "lookback", "caplet"),
    "kind": ("call", "put"),
    "on": ("basket", "best_of", "worst_of"),
    "pays": ("cash", "asset"),
    "average": ("arithmetic", "geometric"),
    "direction": ("down", "up"),
    "knock": ("out", "in"),
    "exercise": ("european", "american", "bermudan"),
}
PER_ASSET = "spot", "vol", "dividend", "barrier", "weights"
SCHEDULES = "fixings", "dates"
SCALARS = (
    *("rate", "v0", "kappa", "theta", "xi", "rho", "r0", "jump_rate", "jump_mean", "jump_std"),
    *("strike", "notional", "extremum", "rebate", "quantity"),
)
COLUMNS = "id", *WORDS, *PER_ASSET, *SCHEDULES, *SCALARS, "correlation", "past", "maturity", "steps"
REQUIRED = "id", "model", "payoff", "maturity"

_SQUEEZED = {column.replace("_", ""): column for column in COLUMNS} | {"level": "barrier"}
# Names that people use for a column, and that no measure of spelling would connect with it.
_JARGON = {
    "rate": "r interest rf rfr riskfree",
    "dividend": "q div divs yield",
    "strike": "k",
    "vol": "sigma volatility",
    "correlation": "corr correl",
    "quantity": "qty position units contracts lots",
    "maturity": "expiry",
    "kind": "type cp put callput putcall",
    "barrier": "level",
    "direction": "up updown",
    "knock": "out inout",
    "dates": "monitoring observations",
    "average": "avg averaging",
}
_MEANINGS = {word: column for column, words in _JARGON.items() for word in words.split()}
# Here "type" does not mean a call or a put.
_PHRASES = {"barrier_type": ["direction", "knock"], "knock_type": ["knock"], "average_type": ["average"]}
# A name such as "exercise price" is no misspelling of `exercise`. Cells that speak of early exercise are caught apart.
_MISSPELT = tuple(column for column in COLUMNS if column != "exercise")
_ALIKE, _WORD_ALIKE = 0.74, 0.85
_LEAST_IN_HEADER = 3


def spelling(text: Any) -> str:
    """A name in lower case, with an underscore between its words."""
    return "_".join(re.findall(r"[^\W_]+|[%#]", unicodedata.normalize("NFKC", str(text)).casefold()))


def column_named(name: Any) -> str | None:
    return _SQUEEZED.get(spelling(name).replace("_", ""))


def is_header(cells: Sequence[Any]) -> bool:
    return len({column_named(cell) for cell in cells} - {None}) >= _LEAST_IN_HEADER


class Header(NamedTuple):
    """Where each column lies in a row."""

    places: dict[str, int]
    ignored: dict[int, str]
    """The unknown columns, by place."""
    suspects: list[tuple[int, str, str]]
    """The place and name of each ignored column that may be a misspelling, with each column that it resembles."""

    @classmethod
    def of(cls, names: Sequence[Any]) -> "Header":
        header = cls({}, {}, [])
        for place, name in enumerate(names):
            if (column := column_named(name)) in header.places:
                raise ValueError(f"the header has two columns for `{column}`. Remove or rename one")
            if column:
                header.places[column] = place
            elif name is not None and (name := str(name).strip()) and not name.startswith("#"):
                header.ignored[place] = name
                header.suspects.extend((place, name, meant) for meant in _resembled(name))
        for column in REQUIRED:
            if column not in header.places:
                alike = [name for name in header.ignored.values() if column in (*_resembled(name), spelling(name)[-2:])]
                raise ValueError(f"the header has no column `{column}`" + (f". Is it `{alike[0]}`?" if alike else ""))
        return header


def _resembled(name: str) -> list[str]:
    """Every column that it may stand for: "barrier direction" is not harmless just because there is a `barrier`."""
    whole, apart = spelling(name), spelling(re.sub("(?<=[a-z])(?=[A-Z])", " ", name))
    if apart in _PHRASES:
        return _PHRASES[apart]
    anagrams = [column for column in _MISSPELT if sorted(column) == sorted(whole) and len(whole) > 2]
    words = [_MEANINGS.get(word, word) for word in (whole, *apart.split("_"))]
    # As in "dividend yield". `id` and `on` are words of too many other names.
    contained = [word for word in words if word in _MISSPELT and word not in ("id", "on")]
    misspelt = difflib.get_close_matches(whole, _MISSPELT, 1, _ALIKE)
    # Among several words, a short one is like too many others: "date" is not `rate`, nor `dates`.
    misspelt += [
        column
        for word in words
        if len(word) > 5
        for column in difflib.get_close_matches(word, _MISSPELT, 1, _WORD_ALIKE)
    ]
    return list(dict.fromkeys(anagrams + misspelt + contained))
