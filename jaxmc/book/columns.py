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
}
PER_ASSET = "spot", "vol", "dividend", "barrier", "weights"
SCHEDULES = "fixings", "dates"
SCALARS = (
    *("rate", "v0", "kappa", "theta", "xi", "rho", "r0", "jump_rate", "jump_mean", "jump_std"),
    *("strike", "notional", "extremum", "rebate", "quantity"),
)
COLUMNS = "id", *WORDS, *PER_ASSET, *SCHEDULES, *SCALARS, "correlation", "past", "maturity", "steps"
REQUIRED = "id", "model", "payoff", "maturity"

_ALIASES = {"level": "barrier"}
# Names that people use for a column, and that no measure of spelling would connect with it.
_JARGON = {
    "r": "rate",
    "interest": "rate",
    "q": "dividend",
    "div": "dividend",
    "yield": "dividend",
    "k": "strike",
    "sigma": "vol",
    "volatility": "vol",
    "corr": "correlation",
    "correl": "correlation",
    "qty": "quantity",
    "position": "quantity",
    "expiry": "maturity",
    "type": "kind",
    "cp": "kind",
    "put": "kind",
    "callput": "kind",
    "putcall": "kind",
}
_ALIKE = 0.74
_LEAST_IN_HEADER = 3


def spelling(text: Any) -> str:
    """A name in lower case, with an underscore between its words."""
    return "_".join(re.findall(r"[^\W_]+|[%#]", unicodedata.normalize("NFKC", str(text)).casefold()))


def column_named(name: Any) -> str | None:
    name = spelling(name)
    return name if name in COLUMNS else _ALIASES.get(name)


def is_header(cells: Sequence[Any]) -> bool:
    return len({column_named(cell) for cell in cells} - {None}) >= _LEAST_IN_HEADER


class Header(NamedTuple):
    """Where each column lies in a row."""

    places: dict[str, int]
    ignored: list[str]
    suspects: list[tuple[int, str, str]]
    """The place and name of each ignored column that may be a misspelling, and the column that it resembles."""

    @classmethod
    def of(cls, names: Sequence[Any]) -> "Header":
        header = cls({}, [], [])
        for place, name in enumerate(names):
            if (column := column_named(name)) in header.places:
                raise ValueError(f"the header has two columns for `{column}`. Remove or rename one")
            if column:
                header.places[column] = place
            elif name is not None and (name := str(name).strip()) and not name.startswith("#"):
                header.ignored.append(name)
                if meant := _resembled(spelling(name)):
                    header.suspects.append((place, name, meant))
        for column in REQUIRED:
            if column not in header.places:
                alike = [name for name in header.ignored if column in (_resembled(spelling(name)), spelling(name)[-2:])]
                raise ValueError(f"the header has no column `{column}`" + (f". Is it `{alike[0]}`?" if alike else ""))
        return header


def _resembled(name: str) -> str | None:
    spelt_alike = [column for column in COLUMNS if sorted(column) == sorted(name) and len(name) > 2]
    spelt_alike += difflib.get_close_matches(name, COLUMNS, 1, _ALIKE)
    words = [_JARGON.get(word, word) for word in name.split("_")]
    # As in "dividend yield". `id` and `on` are words of too many other names.
    contained = [word for word in words if word in COLUMNS and word not in ("id", "on")]
    return next(iter(spelt_alike + contained), None)
