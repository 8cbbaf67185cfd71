"""Merton's jump diffusion."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammainc
from jaxtyping import Array, Bool, Float

from jaxmc.core import hardware
from jaxmc.core.checks import Check, Numbers, as_numbers, finite, known, non_negative, replaced, require_rank, unchecked
from jaxmc.core.elementary import exp, expm1, log
from jaxmc.core.numerics import safe_ratio, working_dtype
from jaxmc.core.special import exponential_from
from jaxmc.finance.market import Bridge, Market, Shock
from jaxmc.finance.models.base import Interval
from jaxmc.finance.models.curves import (
    Curve,
    Piecewise,
    as_curve,
    curve_checks,
    deviations,
    integrals,
    is_zero,
    knots_of,
    least_value,
    lifted,
)
from jaxmc.finance.models.dividends import CashDividends, Payments, as_cash_dividends
from jaxmc.finance.models.equity import LEAST_SHOCK, EquityModel
from jaxmc.finance.models.jump_times import MOST_EXPECTED_JUMPS, MOST_JUMPS, by_waiting_times
from jaxmc.finance.models.poisson import Quantiles
from jaxmc.finance.models.traits import Jumping, Refinable, Scheme

# Rare jumps are drawn more often, and weighted. A price's paths expect at least the first number of them. Paths that
# are differentiated expect the second, since a derivative in the jump rate lies in those that jump.
_LEAST_JUMPS, _LEAST_JUMPS_FOR_DERIVATIVES = 0.01, 0.1


class _MertonState(NamedTuple):
    log_return: Float[Array, " paths"]
    likelihood: Float[Array, " paths"] | None


class _MertonTerms(NamedTuple):
    drift: Array
    deviation: Array
    expected_jumps: Array
    counts: Quantiles
    """Of the law that they are drawn from."""
    counts_for_derivatives: Quantiles


class Merton(EquityModel, Jumping, Refinable):
    """One lognormal asset with lognormal jumps at Poisson times, simulated exactly on the payoff's dates.

    Merton, "Option pricing when underlying stock returns are discontinuous". The drift makes up for the jumps, so
    the forward grows at rate − dividend.

    Args:
        vol: the volatility between jumps.
        jump_rate: the expected number of jumps in a year.
        jump_mean: the mean of the logarithm of a jump's factor.
        jump_std: its standard deviation.

    `vol`, `rate` and `dividend` are numbers or `Piecewise` term structures. `cash_dividends` are as in `BlackScholes`.

    Example:
        >>> import jaxmc as mc
        >>> model = mc.Merton(spot=100.0, vol=0.2, jump_rate=0.5, jump_mean=-0.1, jump_std=0.15, rate=0.03)
    """

    spot: Float[Array, ""]
    vol: Curve
    jump_rate: Float[Array, ""]
    jump_mean: Float[Array, ""]
    jump_std: Float[Array, ""]
    rate: Curve
    dividend: Curve
    cash_dividends: CashDividends | None
    _least_jumps: float = eqx.field(init=False, static=True, repr=False)

    has_jumps: ClassVar[bool] = True

    def __init__(
        self,
        spot: Numbers,
        vol: Numbers | Piecewise,
        jump_rate: Numbers,
        jump_mean: Numbers,
        jump_std: Numbers,
        rate: Numbers | Piecewise = 0.0,
        dividend: Numbers | Piecewise = 0.0,
        *,
        cash_dividends: Payments | None = None,
    ) -> None:
        self.cash_dividends = as_cash_dividends(cash_dividends)
        self.spot, self.rate, self.dividend = self.market_inputs(spot, rate, dividend)
        self.vol, self.jump_rate = as_curve("vol", vol), as_numbers("jump_rate", jump_rate)
        self.jump_mean, self.jump_std = as_numbers("jump_mean", jump_mean), as_numbers("jump_std", jump_std)
        self._least_jumps = 0  # Equinox would warn of a float in a field that is no argument.

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        yield from curve_checks("vol", self.vol, non_negative, 0)
        for name, check in (("jump_rate", non_negative), ("jump_mean", finite), ("jump_std", non_negative)):
            require_rank(name, getattr(self, name), 0)
            yield check(name, getattr(self, name))

    @property
    def drivers(self) -> int:
        """The diffusion, the number of jumps, and their total size."""
        return 3

    @property
    def motions(self) -> int:
        return 1

    @property
    def is_deterministic(self) -> Bool[Array, ""]:
        return is_zero(self.vol) & (self.jump_rate == 0)

    def bridge_times(self) -> list[Array]:
        return super().bridge_times() + knots_of(self.vol)

    def terms(self, intervals: Interval) -> Any:
        return self._terms(intervals.start, intervals.end, intervals.dt.sum())

    def start(self, paths: int) -> Any:
        zeros = jnp.zeros(paths, working_dtype())
        return _MertonState(zeros, zeros + 1 if self._least_jumps else None)

    def step(self, constants: None, state: Any, interval: Interval, noise: Array) -> Any:
        terms: _MertonTerms = interval.terms
        count, likelihood = self._counted(terms, noise[1], state.likelihood)
        return _MertonState(state.log_return + (self._jumps(count, noise[2]) + _diffusion(terms, noise)), likelihood)

    def log_returns(self, state: Any) -> Array:
        return state.log_return[None]

    def shifted(self, state: Any, moves: Array) -> Any:
        return state._replace(log_return=state.log_return + moves[0])

    def market(self, state: Any, interval: Interval) -> Market:
        return super().market(state, interval)._replace(weight=state.likelihood)

    def bridge(self, constants: None, before: Any, after: Any, interval: Interval, noise: Array) -> Bridge:
        jumped = before._replace(log_return=after.log_return - _diffusion(interval.terms, noise))
        return Bridge(self.market_before(jumped, interval), interval.terms.deviation.reshape(1, 1) ** 2)

    def shock(self, constants: None, before: Any, after: Any, interval: Interval, noise: Array) -> Shock:
        return Shock(noise[0], interval.terms.deviation.reshape(1, 1))

    def moved(self, state: Any, shock: Shock, normal: Array) -> Any:
        return state._replace(log_return=state.log_return + shock.moves(normal)[0])

    def has_wide_shocks(self, intervals: Interval) -> Any:
        jumps = self.jump_rate * (self.jump_mean**2 + self.jump_std**2)
        return least_value(self.vol) ** 2 > LEAST_SHOCK**2 * jumps

    def most_jumps(self, steps: int, maturity: Any) -> int | None:
        rate, time = known(self.jump_rate), known(maturity)
        are_few = rate is not None and time is not None and rate * time <= MOST_EXPECTED_JUMPS
        return min(steps, MOST_JUMPS) if steps <= MOST_JUMPS or are_few else None

    def rearranged(self, noise: Array, terms: _MertonTerms, waves: Array) -> Array:
        jumps = by_waiting_times(noise[:, 1], noise[:, 2], self._drawn_counts(terms).mean, waves)
        return jnp.stack([noise[:, 0], *jumps], axis=1)

    def best_scheme(self, maturity: Any, is_watched_alone: bool) -> "Merton":
        rate, time = known(self.jump_rate), known(maturity)
        may_be_rare = rate is None or time is None or 0 < rate * time < _LEAST_JUMPS
        fields = vars(self) | {"_least_jumps": _LEAST_JUMPS if may_be_rare else 0.0}
        return unchecked(_JumpAdaptedMerton if is_watched_alone else Merton, **fields)

    def count_means(self, intervals: Interval) -> Array:
        return intervals.terms.expected_jumps

    def for_derivatives(self) -> Self:
        return replaced(self, _least_jumps=_LEAST_JUMPS_FOR_DERIVATIVES)

    def _terms(self, starts: Array, ends: Array, maturity: Array) -> _MertonTerms:
        deviation, jumps = deviations(self.vol, starts, ends)[:, 0], self.jump_rate * (ends - starts)
        compensator = jumps * expm1(self.jump_mean + self.jump_std**2 / 2)
        carry = integrals(self.rate, starts, ends) - integrals(self.dividend, starts, ends)
        share = safe_ratio(ends - starts, maturity)
        least = jnp.where(self.jump_rate > 0, self._least_jumps, 0), _LEAST_JUMPS_FOR_DERIVATIVES
        counts = (Quantiles.of(lax.stop_gradient(jnp.maximum(jumps, number * share))) for number in least)
        return _MertonTerms(carry[:, 0] - deviation * deviation / 2 - compensator, deviation, jumps, *counts)

    def _drawn_counts(self, terms: _MertonTerms) -> Quantiles:
        is_differentiated = self._least_jumps == _LEAST_JUMPS_FOR_DERIVATIVES
        return lax.stop_gradient(terms.counts_for_derivatives if is_differentiated else terms.counts)

    def _counted(self, terms: _MertonTerms, normal: Array, likelihood: Array | None) -> tuple[Array, Array | None]:
        """The number of jumps, and the likelihood ratio after it."""
        quantiles = self._drawn_counts(terms)
        count = quantiles.count_at(lax.stop_gradient(normal))
        if likelihood is None:
            return count, None
        count = hardware.stored(count)
        return count, likelihood * _poisson_ratio(count, terms.expected_jumps, quantiles.mean)

    def _jumps(self, count: Array, normal: Array) -> Array:
        return count * self.jump_mean + jnp.sqrt(count) * self.jump_std * normal

    def vol_room(self, times: Array) -> Array:
        return least_value(self.vol)

    def bumped(self, vol: Array, rate: Array) -> Self:
        return replaced(self, vol=lifted(self.vol, vol), rate=lifted(self.rate, rate))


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


class _JumpAdaptedMerton(Merton):
    """Steps from jump to jump, so that a bridge between them is exact. Between two dates each path keeps its own time.

    The first step after a date draws the number of jumps before the next. Each step diffuses to the earliest that is
    left, or if that is far off, for an even share of the time. So a path's time stays near the grid's, for which
    shifts and Sobol points are laid out. Jumps are merged only if they outnumber the steps.
    """

    @property
    def scheme(self) -> Scheme:
        return Scheme(order=None, steps=16)

    def steps_needed(self, span: float) -> Any:
        """More jumps than this come on fewer than one path in ten million."""
        jumps = self.jump_rate * span
        return jumps + 5.3 * abs(jumps) ** 0.5 + 5

    def scheme_bias(self, intervals: Interval) -> Array:
        """Merging jumps changes a path's value by a fraction of it, which is less the nearer in time they are."""
        terms: _SpanTerms = intervals.terms
        overflows = jnp.where(terms.is_first, gammainc(terms.steps_left, terms.whole.expected_jumps), 0)
        return lax.stop_gradient((overflows * jnp.sqrt(safe_ratio(terms.length, intervals.dt.sum()))).sum() / 4)

    def terms(self, intervals: Interval) -> _SpanTerms:
        is_first, index = jnp.append(True, intervals.is_date[:-1]), jnp.arange(len(intervals.dt))
        first = lax.cummax(jnp.where(is_first, index, 0))
        last = lax.cummin(jnp.where(intervals.is_date, index, index[-1]), reverse=True)
        starts, ends = intervals.start[first], intervals.end[last]
        return _SpanTerms(
            whole=self._terms(starts, ends, intervals.dt.sum()),
            length=ends - starts,
            rate=integrals(self.rate, starts, ends)[:, 0],
            is_first=is_first,
            steps_left=(last - index + 1).astype(ends.dtype),
            grid_left=lax.stop_gradient(safe_ratio(ends - intervals.end, ends - starts)),
        )

    def start(self, paths: int) -> _JumpAdaptedState:
        zeros, likelihood = super().start(paths)
        return _JumpAdaptedState(zeros, likelihood, zeros, zeros, zeros, zeros, zeros, zeros)

    def step(self, constants: None, state: _JumpAdaptedState, interval: Interval, noise: Array) -> _JumpAdaptedState:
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

    def bridge(
        self, constants: None, before: _JumpAdaptedState, after: _JumpAdaptedState, interval: Interval, noise: Array
    ) -> Bridge:
        variance = after.share[None] * interval.terms.whole.deviation**2
        return Bridge(self.market_before(before._replace(log_return=after.jumped), interval), variance, steps=1)


def _diffusion(terms: _MertonTerms, noise: Array) -> Array:
    return terms.drift + terms.deviation * noise[0]


def _poisson_ratio(count: Array, mean: Array, drawn_mean: Array) -> Array:
    """The chance of `count` under `mean` over that under `drawn_mean`, with the right derivative at a mean of 0."""
    ratio = safe_ratio(mean, drawn_mean)
    power = jnp.where(count == 1, ratio, exp(count * log(jnp.maximum(ratio, 1e-10))))
    return power * exp(drawn_mean - mean)
