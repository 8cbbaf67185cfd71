"""Robust importance sampling."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int32

from jaxmc import hardware
from jaxmc.checks import Check, as_choice, as_count, as_flag, as_numbers, finite, refuse
from jaxmc.count import Count
from jaxmc.integrand import Integrand
from jaxmc.methods.base import Learned, Method, Streams
from jaxmc.methods.basis import IDENTITY, Basis, constant_drift, require_rows, rows_cover, spanned_by
from jaxmc.methods.newton import Minimum, minimise
from jaxmc.methods.shift import Shift
from jaxmc.numerics import matmul, mix, safe_ratio, working_dtype
from jaxmc.random import Stream

_STAGES = 3
# The pilot is kept in memory for Newton's method, as paths × coordinates numbers.
_DEFAULT_KEPT = 1 << 25
_MOST_KEPT = 1 << 29


class RISHistory(eqx.Module):
    """One row per solve.

    Attributes:
        shift: the shift of G that it found.
        newton_steps: the iterations that it took.
    """

    shift: Float[Array, "solves dim"]
    newton_steps: Int32[Array, " solves"]


class RIS(Method):
    """Learn the mean shift of least variance by Newton's method, evaluating each pilot payoff once.

    From Jourdain and Lelong, "Robust adaptive variance reduction for normal random vectors". The second moment
    under a shift θ is v(θ) = E[f(G)² exp(−θ·G + |θ|²/2)], and the logarithm of its sample version is strongly
    convex, so there is no step size to tune.

    By default the sample is a small pilot in three stages. Each is drawn around the best shift so far, and all
    are pooled, so that later stages find more hits while the first still guards every side.

    Args:
        basis: where the shift may lie. "constant" is one drift per Brownian motion, "full" is every coordinate,
            and a matrix with a row per coordinate is the span of its columns.
        pilot: about how many paths to learn from. The default grows with `samples` and the basis.
        reuse: follow the paper: learn in one stage from the estimate's own draws of G (the first `pilot` of
            them; by default up to 2²⁰). This leaves a bias of order coordinates / samples.

    Example:
        >>> import jax, jaxmc as mc
        >>> model, payoff = mc.BlackScholes(100.0, 0.2, 0.05), mc.Digital(140.0, 1.0)
        >>> result = mc.price(model, payoff, key=jax.random.key(0), method=mc.RIS())
        >>> f"{result.value:.3f}, shift {result.proposal.shift[0]:.1f}"
        '0.060, shift 1.8'
    """

    matrix: Float[Array, "dim columns"] | None
    basis: str = eqx.field(static=True)
    pilot: int | None = eqx.field(static=True)
    reuse: bool = eqx.field(static=True)

    def __init__(self, basis: str | ArrayLike = "constant", pilot: int | None = None, reuse: bool = False) -> None:
        if isinstance(basis, str):
            self.basis, self.matrix = as_choice("basis", basis, "constant", "full"), None
        else:
            matrix = as_numbers("basis", basis, 1, 2)
            self.basis, self.matrix = "matrix", matrix.reshape(len(matrix), -1)
        self.pilot = None if pilot is None else as_count("pilot", pilot, 1, _MOST_KEPT)
        self.reuse = as_flag("reuse", reuse)

    def checks(self) -> Iterator[Check]:
        if self.matrix is not None:
            yield finite("basis", self.matrix)

    def checks_against(self, integrand: Integrand) -> Iterator[Check]:
        if self.matrix is not None:
            yield from rows_cover("basis", len(self.matrix), integrand)

    def fitted(self, shape: tuple[int, int], samples: int) -> Self:
        steps, drivers = shape
        if self.matrix is None:
            coordinates = drivers if self.basis == "constant" else steps * drivers
        else:
            require_rows("basis", len(self.matrix), shape)
            coordinates = min(self.matrix.shape)
        pilot = self.pilot or self._default_pilot(coordinates, samples)
        if self.pilot and pilot * coordinates > _MOST_KEPT:
            refuse("pilot", f"at most {_MOST_KEPT // coordinates:,} for {coordinates:,} coordinates", pilot)
        fitted = copy.copy(self)
        object.__setattr__(fitted, "pilot", min(pilot, samples) if self.reuse else pilot)
        return fitted

    def _default_pilot(self, coordinates: int, samples: int) -> int:
        room = _DEFAULT_KEPT // coordinates
        if self.reuse:
            return min(1 << 20, room)
        per_stage = min(max(samples / 256, 64 * coordinates, 1 << 11), 1 << 15, room / (2 * _STAGES))
        return _STAGES * hardware.power_of_two(per_stage)

    def learn(self, integrand: Integrand, streams: Streams) -> Learned:
        assert self.pilot is not None
        steering = constant_drift(integrand) if self.matrix is None else spanned_by(self.matrix, integrand)
        basis = IDENTITY if self.basis == "full" else steering
        if self.reuse:
            history, evaluations = _learn_as_in_paper(integrand, basis, streams.main, self.pilot)
        else:
            history, evaluations = _learn_in_stages(integrand, steering, basis, streams.pilot, self.pilot)
        return Learned(Shift(history.shift[-1]), evaluations, history)


def _learn_as_in_paper(integrand: Integrand, basis: Basis, stream: Stream, paths: int) -> tuple[RISHistory, int]:
    chunk = hardware.chunk_size(integrand.dim, paths)

    def simulate(first: Array) -> tuple[Array, Array]:
        noise = stream.normals(Count.of_word(first), integrand.dim, chunk)
        return _log_square(integrand(noise)), basis.project(noise)

    log_terms, points = map(_join, lax.map(simulate, np.arange(0, paths, chunk, dtype=np.uint32)))
    found = minimise(log_terms[:paths], points[:, :paths], jnp.zeros(len(points), points.dtype))
    return RISHistory(basis.embed(found.point)[None], found.steps[None]), paths


def _learn_in_stages(
    integrand: Integrand, steering: Basis, basis: Basis, stream: Stream, paths: int
) -> tuple[RISHistory, int]:
    """Steer the stages within `steering`; if `basis` is richer, refine in it once, on the whole pool."""
    dtype, refined = working_dtype(), basis is not steering
    chunk = hardware.chunk_size(integrand.dim, -(-paths // _STAGES))
    chunks = -(-paths // (_STAGES * chunk))
    size = chunks * chunk

    def simulate(first: Array, shift: Array) -> tuple[Array, Array, Array | None]:
        # Antithetic pairs cancel the noise that a nearly constant payoff would otherwise pass to the shift.
        noise = stream.normals(Count.of_word(first), integrand.dim, chunk // 2)
        points = jnp.stack([noise, -noise], axis=-1).reshape(-1, chunk) + shift[:, None]
        return _log_square(integrand(points)), steering.project(points), points if refined else None

    def run_stage(carry: tuple[Any, Array, Array], stage: Array) -> tuple[Any, Any]:
        pool, centres, theta = carry
        firsts = (stage * np.uint32(chunks) + jnp.arange(chunks, dtype=jnp.uint32)) * np.uint32(chunk // 2)
        shift = steering.embed(theta)
        fresh = jax.tree.map(_join, lax.map(lambda first: simulate(first, shift), firsts))
        pool = jax.tree.map(lambda x, new: lax.dynamic_update_slice_in_dim(x, new, stage * size, -1), pool, fresh)
        centres = centres.at[stage].set(theta)
        found = minimise(_pooled(*pool[:2], centres, stage), pool[1], theta)
        theta = _shrink(found, jnp.zeros_like(theta))
        return (pool, centres, theta), RISHistory(steering.embed(theta), found.steps)

    coordinates = len(jax.eval_shape(steering.project, jnp.zeros((integrand.dim, 1), dtype)))
    pool = (
        jnp.full(_STAGES * size, -jnp.inf, dtype),
        jnp.zeros((coordinates, _STAGES * size), dtype),
        jnp.zeros((integrand.dim, _STAGES * size), dtype) if refined else None,
    )
    start = pool, jnp.zeros((_STAGES, coordinates), dtype), jnp.zeros(coordinates, dtype)
    (pool, centres, _), history = lax.scan(run_stage, start, np.arange(_STAGES, dtype=np.uint32))
    if refined:
        assert pool[2] is not None
        found = minimise(_pooled(*pool[:2], centres, np.uint32(_STAGES - 1)), pool[2], history.shift[-1])
        last = RISHistory(_shrink(found, history.shift[-1]), found.steps)
        history = jax.tree.map(lambda rows, row: jnp.concatenate([rows, row[None]]), history, last)
    return history, _STAGES * size


def _log_square(payoff: Array) -> Array:
    return 2 * jnp.log(jnp.abs(payoff))


def _join(chunks: Float[Array, "chunks *rows paths"]) -> Float[Array, "*rows chunks*paths"]:
    return jnp.moveaxis(chunks, 0, -2).reshape(*chunks.shape[1:-1], -1)


def _pooled(log_squares: Array, points: Array, centres: Array, last_stage: Any) -> Array:
    """Weigh every point against the mixture of all stages so far (Veach and Guibas's balance heuristic)."""
    log_densities = mix(centres, points) - jnp.sum(centres**2, axis=1, keepdims=True) / 2
    drawn = np.arange(_STAGES, dtype=np.uint32)[:, None] <= last_stage
    return log_squares - jax.nn.logsumexp(jnp.where(drawn, log_densities, -jnp.inf), axis=0)


def _shrink(found: Minimum, prior: Array) -> Array:
    """James and Stein's rule: keep the share of the move from `prior` that is not sampling noise.

    Noise δ in the shift multiplies the second moment by exp |δ|², which is ruinous with few hits in many
    coordinates. In each coordinate the gradient's noise has variance Σ(p₊ − p₋)² over the antithetic pairs, and
    the curvature rises from 1 to 2 as the effective hits come to outnumber the coordinates.
    """
    move, coordinates = found.point - prior, len(prior)
    plus, minus = found.weights.reshape(-1, 2).T
    curvature = 1 + 1 / (1 + coordinates * matmul(found.weights, found.weights))
    noise = max(coordinates - 2, 0) * matmul(plus - minus, plus - minus) / curvature**2
    return prior + move * jnp.maximum(1 - safe_ratio(noise, jnp.sum(move**2)), 0)
