"""The gain for a mean shift in an orthonormal basis, which remembers where the payoff has been seen."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax.nn import logsumexp
from jaxtyping import Array, Float, UInt32

from jaxmc.core.elementary import exp, log
from jaxmc.core.numerics import matmul, safe_ratio
from jaxmc.sampling.approximation.gains import USUAL_CURVATURE, newton_step

# 2³² over the golden ratio and over √2: a lattice is random enough to choose what to remember.
_STEP_STRIDE, _SLOT_STRIDE = np.uint32(0x9E3779B9), np.uint32(0xB504F333)

# A direction found from the paths exaggerates their spread along it, and too short a step costs more than too long.
_SPREAD_SHARE = 0.6
# The excess in the log of a second moment over plain sampling's that noise alone may explain.
_LOG_TOLERANCE = 0.1
# θ waits for this many paths that pay, so that it has seen every region with a fair share before it leaves any.
_HITS_BEFORE_MOVING = 40


class Estimator(NamedTuple):
    """Estimates ∇v by (μ − X) φ(X)² w(X)^power at X = G + side × μ, where w(X) = exp(−μ·X + |μ|²/2)."""

    side: int
    power: int


class ShiftedBatch(NamedTuple):
    """Points in the basis, with log |φ| and the logarithm of the part of E|φ| that each stands for."""

    points: Float[Array, "k n"]
    log_payoffs: Float[Array, " n"]
    log_shares: Float[Array, " n"]


class _ShiftGainState(NamedTuple):
    hits: Float[Array, ""]
    steps: UInt32[Array, ""]
    seen: Float[Array, ""]
    kept: ShiftedBatch


def shift_gain(estimator: Estimator, batch: int) -> optax.GradientTransformationExtraArgs:
    """`newton_step`, with its scale worked out at the present θ from a sample of all past paths.

    As θ leaves one region of the payoff for another, its hits there grow rare and heavy. A running average would
    forget them and let θ go on, until the region was lost from the estimate without a trace.
    """

    def init(params: Any) -> _ShiftGainState:
        nothing = jnp.full(batch, -np.inf, params.dtype)
        kept = ShiftedBatch(jnp.zeros((len(params), batch), params.dtype), nothing, nothing)
        return _ShiftGainState(
            jnp.zeros((), params.dtype), jnp.zeros((), jnp.uint32), jnp.zeros((), params.dtype), kept
        )

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Array, _ShiftGainState]:
        probe = extra["probe"]
        kept = _remember(state.kept, probe.extra, params, state.steps)
        log_size = _log_hit_size(state.kept, params, estimator)
        step, hits = newton_step(probe, state.hits, log_size, _curvature(kept, params, updates))
        seen = state.seen + (probe.extra.log_payoffs > -np.inf).sum().astype(hits.dtype)
        held = (seen < _HITS_BEFORE_MOVING) | _is_ruinous(kept, params, step)
        return jnp.where(held, 0, step), _ShiftGainState(
            jnp.where(seen < _HITS_BEFORE_MOVING, 0, hits), state.steps + 1, seen, kept
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _remember(kept: ShiftedBatch, new: ShiftedBatch, theta: Array, step: Array) -> ShiftedBatch:
    """Each place keeps its path or takes the new one, by their parts in v(θ). Shares stay right on average."""
    lattice = step * _STEP_STRIDE + jnp.arange(len(new.log_shares), dtype=jnp.uint32) * _SLOT_STRIDE
    old_terms, new_terms = _log_moment_terms(kept, theta), _log_moment_terms(new, theta)
    both = jnp.logaddexp(old_terms, new_terms)
    chosen = (lattice >> 8).astype(both.dtype) * 2.0**-24 < exp(new_terms - both)
    log_shares = both + jnp.where(chosen, new.log_shares - new_terms, kept.log_shares - old_terms)
    return ShiftedBatch(
        jnp.where(chosen[None], new.points, kept.points),
        jnp.where(chosen, new.log_payoffs, kept.log_payoffs),
        jnp.where(both > -np.inf, log_shares, -np.inf),
    )


def _log_moment_terms(kept: ShiftedBatch, theta: Array) -> Float[Array, " n"]:
    """The logarithms of terms that add up to v(θ), up to a constant."""
    return kept.log_shares + kept.log_payoffs + matmul(theta, theta) / 2 - matmul(theta, kept.points)


def _is_ruinous(kept: ShiftedBatch, theta: Array, step: Array) -> Array:
    """Whether the step leads uphill to a second moment above that of crude sampling."""
    crude, now, then = (logsumexp(_log_moment_terms(kept, at)) for at in (jnp.zeros_like(theta), theta, theta + step))
    return then > jnp.maximum(now, crude + _LOG_TOLERANCE)


def _curvature(kept: ShiftedBatch, theta: Array, direction: Array) -> Array:
    """The second derivative of log v along `direction`. It is large where θ lies between two regions."""
    log_terms = _log_moment_terms(kept, theta)
    terms = exp(log_terms - jnp.maximum(log_terms.max(), np.finfo(theta.dtype).min))
    weights, along = terms / jnp.maximum(terms.sum(), 1), matmul(direction, kept.points)
    spread = matmul(weights, (along - matmul(weights, along)) ** 2)
    return jnp.maximum(1 + _SPREAD_SHARE * safe_ratio(spread, matmul(direction, direction)), USUAL_CURVATURE)


def _log_hit_size(kept: ShiftedBatch, theta: Array, estimator: Estimator) -> Array:
    """log(E[S²] / E[S]) for the squares S that the estimator would draw at θ."""
    (side, power), along, half_norm = estimator, matmul(theta, kept.points), matmul(theta, theta) / 2
    log_squares = 2 * kept.log_payoffs + power * (half_norm - along)
    log_terms = kept.log_shares + kept.log_payoffs + (side - power) * along + (power - side**2) * half_norm
    lowest = np.finfo(theta.dtype).min
    top_term, top_square = jnp.maximum(log_terms.max(), lowest), jnp.maximum(log_squares.max(), lowest)
    terms = exp(log_terms - top_term)
    return top_square + log(matmul(terms, exp(log_squares - top_square)) / jnp.maximum(terms.sum(), 1))
