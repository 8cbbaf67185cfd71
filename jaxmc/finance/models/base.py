"""The interface of a model."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import Check, Checked, inspectable, replaced
from jaxmc.core.numerics import safe_sqrt, working_dtype
from jaxmc.finance.market import Bridge, Market


class Interval(NamedTuple):
    """One time step. Its numbers are worked out before the loop, where each would be a kernel of its own."""

    start: Array
    end: Array
    dt: Array
    sqrt_dt: Array
    previous_dt: Array
    is_seen: Any = True
    """Whether the payoff looks at the market at its end. Elsewhere a model's market need only be finite."""
    terms: Any = None
    """This step's row of `Model.terms`."""

    @classmethod
    def empty(cls) -> Self:
        """The interval that ends at time 0."""
        zero = jnp.zeros((), working_dtype())
        return cls(zero, zero, zero, zero, zero)

    @classmethod
    def between(cls, times: Float[Array, " points"], seen: Bool[Array, " points"]) -> Self:
        """The intervals between consecutive times, stacked."""
        dt = jnp.diff(times)
        return cls(times[:-1], times[1:], dt, safe_sqrt(dt), jnp.pad(dt[:-1], (1, 0)), seen[1:])


class Roughness(NamedTuple):
    """Numbers in which a path's derivative, though right on average, has too heavy a tail to use.

    Attributes:
        applies: whether that is so at the model's present values.
        scales: for the name of each number, which is at least 0, the size of a large change in it.
    """

    applies: Bool[Array, ""]
    scales: dict[str, Array]

    @classmethod
    def of_square_root(cls, model: Any, start: str, vol: str) -> Self:
        """If 4 kappa theta < vol², two paths that near 0 together either merge or fly apart."""
        least = (getattr(model, start) + model.theta) / 20 + 1e-6
        floors = {start: least, "theta": least, "kappa": 0.1, vol: 1e-6}
        scales = {name: jnp.maximum(getattr(model, name), floor) for name, floor in floors.items()}
        return cls(4 * model.kappa * model.theta < getattr(model, vol) ** 2, scales)


class Model(Checked):
    """A Markov state that moves by `drivers` standard normals per time step."""

    spot: eqx.AbstractVar[Float[Array, "*assets"]]
    """Today's spots. `constants` and `terms` must not depend on them."""

    default_steps: ClassVar[int | None] = None
    """The time steps that leave its scheme little bias, or None if its transitions are exact."""
    is_short_rate: ClassVar[bool] = False
    """Whether its one `spot` is an interest rate rather than a price."""
    has_exact_bridge: ClassVar[bool] = False
    """Whether one asset moves as its `bridge` says over a step of any length."""
    has_jumps: ClassVar[bool] = False
    """Whether a path jumps as its noise moves."""

    @property
    @abc.abstractmethod
    def assets(self) -> int: ...

    @property
    def drivers(self) -> int:
        return self.assets

    @property
    def certain(self) -> Bool[Array, ""]:
        """Whether the noise is known to have no effect."""
        return jnp.array(False)

    def has_infinite_variance(self, time: Array) -> Bool[Array, ""]:
        """Whether a spot is known to have no second moment at that time."""
        return jnp.array(False)

    def step_checks(self, steps: int, maturity: Array, chosen: bool) -> Iterator[Check]:
        """What the scheme needs of the number of steps, which is the default unless `chosen`."""
        yield from ()

    def knots(self, watched: bool) -> list[Array]:
        """The times that the grid must contain for a step to be right; if `watched`, for its bridge too."""
        return []

    def bind(self) -> Self:
        """This model ready to run, with any user's function traced."""
        return self

    def constants(self) -> Any:
        """Whatever `step` needs that is worth computing only once, such as a matrix root."""
        return None

    def terms(self, intervals: Interval) -> Any:
        """The same for each interval, as arrays with a row per interval."""
        return None

    @abc.abstractmethod
    def start(self, paths: int) -> Any:
        """The state at time 0, with paths along the last axis of each array."""

    @abc.abstractmethod
    def step(self, constants: Any, state: Any, interval: Interval, noise: Float[Array, "drivers paths"]) -> Any:
        """The state at the end of `interval`. An empty interval must leave the market as it is."""

    @abc.abstractmethod
    def market(self, state: Any, interval: Interval) -> Market:
        """The market at the end of `interval`, the step that led to `state`."""

    @abc.abstractmethod
    def bridge(self, constants: Any, before: Any, after: Any, interval: Interval, noise: Array) -> Bridge:
        """How the spots got from one state to the next, for a payoff that watches between dates."""

    def market_before(self, state: Any, interval: Interval) -> Market:
        """The market at the start of `interval`."""
        return self.market(state, interval._replace(end=interval.start, dt=interval.previous_dt))

    @property
    def obstacle_to_derivatives(self) -> str | None:
        """What may make a path jump as a parameter moves, or None if nothing can."""
        return None

    @property
    def roughness(self) -> Roughness | None:
        return None

    def for_derivatives(self) -> Self:
        """This model with the same leaves, in the form whose paths are differentiated."""
        return self

    def likelihood(self, state: Any) -> Float[Array, " paths"] | None:
        """A weight for each path, which carries the derivatives that the path itself cannot."""
        return None

    @property
    def nudges(self) -> tuple[Any, Any]:
        """Zeros shaped like vega and like rho, or None for one that the model lacks."""
        return jnp.zeros((), working_dtype()), jnp.zeros((), working_dtype())

    @abc.abstractmethod
    def nudged(self, vol: Array, rate: Float[Array, ""]) -> Self:
        """This model moved a little along the directions of vega and rho."""

    def started_at(self, spot: Float[Array, ""] | Float[Array, "assets paths"]) -> Self:
        """This model from other spots, which for several assets differ from path to path."""
        return replaced(self, spot=spot)


def enough_steps(steps: int, maturity: Array, speed: Array, name: str, most: float) -> Check:
    _, speed, maturity = inspectable(speed, maturity)
    needed, allowed = speed * maturity / most, f"enough to keep {name} × dt under {most}"
    return Check("steps", allowed, needed, needed <= steps, f"it is {steps} and needs")


def column(values: Array) -> Float[Array, "#assets #paths"]:
    """A number or an entry per asset, shaped to broadcast over paths."""
    return values if values.ndim == 2 else values.reshape(-1, 1)
