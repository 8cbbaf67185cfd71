"""What happens between two dates, given both ends: the touch of a level, its time, and the extreme."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.elementary import exp
from jaxmc.core.numerics import safe_sqrt, sum_rows
from jaxmc.core.special import exponential_from
from jaxmc.finance.market import Market

# A chance under exp(−this) is 0, which keeps its derivative finite in float32.
_REMOTE = 80.0
# Between two levels, each series is right to 10⁻¹² after so many terms, on its side of this variance over width².
_TERMS, _EITHER_SERIES = 3, 2 / np.pi
_LEAST_VARIANCE = 1e-12

Rows = Float[Array, "rows paths"]


class BrownianBridge(NamedTuple):
    """Brownian bridges over the last step."""

    start: Rows
    end: Rows
    variance: Float[Array, "#rows #paths"]
    skew: Any = None
    """As in `Bridge`."""

    @classmethod
    def of_assets(cls, market: Market) -> Self:
        """Of each asset's coordinate."""
        assert market.bridge is not None
        return cls(market.bridge.start.coordinates, market.coordinates, market.bridge.variances, market.bridge.skew)

    @classmethod
    def of(cls, underlying: Callable[[Array], Array], market: Market) -> Self:
        """Of one function of the spots, taken to be linear in them over the step."""
        bridge = market.bridge
        assert bridge is not None
        middle = (bridge.start.spots + market.spots) / 2
        slopes = jax.grad(lambda spots: underlying(spots).sum())(middle)
        slopes = slopes * middle if market.is_logarithmic else slopes
        variance = sum_rows(slopes**2 * bridge.variances) if bridge.variance_of is None else bridge.variance_of(slopes)
        return cls(underlying(bridge.start.spots)[None], underlying(market.spots)[None], variance[None])

    def above(self, level: Array, sign: Any) -> "BrownianBridge":
        """The height over a level, or with a sign of -1 the depth below it."""
        return BrownianBridge(
            sign * (self.start - level),
            sign * (self.end - level),
            self.variance,
            None if self.skew is None else sign * self.skew,
        )

    def extreme(self, sign: int, normal: Float[Array, "rows paths"]) -> Rows:
        """A draw of the maximum, or with a sign of -1 of the minimum."""
        exponential = exponential_from(normal)
        square = (self.end - self.start) ** 2 + 2 * self.variance * exponential
        if self.skew is None:
            reach = safe_sqrt(square)
        else:
            lean = sign * self.skew * exponential / 4
            reach = lean + safe_sqrt(square + lean * lean)
        return (self.start + self.end + sign * reach) / 2

    def chance_of_zero(self) -> Rows:
        """The chance of being at or below 0 at some time."""
        product = 2 * jnp.maximum(self.start, 0) * jnp.maximum(self.end, 0)
        variance = self.variance
        if self.skew is not None:
            # A path that touches 0 lies, on average, half way between 0 and the middle of its ends.
            variance = jnp.maximum(variance - self.skew * (self.start + self.end) / 4, variance / 4)
        is_open = (product > 0) & (product < _REMOTE * variance)
        chance = exp(-jnp.where(is_open, product, 0) / jnp.where(is_open, variance, 1))
        return jnp.where(product > 0, jnp.where(is_open, chance, 0), 1)

    def growth_to_zero(self, exponent: Array, nodes: int) -> Rows:
        """The mean of exp(exponent × τ), where τ is the share of the step that passes before 0 is first reached.

        τ / (1 − τ) is inverse Gaussian. Michael, Schucany and Haas, "Generating random variates using transformations
        with multiple roots", draw it from a half-normal, over which this integrates.
        """
        near, far, deviation = jnp.maximum(self.start, 0), jnp.abs(self.end), safe_sqrt(self.variance)
        unit = 1 / (near + far + deviation + 1e-12)
        near, far, deviation = 2 * near * unit, 2 * far * unit, jnp.maximum(deviation * unit, 1e-4)

        def add(total: Array, row: Array) -> tuple[Array, None]:
            node, weight = row
            root = (node * deviation + jnp.sqrt((node * deviation) ** 2 + near * far)) ** 2
            early, late = exp(exponent * near**2 / (near**2 + root)), exp(exponent * root / (root + far**2))
            return total + weight * (early + (late - early) * (near * far / (root + near * far))), None

        rule = jnp.asarray(_half_normal_rule(nodes), near.dtype)
        return lax.scan(add, jnp.zeros_like(near), rule)[0]


@functools.cache
def _half_normal_rule(size: int) -> np.ndarray:
    """Nodes and weights for |G|, by Gauss's rule in its square root, which resolves what happens near 0."""
    roots, weights = np.polynomial.legendre.leggauss(200)
    basis, roots = np.polynomial.legendre.legvander(roots, size - 1), 1.5 * (roots + 1)
    basis, _ = np.linalg.qr(basis * np.sqrt(weights * roots * np.exp(-(roots**4) / 2))[:, None])
    nodes, vectors = np.linalg.eigh(basis.T @ (roots[:, None] * basis))
    return np.stack([nodes, vectors[0]], axis=1) ** 2


def chances_between(lower: BrownianBridge, upper: BrownianBridge) -> tuple[Rows, Rows]:
    """The chances of touching neither of two levels, and of touching one, given the distances to each.

    The method of images converges fast where the levels are far apart, and the series of sines where they are close.
    """
    is_inside = (lower.start > 0) & (lower.end > 0) & (upper.start > 0) & (upper.end > 0)
    width = jnp.where(is_inside, lower.start + upper.start, 1)
    # In units of the corridor's width.
    start, end = (jnp.where(is_inside, height / width, 0.5) for height in (lower.start, lower.end))
    variance = jnp.maximum(lower.variance / width**2, _LEAST_VARIANCE)

    short, long = jnp.minimum(variance, _EITHER_SERIES), jnp.maximum(variance, _EITHER_SERIES)
    mirrored = sum(exp(-2 * (k + start) * (k + end) / short) for k in range(-_TERMS - 1, _TERMS + 1))
    repeated = sum(exp(-2 * k * (k + end - start) / short) for k in range(-_TERMS, _TERMS + 1) if k)
    modes = (np.pi * k for k in range(1, _TERMS + 1))
    density = sum(2 * jnp.sin(n * start) * jnp.sin(n * end) * exp(long * (-n * n / 2)) for n in modes)
    by_sines = density * jnp.sqrt(2 * np.pi * long) * exp((end - start) ** 2 / (2 * long))

    is_short, by_images = variance < _EITHER_SERIES, mirrored - repeated
    neither, one = jnp.where(is_short, 1 - by_images, by_sines), jnp.where(is_short, by_images, 1 - by_sines)
    return jnp.where(is_inside, neither, 0), jnp.where(is_inside, one, 1)
