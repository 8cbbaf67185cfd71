"""From a trade's terms to a model and a payoff."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from jaxmc.book.reading.columns import COLUMNS, SPECIAL_COLUMNS, column_named
from jaxmc.core.checks import replaced
from jaxmc.core.errors import ArgumentError, worded
from jaxmc.exercise.contracts import American, Bermudan
from jaxmc.finance.models.base import Model
from jaxmc.finance.models.black_scholes import BlackScholes
from jaxmc.finance.models.cir import CIR
from jaxmc.finance.models.equity import EquityModel
from jaxmc.finance.models.heston import Heston
from jaxmc.finance.models.merton import Merton
from jaxmc.finance.models.refitted_vol import RefittedLocalVol
from jaxmc.finance.payoffs.asian import Asian
from jaxmc.finance.payoffs.autocallable import Autocallable
from jaxmc.finance.payoffs.barrier import Barrier
from jaxmc.finance.payoffs.base import Payoff
from jaxmc.finance.payoffs.caplet import Caplet
from jaxmc.finance.payoffs.cliquet import Cliquet
from jaxmc.finance.payoffs.digital import Digital
from jaxmc.finance.payoffs.european import European
from jaxmc.finance.payoffs.lookback import Lookback
from jaxmc.finance.payoffs.touch import Touch
from jaxmc.finance.payoffs.underlyings import FIRST_ASSET, Asset, Basket, BestOf, Underlying, WorstOf
from jaxmc.finance.scripts.routines import MarketKind

Terms = dict[str, Any]
"""A trade's values by column, defaults included. A value of None is left out."""

SCRIPT = "script"
"""The `payoff` of every scripted trade. Its term `script` has the bound contract, and `horizon` its last time."""

_MODELS = {"black_scholes": BlackScholes, "heston": Heston, "merton": Merton, "cir": CIR, "local_vol": RefittedLocalVol}
_OPTIONS = {"european": European, "digital": Digital, "asian": Asian, "lookback": Lookback, "caplet": Caplet}
_PAYOFFS = _OPTIONS | {"autocallable": Autocallable, "cliquet": Cliquet, "touch": Touch}
_UNDERLYINGS = {"basket": Basket, "best_of": BestOf, "worst_of": WorstOf}
# Terms that no constructor takes, and the fields that they set.
_FIELDS = {
    ("asian", "past_count"): "past_count",
    ("autocallable", "delays"): "_delays",
    ("cliquet", "past_count"): "_past_weight",
    ("touch", "origin"): "_today",
}


@functools.cache
def model_arguments(model: str) -> dict[str, Any]:
    """The columns that a model uses, each with its default, or with `...` if it has none."""
    return _defaults(_MODELS[model])


@functools.cache
def arguments_of(model: str, payoff: str, has_barrier: bool) -> dict[str, Any]:
    """Like `model_arguments`, for a whole trade."""
    barrier = {"barrier": None} if payoff in _OPTIONS else {}
    arguments = model_arguments(model) | _payoff_arguments(payoff) | barrier | {"steps": None}
    if "on" in arguments:
        arguments["weights"] = None
    if "dividend" in arguments:
        arguments["repo"] = None
    if payoff in ("asian", "lookback"):
        arguments["strike"] = None  # Without one, the strike floats.
    if barrier and has_barrier:
        arguments |= {column: default for column, default in _defaults(Barrier).items() if column != "level"}
    return arguments


def takes_notional(payoff: str) -> bool:
    """Whether the payoff has a `notional` argument. For any other payoff, that column scales the position."""
    return "notional" in _payoff_arguments(payoff)


def market_kind(model: str, assets: int) -> MarketKind:
    """As `Script.bind` would find it. A script is bound before its model is built, to learn how much curve it needs."""
    is_equity = issubclass(_MODELS[model], EquityModel)
    return MarketKind(assets, has_positive_spots=is_equity, has_bonds=True, has_random_rates=not is_equity)


def spot_column(model: str) -> str:
    """That which a script reads as `spot(0)`."""
    return "spot" if "spot" in model_arguments(model) else "r0"


def last_time(terms: Terms) -> float:
    """Until which the contract itself reads the zero curve."""
    return terms["horizon" if "horizon" in terms else "maturity"]


def assets_of(terms: Terms) -> int:
    lists = (terms.get(column) for column in ("spot", "vol", "dividend", "correlation"))
    return max((len(value) for value in lists if isinstance(value, tuple)), default=1)


@functools.cache
def model_columns(model: str) -> tuple[str, ...]:
    """All the terms that make a trade's model, and none that makes its payoff."""
    return "model", *model_arguments(model), "cash_dividends"


def contract(terms: Terms) -> tuple[Model, Payoff]:
    """The numbers may be traced."""
    return model_of(terms), payoff_of(terms)


def model_of(terms: Terms) -> Model:
    cash = {"cash_dividends": terms["cash_dividends"]} if "cash_dividends" in terms else {}
    return _built(_MODELS[terms["model"]], terms, **cash)


def payoff_of(terms: Terms) -> Payoff:
    """With a `past_count`, `past` holds the average of so many fixings or returns."""
    if (name := terms["payoff"]) == SCRIPT:
        return terms["script"]
    on = underlying_of(terms) if "on" in terms else None
    payoff = _built(_PAYOFFS[name], terms | {"on": on, "knocked_in": terms.get("knocked_in", 0) != 0})
    payoff = replaced(payoff, **{_FIELDS[name, term]: terms[term] for term in terms if (name, term) in _FIELDS})
    if "exercise" in terms:
        return American(payoff) if terms["exercise"] == "american" else Bermudan(payoff, terms["dates"])
    return _built(Barrier, terms | {"level": terms["barrier"]}, payoff) if "barrier" in terms else payoff


def underlying_of(terms: Terms) -> Underlying:
    is_note = terms["payoff"] not in (*_OPTIONS, "touch")
    if "on" not in terms:
        return WorstOf(None) if terms["payoff"] == "autocallable" else Asset(0) if is_note else FIRST_ASSET
    # A note takes `reference` itself and passes it to its underlying, which must not get it twice.
    return _built(_UNDERLYINGS[terms["on"]], terms | {"reference": None} if is_note else terms)


def explained(error: ArgumentError, terms: Terms) -> tuple[str, str]:
    """The column and the cause. A book has columns and words where Python has arguments and classes."""
    is_special = error.argument in SPECIAL_COLUMNS and "barrier" not in terms
    column = error.argument if is_special else column_named(error.argument) or "payoff"
    if column == "on":
        return column, worded(column, f"must be basket, best_of or worst_of for a model of {assets_of(terms)} assets")
    found, advice = error.found, "Use caplet" if (column, terms["model"]) == ("payoff", "cir") else ""
    if error.shape is not None and len(error.shape) == 1:
        found = f"got a list of {error.shape[0]}"
        advice = "Only black_scholes or heston takes several assets" if column in ("spot", "vol", "dividend") else ""
    return column, worded(column, error.requirement, found, advice)


def _payoff_arguments(payoff: str) -> dict[str, Any]:
    return {} if payoff == SCRIPT else _defaults(_PAYOFFS[payoff])


@functools.cache
def _defaults(kind: type) -> dict[str, Any]:
    """The constructor's arguments that are columns."""
    parameters = inspect.signature(kind.__init__).parameters
    return {
        name: ... if parameter.default is parameter.empty else parameter.default
        for name, parameter in parameters.items()
        if name in COLUMNS + SPECIAL_COLUMNS and name != "payoff" and parameter.kind is not parameter.KEYWORD_ONLY
    }


def _built(kind: Callable[..., Any], terms: Terms, *leading: Any, **others: Any) -> Any:
    return kind(*leading, **{name: terms.get(name) for name in _defaults(kind)}, **others)
