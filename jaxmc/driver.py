"""The pipeline behind every entry point: check, learn, run, judge and report."""

import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmc import guard
from jaxmc.checks import Check, enforce, require_instance
from jaxmc.count import Count
from jaxmc.derivative import differentiable_value
from jaxmc.engine.accuracy import Tolerance
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.run import run, run_to_tolerance
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict import judge
from jaxmc.estimate import Estimate
from jaxmc.functions import Program, UserFunction
from jaxmc.integrand import Integrand, Problem
from jaxmc.methods.base import Learned, Method, Streams
from jaxmc.methods.ris import RIS
from jaxmc.numerics import is_traced, working_dtype
from jaxmc.random import Stream, key_words
from jaxmc.settings import Settings
from jaxmc.status import EstimateWarning, Status

DEFAULT_METHOD: Method = RIS()


def estimate(problem: Problem, method: Method, key: Any, settings: Settings) -> Estimate:
    require_instance("method", method, Method, "a method such as jaxmc.RIS() or jaxmc.Crude()")
    words = key_words(key)
    steps, drivers = problem.shape
    samples = settings.paths(steps * drivers)
    method = method.fitted(problem.shape, samples)

    checks = _unsettled([*problem.checks(), *method.checks(), *settings.checks()], settings.throw)
    problem, method, tolerance = _in_working_precision((problem, method, settings.tolerance))
    integrand = _build(problem)
    checks += _unsettled(list(method.checks_against(_constant(integrand))), settings.throw)
    if checks and settings.throw:
        words = words ^ guard.raise_unless(checks)

    learned, stream = _learn(*_constant((method, integrand)), words)
    sampler = learned.proposal
    draws = -(-samples // sampler.group)
    job = Summarise(_constant(integrand), sampler, stream, settings.chunk(integrand.dim, draws))
    if tolerance is None:
        summary = run(job, Count.of(draws), settings.mesh, settings.progress)
    else:
        tolerance = _constant(tolerance)
        summary = run_to_tolerance(job, tolerance, draws, settings.mesh, settings.progress)

    valid = guard.all_hold(checks) if checks else np.True_
    result = _conclude(summary, job, tolerance, learned, valid)
    if is_traced(integrand):
        value = differentiable_value(
            integrand, result.value, job, summary.count, settings.mesh, problem.obstacle_to_derivatives
        )
        result = eqx.tree_at(lambda r: r.value, result, value)
    return _report(result, settings.throw)


def _unsettled(checks: list[Check], throw: bool) -> list[Check]:
    """The checks that are not known to hold. With `throw`, one that is known to fail raises now."""
    return enforce(checks) if throw else [c for c in checks if is_traced(c.holds) or not np.all(c.holds)]


def _in_working_precision(tree: Any) -> Any:
    """Cast every number to one type, so that a Python float, an int and an array all compile alike."""

    def cast(leaf: Any) -> Any:
        if isinstance(leaf, Program | UserFunction):
            return leaf
        with np.errstate(over="ignore"):  # An overflow is caught by the checks.
            return (jnp if isinstance(leaf, jax.Array) else np).asarray(leaf, working_dtype())

    return jax.tree.map(cast, tree, is_leaf=lambda node: isinstance(node, Program | UserFunction))


def _constant(tree: Any) -> Any:
    """Hide `tree` from autodiff. Under an eager `jax.grad` this leaves it concrete, and so on the fast path."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


@jax.jit
def _build(problem: Problem) -> Integrand:
    return problem.integrand()


@jax.jit
def _learn(method: Method, integrand: Integrand, words: Array) -> tuple[Learned, Stream]:
    streams = Streams(*Stream.split(words, 2))
    return method.learn(integrand, streams), streams.main


@jax.jit
def _conclude(
    summary: Summary, job: Summarise, tolerance: Tolerance | None, learned: Learned, valid: Array
) -> Estimate:
    accuracy, diagnostics, status = judge(summary, job, tolerance)
    samples = summary.count.times(job.sampler.group)
    usable = functools.partial(jnp.where, valid & (status != int(Status.NON_FINITE)))
    return Estimate(
        usable(accuracy.value, jnp.nan),
        usable(accuracy.stderr, jnp.nan),
        diagnostics,
        learned.history,
        learned.proposal,
        samples,
        samples.plus(learned.evaluations),
        jnp.where(valid, status, int(Status.INVALID_INPUT)),
    )


def _report(result: Estimate, throw: bool) -> Estimate:
    """Raise for a non-finite payoff, and warn of any other fault that is known by now."""
    status = result.status
    if isinstance(status, Status):
        if throw and status == Status.NON_FINITE:
            raise ValueError(status.message)
        if status != Status.OK:
            warnings.warn(f"{status}: {status.message}", EstimateWarning, stacklevel=4)
    elif throw:
        finite = status != int(Status.NON_FINITE)
        zero = guard.raise_unless([Check("payoff", _FINITE_PAYOFF, result.value, finite)])
        # Whichever of these the caller goes on to use, the test must run first.
        fields = lambda r: (r.value, r.stderr, r._status)  # noqa: E731
        result = eqx.tree_at(fields, result, replace_fn=lambda x: x + zero.astype(x.dtype))
    return result


_FINITE_PAYOFF = "finite on every path (look for an overflow, or a local volatility that is negative or NaN)"
