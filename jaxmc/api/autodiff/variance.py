"""The derivatives of a variance, in the numbers θ of its proposal or in those of its problem.

The variance is v(θ) = E[f² w_θ] less a constant. With draws y = f w from the present θ, held where they are,

    v(θ′) = E[y² exp Δ],    Δ = log w_θ′ − log w_θ

whose gradient is the estimator U² of Lapeyre and Lelong, "A framework for adaptive Monte-Carlo procedures". It never
differentiates f. The mean of exp(−Δ) is 1 for every θ′, so value² × exp(−Δ) is added as a control. That leaves the
gradient (y² − value²) ∇log w, whose noise vanishes with the variance itself.

In the problem's numbers the draws y move, and the squared error is a function of them: their variance, or the spread of
their replicates. So its derivative is Σ c dy, where c is that function's slope in each draw, and takes one more sweep.
"""

import dataclasses
import functools
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from jaxmc.api.autodiff.rule import Differentiated, refusal
from jaxmc.core import guard, hardware
from jaxmc.core.checks import enforce, replaced
from jaxmc.core.count import Count
from jaxmc.core.elementary import exp
from jaxmc.core.jax_internals import lazy_tangent, unknown_tangent, with_tangent
from jaxmc.core.noise import StoredNoise
from jaxmc.core.numerics import Compensated, safe_ratio, working_dtype
from jaxmc.core.problem import Problem
from jaxmc.core.programs import host_stage
from jaxmc.core.tracing import is_traced, to_host, without_gradient
from jaxmc.engine.jacobian import Jacobian
from jaxmc.engine.jobs import Job, Summarise, Sums
from jaxmc.engine.partials import Positions, coordinates, dependents, displaced, flattened, partials
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Sampler
from jaxmc.engine.summary import Summary
from jaxmc.engine.tables import Batch, Partials, SumTables
from jaxmc.engine.verdict.accuracy import UNSEEN_STRATA, spread_of_replicates
from jaxmc.engine.verdict.judgement import ErrorParts
from jaxmc.sampling.base import Trainable
from jaxmc.sampling.proposals.drift import DriftProposal

T = TypeVar("T")

_DIFFERENCE = "take a central difference, with the same key on both sides."


class RelativeVariance(Differentiated):
    """The variance over its present size. Its `figure` is 1, and a rare event's squares stay in range."""

    value: Float[Array, "*outputs"]
    stderr: Float[Array, "*outputs"]

    def derivative(self, inputs: Trainable, orders: tuple[Positions, ...]) -> Array:
        if (obstacle := inputs.obstacle_to_training(len(orders), self.job.integrand.dim)) is not None:
            raise refusal(len(orders), obstacle)
        unit = safe_ratio(1, self.stderr * jnp.sqrt(self.draws.to_float()))
        job = _SumSquares(**vars(self.job), method=inputs, orders=orders, unit=unit, mean=self.value)
        found = self.runner.quietly().run(job, self.draws).over(self.draws.to_float())
        # With no hit the error is infinite, and nothing is known of its slope.
        return jnp.where(jnp.isinf(self.stderr)[..., *(None for _ in orders)], np.nan, found)


class _SumSquares(Job):
    method: Trainable
    orders: tuple[Positions, ...] = eqx.field(static=True)
    unit: Float[Array, "*outputs"]
    mean: Float[Array, "*outputs"]

    def empty(self) -> Sums:
        sizes = [coordinates(self.method, positions) for positions in self.orders]
        return Sums.of(jnp.zeros((*self.integrand.outputs, *sizes), working_dtype()))

    def tally(self, first: Count, size: UInt32[Array, ""]) -> Sums:
        def total(method: Trainable) -> Array:
            draws, log_weights = method.reweighed(self.integrand, self.stream, first, self.chunk)  # pyright: ignore[reportArgumentType]
            squares = (lax.stop_gradient(draws.values) * self.unit[..., None]) ** 2
            change = jnp.broadcast_to(log_weights - lax.stop_gradient(log_weights), squares.shape)
            terms = squares * exp(change) + (self.mean * self.unit)[..., None] ** 2 * exp(-change)
            is_wanted = jnp.broadcast_to(jnp.arange(self.chunk, dtype=size.dtype) < size, terms.shape)
            return jnp.where(is_wanted, terms, 0).sum(axis=-1)

        return Sums.of(partials(total, self.method, self.orders))


def untrainable(figure: Array, method: Any, problem: Any) -> Array:
    reason = (
        "this method's variance has no derivative in its numbers. Shift, Drift and a CustomMethod without stages have "
        f"one, except under early exercise. Otherwise {_DIFFERENCE}"
    )
    return guard.refuse_if_used(figure, method, problem, str(refusal(1, reason)))


def without_derivatives(figures: T, inputs: Any, reason: str) -> T:
    """Each of the figures, made to raise if its derivative in `inputs` is used."""
    if not is_traced(inputs):
        return figures
    message = str(refusal(1, f"{reason} Otherwise {_DIFFERENCE}"))
    mark = guard.refuse_if_used(jnp.zeros((), working_dtype()), inputs, inputs, message)
    return jax.tree.map(
        lambda leaf: guard.refuse_if_used(leaf, mark, mark, message) if eqx.is_inexact_array(leaf) else leaf, figures
    )


class VarianceOfPayoff(eqx.Module):
    """The squared error of the first `draws` draws of `job` over its present size, as a function of the problem."""

    job: Summarise
    draws: Count
    runner: Runner
    value: Float[Array, "*outputs"]
    stderr: Float[Array, "*outputs"]
    parts: ErrorParts
    may_jump: Bool[Array, "*#outputs"]

    def attached(self, relative: Array, problem: Problem, method: Any) -> Array:
        """`relative`, which has the derivatives in the method, with the first ones in the problem too."""
        if not is_traced(problem):
            return relative
        count = len(jax.tree.leaves(problem))

        def rule(relative: Array, operands: Any, tangent: Array | None, moved: dict[int, Array]) -> Array | None:
            (problem, method, source), own = operands, {i: move for i, move in moved.items() if i < count}
            if own:
                linear = hardware.as_caller(functools.partial(_change, tuple(own)))
                moves = flattened(list(own.values()), tuple(range(len(own))))
                change = lazy_tangent(linear, moves, without_gradient((source, problem)), relative)
                tangent = change if tangent is None else tangent + change
            reason = "an error has no second derivative that involves the numbers of the model or the payoff."
            ones = without_derivatives(jnp.ones_like(relative), (problem, method) if own else problem, reason)
            return None if tangent is None else tangent * ones

        return with_tangent(relative, (problem, method, without_gradient(self)), rule)

    def obstacle(self, problem: Problem, moved: Positions) -> str | None:
        """Why the derivative may be wrong and what to do instead, or None if it is right."""
        if problem.ladder is not None:
            return "the error covers that of the time step, which has no derivative. Fix the `steps`."
        if not self.job.sampler.draws_points:
            return "this proposal weighs each entry in its own way. Use method=jaxmc.Crude()."
        if (obstacle := problem.obstacle_to_error_derivatives(moved)) is not None:
            return obstacle

        def depends(part: str) -> bool:
            def of(moves: Array) -> Any:
                return getattr(displaced(problem, moved, moves).path_law(), part)

            return bool(dependents(of, jnp.zeros(coordinates(problem, moved), working_dtype())))

        if isinstance(self.job.sampler, DriftProposal) and depends("dynamics"):
            return f"a Drift follows the spots, and so changes with the model. Instead {_DIFFERENCE}"
        if depends("expected_jumps"):
            return f"a path's number of jumps changes in steps as this number moves. Instead {_DIFFERENCE}"
        return None

    def slopes(self, problem: Problem, moved: Positions) -> Float[Array, "*outputs coordinates"]:
        job, count, steps = self.job, self.draws.to_float(), self.job.integrand.shape[0]
        jacobian = Jacobian(_Evaluated(problem, job.sampler.specialised()), moved, 0, steps)
        pathwise = jacobian.pathwise(2 * self.value.size if problem.outputs and problem.has_forward_mode else 0)
        unit, by_replicate, is_known = _slopes_in_draws(self.stderr, self.parts, self.may_jump, count)
        table = _SlopeOfSquares(
            **vars(pathwise),
            group=job.sampler.group,
            is_stratified=job.sampler.is_stratified,
            mean=self.value,
            unit=unit,
            by_replicate=by_replicate * count**0.5,
            by_deviation=2 * count / (count - 1),
        )
        sweep = SumTables(**vars(job), tables={"squares": table}, capacity=steps, replicates=1)
        sweep, runner = replaced(sweep, chunk=hardware.chunk_for_derivatives(job.chunk, job.integrand.dim)), self.runner
        chunk = runner.staged_chunk and hardware.staged_chunk_for_derivatives(runner.staged_chunk, job.integrand.dim)
        sums = dataclasses.replace(runner, progress=False, staged_chunk=chunk).run(sweep, self.draws)
        found = jacobian.pulled_back(pathwise, sums.over(count)["squares"][0])[0]
        is_known = jnp.isfinite(self.stderr) & (is_known | ~job.sampler.is_stratified)
        return jnp.where(is_known[..., None], found, np.nan)


def _change(moved: Positions, moves: Array, constants: tuple[VarianceOfPayoff, Problem]) -> Array:
    source, problem = to_host(constants)
    if (obstacle := source.obstacle(problem, moved)) is not None:
        return unknown_tangent(jnp.broadcast_to(moves.sum(), source.value.shape), str(refusal(1, obstacle)), False)
    with hardware.running_on(source.runner.mesh):
        slopes = source.slopes(problem, moved)
    if pending := enforce(problem.derivative_checks(source.job.integrand, (moved,))):
        slopes = jnp.where(guard.all_hold(pending), slopes + guard.raise_unless(pending).astype(slopes.dtype), np.nan)
    return (slopes * jnp.broadcast_to(moves, slopes.shape)).sum(axis=-1)


@host_stage
def _slopes_in_draws(stderr: Array, parts: ErrorParts, may_jump: Array, count: Array) -> tuple[Array, Array, Array]:
    """The unit of a draw; each replicate's slope; and whether their spread sets the error, rather than its floor."""
    unit, replicates = safe_ratio(1, stderr * jnp.sqrt(count)), parts.deviations.shape[-1]
    if not replicates:
        return unit, jnp.zeros((*stderr.shape, 1), stderr.dtype), jnp.ones(stderr.shape, bool)

    def spread(means: Array) -> Array:
        blank = Summary.empty(replicates, stderr.shape)
        averages = blank.averages.high.at[..., -replicates:].set(means)
        return spread_of_replicates(blank._replace(averages=Compensated.of(averages)))

    means = safe_ratio(parts.deviations, stderr[..., None])
    slopes = jnp.where(spread(means)[..., None] > 0, jax.grad(lambda means: (spread(means) ** 2).sum())(means), 0)
    is_known = ~may_jump | (spread(means) * stderr >= UNSEEN_STRATA * parts.heaviest)
    return unit, replicates * (slopes - slopes.mean(axis=-1, keepdims=True)), is_known


class _Evaluated(eqx.Module):
    """A problem, and then its integrand, in the form that the sampler evaluates. No other has the same variance."""

    source: Any
    sampler: Sampler

    @property
    def finite_differences(self) -> None:
        return None

    def differentiable_form(self, level: int, capacity: int | None = None) -> "_Evaluated":
        return _Evaluated(self.source.integrand(level), self.sampler)

    def __call__(self, noise: Array) -> Array:
        return self.sampler.evaluate(self.source, StoredNoise(noise))


class _SlopeOfSquares(Partials):
    """Σ c y, where each draw's c is held fixed: a multiple of its deviation, or if `is_stratified` its replicate's."""

    group: int = eqx.field(static=True, kw_only=True)
    is_stratified: Bool[Array, ""] = eqx.field(kw_only=True)
    mean: Float[Array, "*outputs"] = eqx.field(kw_only=True)
    unit: Float[Array, "*outputs"] = eqx.field(kw_only=True)
    by_replicate: Float[Array, "*outputs replicates"] = eqx.field(kw_only=True)
    by_deviation: Float[Array, ""] = eqx.field(kw_only=True)

    def total(self, form: Any, batch: Batch) -> Float[Array, "*outputs"]:
        values = batch.weighed(batch.values(form))
        draws = values.reshape(*values.shape[:-1], self.group, -1).sum(axis=-2) * self.unit[..., None]
        deviations = lax.stop_gradient(draws) - (self.mean * self.unit)[..., None]
        tiled = jnp.tile(self.by_replicate, draws.shape[-1] // self.by_replicate.shape[-1])
        return (jnp.where(self.is_stratified, tiled, self.by_deviation * deviations) * draws).sum(axis=-1)
