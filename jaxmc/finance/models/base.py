"""The interface of a model: what its dynamics are. A `Scheme` says how to step them."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import Checked
from jaxmc.core.elementary import log
from jaxmc.core.numerics import working_dtype
from jaxmc.core.problem import FiniteDifferences
from jaxmc.finance.bonds import BondTerms
from jaxmc.finance.scheme import Scheme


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
        """This model in the form that the engine uses, with any user's function traced.

        It is called once per `price`, outside `jit`, and raises `ArgumentError` if a function has the wrong shape.
        """


class Needs(NamedTuple):
    """What a scheme is chosen for.

    Attributes:
        is_plain: the user has fixed the steps, and so gets the scheme that the manual names.
        is_watched_alone: the payoff monitors one level or extreme continuously, and no more.
        maturity: None if it is traced.
    """

    is_plain: bool = True
    is_watched_alone: bool = False
    maturity: float | None = None


class LawHints(NamedTuple):
    """Facts about the law of the spots that a sample may not show: see `ErrorHints`. The defaults claim nothing."""

    is_deterministic: Any = np.False_
    has_infinite_variance: Any = np.False_
    has_jumps: bool = False


class Dynamics(Model, Checked):
    """A stochastic process under the pricing measure. A new one needs `spot`, `scheme` and `bumped`."""

    def as_dynamics(self) -> Self:
        return self

    def as_given(self) -> Any:
        """Undoes `as_dynamics`, but for its tracing, so that sensitivities are shaped like the user's model."""
        return self

    @property
    def assets(self) -> int:
        return np.shape(self.spot)[0] if np.ndim(self.spot) else 1

    @property
    def drivers(self) -> int:
        """The standard normals that each of its schemes takes in a step."""
        return self.assets

    @abc.abstractmethod
    def scheme(self, needs: Needs) -> type[Scheme]:
        """How to step it."""

    def discount(self, times: Float[Array, " n"]) -> Float[Array, " n"]:
        """The part of the discount factor that is the same on every path."""
        return jnp.ones_like(times)

    @property
    def has_random_rates(self) -> bool:
        """Whether the discount differs from path to path."""
        return False

    @property
    def has_bonds(self) -> bool:
        """Whether `bond_terms` is right."""
        return not self.has_random_rates

    def bond_terms(self, starts: Float[Array, " n"], ends: Float[Array, " n"], today: Any) -> BondTerms:
        """Of the bonds that pay 1 at the ends, as they stand at the starts. Theta moves `today` on from 0."""
        return log(self.discount(ends) / self.discount(starts)), jnp.zeros_like(ends)

    def law_hints(self, maturity: Array) -> LawHints:
        return LawHints()

    @property
    def discontinuity(self) -> str | None:
        """What may make a path jump as one of the model's numbers moves, as a clause for an error; or None."""
        return None

    @property
    def finite_differences(self) -> FiniteDifferences | None:
        return None

    @abc.abstractmethod
    def bumped(self, vol: Array, rate: Float[Array, ""]) -> Self:
        """This model with its volatility and its rate moved, unchecked. It defines vega and rho.

        They are the derivatives in these two arguments at `zero_bumps`, so only the first order matters.
        """

    @property
    def zero_bumps(self) -> tuple[Any, Any]:
        """Zeros shaped like vega and like rho, or None for one that the model lacks."""
        return np.zeros((), working_dtype()), np.zeros((), working_dtype())

    def least_vols(self, times: Float[Array, " steps"]) -> Array | None:
        """About how far `bumped` can lower each volatility at those times, or None if that is not known."""
        return None


class BondDynamics(Dynamics):
    """Its rate is random, and its bonds have closed forms."""

    @property
    def has_random_rates(self) -> bool:
        return True

    @property
    def has_bonds(self) -> bool:
        return True

    @abc.abstractmethod
    def bond_terms(self, starts: Array, ends: Array, today: Any) -> BondTerms:
        """As in `Dynamics`, whose own holds only for a known rate."""


def column(values: Array) -> Float[Array, "#assets #paths"]:
    """A number or an entry per asset, shaped to broadcast over paths."""
    return values if values.ndim == 2 else values.reshape(-1, 1)
