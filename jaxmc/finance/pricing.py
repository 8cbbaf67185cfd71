"""The problem of pricing a payoff under a model: whether they fit, and on what time grid."""

from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, as_count, inspectable, known, replaced, require_instance, unchecked
from jaxmc.core.count import Count
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import programs_in
from jaxmc.core.integrand import MAX_DIM
from jaxmc.core.ladder import Ladder
from jaxmc.core.module import instances_in
from jaxmc.core.noise import StoredNoise, cosine_waves
from jaxmc.core.numerics import safe_ratio
from jaxmc.core.problem import FiniteDifferences, PathLaw, Problem
from jaxmc.core.programs import host_stage
from jaxmc.finance.grid import Dates, Grid, count_steps, first_date, merge_dates
from jaxmc.finance.hints import amount_hints, error_hints, first_spread
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bandwidth
from jaxmc.finance.models.base import Dynamics, Model, Needs
from jaxmc.finance.models.equity import Diffusion, cash_dividends_of
from jaxmc.finance.paths import ContinuousForm, Layout, Paths
from jaxmc.finance.payoffs.base import CashFlows, Payoff, cash_flows_of, for_each_strike
from jaxmc.finance.payoffs.crossing.kernel_smoothing import spread_per_year
from jaxmc.finance.payoffs.traits import Conditionable, Surviving, continuous_form_of, smoothing
from jaxmc.finance.scheme import ConditionallyGaussian, GridPlan, Jumping, Scheme
from jaxmc.finance.scripts.flows import ScriptFlows
from jaxmc.finance.stepping import Stepping, free_stepping, plain_stepping

# For a model with exact transitions, when its bridge only approximates what the payoff watches.
_MONITORING_STEPS = 128
# A level within this many standard deviations of today's spots limits a bump. This many paths estimate the deviation.
_NEAR, _SAMPLE = 0.35, 256
# A bridge's steps per date are rounded down to one of these, so that the levels of a ladder share a program.
_BRIDGE_STEPS = 1, 8
# With this many dates or more, jumps become ramps when two grids are compared. The ramps are this many standard
# deviations wide, which changes the measured bias by about 2%.
_MANY_DATES, _LEVEL_RAMP = 64, 0.25
# A large move of a script's term, in standard deviations of the market; and the volatility where none is known.
_LARGE_MOVE, _USUAL_VOL = 3.0, 0.1


class Pricing(Problem):
    """As built, this is the model's plain scheme on one grid. `for_method` turns it to continuous time if it may."""

    model: Dynamics
    scheme: type[Scheme] = eqx.field(static=True)
    payoff: CashFlows
    continuous_payoff: Surviving | None
    most_jumps: int | None = eqx.field(static=True)
    """The most jumps on a path, if the scheme can draw them from a few coordinates of its noise."""
    stepping: Stepping | None = eqx.field(static=True)
    """None if the dates alone make an exact grid."""
    shape: tuple[int, int] = eqx.field(static=True)
    steps_given: bool = eqx.field(static=True)
    in_continuous_time: bool = eqx.field(static=True)
    holds_preferred_times: bool = eqx.field(static=True)
    plain_dim: int = eqx.field(static=True)
    """The normals of a path on the plain grid."""

    def __init__(self, model: Model, payoff: Payoff, steps: int | None) -> None:
        require_instance("model", model, Model, "a model such as jaxmc.BlackScholes(...)")
        payoff = cash_flows_of(payoff)
        steps = None if steps is None else as_count("steps", steps, 1, MAX_DIM)
        self.model = model.as_dynamics()
        self.payoff = payoff.bind(self.model)
        self.scheme = self.model.scheme(Needs())
        default = self._default_steps
        self.stepping = Stepping(steps or default) if default else None
        self.steps_given, self.in_continuous_time, self.holds_preferred_times = steps is not None, False, False
        self.shape = self._shape
        self.plain_dim = self.shape[0] * self.shape[1]
        if self.plain_dim > MAX_DIM:
            raise ArgumentError(
                "steps",
                f"and the payoff's dates, times the model's drivers, must come to at most {MAX_DIM:,} normals a path",
                f"got {self.shape[0]:,} × {self.shape[1]:,}",
            )
        # A path of a single normal gains nothing from a continuous form or from rearranged jumps.
        self.continuous_payoff = self.most_jumps = None
        if self.plain_dim > 1 and not self._monitors:
            if self._has_shocks:
                self.continuous_payoff = continuous_form_of(self.payoff)
            if issubclass(self.scheme, Jumping) and self.shape[0] > 1:
                periods = count_steps(self._schedules)
                self.most_jumps = self.scheme.most_jumps(self.model, periods, known(self.payoff.maturity))

    def for_method(self, rows: int | None) -> Self:
        """A method that is tied to a grid gets the plain one, unless it was sized for the one that we would choose."""
        if self.steps_given:
            return self
        scheme = self.model.scheme(Needs(False, self._is_watched_alone, known(self.payoff.maturity)))
        problem = replaced(self, scheme=scheme, in_continuous_time=True)
        if self.stepping is None:
            return problem
        free = replaced(problem, holds_preferred_times=True)
        steps, dates, maturity = self.stepping.equal, count_steps(self.payoff.schedules()), known(self.payoff.maturity)
        free = free._stepped(free_stepping(free.plan, free._schedules, free._bare_ladder, steps, dates, maturity))
        dim = free.shape[0] * free.shape[1]
        if dim <= MAX_DIM and (rows is None or rows == dim != self.plain_dim):
            return free
        return problem._stepped(
            plain_stepping(problem.plan, problem._schedules, problem._bare_ladder, steps, self.shape[0])
        )

    @property
    def plan(self) -> GridPlan:
        return self.scheme.plan(self.model)

    @property
    def outputs(self) -> tuple[int, ...]:
        return () if self.payoff.strikes is None else self.payoff.strikes.shape

    @property
    def steering_shape(self) -> tuple[int, int]:
        return self.model.assets, self.plan.motions or self.model.drivers

    @property
    def ladder(self) -> Ladder | None:
        return None if self.stepping is None or self._is_too_large_to_refine else self.stepping.ladder

    @property
    def path_cost(self) -> int:
        return max(self.shape[0] * self.shape[1] * self.plan.cost, self.plain_dim)

    @property
    def fixed_steps(self) -> int | None:
        """The steps that the user gave, if they leave a bias."""
        return self.stepping.equal if self.steps_given and self.stepping is not None else None

    @property
    def may_overflow(self) -> bool:
        """Whether the amount grows with a spot, so that a wider type may hold it where this one does not."""
        return bool(np.any(host_stage(amount_hints)(self.integrand()).is_unbounded))

    def checks(self) -> Iterator[Check]:
        yield from self.model.checks()
        yield from self.payoff.checks()
        if self.stepping is not None and self.plan.speed is not None:
            (name, speed, *limits), steps = self.plan.speed, self.stepping.equal * self.stepping.parts
            most, (_, speed, maturity) = limits[self.steps_given], inspectable(speed, self.payoff.maturity)
            needed, allowed = speed * maturity / most, f"enough to keep {name} × dt under {most}"
            yield Check("steps", allowed, needed, needed <= steps, f"it is {steps} and needs")

    @property
    def obstacle_to_paths(self) -> str | None:
        """Why a derivative of the plain paths may be wrong and what to do instead, or None if it is right."""
        return self._obstacle_in(self.payoff)

    def obstacle_to_error_derivatives(self, moved: tuple[int, ...]) -> str | None:
        return self.obstacle_to_paths and (
            "the payoff or the model may jump, which a derivative of its error misses. Instead take a central "
            "difference, with the same key on both sides."
        )

    def path_law(self) -> PathLaw:
        paths = self.integrand()
        return PathLaw((paths.scheme, paths.intervals), paths.expected_jumps)

    def obstacle_to_derivatives(self, orders: tuple[tuple[int, ...], ...]) -> str | None:
        if len(orders) > 2:
            return "a price has only two. Take a central difference of jax.hessian, with the same key on both sides."
        first = self.payoff if self.payoff.strikes is None else self.payoff.at_strike(self.payoff.strikes[0])
        form = self._continuous_form(first)
        if len(orders) == 1 and self._moves_terms_alone(orders[0]):
            return None
        return self._obstacle_in(
            form or first, "" if form else ", with no continuous form on these terms and this model"
        )

    def derivative_checks(self, integrand: Paths, orders: tuple[tuple[int, ...], ...]) -> Iterator[Check]:
        if smoothing(self.payoff).discontinuity is not None and not self._differenced_scripts:
            allowed = (
                "one whose spots keep moving, for autodiff to pass through a payoff that jumps. Use jaxmc.greeks, or a "
                "central difference of prices with the same key"
            )
            yield Check("model", allowed, 0, integrand.has_wide_shocks(), "a volatility may be about")

    def differentiable_form(self, level: int, capacity: int | None = None) -> Any:
        """The payoff in its continuous form, if it jumps."""

        def form(payoff: CashFlows, continuous: Surviving | None) -> Any:
            problem = replaced(self, scheme=self.scheme.for_derivatives(), payoff=payoff, continuous_payoff=continuous)
            paths = problem.integrand(level).continuous()
            return paths if capacity is None else paths.padded(capacity)

        if smoothing(self.payoff).discontinuity is None:
            return form(self.payoff, None)
        if self.continuous_payoff is not None or not self.outputs:
            return form(self.payoff, self._continuous_form(self.payoff))
        return _EachStrike(for_each_strike(self.payoff, lambda payoff: form(payoff, self._continuous_form(payoff))))

    @property
    def finite_differences(self) -> FiniteDifferences | None:
        if not (scripts := self._differenced_scripts):
            return self.model.finite_differences
        paths, maturity = self.integrand(0), self.payoff.maturity
        vol = safe_ratio(first_spread(self.model, paths), jnp.sqrt(first_date(self.payoff.schedules(), maturity)))
        vol, today = jnp.where(vol > 0, vol, _USUAL_VOL), paths.today
        unit = Bandwidth(vol * (jnp.ones_like(today.spots) if today.is_logarithmic else jnp.abs(today.spots)), vol)
        radius = jnp.maximum(scripts[0].smooth_radius(today, unit, 0), jnp.sqrt(scripts[0].first_time))
        return FiniteDifferences(jnp.asarray(True), [own.range_of_terms(_LARGE_MOVE * vol * radius) for own in scripts])

    @property
    def _differenced_scripts(self) -> list[ScriptFlows]:
        """Those of a payoff that jumps even in its continuous form. A derivative in their terms is a difference."""
        scripts = instances_in((self.payoff, self.continuous_payoff), ScriptFlows)
        form = self._continuous_form(self.payoff) if scripts else None
        return scripts if smoothing(form or self.payoff).discontinuity is not None else []

    def _moves_terms_alone(self, positions: tuple[int, ...]) -> bool:
        leaves, terms = jax.tree.leaves(self), [own.free_leaves for own in self._differenced_scripts]
        return bool(terms) and {id(leaves[position]) for position in positions} <= set(map(id, jax.tree.leaves(terms)))

    def bump_scale(self, integrand: Paths, stream: Any) -> Array:
        today, root_time = integrand.today, jnp.sqrt(self.payoff.maturity)
        noise = StoredNoise(stream.normals(Count.of(0), integrand.dim, _SAMPLE))
        unit = spread_per_year(self.payoff, integrand.final_market(integrand.fold(noise)[0].model))
        unit = Bandwidth(_NEAR * unit.assets, _NEAR * unit.underlying)
        radius = for_each_strike(self.payoff, lambda payoff: smoothing(payoff).smooth_radius(today, unit, 0))
        return jnp.where(root_time > 0, safe_ratio(radius.min(), root_time), 1)

    def _continuous_form(self, payoff: CashFlows) -> Surviving | None:
        """That of a payoff which jumps, under this model. Unlike `continuous_payoff`, it serves one normal too."""
        if self.continuous_payoff is not None or not self._has_shocks:
            return self.continuous_payoff
        return continuous_form_of(payoff)

    @property
    def _has_shocks(self) -> bool:
        """Whether a continuous form may redraw a step's normal. Under a bridge it may not, as that reads the step."""
        return not self._monitors and issubclass(self.scheme, ConditionallyGaussian)

    def _obstacle_in(self, payoff: CashFlows, remark: str = "") -> str | None:
        if cause := self.model.discontinuity:
            remedy = "Take a central difference of prices instead, with the same key on both sides"
        elif cause := smoothing(payoff).discontinuity:
            cause += remark
            remedy = "Use jaxmc.greeks instead, or a central difference of prices with the same key on both sides"
        else:
            return None
        return f"{cause}, and a derivative taken path by path misses jumps. {remedy}."

    def grid(self, level: int = 0) -> Grid:
        if self.stepping is None:
            return merge_dates(self._schedules, self.payoff.maturity)
        equal, parts, ladder = self.stepping
        parts = parts if ladder is None else int(parts * ladder.ratio**level)
        return merge_dates([*self._schedules, Dates("steps", equal)], self.payoff.maturity).subdivided(parts)

    @host_stage
    def integrand(self, level: int = 0) -> Paths:
        return self.on(self.grid(level))

    @host_stage
    def for_comparing(self, level: int) -> Paths:
        """Over many dates, two grids disagree on a level's hit on few paths, but by a whole payment.

        That noise would swamp the bias which they measure, and which is much the same once the jumps are smoothed.
        """
        paths, payoff, ladder = self.integrand(level), self.payoff, self.ladder
        has_ramps = isinstance(payoff, Conditionable) and payoff.underlying.selects and not programs_in(payoff)
        has_ramps &= not smoothing(payoff).is_perturbed
        has_many_dates = count_steps(payoff.schedules()) >= _MANY_DATES and smoothing(payoff).discontinuity is not None
        if not (has_ramps and has_many_dates and ladder and ladder.is_smooth and isinstance(paths.scheme, Diffusion)):
            return paths
        width = _LEVEL_RAMP * safe_ratio(
            first_spread(self.model, paths), jnp.sqrt(first_date(payoff.schedules(), payoff.maturity))
        )
        bandwidth = Bandwidth(jnp.full((self.model.assets, 1), width), width)
        return replaced(paths, bandwidth=bandwidth, hints=replaced(paths.hints, may_jump=False))

    def on(self, grid: Grid) -> Paths:
        model, payoff, continuous, jumps = self.model, self.payoff, self.continuous_payoff, self.most_jumps

        def is_among(schedules: list[Dates]) -> Array:
            return jnp.asarray(sum(grid.marks(dates, payoff.maturity) for dates in schedules) > 0)

        # The spot must be known just before a cash dividend, since the share that it takes depends on the spot.
        seen, cash = is_among(payoff.schedules() + self._openings) | (self._monitors > 0), cash_dividends_of(model)
        intervals, calendar = Interval.between(grid.times, is_among(self._schedules), seen), payoff.calendar(grid)
        intervals = intervals._replace(drops=cash and cash.drops(grid, payoff.maturity))
        is_fixed, dates = is_among(self._fixed_dates) & (grid.times > 0), count_steps(self._schedules)
        paths = unchecked(
            Paths,
            payoff=payoff,
            calendar=calendar,
            first_date=lax.stop_gradient(jnp.where(is_fixed, grid.times, grid.times[-1]).min()),
            drivers=self.shape[1],
            dates=dates,
            layout=self._layout(len(intervals.dt), dates),
            bandwidth=None,
            continuous_form=None if continuous is None else ContinuousForm(continuous, continuous.calendar(grid)),
            jump_waves=None if jumps is None else cosine_waves(lax.stop_gradient(intervals.dt), jumps, jnp),
            is_rearranged=False,
            cut_type=None,
        ).under(model, self.scheme, intervals)
        return replaced(paths, hints=error_hints(model, paths, self.in_continuous_time, self._is_too_large_to_refine))

    def _layout(self, steps: int, dates: int) -> Layout:
        # A date may repeat another or lie past the maturity, and then it shortens no step.
        steps_per_date = max(steps // dates, 1) if self._monitors else 1
        return Layout(
            moves=self.model.drivers,
            hidden_factors=self.plan.hidden_factors,
            is_padded=self.plan.is_padded,
            has_unseen_steps=self.stepping is not None and not self._monitors,
            may_look_today=any(schedule.count is None for schedule in self.payoff.schedules()),
            bridge_steps=max(size for size in _BRIDGE_STEPS if size <= steps_per_date),
        )

    def _stepped(self, stepping: Stepping) -> Self:
        problem = replaced(self, stepping=stepping)
        return replaced(problem, shape=problem._shape)

    @property
    def _bare_ladder(self) -> Ladder:
        # A bridge is of first order at best.
        order, is_smooth = 1 if self._monitors else self.plan.order or 1, self.model.discontinuity is None
        return Ladder(ratio=2, order=order, top=0, is_smooth=is_smooth, follows_paths=self.plan.follows_paths)

    @property
    def _is_too_large_to_refine(self) -> bool:
        ladder = None if self.stepping is None else self.stepping.ladder
        return ladder is not None and self.shape[0] * self.shape[1] * ladder.ratio**ladder.top > MAX_DIM

    @property
    def _shape(self) -> tuple[int, int]:
        steps = count_steps(self._schedules) if self.stepping is None else self.stepping.count(self._schedules)
        return steps, self.model.drivers + self.payoff.monitors.drivers

    @property
    def _monitors(self) -> int:
        return self.payoff.monitors.levels

    @property
    def _is_watched_alone(self) -> bool:
        """Whether the payoff watches one thing, on one asset, so that one bridge can serve a step of any length."""
        return self._monitors == 1 and self.model.assets == 1 and not self.payoff.underlying.reduces_assets

    @property
    def _default_steps(self) -> int | None:
        """None if the model is exact, and the payoff sees just what it should, over steps of any length."""
        is_exact = self._is_watched_alone and self.scheme.has_exact_bridge
        return self.model.default_steps or (None if is_exact or not self._monitors else _MONITORING_STEPS)

    @property
    def _schedules(self) -> list[Dates]:
        """All that the grid must hold."""
        return self._fixed_dates

    @property
    def _openings(self) -> list[Dates]:
        cash = cash_dividends_of(self.model)
        return [] if cash is None else [cash.openings(self.payoff.maturity)]

    @property
    def _fixed_dates(self) -> list[Dates]:
        """The dates of the payoff and of the model."""
        bridge_times = self.plan.bridge_times if self._monitors else ()
        preferred = self.plan.preferred_times if self.holds_preferred_times else ()
        knots = Dates.of_knots((bridge_times, self.model.mandatory_times(), preferred))
        return self.payoff.schedules() + knots + self._openings


class _EachStrike(eqx.Module):
    """A strip whose contracts need paths of their own from the same noise. `forms` has a first axis for them."""

    forms: Any

    def __call__(self, noise: Float[Array, "dim paths"]) -> Float[Array, "strikes paths"]:
        return lax.map(lambda form: form(noise), self.forms)
