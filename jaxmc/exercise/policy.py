"""A learned exercise rule."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmc.exercise.approximator import Fit
from jaxmc.exercise.regression import Regression

# Stages hold a multiple of so many dates, so that contracts with about as many share their programs.
_DATES_AT_ONCE = 16


def padded_dates(dates: int) -> int:
    return -(-dates // _DATES_AT_ONCE) * _DATES_AT_ONCE


class Rule(NamedTuple):
    """Exercise where the reward exceeds the fitted value of holding on.

    Attributes:
        times: the dates, padded with the maturity.
        fits: each of their arrays has a row for each date.
        boundary: the level of the underlying that best divides exercise from holding on, or NaN if none does.
        blur: the root mean square distance from it of the paths that it puts on the wrong side.
        overshoot: by how much the reward exceeds the fitted value where a path stops early, on average.
        early_chance: that a path stops early.
        is_rare: 1 if few paths end in the money, and otherwise 0.
    """

    times: Float[Array, " dates"]
    fits: Fit
    boundary: Float[Array, " dates"]
    blur: Float[Array, " dates"]
    overshoot: Float[Array, ""]
    early_chance: Float[Array, ""]
    is_rare: Float[Array, ""]

    def rows_for(self, times: Float[Array, " points"]) -> Int[Array, " points"]:
        """For each point of a grid, the date with the most nearly equal time to go. The rule may be another's."""
        left, own = times[-1] - times, self.times[-1] - self.times
        return jnp.argmin(jnp.where((own > 0)[None], jnp.abs(left[:, None] - own[None]), jnp.inf), axis=1)


class Policy(eqx.Module):
    """When to exercise, as a result has learned it. Pass it back as a contract's `policy` to skip the learning.

    The bounds hold under any rule. One from another market or other dates only leaves a wider gap between them.

    Example:
        >>> import jax, jaxmc as mc
        >>> put, model = mc.Bermudan(mc.European(40.0, 1.0, "put"), dates=50), mc.BlackScholes(36.0, 0.2, 0.06)
        >>> policy = mc.price(model, put, key=jax.random.key(0)).policy
        >>> f"{policy.boundary[24]:.0f} after {policy.times[24]:.1f} years"
        '35 after 0.5 years'
    """

    _rules: Rule
    """Each array has a row for each grid: an American's own, and then its coarser ones."""
    _regression: Regression

    @property
    def times(self) -> Float[Array, " dates"]:
        """The exercise dates."""
        return self._rules.times[..., 0, :]

    @property
    def boundary(self) -> Float[Array, " dates"]:
        """The level of the underlying beyond which to exercise on each date, or NaN where no path found one.

        Where more than the underlying bears on the choice, this is the level that best divides the paths.
        """
        return self._rules.boundary[..., 0, :]

    def __repr__(self) -> str:
        return f"Policy({self._regression.kind}, {getattr(self._rules.times, 'shape', '?')[-1]} dates)"
