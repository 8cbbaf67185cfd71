"""The steps behind `pmc`, once its arguments are understood: check, run, judge and report."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxmc.core import guard
from jaxmc.core.checks import Check
from jaxmc.core.numerics import take_rows
from jaxmc.core.results.reporting import admit, report
from jaxmc.core.tracing import to_host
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
_UNDERIVABLE = (
    "Autodiff through `pmc` would give a wrong derivative: it misses the choice of kernels and ancestors. Call "
    "`pmc` on jax.lax.stop_gradient of the parameters, and differentiate a reweighted sum over its `particles`."
)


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
    words, valid = admit(checks, words, throw)
    # Under the caller's `jit` this makes the words traced even if every input is a constant, as `run` must know.
    words = jnp.bitwise_xor(words, np.uint32(0))
    outcome = run(
        jax.tree.map(lambda leaf: guard.refuse_derivatives(leaf, leaf, _UNDERIVABLE), task), words, plan, mesh
    )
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
        kernels=(),
        kernel_weights=outcome.weights,
        samples=plan.particles * plan.iterations,
        _status=verdict.status,
    )
    result = jax.tree.map(
        jnp.asarray, report(result, verdict.status, _checks_on_particles(records, verdict.value), throw)
    )
    # The kernels come last, since their leaves are the user's and need not be arrays.
    updated = tuple(kernel.updated(move) for kernel, move in zip(kernels, to_host(outcome.moves), strict=True))
    return dataclasses.replace(result, kernels=updated)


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
