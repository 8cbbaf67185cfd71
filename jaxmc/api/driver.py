"""The pipeline behind every entry point: check, learn, run, judge and report."""

import dataclasses
from typing import Any, NamedTuple

import jax

from jaxmc.api.autodiff import differentiable_value
from jaxmc.api.settings import Settings
from jaxmc.core.checks import Check, require_instance
from jaxmc.core.count import Count
from jaxmc.core.functions import in_working_precision
from jaxmc.core.integrand import Problem
from jaxmc.core.results.estimate import Diagnostics, Estimate
from jaxmc.core.results.reporting import admit, report
from jaxmc.core.results.status import Status
from jaxmc.core.tracing import is_traced, without_gradient
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.random import key_words
from jaxmc.engine.runner import Runner
from jaxmc.engine.verdict.accuracy import ErrorModel
from jaxmc.engine.verdict.judgement import Verdict, judge
from jaxmc.sampling.base import Budget, Learned, Method, run_pilot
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
    draws: Count
    runner: Runner
    error_model: ErrorModel

    def differentiable(self) -> Estimate:
        if not is_traced(self.integrand):
            return self.result
        result, obstacle = self.result, self.problem.obstacle_to_derivatives
        value = differentiable_value(self.integrand, result.value, self.job, self.draws, self.runner, obstacle)
        return dataclasses.replace(result, value=value)


def estimate(problem: Problem, method: Method, key: Any, settings: Settings) -> Estimate:
    return run(problem, method, key, settings).differentiable()


def run(problem: Problem, given: Method, key: Any, settings: Settings) -> Simulation:
    require_instance("method", given, Method, "a method such as jaxmc.Auto() or jaxmc.Crude()")
    method, words = given.as_learner(), key_words(key)
    steps, drivers = problem.shape
    samples = settings.paths(steps * drivers)
    budget = Budget(samples, settings.tolerance is not None)
    method = method.fitted(problem.shape, budget)

    words, valid = admit([*problem.checks(), *method.checks(), *settings.checks()], words, settings.throw)
    problem, method, tolerance = in_working_precision((problem, method, settings.tolerance))
    integrand = build(problem)
    fixed = without_gradient(integrand)
    words, fits = admit(method.checks_against(fixed), words, settings.throw)

    method, tolerance = without_gradient((method, tolerance))
    draws = -(-method.paths(budget) // method.group)
    runner = Runner(settings.chunk(integrand.dim, draws), settings.mesh, settings.progress)
    learned, stream, error_model = run_pilot(method, fixed, words, runner)
    job = Summarise(fixed, learned.proposal, stream, runner.chunk)
    parts, left = [] if learned.head is None else [learned.head], draws - learned.head_draws
    if left > 0 and tolerance is None:
        parts.append(runner.run(job, Count.of(left)))
    elif left > 0 and tolerance is not None:
        parts.append(runner.run_to_tolerance(job, learned.head, error_model, tolerance, left))

    verdict = _reported(judge(parts, error_model, tolerance, valid & fits, learned.settled), settings.throw)
    return Simulation(_assemble(verdict, learned), problem, integrand, job, verdict.draws, runner, error_model)


def _reported(verdict: Verdict, throw: bool) -> Verdict:
    is_finite = Check("payoff", _FINITE_PAYOFF, verdict.value, verdict.status != int(Status.NON_FINITE))
    # The count is left out, so that it stays as concrete as it was.
    return report(verdict._replace(draws=None), verdict.status, [is_finite], throw)._replace(draws=verdict.draws)


def _assemble(verdict: Verdict, learned: Learned) -> Estimate:
    group = learned.proposal.group
    samples = verdict.draws.times(group)
    diagnostics = Diagnostics(verdict.effective_samples, verdict.tail_index, verdict.gain / group)
    result = Estimate(
        value=verdict.value,
        stderr=verdict.stderr,
        diagnostics=diagnostics,
        history=learned.history,
        proposal=learned.proposal,
        _samples=samples,
        _evaluations=samples.plus(learned.evaluations),
        _status=verdict.status,
        _freedom=verdict.freedom,
    )
    return to_device(result)


# For a handful of scalars this is ten times as fast as `jax.device_put`.
to_device = jax.jit(lambda tree: tree)


@jax.jit
def build(problem: Problem) -> Any:
    return problem.integrand()
