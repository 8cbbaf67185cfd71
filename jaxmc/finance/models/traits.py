"""What a model may offer beyond its dynamics. Each is a class to inherit beside `Dynamics`."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import replaced
from jaxmc.core.numerics import working_dtype
from jaxmc.finance.market import Bridge, Market, Shock
from jaxmc.finance.models.base import Dynamics, Interval


class Bridged(Dynamics):
    """Says how the spots move between two dates. Without it, a payoff that is monitored continuously is refused."""

    has_exact_bridge: ClassVar[bool] = False
    """Whether one asset moves as its `bridge` says over a step of any length."""

    def bridge_times(self) -> Any:
        """The times that a bridge must not straddle, beyond the `mandatory_times` and in the same form."""
        return ()

    @abc.abstractmethod
    def bridge(self, constants: Any, before: Any, after: Any, interval: Interval, noise: Array) -> Bridge:
        """The Brownian bridge of the market's coordinates, over a step that `noise` took from `before` to `after`.

        Its start is `market_before`, moved by any jumps of the step. Its variances are 0 for an empty interval.
        """

    def market_before(self, state: Any, interval: Interval) -> Market:
        """The market at the start of `interval`."""
        return self.market(state, interval._replace(end=interval.start, dt=interval.previous_dt))


class ConditionallyGaussian(Dynamics):
    """Has a step that is Gaussian given the rest of its noise, which lets a payoff take a continuous form."""

    shock_spans_period: ClassVar[bool] = True
    """Whether a shock covers all the time since the payoff's last date, however many steps there were."""

    @property
    def has_shocks(self) -> bool:
        """False if the shape of this one's arguments rules them out."""
        return True

    @abc.abstractmethod
    def shock(self, constants: Any, before: Any, after: Any, interval: Interval, noise: Array) -> Shock:
        """That of a step which `noise` took from `before` to `after`, and whose end the payoff sees.

        The discount must not depend on its normal.
        """

    @abc.abstractmethod
    def moved(self, state: Any, shock: Shock, normal: Float[Array, " paths"]) -> Any:
        """The state after that step, had the shock's normal been this one."""

    @abc.abstractmethod
    def has_wide_shocks(self, intervals: Interval) -> Any:
        """Whether every asset has a fair part of its randomness in every shock on that grid. It may be traced.

        If not, the continuous form is nearly as steep as the jump, or keeps it, and is no better to differentiate.
        """


class Jumping(Dynamics):
    """Can take its jumps from a few coordinates of the noise, which Sobol points and shifts then reach."""

    @abc.abstractmethod
    def most_jumps(self, steps: int, maturity: Any) -> int | None:
        """At most how many of so many steps have a jump, or None if that is too many or is not known."""

    @abc.abstractmethod
    def rearranged(
        self, noise: Float[Array, "steps drivers paths"], terms: Any, waves: Float[Array, "steps jumps"]
    ) -> Float[Array, "steps drivers paths"]:
        """Noise that gives paths the same law, whose k-th jump depends on the k-th of the `waves` of `noise`."""


class FiniteDifferences(NamedTuple):
    """Numbers in which a path's derivative, though right on average, has too heavy a tail to use.

    Attributes:
        apply: whether that is so at the model's present values.
        scales: for the name of each number, which is at least 0, the size of a large change in it.
    """

    apply: Bool[Array, ""]
    scales: dict[str, Array]

    @classmethod
    def of_square_root(cls, model: Any, start: str, vol: str) -> Self:
        """If 4 kappa theta < vol², two paths that near 0 together either merge or fly apart."""
        least = (getattr(model, start) + model.theta) / 20 + 1e-6
        floors = {start: least, "theta": least, "kappa": 0.1, vol: 1e-6}
        scales = {name: jnp.maximum(getattr(model, name), floor) for name, floor in floors.items()}
        return cls(4 * model.kappa * model.theta < getattr(model, vol) ** 2, scales)


class Differentiable(Dynamics):
    """Vouches for the derivatives of its paths. Without it, `greeks` and autodiff are refused."""

    @property
    def discontinuity(self) -> str | None:
        """What may make a path jump as one of the model's numbers moves, as a clause for an error; or None."""
        return None

    @property
    def finite_differences(self) -> FiniteDifferences | None:
        return None

    def count_means(self, intervals: Interval) -> Any:
        """The means of any counts that it draws. As they move, a path jumps unless it is drawn `for_derivatives`."""
        return None

    def for_derivatives(self) -> Self:
        """This model with the same leaves, in the form whose paths are differentiated."""
        return self

    @property
    def zero_bumps(self) -> tuple[Any, Any]:
        """Zeros shaped like vega and like rho, or None for one that the model lacks."""
        return jnp.zeros((), working_dtype()), jnp.zeros((), working_dtype())

    def vol_room(self, times: Float[Array, " steps"]) -> Array | None:
        """About how far `bumped` can lower each volatility at those times, or None if that is not known."""
        return None

    @abc.abstractmethod
    def bumped(self, vol: Array, rate: Float[Array, ""]) -> Self:
        """This model with its volatility and its rate moved, unchecked. It defines vega and rho.

        They are the derivatives in these two arguments at `zero_bumps`, so only the first order matters.
        """

    def started_at(self, spot: Float[Array, ""] | Float[Array, "assets paths"]) -> Self:
        """This model from other spots, which for several assets differ from path to path."""
        return replaced(self, spot=spot)


class Scheme(NamedTuple):
    """How a model's steps approach continuous time.

    Attributes:
        order: the bias is about proportional to the step to this power. None if it is nothing beyond `scheme_bias`.
        steps: how many are usually enough, if that is not the model's `default_steps`.
        cost: of a step, over that of the model's plain scheme.
        is_padded: whether its grids end in many steps of length 0, which are then skipped.
    """

    order: int | None = 1
    steps: int | None = None
    cost: int = 1
    is_padded: bool = False


class Refinable(eqx.Module):
    """Helps to reach continuous time, when `steps` is left out. Without it, a scheme is taken to be of first order."""

    def best_scheme(self, maturity: Any, is_watched_alone: bool) -> Self:
        """This model with the same leaves and drivers, under the scheme of least bias.

        `is_watched_alone` says that the payoff monitors one level or extreme continuously, and no more. The members
        below are asked of the result.
        """
        return self

    @property
    def scheme(self) -> Scheme:
        return Scheme()

    def preferred_times(self) -> Any:
        """Times that the grid should hold where the method leaves it free, in the form of `mandatory_times`."""
        return ()

    def steps_needed(self, span: float) -> Any:
        """How many steps that length of time needs, judging by the model's numbers. It may be traced."""
        return 0

    def scheme_bias(self, intervals: Interval) -> Any:
        """The relative bias on these intervals that comparing grids would not show: see `ErrorHints`."""
        return 0.0


def refinable(model: Dynamics) -> Refinable:
    return model if isinstance(model, Refinable) else Refinable()


class LawHints(eqx.Module):
    """Facts about the law of the spots that a sample may not show: see `ErrorHints`. The defaults claim nothing."""

    has_jumps: ClassVar[bool] = False
    """Whether a path jumps as its noise moves."""

    @property
    def is_deterministic(self) -> Bool[Array, ""]:
        """Whether the noise is known to have no effect."""
        return jnp.array(False)

    def has_infinite_variance(self, time: Array) -> Bool[Array, ""]:
        """Whether a spot is known to have no second moment at that time."""
        return jnp.array(False)


def law_hints(model: Dynamics) -> LawHints:
    return model if isinstance(model, LawHints) else LawHints()
