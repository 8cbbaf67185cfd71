"""From a trade's terms to a model and a payoff."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from jaxmc.book.reading.columns import COLUMNS
from jaxmc.core.checks import replaced
from jaxmc.exercise.contracts import American, Bermudan
from jaxmc.finance.models.base import Model
from jaxmc.finance.models.black_scholes import BlackScholes
from jaxmc.finance.models.cir import CIR
from jaxmc.finance.models.heston import Heston
from jaxmc.finance.models.merton import Merton
from jaxmc.finance.payoffs.asian import Asian
from jaxmc.finance.payoffs.barrier import Barrier
from jaxmc.finance.payoffs.base import Payoff
from jaxmc.finance.payoffs.caplet import Caplet
from jaxmc.finance.payoffs.digital import Digital
from jaxmc.finance.payoffs.european import European
from jaxmc.finance.payoffs.lookback import Lookback
from jaxmc.finance.payoffs.underlyings import Basket, BestOf, WorstOf

Terms = dict[str, Any]
"""A trade's values by column, defaults included. A value of None is left out."""

_MODELS = {"black_scholes": BlackScholes, "heston": Heston, "merton": Merton, "cir": CIR}
_PAYOFFS = {"european": European, "digital": Digital, "asian": Asian, "lookback": Lookback, "caplet": Caplet}
_UNDERLYINGS = {"basket": Basket, "best_of": BestOf, "worst_of": WorstOf}


@functools.cache
def arguments_of(model: str, payoff: str, has_barrier: bool) -> dict[str, Any]:
    """The columns that such a trade uses, each with its default, or with `...` if it has none."""
    arguments = _defaults(_MODELS[model]) | _defaults(_PAYOFFS[payoff]) | {"barrier": None, "steps": None}
    if "on" in arguments:
        arguments |= _defaults(Basket)
    if payoff in ("asian", "lookback"):
        arguments["strike"] = None  # It floats.
    return arguments | _defaults(Barrier) if has_barrier else arguments


def contract(terms: Terms) -> tuple[Model, Payoff]:
    """The numbers may be traced. With a `past_count`, `past` holds the average of so many fixings."""
    model = _built(_MODELS[terms["model"]], terms)
    on = _built(_UNDERLYINGS[terms["on"]], terms) if "on" in terms else None
    payoff = _built(_PAYOFFS[terms["payoff"]], terms | {"on": on})
    if "past_count" in terms:
        payoff = replaced(payoff, past_count=terms["past_count"])
    if "exercise" in terms:
        return model, American(payoff) if terms["exercise"] == "american" else Bermudan(payoff, terms["dates"])
    return model, _built(Barrier, terms, payoff, terms["barrier"]) if "barrier" in terms else payoff


@functools.cache
def _defaults(kind: type) -> dict[str, Any]:
    """The constructor's arguments that are columns."""
    parameters = inspect.signature(kind.__init__).parameters
    return {
        name: ... if parameter.default is parameter.empty else parameter.default
        for name, parameter in parameters.items()
        if name in COLUMNS and name != "payoff"
    }


def _built(kind: Callable[..., Any], terms: Terms, *leading: Any) -> Any:
    return kind(*leading, **{name: terms.get(name) for name in _defaults(kind)})
