"""Second derivatives of a price, as central differences of its gradient on the same paths.

A contract's continuous form still has kinks, as at a strike, and so may a model's scheme. Differentiating a path twice
would miss them. A difference of gradients sees them all, with a bias of about (bump / scale)² / 6, where the scale is
the move over which the gradient changes by its own size. So each number's bump is set on a few paths, as a small share
of that scale.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from jaxmc.core.checks import Check
from jaxmc.core.count import Count
from jaxmc.core.numerics import safe_ratio, working_dtype
from jaxmc.core.problem import Problem
from jaxmc.core.programs import host_stage, stage
from jaxmc.core.tracing import is_traced, to_host
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.partials import Positions, displaced, flattened
from jaxmc.engine.random import Label

_SAMPLE = 1 << 10
# A bump moves the values by at most this share of their spread.
_MOST_MOVE = 0.06
# Across it, the mean slope changes by at most the first share of the slopes' size, and a typical path's by the second.
# If that takes more than so many halvings, the price itself has a kink.
_MOST_CHANGE, _MOST_CHANGE_OF_A_PATH = 0.12, 0.6
_MOST_HALVINGS = 6
# Bounds on a bump, over the number's size. One that is nearer to 0 than the last is taken to have that size.
_LARGEST, _SMALLEST, _LEAST_SIZE = 0.1, 1e-5, 0.3
# A slope below this share of value / size is rounding.
_NEGLIGIBLE = 1e-3
# Of the `Problem.bump_scale`.
_LEAST_BUMP_SCALE = 0.02

_ADVICE = (
    "for a second derivative, which is a central difference of gradients. Use jaxmc.greeks, or a one-sided difference "
    "of jax.grad with the same key"
)


class _Bump(NamedTuple):
    size: Float[Array, ""]
    change: Float[Array, ""]
    """Of the slopes across it, over the most that is allowed."""
    is_allowed: Bool[Array, ""]
    """Whether the inputs pass their checks at both its ends."""
    attempts: Int32[Array, ""]
    is_final: Bool[Array, ""]


def differenced(gradient: Callable[[Problem], Array], problem: Problem, moved: Positions, bumps: Array) -> Array:
    """The derivatives of `gradient` in each coordinate, along a last axis."""

    def at(moves: Array) -> Array:
        return gradient(to_host(_displaced(problem, moved, moves)))

    table = jnp.concatenate([jnp.diag(bumps), -jnp.diag(bumps)])
    ends = lax.map(at, table) if is_traced((problem, bumps)) else jnp.stack([at(moves) for moves in table])
    above, below = jnp.split(jnp.moveaxis(ends, 0, -1), 2, axis=-1)
    return (above - below) / jnp.broadcast_to(2 * bumps, above.shape)


_displaced = host_stage(displaced)


def bump_sizes(problem: Problem, job: Summarise, moved: Positions) -> tuple[Float[Array, " coordinates"], list[Check]]:
    """And the conditions under which the differences are right."""
    bumps, bump_scale = to_host(_bumps(problem, job, moved))
    is_at_kink = ~(bumps.change < 1) | (bump_scale < _LEAST_BUMP_SCALE)
    faults = {
        "strictly inside their allowed range": ~bumps.is_allowed,
        "clear of any kink in the price, as at a barrier,": is_at_kink,
    }
    return bumps.size, [
        Check("inputs", f"{allowed} {_ADVICE}", fault.sum(), ~fault.any(), "the count of numbers at fault is")
        for allowed, fault in faults.items()
    ]


@stage
def _bumps(problem: Problem, job: Summarise, moved: Positions) -> tuple[_Bump, Array]:
    integrand: Any = job.integrand
    stream, numbers = job.stream.fork(Label.BUMP_SIZES), flattened(problem, moved)
    noise = job.sampler.points(integrand, stream, Count.of(0), _SAMPLE).table[:, :_SAMPLE]
    values, bump_scale = integrand(noise), problem.bump_scale(integrand, stream)
    spread, signs = jnp.sqrt(values.var(axis=-1).mean()), np.array([1, -1], working_dtype())

    def bump_for(axis: Array) -> _Bump:
        number = (numbers * axis).sum()
        size = jnp.maximum(jnp.abs(number), _LEAST_SIZE)

        def slopes_at(move: Array) -> tuple[Array, Array]:
            def form(move: Array) -> Array:
                return displaced(problem, moved, move * axis).differentiable_form(0)(noise)

            holds = [jnp.ravel(check.holds) for check in displaced(problem, moved, move * axis).checks()]
            return jax.jvp(form, (move,), (jnp.ones_like(move),))[1], jnp.concatenate(holds)

        def attempt(last: _Bump) -> _Bump:
            """The first has no size, and only measures the slopes."""
            # Rounded, so that both ends lie as far from the number as they are taken to.
            bump = lax.optimization_barrier(jnp.abs(number) + last.size) - jnp.abs(number)
            (up, down), holds = lax.map(slopes_at, bump * signs)
            usual = (jnp.abs(up) + jnp.abs(down)).mean() / 2 + _NEGLIGIBLE * jnp.abs(values).mean() / size
            of_mean, of_path = jnp.abs((up - down).mean(axis=-1)).mean(), jnp.abs(up - down).mean()
            change = safe_ratio(jnp.maximum(of_mean / _MOST_CHANGE, of_path / _MOST_CHANGE_OF_A_PATH), usual)
            # A check that fails at both ends is one of shape, such as a matrix's symmetry, and not a bound.
            is_allowed = (holds[0] == holds[1]).all()
            scale = safe_ratio(spread, jnp.sqrt((up * up).mean()))
            largest = jnp.fmin(jnp.where(scale > 0, _MOST_MOVE * scale, np.inf), _LARGEST * size)
            following = jnp.where(last.attempts == 0, largest * jnp.minimum(2 * bump_scale, 1), last.size / 2)
            is_done = (last.attempts > _MOST_HALVINGS) | ((last.attempts > 0) & is_allowed & (change < 1))
            chosen = jnp.where(is_done, bump, jnp.maximum(following, _SMALLEST * jnp.abs(number)))
            return _Bump(chosen, change, is_allowed, last.attempts + 1, is_done)

        start = _Bump(0 * size, 0 * size, jnp.asarray(True), jnp.zeros((), np.int32), jnp.asarray(False))
        return lax.while_loop(lambda bump: ~bump.is_final, attempt, start)

    return lax.map(bump_for, jnp.eye(len(numbers), dtype=numbers.dtype)), jnp.asarray(bump_scale)
