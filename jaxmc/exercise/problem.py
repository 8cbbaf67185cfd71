"""The problem of pricing under an exercise rule: its grids, and the rule on each."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.checks import known, replaced, unchecked
from jaxmc.core.integrand import MAX_DIM
from jaxmc.core.ladder import Ladder
from jaxmc.core.numerics import take_rows
from jaxmc.core.programs import host_stage
from jaxmc.exercise.branching import StoppedPaths
from jaxmc.exercise.contracts import EarlyExercise
from jaxmc.exercise.policy import Rule
from jaxmc.exercise.scripted import StoppedScript
from jaxmc.exercise.situation import Situation
from jaxmc.exercise.stopping import Stopped, StoppedOption
from jaxmc.exercise.swaption import StoppedSwaption
from jaxmc.finance.bonds import priced
from jaxmc.finance.grid import Dates, Grid
from jaxmc.finance.models.base import Model
from jaxmc.finance.models.curves import Piecewise, knots_of
from jaxmc.finance.models.sde import SDE
from jaxmc.finance.payoffs.swaps import Swaption
from jaxmc.finance.pricing import Pricing
from jaxmc.finance.stepping import Stepping, enough

# An American's finest grid has so many equal steps at first, and at most. Each coarser one keeps every fourth date.
# The first number does not follow the maturity, which may be traced.
_FIRST_DATES, _MOST_DATES, _RATIO = 64, 1 << 10, 4
_PARTS = _RATIO**2
# The coarsest grid's first step is cut at these shares. From a spot near the boundary, the bias of equal steps would
# not fall in proportion to their length.
_EARLY = np.array([1 / 16, 1 / 4])


class Gap(NamedTuple):
    """What that side could gain over the rule of that grid. The price may exceed the estimate by `factor` × that."""

    grid: int
    side: int
    factor: float


class ExercisePricing(Pricing):
    """A Bermudan has one rule, on every grid. An American may be exercised on any point, so each grid has its own.

    Attributes:
        rules: stacked, from level 0 down; or None until they are learned.
        american_dates: on level 0, or None for a Bermudan.
        rule_cost: the work of one choice on one path, in normals.
    """

    payoff: Stopped
    rules: Rule | None
    american_dates: int | None = eqx.field(static=True)
    rule_cost: float = eqx.field(static=True)

    def __init__(self, model: Model, contract: Any, steps: int | None, refinement: int = 0) -> None:
        self.rules, self.rule_cost = None, 0.0
        is_american = isinstance(contract, EarlyExercise) and contract.dates is None
        self.american_dates = min(_FIRST_DATES * _RATIO**refinement, _MOST_DATES) if is_american else None
        if isinstance(contract, EarlyExercise):
            stopped = StoppedOption(contract.payoff, contract.dates)
        else:
            stopped = (StoppedSwaption if isinstance(contract, Swaption) else StoppedScript)(contract)
        super().__init__(model, stopped, steps)

    @property
    def has_finer_dates(self) -> bool:
        """Whether another `refinement` would give an American more of them."""
        is_free = self.american_dates is not None and not self.steps_given
        return is_free and self.shape[0] < _MOST_DATES and _RATIO * self.shape[0] * self.shape[1] <= MAX_DIM

    @property
    def dates(self) -> int:
        """At most how many there are after today."""
        return self.payoff.most_dates or self.shape[0]

    @property
    def strides(self) -> np.ndarray:
        """For each rule, how many points of level 0 lie from one of its dates to the next."""
        return _RATIO ** np.arange(3 if self._is_continuous else 1, dtype=np.int32)

    @property
    def gaps(self) -> list[Gap]:
        """An American's estimate is (1 + w) × fine − w × coarse, so the coarse rule's loss makes it too high."""
        if self.ladder is None or not self._is_continuous:
            return [Gap(0, side, side) for side in self.payoff.sides]
        return [Gap(0, 1, 1 + self.ladder.weight), Gap(1, 1, -self.ladder.weight)]

    @property
    def path_cost(self) -> int:
        return super().path_cost + round(self.dates * self.rule_cost)

    def obstacle_to_derivatives(self, orders: tuple[tuple[int, ...], ...]) -> str | None:
        if len(orders) == 1:
            return super().obstacle_to_derivatives(orders)
        return (
            "the rule of exercise is held fixed, and beyond the first order its own change counts. Use jaxmc.greeks "
            "for gamma, or take a central difference of jax.grad with the same key on both sides."
        )

    @host_stage
    def today(self) -> Situation:
        """On one path."""
        return priced(self.payoff, self.model.bond_terms, 0).opening(self.scheme(self.model), 1)[1]

    def with_payoff(self, **fields: Any) -> Self:
        return replaced(self, payoff=replaced(self.payoff, **fields))

    @host_stage
    def integrand(self, level: int = 0) -> StoppedPaths:
        return self.on(self.grid(level), level)

    def on(self, grid: Grid, level: int = 0) -> StoppedPaths:
        rule = None if self.rules is None else take_rows(self.rules, min(max(-level, 0), len(self.rules.times) - 1))
        paths = Pricing.on(self.with_payoff(rule=rule), grid)
        if self.american_dates is not None:
            paths = paths.hedgeable()
            intervals = paths.intervals._replace(is_date=jnp.ones_like(paths.intervals.is_date))
            paths = replaced(paths, intervals=intervals, dates=len(intervals.dt))
        hints = replaced(paths.hints, may_be_hedged=True)
        return unchecked(StoppedPaths, **vars(paths) | {"hints": hints, "jump_waves": None})

    @property
    def _default_steps(self) -> int | None:
        return self.american_dates or super()._default_steps

    def for_method(self, rows: int | None) -> Self:
        problem = super().for_method(rows)
        if self.american_dates is None or self.steps_given:
            return problem
        # The bias of the dates is of first order, and a scheme's own can be no worse.
        ladder = Ladder(_RATIO, 1, top=0, is_smooth=self.model.discontinuity is None, can_rise=False)
        maturity = known(self.payoff.maturity)
        needed = 0 if maturity is None else problem.plan.steps_needed(maturity)
        stepping = Stepping(enough(self.american_dates, needed) // _PARTS, _PARTS, ladder)
        return replaced(problem, holds_preferred_times=False)._stepped(stepping)

    @property
    def _schedules(self) -> list[Dates]:
        if self.stepping is None or not self._is_continuous:
            return self._fixed_dates
        maturity = self.payoff.maturity
        shares = (_EARLY / self.stepping.equal).astype(np.result_type(maturity.dtype, 0.0))
        return self._fixed_dates + Dates.of_knots(maturity * shares)

    @property
    def _fixed_dates(self) -> list[Dates]:
        # The best time to exercise is often just when a rate or a yield changes.
        changes = knots_of(*jax.tree.leaves(self.model, is_leaf=lambda node: isinstance(node, Piecewise)))
        return super()._fixed_dates + Dates.of_knots(changes if self._is_continuous else ())

    @property
    def _is_continuous(self) -> bool:
        """Whether this is an American that is extrapolated."""
        return self.american_dates is not None and self.stepping is not None and self.stepping.ladder is not None

    @property
    def may_miss_best_time(self) -> bool:
        """Whether a drift may jump at a time that no grid holds, which leaves all of them the same bias."""
        return self._is_continuous and isinstance(self.model, SDE) and self.model.discontinuity is not None
