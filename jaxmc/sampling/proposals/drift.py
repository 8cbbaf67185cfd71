"""Importance sampling by a drift that depends on the time and the state."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import Check, Numbers, as_numbers, refuse, replaced, unchecked
from jaxmc.core.count import Count
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.integrand import Integrand
from jaxmc.core.noise import NoiseSource
from jaxmc.core.numerics import safe_sqrt, sum_rows, working_dtype
from jaxmc.engine.random import Stream
from jaxmc.engine.sampler import Points, in_one_stage
from jaxmc.sampling.base import Learner, Method, WeightedProposal


class Drift(Method):
    """Add a drift u(t, S) to each Brownian motion, and weight by Girsanov's likelihood ratio:

        dW = dW̃ + u dt,    weight = exp(−∫ u·dW + ∫ |u|² dt / 2)

    Any drift is unbiased, and one that reacts to the path can gain far more than a fixed shift. `train_drift` fits
    one, and a result's `variance` can be differentiated in its numbers. See Glasserman, "Monte Carlo Methods in
    Financial Engineering", section 4.6.

    The drift is held over each step of the time grid. A model with exact transitions steps only on the payoff's dates.

    Args:
        fn: maps a time and spots of shape (assets,) to a drift per year: one number, or one for each of the model's
            independent Brownian motions. It may be an Equinox module that holds a network.
        memory: the first value of a number or a flat array that each path carries along, such as whether it has hit a
            barrier. Then `fn(t, spots, memory)` returns the drift and the next memory. A contract that depends on the
            path needs this to reach its best drift.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> upwards = mc.Drift(lambda t, spots: jnp.where(spots < 160, 2.5, 0.5))
        >>> model, payoff = mc.BlackScholes(100.0, 0.2), mc.Touch(160.0, 1.0, dates=12)
        >>> result = mc.price(model, payoff, key=jax.random.key(0), samples=2**16, method=upwards)
        >>> f"{result.value:.2f}", bool(result.diagnostics.gain > 20)
        ('0.01', True)
    """

    fn: Callable[..., Any]
    memory: Float[Array, "*memory"] | None

    def __init__(self, fn: Callable[..., Any], memory: Numbers | None = None) -> None:
        if not callable(fn):
            refuse("fn", "a function of (t, spots)", fn)
        self.fn, self.memory = fn, None if memory is None else as_numbers("memory", memory, 0, 1)

    def as_learner(self) -> Learner:
        return unchecked(DriftProposal, fn=UserFunction("fn", self.fn), memory=self.memory, steering_shape=None)


class DriftProposal(WeightedProposal):
    """Once it is bound to a problem, `fn` gives one array: a drift for each Brownian motion, and then the memory."""

    fn: UserFunction | Program
    memory: Float[Array, "*memory"] | None
    steering_shape: tuple[int, int] | None = eqx.field(static=True)

    follows_paths: ClassVar[bool] = True

    @property
    def grid_rows(self) -> None:
        return None

    def checks(self) -> Iterator[Check]:
        numbers = (leaf for leaf in jax.tree.leaves(self.fn) if eqx.is_inexact_array(leaf))
        yield from (Check("fn", "a function with no NaN among its numbers", x, x == x) for x in numbers)

    def bound_to(self, steering_shape: tuple[int, int] | None) -> Self:
        if (shape := steering_shape) is None:
            advice = "In `expectation`, use Shift or a CustomMethod"
            raise ArgumentError("method", "must not be a Drift where there is no time and no spot", advice=advice)
        if isinstance(self.fn, Program):
            if shape != self.steering_shape:
                refuse("method", f"a drift for (assets, Brownian motions) = {shape}", self.steering_shape)
            return self
        memory = () if self.memory is None else np.shape(self.memory)
        stacked = UserFunction("fn", Partial(_stacked, self.fn.given, shape[1], self.memory is not None))
        return replaced(self, fn=stacked.trace((), shape[:1], memory), steering_shape=shape)

    @in_one_stage
    def points(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Points:
        points, log_weights = self._followed(integrand, stream.normals(first, integrand.dim, size), is_pushed=True)
        return Points.weighted(points, log_weights)

    def log_weights(self, integrand: Integrand, points: NoiseSource) -> Float[Array, " size"]:
        return self._followed(integrand, points.whole(), is_pushed=False)[1]

    def _followed(self, given: Integrand, noise: Float[Array, "dim paths"], is_pushed: bool) -> tuple[Array, Array]:
        """The points and their log weights. They are `noise` itself, or if it `is_pushed`, that plus the drift."""
        assert self.steering_shape is not None
        # Some models show the right spots only where they are told that someone looks.
        integrand: Integrand = lax.stop_gradient(given.hedgeable() or given)
        (assets, motions), durations, paths = self.steering_shape, integrand.durations, noise.shape[1]

        def observed(state: Any, row: Any) -> Float[Array, "assets paths"]:
            features = integrand.features(state, row)
            assert features is not None
            return jnp.broadcast_to(features[:assets], (assets, paths))

        def advance(carry: _Followed, step: Any) -> tuple[_Followed, Array]:
            row, time, root_dt, normals = step
            results = hardware.stored(jax.vmap(self.fn, (None, -1, -1), -1)(time, carry.spots, carry.memory))
            # A step that only pads the grid must add nothing, whatever the drift.
            shift, point = jnp.where(root_dt > 0, results[:motions] * root_dt, 0), normals.astype(results.dtype)
            point = point + jnp.pad(shift, [(0, len(point) - motions), (0, 0)]) if is_pushed else point
            state, memory = integrand.step(carry.state, row, point), results[motions:].reshape(carry.memory.shape)
            log_weight = carry.log_weight + sum_rows(shift * (shift / 2 - point[:motions]))
            return _Followed(state, observed(state, row), memory, log_weight), point

        state, zeros = integrand.start(paths), jnp.zeros(paths, working_dtype())
        memory = zeros if self.memory is None else jnp.asarray(self.memory, zeros.dtype)[..., None].repeat(paths, -1)
        times = jnp.where(durations > 0, jnp.cumsum(durations) - durations, 0)
        steps = integrand.schedule, times, safe_sqrt(durations), noise.reshape(*integrand.shape, paths)
        end, points = lax.scan(advance, _Followed(state, observed(state, None), memory, zeros), steps)
        return points.reshape(noise.shape), end.log_weight


class _Followed(NamedTuple):
    state: Any
    spots: Float[Array, "assets paths"]
    memory: Float[Array, "*memory paths"]
    log_weight: Float[Array, " paths"]


def _stacked(fn: Any, motions: int, remembers: bool, time: Array, spots: Array, memory: Array) -> Array:
    arguments = (time, spots, memory) if remembers else (time, spots)
    try:
        inspect.signature(fn).bind(*arguments)
    except TypeError:
        allowed = "(t, spots, memory), since there is a `memory`" if remembers else "(t, spots)"
        advice = "Wrap a network in an Equinox module whose `__call__` takes those"
        raise ArgumentError("fn", f"must be a function of {allowed}", advice=advice) from None
    except ValueError:  # It has no signature to read.
        pass
    result = fn(*arguments) if remembers else (fn(*arguments), memory)
    if not isinstance(result, tuple) or len(result) != 2 or not all(map(eqx.is_array_like, result)):
        refuse("fn", f"a function that returns {'a drift and the next memory' if remembers else 'a drift'}", result)
    drift, following = (jnp.asarray(part).astype(memory.dtype) for part in result)
    if drift.shape not in ((), (1,), (motions,)):
        refuse("fn", f"a function whose drift has shape () or ({motions},)", drift.shape)
    if following.size != memory.size:
        refuse("fn", f"a function whose next memory has the shape of `memory`, {memory.shape}", following.shape)
    return jnp.concatenate([jnp.broadcast_to(drift, (motions,)), following.ravel()])
