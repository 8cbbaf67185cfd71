"""Chen's random truncation, as an Optax transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike
from jaxtyping import Array, Int32

from jaxmc.core.checks import as_numbers, enforce, positive
from jaxmc.core.elementary import log1p

Radius = ArrayLike | Callable[[Array], ArrayLike]


class TruncationState(NamedTuple):
    origin: Any
    resets: Int32[Array, ""]


def random_truncation(radius: Radius = 1.5) -> optax.GradientTransformation:
    """Send the parameters back to their start whenever they leave a ball, and then enlarge the ball.

        θ ← θ + update,  if |θ + update − θ₀| ≤ radius(resets)
        θ ← θ₀ and resets ← resets + 1,  otherwise

    From Chen and Zhu, "Stochastic approximation procedure with randomly varying truncations", as equation 7 of
    Lapeyre and Lelong, "A framework for adaptive Monte-Carlo procedures". An update that is not finite resets too.
    Chain it after the optimiser. Its state has the count `resets`.

    Args:
        radius: a function of the number of resets that grows without bound, or a number r for
            r √(1 + log(1 + resets) / 3).

    Example:
        >>> import jax.numpy as jnp, jaxmc as mc, optax
        >>> optimiser = optax.chain(optax.sgd(1.0), mc.random_truncation(2.0))
        >>> theta = jnp.zeros(1)
        >>> updates, state = optimiser.update(jnp.array([5.0]), optimiser.init(theta), theta)
        >>> float(updates[0]), int(optax.tree.get(state, "resets"))
        (0.0, 1)
    """
    if not callable(radius):
        radius = as_numbers("radius", radius)
        enforce([positive("radius", radius)])

    def init(params: Any) -> TruncationState:
        return TruncationState(params, jnp.zeros((), jnp.int32))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, TruncationState]:
        if params is None:
            raise ValueError("random_truncation needs the current parameters: pass `params` to `update`")
        back = optax.tree.sub(state.origin, params)
        distance = optax.tree.norm(optax.tree.sub(updates, back))
        if callable(radius):
            bound = jnp.asarray(radius(state.resets), distance.dtype)
        else:
            bound = jnp.asarray(radius, distance.dtype) * jnp.sqrt(1 + log1p(state.resets.astype(distance.dtype)) / 3)
        inside = distance <= bound
        updates = jax.tree.map(lambda onward, home: jnp.where(inside, onward, home), updates, back)
        return updates, TruncationState(state.origin, jnp.where(inside, state.resets, state.resets + 1))

    return optax.GradientTransformation(init, update)
