"""The derivatives of a value in a problem's numbers: path by path, with the proposal held fixed."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.api.autodiff.differences import bump_sizes, differenced
from jaxmc.api.autodiff.rule import Differentiated, refusal
from jaxmc.api.multilevel import neighbour_of
from jaxmc.core import guard
from jaxmc.core.checks import enforce
from jaxmc.core.integrand import Problem
from jaxmc.core.numerics import working_dtype
from jaxmc.engine.defensive import defensive_means
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.partials import (
    Positions,
    SumPartials,
    coordinates,
    dependents,
    displaced,
    flattened,
    over_rows,
    slopes_along,
)

# About how many forward passes take the time of one backward pass.
_BACKWARD_COST = 2


class Value(Differentiated):
    def derivative(self, inputs: Problem, orders: tuple[Positions, ...]) -> Array:
        if (obstacle := inputs.obstacle_to_derivatives(orders)) is not None:
            raise refusal(len(orders), obstacle)
        checks = list(inputs.derivative_checks(self.job.integrand, orders))
        if len(orders) == 1:
            found = self._jacobian(inputs, orders[0])
        elif inputs.is_smooth:
            job = SumPartials(**vars(self.job), varied=_Built(inputs), orders=orders, directions=None)
            found = defensive_means(job, self.draws, self.runner.quietly())
        else:
            bumps, further = bump_sizes(inputs, self.job, orders[1])
            checks = enforce([*checks, *further])
            found = differenced(lambda problem: self._jacobian(problem, orders[0]), inputs, orders[1], bumps)
            found = (found + found.mT) / 2 if orders[0] == orders[1] else found
        if not (pending := enforce(checks)):
            return found
        return jnp.where(guard.all_hold(pending), found + guard.raise_unless(pending).astype(found.dtype), jnp.nan)

    def _jacobian(self, problem: Problem, moved: Positions) -> Array:
        def on_level(level: int, fixed: Summarise) -> Array:
            job = _job(problem, fixed, level, moved)
            means = defensive_means(job, self.draws, self.runner.quietly())
            return _pulled_back(problem, means, level, moved, job.orders[0]) if job.directions is None else means

        jacobian = on_level(0, self.job)
        if (neighbour := neighbour_of(problem, self.job)) is None:
            return jacobian
        return jacobian + neighbour.factor * (on_level(neighbour.level, neighbour.job) - jacobian)


class _Built(eqx.Module):
    """A problem as a function of the noise, with the same leaves."""

    problem: Problem

    def __call__(self, noise: Array) -> Array:
        return self.problem.differentiable_form(0)(noise)


def _form(problem: Problem, level: int, moved: Positions, moves: Array) -> Any:
    return displaced(problem, moved, moves).differentiable_form(level)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _job(problem: Problem, fixed: Summarise, level: int, moved: Positions) -> SumPartials:
    """The work that paths share is differentiated once, outside the sweep, which sees only what that gives."""
    form, count = functools.partial(_form, problem, level, moved), coordinates(problem, moved)
    positions, directions = dependents(form, jnp.zeros(count, working_dtype())), None
    if problem.outputs and count <= _BACKWARD_COST * math.prod(problem.outputs) and problem.has_forward_mode:
        axes = jnp.eye(count, dtype=working_dtype())
        directions = slopes_along(lambda moves: flattened(form(moves), positions), axes).T
    varied = problem.differentiable_form(level)
    return SumPartials(**vars(fixed), varied=varied, orders=(positions,), directions=directions)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _pulled_back(problem: Problem, gradients: Array, level: int, moved: Positions, positions: Positions) -> Array:
    origin = jnp.zeros(coordinates(problem, moved), working_dtype())
    _, pull_back = jax.vjp(lambda moves: flattened(_form(problem, level, moved, moves), positions), origin)
    return pull_back(gradients)[0] if gradients.ndim == 1 else over_rows(lambda row: pull_back(row)[0], gradients)
