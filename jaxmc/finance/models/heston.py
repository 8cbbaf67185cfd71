"""Heston's stochastic volatility."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import (
    Check,
    Numbers,
    as_numbers,
    bounded,
    inspectable,
    non_negative,
    replaced,
    require_rank,
)
from jaxmc.core.integrand import FiniteDifferences
from jaxmc.core.numerics import safe_ratio, safe_sqrt, working_dtype
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bridge, Market, Shock
from jaxmc.finance.models.base import LawHints, Needs
from jaxmc.finance.models.curves import Curve, Piecewise, lifted
from jaxmc.finance.models.dividends import CashDividends, Payments, as_cash_dividends
from jaxmc.finance.models.equity import LEAST_SHOCK, Diffusion, EquityModel
from jaxmc.finance.models.quadratic_exponential import SWITCH, TINY, Reversion, Transition, square_root_differences
from jaxmc.finance.models.rates.hull_white import HullWhite
from jaxmc.finance.scheme import GridPlan, Scheme

_NEGLIGIBLE_CHANCE = 1e-3


class _HestonState(NamedTuple):
    """Given the variance's path, the rest of log S is Gaussian, so one normal serves from one look to the next.

    That normal is the whole move of the second driver, which is the first that a shift or Sobol points act on.
    """

    settled: Float[Array, " paths"]
    variance: Float[Array, " paths"]
    spread: Float[Array, " paths"]
    """The variance of the Gaussian part since the last look."""
    normal: Float[Array, " paths"]

    @property
    def pending(self) -> Array:
        return safe_sqrt(self.spread) * self.normal


class _HestonTerms(NamedTuple):
    """`pull`, `slope` and `base` are as in `Reversion`, and give the law of the next variance v′."""

    carry: Array
    pull: Array
    slope: Array
    base: Array
    leverage: Array
    """xi times the coefficient of v′ in the logarithm of the expected growth of S."""
    ends: Array
    """The variance of log S given v and v′ is ends × (v + v′)."""
    follows_look: Array
    share: Array
    """This step's weight in the normal."""


class Heston(EquityModel):
    """One asset whose variance v is a square-root process. The Feller condition need not hold.

        dS / S = (rate − dividend) dt + √v dW,    dv = kappa (theta − v) dt + xi √v dZ,    d⟨W, Z⟩ = rho dt

    The scheme is QE with the martingale correction, from Andersen, "Simple and efficient simulation of the Heston
    stochastic volatility model". Where he weighs the ends of ∫ v dt by dt / 2 to recover ∫ √v dZ, this uses
    tanh(kappa dt / 2) / kappa, which stays right however fast the mean reversion.

    Args:
        v0: today's variance (0.04 for a volatility of 20%).
        kappa: the speed of mean reversion.
        theta: the long-run variance.
        xi: the volatility of the variance.
        rho: the correlation between the asset and its variance.

    `rate` and `dividend` are numbers or `Piecewise` term structures. `cash_dividends`, a `HullWhite` rate and
    `rate_correlation` are as in `BlackScholes`. That rate is independent of the variance.

    Example:
        >>> import jaxmc as mc
        >>> model = mc.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7, rate=0.03)
    """

    spot: Float[Array, ""]
    v0: Float[Array, ""]
    kappa: Float[Array, ""]
    theta: Float[Array, ""]
    xi: Float[Array, ""]
    rho: Float[Array, ""]
    rate: Curve
    dividend: Curve
    cash_dividends: CashDividends | None
    rate_correlation: Float[Array, "*assets"] | None

    default_steps: ClassVar[int] = 256

    def __init__(
        self,
        spot: Numbers,
        v0: Numbers,
        kappa: Numbers,
        theta: Numbers,
        xi: Numbers,
        rho: Numbers,
        rate: Numbers | Piecewise | HullWhite = 0.0,
        dividend: Numbers | Piecewise = 0.0,
        *,
        cash_dividends: Payments | None = None,
        rate_correlation: Numbers = 0.0,
    ) -> None:
        self.cash_dividends = as_cash_dividends(cash_dividends)
        self.spot, self.rate, self.dividend, self.rate_correlation = self.hybrid_inputs(
            spot, rate, dividend, rate_correlation
        )
        self.v0, self.kappa = as_numbers("v0", v0), as_numbers("kappa", kappa)
        self.theta, self.xi, self.rho = as_numbers("theta", theta), as_numbers("xi", xi), as_numbers("rho", rho)

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        for name in ("v0", "kappa", "theta", "xi"):
            require_rank(name, getattr(self, name), 0)
            yield non_negative(name, getattr(self, name))
        require_rank("rho", self.rho, 0)
        yield bounded("rho", self.rho, -1, 1, "between -1 and 1")

    @property
    def drivers(self) -> int:
        return 2

    def free_loadings(self) -> Array:
        return jnp.stack([0 * self.rho, safe_sqrt(1 - self.rho**2)])[None]

    def scheme(self, needs: Needs) -> type[Scheme]:
        return Andersen if needs.is_plain else _SkewedAndersen

    def law_hints(self, maturity: Array) -> LawHints:
        return LawHints((self.v0 == 0) & (self.kappa * self.theta == 0), self._has_infinite_variance(maturity))

    def _has_infinite_variance(self, time: Array) -> Bool[Array, ""]:
        """Andersen and Piterbarg, "Moment explosions in stochastic volatility models"."""
        drift = 2 * self.rho * self.xi - self.kappa
        discriminant = drift**2 - 2 * self.xi**2
        root = jnp.sqrt(jnp.maximum(jnp.abs(discriminant), TINY))
        real_case = jnp.where(drift > root, jnp.arctanh(root / drift), jnp.inf)
        return time * root >= 2 * jnp.where(discriminant < 0, jnp.arctan2(root, drift), real_case)

    @property
    def finite_differences(self) -> FiniteDifferences:
        return square_root_differences(self.v0, self.kappa, self.theta, self.xi)

    def least_vols(self, times: Array) -> Array:
        return self.v0**0.5 / 2

    def bumped(self, vol: Array, rate: Array) -> Self:
        return replaced(self, v0=self.v0 + 2 * lax.stop_gradient(jnp.sqrt(self.v0)) * vol, rate=lifted(self.rate, rate))


class Andersen(Diffusion):
    """The quadratic-exponential scheme with the martingale correction."""

    v0: Float[Array, ""]
    theta: Float[Array, ""]
    xi: Float[Array, ""]
    rho: Float[Array, ""]

    def __init__(self, model: Heston) -> None:
        super().__init__(model)
        self.v0, self.theta, self.xi, self.rho = model.v0, model.theta, model.xi, model.rho

    def loadings(self) -> Array:
        return jnp.stack([self.rho, safe_sqrt(1 - self.rho**2)])[None]

    @classmethod
    def plan(cls, model: Heston) -> GridPlan:
        _, rho, xi = inspectable(model.rho, model.xi)
        # Beyond this speed, a step's growth may have no mean to correct by.
        return super().plan(model)._replace(speed=("rho × xi", rho * xi, 1, 1), hidden_factors=1)

    def terms(self, model: Heston, intervals: Interval) -> _HestonTerms:
        pull, slope, base, end_weight = Reversion.of(model.kappa, model.theta, intervals.dt)
        follows_look = jnp.append(True, intervals.is_seen[:-1])
        start, end, dt = lax.stop_gradient((intervals.start, intervals.end, intervals.dt))
        last_look = lax.cummax(jnp.where(follows_look, start, start[0]))
        next_look = lax.cummin(jnp.where(intervals.is_seen, end, end[-1]), reverse=True)
        return _HestonTerms(
            carry=model.carry(intervals)[:, 0],
            pull=pull,
            slope=slope,
            base=base,
            leverage=model.rho * (1 + model.kappa * end_weight) - model.xi * model.rho**2 * end_weight / 2,
            ends=intervals.dt / 2 - model.rho**2 * end_weight,
            follows_look=follows_look,
            share=jnp.sqrt(safe_ratio(dt, next_look - last_look)),
        )

    def start(self, paths: int) -> _HestonState:
        zeros = jnp.zeros(paths, working_dtype())
        return _HestonState(zeros, zeros + self.v0, zeros, zeros)

    def step(self, state: _HestonState, interval: Interval, noise: Array) -> _HestonState:
        terms: _HestonTerms = interval.terms
        mean = state.variance + terms.pull * (self.theta - state.variance)
        # Everything is written in the deviation per unit of xi, so that nothing is divided by xi.
        deviation = jnp.sqrt(terms.slope * state.variance + terms.base)
        law = Transition(mean, self.xi * deviation / (mean + TINY), terms.leverage * deviation)
        variance, exponent = law.draw(noise[0])
        spread = terms.ends * (state.variance + variance)
        move = terms.carry + exponent - spread / 2
        return _HestonState(
            state.settled + (move + jnp.where(terms.follows_look, state.pending, 0)),
            variance,
            jnp.where(terms.follows_look, 0, state.spread) + spread,
            jnp.where(terms.follows_look, 0, state.normal) + terms.share * noise[1],
        )

    def innovations(self, before: _HestonState, after: _HestonState, interval: Interval, noise: Array) -> Array:
        """Near 0 the next variance is far from linear in its normal."""
        surprise = after.variance - before.variance - interval.terms.pull * (self.theta - before.variance)
        return jnp.stack([surprise, safe_sqrt(interval.terms.ends * (before.variance + after.variance)) * noise[1]])

    def log_returns(self, state: _HestonState) -> Array:
        return (state.settled + state.pending)[None]

    def shifted(self, state: _HestonState, moves: Array) -> _HestonState:
        return state._replace(settled=state.settled + moves[0])

    def market(self, state: _HestonState, interval: Interval) -> Market:
        return super().market(state, interval)._replace(factors=state.variance[None])

    def bridge(self, before: _HestonState, after: _HestonState, interval: Interval, noise: Array) -> Bridge:
        return Bridge(
            self.market(before, interval.previous), (before.variance + after.variance)[None] * (interval.dt / 2)
        )

    def shock(self, before: Any, after: _HestonState, interval: Interval, noise: Array) -> Any:
        return Shock(after.normal, safe_sqrt(after.spread)[None]), lambda normal: after._replace(normal=normal)

    def has_wide_shocks(self, model: Heston, intervals: Interval) -> Any:
        """A variance that stays at 0 from one date to the next leaves no shock at all."""
        stays = _stays_at_zero(2 * model.kappa * model.theta, model.xi**2, intervals.dt > 0, intervals.is_seen)
        return (1 - model.rho**2 > LEAST_SHOCK**2) & (stays < _NEGLIGIBLE_CHANCE)


class _SkewedAndersen(Andersen):
    """Its bridge knows that the variance moves with the asset, by rho × xi for each unit of log S."""

    def __init__(self, model: Heston) -> None:
        super().__init__(model)

    @classmethod
    def plan(cls, model: Heston) -> GridPlan:
        """The coarsest level, with a sixteenth of the steps, must keep to the plan's `speed` too."""
        return super().plan(model)._replace(order=2, steps_needed=lambda span: 16 * model.rho * model.xi * span)

    def bridge(self, before: _HestonState, after: _HestonState, interval: Interval, noise: Array) -> Bridge:
        return super().bridge(before, after, interval, noise)._replace(skew=self.rho * self.xi * interval.dt)


def _stays_at_zero(pull: Array, noise: Array, is_step: Array, is_seen: Array) -> Array:
    """The chance that a variance of 0 is still 0 after half the steps of the shortest period.

    A step from 0 has ψ = xi² / (2 kappa theta), and gives 0 with the chance (ψ − 1) / (ψ + 1). The half allows for
    the coarser grid that Greeks may also use.
    """
    counts = jnp.cumsum(is_step, dtype=np.int32)
    lengths = jnp.diff(lax.cummax(jnp.where(is_seen, counts, 0)), prepend=0)
    fewest = jnp.where(lengths > 0, lengths, len(lengths)).min()
    chance = jnp.where(noise < SWITCH**2 * pull, 0, safe_ratio(noise - pull, noise + pull))
    return chance ** jnp.maximum(fewest // 2, 1).astype(chance.dtype)
