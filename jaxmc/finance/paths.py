"""A model and a payoff, joined into one fold over Gaussian noise."""

import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import Check, as_count, replaced, unchecked
from jaxmc.core.integrand import MAX_DIM, Integrand, Problem
from jaxmc.core.numerics import mix, sum_rows, take_rows
from jaxmc.finance.grid import Dates, Grid, count_steps, merge_dates
from jaxmc.finance.market import Blur, Market
from jaxmc.finance.models.base import Interval, Model
from jaxmc.finance.models.custom import CustomModel, as_model
from jaxmc.finance.payoffs.base import Payoff
from jaxmc.finance.payoffs.custom import CustomPayoff, as_payoff

# For a model with exact transitions, when its bridge only approximates what the payoff watches.
_WATCHING_STEPS = 128
# Its bias is a few parts in 10⁴, and a smaller one brings back the tail.
_ROUGH_BUMP = 0.03


class Pricing(Problem):
    model: Model
    payoff: Payoff
    steps: Dates | None
    """None if there is no time-step bias."""
    steps_chosen: bool = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)

    def __init__(self, model: Model | CustomModel, payoff: Payoff | CustomPayoff, steps: int | None) -> None:
        model, payoff = as_model(model), as_payoff(payoff)
        steps = None if steps is None else as_count("steps", steps, 1, MAX_DIM)
        self.model, self.payoff = model.bind(), payoff.bind(model)
        default = model.default_steps or (None if _is_watched_exactly(model, payoff) else _WATCHING_STEPS)
        self.steps = Dates("steps", steps or default) if default else None
        self.steps_chosen = steps is not None
        self.shape = count_steps(self._schedules), self.model.drivers + payoff.drivers
        if self.shape[0] * self.shape[1] > MAX_DIM:
            raise ValueError(
                f"`steps` and the payoff's dates, times the model's drivers, must come to at most {MAX_DIM:,} "
                f"normals a path; got {self.shape[0]:,} × {self.shape[1]:,}"
            )

    def checks(self) -> Iterator[Check]:
        yield from self.model.checks()
        yield from self.payoff.checks()
        if self.steps is not None:
            yield from self.model.step_checks(len(self.steps), self.payoff.maturity, self.steps_chosen)

    @property
    def _schedules(self) -> list[Dates]:
        knots = [
            unchecked(Dates, times=times, used=None, count=None, name="times")
            for times in self.model.knots(self.payoff.watches > 0)
        ]
        return self.payoff.schedules() + ([] if self.steps is None else [self.steps]) + knots

    @property
    def obstacle_to_derivatives(self) -> str | None:
        if cause := self.model.obstacle_to_derivatives:
            remedy = "Take a central difference of prices instead, with the same key on both sides"
        elif cause := self.payoff.obstacle_to_derivatives:
            remedy = "Use jaxmc.greeks instead, or a central difference of prices with the same key on both sides"
        else:
            return None
        return f"{cause}, and a derivative taken path by path misses jumps. {remedy}."

    @property
    def grid(self) -> Grid:
        return merge_dates(self._schedules, self.payoff.maturity)

    def integrand(self) -> "Paths":
        return self.on(self.grid)

    def on(self, grid: Grid) -> "Paths":
        model, payoff = self.model, self.payoff
        looks = sum((grid.marks(dates, payoff.maturity) for dates in payoff.schedules()), payoff.watches)
        intervals = Interval.between(grid.times, jnp.asarray(looks > 0))
        today, calendar = model.market(model.start(1), Interval.empty()), payoff.calendar(grid)
        return Paths(
            model=model,
            constants=model.constants(),
            payoff=payoff,
            calendar=calendar,
            intervals=intervals._replace(terms=model.terms(intervals)),
            cancelled=payoff.cancelled(today),
            may_jump=payoff.may_jump or model.has_jumps,
            certain=model.certain | (payoff.maturity == 0) | payoff.is_decided(today, calendar),
            explodes=model.has_infinite_variance(payoff.maturity) & payoff.is_unbounded,
            drivers=self.shape[1],
        )


def _is_watched_exactly(model: Model, payoff: Payoff) -> bool:
    alone = payoff.watches == 1 and model.assets == 1 and not payoff.reduces_assets
    return payoff.watches == 0 or (alone and model.has_exact_bridge)


class Paths(Integrand):
    """The state is the model's state and the payoff's memory. A row is an interval and the day that ends it."""

    model: Model
    constants: Any
    payoff: Payoff
    calendar: Any
    intervals: Interval
    cancelled: Float[Array, ""]
    may_jump: bool = eqx.field(static=True)
    certain: Bool[Array, ""]
    explodes: Bool[Array, ""]
    drivers: int = eqx.field(static=True)
    blur: Blur | None = None

    @property
    def has_infinite_variance(self) -> Bool[Array, ""]:
        return self.explodes

    def for_derivatives(self) -> "Paths":
        kind = Paths if self.model.roughness is None else _RoughPaths
        return unchecked(kind, **vars(self) | {"model": self.model.for_derivatives()})

    @property
    def durations(self) -> Float[Array, " steps"]:
        return self.intervals.dt

    @property
    def schedule(self) -> tuple[Interval, Any]:
        return self.intervals, take_rows(self.calendar, slice(1, None))

    def start(self, paths: int) -> tuple[Any, Any]:
        state = self.model.start(paths)
        market = self._market(state, Interval.empty())
        return state, self.payoff.observe(self.payoff.start(market), market, take_rows(self.calendar, 0))

    def step(self, state: tuple[Any, Any], row: Any, noise: Float[Array, "drivers paths"]) -> tuple[Any, Any]:
        (before, memory), (interval, day) = state, row
        moves, spare = jnp.split(noise, [self.model.drivers]) if self.payoff.drivers else (noise, None)
        after = self.model.step(self.constants, before, interval, moves)
        market = self._market(after, interval)
        if self.payoff.watches:
            bridge = self.model.bridge(self.constants, before, after, interval, moves)
            market = market._replace(bridge=bridge._replace(noise=spare, steps=len(self.durations)))
        return after, self.payoff.observe(memory, market, day)

    def finish(self, state: tuple[Any, Any]) -> Float[Array, " paths"]:
        model_state, memory = state
        market = self.final_market(model_state)
        amount, likelihood = self.payoff.settle(memory, market, self.calendar), self.model.likelihood(model_state)
        # A digital or a barrier would turn a broken path into an innocent 0.
        broken = jnp.isnan(sum_rows(market.spots))
        return jnp.where(broken, jnp.nan, amount if likelihood is None else amount * likelihood)

    def final_market(self, model_state: Any) -> Market:
        # The grid's last time may be a listed date that coincides with the maturity but does not move with it.
        return self._market(model_state, take_rows(self.intervals, -1)._replace(end=self.payoff.maturity))

    def _market(self, model_state: Any, interval: Interval) -> Market:
        return self.model.market(model_state, interval)._replace(blur=self.blur)


class _RoughPaths(Paths):
    """Where a model's `roughness` applies, a path's derivative in those numbers is a central difference."""

    def __call__(self, noise: Float[Array, "dim paths"]) -> Float[Array, " paths"]:
        fixed = lax.stop_gradient(self)
        assert fixed.model.roughness is not None
        applies, scales = fixed.model.roughness
        numbers = jnp.stack([getattr(self.model, name) for name in scales])
        centre, bumps = lax.stop_gradient(numbers), _ROUGH_BUMP * jnp.diag(jnp.stack(list(scales.values())))

        def at(paths: Paths, numbers: Array) -> Array:
            model = replaced(paths.model, **dict(zip(scales, numbers, strict=True)))
            intervals = paths.intervals._replace(terms=model.terms(paths.intervals))
            return Paths.__call__(replaced(paths, model=model, intervals=intervals), noise)

        def differences() -> Array:
            ups, downs = centre[None] + bumps, jnp.maximum(centre[None] - bumps, 0)
            above, below = jnp.split(lax.map(functools.partial(at, fixed), jnp.concatenate([ups, downs])), 2)
            return (above - below) / jnp.diagonal(ups - downs)[:, None]

        slopes = lax.cond(applies, differences, lambda: jnp.zeros((len(scales), noise.shape[1]), centre.dtype))
        return at(self, jnp.where(applies, centre, numbers)) + mix(numbers - centre, slopes)
