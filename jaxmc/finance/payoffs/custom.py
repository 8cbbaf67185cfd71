"""The public way to write a contract, one path at a time."""

import abc
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.checks import refuse, replaced
from jaxmc.core.numerics import sum_rows
from jaxmc.finance.grid import Dates
from jaxmc.finance.market import Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.payoffs.base import CashFlows, Payoff
from jaxmc.finance.payoffs.path import PathPayoff
from jaxmc.finance.payoffs.traits import Instalments


class CustomPayoff(Payoff):
    """Subclass this for a contract that pays on several dates. For one payment, `PathPayoff` is shorter.

    Its floats and arrays can change without recompiling. One field or property must be `times`: increasing times,
    which may start at 0.

    Attributes:
        continuous: your word that `cash_flows` is continuous. Without it, `greeks` smooths it and autodiff is refused.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> class Coupons(mc.CustomPayoff):
        ...     times: tuple
        ...     level: float
        ...
        ...     def cash_flows(self, path):
        ...         return jnp.where(path[:, 0] > self.level, 1.0, 0.0)
        >>> model = mc.BlackScholes(100.0, 0.2, 0.05)
        >>> payoff = Coupons(times=(0.5, 1.0), level=100.0)
        >>> f"{mc.price(model, payoff, key=jax.random.key(0), method=mc.Sobol()).value:.2f}"
        '1.06'
    """

    times: eqx.AbstractVar[Any]

    continuous: ClassVar[bool] = False

    @abc.abstractmethod
    def cash_flows(self, path: Float[Array, "times assets"]) -> ArrayLike:
        """The amount paid at each of `times`, before discounting, given the spots at each: of shape (len(times),).

        An amount must not depend on later rows of `path`. JAX traces this, so branch with `jnp.where`.
        """

    def as_cash_flows(self) -> CashFlows:
        return _PerPathCashFlows(self)


class _PerPathCashFlows(PathPayoff, Instalments):
    """Maps a `CustomPayoff` over the paths. It remembers the discount as if that were one more asset."""

    def __init__(self, given: CustomPayoff) -> None:
        super().__init__(Partial(type(given).cash_flows, given), given.times, given.continuous)

    @property
    def discontinuity(self) -> str | None:
        return None if self.continuous else "a CustomPayoff may jump, unless its class sets continuous = True"

    def bind(self, model: Dynamics) -> Self:
        program = self.traced(model)
        if program.shape != (len(self.times),):
            refuse(
                "cash_flows",
                f"a method that gives an amount for each time, of shape ({len(self.times)},)",
                program.shape,
            )
        return replaced(self, fn=program)

    def early_dates(self) -> tuple[list[Dates], list[Dates]]:
        return [self.times], []

    def kept_back(self, memory: Any) -> Iterable[tuple[Any, Any, Any]]:
        path = self.path(memory)
        amounts = jax.vmap(self.fn, 2, 1)(path[:, :-1])
        return zip(self.times.values(self.maturity)[:-1], amounts, amounts * path[:, -1], strict=False)

    def recorded(self, market: Market) -> Float[Array, "rows paths"]:
        return jnp.vstack([market.spots, jnp.broadcast_to(market.discount, market.spots.shape[1:])])

    def present_values(self, market: Market, path: Array, others: Array) -> Float[Array, " paths"]:
        return sum_rows(jax.vmap(self.fn, 2, 1)(path) * others[:, 0])
