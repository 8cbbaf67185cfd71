"""The steps behind `pmc`, once its arguments are understood: check, run, judge and report."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxmc.core import guard
from jaxmc.core.checks import Check, enforce
from jaxmc.core.dual import is_traced, to_host
from jaxmc.core.numerics import take_rows
from jaxmc.core.results.status import EstimateWarning, Status
from jaxmc.population.kernels import AbstractKernel
from jaxmc.population.loop import Plan, Record, Task, run
from jaxmc.population.result import Population
from jaxmc.population.space import Space
from jaxmc.population.verdict import judge

_ALLOWED = {
    "log_target": "a number or -inf, never NaN or +inf (outside the support, return -inf through jnp.where)",
    "kernels": "such that each kernel, and `initial`, has a log density above -inf and not NaN at its own draws",
    "h": "finite wherever the target is positive",
}
_REACHED = "above -inf at some particle, so `initial` and the kernels must reach its support"
_IN_RANGE = "small enough for its weighted sum not to overflow (under normalised=True, the target must integrate to 1)"


def populate(
    task: Task,
    plan: Plan,
    kernels: tuple[AbstractKernel, ...],
    values: Space,
    words: Array,
    checks: list[Check],
    mesh: Mesh | None,
    throw: bool,
) -> Population:
    """`values` is the layout of a value of h."""
    pending = enforce(checks) if throw else []
    # Under the caller's `jit` this makes the words traced even if every input is a constant, as `run` must know.
    words = jnp.bitwise_xor(words, guard.raise_unless(pending) if pending else np.uint32(0))
    valid: Any = guard.all_hold(checks) if is_traced([check.holds for check in checks]) else _all_hold(checks)
    outcome = run(jax.tree.map(lambda leaf: _underivable(leaf) if is_traced(leaf) else leaf, task), words, plan, mesh)
    records = to_host(outcome.records).unpack()
    verdict = judge(records, valid, plan.space.size, plan.normalised, task.h is not None and task.h.may_jump)
    history = verdict.history
    result = Population(
        value=values.unflatten(verdict.value),
        stderr=values.unflatten(verdict.stderr),
        log_normaliser=verdict.log_normaliser,
        log_normaliser_stderr=verdict.log_normaliser_stderr,
        history=dataclasses.replace(
            history, value=values.unflatten(history.value), variance=values.unflatten(history.variance)
        ),
        particles=outcome.particles,
        log_weights=outcome.log_weights,
        resampled=outcome.resampled,
        kernels=tuple(kernel.updated(move) for kernel, move in zip(kernels, to_host(outcome.moves), strict=True)),
        kernel_weights=outcome.weights,
        samples=plan.particles * plan.iterations,
        _status=verdict.status,
    )
    if throw and (pending := enforce(_checks_on_particles(records, verdict.value))):
        zero = guard.raise_unless(pending)
        # Whichever field the caller goes on to use, the test must run first.
        result = _map_figures(lambda field: field + zero.astype(field.dtype), result)
    if not is_traced(verdict.status) and (status := Status(int(verdict.status))) != Status.OK:
        warnings.warn(f"{status}: {status.message}", EstimateWarning, stacklevel=3)
    return _map_figures(jnp.asarray, result)


def _all_hold(checks: list[Check]) -> Any:
    return np.bool_(all(np.all(check.holds) for check in checks))


def _checks_on_particles(records: Record, value: Array) -> list[Check]:
    checks = [
        Check(name, _ALLOWED[name], count, count == 0, "the number of particles at fault is")
        for name, count in take_rows(records.faults, -1)._asdict().items()
    ]
    hits = records.effective_samples[-1]
    return [
        *checks,
        Check("log_target", _REACHED, hits, hits > 0, "the number of such particles is"),
        Check("h", _IN_RANGE, value, abs(value) < np.inf, "the estimate is"),
    ]


def _map_figures(function: Any, result: Population) -> Population:
    """Leaves the kernels alone, whose leaves are the user's and need not be arrays."""
    figures = jax.tree.map(function, dataclasses.replace(result, kernels=()))
    return dataclasses.replace(figures, kernels=result.kernels)


@jax.custom_jvp
def _underivable(leaf: Array) -> Array:
    return leaf


@_underivable.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise ValueError(
        "Autodiff through `pmc` would give a wrong derivative: it misses the choice of kernels and ancestors. Call "
        "`pmc` on jax.lax.stop_gradient of the parameters, and differentiate a reweighted sum over its `particles`."
    )
