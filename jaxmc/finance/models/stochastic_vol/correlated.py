"""Andersen's scheme on several correlated assets."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.numerics import matmul, mix, safe_ratio, safe_sqrt, sum_rows, working_dtype
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bridge, Market, Shock
from jaxmc.finance.models.base import column
from jaxmc.finance.models.correlation import Root, common_direction, correlate, correlation_root
from jaxmc.finance.models.equity import LEAST_SHOCK, Diffusion
from jaxmc.finance.models.stochastic_vol.pooling import Pooling
from jaxmc.finance.models.stochastic_vol.steps import HestonStep, leaves_zero, limited, trapezoid_vols
from jaxmc.finance.scheme import GridPlan

_Rows = Float[Array, "assets paths"]
_Column = Float[Array, "assets 1"]
# Keeps a shock's direction finite where rho is ±1.
_LEAST_COMPLEMENT = 1e-6


class _CorrelatedState(NamedTuple):
    returns: _Rows
    variances: _Rows
    normal: Float[Array, " paths"]
    """The noise along the shock's direction, pooled since the last look."""
    deviations: _Rows
    """Each step's deviation of log S given the variances, pooled likewise."""


class CorrelatedAndersen(Diffusion):
    """Each asset alone takes the steps of Andersen's scheme, from a normal Z for its variance and another, B.

    Write ρ̄ for √(1 − ρ²). The drivers are all the X, and then all the Y, which are Z and B if the assets are
    independent. The spots' motions W are the normals G = ρ X + ρ̄ Y, correlated. That is the only change, so

        Z = X + ρ (W − G),    B = Y + ρ̄ (W − G),    W = ρ Z + ρ̄ B

    Attributes:
        complement: ρ̄.
        direction: a unit vector of the drivers that raises every W and leaves every Z as it is.
        exposures: how far it raises each B.
    """

    v0: _Column
    theta: _Column
    xi: _Column
    rho: _Column
    complement: _Column
    root: Root
    direction: Float[Array, " drivers"]
    exposures: _Column

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.v0, self.theta, self.xi, self.rho = (
            jnp.broadcast_to(column(own), (model.assets, 1)) for own in (model.v0, model.theta, model.xi, model.rho)
        )
        self.complement, self.root = safe_sqrt(1 - self.rho**2), correlation_root(model.correlation, model.assets)
        own, rises = common_direction(self.root, model.assets, working_dtype())
        in_own = rises / jnp.maximum(self.complement, _LEAST_COMPLEMENT)
        direction = jnp.concatenate([self.rho * (own - rises), in_own + self.complement * (own - rises)])[:, 0]
        unit = safe_ratio(1, safe_sqrt((direction**2).sum()))
        self.direction, self.exposures = direction * unit, in_own * unit

    @classmethod
    def plan(cls, model: Any) -> GridPlan:
        return limited(super().plan(model), model)

    def loadings(self) -> Array:
        root = correlate(self.root, jnp.eye(len(self.rho), dtype=working_dtype()))
        return jnp.hstack([root * self.rho.T, root * self.complement.T])

    def free_loadings(self) -> Float[Array, "assets drivers"]:
        """The part of the `loadings` that is independent of every variance."""
        spots, variances = self.loadings(), self._normals(jnp.eye(len(self.direction), dtype=working_dtype()))[0]
        return spots - matmul(matmul(spots, jnp.linalg.pinv(variances)), variances)

    def terms(self, model: Any, intervals: Interval) -> tuple[HestonStep, Pooling]:
        numbers = (own.reshape(1, -1) for own in (model.kappa, model.theta, model.xi, model.rho))
        return HestonStep.of(model.carry(intervals), intervals.dt[:, None], *numbers), Pooling.of(intervals)

    def start(self, paths: int) -> _CorrelatedState:
        zeros = jnp.zeros((len(self.v0), paths), working_dtype())
        return _CorrelatedState(zeros, zeros + self.v0, zeros[0], zeros)

    def _normals(self, noise: Array) -> tuple[_Rows, _Rows]:
        """Z and B."""
        x, y = jnp.split(noise, 2)
        if self.root is None:
            return x, y
        independent = self.rho * x + self.complement * y
        excess = hardware.stored(correlate(self.root, independent) - independent)
        return x + self.rho * excess, y + self.complement * excess

    def step(self, state: _CorrelatedState, interval: Interval, noise: Array) -> _CorrelatedState:
        law, pooling = jax.tree.map(column, interval.terms[0]), interval.terms[1]
        of_variances, own = self._normals(noise)
        variances, move, spread = law.draw(state.variances, self.theta, self.xi, of_variances)
        deviations = safe_sqrt(spread)
        return _CorrelatedState(
            state.returns + (move + deviations * own),
            variances,
            pooling.added(state.normal, mix(self.direction, noise)),
            pooling.added(state.deviations, deviations),
        )

    def innovations(self, before: Any, after: _CorrelatedState, interval: Interval, noise: Array) -> Array:
        law = jax.tree.map(column, interval.terms[0])
        own = safe_sqrt(law.ends * (before.variances + after.variances)) * self._normals(noise)[1]
        return jnp.concatenate([after.variances - law.mean(before.variances, self.theta), own])

    def log_returns(self, state: _CorrelatedState) -> Array:
        return state.returns

    def shifted(self, state: _CorrelatedState, moves: Array) -> _CorrelatedState:
        return state._replace(returns=state.returns + moves)

    def market(self, state: _CorrelatedState, interval: Interval) -> Market:
        return super().market(state, interval)._replace(factors=state.variances)

    def bridge(self, before: _CorrelatedState, after: _CorrelatedState, interval: Interval, noise: Array) -> Bridge:
        variances = (before.variances + after.variances) * (interval.dt / 2)

        def variance_of(weights: Array) -> Array:
            return sum_rows(correlate(self.root, weights * safe_sqrt(variances)) ** 2)

        return Bridge(self.market(before, interval.previous), variances, variance_of)

    def integrated_vols(self, before: Any, after: _CorrelatedState, interval: Interval, noise: Array) -> Array:
        return trapezoid_vols(before.variances, after.variances, interval)

    def shock(self, before: Any, after: _CorrelatedState, interval: Interval, noise: Array) -> tuple[Shock, Any]:
        return self.shock_of(after, after.normal, self.exposures * after.deviations)

    def has_wide_shocks(self, model: Any, intervals: Interval) -> Any:
        return ((self.exposures * self.complement).min() > LEAST_SHOCK) & leaves_zero(model, intervals)
