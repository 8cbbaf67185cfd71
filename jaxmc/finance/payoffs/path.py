"""Any function of the path."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, Int32

from jaxmc.core.checks import Check, Numbers, as_flag, as_numbers, refuse
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.functions.smoothness import NOISE, SPOTS
from jaxmc.core.numerics import with_row
from jaxmc.finance.grid import Dates, Grid, count_below
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.models.equity import EquityModel
from jaxmc.finance.payoffs.base import AmountHints, CashFlows, Outset, PresentValue
from jaxmc.finance.payoffs.crossing.kernel_smoothing import root_spacing, with_smoothed_slope
from jaxmc.finance.payoffs.traits import Smoothable


class PathPayoff(CashFlows, Smoothable):
    """Pays `fn` of the path at the last of `times`.

    Args:
        fn: maps the spots (or the short rate), of shape (len(times), assets), to the amount before discounting.
            To change its numbers without recompiling, make it an Equinox module or a `jax.tree_util.Partial`.
        times: increasing times, which may start at 0.
        continuous: your word that `fn` is continuous. Without it, autodiff through the price is refused.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> forward_start = mc.PathPayoff(lambda s: jnp.maximum(s[1, 0] - s[0, 0], 0), [0.5, 1.0])
        >>> result = mc.price(mc.BlackScholes(100.0, 0.2), forward_start, key=jax.random.key(0))
        >>> f"{result.value:.1f}"
        '5.6'
    """

    fn: UserFunction | Program
    times: Dates
    continuous: bool = eqx.field(static=True)

    def __init__(self, fn: Callable[[Array], ArrayLike], times: Numbers, continuous: bool = False) -> None:
        self.fn = UserFunction("fn", fn)
        self.times = times if isinstance(times, Dates) else Dates("times", as_numbers("times", times, 1))
        self.continuous = as_flag("continuous", continuous)

    @property
    def maturity(self) -> Float[Array, ""]:
        assert self.times.times is not None
        return self.times.times[-1]

    @property
    def discontinuity(self) -> str | None:
        return None if self.continuous else "a PathPayoff may jump, unless it is built with continuous=True"

    @property
    def is_perturbed(self) -> bool:
        return not self.continuous

    def hints(self, outset: Outset) -> AmountHints:
        return AmountHints(seems_continuous=isinstance(self.fn, Program) and not self.fn.may_jump)

    def checks(self) -> Iterator[Check]:
        yield from self.times.checks(self.maturity)

    def traced(self, model: Dynamics) -> Program:
        assert isinstance(self.fn, UserFunction)
        path = SPOTS if isinstance(model, EquityModel) else NOISE  # A ratio of spots has no pole.
        return self.fn.trace((len(self.times), model.assets), arguments=(path,))

    def bind(self, model: Dynamics) -> Self:
        program = self.traced(model)
        if program.shape not in ((), (1,)):
            refuse("fn", "a function that returns one amount, of shape ()", program.shape)
        return eqx.tree_at(lambda payoff: payoff.fn, self, program)

    def schedules(self) -> list[Dates]:
        return [self.times]

    def calendar(self, grid: Grid) -> Int[Array, " points"]:
        """The row of the memory that each grid point overwrites: that of the next of the times."""
        slots = grid.slots(self.times, self.maturity)
        return count_below(slots, jnp.arange(len(grid.times), dtype=slots.dtype))

    def stripped(self) -> Self:
        return self

    def start(self, market: Market) -> tuple[Float[Array, "rows assets paths"], Int32[Array, " rows"]]:
        """Also the number of each row that has been written. The extra row takes the points after the last time."""
        rows = len(self.times) + 1
        return jnp.zeros((rows, *self.recorded(market).shape), market.spots.dtype), jnp.zeros(rows, np.int32)

    def observe(self, memory: tuple[Array, Array], market: Market, today: Array) -> tuple[Any, None]:
        return (
            with_row(memory[0], self.recorded(market), today),
            with_row(memory[1], today.astype(np.int32), today),
        ), None

    def path(self, memory: tuple[Array, Array]) -> Float[Array, "times rows paths"]:
        """Of times that coincide on the grid, only the first has its row written."""
        return memory[0][lax.cummax(memory[1][:-1])]

    def settle(self, memory: Any, market: Market, today: Array) -> PresentValue:
        path, others = jnp.split(self.path(memory), [len(market.spots)], axis=1)
        values = functools.partial(self.present_values, market, others=others)
        if market.bandwidth is None or self.continuous:
            return values(path)
        return with_smoothed_slope(
            values, market, path, self._root_spacing[:, None, None] * market.bandwidth.assets[None]
        )

    def recorded(self, market: Market) -> Float[Array, "rows paths"]:
        """The spots, and then any other rows that `present_values` needs."""
        return market.spots

    def present_values(self, market: Market, path: Array, others: Array) -> Float[Array, " paths"]:
        return market.discount * jax.vmap(self.fn, in_axes=2)(path).ravel()

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        times = self.times.values(self.maturity)
        return jnp.sqrt(jnp.where(times > 0, times, self.maturity).min())

    @property
    def _root_spacing(self) -> Float[Array, " times"]:
        times = self.times.values(self.maturity)
        roots = root_spacing(times, jnp.ones(len(times), bool))
        # Today's spots do not spread, but the amount may depend on them.
        return jnp.where(times > 0, roots, roots[min(1, len(times) - 1)])
