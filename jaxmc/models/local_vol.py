"""Local volatility."""

from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.checks import Numbers, as_flag, refuse
from jaxmc.functions import Program, UserFunction
from jaxmc.models.equity import EquityModel, market_inputs


class LocalVol(EquityModel):
    """Volatility as a function of time and the spots, simulated by Euler's scheme on log S.

        dSᵢ / Sᵢ = (rate − dividendᵢ) dt + volᵢ(t, S) dWᵢ

    The scheme keeps prices positive and forwards exact. The default is 256 steps.

    Args:
        vol: maps a time and spots of shape (assets,) to one volatility, or one per asset. A negative result is
            reported as a non-finite payoff. It is traced once, as by `jax.jit`; to change its numbers without
            recompiling, make it an Equinox module or a `jax.tree_util.Partial`.
        continuous: whether `vol` is continuous in the spots. If it jumps, say so, and autodiff is refused.

    The other arguments are those of `BlackScholes`.
    """

    spot: Float[Array, "*assets"]
    vol: UserFunction | Program
    rate: Float[Array, ""]
    dividend: Float[Array, "*assets"]
    correlation: Float[Array, "..."] | None
    continuous: bool = eqx.field(static=True)

    default_steps: ClassVar[int] = 256

    def __init__(
        self,
        spot: Numbers,
        vol: Callable[[Array, Array], ArrayLike],
        rate: Numbers = 0.0,
        dividend: Numbers = 0.0,
        correlation: Numbers | None = None,
        continuous: bool = True,
    ) -> None:
        self.spot, self.rate, self.dividend, self.correlation = market_inputs(spot, rate, dividend, correlation)
        self.vol = UserFunction("vol", vol)
        self.continuous = as_flag("continuous", continuous)

    @property
    def obstacle_to_derivatives(self) -> str | None:
        return None if self.continuous else "the local volatility jumps"

    def bind(self) -> Self:
        assert isinstance(self.vol, UserFunction)
        program = self.vol.trace((), (self.assets,))
        if program.shape not in ((), (1,), (self.assets,)):
            refuse("vol", f"a function whose result has shape () or ({self.assets},)", program.shape)
        return eqx.tree_at(lambda model: model.vol, self, program)

    def volatility(self, state: Array, time: Array) -> Float[Array, "#assets paths"]:
        program = self.vol
        assert isinstance(program, Program)
        vol = jax.vmap(lambda spots: program(time, spots).ravel(), 1, 1)(self.spots(state))
        return jnp.where(vol < 0, jnp.nan, vol)
