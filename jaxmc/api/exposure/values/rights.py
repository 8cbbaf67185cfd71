"""Trades with rights, as contracts that follow a learned rule."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float

from jaxmc.api.early_exercise import simulate_exercise, under_rules
from jaxmc.api.exposure.values.reading import RegressedTrade
from jaxmc.api.settings import Settings
from jaxmc.core.checks import replaced
from jaxmc.core.dual import array_library
from jaxmc.core.tracing import to_host
from jaxmc.exercise.contracts import American
from jaxmc.exercise.stopping import Stopped
from jaxmc.finance.grid import Dates
from jaxmc.finance.models.base import Model
from jaxmc.sampling.proposals.sobol import Sobol

# The run under a rule only has to show how much that rule loses.
_PATHS = 1 << 14


class LearnedRule(NamedTuple):
    """`perturbed` follows the rule as far off as it may be, and `loss` is about how much value the rule gives up."""

    contract: Any
    stopped: Stopped
    perturbed: Stopped
    loss: Float[Array, ""]

    @classmethod
    def of(cls, model: Model, contract: Any, steps: int | None, key: Array, throw: bool) -> Self:
        settings = Settings(_PATHS, None, None, None, False, throw, None)
        simulation = simulate_exercise(model, contract, steps, Sobol(), key, settings)
        (stopped, perturbed), result = to_host(under_rules(simulation)), to_host(simulation.result)
        assert result.bounds is not None
        return cls(contract, stopped, perturbed, result.stderr + abs(result.value - result.bounds.lower.value))

    def on(self, nodes: np.ndarray) -> Self:
        """An American runs as a Bermudan that has the nodes among its dates. Half as many others show that error."""
        if not isinstance(self.contract, American):
            return self
        times = vars(self.stopped)["dates"].times
        xp, every_other = array_library(times), np.minimum(np.arange(len(times)) | 1, len(times) - 1)
        nodes = xp.minimum(nodes.astype(times.dtype), times[-1])
        stopped, perturbed = (
            replaced(own, dates=Dates.of_knots(xp.sort(xp.concatenate([dates, nodes])))[0])
            for own, dates in ((self.stopped, times), (self.perturbed, times[every_other]))
        )
        return self._replace(stopped=stopped, perturbed=perturbed)


def following(trade: RegressedTrade, other: Stopped, *fields: str) -> RegressedTrade:
    """The trade with those fields of another rule's contract, where it has them."""
    own = {name: value for name, value in vars(other).items() if name in ("is_taken_today", *fields)}
    return trade._replace(payoff=replaced(trade.payoff, **own))
