"""A book's trades as the contracts of one netting set."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.api.exposure.values.views import OnAssets, SomeAssets, script_on
from jaxmc.book.netting.members import SetError, listing
from jaxmc.book.netting.model import JointModel
from jaxmc.book.netting.times import DAY
from jaxmc.book.payments import discount_of
from jaxmc.book.reading.contracts import Terms, last_time, model_of, payoff_of
from jaxmc.book.reading.trades import Trade
from jaxmc.book.structures import Structure, as_working_type
from jaxmc.core.checks import replaced
from jaxmc.exercise.contracts import EarlyExercise
from jaxmc.finance.models.base import Model
from jaxmc.finance.payoffs.base import Payoff
from jaxmc.finance.payoffs.digital import Digital
from jaxmc.finance.payoffs.european import European
from jaxmc.finance.payoffs.swaps import Swap
from jaxmc.finance.payoffs.underlyings import Asset
from jaxmc.finance.scripts.flows import ScriptFlows
from jaxmc.finance.scripts.routines import MarketKind

# Under a random rate, a lag is still discounted on today's curve. That is sound only for the days of settlement.
_LONGEST_HYBRID_LAG = 31 * DAY


class NettedContract(NamedTuple):
    """`cleared` is given if payments lag. For each of some times, it says up to when all that fell due is paid."""

    contract: Payoff
    quantity: float
    cleared: Callable[[np.ndarray], np.ndarray] | None = None


def end_of(trade: Trade) -> float:
    """The time of its last payment."""
    dues = [time for time, _ in trade.standing.dues]
    return max(dues + ([] if trade.standing.has_ended else [last_time(trade.terms) + trade.lag]), default=0.0)


def built_model(terms: Terms) -> Model:
    return model_of(_with_numbers(terms))


def size_of_contract(trade: Trade) -> float:
    return trade.quantity * (discount_of(trade.terms, trade.lag)[0] if trade.lag else 1)


def holdings_of(trade: Trade, joint: JointModel, nodes: Sequence[float]) -> Iterator[NettedContract]:
    """What is left of it, and each payment that is known. `nodes` are all the times at which the set is valued."""
    for time, amount in trade.standing.dues:
        if time > 0:  # A swap's period that has been fixed is a known payment, and has a closed form.
            yield NettedContract(
                Swap(0.0, [time - 1 - time // 1, time], fixing=1 / (1 + time // 1)), trade.quantity * amount
            )
    if trade.standing.has_ended:
        return
    if joint.is_hybrid and trade.lag > _LONGEST_HYBRID_LAG:
        raise SetError(f"{listing([trade])} is paid over a month late, which the set's random rate does not allow")
    maturity, names = trade.terms["maturity"], joint.names_of(trade)
    # A closed form is worth nothing from the maturity on, though the payment may still be owed.
    is_owed = bool(trade.lag) and any(maturity - DAY / 2 < time < maturity + trade.lag for time in nodes)
    contract = contract_on(trade, tuple(map(joint.names.index, names)), len(joint.names), joint, is_owed)
    yield NettedContract(contract, size_of_contract(trade), functools.partial(_cleared, trade) if trade.lag else None)


def contract_on(trade: Trade, rows: tuple[int, ...], assets: int, joint: JointModel, is_owed: bool = False) -> Payoff:
    """For a model of so many assets, of which the trade's are those `rows`."""
    if trade.standing.periods is not None:
        return trade.standing.periods
    if trade.terms["payoff"] == "swaption":
        return payoff_of(trade.terms)
    terms = _with_numbers(trade.terms)
    payoff: Any = payoff_of(terms)
    is_whole = rows == tuple(range(assets))
    if assets and not rows and _reads_spots(payoff):
        raise SetError(f"{listing([trade])} reads the short rate itself, which a model of assets does not show")
    if isinstance(payoff, ScriptFlows):
        return script_on(payoff, rows, MarketKind(assets, True, True, joint.is_hybrid)) if assets else payoff
    if isinstance(payoff, EarlyExercise):
        return payoff if is_whole else replaced(payoff, payoff=_written_on(payoff.payoff, rows))
    has_closed_form = isinstance(payoff, European | Digital) and joint.family == "black_scholes"
    if has_closed_form and payoff.on is None and not (is_owed or joint.is_hybrid):
        return payoff if is_whole else _written_on(payoff, rows)
    if is_whole and not (is_owed and has_closed_form):
        return payoff
    return OnAssets(payoff.as_cash_flows().bind(model_of(terms).as_dynamics()), rows)


def _with_numbers(terms: Terms) -> Terms:
    structure = Structure.of(terms)
    return dict(structure.fixed) | jax.tree.map(as_working_type, structure.numbers(terms))


def _written_on(option: Any, rows: tuple[int, ...]) -> Any:
    return replaced(option, on=Asset(rows[0]) if option.on is None else SomeAssets(option.on, rows))


def _reads_spots(payoff: Payoff) -> bool:
    if not isinstance(payoff, ScriptFlows):
        return True
    return any(own.operation == "spot" for routine in payoff.listing.routines for own in routine.instructions)


def _cleared(trade: Trade, times: np.ndarray) -> np.ndarray:
    """Negative if nothing has been paid."""
    if trade.delay is None:
        return times - trade.lag + 1e-9
    (dating, days), maturity = trade.delay, trade.terms["maturity"]
    fixings = DAY * np.arange(round(maturity / DAY) + 1)
    count = np.searchsorted(dating.later(fixings, days), times + 1e-9, "right")
    return np.minimum(DAY * (count - 0.5), times)
