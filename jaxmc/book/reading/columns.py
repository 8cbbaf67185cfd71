"""The columns of a book, and how a header is matched to them."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

FIRST_MODELS = "black_scholes", "heston", "merton", "cir"
FIRST_PAYOFFS = "european", "digital", "asian", "lookback", "caplet"
WORDS = {
    "model": (*FIRST_MODELS, "local_vol"),
    "payoff": (*FIRST_PAYOFFS, "autocallable", "cliquet", "touch", "american", "bermudan"),
    "kind": ("call", "put"),
    "on": ("basket", "best_of", "worst_of"),
    "pays": ("cash", "asset"),
    "average": ("arithmetic", "geometric"),
    "direction": ("down", "up"),
    "knock": ("out", "in"),
    "exercise": ("european", "american", "bermudan"),
}
SCALARS = (
    *("rate", "v0", "kappa", "theta", "xi", "rho", "r0", "jump_rate", "jump_mean", "jump_std"),
    *("strike", "notional", "extremum", "rebate", "quantity"),
)
COLUMNS = (
    *("id", *WORDS, "spot", "vol", "dividend", "barrier", "weights", "fixings", "dates"),
    *(*SCALARS, "correlation", "past", "maturity", "steps"),
)
# Books have long had columns such as `reference` for their own purposes. So these count only in a row whose trade
# uses them, and in any other they are unknown columns.
SPECIAL_COLUMNS = (
    *("underlying", "currency", "reference", "level", "coupon", "trigger", "coupon_level", "knock_in"),
    *("knock_in_dates", "memory", "missed_coupons", "knocked_in"),
    *("floor", "cap", "global_floor", "global_cap", "last_reset"),
)
PER_ASSET = "spot", "vol", "dividend", "barrier", "weights", "reference", "last_reset", "level"
PER_DATE = "coupon", "trigger", "coupon_level"
SCHEDULES = "fixings", "dates", "knock_in_dates"
FLAGS = "memory", "knocked_in"
REQUIRED = "id", "model", "payoff", "maturity"

_SPECIAL = {column.replace("_", ""): column for column in SPECIAL_COLUMNS} | {"underlyings": "underlying"}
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
_SPECIAL_JARGON = {
    "underlying": "ticker symbol underlier",
    "currency": "ccy",
    "reference": "ref initial",
    "trigger": "autocall",
    "coupon_level": "coupon",
    "knock_in": "ki knock knockin protection",
    "memory": "snowball",
    "global_floor": "floor",
    "global_cap": "cap",
}
# Here "type" does not mean a call or a put.
_PHRASES = {"barrier_type": ["direction", "knock"], "knock_type": ["knock"], "average_type": ["average"]}
# A name such as "exercise price" is no misspelling of `exercise`. Cells that speak of early exercise are caught apart.
_MISSPELT = tuple(column for column in COLUMNS if column != "exercise")
_ALIKE, _WORD_ALIKE = 0.74, 0.85
_LEAST_IN_HEADER = 3


def spelling(text: Any) -> str:
    """A name in lower case, with an underscore between its words."""
    return "_".join(re.findall(r"[^\W_]+|[%#]", unicodedata.normalize("NFKC", str(text)).casefold()))


def squeezed(text: Any) -> str:
    return spelling(text).replace("_", "")


def column_named(name: Any) -> str | None:
    return _SQUEEZED.get(squeezed(name))


class TableKind(NamedTuple):
    """What it takes to find the header of a book or of a market."""

    name: str
    column_named: Callable[[Any], str | None]
    required: tuple[str, ...]

    def is_header(self, cells: Sequence[Any]) -> bool:
        return len({self.column_named(cell) for cell in cells} - {None}) >= _LEAST_IN_HEADER

    @property
    def marks(self) -> frozenset[str]:
        """Only a row with one of these is tested for repeating the header, which is slow."""
        return frozenset(spelt for name in self.required for spelt in (name, name.title(), name.upper()))


BOOK = TableKind("book", column_named, REQUIRED)


class Header(NamedTuple):
    """Where each column lies in a row."""

    places: dict[str, int]
    ignored: dict[int, str]
    """The unknown columns, by place."""
    suspects: list[tuple[int, str, str]]
    """The place and name of each ignored column that may be a misspelling, with each column that it resembles."""
    special: dict[str, list[int]]
    """Those of the ignored columns that are among `SPECIAL_COLUMNS`."""

    @classmethod
    def of(cls, names: Sequence[Any]) -> "Header":
        header, has_barrier = cls({}, {}, [], {}), "barrier" in map(squeezed, names)
        for place, name in enumerate(names):
            if (column := None if has_barrier and squeezed(name) == "level" else column_named(name)) in header.places:
                raise ValueError(f"the header has two columns for `{column}`. Remove or rename one")
            if column:
                header.places[column] = place
            elif name is not None and (name := str(name).strip()) and not name.startswith("#"):
                header.ignored[place] = name
                header.suspects.extend((place, name, meant) for meant in resembled(name))
                if special := _SPECIAL.get(squeezed(name)):
                    header.special.setdefault(special, []).append(place)
                else:
                    alike = resembled(name, SPECIAL_COLUMNS, _SPECIAL_JARGON)
                    header.suspects.extend((place, name, meant) for meant in alike)
        for column in REQUIRED:
            if column not in header.places:
                alike = [name for name in header.ignored.values() if column in (*resembled(name), spelling(name)[-2:])]
                raise ValueError(f"the header has no column `{column}`" + (f". Is it `{alike[0]}`?" if alike else ""))
        return header


def resembled(name: str, columns: Sequence[str] = _MISSPELT, jargon: Mapping[str, str] = _JARGON) -> list[str]:
    """Every column that it may stand for: "barrier direction" is not harmless just because there is a `barrier`."""
    whole, apart = spelling(name), spelling(re.sub("(?<=[a-z])(?=[A-Z])", " ", name))
    if apart in _PHRASES:
        return _PHRASES[apart]
    anagrams = [column for column in columns if sorted(column) == sorted(whole) and len(whole) > 2]
    meanings = {word: column for column, words in jargon.items() for word in words.split()}
    words = [meanings.get(word, word) for word in (whole, *apart.split("_"))]
    # As in "dividend yield". `id` and `on` are words of too many other names.
    contained = [word for word in words if word in columns and word not in ("id", "on")]
    misspelt = difflib.get_close_matches(whole, columns, 1, _ALIKE)
    # Among several words, a short one is like too many others: "date" is not `rate`, nor `dates`.
    misspelt += [
        column for word in words if len(word) > 5 for column in difflib.get_close_matches(word, columns, 1, _WORD_ALIKE)
    ]
    return list(dict.fromkeys(anagrams + misspelt + contained))
