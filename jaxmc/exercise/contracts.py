"""The right to take a European's amount early."""

from collections.abc import Iterator
from typing import NoReturn

import equinox as eqx

from jaxmc.core.checks import Check, Checked, Numbers, require_instance
from jaxmc.core.errors import ArgumentError
from jaxmc.exercise.policy import Policy
from jaxmc.exercise.regression import Regression
from jaxmc.finance.grid import Dates
from jaxmc.finance.payoffs.base import Payoff, refuse_rights
from jaxmc.finance.payoffs.european import European
from jaxmc.finance.payoffs.swaps import Swaption
from jaxmc.finance.scripts.flows import ScriptFlows
from jaxmc.finance.scripts.script import Script


class EarlyExercise(Payoff, Checked):
    payoff: eqx.AbstractVar[European]
    dates: eqx.AbstractVar[Dates | None]
    policy: eqx.AbstractVar[Policy | Regression | None]

    def checks(self) -> Iterator[Check]:
        if self.dates is not None:
            yield from self.dates.checks(self.payoff.maturity)

    def as_cash_flows(self) -> NoReturn:
        refuse_rights(type(self).__name__)


class Bermudan(EarlyExercise):
    """Pays the European's amount on whichever one of the dates the holder chooses, or else at its maturity.

    The result's `bounds` hold the value under a learned rule, which is its `policy`, and the dual upper bound. Its
    `stderr` and `interval` cover both.

    Args:
        payoff: a `European`, on any underlying.
        dates: a count n, for the times T/n, 2T/n … T, or a list of times, which may begin with 0.
        policy: a result's `policy`, to use as it is; or a `Regression`, to learn one by features of your own.

    Example:
        >>> import jax, jaxmc as mc
        >>> put = mc.Bermudan(mc.European(40.0, 1.0, "put"), dates=50)
        >>> result = mc.price(mc.BlackScholes(36.0, 0.2, 0.06), put, key=jax.random.key(0))
        >>> f"{result.bounds.lower.value:.2f} {result.bounds.upper.value:.2f}"
        '4.48 4.48'
    """

    payoff: European
    dates: Dates
    policy: Policy | Regression | None

    def __init__(self, payoff: European, dates: int | Numbers, *, policy: Policy | Regression | None = None) -> None:
        self.payoff, self.dates, self.policy = _exercisable(payoff), Dates("dates", dates), _as_policy(policy)


class American(EarlyExercise):
    """Pays the European's amount at whatever time the holder chooses, from today up to its maturity.

    The value is extrapolated from those of three Bermudans, and its error covers the bias that is left. Given
    `steps`, it is that of exercise today or after any step. The arguments and the result are as for `Bermudan`.

    Example:
        >>> import jax, jaxmc as mc
        >>> put = mc.American(mc.European(40.0, 1.0, "put"))
        >>> f"{mc.price(mc.BlackScholes(44.0, 0.2, 0.06), put, key=jax.random.key(0)).value:.2f}"
        '1.11'
    """

    payoff: European
    policy: Policy | Regression | None

    def __init__(self, payoff: European, *, policy: Policy | Regression | None = None) -> None:
        self.payoff, self.policy = _exercisable(payoff), _as_policy(policy)

    @property
    def dates(self) -> None:
        return None


def has_rights(payoff: object) -> bool:
    return isinstance(payoff, EarlyExercise) or (
        isinstance(payoff, Script | ScriptFlows | Swaption) and payoff.has_rights
    )


def _exercisable(payoff: object) -> European:
    if not isinstance(payoff, European):
        found = f"got {type(payoff).__name__}"
        raise ArgumentError("payoff", "must be a European, the one contract that can be exercised early", found)
    if payoff.strikes is not None:
        found, advice = f"got {len(payoff.strikes)}", "Each needs its own rule of exercise: use jax.vmap or a loop"
        raise ArgumentError("strike", "must be one number where exercise is early", found, advice)
    return payoff


def _as_policy(policy: Policy | Regression | None) -> Policy | Regression | None:
    if policy is not None and not isinstance(policy, Regression):
        require_instance("policy", policy, Policy, "None, the `policy` of a result, or a jaxmc.Regression")
    return policy
