"""What the schemes of assets with a square-root variance have in common."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxmc.core.checks import inspectable
from jaxmc.core.numerics import safe_ratio, safe_sqrt
from jaxmc.finance.interval import Interval
from jaxmc.finance.models.quadratic_exponential import SWITCH, TINY, Reversion, Transition
from jaxmc.finance.scheme import GridPlan

_NEGLIGIBLE_CHANCE = 1e-3


class HestonStep(NamedTuple):
    """`pull`, `slope` and `base` are as in `Reversion`, and give the law of the next variance v′."""

    carry: Array
    pull: Array
    slope: Array
    base: Array
    leverage: Array
    """xi times the coefficient of v′ in the logarithm of the expected growth of S."""
    ends: Array
    """The variance of log S given v and v′ is ends × (v + v′)."""

    @classmethod
    def of(cls, carry: Array, dt: Array, kappa: Array, theta: Array, xi: Array, rho: Array) -> Self:
        pull, slope, base, end_weight = Reversion.of(kappa, theta, dt)
        leverage = rho * (1 + kappa * end_weight) - xi * rho**2 * end_weight / 2
        return cls(carry, pull, slope, base, leverage, dt / 2 - rho**2 * end_weight)

    def mean(self, variance: Array, theta: Array) -> Array:
        return variance + self.pull * (theta - variance)

    def draw(self, variance: Array, theta: Array, xi: Array, normal: Array) -> tuple[Array, Array, Array]:
        """The next variance; and given that, the mean and the variance of the move in log S."""
        mean = self.mean(variance, theta)
        # Everything is written in the deviation per unit of xi, so that nothing is divided by xi.
        deviation = jnp.sqrt(self.slope * variance + self.base)
        after, exponent = Transition(mean, xi * deviation / (mean + TINY), self.leverage * deviation).draw(normal)
        spread = self.ends * (variance + after)
        return after, self.carry + exponent - spread / 2, spread


def limited(plan: GridPlan, model: Any) -> GridPlan:
    """Beyond a speed of rho × xi, a step's growth may have no mean to correct by.

    The coarsest level, with a sixteenth of the steps, must keep to that too.
    """
    _, rho, xi = inspectable(model.rho, model.xi)
    speed = (rho * xi).max()
    return plan._replace(
        speed=("rho × xi", speed, 1, 1), steps_needed=lambda span: 16 * speed * span, hidden_factors=model.assets
    )


def trapezoid_vols(before: Array, after: Array, interval: Interval) -> Array:
    """∫ √v dt from the variances at the ends. The root of their mean would be biased up where v nears 0."""
    return (safe_sqrt(before) + safe_sqrt(after)) * (interval.dt / 2)


def leaves_zero(model: Any, intervals: Interval) -> Bool[Array, ""]:
    """Whether a variance of 0 is all but sure to leave it within half the steps of the shortest period.

    A step from 0 has ψ = xi² / (2 kappa theta), and gives 0 with the chance (ψ − 1) / (ψ + 1). The half allows for
    the coarser grid that Greeks may also use.
    """
    pull, noise = 2 * model.kappa * model.theta, model.xi**2
    counts = jnp.cumsum(intervals.dt > 0, dtype=np.int32)
    lengths = jnp.diff(lax.cummax(jnp.where(intervals.is_seen, counts, 0)), prepend=0)
    fewest = jnp.where(lengths > 0, lengths, len(lengths)).min()
    chance = jnp.where(noise < SWITCH**2 * pull, 0, safe_ratio(noise - pull, noise + pull)).max()
    return chance ** jnp.maximum(fewest // 2, 1).astype(chance.dtype) < _NEGLIGIBLE_CHANCE
