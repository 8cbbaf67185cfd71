"""A model and a payoff on one time grid, as a fold over Gaussian noise."""

import functools
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core import hardware
from jaxmc.core.checks import replaced, unchecked
from jaxmc.core.integrand import ErrorHints, Hedgeable
from jaxmc.core.noise import NoiseSource, StoredNoise, as_source
from jaxmc.core.numerics import mix, safe_ratio, sum_rows, take_rows
from jaxmc.finance.market import Bandwidth, Market, Shock
from jaxmc.finance.models.base import Dynamics, Interval, column
from jaxmc.finance.models.equity import LEAST_SHOCK
from jaxmc.finance.models.traits import Bridged, ConditionallyGaussian, Differentiable, Jumping, refinable
from jaxmc.finance.payoffs.base import CashFlows, PresentValue, accrued, for_each_strike
from jaxmc.finance.payoffs.crossing.kernel_smoothing import gap
from jaxmc.finance.payoffs.traits import Surviving, monitoring

# As a share of a number's scale. A larger bump adds to the bias, here a few parts in 10⁴; a smaller one makes the
# difference heavy-tailed.
_BUMP = 0.03
# Of a relative move: a ramp that is set by it must fit between 0 and twice the level.
_MOST_SPREAD = 0.7


class PathState(NamedTuple):
    model: Any
    memory: Any
    """The payoff's."""
    paid: PresentValue | None
    """All that has fallen due so far."""


class ContinuousForm(NamedTuple):
    payoff: Surviving
    calendar: Any


class Paths(Hedgeable):
    """A row of the schedule is an interval, and the row of the payoff's calendar for the point that ends it.

    Attributes:
        first_date: the first after today, of the payoff or of the model. Passing time shortens the steps before it.
        continuous_form: of the payoff, if it has one under this model.
        jump_waves: those from which the model can take its jumps, if it has any.
        is_rearranged: whether it does.
        cut_type: that in which a surviving payoff computes its chances, if it is not the working type.
    """

    model: Dynamics
    constants: Any
    payoff: CashFlows
    calendar: Any
    intervals: Interval
    hints: ErrorHints
    first_date: Float[Array, ""]
    drivers: int = eqx.field(static=True)
    dates: int = eqx.field(static=True)
    bandwidth: Bandwidth | None = None
    continuous_form: ContinuousForm | None = None
    jump_waves: Float[Array, "steps jumps"] | None = None
    is_rearranged: bool = eqx.field(static=True, default=False)
    cut_type: Any = eqx.field(static=True, default=None)

    @property
    def outputs(self) -> tuple[int, ...]:
        return () if self.payoff.strikes is None else self.payoff.strikes.shape

    @property
    def durations(self) -> Float[Array, " steps"]:
        return self.intervals.dt

    @property
    def schedule(self) -> tuple[Interval, Any]:
        return self.intervals, take_rows(self.calendar, slice(1, None))

    @property
    def periods(self) -> int:
        return min(self.dates, len(self.durations))

    @property
    def ends_period(self) -> Bool[Array, " steps"]:
        return self.intervals.is_date

    def continuous(self) -> Self:
        """With the payoff in its continuous form, if it has one."""
        return (
            self
            if self.continuous_form is None
            else replaced(self, continuous_form=None, **self.continuous_form._asdict())
        )

    @property
    def has_wide_shocks(self) -> Any:
        """As the model says, unless a date comes just after a cash dividend, where a step must begin."""
        assert isinstance(self.model, ConditionallyGaussian)
        intervals, are_wide = self.intervals, self.model.has_wide_shocks(self.intervals)
        if intervals.drops is None:
            return are_wide
        next_look = lax.cummin(jnp.where(intervals.is_seen, intervals.end, intervals.end[-1]), reverse=True)
        is_brief = (next_look - intervals.start) * self.periods < LEAST_SHOCK**2 * intervals.dt.sum()
        return are_wide & ~(intervals.drops.any(axis=1) & is_brief).any()

    def rearranged(self) -> Self:
        """With the model's jumps taken from few coordinates, if it can."""
        return replaced(self, is_rearranged=self.jump_waves is not None)

    def recast(self, dtype: Any = None) -> Self | None:
        if self.continuous_form is None and (self.is_rearranged or self.jump_waves is None):
            return None
        return replaced(self.continuous().rearranged(), cut_type=dtype)

    @property
    def recast_converges(self) -> bool:
        return isinstance(self.model, ConditionallyGaussian) and self.model.shock_spans_period

    def __call__(self, noise: Float[Array, "dim paths"] | NoiseSource) -> Float[Array, " paths"]:
        if self.is_rearranged:
            assert isinstance(self.model, Jumping)
            assert self.jump_waves is not None
            table = as_source(noise).whole().astype(self.durations.dtype).reshape(*self.shape, -1)
            noise = self.model.rearranged(table, self.intervals.terms, self.jump_waves).reshape(self.dim, -1)
        return super().__call__(noise)

    def start(self, paths: int) -> PathState:
        state, today = self.model.start(paths), take_rows(self.calendar, 0)
        market = self._market(state, Interval.empty()._replace(end=self.intervals.start[0]))
        memory, paid = self.payoff.start(market), None
        if isinstance(self.payoff, Surviving):
            paid = jnp.zeros_like(market.spots[0])
            if any(dates.count is None for dates in self.payoff.schedules()):  # Only a list can hold today.
                memory, paid, _ = self.payoff.survive(memory, market, Shock.today(market), today)
        memory, due = self.payoff.observe(memory, market, today)
        return PathState(state, memory, accrued(paid, due))

    def step(self, state: PathState, row: Any, noise: Float[Array, "drivers paths"]) -> PathState:
        stepped = functools.partial(self._stepped, state, row, noise)
        if not (hardware.on_cpu() and refinable(self.model).scheme.is_padded):
            return stepped()
        # For a derivative, repeating a step is several times as fast as keeping all that was in its branch.
        return jax.checkpoint(lambda: lax.cond(row[0].dt > 0, stepped, lambda: state), prevent_cse=False)()

    def _stepped(self, state: PathState, row: Any, noise: Float[Array, "drivers paths"]) -> PathState:
        (interval, today), monitored = row, monitoring(self.payoff)
        moves, spare = jnp.split(noise, [self.model.drivers]) if monitored.bridge_drivers else (noise, None)
        state = state._replace(model=self.model.ex_dividend(state.model, interval))
        after = self.model.step(self.constants, state.model, interval, moves)
        if isinstance(self.payoff, Surviving):
            after, memory, paid = self._survived(state.model, state._replace(model=after), row, moves)
            state = state._replace(memory=memory, paid=paid)
        market = self._market(after, interval)
        if monitored.continuous_monitors:
            assert isinstance(self.model, Bridged)
            bridge = self.model.bridge(self.constants, state.model, after, interval, moves)
            # A date may repeat another or lie past the maturity, and then it shortens no step.
            steps = bridge.steps or max(len(self.durations) // self.dates, 1)
            market = market._replace(bridge=bridge._replace(noise=spare, steps=steps))
        memory, due = self.payoff.observe(state.memory, market, today)
        return PathState(after, memory, accrued(state.paid, due))

    def finish(self, state: PathState) -> Float[Array, "*strikes paths"]:
        market = self.final_market(state)
        if self.outputs:  # Or each strike would take the exponentials for itself.
            market = market._replace(spots=hardware.stored(market.spots))

        def value(payoff: CashFlows) -> Array:
            amount = accrued(state.paid, payoff.settle(state.memory, market, self.calendar))
            if market.weight is not None:
                amount = amount * market.weight
            # A digital or a barrier would turn a broken path into an innocent 0.
            return jnp.where(jnp.isnan(sum_rows(market.spots)), jnp.nan, amount)

        return for_each_strike(self.payoff, value)

    def features(self, state: PathState, row: Any) -> Float[Array, "features paths"]:
        """The spots, and then any hidden factors. The spots have the right law only at the payoff's dates."""
        market = self.model.market(state.model, Interval.empty() if row is None else row[0])
        hidden = market.factors if self.model.hidden_factors else None
        return market.spots if hidden is None else jnp.concatenate([market.spots, hidden])

    def hedgeable(self) -> Self:
        """The model is told that every step is seen."""
        intervals = self.intervals._replace(is_seen=jnp.ones_like(self.intervals.is_seen))
        return replaced(self, intervals=intervals._replace(terms=self.model.terms(intervals)))

    @property
    def hedge_shape(self) -> tuple[int, int] | None:
        return self.model.assets + self.model.hidden_factors, self.model.drivers

    def factors(self, state: PathState, row: Any) -> Float[Array, "factors paths"]:
        market = self.model.market(state.model, row[0]._replace(end=row[0].start, dt=row[0].previous_dt))
        hidden = market.factors if self.model.hidden_factors else None
        return market.coordinates if hidden is None else jnp.concatenate([market.coordinates, hidden])

    def innovations(self, before: PathState, after: PathState, row: Any, noise: Array) -> Array:
        return self.model.innovations(before.model, after.model, row[0], noise[: self.model.drivers])

    def final_market(self, state: PathState) -> Market:
        # The grid's last time may be a listed date that coincides with the maturity but does not move with it.
        return self._market(state.model, take_rows(self.intervals, -1)._replace(end=self.payoff.maturity))

    def spread_per_year(self, noise: Float[Array, "dim paths"]) -> Bandwidth:
        """The standard deviations of the final market on those paths, over the root of the maturity."""
        final, underlying = self.final_market(self.fold(StoredNoise(noise))[0]), self.payoff.underlying
        values = underlying(final.spots)
        spreads = _spread(final.coordinates), _spread(gap(final, values, values.mean(), underlying.gross(final.spots)))
        if final.is_logarithmic:
            spreads = (jnp.minimum(spread, _MOST_SPREAD) for spread in spreads)
        assets, whole = (safe_ratio(spread, jnp.sqrt(self.payoff.maturity)) for spread in spreads)
        return Bandwidth(column(assets), whole)

    def for_derivatives(self) -> "DifferentiablePaths":
        assert isinstance(self.model, Differentiable)
        return unchecked(DifferentiablePaths, **vars(self) | {"model": self.model.for_derivatives(), "elapsed": None})

    def _survived(self, before: Any, plain: PathState, row: Any, noise: Array) -> PathState:
        """The state after a `plain` step, redrawn given that the contract survives it."""
        model, payoff, (interval, today) = self.model, self.payoff, row
        assert isinstance(model, ConditionallyGaussian)
        assert isinstance(payoff, Surviving)

        # For a derivative, repeating this is several times as fast as keeping all that was in it.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def redrawn() -> PathState:
            after = hardware.stored(plain.model)
            shock = model.shock(self.constants, before, after, interval, noise)
            rounded = shock._replace(normal=hardware.stored(shock.normal.astype(self.cut_type or noise.dtype)))
            memory, due, normal = payoff.survive(plain.memory, self._market(after, interval), rounded, today)
            normal = jnp.where(interval.is_seen, normal, shock.normal)
            return PathState(model.moved(after, rounded, normal), memory, accrued(plain.paid, due))

        may_skip = hardware.on_cpu() and self.periods < len(self.durations)
        return lax.cond(interval.is_seen, redrawn, lambda: plain) if may_skip else redrawn()

    def _market(self, model_state: Any, interval: Interval) -> Market:
        return self.model.market(model_state, interval)._replace(bandwidth=self.bandwidth)


def _spread(values: Float[Array, "*rows paths"]) -> Float[Array, "*rows"]:
    """The standard deviation if the values are normal. It gives less weight to tails, which say little of the bulk."""
    return (jnp.sqrt(jnp.abs(values - values.mean(axis=-1, keepdims=True))).mean(axis=-1) / 0.822) ** 2


class DifferentiablePaths(Paths):
    """The same mean, with the model's `finite_differences` in each path's derivative.

    Attributes:
        elapsed: 0, if the derivative in passing time is wanted. It is then taken by a difference where the others are.
    """

    model: Differentiable
    elapsed: Float[Array, ""] | None = None

    def __call__(self, noise: Float[Array, "dim paths"] | NoiseSource) -> Float[Array, " paths"]:
        if self.model.finite_differences is None:
            return super().__call__(noise)
        fixed = lax.stop_gradient(self)
        assert fixed.model.finite_differences is not None
        apply, scales = fixed.model.finite_differences
        numbers, sizes = [getattr(self.model, name) for name in scales], list(scales.values())
        floors, own = np.zeros(len(scales)), self
        if self.elapsed is not None:
            numbers, sizes, floors = [*numbers, self.elapsed], [*sizes, fixed.first_date], np.append(floors, -np.inf)
            own = replaced(
                self, intervals=jax.tree.map(functools.partial(jnp.where, apply), fixed.intervals, self.intervals)
            )
        numbers = jnp.stack(numbers)
        centre, bumps = lax.stop_gradient(numbers), _BUMP * jnp.diag(jnp.stack(sizes))

        def at(paths: Paths, numbers: Array) -> Array:
            model = replaced(paths.model, **dict(zip(scales, numbers[: len(scales)], strict=True)))
            intervals = paths.intervals
            if len(numbers) > len(scales):
                intervals = intervals.after(lax.stop_gradient(numbers[-1]), fixed.first_date)
            intervals = intervals._replace(terms=model.terms(intervals))
            return Paths.__call__(replaced(paths, model=model, intervals=intervals), noise)

        def differences() -> Array:
            ups, downs = centre[None] + bumps, jnp.maximum(centre[None] - bumps, floors.astype(centre.dtype)[None])
            above, below = jnp.split(lax.map(functools.partial(at, fixed), jnp.concatenate([ups, downs])), 2)
            return safe_ratio((above - below).reshape(len(centre), -1), jnp.diagonal(ups - downs)[:, None])

        shape = *self.outputs, as_source(noise).paths
        slopes = lax.cond(apply, differences, lambda: jnp.zeros((len(centre), math.prod(shape)), centre.dtype))
        return at(own, jnp.where(apply, centre, numbers)) + mix(numbers - centre, slopes).reshape(shape)


class EachStrike(eqx.Module):
    """A strip whose contracts need paths of their own from the same noise. `forms` has a first axis for them."""

    forms: DifferentiablePaths

    def __call__(self, noise: Float[Array, "dim paths"]) -> Float[Array, "strikes paths"]:
        return jax.vmap(lambda form: form(noise))(self.forms)
