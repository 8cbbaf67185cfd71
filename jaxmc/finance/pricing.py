"""The problem of pricing a payoff under a model: whether they fit, and on what time grid."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmc.core.checks import Check, as_count, require_instance, unchecked
from jaxmc.core.errors import ArgumentError
from jaxmc.core.integrand import MAX_DIM, ErrorHints, Problem
from jaxmc.finance.grid import Dates, Grid, count_steps, merge_dates
from jaxmc.finance.models.base import Dynamics, Interval, Model
from jaxmc.finance.models.custom import model_name
from jaxmc.finance.models.traits import Bridged, Differentiable, law_hints
from jaxmc.finance.paths import Paths
from jaxmc.finance.payoffs.base import CashFlows, Payoff, cash_flows_of
from jaxmc.finance.payoffs.traits import amount_hints, monitoring, smoothing

# For a model with exact transitions, when its bridge only approximates what the payoff watches.
_MONITORING_STEPS = 128


class Pricing(Problem):
    model: Dynamics
    payoff: CashFlows
    steps: Dates | None
    """None if there is no time-step bias."""
    steps_chosen: bool = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)

    def __init__(self, model: Model, payoff: Payoff, steps: int | None) -> None:
        require_instance("model", model, Model, "a model such as jaxmc.BlackScholes(...)")
        payoff = cash_flows_of(payoff)
        steps = None if steps is None else as_count("steps", steps, 1, MAX_DIM)
        self.model = model.as_dynamics()
        self.payoff = payoff.bind(self.model)
        if self._monitors and not isinstance(self.model, Bridged):
            raise ArgumentError("dates", "must be given", f"{model_name(self.model)} has no path between dates")
        default = self.model.default_steps or self._steps_to_monitor
        self.steps = Dates("steps", steps or default) if default else None
        self.steps_chosen = steps is not None
        self.shape = count_steps(self._schedules), self.model.drivers + monitoring(payoff).bridge_drivers
        if self.shape[0] * self.shape[1] > MAX_DIM:
            raise ArgumentError(
                "steps",
                f"and the payoff's dates, times the model's drivers, must come to at most {MAX_DIM:,} normals a path",
                f"got {self.shape[0]:,} × {self.shape[1]:,}",
            )

    def checks(self) -> Iterator[Check]:
        yield from self.model.checks()
        yield from self.payoff.checks()
        if self.steps is not None:
            yield from self.model.step_checks(len(self.steps), self.payoff.maturity, self.steps_chosen)

    @property
    def model_discontinuity(self) -> str | None:
        if isinstance(self.model, Differentiable):
            return self.model.discontinuity
        return "the model does not say whether its paths jump"

    @property
    def obstacle_to_derivatives(self) -> str | None:
        if cause := self.model_discontinuity:
            remedy = "Take a central difference of prices instead, with the same key on both sides"
        elif cause := smoothing(self.payoff).discontinuity:
            remedy = "Use jaxmc.greeks instead, or a central difference of prices with the same key on both sides"
        else:
            return None
        return f"{cause}, and a derivative taken path by path misses jumps. {remedy}."

    @property
    def grid(self) -> Grid:
        return merge_dates(self._schedules, self.payoff.maturity)

    def integrand(self) -> Paths:
        return self.on(self.grid)

    def on(self, grid: Grid) -> Paths:
        model, payoff = self.model, self.payoff
        looks = sum((grid.marks(dates, payoff.maturity) for dates in payoff.schedules()), self._monitors)
        intervals, calendar = Interval.between(grid.times, jnp.asarray(looks > 0)), payoff.calendar(grid)
        intervals = intervals._replace(terms=model.terms(intervals))
        return Paths(
            model=model,
            constants=model.constants(),
            payoff=payoff,
            calendar=calendar,
            intervals=intervals,
            hints=self._hints(calendar),
            drivers=self.shape[1],
        )

    def _hints(self, calendar: Any) -> ErrorHints:
        law, amount, maturity = law_hints(self.model), amount_hints(self.payoff), self.payoff.maturity
        today = self.model.market(self.model.start(1), Interval.empty())
        return ErrorHints(
            may_jump=smoothing(self.payoff).may_jump or law.has_jumps,
            cancellation=amount.cancellation(today),
            is_deterministic=law.is_deterministic | (maturity == 0) | amount.is_decided(today, calendar),
            has_infinite_variance=law.has_infinite_variance(maturity) & amount.is_unbounded,
        )

    @property
    def _monitors(self) -> int:
        return monitoring(self.payoff).continuous_monitors

    @property
    def _steps_to_monitor(self) -> int | None:
        """None if the payoff sees exactly what it should over steps of any length."""
        is_alone = self._monitors == 1 and self.model.assets == 1 and not self.payoff.underlying.reduces_assets
        is_exact = is_alone and isinstance(self.model, Bridged) and self.model.has_exact_bridge
        return None if is_exact or not self._monitors else _MONITORING_STEPS

    @property
    def _schedules(self) -> list[Dates]:
        model = self.model
        times = model.bridge_times() if self._monitors and isinstance(model, Bridged) else (), model.mandatory_times()
        knots = [
            unchecked(Dates, times=leaf.reshape(-1), used=None, count=None, name="times")
            for leaf in jax.tree.leaves(times)
        ]
        return self.payoff.schedules() + ([] if self.steps is None else [self.steps]) + knots
