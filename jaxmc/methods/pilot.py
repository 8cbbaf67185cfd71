"""Pilot runs that learn a mean shift: the paper's single sample, and a cheaper one in stages."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from jaxmc import hardware
from jaxmc.count import Count
from jaxmc.eager import array_library, to_host, while_loop
from jaxmc.integrand import Integrand
from jaxmc.methods.basis import Basis
from jaxmc.methods.newton import Minimum, minimise
from jaxmc.numerics import matmul, safe_ratio, working_dtype
from jaxmc.random import Stream

STAGES = 3
# A wide stage is as wide as it can be while a quarter of its paths still count, up to this many times.
_WIDE_STAGE_EFFICIENCY = 0.25
_WIDEST = 3.0
# It goes where plain sampling never would. Below this log weight, a non-finite payoff is left for the run to meet.
_REMOTE = -10.0


class History(eqx.Module):
    """One row per solve.

    Attributes:
        shift: the shift of G that it found.
        newton_steps: the iterations that it took.
    """

    shift: Float[Array, "solves dim"]
    newton_steps: Int32[Array, " solves"]


def learn_at_once(integrand: Integrand, basis: Basis, stream: Stream, paths: int) -> History:
    """Minimise the second moment of the first `paths` paths."""
    chunk = hardware.chunk_size(integrand.dim, paths)
    starts = np.arange(0, paths, chunk, dtype=np.uint32)
    payoffs, (points,) = to_host(_simulate(integrand, (basis,), stream, starts, None, None, chunk))
    origin = array_library(points).zeros(len(points), points.dtype)
    found = minimise(_log_square(payoffs[:paths]), points[:, :paths], origin)
    return History(basis.embed(found.point)[None], found.steps[None])


class _Pool(NamedTuple):
    """The stages so far, newest last. Those not yet drawn have no weight."""

    stages: Array
    log_squares: Float[Array, " paths"]
    points: tuple[Float[Array, "coordinates paths"], ...]
    square_norms: Float[Array, " paths"]
    centres: Float[Array, "coordinates stages"]
    spreads: Float[Array, " stages"]
    best: Float[Array, " coordinates"]
    newton_steps: Int32[Array, " stages"]

    def log_terms(self) -> Float[Array, " paths"]:
        """Weigh each point against the mixture of all stages: Veach and Guibas's balance heuristic."""
        xp, points, spreads = array_library(self), self.points[0], self.spreads[:, None]
        # Only stages about the origin are wide, so a stage has a shift's density or a scaling's.
        shifted = matmul(self.centres.T, points) - (self.centres**2).sum(axis=0)[:, None] / 2
        scaled = (1 - spreads**-2) / 2 * self.square_norms[None] - len(points) * xp.log(spreads)
        drawn = np.arange(STAGES, 0, -1, dtype=np.uint32)[:, None] <= self.stages
        log_densities = xp.where(drawn, shifted + scaled, -np.inf)
        largest = log_densities.max(axis=0)
        log_weights = -largest - xp.log(xp.exp(log_densities - largest[None]).sum(axis=0))
        return xp.where((self.log_squares < np.inf) | (log_weights > _REMOTE), self.log_squares + log_weights, -np.inf)


def learn_in_stages(integrand: Integrand, bases: tuple[Basis, ...], stream: Stream, paths: int) -> History:
    """Steer the stages within the first of `bases`, then refine in each richer one, on the whole pool."""
    xp, dtype, steering = array_library(integrand), working_dtype(), bases[0]
    size = paths // STAGES
    chunk = hardware.chunk_size(integrand.dim, size)

    # XLA's loops need fixed shapes, so there the pool starts out full of blanks; on the host it just grows.
    blanks = paths if xp is jnp else 0

    def push(rows: Array, new: Array) -> Array:
        return xp.concatenate([rows, new], axis=-1)[..., -STAGES * new.shape[-1] :]

    def run_stage(pool: _Pool) -> _Pool:
        # Until something is hit, the best shift is 0 and the search stays wide.
        spread = xp.where((pool.log_squares > -np.inf).any(), 1, _wide_spread(len(pool.best))).astype(dtype)
        starts = pool.stages * (size // 2) + np.arange(0, size // 2, chunk // 2, dtype=np.uint32)
        payoffs, points = to_host(_simulate(integrand, bases, stream, starts, steering.embed(pool.best), spread, chunk))
        pool = pool._replace(
            stages=pool.stages + 1,
            log_squares=push(pool.log_squares, _log_square(payoffs)),
            points=tuple(map(push, pool.points, points)),
            square_norms=push(pool.square_norms, (points[0] ** 2).sum(axis=0)),
            spreads=push(pool.spreads, spread[None]),
            centres=push(pool.centres, pool.best[:, None]),
        )
        found = minimise(pool.log_terms(), pool.points[0], pool.best)
        best = _shrink(found, xp.zeros_like(pool.best))
        return pool._replace(best=best, newton_steps=push(pool.newton_steps, found.steps[None]))

    ranks = [basis.coordinates(integrand.dim) for basis in bases]
    empty = _Pool(
        xp.uint32(0),
        xp.full(blanks, -np.inf, dtype),
        tuple(xp.zeros((rank, blanks), dtype) for rank in ranks),
        xp.zeros(blanks, dtype),
        xp.zeros((ranks[0], STAGES), dtype),
        xp.ones(STAGES, dtype),
        xp.zeros(ranks[0], dtype),
        xp.zeros(STAGES, np.int32),
    )
    pool = while_loop(xp, lambda pool: pool.stages < STAGES, run_stage, empty)
    shifts, steps = [steering.embed(theta) for theta in (*pool.centres.T[1:], pool.best)], list(pool.newton_steps)
    for basis, points in zip(bases[1:], pool.points[1:], strict=True):
        start = basis.project(shifts[-1][:, None])[:, 0]
        found = minimise(pool.log_terms(), points, start)
        shifts.append(basis.embed(_shrink(found, start)))
        steps.append(found.steps)
    return History(xp.stack(shifts), xp.stack(steps))


@functools.partial(hardware.tuned_jit, static_argnums=(6,))
def _simulate(
    integrand: Integrand,
    bases: tuple[Basis, ...],
    stream: Stream,
    starts: Array,
    centre: Array | None,
    spread: Array | None,
    chunk: int,
) -> tuple[Float[Array, " paths"], tuple[Float[Array, "coordinates paths"], ...]]:
    """The payoffs of a chunk from each of `starts`, and their points in each basis.

    Around a `centre`, points are `spread` times as wide within the first basis, and come in antithetic pairs. That
    cancels the noise which a nearly constant payoff would otherwise pass to the shift.
    """

    def one_chunk(start: Array) -> Any:
        noise = stream.normals(Count.of_word(start), integrand.dim, chunk if centre is None else chunk // 2)
        points = noise.astype(working_dtype())
        if centre is not None and spread is not None:
            points = points + (spread - 1) * bases[0].embed(bases[0].project(points))
            points = jnp.stack([points, -points], axis=-1).reshape(-1, chunk) + centre[:, None]
        return integrand(points), tuple(basis.project(points) for basis in bases)

    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), lax.map(one_chunk, starts))


def _wide_spread(coordinates: int) -> float:
    """Solves (s² / √(2s² − 1))^coordinates = 1 / efficiency, the second moment of the weights of N(0, s²)."""
    moment = _WIDE_STAGE_EFFICIENCY ** (-1 / coordinates)
    return min(math.sqrt(moment * (moment + math.sqrt(moment**2 - 1))), _WIDEST)


def _log_square(payoff: Array) -> Array:
    return 2 * array_library(payoff).log(abs(payoff))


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
    return prior + move * array_library(move).maximum(1 - safe_ratio(noise, matmul(move, move)), 0)
