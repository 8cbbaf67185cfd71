"""The process Y(t) = √(2H) ∫ (t − s)^(H − ½) dW(s), as a Markov state that the increments of W on a grid determine.

Its kernel is a mixture of exponentials, so the past acts through a few factors ∫ exp(−λ (t − s)) dW(s). The current
step, where the kernel is singular, is exact: Rømer, "Hybrid multifactor scheme for stochastic Volterra equations with
completely monotone kernels".
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.elementary import exp, expm1, log, log1p, polynomial
from jaxmc.core.numerics import safe_ratio, safe_sqrt

FACTORS = 16
# The logarithms of the rates λ, with the maturity as the unit of time, start here and are spaced within these bounds.
# The least gives the kernel to 1 part in 10⁴. The most is off by up to 10⁻³, with a sign that alternates with the lag.
_SLOWEST, _SPACINGS = -3.0, (0.85, 1.25)
# The fastest rate times the shortest step. What is faster still has faded within a step.
_FADING = 8.0
# The share of the maturity over which the sum of the factors looks ahead.
_OUTLOOK = 0.25
# `step_leverage` compares so many lags, of a process that remembers so many steps, by a rule of so many nodes in each.
_LAGS, _MEMORY, _NODES = 12, 256, 8
_MEAN_DECAY = (1 / 120, -1 / 24, 1 / 6, -1 / 2, 1)


def _mean_decay(x: Array) -> Array:
    """The mean of exp(−u) for u from 0 to x."""
    large = jnp.maximum(x, 0.01)
    return jnp.where(x < 0.02, polynomial(_MEAN_DECAY, jnp.minimum(x, 1)), -expm1(-large) / large)


def power(time: Array, exponent: Array) -> Array:
    """With finite derivatives at a time of 0."""
    return jnp.where(time > 0, exp(exponent * log(jnp.where(time > 0, time, 1))), 0)


class ExponentialSum(NamedTuple):
    """Σ weights × exp(−rates × u), which is the kernel at a lag u from the `shortest` step up to 1."""

    weights: Float[Array, " factors"]
    rates: Float[Array, " factors"]

    @classmethod
    def of(cls, hurst: Array, shortest: Array) -> Self:
        """The trapezoid rule in log λ for u^−α = ∫ λ^(α − 1) exp(−λ u) dλ / Γ(α), where α = ½ − H.

        The first node stands for all slower ones too, with their value and slope at a lag of 0. The last stands for
        all faster ones, with their integral and its first moment. Each of those is a geometric series.
        """
        spacing = jnp.clip((log(_FADING / shortest) - _SLOWEST) / (FACTORS - 1), *_SPACINGS)
        alpha, nodes = 0.5 - hurst, _SLOWEST + spacing * np.arange(FACTORS, dtype=hurst.dtype)
        rates, per_alpha = exp(nodes), jnp.sqrt(2 * hurst) * spacing * exp(alpha * nodes - lax.lgamma(1 + alpha))
        slope, mass, moment = (-1 / expm1(-spacing * order) for order in (1 + alpha, 1 - alpha, 2 - alpha))
        weights, value = alpha * per_alpha, spacing * _mean_decay(spacing * alpha)
        return cls(
            jnp.hstack([per_alpha[0] / value, weights[1:-1], weights[-1] * mass**2 / moment]),
            jnp.hstack([rates[0] * alpha * value * slope, rates[1:-1], rates[-1] * mass / moment]),
        )


class Projection(NamedTuple):
    """Given the normals of the steps, the mean of Y over a step is `reads` · factors + `own` × its normal.

    The factors then become `decays` × factors + `gains` × that normal. They are scaled so that their sum is the
    expected mean of Y over the `_OUTLOOK`. The maturity is the unit of time.

    Attributes:
        past: the variance of the first term.
        unresolved: the rest of the variance of Y, which comes from the path of W inside the steps.
    """

    reads: Float[Array, "steps factors"]
    own: Float[Array, " steps"]
    decays: Float[Array, "steps factors"]
    gains: Float[Array, "steps factors"]
    past: Float[Array, " steps"]
    unresolved: Float[Array, " steps"]

    @classmethod
    def of(cls, hurst: Array, starts: Float[Array, " steps"], dt: Float[Array, " steps"]) -> Self:
        weights, rates = ExponentialSum.of(hurst, lax.stop_gradient(jnp.where(dt > 0, dt, 1).min()))
        exponents, outlook = dt[:, None] * rates[None], _mean_decay(_OUTLOOK * rates)[None]
        decays, means = exp(-exponents), _mean_decay(exponents)
        reads, gains = means / outlook, weights[None] * outlook * safe_sqrt(dt)[:, None] * means
        own = _own_weight(hurst) * power(dt, hurst)

        def joined(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
            return early[0] * late[0], early[1] * _outer(late[0]) + late[1]

        covariances = lax.associative_scan(joined, (decays, _outer(gains)))[1]
        past = jnp.pad((covariances[:-1] * _outer(reads[1:])).sum(axis=(1, 2)), (1, 0))
        # The mean of t^2H over the step, in a form that keeps its digits however short the step is.
        ends, order = starts + dt, 2 * hurst + 1
        growth = log1p(safe_ratio(dt, starts))
        mean = jnp.where(starts > 0, _mean_decay(order * growth) / _mean_decay(growth), 1 / order)
        return cls(reads, own, decays, gains, past, mean * power(ends, 2 * hurst) - past - own**2)


def step_leverage(hurst: Array, eta: Float[Array, " steps"], order: float) -> Float[Array, " steps"]:
    """What one step must itself add to the leverage, for that between all steps to be as in continuous time.

    The leverage is eta ∫∫ kernel(t − s) exp(order × eta² Cov(Y(s), Y(t))) ds dt, with an `order` of ½ between the spot
    and its variance and of ¼ between it and its volatility. A `Projection` gets too little of it at short lags, where
    the kernel is largest, since it lacks the covariance that comes from inside the steps. Here the steps are equal and
    are the unit of time, and the covariance of a step's past is divided out.
    """
    roots, weights = np.polynomial.legendre.leggauss(_NODES)
    shares, weights = (own.astype(hurst.dtype)[None] for own in ((roots + 1) ** 2 / 4, weights * (roots + 1) / 2))
    log_lags = np.log(np.arange(_MEMORY, dtype=hurst.dtype)[:, None] + shares)
    kernel = jnp.sqrt(2 * hurst) * exp((hurst - 0.5) * log_lags) * weights
    # The weight of the normal of each earlier step in the mean of Y.
    earlier = (kernel[:-1] * shares + kernel[1:] * (1 - shares)).sum(axis=1)
    reads = jnp.append(own := _own_weight(hurst), earlier)
    # Half the variance of a change over each lag: in that mean, and in Y, as in fractional Brownian motion.
    delayed = jnp.pad(reads, (_LAGS, 0))[np.add.outer(np.arange(_LAGS - 1, 0, -1), np.arange(_MEMORY))]
    gaps = ((reads[None] - delayed) ** 2).sum(axis=1) / 2
    scale = hurst * exp(2 * lax.lgamma(hurst + 0.5) - lax.lgamma(2 * hurst + 1)) / jnp.sin(np.pi * hurst)
    true_gaps = scale * exp(2 * hurst * log_lags[:_LAGS])

    x, present = order * eta[:, None] ** 2, exp(2 * hurst * math.log(_MEMORY - 0.5)) - (earlier**2).sum()
    by_lag = kernel[:_LAGS].at[-1].multiply(1 - shares[0])
    true = by_lag.reshape(1, -1) * exp(x * (present - true_gaps).reshape(1, -1))
    # The scheme keeps two terms of exp(y), as the spot's step is quadratic in its normal.
    y = x * own * reads[None, 1:_LAGS]
    between = reads[None, 1:_LAGS] * (1 + y) * exp(x * (own**2 - gaps[None]) - y)
    return eta * (true.sum(axis=1) - between.sum(axis=1))


def _own_weight(hurst: Array) -> Array:
    """That of a step's normal in the mean of Y over that step, if it has length 1."""
    return jnp.sqrt(2 * hurst) / ((hurst + 0.5) * (hurst + 1.5))


def _outer(rows: Float[Array, "steps factors"]) -> Float[Array, "steps factors factors"]:
    return rows[:, :, None] * rows[:, None]
