"""The interface of a model."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import Check, Checked, inspectable
from jaxmc.core.numerics import safe_ratio, safe_sqrt, working_dtype
from jaxmc.finance.market import Market


class Interval(NamedTuple):
    """One time step. Its numbers are worked out before the loop, where each would be a kernel of its own."""

    start: Array
    end: Array
    dt: Array
    sqrt_dt: Array
    previous_dt: Array
    is_seen: Any = True
    """Whether the payoff looks at the market at its end. Elsewhere a model's market need only be finite."""
    is_date: Any = True
    """Whether its end is a date of the payoff or of the model, and not merely a point between two."""
    terms: Any = None
    """This step's row of `Model.terms`."""
    drops: Any = None
    """1 for each of the model's cash dividends with which it opens, and otherwise 0."""

    @classmethod
    def empty(cls) -> Self:
        """The interval that ends at time 0."""
        zero = jnp.zeros((), working_dtype())
        return cls(zero, zero, zero, zero, zero)

    @classmethod
    def between(
        cls, times: Float[Array, " points"], dates: Bool[Array, " points"], seen: Bool[Array, " points"]
    ) -> Self:
        """The intervals between consecutive times, stacked."""
        dt = jnp.diff(times)
        return cls(times[:-1], times[1:], dt, safe_sqrt(dt), jnp.pad(dt[:-1], (1, 0)), seen[1:], dates[1:] | (dt == 0))

    def after(self, elapsed: Float[Array, ""], until: Float[Array, ""]) -> Self:
        """These stacked intervals once some time has passed, out of those before `until`. Their `terms` stay."""
        before, after = (
            elapsed * jnp.where(time < until, 1 - safe_ratio(time, until), 0) for time in (self.start, self.end)
        )
        dt = self.dt + (after - before)
        return self._replace(
            start=self.start + before,
            end=self.end + after,
            dt=dt,
            sqrt_dt=safe_sqrt(dt),
            previous_dt=jnp.pad(dt[:-1], (1, 0)),
        )


class Model(eqx.Module):
    """What every model declares, whether it is built in or a user's `CustomModel`.

    Attributes:
        spot: today's spots: a number, or one per asset.
        default_steps: the time steps that leave its scheme little bias, or None if a step of any length is exact.
        is_short_rate: whether its one spot is the short rate rather than a price. A `Caplet` needs that, and an
            option on a price refuses it.
    """

    spot: eqx.AbstractVar[Any]

    default_steps: ClassVar[int | None] = None
    is_short_rate: ClassVar[bool] = False

    def mandatory_times(self) -> Any:
        """The times that a step must not straddle, such as those at which a coefficient changes.

        They join the time grid. Any pytree of numbers and flat arrays will do, in any order, as long as its shapes do
        not depend on values. Times after the maturity have no effect.
        """
        return ()

    @abc.abstractmethod
    def as_dynamics(self) -> "Dynamics":
        """This model in the form that the engine steps, with any user's function traced.

        It is called once per `price`, outside `jit`, and raises `ArgumentError` if a function has the wrong shape.
        """


class Dynamics(Model, Checked):
    """A Markov state that moves by `drivers` standard normals per time step, on a chunk of paths at once.

    A new model needs `spot`, `start`, `step` and `market`. What serves only bridges, Greeks or the error bar is
    optional, and lies in `traits.py`.
    """

    def as_dynamics(self) -> Self:
        return self

    @property
    def assets(self) -> int:
        return np.shape(self.spot)[0] if np.ndim(self.spot) else 1

    @property
    def drivers(self) -> int:
        return self.assets

    @property
    def motions(self) -> int:
        """How many of the drivers, from the first, are Brownian motions."""
        return self.drivers

    def step_checks(self, steps: int, maturity: Array, chosen: bool) -> Iterator[Check]:
        """What the scheme needs of the number of steps, which is the default unless `chosen`."""
        yield from ()

    def constants(self) -> Any:
        """Whatever `step` needs that is worth computing only once, such as a matrix root. It must not read `spot`."""
        return None

    def terms(self, intervals: Interval) -> Any:
        """The same for each interval, as arrays with a row per interval. `step` finds its row in `interval.terms`."""
        return None

    @abc.abstractmethod
    def start(self, paths: int) -> Any:
        """The state at time 0: a pytree of arrays in the working type, with paths along the last axis of each."""

    @abc.abstractmethod
    def step(self, constants: Any, state: Any, interval: Interval, noise: Float[Array, "drivers paths"]) -> Any:
        """The state at the end of `interval`, shaped like `state`, given independent standard normals.

        The law is the pricing measure's. An interval of length 0, which pads a grid, must leave the market as it is
        and its derivatives finite.
        """

    def ex_dividend(self, state: Any, interval: Interval) -> Any:
        """The state from which the step of `interval` sets out, once any of its `drops` are paid."""
        return state

    def innovations(self, before: Any, after: Any, interval: Interval, noise: Array) -> Float[Array, "drivers paths"]:
        """Numbers with a mean of 0 given `before`, in which the step is about linear. A hedge is made of them."""
        return interval.sqrt_dt * noise

    @property
    def hidden_factors(self) -> int:
        """The rows of the market's `factors`, if it is known that they say something that the spots do not."""
        return 0

    @abc.abstractmethod
    def market(self, state: Any, interval: Interval) -> Market:
        """The spots and the discount factor at the end of `interval`, the step that led to `state`.

        At time 0 that is `Interval.empty()`, which has no `terms`. A path that has broken down shows NaN in a spot.
        """


def enough_steps(steps: int, maturity: Array, speed: Array, name: str, most: float) -> Check:
    _, speed, maturity = inspectable(speed, maturity)
    needed, allowed = speed * maturity / most, f"enough to keep {name} × dt under {most}"
    return Check("steps", allowed, needed, needed <= steps, f"it is {steps} and needs")


def column(values: Array) -> Float[Array, "#assets #paths"]:
    """A number or an entry per asset, shaped to broadcast over paths."""
    return values if values.ndim == 2 else values.reshape(-1, 1)
