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

# An asset that has lost all but 10⁻¹³ of its price stays there, so that a volatility which is infinite at 0 will do.
_RUIN = -30.0


class LocalVol(EquityModel):
    """Volatility as a function of time and the spots, simulated by Euler's scheme on log S.

        dSᵢ / Sᵢ = (rate − dividendᵢ) dt + volᵢ(t, S) dWᵢ

    The scheme keeps prices positive and forwards exact. The default is 256 steps.

    Args:
        vol: maps a time and spots of shape (assets,) to one volatility, or one per asset. A negative result is
            reported as a non-finite payoff. To change its numbers without recompiling, make it an Equinox
            module or a `jax.tree_util.Partial`.
        continuous: your word that `vol` is continuous. Without it, autodiff is refused if `vol` compares or
            rounds a number anywhere.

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
        continuous: bool = False,
    ) -> None:
        self.spot, self.rate, self.dividend, self.correlation = market_inputs(spot, rate, dividend, correlation)
        self.vol = UserFunction("vol", vol)
        self.continuous = as_flag("continuous", continuous)

    @property
    def obstacle_to_derivatives(self) -> str | None:
        if self.continuous or (isinstance(self.vol, Program) and not self.vol.may_jump):
            return None
        return "the local volatility may jump, unless the model is built with continuous=True"

    def bind(self) -> Self:
        assert isinstance(self.vol, UserFunction)
        program = self.vol.trace((), (self.assets,))
        if program.shape not in ((), (1,), (self.assets,)):
            refuse("vol", f"a function whose result has shape () or ({self.assets},)", program.shape)
        return eqx.tree_at(lambda model: model.vol, self, program)

    def volatility(self, state: Array, time: Array) -> Float[Array, "#assets paths"]:
        program = self.vol
        assert isinstance(program, Program)
        vol = jax.vmap(lambda spots: program(time, spots).ravel(), 1, 1)(self.spots(jnp.maximum(state, _RUIN)))
        return jnp.where(state < _RUIN, 0, jnp.where(vol < 0, jnp.nan, vol))
