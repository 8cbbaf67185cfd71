"""How an estimate meets JAX's autodiff: each derivative is one more sweep over the same paths.

A sweep gives the whole Jacobian, so forward and reverse mode both stream, and `jacfwd` costs no more than `jvp`.
"""

import abc
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.core.count import Count
from jaxmc.core.tracing import is_traced, perturbed, without_gradient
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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative(orders: tuple[Positions, ...], source: Differentiated, inputs: Any) -> Array:
    if not orders:
        return source.figure
    # Leaning on the figure passes on its NaN, and keeps its run-time checks in a program that wants only a derivative.
    is_void = jnp.isnan(source.figure)[..., *(None for _ in orders)]
    return jnp.where(is_void, jnp.nan, source.derivative(inputs, orders))


def _derivative_jvp(orders: tuple[Positions, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    if not (moved := perturbed(tangents[1])):
        here = _derivative(orders, *primals)
        return here, jnp.zeros_like(here)
    further = _derivative((*orders, moved), *primals)
    moves = jnp.broadcast_to(flattened(tangents[1], moved), further.shape)
    return _derivative(orders, *primals), (further * moves).sum(axis=-1)


_derivative.defjvp(_derivative_jvp, symbolic_zeros=True)
