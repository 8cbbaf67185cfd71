"""Autodiff through an estimate: pathwise where that is right, and refused where it is not."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core.count import Count
from jaxmc.core.integrand import Estimand
from jaxmc.core.jax_internals import SymbolicZero
from jaxmc.engine.defensive import defensive_means
from jaxmc.engine.jobs import Job, SumGradients
from jaxmc.engine.runner import Runner


@functools.partial(jax.custom_jvp, nondiff_argnums=(4, 5))
def differentiable_value(
    integrand: Estimand, value: Float[Array, ""], job: Job, draws: Count, runner: Runner, obstacle: str | None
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
    return defensive_means(job, draws, runner.quietly())


@_gradients.defjvp
def _refuse_second_derivative(*_: Any) -> Any:
    raise ValueError(
        "Autodiff would give a wrong second derivative: path by path, it misses the kink in a payoff. "
        "Use jaxmc.greeks for gamma, or take a central difference of jax.grad with the same key on both sides."
    )
