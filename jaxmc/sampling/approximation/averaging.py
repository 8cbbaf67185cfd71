"""The moving-window average of the iterates, as an Optax transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int32

from jaxmc.core.checks import as_count, as_numbers, enforce, positive, refuse
from jaxmc.core.numerics import Compensated


class WindowState(NamedTuple):
    average: Any
    iterates: Int32[Array, ""]
    first: Int32[Array, ""]
    """The p of the latest window, or 0 until one fits."""
    total: Compensated
    totals: Float[Array, "ring 2 size"]
    """The sum of the iterates up to each recent one. A window's sum is the difference of two."""


def window_average(
    gain: Callable[[Array], ArrayLike], window: ArrayLike = 1.0, longest: int = 4096
) -> optax.GradientTransformation:
    """Keep the mean of the iterates in a window that lengthens as the gain falls.

        average = mean(θₚ … θₚ₊ₗ),  with l = ⌈window / γₚ⌉ and p the last iterate for which p + l ≤ n

    This is equation 9 of Lapeyre and Lelong, "A framework for adaptive Monte-Carlo procedures", made a true mean.
    Until a window fits, the average is the latest iterate. Updates pass through unchanged, so chain it last and
    read `average` from its state.

    Args:
        gain: the optimiser's decreasing schedule. As in Optax it counts from 0, so γₚ is `gain(p - 1)`.
        window: the paper's τ.
        longest: the most iterates to remember. A window loses whatever is older.

    Example:
        >>> import jax.numpy as jnp, jaxmc as mc, optax
        >>> gain = optax.constant_schedule(0.5)
        >>> optimiser = optax.chain(optax.sgd(gain), mc.window_average(gain))
        >>> theta = jnp.zeros(())
        >>> state = optimiser.init(theta)
        >>> for _ in range(5):
        ...     updates, state = optimiser.update(jnp.array(-2.0), state, theta)
        ...     theta = optax.apply_updates(theta, updates)
        >>> float(theta), float(optax.tree.get(state, "average"))
        (5.0, 4.0)
    """
    if not callable(gain):
        refuse("gain", "a schedule: a function of the step count", gain)
    window = as_numbers("window", window)
    enforce([positive("window", window)])
    longest = as_count("longest", longest, 1, 1 << 30)

    def init(params: Any) -> WindowState:
        flat, zero = ravel_pytree(params)[0], jnp.zeros((), jnp.int32)
        totals = jnp.zeros((longest + 1, 2, len(flat)), flat.dtype)
        return WindowState(params, zero, zero, Compensated.of(jnp.zeros_like(flat)), totals)

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, WindowState]:
        if params is None:
            raise ValueError("window_average needs the current parameters: pass `params` to `update`")
        latest, unravel = ravel_pytree(optax.apply_updates(params, updates))
        count, total = state.iterates + 1, state.total.plus(latest)
        totals = state.totals.at[count % (longest + 1)].set(jnp.stack(total))

        def end(first: Array) -> Array:
            length = jnp.asarray(window, latest.dtype) / jnp.asarray(gain(jnp.maximum(first - 1, 0)), latest.dtype)
            return first + jnp.ceil(jnp.minimum(length, 2.0**30)).astype(jnp.int32)

        # The end rises by at least 1 with p, so p gains at most 1 a step.
        first = jnp.where(end(state.first + 1) <= count, state.first + 1, state.first)
        before = jnp.maximum(jnp.where(first > 0, first, count) - 1, count - longest)
        last = jnp.where(first > 0, jnp.maximum(end(first), before + 1), count)
        window_sum = (totals[last % (longest + 1)] - totals[before % (longest + 1)]).sum(axis=0)
        average = unravel(window_sum / (last - before).astype(latest.dtype))
        return updates, WindowState(average, count, first, total, totals)

    return optax.GradientTransformation(init, update)
