"""Bates's model: Heston's variance with Merton's jumps."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import Check, Numbers, as_numbers
from jaxmc.core.noise import cosine_waves
from jaxmc.core.numerics import matmul, working_dtype
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bridge, Market
from jaxmc.finance.models.base import LawHints, Needs
from jaxmc.finance.models.curves import Curve, Piecewise
from jaxmc.finance.models.dividends import CashDividends, Payments
from jaxmc.finance.models.heston import SkewedAndersen, SquareRootVariance
from jaxmc.finance.models.jump_schemes import JUMPS_FOR_DERIVATIVES, RARE_JUMPS, LognormalJumps
from jaxmc.finance.models.jump_times import by_waiting_times
from jaxmc.finance.models.merton import jump_checks, jumps_may_be_rare
from jaxmc.finance.models.poisson import Quantiles
from jaxmc.finance.models.rates.hull_white import HullWhite
from jaxmc.finance.models.stochastic_vol.pooling import Pooling
from jaxmc.finance.models.stochastic_vol.steps import HestonStep
from jaxmc.finance.scheme import GridPlan, Scheme

# Rearranging the jumps takes a product over the steps for each period.
_MOST_PERIODS = 64


class Bates(SquareRootVariance):
    """One asset with the variance of `Heston` and the jumps of `Merton`, whose arguments it takes.

        dS / S = (rate − dividend − jump_rate E[J]) dt + √v dW + J dN,    log(1 + J) ~ N(jump_mean, jump_std²)

    Bates, "Jumps and stochastic volatility: exchange rate processes implicit in Deutsche Mark options". The jumps are
    independent of the variance, and are drawn exactly from one of the payoff's dates to the next.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.Bates(100.0, 0.04, 1.5, 0.04, 0.5, -0.7, jump_rate=0.2, jump_mean=-0.15, jump_std=0.1, rate=0.03)
        >>> f"{mc.price(model, mc.European(100.0, 1.0), key=jax.random.key(0)).value:.1f}"
        '9.5'
    """

    spot: Float[Array, ""]
    v0: Float[Array, ""]
    kappa: Float[Array, ""]
    theta: Float[Array, ""]
    xi: Float[Array, ""]
    rho: Float[Array, ""]
    jump_rate: Float[Array, ""]
    jump_mean: Float[Array, ""]
    jump_std: Float[Array, ""]
    rate: Curve
    dividend: Curve
    cash_dividends: CashDividends | None
    rate_correlation: Float[Array, "*assets"] | None

    def __init__(
        self,
        spot: Numbers,
        v0: Numbers,
        kappa: Numbers,
        theta: Numbers,
        xi: Numbers,
        rho: Numbers,
        jump_rate: Numbers,
        jump_mean: Numbers,
        jump_std: Numbers,
        rate: Numbers | Piecewise | HullWhite = 0.0,
        dividend: Numbers | Piecewise = 0.0,
        *,
        cash_dividends: Payments | None = None,
        rate_correlation: Numbers = 0.0,
    ) -> None:
        self._set_hybrid_market(spot, rate, dividend, cash_dividends, rate_correlation)
        self.v0, self.kappa, self.theta, self.xi, self.rho = self.variance_inputs(v0, kappa, theta, xi, rho)
        self.jump_rate = as_numbers("jump_rate", jump_rate)
        self.jump_mean, self.jump_std = as_numbers("jump_mean", jump_mean), as_numbers("jump_std", jump_std)

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        yield from jump_checks(self)

    @property
    def drivers(self) -> int:
        """Heston's two, the number of jumps, and their total size."""
        return 4

    def scheme(self, needs: Needs) -> type[Scheme]:
        return _TiltedBates if not needs.is_plain and jumps_may_be_rare(self, needs) else AndersenWithJumps

    def law_hints(self, maturity: Array) -> LawHints:
        hints = super().law_hints(maturity)
        return hints._replace(is_deterministic=hints.is_deterministic & (self.jump_rate == 0), has_jumps=True)


class _BatesState(NamedTuple):
    diffusion: Any
    """That of Andersen's scheme, with the jumps added to its log-return."""
    likelihood: Float[Array, " paths"] | None
    normals: Float[Array, "2 paths"]
    """For the number of jumps and their size, pooled since the last look."""
    jumps: Float[Array, " paths"]
    """What they added to the log-return in the last step."""


class _BatesTerms(NamedTuple):
    """A step that ends at a look makes all the jumps since the look before, and any other step makes none."""

    law: HestonStep
    pooling: Pooling
    expected_jumps: Array
    counts: Quantiles


class AndersenWithJumps(LognormalJumps):
    """The jumps between two looks depend only on two pooled normals, so every grid gives a path the same ones."""

    diffusion: SkewedAndersen
    pools_normal: ClassVar[bool] = True

    def __init__(self, model: Bates) -> None:
        super().__init__(model)
        self.diffusion = SkewedAndersen(model)

    @classmethod
    def plan(cls, model: Bates) -> GridPlan:
        return SkewedAndersen.plan(model)._replace(motions=2)

    @classmethod
    def for_derivatives(cls) -> type[Scheme]:
        return _BatesForDerivatives

    def terms(self, model: Bates, intervals: Interval) -> _BatesTerms:
        law, pooling = self.diffusion.terms(model, intervals)
        law = law._replace(carry=law.carry - self._compensator(model.jump_rate * intervals.dt))
        index = jnp.arange(len(intervals.dt))
        first = lax.cummax(jnp.where(pooling.follows_look, index, 0))
        spans = jnp.where(intervals.is_seen | (index == index[-1]), intervals.end - intervals.start[first], 0)
        # Theta moves today. A likelihood ratio can allow for that, so that no path gains or loses a jump.
        drawn = jnp.where((first == 0) & (spans > 0), intervals.end, spans) if self.least_jumps else spans
        return _BatesTerms(law, pooling, model.jump_rate * spans, self._counts(model, drawn, drawn.sum()))

    @classmethod
    def most_jumps(cls, model: Bates, periods: int, maturity: float | None) -> int | None:
        return periods if 1 < periods <= _MOST_PERIODS else None

    def rearranged(self, noise: Array, terms: _BatesTerms, waves: Array) -> Array:
        """Its waves are over the periods between looks, and not over the steps, so that all grids still agree."""
        hazards, periods = lax.stop_gradient(terms.counts.mean), np.arange(waves.shape[1], dtype=np.int32)
        period = jnp.cumsum(hazards > 0, dtype=np.int32) - (hazards > 0).astype(np.int32)
        members = (period[None] == periods[:, None]).astype(waves.dtype)
        hazards, shares = matmul(members, hazards), members * terms.pooling.share[None]
        pooled = matmul(shares, noise[:, 2]), matmul(shares, noise[:, 3])
        jumps = by_waiting_times(*pooled, hazards, cosine_waves(hazards, len(periods), jnp))
        return jnp.stack([noise[:, 0], noise[:, 1], *(matmul(shares.T, own) for own in jumps)], axis=1)

    def start(self, paths: int) -> _BatesState:
        zeros = jnp.zeros((2, paths), working_dtype())
        return _BatesState(self.diffusion.start(paths), zeros[0] + 1 if self.least_jumps else None, zeros, zeros[0])

    def step(self, state: _BatesState, interval: Interval, noise: Array) -> _BatesState:
        terms: _BatesTerms = interval.terms
        normals = terms.pooling.added(state.normals, noise[2:])

        def drawn() -> tuple[Array, Array | None]:
            count, likelihood = self._counted(terms, normals[0], state.likelihood)
            return self._jumps(count, normals[1]), likelihood

        # Looking up a count takes longer than the rest of the step.
        jumps, likelihood = (
            lax.cond(terms.counts.mean > 0, drawn, lambda: (jnp.zeros_like(state.jumps), state.likelihood))
            if hardware.on_cpu()
            else drawn()
        )
        diffusion = self.diffusion.step(state.diffusion, _without_jumps(interval), noise[:2])
        return _BatesState(self.diffusion.shifted(diffusion, jumps[None]), likelihood, normals, jumps)

    def innovations(self, before: _BatesState, after: _BatesState, interval: Interval, noise: Array) -> Array:
        own = self.diffusion.innovations(before.diffusion, after.diffusion, _without_jumps(interval), noise[:2])
        surprise = after.jumps - interval.terms.counts.mean * self.jump_mean
        return jnp.concatenate([own, jnp.stack([surprise, interval.sqrt_dt * noise[3]])])

    def log_returns(self, state: _BatesState) -> Array:
        return self.diffusion.log_returns(state.diffusion)

    def shifted(self, state: _BatesState, moves: Array) -> _BatesState:
        return state._replace(diffusion=self.diffusion.shifted(state.diffusion, moves))

    def market(self, state: _BatesState, interval: Interval) -> Market:
        return super().market(state, interval)._replace(factors=state.diffusion.variance[None])

    def bridge(self, before: _BatesState, after: _BatesState, interval: Interval, noise: Array) -> Bridge:
        bridge = self.diffusion.bridge(before.diffusion, after.diffusion, interval, noise[:2])
        return bridge._replace(start=self.market(self.shifted(before, after.jumps[None]), interval.previous))

    def integrated_vols(self, before: _BatesState, after: _BatesState, interval: Interval, noise: Array) -> Array:
        return self.diffusion.integrated_vols(before.diffusion, after.diffusion, interval, noise[:2])

    def shock(self, before: _BatesState, after: _BatesState, interval: Interval, noise: Array) -> Any:
        shock, moved = self.diffusion.shock(before.diffusion, after.diffusion, interval, noise[:2])
        return shock, lambda normal: after._replace(diffusion=moved(normal))

    def has_wide_shocks(self, model: Bates, intervals: Interval) -> Any:
        return self.diffusion.has_wide_shocks(model, intervals)


class _TiltedBates(AndersenWithJumps):
    least_jumps: ClassVar[float] = RARE_JUMPS


class _BatesForDerivatives(AndersenWithJumps):
    least_jumps: ClassVar[float] = JUMPS_FOR_DERIVATIVES


def _without_jumps(interval: Interval) -> Interval:
    return interval._replace(terms=(interval.terms.law, interval.terms.pooling))
