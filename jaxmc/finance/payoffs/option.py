"""What calls and puts on asset prices have in common."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, as_choice, as_numbers, finite, refuse, replaced, require_rank
from jaxmc.core.integrand import MAX_OUTPUTS
from jaxmc.core.numerics import safe_ratio, working_dtype
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.payoffs.base import AmountHints, CashFlows, Corridor, Outset, scalar_checks
from jaxmc.finance.payoffs.traits import Smoothable
from jaxmc.finance.payoffs.underlyings import FIRST_ASSET, Underlying, as_underlying, require_prices


def option_inputs(maturity: Any, kind: Any, on: Any) -> tuple[Array, str, Underlying | None, None]:
    return as_numbers("maturity", maturity), as_choice("kind", kind, "call", "put"), as_underlying(on), None


class Option(CashFlows, Smoothable):
    strike: eqx.AbstractVar[Float[Array, "*strikes"] | None]
    kind: eqx.AbstractVar[str]
    on: eqx.AbstractVar[Underlying | None]

    _sign: eqx.AbstractVar[Float[Array, ""] | None]
    """In place of the `kind`, once it is `stripped`."""
    strike_ranks: ClassVar[tuple[int, ...]] = (0, 1)

    def checks(self) -> Iterator[Check]:
        yield from scalar_checks(self.maturity)
        if self.strike is not None:
            require_rank("strike", self.strike, *self.strike_ranks)
            if np.size(self.strike) > MAX_OUTPUTS:
                refuse("strike", f"a list of at most {MAX_OUTPUTS:,}", np.size(self.strike))
            yield finite("strike", self.strike)
        if self.on is not None:
            yield from self.on.checks()

    @property
    def strikes(self) -> Float[Array, " strikes"] | None:
        return self.strike if np.ndim(self.strike) else None  # pyright: ignore[reportArgumentType]

    def at_strike(self, strike: Float[Array, ""]) -> Self:
        return replaced(self, strike=strike)

    def bind(self, model: Dynamics) -> Self:
        require_prices(self, self.on, model)
        return self

    @property
    def underlying(self) -> Underlying:
        return FIRST_ASSET if self.on is None else self.on

    @property
    def sign(self) -> Any:
        """1 for a call, and -1 for a put."""
        return self._sign if self._sign is not None else 1 if self.kind == "call" else -1

    def stripped(self) -> Self:
        return (
            replaced(super().stripped(), kind="", _sign=np.asarray(self.sign, working_dtype())) if self.kind else self
        )

    def hints(self, outset: Outset) -> AmountHints:
        gross, is_call = jnp.abs(self.underlying.gross(outset.today.spots)).max(), self.kind == "call"
        if self.strike is None:
            return AmountHints(is_unbounded=True, cancellation=gross)
        low, high = self._range(outset.calendar, outset.corridor)
        is_worthless = self.strike >= high if is_call else self.strike <= low
        return AmountHints(is_call, jnp.maximum(gross, jnp.abs(self.strike)), is_worthless=is_worthless)

    def _range(self, calendar: Any, corridor: Corridor) -> tuple[Any, Any]:
        """Bounds on the number that is set against the strike."""
        return corridor.final_low, corridor.final_high

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        return jnp.sqrt(self._smoothing_time) * self._dilution(today, unit)

    @property
    def _smoothing_time(self) -> Float[Array, ""]:
        return self.maturity

    def _dilution(self, today: Market, unit: Bandwidth) -> Any:
        """The spots of a basket may move further, since moves in random directions mostly cancel."""
        sizes = (today.spots, self.underlying.gross(today.spots)[0]) if today.is_logarithmic else (1, 1)
        deviation = self.underlying.deviation(unit.assets * sizes[0])
        return 1 if deviation is None else jnp.clip(safe_ratio(unit.underlying * sizes[1], deviation), 0.1, 4)
