"""From a trade's terms to a model and a payoff."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

from jaxmc.book.reading.columns import (
    COLUMNS,
    OF_HYBRIDS,
    OF_QUANTOS,
    OF_VARIANCE,
    RATE_PAYOFFS,
    SHORT_RATE_MODELS,
    SPECIAL_COLUMNS,
    column_named,
)
from jaxmc.core.checks import replaced
from jaxmc.core.errors import ArgumentError, worded
from jaxmc.exercise.contracts import American, Bermudan
from jaxmc.finance.models.base import Model
from jaxmc.finance.models.black_scholes import BlackScholes
from jaxmc.finance.models.cir import CIR
from jaxmc.finance.models.heston import Heston
from jaxmc.finance.models.merton import Merton
from jaxmc.finance.models.quanto import Quanto
from jaxmc.finance.models.rates.hull_white import HullWhite
from jaxmc.finance.models.refitted_vol import RefittedLocalVol
from jaxmc.finance.models.rough.bergomi import RoughBergomi
from jaxmc.finance.models.stochastic_local.model import StochasticLocalVol
from jaxmc.finance.models.stochastic_vol.bates import Bates
from jaxmc.finance.payoffs.asian import Asian
from jaxmc.finance.payoffs.autocallable import Autocallable
from jaxmc.finance.payoffs.barrier import Barrier
from jaxmc.finance.payoffs.base import Payoff
from jaxmc.finance.payoffs.caplet import Caplet
from jaxmc.finance.payoffs.cliquet import Cliquet
from jaxmc.finance.payoffs.digital import Digital
from jaxmc.finance.payoffs.european import European
from jaxmc.finance.payoffs.lookback import Lookback
from jaxmc.finance.payoffs.swaps import Swap, Swaption
from jaxmc.finance.payoffs.touch import Touch
from jaxmc.finance.payoffs.underlyings import FIRST_ASSET, Asset, Basket, BestOf, Underlying, WorstOf
from jaxmc.finance.scripts.routines import MarketKind

Terms = dict[str, Any]
"""A trade's values by column, defaults included. A value of None is left out."""

SCRIPT = "script"
"""The `payoff` of every scripted trade. Its term `script` has the bound contract, and `horizon` its last time."""

_MODELS = {"black_scholes": BlackScholes, "heston": Heston, "merton": Merton, "cir": CIR, "local_vol": RefittedLocalVol}
# A stochastic-local volatility has the columns of the Heston model that its leverage scales.
_MODELS |= {"bates": Bates, "rough_bergomi": RoughBergomi, "stochastic_local_vol": Heston, "hull_white": HullWhite}
# The fields that have these columns. In a quanto, `rate` is that of the payments, as it is in any other trade.
_OF_HULL_WHITE = {"rate": "rate", "reversion": "reversion", "rate_vol": "vol"}
_OF_QUANTO = {"rate": "rate", "fx_vol": "fx_vol", "fx_correlation": "correlation"}
_OF_ASSETS = "spot", "vol", "dividend", *OF_VARIANCE
_FROM_MARKETS = "cash_dividends", "leverage"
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
    if model == "hull_white":
        return dict.fromkeys(_OF_HULL_WHITE, ...)
    return _defaults(_MODELS[model])


def refuse_wrappers(model: str, is_hybrid: bool, is_quanto: bool) -> None:
    """Raises `ArgumentError` if the model cannot have a random rate, or be a quanto."""
    if is_hybrid and (is_quanto or model in (*SHORT_RATE_MODELS, "rough_bergomi", "stochastic_local_vol")):
        found = "got a quanto" if is_quanto else f"got {model}"
        raise ArgumentError("rate_model", "needs black_scholes, heston, merton or bates, in one currency", found)
    if is_quanto and model in (*SHORT_RATE_MODELS, "rough_bergomi"):
        raise ArgumentError("model", "must be one that a quanto can have", f"got {model}")


def has_random_rates(terms: Terms) -> bool:
    return terms["model"] in SHORT_RATE_MODELS or "rate_model" in terms


@functools.cache
def arguments_of(model: str, payoff: str, has_barrier: bool) -> dict[str, Any]:
    """Like `model_arguments`, for a whole trade."""
    barrier = {"barrier": None} if payoff in _OPTIONS else {}
    arguments = model_arguments(model) | _payoff_arguments(payoff) | barrier | {"steps": None}
    if "on" in arguments:
        arguments["weights"] = None
    if "dividend" in arguments:
        arguments |= dict.fromkeys(["repo", *OF_HYBRIDS, *OF_QUANTOS])
    if payoff in ("asian", "lookback"):
        arguments["strike"] = None  # Without one, the strike floats.
    if barrier and has_barrier:
        arguments |= {column: default for column, default in _defaults(Barrier).items() if column != "level"}
    return arguments


def takes_notional(payoff: str) -> bool:
    """Whether the payoff has a `notional` argument. For any other payoff, that column scales the position."""
    return "notional" in _payoff_arguments(payoff)


def market_kind(terms: Terms, assets: int) -> MarketKind:
    """As `Script.bind` would find it. A script is bound before its model is built, to learn how much curve it needs."""
    return MarketKind(assets, terms["model"] not in SHORT_RATE_MODELS, True, has_random_rates(terms))


def spot_column(model: str) -> str | None:
    """That which a script reads as `spot(0)`, if there is one."""
    return next((column for column in ("spot", "r0") if column in model_arguments(model)), None)


def last_time(terms: Terms) -> float:
    """Until which the contract itself reads the zero curve."""
    return terms["horizon" if "horizon" in terms else "maturity"]


def assets_of(terms: Terms) -> int:
    lists = (terms.get(column) for column in ("spot", "vol", "dividend", "correlation", *OF_VARIANCE))
    return max((len(value) for value in lists if isinstance(value, tuple)), default=1)


@functools.cache
def model_columns(model: str) -> tuple[str, ...]:
    """All the terms that make a trade's model, and none that makes its payoff."""
    return tuple(dict.fromkeys(["model", *model_arguments(model), *OF_HYBRIDS, *OF_QUANTOS, *_FROM_MARKETS]))


def contract(terms: Terms) -> tuple[Model, Payoff]:
    """The numbers may be traced."""
    return model_of(terms), payoff_of(terms)


def model_of(terms: Terms) -> Model:
    if "fx_vol" in terms:
        own = {column: term for column, term in terms.items() if column != "fx_vol"}
        return _wrapper(Quanto, _OF_QUANTO, terms, model_of(own | {"rate": terms["foreign_rate"]}))
    if terms["model"] == "hull_white":
        return _wrapper(HullWhite, _OF_HULL_WHITE, terms)
    if "rate_model" in terms:
        terms = terms | {"rate": _wrapper(HullWhite, _OF_HULL_WHITE, terms)}
    keywords = {name: terms[name] for name in ("cash_dividends", "rate_correlation") if name in terms}
    model = _built(_MODELS[terms["model"]], terms, **keywords)
    return StochasticLocalVol(model, terms["leverage"]) if "leverage" in terms else model


def field_of(model: Any, column: str) -> Any:
    """Where `model_of` put a term, in a model or in a tree of derivatives that is shaped like one."""
    model = model.as_given()
    if isinstance(model, Quanto):
        own = "rate" if column == "foreign_rate" else column
        return getattr(model, _OF_QUANTO[column]) if column in _OF_QUANTO else field_of(model.model, own)
    if isinstance(model, StochasticLocalVol) and column != "leverage":
        return field_of(model.heston, column)
    rates = model if isinstance(model, HullWhite) else getattr(model, "rate", None)
    if isinstance(rates, HullWhite) and column in _OF_HULL_WHITE:
        return getattr(rates, _OF_HULL_WHITE[column])
    return getattr(model, column)


def _wrapper(kind: Callable[..., Any], fields: dict[str, str], terms: Terms, *leading: Any) -> Any:
    with named_as(fields):
        return kind(*leading, **{field: terms[column] for column, field in fields.items()})


@contextlib.contextmanager
def named_as(arguments: dict[str, str]) -> Iterator[None]:
    """A bad one of those arguments is put down to the column that it is listed under."""
    try:
        yield
    except ArgumentError as error:
        column = next((column for column, own in arguments.items() if own == error.argument), error.argument)
        raise ArgumentError(column, error.requirement, error.found, error.advice, error.shape) from None


def payoff_of(terms: Terms) -> Payoff:
    """With a `past_count`, `past` holds the average of so many fixings or returns."""
    if (name := terms["payoff"]) == SCRIPT:
        return terms["script"]
    if name == "swaption":
        with named_as({"exercise_dates": "exercise"}):
            return Swaption(Swap(terms["fixed_rate"], terms["periods"], terms["kind"]), terms["exercise_dates"])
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
    found, advice = error.found, "Use caplet" if column == "payoff" and terms["model"] in SHORT_RATE_MODELS else ""
    if error.shape is not None and len(error.shape) == 1:
        found = f"got a list of {error.shape[0]}"
        advice = "Only black_scholes or heston takes several assets" if column in _OF_ASSETS else ""
    return column, worded(column, error.requirement, found, advice)


def _payoff_arguments(payoff: str) -> dict[str, Any]:
    return {} if payoff in (SCRIPT, *RATE_PAYOFFS) else _defaults(_PAYOFFS[payoff])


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
