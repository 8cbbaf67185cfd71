"""The interface of a scheme: how a model's dynamics are stepped."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from jaxmc.core.module import FastModule
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bridge, Market, Shock


class GridPlan(NamedTuple):
    """What a scheme asks of the time grid, and how it approaches continuous time.

    Attributes:
        order: the bias is about proportional to the step to this power. None if it is nothing beyond `hidden_bias`.
        steps: how many are usually enough, if that is not the model's `default_steps`.
        steps_needed: for a length of time, judging by the model's numbers. The result may be traced.
        cost: of a step, over that of the model's plain scheme.
        bridge_times: times that a bridge must not straddle, in the form of the model's `mandatory_times`.
        preferred_times: times that the grid should hold where the method leaves it free.
        is_padded: whether its grids end in many steps of length 0, which are then skipped.
        speed: the name of a rate, its value, and the most that it × dt may be: by default, and if `steps` is given.
        motions: how many of the drivers, from the first, are Brownian motions, if not all.
        hidden_factors: the rows of the market's `factors`, if they are known to say what the spots do not.
        follows_paths: as in `Ladder`.
        doublings: how often its steps may be doubled so that coarser levels hold the dates, before finer ones are used.
    """

    order: int | None = 1
    steps: int | None = None
    steps_needed: Callable[[float], Any] = lambda span: 0
    cost: int = 1
    bridge_times: Any = ()
    preferred_times: Any = ()
    is_padded: bool = False
    speed: tuple[str, Any, float, float] | None = None
    motions: int | None = None
    hidden_factors: int = 0
    follows_paths: bool = True
    doublings: int = 0


class Scheme(FastModule):
    """A Markov state that moves by the model's `drivers` standard normals a step, on a chunk of paths at once.

    It is built from its model, and keeps only the numbers that every step reads. All that varies with time lies in its
    `terms`. So one compiled program serves a flat rate and a curve, and any number of steps.

    Attributes:
        spot: from which the paths start. For several assets, Greeks give each path its own.
    """

    spot: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def __init__(self, model: Any) -> None:
        """It runs in a host stage or under a trace, so it must not branch on the model's numbers."""

    @classmethod
    def plan(cls, model: Any) -> GridPlan:
        return GridPlan()

    @classmethod
    def for_derivatives(cls) -> "type[Scheme]":
        """The scheme whose paths have the right derivatives in all the model's numbers."""
        return cls

    def terms(self, model: Any, intervals: Interval) -> Any:
        """Arrays with a row for each of the stacked intervals. `step` finds its row in `interval.terms`."""
        return None

    def hidden_bias(self, model: Any, intervals: Interval) -> Any:
        """The relative bias on these intervals that comparing grids would not show: see `ErrorHints`."""
        return 0.0

    def expected_jumps(self, terms: Any) -> Array | None:
        """As in `PathLaw`, from its `terms`."""
        return None

    @abc.abstractmethod
    def start(self, paths: int) -> Any:
        """The state at time 0: a pytree of arrays in the working type, with paths along the last axis of each."""

    @abc.abstractmethod
    def step(self, state: Any, interval: Interval, noise: Float[Array, "drivers paths"]) -> Any:
        """The state at the end of `interval`, shaped like `state`, given independent standard normals.

        An interval of length 0, which pads a grid, must leave the market as it is and its derivatives finite.
        """

    @abc.abstractmethod
    def market(self, state: Any, interval: Interval) -> Market:
        """What can be observed at the end of `interval`, the step that led to `state`. It must not read the `terms`.

        A path that has broken down shows NaN in a spot.
        """

    @abc.abstractmethod
    def bridge(self, before: Any, after: Any, interval: Interval, noise: Array) -> Bridge:
        """The Brownian bridge of the market's coordinates, over a step that `noise` took from `before` to `after`.

        It starts from the market of `interval.previous`, moved by any jumps. Its variances are 0 for an empty interval.
        """

    has_exact_bridge: ClassVar[bool] = False
    """Whether one asset moves as its `bridge` says over a step of any length."""

    def ex_dividend(self, state: Any, interval: Interval) -> Any:
        """The state from which the step of `interval` sets out, once any of its `drops` are paid."""
        return state

    def innovations(self, before: Any, after: Any, interval: Interval, noise: Array) -> Float[Array, "drivers paths"]:
        """Numbers with a mean of 0 given `before`, in which the step is about linear. A hedge is made of them."""
        return interval.sqrt_dt * noise


class ConditionallyGaussian(Scheme):
    """Has a step that is Gaussian given the rest of its noise, which lets a payoff take a continuous form."""

    shock_spans_period: ClassVar[bool] = True
    """Whether a shock covers all the time since the payoff's last date, however many steps there were."""

    @abc.abstractmethod
    def shock(self, before: Any, after: Any, interval: Interval, noise: Array) -> tuple[Shock, Callable[[Array], Any]]:
        """That of a step which `noise` took from `before` to `after`; and the state, were its normal another.

        The payoff sees the end of the step. The discount must not depend on the normal.
        """

    @abc.abstractmethod
    def has_wide_shocks(self, model: Any, intervals: Interval) -> Any:
        """Whether every asset has a fair part of its randomness in every shock on that grid.

        If not, the continuous form is nearly as steep as the jump, or keeps it, and is no better to differentiate.
        """


class Jumping(Scheme):
    """Can take its jumps from a few coordinates of the noise, which Sobol points and shifts then reach."""

    @classmethod
    @abc.abstractmethod
    def most_jumps(cls, model: Any, periods: int, maturity: float | None) -> int | None:
        """At most how many of so many periods have a jump, or None if that is too many or is not known."""

    @abc.abstractmethod
    def rearranged(
        self, noise: Float[Array, "steps drivers paths"], terms: Any, waves: Float[Array, "steps jumps"]
    ) -> Float[Array, "steps drivers paths"]:
        """Noise that gives paths the same law, whose k-th jump depends on the k-th of the `waves` of `noise`."""


@functools.cache
def derived_scheme(name: str, *bases: type[Scheme], **members: Any) -> type[Scheme]:
    """A class that is made when it is needed. It is given that name here, by which its programs are found on disk."""
    globals()[name] = type(name, bases, members | {"__module__": __name__})
    return globals()[name]
