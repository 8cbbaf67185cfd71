"""Merton's jump diffusion."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import Check, Numbers, as_numbers, finite, non_negative, replaced, require_rank
from jaxmc.core.numerics import safe_ratio, working_dtype
from jaxmc.finance.market import Bridge
from jaxmc.finance.models.base import Interval
from jaxmc.finance.models.curves import Curve, Piecewise, as_curve, curve_checks, deviations, is_zero, knots_of, lifted
from jaxmc.finance.models.equity import EquityModel
from jaxmc.finance.models.poisson import Quantiles

# Paths that are differentiated expect at least this many jumps, since a derivative in the jump rate lies in those.
_LEAST_JUMPS = 0.1


class _MertonState(NamedTuple):
    log_return: Float[Array, " paths"]
    likelihood: Float[Array, " paths"] | None


class _MertonTerms(NamedTuple):
    drift: Array
    deviation: Array
    expected_jumps: Array
    counts: Quantiles
    weighted_counts: Quantiles


class Merton(EquityModel):
    """One lognormal asset with lognormal jumps at Poisson times, simulated exactly on the payoff's dates.

    Merton, "Option pricing when underlying stock returns are discontinuous". The drift makes up for the jumps, so
    the forward grows at rate − dividend.

    Args:
        vol: the volatility between jumps.
        jump_rate: the expected number of jumps in a year.
        jump_mean: the mean of the logarithm of a jump's factor.
        jump_std: its standard deviation.

    `vol`, `rate` and `dividend` are numbers or `Piecewise` term structures.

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
    _weighted: bool = eqx.field(static=True, repr=False)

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
    ) -> None:
        self.spot, self.rate, self.dividend = self.market_inputs(spot, rate, dividend)
        self.vol, self.jump_rate = as_curve("vol", vol), as_numbers("jump_rate", jump_rate)
        self.jump_mean, self.jump_std = as_numbers("jump_mean", jump_mean), as_numbers("jump_std", jump_std)
        self._weighted = False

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
    def is_deterministic(self) -> Bool[Array, ""]:
        return is_zero(self.vol) & (self.jump_rate == 0)

    def bridge_times(self) -> list[Array]:
        return super().bridge_times() + knots_of(self.vol)

    def terms(self, intervals: Interval) -> _MertonTerms:
        deviation, jumps = deviations(self.vol, intervals.start, intervals.end)[:, 0], self.jump_rate * intervals.dt
        compensator = jumps * jnp.expm1(self.jump_mean + self.jump_std**2 / 2)
        means = jumps, jnp.maximum(jumps, _LEAST_JUMPS * safe_ratio(intervals.dt, intervals.dt.sum()))
        drift = self.carry(intervals)[:, 0] - deviation * deviation / 2 - compensator
        return _MertonTerms(drift, deviation, jumps, *map(Quantiles.of, lax.stop_gradient(means)))

    def start(self, paths: int) -> _MertonState:
        zeros = jnp.zeros(paths, working_dtype())
        return _MertonState(zeros, zeros + 1 if self._weighted else None)

    def step(self, constants: None, state: _MertonState, interval: Interval, noise: Array) -> _MertonState:
        terms: _MertonTerms = interval.terms
        quantiles = lax.stop_gradient(terms.weighted_counts if self._weighted else terms.counts)
        count = quantiles.count_at(lax.stop_gradient(noise[1]))
        jumps = count * self.jump_mean + jnp.sqrt(count) * self.jump_std * noise[2]
        log_return = state.log_return + (jumps + _diffusion(terms, noise))
        if state.likelihood is None:
            return _MertonState(log_return, None)
        return _MertonState(log_return, state.likelihood * _poisson_ratio(count, terms.expected_jumps, quantiles.mean))

    def log_returns(self, state: _MertonState) -> Array:
        return state.log_return[None]

    def bridge(
        self, constants: None, before: _MertonState, after: _MertonState, interval: Interval, noise: Array
    ) -> Bridge:
        jumped = before._replace(log_return=after.log_return - _diffusion(interval.terms, noise))
        return Bridge(self.market_before(jumped, interval), interval.terms.deviation.reshape(1, 1) ** 2)

    def for_derivatives(self) -> Self:
        return replaced(self, _weighted=True)

    def likelihood_ratio(self, state: _MertonState) -> Array | None:
        return state.likelihood

    def bumped(self, vol: Array, rate: Array) -> Self:
        return replaced(self, vol=lifted(self.vol, vol), rate=lifted(self.rate, rate))


def _diffusion(terms: _MertonTerms, noise: Array) -> Array:
    return terms.drift + terms.deviation * noise[0]


def _poisson_ratio(count: Array, mean: Array, drawn_mean: Array) -> Array:
    """The chance of `count` under `mean` over that under `drawn_mean`, with the right derivative at a mean of 0."""
    ratio = safe_ratio(mean, drawn_mean)
    power = jnp.where(count == 1, ratio, jnp.exp(count * jnp.log(jnp.maximum(ratio, 1e-10))))
    return power * jnp.exp(drawn_mean - mean)
