"""The pipeline behind every entry point: check, learn, run, judge and report."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.api.autodiff.value import Value
from jaxmc.api.autodiff.variance import RelativeVariance, VarianceOfPayoff, untrainable, without_derivatives
from jaxmc.api.multilevel import run_levels
from jaxmc.api.settings import Settings
from jaxmc.core import hardware
from jaxmc.core.checks import Check, replaced, require_instance
from jaxmc.core.count import Count
from jaxmc.core.functions import in_working_precision
from jaxmc.core.integrand import OUTPUT_COST
from jaxmc.core.problem import Problem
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
from jaxmc.sampling.base import Budget, Learned, Learner, Method, Proposal, Trainable, run_pilot
from jaxmc.sampling.methods.auto import Auto
from jaxmc.sampling.methods.several import for_several_outputs

DEFAULT_METHOD: Method = Auto()
_FINITE_PAYOFF = (
    "finite on every path, never NaN or infinite (look for an overflow, the logarithm or root of a negative number, "
    "a local volatility that is negative or NaN, or an `ndtr` that rounds to 1, which jaxmc.from_normal avoids)"
)
_LEARNED = (
    "what this method learns changes with these numbers, and its error with it. Use a method that learns nothing: "
    "jaxmc.Crude() for the variance of the payoff itself, jaxmc.Sobol(), or the `proposal` of an earlier result."
)
_EXERCISED = "under early exercise only the values of the price and its bounds have one. Differentiate those."
_OF_OTHERS = (
    "a covariance, a bias, the diagnostics and what was learned have none. Differentiate the `variance` of a "
    "combination instead, or hold them constant by jax.lax.stop_gradient."
)


def learns_nothing(method: Learner) -> bool:
    """Whether its proposal is the same for every payoff."""
    return isinstance(method, Proposal) or (isinstance(method, Trainable) and method.is_trainable)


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
    perturbed: Summarise | None = None
    """The same job with the exercise rule perturbed by its own error. A derivative's change counts in its error."""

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
        """The result, in which each figure has its derivatives or refuses them."""
        result, problem, method = self.result, self.problem, self.method
        if not is_traced(inputs := (problem, method)):
            return result
        run, ones = (self.job, self.verdict.draws, self.runner), jnp.ones_like(result.stderr)
        value = Value(result.value, *run).of(problem)
        if (bounds := without_derivatives(result.bounds, inputs, _EXERCISED)) is not None:
            change = value - result.value  # It is 0, but has the derivatives.
            pairs = zip(result.bounds or (), bounds, strict=True)
            bounds = Bounds(*(Figure(plain.value + change, guarded.stderr) for plain, guarded in pairs))
        if isinstance(method, Trainable) and method.is_trainable and bounds is None:
            relative = RelativeVariance(ones, *run, result.value, result.stderr).of(method)
        else:
            relative = untrainable(ones, method, problem)
        others = {"diagnostics": result.diagnostics, "_correlation": result._correlation, "bias": result.bias}
        gain = without_derivatives(result.diagnostics.gain, problem, _OF_OTHERS) / relative
        if bounds is None and learns_nothing(method):
            figures = result.value, result.stderr, self.verdict.parts, self.error_model.may_jump
            relative = VarianceOfPayoff(*run, *figures).attached(relative, problem, method)
        else:
            relative = relative * without_derivatives(ones, problem, _LEARNED if bounds is None else _EXERCISED)
            others |= {"history": result.history, "proposal": result.proposal, "policy": result.policy}
        others = without_derivatives(others, inputs, _OF_OTHERS)
        others["diagnostics"] = replaced(others["diagnostics"], gain=gain)
        return replaced(result, value=value, bounds=bounds, stderr=result.stderr * jnp.sqrt(relative), **others)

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

    integrand: Any = fixed.integrand(0)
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
