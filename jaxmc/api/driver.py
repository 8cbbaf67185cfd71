"""The pipeline behind every entry point: check, learn, run, judge and report."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.api.autodiff.value import Value
from jaxmc.api.autodiff.variance import RelativeVariance, held_fixed, untrainable
from jaxmc.api.multilevel import run_levels
from jaxmc.api.settings import Settings
from jaxmc.core import hardware
from jaxmc.core.checks import Check, replaced, require_instance
from jaxmc.core.count import Count
from jaxmc.core.functions import in_working_precision
from jaxmc.core.integrand import OUTPUT_COST, Problem
from jaxmc.core.results.estimate import Bounds, Diagnostics, Estimate, Figure
from jaxmc.core.results.reporting import admit, report
from jaxmc.core.results.status import Status
from jaxmc.core.tracing import is_traced, map_on_host, to_device, without_gradient
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.random import key_words
from jaxmc.engine.runner import Runner
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.accuracy import ErrorModel
from jaxmc.engine.verdict.judgement import ErrorParts, Verdict, judge
from jaxmc.engine.verdict.tolerance import Assessment, Tolerance
from jaxmc.sampling.base import Budget, Learned, Learner, Method, Trainable, run_pilot
from jaxmc.sampling.methods.auto import Auto
from jaxmc.sampling.methods.several import for_several_outputs

DEFAULT_METHOD: Method = Auto()
_FINITE_PAYOFF = (
    "finite on every path, never NaN or infinite (look for an overflow, the logarithm or root of a negative number, "
    "a local volatility that is negative or NaN, or an `ndtr` that rounds to 1, which jaxmc.from_normal avoids)"
)


class Simulation(NamedTuple):
    """A finished estimate, with what it takes to go over its paths again."""

    result: Estimate
    problem: Any
    method: Learner
    """Both are in the working precision, and carry the caller's derivatives, as the job does not."""
    job: Summarise
    runner: Runner
    error_model: ErrorModel
    verdict: Verdict
    doubtful: Summarise | None = None
    """The job with what was learned set wrong by as much as it may be. A derivative's change counts in its error."""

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
        """The result, whose value has derivatives in the problem, and whose error has them in the method."""
        if not is_traced((self.problem, self.method)):
            return self.result
        result, run = self.result, (self.job, self.verdict.draws, self.runner)
        value = Value(result.value, *run).of(self.problem)
        if (bounds := result.bounds) is not None:
            change = value - result.value  # It is 0, but has the derivatives.
            bounds = Bounds(*(Figure(bound.value + change, bound.stderr) for bound in bounds))
        ones = jnp.ones_like(result.stderr)
        if isinstance(self.method, Trainable) and self.method.is_trainable and bounds is None:
            relative = RelativeVariance(ones, *run, result.value, result.stderr).of(self.method)
        else:
            relative = untrainable(ones, self.method, self.problem)
        return replaced(
            result,
            value=value,
            bounds=bounds,
            stderr=result.stderr * jnp.sqrt(relative),
            diagnostics=replaced(result.diagnostics, gain=result.diagnostics.gain / relative),
            _correlation=None if result._correlation is None else held_fixed(result._correlation, self.method),
        )

    def reported(self, throw: bool) -> "Simulation":
        """Raise for a non-finite payoff, and warn of any other fault."""
        result = self.result
        is_finite = Check("payoff", _FINITE_PAYOFF, result.value, result._status != int(Status.NON_FINITE))
        names = "value", "stderr", "diagnostics", "bounds", "_status", "_freedom"
        figures = report({name: getattr(result, name) for name in names}, result._status, [is_finite], throw)
        return self._replace(result=to_device(replaced(result, **figures)))


def estimate(problem: Problem, method: Method, key: Any, settings: Settings) -> Estimate:
    with hardware.running_on(settings.mesh):
        return run_problem(problem, method, key, settings).reported(settings.throw).differentiable()


def run_problem(problem: Problem, given: Method, key: Any, settings: Settings) -> Simulation:
    require_instance("method", given, Method, "a method such as jaxmc.Auto() or jaxmc.Crude()")
    method, words = given.as_learner().bound_to(problem.steering_shape), key_words(key)
    problem = problem.for_method(method.grid_rows)
    outputs = math.prod(problem.outputs) if problem.outputs else 0
    budget = Budget(settings.paths(max(problem.path_cost, OUTPUT_COST * outputs)), settings.tolerance is not None)
    method = method.fitted(problem.shape, budget)

    words, valid = admit([*problem.checks(), *method.checks(), *settings.checks()], words, settings.throw)
    problem, live_method, tolerance = in_working_precision((problem, method, settings.tolerance))
    fixed, method, tolerance = without_gradient((problem, live_method, tolerance))
    draws = -(-method.paths(budget) // method.group)
    runner = settings.runner(problem.shape, draws, outputs, problem.cost_of_functions)
    method = for_several_outputs(method, problem.shape, budget) if outputs else method

    integrand = fixed.integrand(0)
    words, fits = admit(method.checks_against(integrand), words, settings.throw)
    inputs = _Inputs(fixed, integrand, method, words, tolerance, valid & fits)
    run = functools.partial(_run, draws, runner)
    result, job, error_model, verdict = map_on_host(run, inputs) if method.prefers_host else run(inputs)
    return Simulation(result, problem, live_method, replaced(job, integrand=integrand), runner, error_model, verdict)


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
    others = [run.draws.times(group * len(run.scale)) for run in corrections]
    others.append(learned.proposal.further_paths(verdict.draws))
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
        _correlation=verdict.correlation,
        _outputs=verdict.value.shape,
    )
