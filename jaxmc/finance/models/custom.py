"""The public way to write a model, one path at a time."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, as_count, as_numbers, finite, non_negative, refuse, replaced, unchecked
from jaxmc.core.functions.fields import with_static_functions
from jaxmc.core.integrand import MAX_DIM
from jaxmc.core.numerics import working_dtype
from jaxmc.finance.market import Bridge, Market
from jaxmc.finance.models.base import Dynamics, Interval, Model
from jaxmc.finance.models.traits import Bridged, Differentiable


class CustomModel(Model):
    """Subclass this for a model with a scheme of your own. For a diffusion under Euler's scheme, `SDE` is shorter.

    Its fields are numbers, arrays or Equinox networks, whose numbers can change without recompiling; mark any other
    field static. One must be `spot`: a number, or one per asset. `greeks` takes vega in a field `vol` and rho in a
    field `rate`, if there is one. To add dates to the time grid, return them from a method `mandatory_times(self)`.

    Attributes:
        drivers: the normals that a step takes.
        default_steps: the time steps that leave little bias, or None if a step of any length is exact.
        continuous: your word that a path is continuous in the fields. Without it, derivatives are refused.
        is_short_rate: whether `spot` is the short rate, on which a `Caplet` is written.

    Example:
        >>> import jax, jaxmc as mc
        >>> class Bachelier(mc.CustomModel):
        ...     spot: float
        ...     vol: float
        ...     default_steps = None
        ...
        ...     def start(self):
        ...         return self.spot
        ...
        ...     def step(self, state, time, dt, normals):
        ...         return state + self.vol * dt**0.5 * normals[0]
        ...
        ...     def observe(self, state, time):
        ...         return state, 1.0
        >>> result = mc.price(Bachelier(100.0, 20.0), mc.European(100.0, 1.0), key=jax.random.key(0), method=mc.Sobol())
        >>> f"{result.value:.2f}"
        '7.98'
    """

    drivers: ClassVar[int] = 1
    default_steps: ClassVar[int | None] = 256
    continuous: ClassVar[bool] = False

    @abc.abstractmethod
    def start(self) -> Any:
        """The state of one path at time 0: a pytree of floats."""

    @abc.abstractmethod
    def step(self, state: Any, time: Array, dt: Array, normals: Float[Array, " drivers"]) -> Any:
        """The state at `time + dt`, shaped like `state`, under the pricing measure.

        `dt` is positive, and `normals` are independent and standard. JAX traces this, so branch with `jnp.where`.
        """

    @abc.abstractmethod
    def observe(self, state: Any, time: Array) -> tuple[ArrayLike, ArrayLike]:
        """The spots, shaped like `spot`, and the discount factor from `time` back to 0 along this path."""

    def as_dynamics(self) -> Dynamics:
        return unchecked(PerPathDynamics, given=with_static_functions(self), moved_spots=None)


class PerPathDynamics(Bridged, Differentiable):
    """Maps a `CustomModel` over the paths. It is a class apart, so that a user's fields may have any names."""

    given: CustomModel
    moved_spots: Float[Array, "assets paths"] | None

    def checks(self) -> Iterator[Check]:
        as_count("drivers", self.given.drivers, 1, MAX_DIM)
        for path, leaf in jax.tree.leaves_with_path(self.given):
            yield finite(jax.tree_util.keystr(path).lstrip("."), leaf)
        if isinstance(self.spot, list | tuple) or np.ndim(self.spot) > 1:
            refuse("spot", "a number or a flat array", self.spot)
        if self.is_short_rate and self.assets > 1:
            refuse("spot", "one number in a short-rate model", self.spot)
        yield from (non_negative("mandatory_times", times) for times in self.mandatory_times())

    @property
    def spot(self) -> Array:
        return self.given.spot

    @property
    def assets(self) -> int:
        return int(np.size(self.spot))

    @property
    def drivers(self) -> int:
        return self.given.drivers

    @property
    def default_steps(self) -> int | None:
        return self.given.default_steps

    @property
    def is_short_rate(self) -> bool:
        return self.given.is_short_rate

    def mandatory_times(self) -> list[Array]:
        return [
            as_numbers("mandatory_times", times, 0, 1)
            for times in jax.tree.leaves(self.given.mandatory_times())
            if np.size(times)
        ]

    @property
    def discontinuity(self) -> str | None:
        return None if self.given.continuous else "a CustomModel may jump, unless its class sets continuous = True"

    def start(self, paths: int) -> Any:
        def start(model: CustomModel, _: Array) -> Any:
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, working_dtype()), model.start())

        return self._each_path(start, np.zeros(paths))

    def step(self, constants: None, state: Any, interval: Interval, noise: Array) -> Any:
        return self._each_path(lambda model, *path: _stepped(model, interval, *path), state, noise)

    def market(self, state: Any, interval: Interval) -> Market:
        """Nothing is known of which parts of the state bear on the future, so all of them are factors."""
        spots, discount = self._each_path(lambda model, state: _observed(model, state, interval.end), state)
        rows = [leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(state)]
        return Market(spots, discount, factors=jnp.concatenate(rows) if rows else None)

    def bridge(self, constants: None, before: Any, after: Any, interval: Interval, noise: Array) -> Bridge:
        def slopes(model: CustomModel, state: Any) -> Float[Array, "assets drivers"]:
            def spots(normals: Array) -> Array:
                return _observed(model, _stepped(model, interval, state, normals), interval.end)[0]

            return jax.jacfwd(spots)(jnp.zeros(self.drivers, working_dtype()))

        return Bridge.of_loadings(self.market_before(before, interval), self._each_path(slopes, before))

    @property
    def zero_bumps(self) -> tuple[Any, Any]:
        return tuple(jax.tree.map(jnp.zeros_like, getattr(self.given, name, None)) for name in ("vol", "rate"))

    def bumped(self, vol: Any, rate: Any) -> Self:
        moves = {name: move for name, move in (("vol", vol), ("rate", rate)) if move is not None}
        moved = {name: jax.tree.map(jnp.add, getattr(self.given, name), move) for name, move in moves.items()}
        return replaced(self, given=replaced(self.given, **moved))

    def started_at(self, spot: Array) -> Self:
        if spot.ndim == 2:
            return replaced(self, moved_spots=spot)
        return replaced(self, given=replaced(self.given, spot=spot.reshape(self.spot.shape)))

    def _each_path(self, function: Callable[..., Any], *arguments: Any) -> Any:
        def on_one(spot: Array | None, *arguments: Any) -> Any:
            return function(self.given if spot is None else replaced(self.given, spot=spot), *arguments)

        with jax.default_matmul_precision("highest"):
            return jax.vmap(on_one, -1, -1)(self.moved_spots, *arguments)


def _stepped(model: CustomModel, interval: Interval, state: Any, normals: Array) -> Any:
    # Steps of length 0 pad a grid. The model is spared them, since √dt has no derivative there.
    is_real = interval.dt > 0
    moved = model.step(state, interval.start, jnp.where(is_real, interval.dt, 1e-6), normals)
    if jax.tree.map(np.shape, moved) != jax.tree.map(np.shape, state):
        refuse(
            "step",
            f"a method whose result is shaped like the state, {jax.tree.map(np.shape, state)}",
            jax.tree.map(np.shape, moved),
        )
    return jax.tree.map(lambda new, old: jnp.where(is_real, new, old), moved, state)


def _observed(model: CustomModel, state: Any, time: Array) -> tuple[Array, Array]:
    spots, discount = (jnp.asarray(part, working_dtype()) for part in model.observe(state, time))
    if spots.size != np.size(model.spot) or discount.shape:
        refuse(
            "observe", "a method that gives spots shaped like `spot`, and one discount", (spots.shape, discount.shape)
        )
    return spots.ravel(), discount


def model_name(model: Dynamics) -> str:
    """The name of the class that the user passed."""
    return type(model.given if isinstance(model, PerPathDynamics) else model).__name__
