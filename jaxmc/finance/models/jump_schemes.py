"""Stepping a lognormal asset with lognormal jumps at Poisson times."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammainc
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import known
from jaxmc.core.elementary import exp, expm1, log
from jaxmc.core.numerics import safe_ratio, working_dtype
from jaxmc.core.special import exponential_from
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bridge, Market
from jaxmc.finance.models.curves import deviations, integrals, knots_of, least_value
from jaxmc.finance.models.equity import LEAST_SHOCK, EquityScheme
from jaxmc.finance.models.jump_times import MOST_EXPECTED_JUMPS, MOST_JUMPS, by_waiting_times
from jaxmc.finance.models.poisson import Quantiles
from jaxmc.finance.scheme import GridPlan, Jumping, Scheme

RARE_JUMPS, JUMPS_FOR_DERIVATIVES = 0.01, 0.1
"""The `least_jumps` of a price, and of its derivatives."""


class _MertonTerms(NamedTuple):
    drift: Array
    deviation: Array
    expected_jumps: Array
    counts: Quantiles
    """Of the law that they are drawn from."""


class _MertonState(NamedTuple):
    log_return: Float[Array, " paths"]
    likelihood: Float[Array, " paths"] | None


class _JumpAdaptedState(NamedTuple):
    log_return: Float[Array, " paths"]
    likelihood: Float[Array, " paths"] | None
    waiting: Float[Array, " paths"]
    """The jumps still to come before the next date."""
    left: Float[Array, " paths"]
    """The share of the time between two dates that the path has yet to go."""
    lag: Float[Array, " paths"]
    """The logarithm of the discount factor at the path's own time, over that at the grid's."""
    jumped: Float[Array, " paths"]
    """`log_return` after the last step's jump."""
    share: Float[Array, " paths"]
    """The share of the time between the dates that the last step took."""
    at_jump: Float[Array, " paths"]
    """1 if the last step ended at the time of a jump, which the next then makes, and otherwise 0."""


class _SpanTerms(NamedTuple):
    """Of the whole span between the dates on either side of a step."""

    whole: _MertonTerms
    length: Array
    rate: Array
    is_first: Array
    steps_left: Array
    """This one included."""
    grid_left: Array
    """The share of the span that is left at the grid's own time."""


class LognormalJumps(EquityScheme, Jumping):
    """Its state has a `likelihood`, which is None unless there are `least_jumps`."""

    jump_mean: Float[Array, ""]
    jump_std: Float[Array, ""]
    least_jumps: ClassVar[float] = 0.0
    """Rarer jumps are drawn so often on a path, and weighted."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.jump_mean, self.jump_std = model.jump_mean, model.jump_std

    def expected_jumps(self, terms: Any) -> Array:
        return getattr(terms, "whole", terms).expected_jumps

    def market(self, state: Any, interval: Interval) -> Market:
        return super().market(state, interval)._replace(weight=state.likelihood)

    def _compensator(self, expected_jumps: Array) -> Array:
        """What the jumps add to the logarithm of the forward."""
        return expected_jumps * expm1(self.jump_mean + self.jump_std**2 / 2)

    def _counts(self, model: Any, spans: Array, maturity: Array) -> Quantiles:
        """The law from which the number of jumps in each span of time is drawn."""
        # A derivative in the jump rate lies in the paths that jump, even at a rate of 0.
        least = jnp.where((model.jump_rate > 0) | (self.for_derivatives() is type(self)), self.least_jumps, 0)
        means = jnp.maximum(model.jump_rate * spans, least * safe_ratio(spans, maturity))
        return Quantiles.of(lax.stop_gradient(means))

    def _counted(self, terms: Any, normal: Array, likelihood: Array | None) -> tuple[Array, Array | None]:
        """The number of jumps, and the likelihood ratio after it."""
        quantiles, normal = lax.stop_gradient((terms.counts, normal))
        count = quantiles.count_at(normal)
        if likelihood is None:
            return count, None
        count = hardware.stored(count)
        return count, likelihood * _poisson_ratio(count, terms.expected_jumps, quantiles.mean)

    def _jumps(self, count: Array, normal: Array) -> Array:
        return count * self.jump_mean + jnp.sqrt(count) * self.jump_std * normal


class JumpDiffusion(LognormalJumps):
    """Exact over a step of any length."""

    @classmethod
    def plan(cls, model: Any) -> GridPlan:
        return GridPlan(bridge_times=knots_of(model.rate, model.dividend, model.vol), motions=1)

    @classmethod
    def for_derivatives(cls) -> type[Scheme]:
        return _JumpsForDerivatives

    def terms(self, model: Any, intervals: Interval) -> Any:
        return self._terms(model, intervals.start, intervals.end, intervals.dt.sum())

    def start(self, paths: int) -> Any:
        zeros = jnp.zeros(paths, working_dtype())
        return _MertonState(zeros, zeros + 1 if self.least_jumps else None)

    def step(self, state: Any, interval: Interval, noise: Array) -> Any:
        terms: _MertonTerms = interval.terms
        count, likelihood = self._counted(terms, noise[1], state.likelihood)
        return _MertonState(state.log_return + (self._jumps(count, noise[2]) + _diffusion(terms, noise)), likelihood)

    def log_returns(self, state: Any) -> Array:
        return state.log_return[None]

    def shifted(self, state: Any, moves: Array) -> Any:
        return state._replace(log_return=state.log_return + moves[0])

    def bridge(self, before: Any, after: Any, interval: Interval, noise: Array) -> Bridge:
        jumped = before._replace(log_return=after.log_return - _diffusion(interval.terms, noise))
        return Bridge(self.market(jumped, interval.previous), interval.terms.deviation.reshape(1, 1) ** 2)

    def shock(self, before: Any, after: Any, interval: Interval, noise: Array) -> Any:
        return self.shock_of(after, noise[0], interval.terms.deviation.reshape(1, 1))

    def has_wide_shocks(self, model: Any, intervals: Interval) -> Any:
        jumps = model.jump_rate * (self.jump_mean**2 + self.jump_std**2)
        return least_value(model.vol) ** 2 > LEAST_SHOCK**2 * jumps

    @classmethod
    def most_jumps(cls, model: Any, periods: int, maturity: float | None) -> int | None:
        rate = known(model.jump_rate)
        are_few = rate is not None and maturity is not None and rate * maturity <= MOST_EXPECTED_JUMPS
        return min(periods, MOST_JUMPS) if periods <= MOST_JUMPS or are_few else None

    def rearranged(self, noise: Array, terms: _MertonTerms, waves: Array) -> Array:
        jumps = by_waiting_times(noise[:, 1], noise[:, 2], lax.stop_gradient(terms.counts.mean), waves)
        return jnp.stack([noise[:, 0], *jumps], axis=1)

    def _terms(self, model: Any, starts: Array, ends: Array, maturity: Array) -> _MertonTerms:
        deviation, jumps = deviations(model.vol, starts, ends)[:, 0], model.jump_rate * (ends - starts)
        carry = integrals(model.rate, starts, ends) - integrals(model.dividend, starts, ends)
        drift = carry[:, 0] - deviation * deviation / 2 - self._compensator(jumps)
        return _MertonTerms(drift, deviation, jumps, self._counts(model, ends - starts, maturity))


class TiltedJumps(JumpDiffusion):
    least_jumps: ClassVar[float] = RARE_JUMPS


class _JumpsForDerivatives(JumpDiffusion):
    least_jumps: ClassVar[float] = JUMPS_FOR_DERIVATIVES


class JumpAdapted(TiltedJumps):
    """Steps from jump to jump, so that a bridge between them is exact. Between two dates each path keeps its own time.

    The first step after a date draws the number of jumps before the next. Each step diffuses to the earliest that is
    left, or if that is far off, for an even share of the time. So a path's time stays near the grid's, for which
    shifts and Sobol points are laid out. Jumps are merged only if they outnumber the steps.
    """

    @classmethod
    def plan(cls, model: Any) -> GridPlan:
        def steps_needed(span: float) -> Any:
            """More jumps than this come on fewer than one path in ten million."""
            jumps = model.jump_rate * span
            return jumps + 5.3 * abs(jumps) ** 0.5 + 5

        return super().plan(model)._replace(order=None, steps=16, steps_needed=steps_needed)

    @classmethod
    def for_derivatives(cls) -> type[Scheme]:
        return _JumpAdaptedForDerivatives

    def hidden_bias(self, model: Any, intervals: Interval) -> Array:
        """Merging jumps changes a path's value by a fraction of it, which is less the nearer in time they are."""
        terms: _SpanTerms = intervals.terms
        overflows = jnp.where(terms.is_first, gammainc(terms.steps_left, terms.whole.expected_jumps), 0)
        return lax.stop_gradient((overflows * jnp.sqrt(safe_ratio(terms.length, intervals.dt.sum()))).sum() / 4)

    def terms(self, model: Any, intervals: Interval) -> _SpanTerms:
        is_first, index = jnp.append(True, intervals.is_date[:-1]), jnp.arange(len(intervals.dt))
        first = lax.cummax(jnp.where(is_first, index, 0))
        last = lax.cummin(jnp.where(intervals.is_date, index, index[-1]), reverse=True)
        starts, ends = intervals.start[first], intervals.end[last]
        return _SpanTerms(
            whole=self._terms(model, starts, ends, intervals.dt.sum()),
            length=ends - starts,
            rate=integrals(model.rate, starts, ends)[:, 0],
            is_first=is_first,
            steps_left=(last - index + 1).astype(ends.dtype),
            grid_left=lax.stop_gradient(safe_ratio(ends - intervals.end, ends - starts)),
        )

    def start(self, paths: int) -> _JumpAdaptedState:
        zeros, likelihood = super().start(paths)
        return _JumpAdaptedState(zeros, likelihood, zeros, zeros, zeros, zeros, zeros, zeros)

    def step(self, state: _JumpAdaptedState, interval: Interval, noise: Array) -> _JumpAdaptedState:
        whole, _, rate, is_first, steps, grid_left = interval.terms
        count, likelihood = lax.cond(
            is_first,
            lambda: self._counted(whole, noise[1], state.likelihood),
            lambda: (state.waiting, state.likelihood),
        )
        now = jnp.where((steps == 1) | (state.at_jump > 0), jnp.ceil(count / steps), 0)
        events, left = jnp.minimum(count - now, steps - 1), jnp.where(is_first, 1, state.left)
        # The first step makes no jump unless it is the only one, so the normal for a jump's size is free to time one.
        earliest = -expm1(-exponential_from(jnp.where(is_first, noise[2], noise[1])) / jnp.maximum(events, 1))
        earliest, even = hardware.stored(lax.stop_gradient(earliest)), 1 / (steps - events)
        at_jump = (events > 0) & (earliest <= even)
        share = lax.stop_gradient(left * jnp.where(at_jump, earliest, even))
        jumped = state.log_return + self._jumps(lax.stop_gradient(now), noise[2])
        log_return = jumped + (share * whole.drift + jnp.sqrt(share) * whole.deviation * noise[0])
        lag = rate * (left - share - grid_left)
        return _JumpAdaptedState(
            log_return, likelihood, count - now, left - share, lag, jumped, share, at_jump.astype(share.dtype)
        )

    def market(self, state: _JumpAdaptedState, interval: Interval) -> Market:
        market = super().market(state, interval)
        return market._replace(discount=market.discount * exp(state.lag))

    def bridge(self, before: _JumpAdaptedState, after: _JumpAdaptedState, interval: Interval, noise: Array) -> Bridge:
        variance = after.share[None] * interval.terms.whole.deviation**2
        return Bridge(self.market(before._replace(log_return=after.jumped), interval.previous), variance, steps=1)


class _JumpAdaptedForDerivatives(JumpAdapted):
    least_jumps: ClassVar[float] = JUMPS_FOR_DERIVATIVES


def _diffusion(terms: _MertonTerms, noise: Array) -> Array:
    return terms.drift + terms.deviation * noise[0]


def _poisson_ratio(count: Array, mean: Array, drawn_mean: Array) -> Array:
    """The chance of `count` under `mean` over that under `drawn_mean`, with the right derivative at a mean of 0."""
    ratio = safe_ratio(mean, drawn_mean)
    power = jnp.where(count == 1, ratio, exp(count * log(jnp.maximum(ratio, 1e-10))))
    return power * exp(drawn_mean - mean)
