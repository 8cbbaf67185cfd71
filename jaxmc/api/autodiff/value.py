"""The derivatives of a value in a problem's numbers: path by path, with the proposal held fixed."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.api.autodiff.differences import bump_sizes, differenced
from jaxmc.api.autodiff.rule import Differentiated, refusal
from jaxmc.api.multilevel import neighbour_of, padded_steps_of_levels
from jaxmc.core import guard
from jaxmc.core.checks import enforce
from jaxmc.core.problem import Problem
from jaxmc.core.tracing import without_gradient
from jaxmc.engine.defensive import defensive_means
from jaxmc.engine.jacobian import Jacobian
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.partials import Positions
from jaxmc.engine.tables import FormTable, Partials, SumTables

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
            tables: dict[str, FormTable] = {"pathwise": Partials([_Built(inputs)], orders)}
            found = self._means(self.job, tables, inputs.shape[0])["pathwise"][0][0]
        else:
            bumps, further = bump_sizes(inputs, self.job, orders[1])
            checks = enforce([*checks, *further])
            found = differenced(lambda problem: self._jacobian(problem, orders[0]), inputs, orders[1], bumps)
            found = (found + found.mT) / 2 if orders[0] == orders[1] else found
        if not (pending := enforce(checks)):
            return found
        return jnp.where(guard.all_hold(pending), found + guard.raise_unless(pending).astype(found.dtype), jnp.nan)

    def _jacobian(self, problem: Problem, moved: Positions) -> Array:
        neighbour = neighbour_of(without_gradient(problem), self.job)
        capacity, outputs = (
            padded_steps_of_levels(self.job, neighbour),
            math.prod(problem.outputs) if problem.outputs and problem.has_forward_mode else 0,
        )

        def on_level(level: int, job: Summarise) -> Array:
            jacobian = Jacobian(problem, moved, level, capacity)
            pathwise, differences = jacobian.pathwise(_BACKWARD_COST * outputs), jacobian.differences()
            tables: dict[str, FormTable] = {"changes": differences.table} if differences else {}
            means = self._means(job, {"pathwise": pathwise, **tables}, capacity)
            found = jacobian.pulled_back(pathwise, means["pathwise"][0])
            return (found if differences is None else differences.replacing(found, means["changes"])[0])[0]

        found = on_level(0, self.job)
        return (
            found
            if neighbour is None
            else found + neighbour.factor * (on_level(neighbour.level, neighbour.job) - found)
        )

    def _means(self, job: Summarise, tables: dict[str, FormTable], capacity: int) -> Any:
        return defensive_means(
            SumTables(**vars(job), tables=tables, capacity=capacity, replicates=1), self.draws, self.runner.quietly()
        )


class _Built(eqx.Module):
    """A problem as a function of the noise, with the same leaves."""

    problem: Problem

    def __call__(self, noise: Array) -> Array:
        return self.problem.differentiable_form(0)(noise)
