"""Cash dividends."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import (
    Check,
    Checked,
    Numbers,
    as_numbers,
    non_negative,
    positive,
    refuse,
    require_rank,
)
from jaxmc.core.numerics import working_dtype
from jaxmc.core.tracing import is_traced
from jaxmc.finance.grid import Dates, Grid, latest

Payments = Sequence[tuple[Numbers, Numbers]]
_FORM = "a list of (time, amount), where an amount is a number or has one entry per asset"


class CashDividends(Checked):
    """Each spot drops by the amount at that time, or to nothing if it is less.

    A drop opens a step that starts a moment early. So the step before it, and its bridge, end on the price with the
    dividend, where an American call can be taken; and a date at the same time sees the price without it.
    """

    times: Float[Array, " n"]
    amounts: Float[Array, "n *assets"]

    def checks(self) -> Iterator[Check]:
        require_rank("cash_dividends", self.times, 1)
        require_rank("cash_dividends", self.amounts, 1, 2)
        yield positive("cash_dividends", self.times)._replace(allowed="at finite times after today")
        yield non_negative("cash_dividends", self.amounts)

    def openings(self, maturity: Array) -> Dates:
        """The times at which the steps with a drop start."""
        xp = jnp if is_traced((self.times, maturity)) else np
        moment = maturity * float(np.finfo(working_dtype()).eps ** (2 / 3))
        early = xp.maximum(self.times - moment, self.times / 2)
        return Dates.of_knots(xp.where(self.times <= latest(maturity), early, maturity))[0]

    def drops(self, grid: Grid, maturity: Array) -> Float[Array, "steps n"]:
        """1 where a step opens with a dividend."""
        slots = grid.slots(self.openings(maturity), maturity)
        opens = jnp.arange(len(grid.times) - 1, dtype=slots.dtype)[:, None] == slots[None]
        return (opens & (self.times <= latest(maturity))[None]).astype(grid.times.dtype)


class ProportionalDividends(CashDividends):
    """A drop is a share of the spot, which comes to the amount on average. Only `BlackScholes` takes them.

    The forwards are those of cash dividends, and the spots stay lognormal, as an implied volatility supposes.

    Attributes:
        is_proportional: 1 for each asset whose dividends are so, and 0 for one that pays cash.
    """

    is_proportional: Float[Array, " assets"]


def as_cash_dividends(given: Any) -> CashDividends | None:
    if given is None or isinstance(given, CashDividends):
        return given
    try:
        pairs = [(time, amount) for time, amount in given]
    except (TypeError, ValueError):
        refuse("cash_dividends", _FORM, given)
    if not pairs:
        return None
    times, amounts = zip(*pairs, strict=True)
    amounts = [as_numbers("cash_dividends", amount, 0, 1) for amount in amounts]
    if len(shapes := {amount.shape for amount in amounts} - {()}) > 1:
        refuse("cash_dividends", _FORM, given)
    xp, shape = jnp if is_traced(amounts) else np, next(iter(shapes), ())
    rows: Any = xp.stack([xp.broadcast_to(amount, shape) for amount in amounts])
    return CashDividends(as_numbers("cash_dividends", list(times), 1), rows)
