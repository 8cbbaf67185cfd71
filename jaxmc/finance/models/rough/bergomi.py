"""The rough Bergomi model."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import (
    Check,
    Numbers,
    as_numbers,
    bounded,
    inspectable,
    non_negative,
    positive,
    replaced,
    require_rank,
)
from jaxmc.core.elementary import exp, log
from jaxmc.core.numerics import mix_widening, safe_ratio, safe_sqrt, sum_rows, working_dtype
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bridge, Market
from jaxmc.finance.models.base import LawHints, Needs
from jaxmc.finance.models.curves import (
    Curve,
    Piecewise,
    as_curve,
    curve_checks,
    first_value,
    integrals,
    knots_of,
    least_value,
    lifted,
    mapped,
)
from jaxmc.finance.models.dividends import CashDividends, Payments
from jaxmc.finance.models.equity import LEAST_SHOCK, EquityModel
from jaxmc.finance.models.rough.kernel import FACTORS, Projection, power, step_leverage
from jaxmc.finance.models.stochastic_vol.pooling import PooledScheme, PooledState, Pooling
from jaxmc.finance.scheme import GridPlan, Scheme

# No run meets a path that lies so many standard deviations out.
_REACH = 7.0
_STEPS = 64
# The least share of a step's variance outside the projection, which keeps the tilts finite.
_LEAST_REST = 1e-4


class RoughBergomi(EquityModel):
    """One asset whose log-variance is a Gaussian process with paths rougher than Brownian motion's.

        dS / S = (rate − dividend) dt + √v dB,    d⟨B, W⟩ = rho dt
        v(t) = xi0(t) exp(eta Y(t) − eta² t^2H / 2),    Y(t) = √(2H) ∫ (t − s)^(H − ½) dW(s)

    Bayer, Friz and Gatheral, "Pricing under rough volatility". The scheme keeps the past in a few exponential factors,
    has the exact kernel on the current step, and matches the skew that builds up inside a step.

    Args:
        xi0: the forward variance, which is the mean of v (0.04 for a volatility of 20%).
        eta: the volatility of the variance.
        hurst: H, above 0 and at most ½.
        rho: from −1 to 0. With a positive one, the discounted spot is no martingale: Gassiat, "On the martingale
            property in the rough Bergomi model".

    `xi0`, `rate` and `dividend` are numbers or `Piecewise` term structures. `cash_dividends` are as in `BlackScholes`.

    Example:
        >>> import jaxmc as mc
        >>> model = mc.RoughBergomi(spot=100.0, xi0=0.235**2, eta=1.9, hurst=0.07, rho=-0.9)
    """

    spot: Float[Array, ""]
    xi0: Curve
    eta: Float[Array, ""]
    hurst: Float[Array, ""]
    rho: Float[Array, ""]
    rate: Curve
    dividend: Curve
    cash_dividends: CashDividends | None

    default_steps: ClassVar[int] = 256

    def __init__(
        self,
        spot: Numbers,
        xi0: Numbers | Piecewise,
        eta: Numbers,
        hurst: Numbers,
        rho: Numbers,
        rate: Numbers | Piecewise = 0.0,
        dividend: Numbers | Piecewise = 0.0,
        *,
        cash_dividends: Payments | None = None,
    ) -> None:
        self._set_market(spot, rate, dividend, cash_dividends)
        self.xi0, self.eta = as_curve("xi0", xi0), as_numbers("eta", eta)
        self.hurst, self.rho = as_numbers("hurst", hurst), as_numbers("rho", rho)

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        yield from curve_checks("xi0", self.xi0, positive, 0)
        for name in ("eta", "hurst", "rho"):
            require_rank(name, getattr(self, name), 0)
        yield non_negative("eta", self.eta)
        yield bounded("hurst", self.hurst, float(np.finfo(np.float32).tiny), 0.5, "above 0 and at most 0.5")
        yield bounded("rho", self.rho, -1, 0, "between -1 and 0, since above 0 the discounted spot is no martingale")

    @property
    def drivers(self) -> int:
        return 3

    def scheme(self, needs: Needs) -> type[Scheme]:
        return HybridMultifactor

    def law_hints(self, maturity: Array) -> LawHints:
        """If rho² < ½, the spot has no second moment at any maturity (Gassiat). It counts where a run could feel it.

        Given an integrated variance I, that moment grows as exp((1 − 2 rho²) I). This asks whether it outgrows the
        density of I within `_REACH`, taking I as lognormal.
        """
        hurst, mean = self.hurst, integrals(self.xi0, 0 * maturity[None], maturity[None])[0, 0]
        deviation = self.eta * power(maturity, hurst) * jnp.sqrt(hurst / (hurst + 1)) / (hurst + 0.5)
        deviation = jnp.minimum(deviation, _REACH)
        growth = (1 - 2 * self.rho**2) * mean * exp(deviation * (_REACH - deviation / 2))
        return LawHints(has_infinite_variance=(growth > _REACH**2 / 2) & (self.eta > 0))

    def least_vols(self, times: Array) -> Array:
        return least_value(self.xi0) ** 0.5 / 2

    def bumped(self, vol: Array, rate: Array) -> Self:
        xi0 = mapped(lambda variance: variance + 2 * lax.stop_gradient(jnp.sqrt(variance)) * vol, self.xi0)
        return replaced(self, xi0=xi0, rate=lifted(self.rate, rate))


class _RoughVariance(NamedTuple):
    log_mean: Float[Array, " paths"]
    """The logarithm of the mean of v over the last step."""
    factors: Float[Array, "factors paths"]


class _RoughTerms(NamedTuple):
    """`linear` and `residual` are a and r of `HybridMultifactor` where the factors are 0. `tilt` is its b."""

    carry: Array
    reads: Array
    decays: Array
    gains: Array
    log_variance: Array
    linear: Array
    residual: Array
    tilt: Array
    residual_tilt: Array
    spread_tilt: Array
    bridge_skew: Array
    pooling: Pooling


class HybridMultifactor(PooledScheme):
    """Keeps of the variance only its mean given the increments of W, and of the rest the moments that bear on prices.

    Write z for the step's increment as a standard normal, and L(x) for exp(x − Var x / 2). The mean of v over the step
    is a multiple of L(b z), and up to its drift the step of log S is

        a (z + b (z² − 1) / 2) + r √L(c z) (u + √(2 L(d u)) n).

    The first part is the projection of rho ∫ √v dW on z and z². The second has the rest of the variance, from two more
    normals u and n. The tilts c and d give it the `step_leverage` that the projection lacks. Without them, as in
    Euler's scheme, the bias would be of order 3H + ½ at best: Gassiat, "Weak error rates of numerical schemes for
    rough volatility".
    """

    v0: Float[Array, ""]

    def __init__(self, model: RoughBergomi) -> None:
        super().__init__(model)
        self.v0 = first_value(model.xi0)

    @classmethod
    def plan(cls, model: RoughBergomi) -> GridPlan:
        xp, eta, hurst = inspectable(model.eta, model.hurst)
        return GridPlan(
            steps=_STEPS,
            # This is the root of how fast the variance of log v grows with log t. If that is fast, v soon dies out.
            steps_needed=lambda span: _STEPS * eta * xp.sqrt(2 * hurst) * span**hurst,
            bridge_times=knots_of(model.rate, model.dividend, model.xi0),
            hidden_factors=2,
            follows_paths=False,
            # The levels differ by so much noise that a longer main grid costs less than levels above it.
            doublings=7,
        )

    def terms(self, model: RoughBergomi, intervals: Interval) -> _RoughTerms:
        start, end, dt, hurst = intervals.start, intervals.end, intervals.dt, model.hurst
        span = end[-1] - start[0]
        mean = Projection.of(hurst, safe_ratio(start - start[0], span), safe_ratio(dt, span))
        eta, eta_of_step = model.eta * power(span, hurst), model.eta * power(dt, hurst)
        variance, vol = (integrals(own, start, end)[:, 0] for own in (model.xi0, mapped(jnp.sqrt, model.xi0)))
        tilt, deviation = eta * mean.own, safe_sqrt(variance) * exp(-(eta**2) * mean.past / 4)
        # The spot's correlation with W is rho times the mean volatility, over the root of the mean variance.
        rho = model.rho * safe_ratio(vol, safe_sqrt(variance * dt)) * exp(-(eta**2 * mean.unresolved + tilt**2) / 8)
        rest = jnp.maximum(1 - rho**2 * (1 + tilt**2 / 2), 0)

        # Near a rho of −1 too little variance may be left to match the moments with. The ladder sees what is lost.
        of_square = tilt + rho**2 * (step_leverage(hurst, eta_of_step, 1 / 4) - 2 * tilt)
        c = jnp.clip(of_square / jnp.maximum(rest, _LEAST_REST), 0, 2 * tilt)
        of_cube = step_leverage(hurst, eta_of_step, 1 / 2) - rho**2 * tilt * (1 + tilt**2 / 3)
        lacking = 3 * rho * (of_cube - rest * c * (1 + tilt * c / 2))
        d = lacking / (6 * (jnp.maximum(rest, _LEAST_REST) / 3) ** 1.5 * exp(3 / 8 * c**2))
        return _RoughTerms(
            model.carry(intervals)[:, 0],
            mean.reads / 2,
            mean.decays,
            eta * mean.gains,
            log(jnp.where(dt > 0, safe_ratio(variance, dt), 1)) - (eta**2 * mean.past + tilt**2) / 2,
            rho * deviation,
            safe_sqrt(rest / 3) * deviation,
            tilt,
            c,
            jnp.clip(d, -1, 1),
            2 * rho * tilt * intervals.sqrt_dt,
            Pooling.of(intervals),
        )

    def start(self, paths: int) -> PooledState:
        zeros = jnp.zeros(paths, working_dtype())
        variance = _RoughVariance(zeros + log(self.v0), jnp.zeros((FACTORS, paths), zeros.dtype))
        return PooledState(zeros, variance, zeros, zeros)

    def step(self, state: PooledState, interval: Interval, noise: Array) -> PooledState:
        terms: _RoughTerms = interval.terms
        (z, n, u), b, c, d = noise, terms.tilt, terms.residual_tilt, terms.spread_tilt
        log_vol = hardware.stored(mix_widening(terms.reads, state.variance.factors))
        linear, residual = terms.linear * exp(log_vol), terms.residual * exp(log_vol + c / 2 * (z - c / 2))
        square, spread = linear * b / 2, 2 * residual**2 * exp(d * (u - d / 2))
        # The drift of log S moves with z too. This factor on z stands for that, and keeps the forward.
        stretch = jnp.sqrt((1 - 2 * square) * (1 - 4 * b**2 * square / (6 - 9 * square)))
        move = linear * (stretch * z - linear / 2) + square * (z * z - 1 - square) + residual * (u - residual / 2)
        variance = _RoughVariance(
            jnp.where(interval.dt > 0, terms.log_variance + 2 * log_vol + b * z, state.variance.log_mean),
            terms.decays[:, None] * state.variance.factors + terms.gains[:, None] * z[None],
        )
        return state.stepped(terms.pooling, variance, terms.carry + move - spread / 2, spread, n)

    def market(self, state: PooledState, interval: Interval) -> Market:
        factors = jnp.stack([exp(state.variance.log_mean), sum_rows(state.variance.factors)])
        return super().market(state, interval)._replace(factors=factors)

    def bridge(self, before: PooledState, after: PooledState, interval: Interval, noise: Array) -> Bridge:
        vol = exp(after.variance.log_mean / 2)[None]
        start = self.market(before, interval.previous)
        return Bridge(start, vol**2 * interval.dt, skew=interval.terms.bridge_skew * vol)

    def has_wide_shocks(self, model: RoughBergomi, intervals: Interval) -> Any:
        return 1 - model.rho**2 > 1.5 * LEAST_SHOCK**2
