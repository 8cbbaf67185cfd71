"""The pipeline behind every entry point: check, learn, run, judge and report."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.api.ahead import compile_ahead
from jaxmc.api.autodiff import differentiable_value
from jaxmc.api.multilevel import build, regridded, run_levels
from jaxmc.api.settings import Settings
from jaxmc.core import hardware
from jaxmc.core.checks import Check, replaced, require_instance
from jaxmc.core.count import Count
from jaxmc.core.functions import in_working_precision
from jaxmc.core.integrand import Problem
from jaxmc.core.results.estimate import Bounds, Diagnostics, Estimate, Figure
from jaxmc.core.results.reporting import admit, report
from jaxmc.core.results.status import Status
from jaxmc.core.tracing import is_traced, map_on_host, without_gradient
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.random import key_words
from jaxmc.engine.runner import Runner
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.accuracy import ErrorModel
from jaxmc.engine.verdict.judgement import ErrorParts, Verdict, judge
from jaxmc.engine.verdict.tolerance import Assessment, Tolerance
from jaxmc.sampling.base import Budget, Learned, Learner, Method, run_pilot
from jaxmc.sampling.methods.auto import Auto

DEFAULT_METHOD: Method = Auto()
_FINITE_PAYOFF = (
    "finite on every path, never NaN or infinite (look for an overflow, the logarithm or root of a negative number, "
    "or a local volatility that is negative or NaN)"
)


class Simulation(NamedTuple):
    """A finished estimate, with what it takes to go over its paths again."""

    result: Estimate
    problem: Any
    """In the working precision."""
    integrand: Any
    """Unlike the job's, this carries the caller's derivatives."""
    job: Summarise
    runner: Runner
    error_model: ErrorModel
    verdict: Verdict
    doubtful: Summarise | None = None
    """The job with what was learned set wrong by as much as it may be. A derivative's change counts in its error."""

    def neighbour(self) -> tuple[Any, Summarise, float] | None:
        """For derivatives: the integrand and the job on a level next to level 0, if there is a ladder.

        A derivative is extrapolated by adding the last number times its change from level 0 to that level.
        """
        if (ladder := self.problem.ladder) is None:
            return None
        level, factor = (1, 1 + ladder.weight) if ladder.top else (-1, -ladder.weight)
        integrand = build(self.problem, level)
        return integrand, regridded(self.job, without_gradient(integrand), self.job.stream), factor

    @property
    def error_parts(self) -> ErrorParts:
        """Of the result, which early exercise widens by its gap, or narrows if the option is taken today."""
        parts, whole, own = self.verdict.parts, self.result.stderr, self.verdict.stderr
        if self.result.bounds is None:
            return parts
        share = jnp.where(whole < own, whole / own, 1)
        parts = ErrorParts(*(part * share for part in parts))
        return parts._replace(bias=parts.bias + jnp.where(whole > own, whole - own, 0))

    def differentiable(self) -> Estimate:
        if not is_traced(self.integrand):
            return self.result

        def value_by(integrand: Any, job: Summarise) -> Array:
            obstacle = self.problem.obstacle_to_derivatives
            return differentiable_value(integrand, self.result.value, job, self.verdict.draws, self.runner, obstacle)

        value = value_by(self.integrand, self.job)
        if (neighbour := self.neighbour()) is not None:
            # Both are the same number, so only their derivatives mix.
            value = value + neighbour[2] * (value_by(*neighbour[:2]) - value)
        if (bounds := self.result.bounds) is not None:
            change = value - self.result.value  # It is 0, but has the derivatives.
            bounds = Bounds(*(Figure(bound.value + change, bound.stderr) for bound in bounds))
        return dataclasses.replace(self.result, value=value, bounds=bounds)

    def reported(self, throw: bool) -> "Simulation":
        """Raise for a non-finite payoff, and warn of any other fault."""
        result = self.result
        is_finite = Check("payoff", _FINITE_PAYOFF, result.value, result._status != int(Status.NON_FINITE))
        names = "value", "stderr", "diagnostics", "bounds", "_status", "_freedom"
        figures = report({name: getattr(result, name) for name in names}, result._status, [is_finite], throw)
        return self._replace(result=to_device(replaced(result, **figures)))


def estimate(problem: Problem, method: Method, key: Any, settings: Settings) -> Estimate:
    with hardware.running_on(settings.mesh):
        return simulate(problem, method, key, settings).reported(settings.throw).differentiable()


def simulate(problem: Problem, given: Method, key: Any, settings: Settings) -> Simulation:
    require_instance("method", given, Method, "a method such as jaxmc.Auto() or jaxmc.Crude()")
    method, words = given.as_learner(), key_words(key)
    problem = problem.for_method(method.grid_rows)
    budget = Budget(settings.paths(problem.path_cost), settings.tolerance is not None)
    method = method.fitted(problem.shape, budget)

    words, valid = admit([*problem.checks(), *method.checks(), *settings.checks()], words, settings.throw)
    problem, method, tolerance = in_working_precision((problem, method, settings.tolerance))
    method, tolerance = without_gradient((method, tolerance))
    draws = -(-method.paths(budget) // method.group)
    runner = Runner(settings.chunk(problem.shape[0] * problem.shape[1], draws), settings.mesh, settings.progress)
    compile_ahead(without_gradient(problem), method, runner)

    integrand = build(problem, 0)
    fixed = without_gradient(integrand)
    words, fits = admit(method.checks_against(fixed), words, settings.throw)
    inputs = _Inputs(without_gradient(problem), fixed, method, words, tolerance, valid & fits)
    run = functools.partial(_run, draws, runner)
    result, job, error_model, verdict = map_on_host(run, inputs) if method.prefers_host else run(inputs)
    return Simulation(result, problem, integrand, replaced(job, integrand=fixed), runner, error_model, verdict)


class _Inputs(NamedTuple):
    problem: Problem
    integrand: Any
    method: Learner
    words: Array
    tolerance: Tolerance | None
    valid: Array


def _run(draws: int, runner: Runner, inputs: _Inputs) -> tuple[Estimate, Summarise, ErrorModel, Verdict]:
    """Learn, run and judge. No shape of the results depends on a value."""
    problem, integrand, method, words, tolerance, valid = inputs
    learned, stream, error_model = run_pilot(method, integrand, words, runner)
    job = Summarise(integrand, learned.proposal, stream, runner.chunk)
    assessment = Assessment(error_model, learned.head, tolerance, problem.ladder)
    runs, assessment = run_levels(problem, job, draws, learned.head_draws, assessment, runner)
    verdict = judge(assessment, runs, valid, learned.settled)
    result = _assemble(verdict, learned, runs[1:])
    return result, replaced(job, integrand=None), error_model._replace(evidence=None), verdict


def _assemble(verdict: Verdict, learned: Learned, corrections: list[Summary]) -> Estimate:
    group = learned.proposal.group
    samples = verdict.draws.times(group)
    others = (run.draws.times(group * len(run.scale)) for run in corrections)
    gain = verdict.gain if learned.gain_of_form is None else verdict.gain * learned.gain_of_form
    return Estimate(
        value=verdict.value,
        stderr=verdict.stderr,
        diagnostics=Diagnostics(verdict.effective_samples, verdict.tail_index, gain / group),
        history=learned.history,
        proposal=learned.proposal,
        _samples=samples,
        _evaluations=functools.reduce(Count.plus, others, samples.plus(learned.evaluations)),
        _status=verdict.status,
        _freedom=verdict.freedom,
    )


# For a handful of scalars this is ten times as fast as `jax.device_put`.
to_device = jax.jit(lambda tree: tree)
