"""An equity model whose rate is `HullWhite`.

The asset keeps its own scheme, on today's curve. Each step tilts that scheme's normals towards the rate's, and adds the
integral of the rate's excess to log S. The discount takes the same integral off, so forwards stay exact.
"""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, inspectable, replaced
from jaxmc.core.functions import in_working_precision
from jaxmc.core.numerics import matmul, mix, safe_ratio, safe_sqrt, working_dtype
from jaxmc.finance.bonds import BondTerms
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bridge, Market
from jaxmc.finance.models.base import BondDynamics, LawHints, Needs
from jaxmc.finance.models.curves import Curve, knots_of
from jaxmc.finance.models.equity import LEAST_SHOCK, EquityModel, EquityScheme, ModelWrapper
from jaxmc.finance.models.rates.hull_white import HullWhite, RateExcess, RateStep
from jaxmc.finance.scheme import GridPlan, Jumping, Scheme, derived_scheme

# How far rounding may take a valid correlation matrix from semi-definiteness.
_ROUNDING = 1e-6
# The least number of steps in the time that a random variance takes to revert.
_STEPS_PER_MEMORY = 8
# Keeps a root, and its derivative, finite at a correlation of ±1.
_LEAST_VARIANCE = 1e-12


class Hybrid(ModelWrapper, BondDynamics):
    """`given` is the user's model, whose `rate` is a `HullWhite`."""

    given: Any

    def __init__(self, given: EquityModel) -> None:
        self.given = given

    def as_given(self) -> EquityModel:
        return self.given

    @property
    def _inner(self) -> EquityModel:
        return self.given

    @property
    def short_rate(self) -> HullWhite:
        return self.given.rate

    @property
    def equity(self) -> EquityModel:
        """The model under today's curve."""
        return replaced(self.given, rate=self.rate, rate_correlation=None)

    @property
    def rate(self) -> Curve:
        return self.short_rate.rate

    @property
    def drivers(self) -> int:
        return self.given.drivers + self.short_rate.drivers

    @property
    def vol_reversion(self) -> Any:
        """The fastest of any random variance."""
        return inspectable(getattr(self.given, "kappa", 0.0))[1].max()

    def checks(self) -> Iterator[Check]:
        yield from self.given.checks()
        xp, loadings, wanted = inspectable(
            in_working_precision(self.equity).free_loadings(), self.given.rate_correlation
        )
        wanted = xp.broadcast_to(wanted, (self.assets,))
        smallest = xp.linalg.eigvalsh(xp.nan_to_num(matmul(loadings, loadings.T) - xp.outer(wanted, wanted)))[0]
        allowed = "small enough that, with the model's other correlations, it makes a positive semi-definite matrix"
        found = "given the rate, the spots' own part has the eigenvalue"
        yield Check("rate_correlation", allowed, smallest, smallest >= -_ROUNDING * self.assets, found)

    def direction(self) -> Float[Array, " drivers"]:
        """The correlation of each of the equity's drivers with the rate's Brownian motion."""
        loadings = self.equity.free_loadings()
        inverse = safe_ratio(loadings.T, (loadings**2).sum()) if self.assets == 1 else jnp.linalg.pinv(loadings)
        return matmul(inverse, jnp.broadcast_to(self.given.rate_correlation, (self.assets,)))

    def scheme(self, needs: Needs) -> type[Scheme]:
        """A scheme for a level that is watched alone may give each path its own time, which the rate cannot follow."""
        return _around(self.equity.scheme(needs._replace(is_watched_alone=False)))

    def mandatory_times(self) -> Any:
        """The asset's normal stands for its Brownian motion only where its volatility is constant."""
        return self.equity.mandatory_times() or knots_of(getattr(self.given, "vol", None))

    def bond_terms(self, starts: Array, ends: Array, today: Array) -> BondTerms:
        return self.short_rate.bond_terms(starts, ends, today)

    def law_hints(self, maturity: Array) -> LawHints:
        own = self.equity.law_hints(maturity)
        return own._replace(
            is_deterministic=own.is_deterministic & self.short_rate.law_hints(maturity).is_deterministic
        )

    def bumped(self, vol: Array, rate: Array) -> Self:
        moved = self.equity.bumped(vol, rate)
        short_rate = replaced(self.short_rate, rate=moved.rate)
        return replaced(self, given=replaced(moved, rate=short_rate, rate_correlation=self.given.rate_correlation))


class _HybridState(NamedTuple):
    equity: Any
    rate: RateExcess


class _HybridTerms(NamedTuple):
    """The terms of one step of both parts, and how their noises are tied.

    Attributes:
        explained: the share of the variance of the increment of W that the rate's two normals hold.
        free: the standard deviation of the equity's noise along the `direction`, given those.
    """

    equity: Any
    rate: RateStep
    explained: Array
    free: Array


class HybridScheme(EquityScheme, Jumping):
    """It is exact wherever the equity's scheme, of the class `kind`, is. The rate's normals are the last two."""

    kind: ClassVar[Any]

    inner: EquityScheme
    """Without its spot, which Greeks move."""
    direction: Float[Array, " drivers"]
    is_exact: bool = eqx.field(static=True)

    def __init__(self, model: Hybrid) -> None:
        inner = self.kind(model.equity)
        self.spot, self.cash, self.inner = inner.spot, None, replaced(inner, spot=None)
        self.direction, self.is_exact = model.direction(), model.default_steps is None

    @property
    def equity(self) -> Any:
        return replaced(self.inner, spot=self.spot)

    @classmethod
    def plan(cls, model: Hybrid) -> GridPlan:
        """A volatility that moves within a step leaves a bias of first order in its covariance with the rate."""
        own = cls.kind.plan(model.equity)

        def steps_needed(span: float) -> Any:
            xp, *counts = inspectable(own.steps_needed(span), _STEPS_PER_MEMORY * model.vol_reversion * span)
            return xp.maximum(*counts)

        return own._replace(order=1, steps_needed=steps_needed, hidden_factors=own.hidden_factors + 1)

    @classmethod
    def for_derivatives(cls) -> type[Scheme]:
        return _around(cls.kind.for_derivatives())

    def terms(self, model: Hybrid, intervals: Interval) -> _HybridTerms:
        rate = RateStep.of(model.short_rate, intervals)
        if self.kind.pools_normal:
            rate = rate._replace(motion=_unit(*rate.motion))
        explained = rate.motion[0] ** 2 + rate.motion[1] ** 2
        free = jnp.sqrt(jnp.maximum(1 - explained * (self.direction**2).sum(), _LEAST_VARIANCE))
        return _HybridTerms(self.equity.terms(model.equity, self._as_seen(intervals)), rate, explained, free)

    def hidden_bias(self, model: Hybrid, intervals: Interval) -> Any:
        """Over a step that outlasts a variance's memory, the spot's own normal takes on the part of the variance's."""
        is_coarse = (model.vol_reversion * intervals.dt.max() > 1) & self.direction.any()
        return jnp.where(is_coarse, 1.0, self.equity.hidden_bias(model.equity, _own(intervals)))

    def expected_jumps(self, terms: _HybridTerms) -> Array | None:
        return self.equity.expected_jumps(terms.equity)

    def start(self, paths: int) -> _HybridState:
        zeros = jnp.zeros(paths, working_dtype())
        return _HybridState(self.equity.start(paths), RateExcess(zeros, zeros))

    def step(self, state: _HybridState, interval: Interval, noise: Array) -> _HybridState:
        rate, gain = interval.terms.rate.taken(state.rate, noise[-2:])
        equity, own = self.equity, _own(interval)
        if not self.kind.pools_normal:
            moved = equity.step(state.equity, own, self._tilted(interval, noise))
        else:
            # The rate must meet each step's own volatility. Only the rest may be pooled, which suits Sobol points.
            moved = equity.step(state.equity, own, self._tilted(interval, noise, 0.0))
            motion = jnp.broadcast_to(_motion(interval.terms, noise)[None], noise[:-2].shape)
            gain += mix(self.direction, equity.innovations(state.equity, moved, own, motion))
        return self.shifted(_HybridState(moved, rate), gain[None])

    def _tilted(self, interval: Interval, noise: Array, motion: Any = None) -> Float[Array, "drivers paths"]:
        """The equity's normals: independent, but correlated with the rate's `motion`."""
        terms, own = interval.terms, noise[:-2]
        motion = _motion(terms, noise) if motion is None else motion
        move = motion - terms.explained / (1 + terms.free) * mix(self.direction, own)
        return own + self.direction[:, None] * move[None]

    def _as_seen(self, intervals: Interval) -> Interval:
        """Any other scheme's shock is parted from the rate's noise over one step, and so must not span more."""
        return intervals if self.kind.pools_normal else intervals._replace(is_seen=jnp.ones_like(intervals.is_seen))

    def _as_equity(self, before: _HybridState, after: _HybridState, interval: Interval, noise: Array) -> tuple:
        """The arguments that describe a step to the equity's scheme."""
        return before.equity, after.equity, _own(interval), self._tilted(interval, noise)

    def log_returns(self, state: _HybridState) -> Array:
        return self.equity.log_returns(state.equity)

    def shifted(self, state: _HybridState, moves: Array) -> _HybridState:
        return state._replace(equity=self.equity.shifted(state.equity, moves))

    def ex_dividend(self, state: _HybridState, interval: Interval) -> _HybridState:
        return state._replace(equity=self.equity.ex_dividend(state.equity, _own(interval)))

    def market(self, state: _HybridState, interval: Interval) -> Market:
        market = state.rate.shown_in(self.equity.market(state.equity, interval))
        return market._replace(factors=jnp.vstack([own for own in (market.factors, market.rate) if own is not None]))

    def bridge(self, before: _HybridState, after: _HybridState, interval: Interval, noise: Array) -> Bridge:
        # A scheme with jumps would take the rate's part of the move for one.
        after = self.shifted(after, (before.rate.area - after.rate.area)[None])
        bridge = self.equity.bridge(*self._as_equity(before, after, interval, noise))
        return bridge._replace(start=before.rate.shown_in(bridge.start))

    def innovations(self, before: _HybridState, after: _HybridState, interval: Interval, noise: Array) -> Array:
        own = self.equity.innovations(*self._as_equity(before, after, interval, noise))
        return jnp.vstack([own, interval.sqrt_dt * noise[-2:]])

    @property
    def shock_spans_period(self) -> bool:
        return self.kind.pools_normal or (self.is_exact and self.inner.shock_spans_period)

    def shock(self, before: _HybridState, after: _HybridState, interval: Interval, noise: Array) -> Any:
        """The part of the equity's shock that neither the rate nor the rest of the equity's noise explains."""
        terms, equity, own = interval.terms, self.equity, _own(interval)
        whole = equity.shock(*self._as_equity(before, after, interval, noise))[0]
        if self.kind.pools_normal:
            return self.shock_of(after, whole.normal / terms.free, whole.loadings * terms.free)
        # A shock is linear in the noise, so this is its correlation with the rate's Brownian motion.
        probe = jnp.broadcast_to(self.direction[:, None], noise[:-2].shape)
        lean = equity.shock(before.equity, equity.step(before.equity, own, probe), own, probe)[0].normal
        size = jnp.sqrt(terms.free**2 + terms.explained * lean**2)
        normal = terms.free * (whole.normal - lean * _motion(terms, noise))
        normal += terms.explained * lean * mix(self.direction, noise[:-2])
        return self.shock_of(after, normal / size, whole.loadings * (terms.free / size)[None])

    def has_wide_shocks(self, model: Hybrid, intervals: Interval) -> Any:
        are_wide = self.equity.has_wide_shocks(model.equity, self._as_seen(_own(intervals)))
        return are_wide & (intervals.terms.free > LEAST_SHOCK).all()

    @classmethod
    def most_jumps(cls, model: Hybrid, periods: int, maturity: float | None) -> int | None:
        return cls.kind.most_jumps(model.equity, periods, maturity) if issubclass(cls.kind, Jumping) else None

    def rearranged(self, noise: Array, terms: _HybridTerms, waves: Array) -> Array:
        return jnp.concatenate([self.equity.rearranged(noise[:, :-2], terms.equity, waves), noise[:, -2:]], axis=1)


def _around(kind: type[Scheme]) -> type[Scheme]:
    return derived_scheme(f"Hybrid{kind.__name__}", HybridScheme, kind=kind)


def _own(interval: Interval) -> Interval:
    return interval._replace(terms=interval.terms.equity)


def _unit(first: Array, second: Array) -> tuple[Array, Array]:
    """A pooled normal needs the same share on every step. Only a step across a knot of the rate's `vol` is changed."""
    length = safe_sqrt(first**2 + second**2)
    return jnp.where(length > 0, safe_ratio(first, length), 1), safe_ratio(second, length)


def _motion(terms: _HybridTerms, noise: Array) -> Float[Array, " paths"]:
    """The mean of the increment of the rate's Brownian motion given its normals, over the root of the step."""
    return terms.rate.motion[0] * noise[-2] + terms.rate.motion[1] * noise[-1]
