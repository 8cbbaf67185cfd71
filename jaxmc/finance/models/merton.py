"""Merton's jump diffusion."""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Numbers, as_numbers, finite, known, non_negative, replaced, require_rank
from jaxmc.finance.models.base import LawHints, Needs
from jaxmc.finance.models.curves import (
    Curve,
    Piecewise,
    as_curve,
    curve_checks,
    is_zero,
    least_value,
    lifted,
)
from jaxmc.finance.models.dividends import CashDividends, Payments
from jaxmc.finance.models.equity import EquityModel
from jaxmc.finance.models.jump_schemes import RARE_JUMPS, JumpAdapted, JumpDiffusion, TiltedJumps
from jaxmc.finance.models.rates.hull_white import HullWhite
from jaxmc.finance.scheme import Scheme


class Merton(EquityModel):
    """One lognormal asset with lognormal jumps at Poisson times, simulated exactly on the payoff's dates.

    Merton, "Option pricing when underlying stock returns are discontinuous". The drift makes up for the jumps, so
    the forward grows at rate − dividend.

    Args:
        vol: the volatility between jumps.
        jump_rate: the expected number of jumps in a year.
        jump_mean: the mean of the logarithm of a jump's factor.
        jump_std: its standard deviation.

    `vol`, `rate` and `dividend` are numbers or `Piecewise` term structures. `cash_dividends`, a `HullWhite` rate and
    `rate_correlation` are as in `BlackScholes`.

    Example:
        >>> import jaxmc as mc
        >>> model = mc.Merton(spot=100.0, vol=0.2, jump_rate=0.5, jump_mean=-0.1, jump_std=0.15, rate=0.03)
    """

    spot: Float[Array, ""]
    vol: Curve
    jump_rate: Float[Array, ""]
    jump_mean: Float[Array, ""]
    jump_std: Float[Array, ""]
    rate: Curve
    dividend: Curve
    cash_dividends: CashDividends | None
    rate_correlation: Float[Array, "*assets"] | None

    def __init__(
        self,
        spot: Numbers,
        vol: Numbers | Piecewise,
        jump_rate: Numbers,
        jump_mean: Numbers,
        jump_std: Numbers,
        rate: Numbers | Piecewise | HullWhite = 0.0,
        dividend: Numbers | Piecewise = 0.0,
        *,
        cash_dividends: Payments | None = None,
        rate_correlation: Numbers = 0.0,
    ) -> None:
        self._set_hybrid_market(spot, rate, dividend, cash_dividends, rate_correlation)
        self.vol, self.jump_rate = as_curve("vol", vol), as_numbers("jump_rate", jump_rate)
        self.jump_mean, self.jump_std = as_numbers("jump_mean", jump_mean), as_numbers("jump_std", jump_std)

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        yield from curve_checks("vol", self.vol, non_negative, 0)
        yield from jump_checks(self)

    @property
    def drivers(self) -> int:
        """The diffusion, the number of jumps, and their total size."""
        return 3

    def free_loadings(self) -> Array:
        return jnp.eye(1, self.drivers, dtype=self.spot.dtype)

    def scheme(self, needs: Needs) -> type[Scheme]:
        if needs.is_plain:
            return JumpDiffusion
        if needs.is_watched_alone:
            return JumpAdapted
        return TiltedJumps if jumps_may_be_rare(self, needs) else JumpDiffusion

    def law_hints(self, maturity: Array) -> LawHints:
        return LawHints(is_zero(self.vol) & (self.jump_rate == 0), has_jumps=True)

    def least_vols(self, times: Array) -> Array:
        return least_value(self.vol)

    def bumped(self, vol: Array, rate: Array) -> Self:
        return replaced(self, vol=lifted(self.vol, vol), rate=lifted(self.rate, rate))


def jump_checks(model: Any) -> Iterator[Check]:
    for name, check in (("jump_rate", non_negative), ("jump_mean", finite), ("jump_std", non_negative)):
        require_rank(name, getattr(model, name), 0)
        yield check(name, getattr(model, name))


def jumps_may_be_rare(model: Any, needs: Needs) -> bool:
    rate = known(model.jump_rate)
    return rate is None or needs.maturity is None or 0 < rate * needs.maturity < RARE_JUMPS
