"""What is asked: a user's inputs, which check themselves, build an estimand, and say how to differentiate it."""

import abc
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import Check
from jaxmc.core.functions import programs_in
from jaxmc.core.integrand import OUTPUT_COST, Estimand
from jaxmc.core.ladder import Ladder
from jaxmc.core.module import FastModule


class Range(NamedTuple):
    """A leaf, the size of a large change in each of its numbers, and the bounds that they must keep to."""

    number: Float[Array, "*n"]
    scale: Float[Array, "*n"]
    least: Any
    most: Any = np.inf


class FiniteDifferences(NamedTuple):
    """Numbers in which a path's derivative misses a jump, or though right on average has too heavy a tail to use.

    Attributes:
        apply: whether that is so at their present values.
    """

    apply: Bool[Array, ""]
    ranges: list[Range]


class PathLaw(NamedTuple):
    """The numbers that decide how a problem's paths move, apart from what they pay.

    Attributes:
        expected_jumps: in each step. The count of jumps moves with these in steps, which a path's derivative misses.
    """

    dynamics: Any = None
    expected_jumps: Array | None = None


class Problem(FastModule):
    """A user's inputs, from which an estimand is built once per call."""

    shape: eqx.AbstractVar[tuple[int, int]]
    """The estimand's steps and drivers."""

    @property
    def outputs(self) -> tuple[int, ...]:
        """The shape of the value. The estimand gives it flattened."""
        return ()

    @property
    def ladder(self) -> Ladder | None:
        """The grids by which to remove the bias of the steps, or None if there is none or it is to stay."""
        return None

    @property
    def path_cost(self) -> int:
        """The work of one path, in normals, from which the default number of paths follows."""
        return self.shape[0] * self.shape[1]

    @property
    def cost_of_functions(self) -> float:
        """The work that users' functions and several outputs add to a block of a path's steps, in normals."""
        return sum(program.cost for program in programs_in(self)) + OUTPUT_COST * math.prod(self.outputs)

    def for_method(self, rows: int | None) -> Self:
        """This problem with what the user left open settled, given the method's `Learner.grid_rows`."""
        return self

    def checks(self) -> Iterator[Check]:
        """The conditions on the inputs' values. Those on types and shapes raise instead."""
        yield from ()

    @property
    def steering_shape(self) -> tuple[int, int] | None:
        """For a drift: how many of the integrand's first `features` it sees, and how many first drivers it moves."""
        return None

    @abc.abstractmethod
    def obstacle_to_derivatives(self, orders: tuple[tuple[int, ...], ...]) -> str | None:
        """Why a derivative may be wrong and what to do instead, or None if it is right.

        `orders` has the positions of the leaves in which the first derivative is taken, then the second, and so on.
        """

    def obstacle_to_error_derivatives(self, moved: tuple[int, ...]) -> str | None:
        """The same for a first derivative of the error, which cannot take another form with the same mean."""
        return self.obstacle_to_derivatives((moved,))

    def path_law(self) -> PathLaw:
        return PathLaw()

    def derivative_checks(self, integrand: Any, orders: tuple[tuple[int, ...], ...]) -> Iterator[Check]:
        """What a derivative in those leaves needs of the values in the integrand of level 0."""
        yield from ()

    def for_comparing(self, level: int) -> Estimand:
        """The `integrand` of that level, or a quieter one whose time steps have about the same bias."""
        return self.integrand(level)

    def differentiable_form(self, level: int, capacity: int | None = None) -> Any:
        """A pytree that maps the integrand's noise to values with the same mean, whose derivatives are right too.

        Given a `capacity`, it takes the noise of that many steps, as `Integrand.padded` does.
        """
        return self.integrand(level)

    @property
    def finite_differences(self) -> FiniteDifferences | None:
        return None

    @property
    def is_smooth(self) -> bool:
        """Whether a second derivative that has no obstacle is right path by path. If not, it is a difference."""
        return False

    def bump_scale(self, integrand: Any, stream: Any) -> Float[Array, ""] | float:
        """Less than 1 if the value has a kink so near that the bumps of a difference must shrink by that factor."""
        return 1.0

    @property
    def has_forward_mode(self) -> bool:
        """False if a user's function has a rule for reverse mode alone."""
        return not any("custom_vjp_call" in str(program.jaxpr) for program in programs_in(self))

    @abc.abstractmethod
    def integrand(self, level: int = 0) -> Estimand:
        """Do the work that all paths share, on that level of the `ladder`.

        Every number is in the working type. Concrete inputs give NumPy's arrays.
        The inputs may not have passed their checks, in which case the result is discarded.
        """
