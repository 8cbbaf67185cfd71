"""One step of a square-root variance by Andersen's QE scheme, with its part in the growth of the asset."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core.special import exponential_from_upper, fast_log

_Row = Float[Array, " paths"]

# Andersen switches laws at a ratio of √1.5. Each law is kept within its range on the paths that do not use it.
_SWITCH, _MOST_QUADRATIC, _LEAST_EXPONENTIAL = 1.5**0.5, 1.3, 1.1


class _Draw(NamedTuple):
    """The asset grows by exp(exponent) √norm, which has a mean of 1."""

    variance: _Row
    exponent: _Row
    norm: _Row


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
        variance, exponent, norm = (jnp.where(self.ratio < _SWITCH, *pair) for pair in pairs)
        return variance, exponent + fast_log(norm) / 2

    def _quadratic(self, normal: _Row) -> _Draw:
        """Far from 0, the variance is the square of a normal."""
        ratio = jnp.minimum(self.ratio, _MOST_QUADRATIC)
        centre = jnp.sqrt(1 - ratio * ratio / 2)
        fraction = 0.5 / (1 + centre)
        slope = jnp.sqrt(centre * fraction)
        linear, square = 2 * self.leverage * slope, self.leverage * ratio * fraction
        norm = 1 - 2 * square
        exponent = (linear + square * normal) * normal - linear * linear / (2 * norm)
        # Multiplied out, the square needs no division, but may round to just under 0.
        growth = jnp.abs(centre + ratio * normal * (2 * slope + ratio * fraction * normal))
        return _Draw(self.mean * growth, exponent, norm)

    def _exponential(self, normal: _Row) -> _Draw:
        """Near 0, it is exponential with a chance of 1 / scale, and otherwise 0."""
        ratio = jnp.maximum(self.ratio, _LEAST_EXPONENTIAL)
        scale, tilt = (1 + ratio * ratio) / 2, self.leverage / ratio
        growth = scale * jnp.maximum(exponential_from_upper(jnp.maximum(normal, -1)) - fast_log(scale), 0)
        room = 1 - tilt * scale
        return _Draw(self.mean * growth, tilt * growth, (room / (room + tilt)) ** 2)
