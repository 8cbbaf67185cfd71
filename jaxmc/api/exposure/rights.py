"""Trades with rights, as contracts that follow a learned rule."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float

from jaxmc.api.early_exercise import simulate_exercise, under_rules
from jaxmc.api.exposure.reading import RegressedTrade
from jaxmc.api.settings import Settings
from jaxmc.core.checks import replaced
from jaxmc.core.tracing import to_host
from jaxmc.exercise.contracts import American
from jaxmc.exercise.stopping import Stopped
from jaxmc.finance.models.base import Model
from jaxmc.sampling.proposals.sobol import Sobol

# The run under a rule only has to show how much that rule loses.
_PATHS = 1 << 14


class LearnedRule(NamedTuple):
    """`perturbed` follows the rule as far off as it may be, and `loss` is about how much value the rule gives up."""

    stopped: Stopped
    perturbed: Stopped
    loss: Float[Array, ""]

    @classmethod
    def of(cls, model: Model, contract: Any, steps: int | None, key: Array, throw: bool) -> Self:
        settings = Settings(_PATHS, None, None, None, False, throw, None)
        simulation = simulate_exercise(model, contract, steps, Sobol(), key, settings)
        (stopped, perturbed), result = to_host(under_rules(simulation)), to_host(simulation.result)
        if isinstance(contract, American):  # It runs as a Bermudan, whose error half as many dates show.
            dates: Any = vars(stopped)["dates"]
            every_other = np.minimum(np.arange(len(dates)) | 1, len(dates) - 1)
            perturbed = replaced(perturbed, dates=replaced(dates, times=dates.times[every_other]))
        assert result.bounds is not None
        return cls(stopped, perturbed, result.stderr + abs(result.value - result.bounds.lower.value))


def following(trade: RegressedTrade, other: Stopped, *fields: str) -> RegressedTrade:
    """The trade with those fields of another rule's contract, where it has them."""
    own = {name: value for name, value in vars(other).items() if name in ("is_taken_today", *fields)}
    return trade._replace(payoff=replaced(trade.payoff, **own))
