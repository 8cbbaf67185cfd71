"""Paths with side branches, which leave the trunk at each exercise date and end at the next.

The mean of a function over the branches estimates its expectation given the trunk, under any model. That makes a
regression's targets, a hedge and the dual bound. Each array holds the trunks' paths, and then those of each branch.
"""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.integrand import LessControl
from jaxmc.core.numerics import sum_rows
from jaxmc.exercise.situation import Situation
from jaxmc.exercise.stopping import Opportunity, Stopped, StoppedOption
from jaxmc.finance.interval import Interval
from jaxmc.finance.paths import Paths, PathState


class StoppedPaths(Paths):
    payoff: Stopped

    def equivalent_form(self, dtype: Any = None) -> Any:
        return MirrorHedged(self)

    @property
    def equivalent_form_converges(self) -> bool:
        return True

    @property
    def prefers_equivalent_form(self) -> bool:
        return True

    @property
    def hedge_shape(self) -> None:
        """The rule's own values make a better hedge than any that is learned afresh."""

    def start(self, paths: int) -> PathState:
        """Today is no date, so there is nothing to observe."""
        state = self.scheme.start(paths)
        return PathState(state, self.payoff.start(self._market(state, self.edges[0])), None)

    def branched_start(self, paths: int) -> tuple[Any, Any]:
        """The model's state and the contract's memory, for so many trunks and branches in all."""
        return self.scheme.start(paths), self.payoff.opening(self.scheme, paths)[0]

    def thinned(self, stride: Any) -> Self:
        """With exercise only on every so many points of the grid."""
        is_kept = jnp.arange(len(self.calendar.is_date), dtype=np.int32) % stride == 0
        return replaced(self, calendar=self.calendar._replace(is_date=self.calendar.is_date & is_kept))

    def branched_step(
        self, state: Any, row: tuple[Interval, Opportunity], noise: Float[Array, "drivers copies paths"]
    ) -> tuple[Any, Situation]:
        """The state for the next step, and the situation at the end of this one."""
        (interval, today), (drivers, copies, size) = row, noise.shape
        before = self.scheme.ex_dividend(state[0], interval)
        after = hardware.stored(self.scheme.step(before, interval, noise.reshape(drivers, -1)))
        memory, situation = self.payoff.situation(state[1], self.scheme.market(after, interval), interval, today)
        memory = jax.tree.map(functools.partial(jnp.where, today.is_date), self.payoff.renewed(memory), memory)

        def rejoined(leaf: Array) -> Array:
            split = leaf.reshape(*leaf.shape[:-1], copies, size)
            return jnp.where(today.is_date, split[..., :1, :], split).reshape(leaf.shape)

        return jax.tree.map(rejoined, (after, memory)), situation


class MirrorHedged(LessControl):
    """The stopped amount less a martingale, which moves on each date by half of V(trunk) − V(its mirror image).

    V is the rule's value of the option. The two have the same law, so the mean stays however poor V is.
    """

    integrand: StoppedPaths

    def __init__(self, integrand: StoppedPaths) -> None:
        self.integrand = integrand

    @property
    def schedule(self) -> Any:
        return self.integrand.schedule

    @property
    def periods(self) -> int:
        return self.integrand.periods

    @property
    def ends_period(self) -> Bool[Array, " steps"]:
        return self.integrand.ends_period

    def start(self, paths: int) -> tuple[Any, Array, Array]:
        return self.integrand.branched_start(2 * paths), *self.integrand.payoff.standing(
            self.integrand.start(paths).memory
        )

    def step(self, state: tuple[Any, Array, Array], row: Any, noise: Array) -> tuple[Any, Array, Array]:
        (model, held, total), payoff, size = state, self.integrand.payoff, noise.shape[1]
        model, situation = self.integrand.branched_step(model, row, jnp.stack([noise, -noise], axis=1))

        def on_date() -> tuple[Array, Array]:
            assert payoff.rule is not None
            choice = payoff.choice(row[1], situation)
            own, mirrored = jnp.split(choice.value * situation.deflator, 2)
            stops, paid = choice.ends[:size], (choice.paid * situation.deflator)[:size]
            # The value of a rare event is far smaller than the errors of V.
            gain = jnp.where(payoff.rule.is_rare > 0, 0, (own - mirrored) / 2)
            return jnp.where(stops, 0, held), total + held * (jnp.where(stops, own, paid) - gain)

        return model, *lax.cond(row[1].is_date, on_date, lambda: (held, total))

    def finish(self, state: tuple[Any, Array, Array]) -> Float[Array, " paths"]:
        (model, _), held, total = state
        market = self.integrand.final_market(jax.tree.map(lambda x: x[..., : len(held)], model))
        amount = total
        if isinstance(payoff := self.integrand.payoff, StoppedOption):  # With a maturity of 0 there was no date.
            amount += held * payoff.payoff.settle(None, market, None)
        return jnp.where(jnp.isnan(sum_rows(market.spots)), jnp.nan, amount)
