"""One asset's implied volatilities, with the market in which they are quoted."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import replaced
from jaxmc.core.elementary import exp, log
from jaxmc.core.tracing import is_traced, without_gradient
from jaxmc.finance.models.curves import Curve, Piecewise

# So many nodes follow a chain from days to years to a basis point or two, and a path reads them without a search.
_MOST_NODES = 32


class Quotes(NamedTuple):
    """Each is Black's volatility on the forward net of cash dividends, or NaN for no quote.

    Each expiry has a row of strikes. One that repeats the time before it is padding. The methods stay in NumPy if the
    numbers are concrete, so that checking quotes compiles nothing.
    """

    spot: Float[Array, ""]
    times: Float[Array, " times"]
    strikes: Float[Array, "times strikes"]
    vols: Float[Array, "times strikes"]
    rate: Curve
    dividend: Curve
    cash_times: Float[Array, " dividends"]
    cash_amounts: Float[Array, " dividends"]

    def forwards(self, times: Float[Array, " n"]) -> Float[Array, " n"]:
        """Without the cash dividends."""
        return self.spot * exp(_integral(self.rate, times) - _integral(self.dividend, times))

    def after(self, elapsed: Array) -> "Quotes":
        """The same quotes on a later day. Expiries, dividends and forward rates keep their dates."""
        rate, dividend = (
            replaced(curve, times=curve.times - elapsed) if isinstance(curve, Piecewise) else curve
            for curve in (self.rate, self.dividend)
        )
        return self._replace(
            times=self.times - elapsed, rate=rate, dividend=dividend, cash_times=self.cash_times - elapsed
        )

    def paid(self, shares: Float[Array, "n dividends"]) -> Float[Array, " n"]:
        """The sum of those shares of the cash dividends, each in units of its own date's forward."""
        return (shares * (self.cash_amounts / self.forwards(self.cash_times))[None]).sum(axis=1)

    @property
    def paid_by_expiries(self) -> Float[Array, " times"]:
        return self.paid((self.cash_times[None] <= self.times[:, None]).astype(self.times.dtype))

    @property
    def net_forwards(self) -> Float[Array, " times"]:
        return self.forwards(self.times) * (1 - self.paid_by_expiries)

    def scores(self) -> Float[Array, "times strikes"]:
        """How many of its own standard deviations each quote lies above the forward."""
        return log(self.strikes / self.net_forwards[:, None]) / (self.vols * self.times[:, None] ** 0.5)

    def nodes(self, distinct: Float[Array, " n"] | None = None) -> Float[Array, " nodes"]:
        """The spots at which the local volatility is fitted: the strikes, if they are few.

        Otherwise they span the strikes, close enough near the spot for the first expiry and ever wider away from it.
        Strikes that are traced cannot be counted, unless the `distinct` ones are given.
        """
        spot, times, strikes, vols = without_gradient(self[:4])
        few: Any = np.unique(strikes) if distinct is None and not is_traced(strikes) else distinct
        if few is not None and len(few) <= _MOST_NODES:
            return few
        xp: Any = jnp if is_traced((spot, times, strikes, vols)) else np
        core = 2 * xp.nanmin(vols * times[:, None] ** 0.5)
        low, high = (xp.arcsinh(log(strike / spot) / core) for strike in (strikes.min(), strikes.max()))
        return spot * exp(core * xp.sinh(xp.linspace(low, xp.maximum(high, low + 1), _MOST_NODES)))


def _integral(curve: Curve, times: Float[Array, " n"]) -> Float[Array, " n"]:
    """From today to each time."""
    if not isinstance(curve, Piecewise):
        return curve * times
    xp: Any = jnp if is_traced((curve, times)) else np
    since_knots = xp.maximum(times[:, None] - curve.times[None, : len(curve.values) - 1], 0)
    return curve.values[0] * times + (since_knots * xp.diff(curve.values)[None]).sum(axis=1)
