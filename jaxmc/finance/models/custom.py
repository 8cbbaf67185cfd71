"""The public way to write a model, one path at a time."""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, as_count, as_numbers, finite, non_negative, refuse, replaced, unchecked
from jaxmc.core.functions.fields import with_static_functions
from jaxmc.core.functions.program import Program, in_working_precision, program_of
from jaxmc.core.integrand import MAX_DIM
from jaxmc.core.numerics import working_dtype
from jaxmc.core.programs import host_stage
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bridge, Market
from jaxmc.finance.models.base import Dynamics, Model, Needs
from jaxmc.finance.scheme import Scheme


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
        return PerPathDynamics.of(with_static_functions(self))


class _TracedMethods(NamedTuple):
    """Those of a `CustomModel`, traced. Each takes the spot, the model's other numbers, and then its own arguments."""

    start: Program
    step: Program
    observe: Program


class PerPathDynamics(Dynamics):
    """A `CustomModel` as the engine sees it. It is a class apart, so that a user's fields may have any names."""

    given: CustomModel
    methods: _TracedMethods
    times: Program | None

    @classmethod
    def of(cls, given: CustomModel) -> Self:
        if isinstance(given.spot, list | tuple) or np.ndim(given.spot) > 1:
            refuse("spot", "a number or a flat array", given.spot)
        drivers, dtype, layout = as_count("drivers", given.drivers, 1, MAX_DIM), working_dtype(), []
        numbers, structure = jax.tree.flatten(_apart_from_spot(given))

        def traced(method: Callable[..., Any], *shapes: tuple[int, ...]) -> Program:
            def on_arrays(spot: Array, *arrays: Array) -> Any:
                model = jax.tree.unflatten(structure, arrays[: len(numbers)])
                results = method(replaced(model, spot=spot), *arrays[len(numbers) :])
                return [jnp.asarray(leaf, dtype) for leaf in jax.tree.leaves(results)]

            every = (*map(np.shape, (given.spot, *numbers)), *shapes)
            return program_of(on_arrays, [], [jax.ShapeDtypeStruct(shape, dtype) for shape in every])

        def start(model: CustomModel) -> Any:
            layout.append(jax.tree.structure(state := model.start()))
            return state

        def step(model: CustomModel, time: Array, dt: Array, normals: Array, *leaves: Array) -> Any:
            state = jax.tree.unflatten(layout[0], leaves)
            moved = model.step(state, time, dt, normals)
            if (found := jax.tree.map(np.shape, moved)) != (wanted := jax.tree.map(np.shape, state)):
                refuse("step", f"a method whose result is shaped like the state, {wanted}", found)
            return moved

        def observe(model: CustomModel, time: Array, *leaves: Array) -> Any:
            spots, discount = (
                jnp.asarray(part, dtype) for part in model.observe(jax.tree.unflatten(layout[0], leaves), time)
            )
            if spots.size != np.size(model.spot) or discount.shape:
                refuse(
                    "observe",
                    "a method that gives spots shaped like `spot`, and one discount",
                    (spots.shape, discount.shape),
                )
            return spots.ravel(), discount

        def times(model: CustomModel) -> Any:
            return [
                as_numbers("mandatory_times", own, 0, 1)
                for own in jax.tree.leaves(model.mandatory_times())
                if np.size(own)
            ]

        started = traced(start)
        state = [cast(Any, leaf.aval).shape for leaf in started.jaxpr.outvars]
        methods = _TracedMethods(started, traced(step, (), (), (drivers,), *state), traced(observe, (), *state))
        has_times = type(given).mandatory_times is not CustomModel.mandatory_times
        return unchecked(cls, given=given, methods=methods, times=traced(times) if has_times else None)

    def checks(self) -> Iterator[Check]:
        for path, leaf in jax.tree.leaves_with_path(self.given):
            yield finite(jax.tree_util.keystr(path).lstrip("."), leaf)
        if self.is_short_rate and self.assets > 1:
            refuse("spot", "one number in a short-rate model", self.spot)
        yield from (non_negative("mandatory_times", times) for times in self.mandatory_times())

    @property
    def spot(self) -> Array:
        return self.given.spot

    @property
    def numbers(self) -> list[Array]:
        return jax.tree.leaves(_apart_from_spot(self.given))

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

    @property
    def has_random_rates(self) -> bool:
        return True

    def mandatory_times(self) -> list[Array]:
        return [] if self.times is None else _results(self.times, *in_working_precision((self.spot, *self.numbers)))

    def scheme(self, needs: Needs) -> type[Scheme]:
        return PerPathScheme

    @property
    def discontinuity(self) -> str | None:
        return None if self.given.continuous else "a CustomModel may jump, unless its class sets continuous = True"

    @property
    def zero_bumps(self) -> tuple[Any, Any]:
        fields = (getattr(self.given, name, None) for name in ("vol", "rate"))
        return tuple(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), field) for field in fields)

    def bumped(self, vol: Any, rate: Any) -> Self:
        moves = {name: move for name, move in (("vol", vol), ("rate", rate)) if move is not None}
        moved = {name: jax.tree.map(jnp.add, getattr(self.given, name), move) for name, move in moves.items()}
        return replaced(self, given=replaced(self.given, **moved))


_results = host_stage(Program.results)


def _apart_from_spot(model: CustomModel) -> CustomModel:
    return replaced(model, spot=None)


class PerPathScheme(Scheme):
    """Maps a `CustomModel`'s methods over the paths."""

    spot: Array
    numbers: list[Array]
    methods: _TracedMethods
    drivers: int = eqx.field(static=True)

    def __init__(self, model: PerPathDynamics) -> None:
        self.spot, self.numbers, self.methods, self.drivers = model.spot, model.numbers, model.methods, model.drivers

    def start(self, paths: int) -> list[Array]:
        return self._each_path(lambda numbers, _: self.methods.start.results(*numbers), np.zeros(paths))

    def step(self, state: list[Array], interval: Interval, noise: Array) -> list[Array]:
        return self._each_path(functools.partial(self._stepped, interval), state, noise)

    def market(self, state: list[Array], interval: Interval) -> Market:
        """Nothing is known of which parts of the state bear on the future, so all of them are factors."""
        spots, discount = self._each_path(
            lambda numbers, state: self.methods.observe.results(*numbers, interval.end, *state), state
        )
        rows = [leaf.reshape(-1, leaf.shape[-1]) for leaf in state]
        return Market(spots, discount, factors=jnp.concatenate(rows) if rows else None)

    def bridge(self, before: Any, after: Any, interval: Interval, noise: Array) -> Bridge:
        def slopes(numbers: list[Array], state: Any) -> Float[Array, "assets drivers"]:
            def spots(normals: Array) -> Array:
                return self.methods.observe.results(
                    *numbers, interval.end, *self._stepped(interval, numbers, state, normals)
                )[0]

            return jax.jacfwd(spots)(jnp.zeros(self.drivers, working_dtype()))

        return Bridge.of_loadings(self.market(before, interval.previous), self._each_path(slopes, before))

    def _stepped(self, interval: Interval, numbers: list[Array], state: list[Array], normals: Array) -> list[Array]:
        # Steps of length 0 pad a grid. The model is spared them, since √dt has no derivative there.
        is_real = interval.dt > 0
        moved = self.methods.step.results(
            *numbers, interval.start, jnp.where(is_real, interval.dt, 1e-6), normals, *state
        )
        return [jnp.where(is_real, new, old) for new, old in zip(moved, state, strict=True)]

    def _each_path(self, function: Callable[..., Any], *arguments: Any) -> Any:
        def on_one(spot: Array, *arguments: Any) -> Any:
            return function([spot, *self.numbers], *arguments)

        return jax.vmap(on_one, (-1 if self.spot.ndim == 2 else None, *[-1] * len(arguments)), -1)(
            self.spot, *arguments
        )


def model_name(model: Dynamics) -> str:
    """The name of the class that the user passed."""
    return type(model.given if isinstance(model, PerPathDynamics) else model).__name__
