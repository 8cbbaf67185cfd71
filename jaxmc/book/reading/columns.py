"""The columns of a book, and how a header is matched to them."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

RATE_PAYOFFS = "swap", "cap", "floor", "swaption"
SHORT_RATE_MODELS = "cir", "hull_white"
# These give an equity model a random rate, and these make it a quanto.
OF_HYBRIDS = "rate_model", "reversion", "rate_vol", "rate_correlation"
OF_QUANTOS = "fx_vol", "fx_correlation", "foreign_rate"
WORDS = {
    "model": (
        *("black_scholes", "heston", "merton", "cir", "local_vol"),
        *("bates", "rough_bergomi", "stochastic_local_vol", "hull_white"),
    ),
    "payoff": (
        *("european", "digital", "asian", "lookback", "caplet"),
        *("autocallable", "cliquet", "touch", "american", "bermudan"),
        *RATE_PAYOFFS,
    ),
    "kind": ("call", "put"),
    "on": ("basket", "best_of", "worst_of"),
    "pays": ("cash", "asset"),
    "average": ("arithmetic", "geometric"),
    "direction": ("down", "up"),
    "knock": ("out", "in"),
    "exercise": ("european", "american", "bermudan"),
    "rate_model": ("hull_white",),
}
SCALARS = (
    *("rate", "v0", "kappa", "theta", "xi", "rho", "r0", "jump_rate", "jump_mean", "jump_std"),
    *("xi0", "eta", "hurst", "strike", "notional", "extremum", "rebate"),
)
# These say how a contract is booked, and are not arguments of its model or payoff.
BOOKING = "quantity", "side", "participation", "payment_date", "start", "calendar", "roll", "payment_lag"
COLUMNS = (
    *("id", *WORDS, "spot", "vol", "dividend", "barrier", "weights", "fixings", "dates"),
    *(*SCALARS, "correlation", "past", "maturity", "steps", *BOOKING, "repo", "underlying", "currency", "pay_currency"),
)
# A row whose trade has no use for one of these is refused, since it describes some other contract.
SPECIAL_COLUMNS = (
    *("reference", "level", "coupon", "trigger", "coupon_level", "knock_in"),
    *("knock_in_dates", "memory", "missed_coupons", "knocked_in"),
    *("floor", "cap", "global_floor", "global_cap", "last_reset"),
    *("fixed_rate", "fixing", "exercise_dates", *OF_HYBRIDS, *OF_QUANTOS),
)
OF_VARIANCE = "v0", "kappa", "theta", "xi", "rho"
PER_ASSET = (
    *("spot", "vol", "dividend", "repo", "barrier", "weights", "reference", "last_reset", "level"),
    *(*OF_VARIANCE, "rate_correlation", "fx_correlation"),
)
PER_DATE = "coupon", "trigger", "coupon_level"
SCHEDULES = "fixings", "dates", "knock_in_dates"
FLAGS = "memory", "knocked_in"
REQUIRED = "id", "model", "payoff", "maturity"

REPO_NAMES = "repo repo_rate borrow borrow_rate borrow_cost borrow_fee"
_SYNONYMS = {
    "barrier": "level",
    "underlying": "underlyings",
    "exercise": "exercise_style exercise_type",
    "side": "buy_sell b_s buy_or_sell long_short l_s long_or_short trade_side",
    "participation": "participation_rate",
    "repo": REPO_NAMES,
    "reversion": "mean_reversion",
    "payment_date": "pay_date",
    "calendar": "holiday_calendar",
    "roll": "business_day_rule business_day_convention",
    "payment_lag": "pay_lag",
    "currency": "ccy trade_currency trade_ccy",
    "pay_currency": "pay_ccy payment_currency payment_ccy settlement_currency settlement_ccy settle_ccy",
}
_SQUEEZED = {
    name.replace("_", ""): column
    for column in (*SPECIAL_COLUMNS, *COLUMNS)
    for name in (column, *_SYNONYMS.get(column, "").split())
}
# Traders' names for each column, which a spelling match would miss. They are only suggested, never assumed.
_JARGON = {
    "rate": "r interest rf rfr riskfree",
    "dividend": "q div divs yield",
    "strike": "k",
    "vol": "sigma volatility",
    "correlation": "corr correl",
    "quantity": "qty position units contracts lots size multiplier",
    "maturity": "expiry",
    "kind": "type cp put callput putcall",
    "barrier": "level",
    "direction": "up updown",
    "knock": "out inout",
    "dates": "monitoring observations",
    "average": "avg averaging",
    "notional": "nominal",
    "participation": "gearing leverage",
    "side": "buy sell",
    "exercise": "style american bermudan",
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
_PHRASES |= {"settlement_date": ["payment_date"], "strike_date": ["start"], "exercise_price": ["strike"]}
_ALIKE, _WORD_ALIKE = 0.74, 0.85
_LEAST_IN_HEADER = 3
TERM_WORDS = frozenset("_".join([*COLUMNS, *SPECIAL_COLUMNS, *"_".join(_JARGON.values()).split()]).split("_")) - {"id"}
"""The words by which people name the terms of a trade."""


def spelling(text: Any) -> str:
    """A name in lower case, with an underscore between its words."""
    return "_".join(re.findall(r"[^\W_]+|[%#]", unicodedata.normalize("NFKC", str(text)).casefold()))


def squeezed(text: Any) -> str:
    """A name in lower case, with nothing between its words."""
    return spelling(text).replace("_", "")


def words_of(name: str) -> list[str]:
    """The words of a name, splitting camel case too."""
    return spelling(re.sub("(?<=[a-z])(?=[A-Z])", " ", name)).split("_")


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
        """Spellings of the required names. Only a row with one gets the slow test for a repeated header."""
        return frozenset(spelt for name in self.required for spelt in (name, name.title(), name.upper()))


BOOK = TableKind("book", column_named, REQUIRED)


def places_of(kind: TableKind, names: Sequence[str]) -> dict[str, int]:
    """Where each known column lies in a row."""
    places, has_barrier = {}, "barrier" in map(squeezed, names)
    for place, name in enumerate(names):
        column = kind.column_named(name)
        column = "level" if column == "barrier" and has_barrier and squeezed(name) == "level" else column
        if column and (first := places.setdefault(column, place)) != place:
            found = f"`{names[first]}` and `{name}`"
            raise ValueError(f"the header has two columns for `{column}`: {found}. Remove or rename one")
    for column in kind.required:
        if column not in places:
            others = (name for place, name in enumerate(names) if place not in places.values())
            alike = [name for name in others if column in (*resembled(name), spelling(name)[-2:])]
            raise ValueError(f"the header has no column `{column}`" + (f". Is it `{alike[0]}`?" if alike else ""))
    return places


def resembled(
    name: str, columns: Sequence[str] = (*COLUMNS, *SPECIAL_COLUMNS), jargon: Mapping[str, str] = _JARGON
) -> list[str]:
    """Every column that an unknown name may stand for, the likeliest first."""
    whole, apart = spelling(name), "_".join(words_of(name))
    if apart in _PHRASES:
        return _PHRASES[apart]
    anagrams = [column for column in columns if sorted(column) == sorted(whole) and len(whole) > 2]
    meanings = {word: column for column, words in jargon.items() for word in words.split()}
    words = [meanings.get(word, word) for word in (whole, *apart.split("_"))]
    # A name may contain a column's, as "dividend yield" does. `id` and `on` occur in too many names to count.
    contained = [word for word in words if word in columns and word not in ("id", "on")]
    misspelt = difflib.get_close_matches(whole, columns, 1, _ALIKE)
    # Only long words are checked for misspelling, since short ones look alike: "date" is not `rate` or `dates`.
    misspelt += [
        column for word in words if len(word) > 5 for column in difflib.get_close_matches(word, columns, 1, _WORD_ALIKE)
    ]
    return list(dict.fromkeys(anagrams + misspelt + contained))
