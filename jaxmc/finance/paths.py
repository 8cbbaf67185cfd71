"""A model and a payoff on one time grid, as a fold over Gaussian noise."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.checks import replaced, unchecked
from jaxmc.core.integrand import ErrorHints, Integrand
from jaxmc.core.noise import NoiseSource, as_source
from jaxmc.core.numerics import mix, sum_rows, take_rows
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.models.base import Dynamics, Interval
from jaxmc.finance.models.traits import Bridged, Differentiable
from jaxmc.finance.payoffs.base import CashFlows, PresentValue, accrued
from jaxmc.finance.payoffs.traits import monitoring

# As a share of a number's scale. A larger bump adds to the bias, here a few parts in 10⁴; a smaller one makes the
# difference heavy-tailed.
_BUMP = 0.03


class PathState(NamedTuple):
    model: Any
    memory: Any
    """The payoff's."""
    paid: PresentValue | None
    """All that has fallen due so far."""


class Paths(Integrand):
    """A row of the schedule is an interval, and the row of the payoff's calendar for the point that ends it."""

    model: Dynamics
    constants: Any
    payoff: CashFlows
    calendar: Any
    intervals: Interval
    hints: ErrorHints
    drivers: int = eqx.field(static=True)
    bandwidth: Bandwidth | None = None

    @property
    def durations(self) -> Float[Array, " steps"]:
        return self.intervals.dt

    @property
    def schedule(self) -> tuple[Interval, Any]:
        return self.intervals, take_rows(self.calendar, slice(1, None))

    def start(self, paths: int) -> PathState:
        state = self.model.start(paths)
        market = self._market(state, Interval.empty())
        return PathState(state, *self.payoff.observe(self.payoff.start(market), market, take_rows(self.calendar, 0)))

    def step(self, state: PathState, row: Any, noise: Float[Array, "drivers paths"]) -> PathState:
        (interval, today), monitored = row, monitoring(self.payoff)
        moves, spare = jnp.split(noise, [self.model.drivers]) if monitored.bridge_drivers else (noise, None)
        after = self.model.step(self.constants, state.model, interval, moves)
        market = self._market(after, interval)
        if monitored.continuous_monitors:
            assert isinstance(self.model, Bridged)
            bridge = self.model.bridge(self.constants, state.model, after, interval, moves)
            market = market._replace(bridge=bridge._replace(noise=spare, steps=bridge.steps or len(self.durations)))
        memory, due = self.payoff.observe(state.memory, market, today)
        return PathState(after, memory, accrued(state.paid, due))

    def finish(self, state: PathState) -> Float[Array, " paths"]:
        market = self.final_market(state)
        amount = accrued(state.paid, self.payoff.settle(state.memory, market, self.calendar))
        if market.weight is not None:
            amount = amount * market.weight
        # A digital or a barrier would turn a broken path into an innocent 0.
        return jnp.where(jnp.isnan(sum_rows(market.spots)), jnp.nan, amount)

    def features(self, state: PathState, row: Any) -> Float[Array, "features paths"]:
        """The spots, and then any hidden factors. The spots have the right law only at the payoff's dates."""
        market = self.model.market(state.model, Interval.empty() if row is None else row[0])
        return market.spots if market.factors is None else jnp.concatenate([market.spots, market.factors])

    def final_market(self, state: PathState) -> Market:
        # The grid's last time may be a listed date that coincides with the maturity but does not move with it.
        return self._market(state.model, take_rows(self.intervals, -1)._replace(end=self.payoff.maturity))

    def for_derivatives(self) -> "DifferentiablePaths":
        assert isinstance(self.model, Differentiable)
        return unchecked(DifferentiablePaths, **vars(self) | {"model": self.model.for_derivatives()})

    def _market(self, model_state: Any, interval: Interval) -> Market:
        return self.model.market(model_state, interval)._replace(bandwidth=self.bandwidth)


class DifferentiablePaths(Paths):
    """The same mean, with the model's `finite_differences` in each path's derivative."""

    model: Differentiable

    def __call__(self, noise: Float[Array, "dim paths"] | NoiseSource) -> Float[Array, " paths"]:
        if self.model.finite_differences is None:
            return super().__call__(noise)
        fixed = lax.stop_gradient(self)
        assert fixed.model.finite_differences is not None
        apply, scales = fixed.model.finite_differences
        numbers = jnp.stack([getattr(self.model, name) for name in scales])
        centre, bumps = lax.stop_gradient(numbers), _BUMP * jnp.diag(jnp.stack(list(scales.values())))

        def at(paths: Paths, numbers: Array) -> Array:
            model = replaced(paths.model, **dict(zip(scales, numbers, strict=True)))
            intervals = paths.intervals._replace(terms=model.terms(paths.intervals))
            return Paths.__call__(replaced(paths, model=model, intervals=intervals), noise)

        def differences() -> Array:
            ups, downs = centre[None] + bumps, jnp.maximum(centre[None] - bumps, 0)
            above, below = jnp.split(lax.map(functools.partial(at, fixed), jnp.concatenate([ups, downs])), 2)
            return (above - below) / jnp.diagonal(ups - downs)[:, None]

        slopes = lax.cond(apply, differences, lambda: jnp.zeros((len(scales), as_source(noise).paths), centre.dtype))
        return at(self, jnp.where(apply, centre, numbers)) + mix(numbers - centre, slopes)
