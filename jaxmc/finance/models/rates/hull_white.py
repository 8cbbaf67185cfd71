"""The Hull-White short rate, as today's forward rate plus a Gaussian excess x that starts from 0.

    dx = (y − reversion × x) dt + vol dW,    where y is the variance of x

That form needs no derivative of the curve: Andersen and Piterbarg, "Interest rate modeling", chapter 10.
"""

import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Numbers, as_numbers, finite, non_negative, replaced, require_rank
from jaxmc.core.elementary import exp, expm1, polynomial
from jaxmc.core.numerics import matmul, safe_ratio, safe_sqrt, working_dtype
from jaxmc.core.tracing import without_gradient
from jaxmc.finance.bonds import BondTerms
from jaxmc.finance.grid import latest
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bridge, Market
from jaxmc.finance.models.base import BondDynamics, LawHints, Needs
from jaxmc.finance.models.curves import (
    Curve,
    Piecewise,
    as_curve,
    curve_checks,
    deviations,
    discount_factors,
    first_value,
    integrals,
    is_zero,
    knots_of,
    least_value,
    lifted,
    overlaps,
)
from jaxmc.finance.scheme import Scheme

# Within this distance of 0, so many terms of the exponential's series are exact in float64.
_SERIES_RADIUS, _SERIES_TERMS = 0.5, 14


class HullWhite(BondDynamics):
    """The short rate dr = (θ(t) − reversion × r) dt + vol dW, with θ such that bonds have today's prices.

    Hull and White, "Pricing interest-rate-derivative securities". The rate and its integral are jointly Gaussian, and
    are simulated exactly on the payoff's dates. It may also be the `rate` of an equity model.

    Args:
        rate: today's curve: a continuously compounded rate, or a `Piecewise` of forward rates.
        reversion: the speed of mean reversion. It may be 0 or negative.
        vol: the rate's absolute volatility (0.01 for 100 basis points a year): a number or a `Piecewise`.

    Delta and gamma move today's short rate and hold θ, whereas rho shifts the whole curve.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.HullWhite(rate=0.01, reversion=0.03, vol=0.02)
        >>> cap = mc.Cap(0.01, [0.0, 0.25, 0.5, 0.75, 1.0], notional=100.0)
        >>> f"{mc.price(model, cap, key=jax.random.key(0)).value:.3f}"
        '0.407'
    """

    rate: Curve
    reversion: Float[Array, ""]
    vol: Curve
    _spots: tuple[Array, Array] | None = eqx.field(init=False, repr=False)
    """Once it is run, today's short rate twice: for Greeks to move, and as it was fitted."""

    is_short_rate: ClassVar[bool] = True

    def __init__(self, rate: Numbers | Piecewise, reversion: Numbers, vol: Numbers | Piecewise) -> None:
        self.rate, self.vol = as_curve("rate", rate), as_curve("vol", vol)
        self.reversion, self._spots = as_numbers("reversion", reversion), None

    def checks(self) -> Iterator[Check]:
        yield from curve_checks("rate", self.rate, finite, 0)
        require_rank("reversion", self.reversion, 0)
        yield finite("reversion", self.reversion)
        yield from curve_checks("vol", self.vol, non_negative, 0)

    @property
    def spot(self) -> Float[Array, ""]:
        return first_value(self.rate) if self._spots is None else self._spots[0]

    def as_dynamics(self) -> Self:
        spot = without_gradient(self.spot)
        return replaced(self, _spots=(as_numbers("rate", spot), as_numbers("rate", spot + 0)))

    def as_given(self) -> Self:
        return replaced(self, _spots=None)

    @property
    def drivers(self) -> int:
        """The rate, and what it leaves open of its integral."""
        return 2

    def scheme(self, needs: Needs) -> type[Scheme]:
        return GaussianRate

    def discount(self, times: Array) -> Array:
        return discount_factors(self.rate, times)

    def bond_terms(self, starts: Array, ends: Array, today: Array) -> BondTerms:
        slopes = _decayed(self.reversion, ends - starts)
        return -integrals(self.rate, starts, ends)[:, 0] - slopes * slopes * self.variances(today, starts) / 2, slopes

    def variances(self, today: Array, times: Float[Array, " n"]) -> Float[Array, " n"]:
        """Of the short rate at those times."""
        (lengths, lags, vols), twice = _pieces(self.vol, jnp.full_like(times, today), times), 2 * self.reversion
        return matmul(exp(-twice * lags) * _decayed(twice, lengths), vols * vols)

    def law_hints(self, maturity: Array) -> LawHints:
        return LawHints(is_zero(self.vol))

    def least_vols(self, times: Array) -> Array:
        return least_value(self.vol)

    def bumped(self, vol: Array, rate: Array) -> Self:
        return replaced(self, vol=lifted(self.vol, vol), rate=lifted(self.rate, rate))


class RateExcess(NamedTuple):
    excess: Float[Array, " paths"]
    """The short rate less today's forward rate for that time."""
    area: Float[Array, " paths"]
    """Its integral."""

    def shown_in(self, market: Market) -> Market:
        return market._replace(discount=market.discount * exp(-self.area), rate=self.excess[None])


class RateStep(NamedTuple):
    """The Gaussian law of the next excess and of its integral over a step, on two normals.

    Attributes:
        excess: its coefficients: of the last excess, of 1 and of the first normal.
        area: the same, and that of the second normal.
        motion: the correlation of each normal with the step's increment of W.
    """

    excess: tuple[Array, Array, Array]
    area: tuple[Array, Array, Array, Array]
    motion: tuple[Array, Array]

    @classmethod
    def of(cls, model: HullWhite, intervals: Interval) -> Self:
        # A flat volatility stays outside the roots, so that its derivative is right at 0.
        vol, speed = model.vol, model.reversion
        scale, shape = (1.0, vol) if isinstance(vol, Piecewise) else (vol, jnp.ones_like(vol))
        lengths, lags, vols = _pieces(shape, intervals.start, intervals.end)
        # A move of W, s before its piece ends, adds left × exp(−speed s) to the excess, and gone + left × B(s) to the
        # area, where B is `_decayed`.
        left, gone, spans = exp(-speed * lags), _decayed(speed, lags), _decayed(speed, lengths)
        of_spans = lengths**2 * _remainder(2, speed * lengths)
        of_squares = lengths**3 * (4 * _remainder(3, 2 * speed * lengths) - 2 * _remainder(3, speed * lengths))
        variance, covariance, area_variance = (
            matmul(integral, vols * vols)
            for integral in (
                left * left * _decayed(2 * speed, lengths),
                left * spans * (gone + left * spans / 2),
                gone * (gone * lengths + 2 * left * of_spans) + left * left * of_squares,
            )
        )
        deviation = safe_sqrt(variance)
        shared = safe_ratio(covariance, deviation)
        own = safe_sqrt(area_variance - shared * shared)
        with_excess, with_area = (
            safe_ratio(matmul(integral, vols), intervals.sqrt_dt)
            for integral in (left * spans, gone * lengths + left * of_spans)
        )
        first = safe_ratio(with_excess, deviation)

        decay, span = exp(-speed * intervals.dt), _decayed(speed, intervals.dt)
        earlier = model.variances(intervals.start[0], intervals.start)
        return cls(
            (decay, earlier * decay * span + scale**2 * covariance, scale * deviation),
            (span, (earlier * span * span + scale**2 * area_variance) / 2, scale * shared, scale * own),
            (first, safe_ratio(with_area - first * shared, own)),
        )

    def taken(self, state: RateExcess, noise: Float[Array, "2 paths"]) -> tuple[RateExcess, Float[Array, " paths"]]:
        """The next state, and the gain in its area."""
        (decay, pull, deviation), (span, convexity, shared, own) = self.excess, self.area
        gain = span * state.excess + (convexity + shared * noise[0] + own * noise[1])
        return RateExcess(decay * state.excess + (pull + deviation * noise[0]), state.area + gain), gain


class GaussianRate(Scheme):
    """Exact over a step of any length."""

    spot: Float[Array, ""]
    fitted_spot: Float[Array, ""]
    forwards: Curve

    def __init__(self, model: HullWhite) -> None:
        assert model._spots is not None
        (self.spot, self.fitted_spot), self.forwards = model._spots, model.rate

    def terms(self, model: HullWhite, intervals: Interval) -> tuple[RateStep, Array]:
        return RateStep.of(model, intervals), deviations(model.vol, intervals.start, intervals.end)

    def start(self, paths: int) -> RateExcess:
        zeros = jnp.zeros(paths, working_dtype())
        return RateExcess(zeros + (self.spot - self.fitted_spot), zeros)

    def step(self, state: RateExcess, interval: Interval, noise: Array) -> RateExcess:
        return interval.terms[0].taken(state, noise)[0]

    def market(self, state: RateExcess, interval: Interval) -> Market:
        forward = first_value(self.forwards)
        for knots in knots_of(self.forwards):  # A time that differs from a knot by rounding is that knot.
            forward = self.forwards.values[(interval.end > latest(knots)).sum()]  # pyright: ignore[reportAttributeAccessIssue]
        return state.shown_in(Market((forward + state.excess)[None], interval.discounts[1]))

    def bridge(self, before: RateExcess, after: RateExcess, interval: Interval, noise: Array) -> Bridge:
        return Bridge(self.market(before, interval.previous), interval.terms[1].reshape(1, 1) ** 2)


def _pieces(vol: Curve, starts: Array, ends: Array) -> tuple[Float[Array, "n pieces"], Float[Array, "n pieces"], Array]:
    """For each interval: how long each value of `vol` holds in it, and how long before its end that stops."""
    if not isinstance(vol, Piecewise):
        return (ends - starts)[:, None], jnp.zeros_like(ends)[:, None], vol[None]
    firsts, lasts = overlaps(vol, starts, ends)
    return lasts - firsts, jnp.where(lasts > ends[:, None], 0, ends[:, None] - lasts), vol.values


def _decayed(speed: Array, times: Array) -> Array:
    """The integral of exp(−speed s) from 0 to each time."""
    return times * _remainder(1, speed * times)


def _remainder(order: int, z: Array) -> Array:
    """The series of exp(−z) from that power on, over (−z) to that power. Near 0 a closed form loses every digit."""
    is_near = jnp.abs(z) < _SERIES_RADIUS
    near, far = jnp.where(is_near, -z, 0), jnp.where(is_near, 1, -z)
    closed = expm1(far) / far
    for power in range(1, order):
        closed = (closed - 1 / math.factorial(power)) / far
    series = tuple(1 / math.factorial(power + order) for power in reversed(range(_SERIES_TERMS)))
    return jnp.where(is_near, polynomial(series, near), closed)
