"""The stages of a pilot: paths drawn around a mixture, and pooled so that every one counts."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library
from jaxmc.core.functions import Program
from jaxmc.core.integrand import Integrand
from jaxmc.core.noise import Blocks
from jaxmc.core.numerics import effective_size, log_sum_exp, matmul, normalised, working_dtype
from jaxmc.core.programs import Pipeline
from jaxmc.core.tracing import is_traced, to_host
from jaxmc.engine.mesh import map_paths, sharded_stage
from jaxmc.engine.random import Stream
from jaxmc.engine.random.source import generated
from jaxmc.engine.runner import Runner
from jaxmc.engine.verdict.evidence import PilotEvidence, SearchHits
from jaxmc.sampling.geometry.basis import Basis
from jaxmc.sampling.geometry.components import Components, Gaussians

# A wide stage is as wide as it can be while a quarter of its paths still count, up to this many times.
_WIDE_STAGE_EFFICIENCY = 0.25
_WIDEST = 3.0
# It goes where plain sampling never would. Below this log weight, a non-finite payoff is left for the run to meet.
_REMOTE = -10.0


class StageLaw(NamedTuple):
    """Where a stage is drawn: around `components`, and `spreads` times as wide in each coordinate."""

    components: Components
    spreads: Float[Array, " k"]

    def log_density(self, points: Float[Array, "k n"]) -> Float[Array, " n"]:
        """Relative to the standard normal."""
        xp, precisions = array_library(self, points), self.spreads**-2
        shifted = self.components.log_density(points, precisions)
        if xp is np and np.all(precisions == 1):
            return shifted
        return shifted + matmul((1 - precisions) / 2, points * points) - xp.log(self.spreads).sum()


class Stage(NamedTuple):
    """Paths in antithetic pairs, which cancel the noise that a nearly constant payoff would pass to a shift."""

    law: StageLaw | Gaussians
    points: tuple[Float[Array, "coordinates n"], ...]
    payoff: Float[Array, " n"]
    score: Float[Array, " n"] | None
    drawn: Bool[Array, ""]

    @property
    def hits(self) -> Array:
        return (abs(self.payoff) > 0).sum()

    def search_hits(self, proposal: Components | Gaussians) -> SearchHits:
        xp, variance = array_library(self, proposal), self.law.spreads.max() ** 2
        log_payoffs = xp.log(xp.where(self.drawn & xp.isfinite(self.payoff), abs(self.payoff), 0))
        log_values = log_payoffs - proposal.log_density(self.points[0])
        return SearchHits(log_values, normalised(log_payoffs / variance), variance, effective_size(proposal.weights))


class Pilot(NamedTuple):
    """Draws stages of `size` paths. It steers in the first of `bases`, and keeps the points in each."""

    integrand: Integrand
    bases: tuple[Basis, ...]
    stream: Stream
    size: int
    runner: Runner
    score: Program | None = None

    @property
    def coordinates(self) -> int:
        return self.bases[0].coordinates(self.integrand.dim)

    def draw(self, number: Array, law: StageLaw | Gaussians) -> Stage:
        return to_host(self.launch(number, law))

    def launch(self, number: Array, law: StageLaw | Gaussians, scales: Sequence[float] = (1, 1, 1, 1)) -> Stage:
        """The pairs take the `scales` in turn, each of which multiplies the law's spreads. It may be on a device."""
        first_pair = number.astype(np.uint32) * np.uint32(self.size // 2)
        drawing = _Drawing(
            self.integrand, self.bases, self.score, self.stream, first_pair, law, np.array(scales, working_dtype())
        )
        chunk, mesh = self.runner.staged_chunk, self.runner.mesh
        if (
            chunk
            and mesh is None
            and hardware.on_cpu()
            and self.score is None
            and not is_traced(drawing)
            and hardware.runs_in_stages(self.integrand.shape, self.size)
        ):
            points, payoff, score = _draw_in_stages(to_host(drawing), self.size, chunk)
        else:
            points, payoff, score = _draw_fused(drawing, self.size, mesh)
        return Stage(law, points, payoff, score, array_library(number).asarray(True))

    def blank(self, xp: Any, law: StageLaw | Gaussians) -> Stage:
        """A stage not yet drawn. XLA's loops need fixed shapes; on the host it is simply empty."""
        zeros = functools.partial(xp.zeros, dtype=working_dtype())
        size = self.size if xp is jnp else 0
        points = tuple(zeros((basis.coordinates(self.integrand.dim), size)) for basis in self.bases)
        return Stage(law, points, zeros(size), None if self.score is None else zeros(size), xp.asarray(False))


class Pool(NamedTuple):
    """Each point is weighed against the mixture of all the stages: Veach and Guibas's balance heuristic.

    Attributes:
        log_weights: these make a sum over the points an estimate of a mean under the standard normal.
    """

    points: tuple[Float[Array, "coordinates n"], ...]
    payoff: Float[Array, " n"]
    log_payoffs: Float[Array, " n"]
    log_weights: Float[Array, " n"]
    score: Float[Array, " n"] | None

    @classmethod
    def of(cls, stages: Sequence[Stage]) -> Self:
        xp = array_library(stages)
        stages = [stage for stage in stages if xp is jnp or stage.drawn]
        parts = [(stage.points, stage.payoff, stage.score) for stage in stages]
        points, payoff, score = jax.tree.map(lambda *arrays: xp.concatenate(arrays, axis=-1), *parts)
        densities = xp.stack([xp.where(s.drawn, s.law.log_density(points[0]), -np.inf) for s in stages])
        log_ratios, size = -log_sum_exp(densities), len(stages[0].payoff)
        counted = xp.repeat(xp.stack([stage.drawn for stage in stages]), size)
        counted &= xp.isfinite(payoff) | (log_ratios > _REMOTE)
        payoff, log_weights = xp.where(counted, payoff, 0), xp.where(counted, log_ratios - math.log(size), -np.inf)
        return cls(points, payoff, xp.log(abs(payoff)), log_weights, score)

    @classmethod
    def blank(cls, xp: Any, stages: Sequence[Stage]) -> Any:
        """A placeholder for a loop to carry."""
        return None if xp is np else jax.tree.map(jnp.zeros_like, jax.eval_shape(cls.of, stages))

    @property
    def log_shares(self) -> Float[Array, " n"]:
        """Each point's part of E|f|."""
        return self.log_payoffs + self.log_weights

    @property
    def log_terms(self) -> Float[Array, " n"]:
        """Each point's part of E f²."""
        return 2 * self.log_payoffs + self.log_weights

    def evidence(self, proposal: Components | Gaussians, basis: int = 0) -> PilotEvidence:
        """For a proposal in the coordinates of that one of the pilot's bases."""
        log_values = self.log_payoffs - proposal.log_density(self.points[basis])
        return PilotEvidence(log_values, array_library(self).exp(self.log_shares))


class Target(NamedTuple):
    """Weighted points for a mixture to fit, whose components have the given variance.

    Attributes:
        log_payoffs: log(|f| / E|f|) at each point.
    """

    points: Float[Array, "k n"]
    weights: Float[Array, " n"]
    variance: Float[Array, ""]
    log_payoffs: Float[Array, " n"]

    @classmethod
    def of(cls, pool: Pool, weights: Array, spread: Array) -> Self:
        return cls(pool.points[0], weights, spread**2, pool.log_payoffs - log_sum_exp(pool.log_shares))


def wide_spread(coordinates: int) -> float:
    """Solves (s² / √(2s² − 1))^coordinates = 1 / efficiency, the second moment of the weights of N(0, s²)."""
    moment = _WIDE_STAGE_EFFICIENCY ** (-1 / coordinates)
    return min(math.sqrt(moment * (moment + math.sqrt(moment**2 - 1))), _WIDEST)


class _Drawing(NamedTuple):
    """What it takes to draw a stage."""

    integrand: Integrand
    bases: tuple[Basis, ...]
    score: Program | None
    stream: Stream
    first_pair: Array
    law: StageLaw | Gaussians
    scales: Float[np.ndarray, " few"]

    def points(self, noise: Float[Array, "dim pairs"], first: Any, paths: int) -> tuple[tuple[Array, ...], Array]:
        """The coordinates in each basis and the points, for the pairs from path `first` of so many."""
        xp, law, steering, size, dtype = array_library(noise), self.law, self.bases[0], 2 * noise.shape[1], noise.dtype
        (centres, weights), inside = law.components, steering.project(noise)

        def mirrored(half: Array) -> Array:
            return xp.stack([half, -half], axis=-1).reshape(len(half), -1)

        centre, spreads = centres.T, xp.atleast_2d(law.spreads).T
        if len(weights) > 1:
            # Each component gets its exact share of the pairs.
            places = (first.astype(dtype) + np.arange(1, size, 2, dtype=dtype)) / paths
            chosen = (places[None] > xp.cumsum(weights)[:-1, None]).sum(axis=0)
            centre = centre[:, chosen]
            spreads = spreads[:, chosen] if law.spreads.ndim == 2 else spreads
        turns = ((first // 2 + np.arange(size // 2, dtype=np.uint32)) % len(self.scales)).astype(np.int32)
        scaled = spreads * xp.asarray(self.scales)[turns][None] * inside
        points = coordinates = mirrored(scaled) + (xp.repeat(centre, 2, axis=1) if len(weights) > 1 else centre)
        if steering.columns is not None:
            points = steering.embed(coordinates)
            if len(inside) < len(noise):
                points = points + mirrored(noise - steering.embed(inside))
        return (coordinates, *(basis.project(points) for basis in self.bases[1:])), points


@sharded_stage
def _draw_fused(drawing: _Drawing, paths: int, mesh: Mesh | None) -> Any:
    integrand, score = drawing.integrand, drawing.score

    def one_chunk(first: Array, size: int) -> Any:
        noise = drawing.stream.normals(Count.of_word(drawing.first_pair + first // 2), integrand.dim, size // 2)
        kept, points = drawing.points(noise.astype(working_dtype()), first, paths)
        return kept, integrand(points), None if score is None else jax.vmap(score, 1)(points)

    return map_paths(one_chunk, paths, hardware.chunk_size(integrand.dim, paths), mesh)


def _draw_in_stages(drawing: _Drawing, paths: int, chunk: int) -> Any:
    """By the run's own programs for the normals and the values. The little between them is done in NumPy."""
    integrand, size, dtype = drawing.integrand, min(paths, chunk), working_dtype()
    block = hardware.block_steps(*integrand.shape) * integrand.drivers
    normals = Pipeline(lambda first: generated(drawing.stream, first, integrand.shape, chunk), Count.of(0))
    blank: Any = jax.ShapeDtypeStruct((block, chunk), dtype)
    values, parts = Pipeline(integrand, Blocks((blank,) * -(-integrand.dim // block), integrand.dim)), []
    for first in range(0, paths, size):
        tables = normals(Count.of(int(drawing.first_pair) + first // 2)).tables
        noise: Any = np.concatenate([table[:, : size // 2] for table in tables])[: integrand.dim].astype(dtype)
        kept, points = drawing.points(noise, np.uint32(first), paths)
        table: Any = np.zeros((block * len(tables), chunk), dtype)
        table[: integrand.dim, :size] = points
        parts.append((kept, values(Blocks.of(table, block))[..., :size], None))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1)[..., :paths], *parts)


def paired_noise(weights: Float[Array, " n"]) -> Float[Array, ""]:
    """The variance of each coordinate of a weighted mean over antithetic pairs."""
    plus, minus = weights.reshape(-1, 2).T
    return matmul(plus - minus, plus - minus)
