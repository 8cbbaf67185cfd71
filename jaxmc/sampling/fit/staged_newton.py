"""Pilot runs that learn a mean shift: the paper's single sample, and a cheaper one in stages."""

from typing import Any

import equinox as eqx
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int32

from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, scan
from jaxmc.core.integrand import Integrand
from jaxmc.core.numerics import matmul, safe_ratio, working_dtype
from jaxmc.core.tracing import to_host
from jaxmc.engine.mesh import map_paths, sharded_stage
from jaxmc.engine.random import Stream
from jaxmc.engine.verdict.evidence import PilotEvidence
from jaxmc.sampling.fit.newton import Minimum, minimise
from jaxmc.sampling.geometry.basis import Basis
from jaxmc.sampling.geometry.components import Components
from jaxmc.sampling.pilot.stages import Pilot, Pool, Stage, StageLaw, wide_spread

STAGES = 3


class NewtonHistory(eqx.Module):
    """One row per solve.

    Attributes:
        shift: the shift of G that it found.
        newton_steps: the iterations that it took.
    """

    shift: Float[Array, "solves dim"]
    newton_steps: Int32[Array, " solves"]


def learn_at_once(integrand: Integrand, basis: Basis, stream: Stream, paths: int, mesh: Mesh | None) -> NewtonHistory:
    """Minimise the second moment of the first `paths` paths."""
    # Whole chunks, so that most changes in `paths` compile nothing.
    chunk = hardware.chunk_size(integrand.dim, paths)
    payoffs, points = to_host(_simulate(integrand, basis, stream, chunk * -(-paths // chunk), mesh))
    xp = array_library(points)
    found = minimise(2 * xp.log(abs(payoffs[:paths])), points[:, :paths], xp.zeros(len(points), points.dtype))
    return NewtonHistory(basis.embed(found.point)[None], found.steps[None])


@sharded_stage
def _simulate(integrand: Integrand, basis: Basis, stream: Stream, paths: int, mesh: Mesh | None) -> tuple[Array, Array]:
    def one_chunk(first: Array, size: int) -> tuple[Array, Array]:
        points = stream.normals(Count.of_word(first), integrand.dim, size).astype(working_dtype())
        return integrand(points), basis.project(points)

    return map_paths(one_chunk, paths, hardware.chunk_size(integrand.dim, paths), mesh)


def learn_in_stages(pilot: Pilot) -> tuple[NewtonHistory, PilotEvidence]:
    """Steer the stages within the first basis, then refine in each richer one, on the whole pool."""
    xp, dtype = array_library(pilot.integrand, pilot.bases, pilot.stream), working_dtype()
    origin = xp.zeros(pilot.coordinates, dtype)

    def run_stage(carry: tuple[tuple[Stage, ...], Any, Array], number: Array) -> tuple[Any, tuple[Array, Array]]:
        stages, _, best = carry
        # Until something is hit, the best shift is 0 and the search stays wide.
        spread = xp.where(sum(stage.hits for stage in stages) > 0, 1, wide_spread(len(best))).astype(dtype)
        stages = *stages[1:], pilot.draw(number, StageLaw(Components.single(best), origin + spread))
        pool = Pool.of(stages)
        found = minimise(pool.log_terms, pool.points[0], best)
        best = _shrink(found, origin)
        return (stages, pool, best), (best, found.steps)

    blanks = (pilot.blank(xp, StageLaw(Components.single(origin), origin + 1)),) * STAGES
    start = blanks, Pool.blank(xp, blanks), origin
    (_, pool, best), (path, counts) = scan(xp, run_stage, start, np.arange(STAGES, dtype=np.uint32))
    shifts, steps = list(pilot.bases[0].embed(path.T).T), list(counts)
    for basis, points in zip(pilot.bases[1:], pool.points[1:], strict=True):
        prior = basis.project(shifts[-1][:, None])[:, 0]
        found = minimise(pool.log_terms, points, prior)
        best = _shrink(found, prior)
        shifts.append(basis.embed(best))
        steps.append(found.steps)
    evidence = pool.evidence(Components.single(best), basis=-1)
    return NewtonHistory(xp.stack(shifts), xp.stack(steps)), evidence


def _shrink(found: Minimum, prior: Array) -> Array:
    """James and Stein's rule: keep the share of the move from `prior` that is not sampling noise.

    Noise δ in the shift multiplies the second moment by exp |δ|², which is ruinous with few hits in many coordinates.
    """
    move, noise = found.point - prior, max(len(prior) - 2, 0) * found.noise
    return prior + move * array_library(move).maximum(1 - safe_ratio(noise, matmul(move, move)), 0)
