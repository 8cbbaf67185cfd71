"""The Cox-Ingersoll-Ross short rate."""

from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import Check, Numbers, as_numbers, non_negative, replaced, require_rank
from jaxmc.core.elementary import exp, expm1, log1p
from jaxmc.core.numerics import safe_sqrt, working_dtype
from jaxmc.core.problem import FiniteDifferences
from jaxmc.finance.bonds import BondTerms
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bridge, Market
from jaxmc.finance.models.base import BondDynamics, LawHints, Needs
from jaxmc.finance.models.quadratic_exponential import (
    SWITCH,
    TINY,
    Reversion,
    quadratic_excess,
    relative_excess,
    square_root_differences,
)
from jaxmc.finance.scheme import GridPlan, Scheme

# The first keeps a root off 0. Under the second, a series for a logarithm is exact in float64.
_TINY_SQUARE, _SERIES = 1e-18, 1e-5


class _RateState(NamedTuple):
    change: Float[Array, " paths"]
    """The scheme's variable less r0, which keeps small moves from rounding away. Below −r0 the rate is 0."""
    area: Float[Array, " paths"]
    """The integral of the rate, less the trapezoid's last half: `rate × dt / 2`."""


class CIR(BondDynamics):
    """The short rate dr = kappa (theta − r) dt + vol √r dW, which also does the discounting.

    By default each step has the exact mean and variance, by the QE scheme of Andersen, "Simple and efficient
    simulation of the Heston stochastic volatility model". ∫ r dt is taken by the trapezoid rule.

    Given `steps`, it is simulated as by Douc, Guillin, Marin and Robert, by Euler's scheme. Near 0 that uses the full
    truncation of Lord, Koekkoek and van Dijk, "A comparison of biased simulation schemes for stochastic volatility
    models", which converges even if 2 kappa theta < vol².

    Args:
        r0: today's short rate.
        kappa: the speed of mean reversion.
        theta: the long-run rate.
        vol: the rate's volatility, over its root.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.CIR(r0=0.08, kappa=0.2, theta=0.08, vol=0.02)
        >>> payoff = mc.Caplet(0.09, 1.0, notional=1000.0)
        >>> f"{mc.price(model, payoff, key=jax.random.key(0), method=mc.Sobol()).value:.3f}"
        '0.056'
    """

    r0: Float[Array, ""]
    kappa: Float[Array, ""]
    theta: Float[Array, ""]
    vol: Float[Array, ""]

    default_steps: ClassVar[int] = 256
    is_short_rate: ClassVar[bool] = True

    def __init__(self, r0: Numbers, kappa: Numbers, theta: Numbers, vol: Numbers) -> None:
        self.r0, self.kappa = as_numbers("r0", r0), as_numbers("kappa", kappa)
        self.theta, self.vol = as_numbers("theta", theta), as_numbers("vol", vol)

    def checks(self) -> Iterator[Check]:
        for name in ("r0", "kappa", "theta", "vol"):
            require_rank(name, getattr(self, name), 0)
            yield non_negative(name, getattr(self, name))

    @property
    def assets(self) -> int:
        return 1

    def scheme(self, needs: Needs) -> type[Scheme]:
        return FullTruncation if needs.is_plain else _MomentMatching

    def bond_terms(self, starts: Array, ends: Array, today: Array) -> BondTerms:
        """Cox, Ingersoll and Ross, "A theory of the term structure of interest rates", arranged to hold at vol = 0."""
        spans, root = ends - starts, jnp.sqrt(self.kappa**2 + 2 * self.vol**2 + _TINY_SQUARE)
        excess, decayed = self.vol**2 / (root + self.kappa), -expm1(-root * spans) / root
        shrink = excess * decayed
        ratio = jnp.where(
            shrink > _SERIES, -log1p(-shrink) / jnp.maximum(shrink, _SERIES), 1 + shrink / 2 + shrink**2 / 3
        )
        return 2 * self.kappa * self.theta / (root + self.kappa) * (decayed * ratio - spans), decayed / (1 - shrink)

    def law_hints(self, maturity: Array) -> LawHints:
        return LawHints(self.vol == 0)

    @property
    def spot(self) -> Float[Array, ""]:
        return self.r0

    @property
    def finite_differences(self) -> FiniteDifferences:
        return square_root_differences(self.r0, self.kappa, self.theta, self.vol)

    def bumped(self, vol: Array, rate: Array) -> Self:
        return replaced(self, vol=self.vol + vol, r0=self.r0 + rate)


class FullTruncation(Scheme):
    """Euler's scheme, in which a negative rate counts as 0. The discount takes the trapezoid rule."""

    spot: Float[Array, ""]
    kappa: Float[Array, ""]
    theta: Float[Array, ""]
    vol: Float[Array, ""]

    def __init__(self, model: CIR) -> None:
        self.spot, self.kappa, self.theta, self.vol = model.r0, model.kappa, model.theta, model.vol

    @classmethod
    def plan(cls, model: CIR) -> GridPlan:
        # The scheme diverges from 2 up. Unasked, we stop well short of that, where the bias gets large.
        return GridPlan(speed=("mean reversion", model.kappa, 0.25, 2))

    def start(self, paths: int) -> _RateState:
        return _RateState(jnp.zeros(paths, working_dtype()), jnp.zeros(paths, working_dtype()))

    def step(self, state: _RateState, interval: Interval, noise: Array) -> _RateState:
        rate = self._rate(state)
        move = self._move(rate, interval, noise[0])
        # The area runs half a step late, so that neither update has to wait for the other.
        return _RateState(state.change + move, state.area + rate * ((interval.previous_dt + interval.dt) / 2))

    def market(self, state: _RateState, interval: Interval) -> Market:
        rate = self._rate(state)
        return Market(rate[None], exp(-(state.area + rate * (interval.dt / 2))))

    def bridge(self, before: _RateState, after: _RateState, interval: Interval, noise: Array) -> Bridge:
        variance = self.vol**2 * interval.dt * (self._rate(before) + self._rate(after)) / 2
        return Bridge(self.market(before, interval.previous), variance[None])

    def _move(self, rate: Array, interval: Interval, normal: Array) -> Array:
        return self.kappa * interval.dt * (self.theta - rate) + self.vol * interval.sqrt_dt * safe_sqrt(rate) * normal

    def _rate(self, state: _RateState) -> Array:
        # Not `maximum`, whose derivative at r0 = 0 would be a half.
        level = self.spot + state.change
        return jnp.where(level < 0, 0, level)


class _MomentMatching(FullTruncation):
    """The QE scheme, which is stable at any step and never takes the rate below 0."""

    @classmethod
    def plan(cls, model: CIR) -> GridPlan:
        """On the coarsest level, with a sixteenth of the steps, one must not outlast the rate's memory."""
        return GridPlan(order=2, steps=128, steps_needed=lambda span: 16 * model.kappa * span, cost=2)

    def hidden_bias(self, model: CIR, intervals: Interval) -> Array:
        """Steps that long all draw much the same law, so the levels would agree however wrong its tail."""
        return jnp.where(self.kappa * intervals.dt.max() > 0.25, 1.0, 0.0)

    def terms(self, model: CIR, intervals: Interval) -> Reversion:
        return Reversion.of(self.kappa, self.theta, intervals.dt)

    def bridge(self, before: _RateState, after: _RateState, interval: Interval, noise: Array) -> Bridge:
        return super().bridge(before, after, interval, noise)._replace(skew=self.vol**2 * interval.dt)

    def _move(self, rate: Array, interval: Interval, normal: Array) -> Array:
        def by(excess: Callable[[Array, Array], Array]) -> Array:
            drift = terms.pull * (self.theta - rate)
            ratio = self.vol * jnp.sqrt(terms.slope * rate + terms.base) / (rate + drift + TINY)
            return drift + (rate + drift) * excess(ratio, normal)

        terms: Reversion = interval.terms
        if not hardware.on_cpu():  # A branch would end an accelerator's kernel at every step.
            return by(relative_excess)
        # The ratio is largest from a rate of 0, where its square is vol² / (2 kappa theta).
        stays_quadratic = (self.vol**2 < 2 * self.kappa * self.theta * SWITCH**2) & (interval.dt > 0)
        return lax.cond(stays_quadratic, lambda: by(quadratic_excess), lambda: by(relative_excess))
