"""One step of a square-root process by Andersen's QE scheme, and its part in the growth of an asset."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core.elementary import expm1, fast_log, polynomial
from jaxmc.core.problem import FiniteDifferences, Range
from jaxmc.core.special import exponential_from_upper, fast_log1p

_Row = Float[Array, " paths"]

# Andersen switches laws at a ratio of √1.5. Each law is kept within its range on the paths that do not use it.
SWITCH, _MOST_QUADRATIC, _LEAST_EXPONENTIAL = 1.5**0.5, 1.3, 1.1
# Keeps ratios, and their derivatives, finite in float32 where the process is 0.
TINY = 1e-15
# (1 − tanh(y) / y) / y² in y².
_TANH_DEFICIT = (-62 / 2835, 17 / 315, -2 / 15, 1 / 3)


class Reversion(NamedTuple):
    """Over a step from v, the next value has the mean v + pull (theta − v) and the variance vol² (slope × v + base).

    Attributes:
        end_weight: tanh(kappa dt / 2) / kappa, the weight of each end of the step in the mean of ∫ v dt.
    """

    pull: Array
    slope: Array
    base: Array
    end_weight: Array

    @classmethod
    def of(cls, kappa: Array, theta: Array, dt: Array) -> Self:
        half = kappa * dt / 2
        small, large = jnp.minimum(half, 0.2), jnp.maximum(half, 0.05)
        decay = expm1(-2 * large)
        deficit = jnp.where(half < 0.1, small**2 * polynomial(_TANH_DEFICIT, small**2), 1 + decay / (2 + decay) / large)
        end_weight = dt * (1 - deficit) / 2
        tanh = kappa * end_weight
        pull, span = 2 * tanh / (1 + tanh), 2 * end_weight / (1 + tanh)
        return cls(pull, (1 - pull) * span, theta * pull * span / 2 + TINY**2, end_weight)


def quadratic_excess(ratio: _Row, normal: _Row) -> _Row:
    """Far from 0: the next value over its mean, less 1, if its standard deviation is `ratio` times that mean."""
    _, fraction, slope = _quadratic_terms(ratio)
    return ratio * (2 * slope * normal + ratio * fraction * (normal * normal - 1))


def relative_excess(ratio: _Row, normal: _Row) -> _Row:
    """The same for any `ratio`."""
    near_zero = _exponential_growth(jnp.maximum(ratio, _LEAST_EXPONENTIAL), normal)[0] - 1
    return jnp.where(ratio < SWITCH, quadratic_excess(jnp.minimum(ratio, _MOST_QUADRATIC), normal), near_zero)


def _quadratic_terms(ratio: _Row) -> tuple[_Row, _Row, _Row]:
    """Far from 0, the next value is the square of a normal."""
    centre = jnp.sqrt(1 - ratio * ratio / 2)
    fraction = 0.5 / (1 + centre)
    return centre, fraction, jnp.sqrt(centre * fraction)


def _exponential_growth(ratio: _Row, normal: _Row) -> tuple[_Row, _Row]:
    """Near 0, it is exponential with a chance of 1 / scale, and otherwise 0. Gives it over its mean, and the scale."""
    scale = (1 + ratio * ratio) / 2
    return scale * jnp.maximum(exponential_from_upper(jnp.maximum(normal, -1)) - fast_log(scale), 0), scale


class _VarianceMove(NamedTuple):
    """The asset grows by exp(exponent) √(1 + excess), which has a mean of 1."""

    variance: _Row
    exponent: _Row
    excess: _Row


class Transition(NamedTuple):
    """The law of the next variance.

    Attributes:
        ratio: its standard deviation over its mean.
        leverage: the move in log S for each standard deviation that it moves.
    """

    mean: _Row
    ratio: _Row
    leverage: _Row

    def draw(self, normal: _Row) -> tuple[_Row, _Row]:
        """The next variance, and the logarithm of the asset's growth."""
        pairs = zip(self._quadratic(normal), self._exponential(normal), strict=True)
        variance, exponent, excess = (jnp.where(self.ratio < SWITCH, *pair) for pair in pairs)
        return variance, exponent + fast_log1p(excess) / 2

    def _quadratic(self, normal: _Row) -> _VarianceMove:
        ratio = jnp.minimum(self.ratio, _MOST_QUADRATIC)
        centre, fraction, slope = _quadratic_terms(ratio)
        linear, square = 2 * self.leverage * slope, self.leverage * ratio * fraction
        exponent = (linear + square * normal) * normal - linear * linear / (2 - 4 * square)
        # Multiplied out, the square needs no division, but may round to just under 0.
        growth = jnp.abs(centre + ratio * normal * (2 * slope + ratio * fraction * normal))
        return _VarianceMove(self.mean * growth, exponent, -2 * square)

    def _exponential(self, normal: _Row) -> _VarianceMove:
        ratio = jnp.maximum(self.ratio, _LEAST_EXPONENTIAL)
        (growth, scale), tilt = _exponential_growth(ratio, normal), self.leverage / ratio
        loss = tilt / (1 - tilt * scale + tilt)
        return _VarianceMove(self.mean * growth, tilt * growth, loss * (loss - 2))


def square_root_differences(start: Array, kappa: Array, theta: Array, vol: Array) -> FiniteDifferences:
    """If 4 kappa theta < vol², two paths that near 0 together either merge or fly apart."""
    least = (start + theta).min() / 20 + 1e-6
    floors = (start, least), (theta, least), (kappa, 0.1), (vol, 1e-6)
    ranges = [Range(number, jnp.maximum(number, floor), 0) for number, floor in floors]
    return FiniteDifferences((4 * kappa * theta < vol**2).any(), ranges)
