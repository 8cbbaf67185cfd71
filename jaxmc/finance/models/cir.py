"""The Cox-Ingersoll-Ross short rate."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core import hardware
from jaxmc.core.checks import Check, Numbers, as_numbers, non_negative, replaced, require_rank, unchecked
from jaxmc.core.elementary import exp
from jaxmc.core.numerics import safe_sqrt, working_dtype
from jaxmc.finance.market import Bridge, Market
from jaxmc.finance.models.base import Interval, enough_steps
from jaxmc.finance.models.quadratic_exponential import SWITCH, TINY, Reversion, quadratic_excess, relative_excess
from jaxmc.finance.models.traits import Bridged, Differentiable, FiniteDifferences, LawHints, Refinable, Scheme


class _RateState(NamedTuple):
    change: Float[Array, " paths"]
    """The scheme's variable less r0, which keeps small moves from rounding away. Below −r0 the rate is 0."""
    area: Float[Array, " paths"]
    """The integral of the rate, less the trapezoid's last half: `rate × dt / 2`."""


class CIR(Bridged, Differentiable, Refinable, LawHints):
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

    @property
    def is_deterministic(self) -> Bool[Array, ""]:
        return self.vol == 0

    @property
    def spot(self) -> Float[Array, ""]:
        return self.r0

    def step_checks(self, steps: int, maturity: Array, chosen: bool) -> Iterator[Check]:
        # Euler's scheme diverges from 2 up. Unasked, we stop well short of that, where the bias gets large.
        yield enough_steps(steps, maturity, self.kappa, "mean reversion", 2 if chosen else 0.25)

    def start(self, paths: int) -> _RateState:
        return _RateState(jnp.zeros(paths, working_dtype()), jnp.zeros(paths, working_dtype()))

    def step(self, constants: None, state: _RateState, interval: Interval, noise: Array) -> _RateState:
        rate = self._rate(state)
        move = self._move(rate, interval, noise[0])
        # The area runs half a step late, so that neither update has to wait for the other.
        return _RateState(state.change + move, state.area + rate * ((interval.previous_dt + interval.dt) / 2))

    def market(self, state: _RateState, interval: Interval) -> Market:
        rate = self._rate(state)
        return Market(rate[None], exp(-(state.area + rate * (interval.dt / 2))))

    def bridge(
        self, constants: None, before: _RateState, after: _RateState, interval: Interval, noise: Array
    ) -> Bridge:
        variance = self.vol**2 * interval.dt * (self._rate(before) + self._rate(after)) / 2
        return Bridge(self.market_before(before, interval), variance[None])

    @property
    def finite_differences(self) -> FiniteDifferences:
        return FiniteDifferences.of_square_root(self, "r0", "vol")

    def bumped(self, vol: Array, rate: Array) -> Self:
        return replaced(self, vol=self.vol + vol, r0=self.r0 + rate)

    def started_at(self, spot: Array) -> Self:
        return replaced(self, r0=spot)

    def best_scheme(self, maturity: Any, is_watched_alone: bool) -> "CIR":
        return unchecked(_MomentMatchedCIR, **vars(self))

    def _move(self, rate: Array, interval: Interval, normal: Array) -> Array:
        return self.kappa * interval.dt * (self.theta - rate) + self.vol * interval.sqrt_dt * safe_sqrt(rate) * normal

    def _rate(self, state: _RateState) -> Array:
        # Not `maximum`, whose derivative at r0 = 0 would be a half.
        level = self.r0 + state.change
        return jnp.where(level < 0, 0, level)


class _MomentMatchedCIR(CIR):
    """By the QE scheme, which is stable at any step and never takes the rate below 0."""

    @property
    def scheme(self) -> Scheme:
        return Scheme(order=2, steps=128, cost=2)

    def step_checks(self, steps: int, maturity: Array, chosen: bool) -> Iterator[Check]:
        yield from ()

    def steps_needed(self, span: float) -> Any:
        """On the coarsest level, with a sixteenth of the steps, one must not outlast the rate's memory."""
        return 16 * self.kappa * span

    def scheme_bias(self, intervals: Interval) -> Array:
        """Steps that long all draw much the same law, so the levels would agree however wrong its tail."""
        return jnp.where(self.kappa * intervals.dt.max() > 0.25, 1.0, 0.0)

    def terms(self, intervals: Interval) -> Reversion:
        return Reversion.of(self.kappa, self.theta, intervals.dt)

    def bridge(
        self, constants: None, before: _RateState, after: _RateState, interval: Interval, noise: Array
    ) -> Bridge:
        return super().bridge(constants, before, after, interval, noise)._replace(skew=self.vol**2 * interval.dt)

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
