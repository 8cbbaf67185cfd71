"""Autodiff through an estimate: pathwise where that is right, and refused where it is not."""

import dataclasses
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, is_traced, scan, to_host
from jaxmc.core.integrand import Quantity
from jaxmc.engine.defensive import Defended
from jaxmc.engine.jobs import Job, SumGradients
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Weighted

T = TypeVar("T")

_PLAIN_SHARE = 0.25
_PLAIN = np.uint32(1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(4, 5))
def differentiable_value(
    integrand: Quantity, value: Float[Array, ""], job: Job, draws: Count, runner: Runner, obstacle: str | None
) -> Float[Array, ""]:
    """`value`, the mean of the first `draws` draws of `job`, as a function of the integrand.

    Its gradient is a second sweep over the same paths, so forward and reverse mode both stream.
    """
    return value


def _value_jvp(runner: Runner, obstacle: str | None, primals: Any, tangents: Any) -> tuple[Array, Array]:
    integrand, value, job, draws = primals
    moved = {i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(t, SymbolicZero)}
    moved = {i: t for i, t in moved.items() if jnp.issubdtype(t.dtype, jnp.floating)}
    if not moved:
        return value, jnp.zeros_like(value)
    if obstacle is not None:
        raise ValueError(f"Autodiff would give a wrong derivative here: {obstacle}")
    gradients = _gradients(
        SumGradients(integrand.for_derivatives(), job.sampler, job.stream, job.chunk, tuple(moved)), draws, runner
    )
    # Leaning on the value passes on its NaN, and keeps its run-time checks in a program that wants only a gradient.
    gradients = [jnp.where(jnp.isnan(value), jnp.nan, gradient) for gradient in gradients]
    return value, sum((jnp.sum(g * t) for g, t in zip(gradients, moved.values(), strict=True)), jnp.zeros_like(value))


differentiable_value.defjvp(_value_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _gradients(job: SumGradients, draws: Count, runner: Runner) -> list[Array]:
    return mean_sums(job, draws, runner.quietly())


@_gradients.defjvp
def _refuse_second_derivative(*_: Any) -> Any:
    raise ValueError(
        "Autodiff would give a wrong second derivative: path by path, it misses the kink in a payoff. "
        "Use jaxmc.greeks for gamma, or take a central difference of jax.grad with the same key on both sides."
    )


def mean_sums(job: Job, draws: Count, runner: Runner) -> Any:
    """The means of a job that adds up derivatives, wherever they lie: see `engine.defence`."""
    proposal, xp = job.sampler, array_library(job, draws)
    if not isinstance(proposal, Weighted):
        return runner.run(job, draws).over(draws.to_float())
    stream, draws = to_host((job.stream, draws))
    parts = (False, stream, draws), (True, stream.fork(_PLAIN), draws.part(_PLAIN_SHARE, REPLICATES))

    def run(_: None, part: Any) -> tuple[None, Any]:
        is_plain, stream, draws = part
        defended = dataclasses.replace(job, sampler=Defended(proposal, is_plain), stream=stream)
        return None, runner.run(defended, draws).over(draws.to_float())

    means = scan(xp, run, None, jax.tree.map(lambda *rows: xp.stack(rows), *parts))[1]
    return jax.tree.map(lambda both: both[0] + both[1], means)


def refuse_derivatives(result: T, inputs: Any) -> T:
    """`result`, which was computed from `inputs` behind autodiff's back, made to raise if they are differentiated."""
    return _underivable(result, inputs) if is_traced(inputs) else result


@jax.custom_jvp
def _underivable(result: Any, inputs: Any) -> Any:
    return result


@_underivable.defjvp
def _refuse_any_derivative(*_: Any) -> Any:
    raise ValueError(
        "Autodiff cannot pass through `greeks`. Differentiate `price`, or take a central difference of Greeks with "
        "the same key on both sides."
    )
