"""One normal for a spot's own noise from one look at the market to the next, whatever the steps between."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.numerics import safe_ratio, safe_sqrt
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Shock
from jaxmc.finance.models.equity import EquityModel, EquityScheme


class Pooling(NamedTuple):
    """Adds up the normals of the steps from one look at the market to the next, into one standard normal."""

    follows_look: Bool[Array, "*steps"]
    share: Float[Array, "*steps"]
    """A step's weight in that normal."""

    @classmethod
    def of(cls, intervals: Interval) -> Self:
        follows_look = jnp.append(True, intervals.is_seen[:-1])
        start, end, dt = lax.stop_gradient((intervals.start, intervals.end, intervals.dt))
        last_look = lax.cummax(jnp.where(follows_look, start, start[0]))
        next_look = lax.cummin(jnp.where(intervals.is_seen, end, end[-1]), reverse=True)
        return cls(follows_look, jnp.sqrt(safe_ratio(dt, next_look - last_look)))

    def added(self, total: Array, term: Array) -> Array:
        """To a weighted sum since the last look."""
        return jnp.where(self.follows_look, 0, total) + self.share * term


class PooledState(NamedTuple):
    """Given the variance's path, log S is `settled` plus a Gaussian part that has built up since the last look.

    Attributes:
        variance: the state of the variance, in the scheme's own form.
        spread: the variance of the Gaussian part.
        normal: the whole move of that part's driver, which is the first that a shift or Sobol points act on.
    """

    settled: Float[Array, " paths"]
    variance: Any
    spread: Float[Array, " paths"]
    normal: Float[Array, " paths"]

    @property
    def pending(self) -> Array:
        return safe_sqrt(self.spread) * self.normal

    def stepped(self, pooling: Pooling, variance: Any, mean: Array, spread: Array, normal: Array) -> Self:
        """After a step in which log S has that mean and that spread, given the variance's path."""
        return type(self)(
            self.settled + (mean + jnp.where(pooling.follows_look, self.pending, 0)),
            variance,
            jnp.where(pooling.follows_look, 0, self.spread) + spread,
            pooling.added(self.normal, normal),
        )


class PooledScheme(EquityScheme):
    """For one asset, whose state is a `PooledState`."""

    pools_normal: ClassVar[bool] = True

    def __init__(self, model: EquityModel) -> None:
        super().__init__(model)

    def log_returns(self, state: PooledState) -> Array:
        return (state.settled + state.pending)[None]

    def shifted(self, state: PooledState, moves: Array) -> PooledState:
        return state._replace(settled=state.settled + moves[0])

    def shock(self, before: Any, after: PooledState, interval: Interval, noise: Array) -> Any:
        return Shock(after.normal, safe_sqrt(after.spread)[None]), lambda normal: after._replace(normal=normal)
