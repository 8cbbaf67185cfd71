"""How an estimate meets JAX's autodiff: each derivative is one more sweep over the same paths.

A sweep gives the whole Jacobian, so forward and reverse mode both stream, and `jacfwd` costs no more than `jvp`.
"""

import abc
import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.core.count import Count
from jaxmc.core.jax_internals import with_tangent
from jaxmc.core.tracing import is_traced, without_gradient
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.partials import Positions, flattened
from jaxmc.engine.runner import Runner


class Differentiated(eqx.Module):
    """A figure from the first `draws` draws of `job`, as a function of some inputs."""

    figure: Array
    job: Summarise
    draws: Count
    runner: Runner

    @abc.abstractmethod
    def derivative(self, inputs: Any, orders: tuple[Positions, ...]) -> Array:
        """In those leaves of the inputs in turn, with a last axis for each. Raises if it would be wrong."""

    def of(self, inputs: Any) -> Array:
        """The figure, carrying its derivatives in `inputs`."""
        return _derivative((), without_gradient(self), inputs) if is_traced(inputs) else self.figure


def refusal(order: int, reason: str) -> ValueError:
    kind = ("", "second ", "third ")[min(order, 3) - 1]
    return ValueError(f"Autodiff would give a wrong {kind}derivative here: {reason}")


def _derivative(orders: tuple[Positions, ...], source: Differentiated, inputs: Any) -> Array:
    found = source.figure
    if orders:
        # This passes on the figure's NaN, and keeps its run-time checks in a program that wants only a derivative.
        is_void = jnp.isnan(found)[..., *(None for _ in orders)]
        found = jnp.where(is_void, jnp.nan, source.derivative(without_gradient(inputs), orders))
    return with_tangent(found, (inputs, source), functools.partial(_tangent, orders)) if is_traced(inputs) else found


def _tangent(orders: tuple[Positions, ...], _: Array, operands: Any, own: Any, moved: dict[int, Array]) -> Array:
    further = _derivative((*orders, tuple(moved)), operands[1], operands[0])
    moves = flattened(list(moved.values()), tuple(range(len(moved))))
    return (further * jnp.broadcast_to(moves, further.shape)).sum(axis=-1)
