"""The pipeline behind every entry point: check, learn, run, judge and report."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.api.autodiff import differentiable_value
from jaxmc.api.settings import Settings
from jaxmc.core import guard
from jaxmc.core.checks import Check, enforce
from jaxmc.core.count import Count
from jaxmc.core.dual import is_traced, jit_if_traced, without_gradient
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.integrand import Problem
from jaxmc.core.numerics import working_dtype
from jaxmc.core.results.estimate import Diagnostics, Estimate
from jaxmc.core.results.status import Status, warn_of
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.random import Stream, key_words
from jaxmc.engine.runner import Runner
from jaxmc.engine.verdict.accuracy import Prior
from jaxmc.engine.verdict.judgement import Verdict, judge
from jaxmc.sampling.base import Budget, Learned, Method, Streams
from jaxmc.sampling.methods.auto import Auto
from jaxmc.sampling.methods.custom import CustomMethod, as_method

DEFAULT_METHOD: Method = Auto()
_FINITE_PAYOFF = "finite on every path (look for an overflow, or a local volatility that is negative or NaN)"


class Run(NamedTuple):
    """A finished estimate, with what it takes to go over its paths again."""

    result: Estimate
    problem: Any
    """In the working precision."""
    integrand: Any
    """Unlike the job's, this carries the caller's derivatives."""
    job: Summarise
    draws: Count
    runner: Runner
    prior: Prior

    def differentiable(self) -> Estimate:
        if not is_traced(self.integrand):
            return self.result
        result, obstacle = self.result, self.problem.obstacle_to_derivatives
        value = differentiable_value(self.integrand, result.value, self.job, self.draws, self.runner, obstacle)
        return dataclasses.replace(result, value=value)


def estimate(problem: Problem, method: Method | CustomMethod, key: Any, settings: Settings) -> Estimate:
    return run(problem, method, key, settings).differentiable()


def run(problem: Problem, given: Method | CustomMethod, key: Any, settings: Settings) -> Run:
    method, words = as_method(given), key_words(key)
    steps, drivers = problem.shape
    samples = settings.paths(steps * drivers)
    budget = Budget(samples, settings.tolerance is not None)
    method = method.fitted(problem.shape, budget)

    checks = _unsettled([*problem.checks(), *method.checks(), *settings.checks()], settings.throw)
    problem, method, tolerance = in_working_precision((problem, method, settings.tolerance))
    integrand = build(problem)
    fixed = without_gradient(integrand)
    checks += _unsettled(list(method.checks_against(fixed)), settings.throw)
    if checks and settings.throw:
        words = words ^ guard.raise_unless(checks)

    method, tolerance = without_gradient((method, tolerance))
    draws = -(-method.paths(budget) // method.group)
    runner = Runner(settings.chunk(integrand.dim, draws), settings.mesh, settings.progress)
    learned, stream, prior = _learn(method, fixed, words, runner)
    job = Summarise(fixed, learned.proposal, stream, runner.chunk)
    parts, left = [] if learned.head is None else [learned.head], draws - learned.head_draws
    if left > 0 and tolerance is None:
        parts.append(runner.run(job, Count.of(left)))
    elif left > 0 and tolerance is not None:
        parts.append(runner.run_to_tolerance(job, learned.head, prior, tolerance, left))

    valid: Any = guard.all_hold(checks) if checks else np.True_
    verdict = _report(judge(parts, prior, tolerance, valid, learned.settled), settings.throw)
    return Run(_assemble(verdict, learned), problem, integrand, job, verdict.draws, runner, prior)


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


def _unsettled(checks: list[Check], throw: bool) -> list[Check]:
    """The checks that are not known to hold. With `throw`, one that is known to fail raises now."""
    return enforce(checks) if throw else [c for c in checks if is_traced(c.holds) or not np.all(c.holds)]


def in_working_precision(tree: Any) -> Any:
    """Cast every number to one type, so that a Python float, an int and an array all compile alike."""

    def cast(leaf: Any) -> Any:
        if isinstance(leaf, Program | UserFunction):
            return leaf
        with np.errstate(over="ignore"):  # An overflow is caught by the checks.
            return (jnp if isinstance(leaf, jax.Array) else np).asarray(leaf, working_dtype())

    return jax.tree.map(cast, tree, is_leaf=lambda node: isinstance(node, Program | UserFunction))


@jax.jit
def build(problem: Problem) -> Any:
    return problem.integrand()


@jit_if_traced
def _learn(method: Method, integrand: Any, words: Array, runner: Runner) -> tuple[Learned, Stream, Prior]:
    streams = Streams(*Stream.split(words, 2))
    if not is_traced((method, integrand, words)) and (stand_in := method.stand_in(integrand)) is not None:
        runner.compile(Summarise(integrand, stand_in, streams.main, runner.chunk))
    learned = method.learn(integrand, streams, runner)
    return learned, streams.main, Prior.of(integrand, learned.proposal, learned.sightings)


def _report(verdict: Verdict, throw: bool) -> Verdict:
    """Raise for a non-finite payoff, and warn of any other fault that is known by now."""
    if not is_traced(verdict.status):
        status = Status(int(verdict.status))
        if throw and status == Status.NON_FINITE:
            raise ValueError(status.message)
        if status != Status.OK:
            warn_of(status)
    elif throw:
        finite = verdict.status != int(Status.NON_FINITE)
        zero = guard.raise_unless([Check("payoff", _FINITE_PAYOFF, verdict.value, finite)])
        # Whichever field the caller goes on to use, the test must run first.
        guarded = jax.tree.map(lambda field: field + zero.astype(field.dtype), verdict)
        return guarded._replace(draws=verdict.draws)
    return verdict
