"""The cliquet."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Numbers, as_numbers, finite, inspectable, positive, refuse, replaced, require_rank
from jaxmc.finance.grid import Dates, Grid
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.models.base import Dynamics, column
from jaxmc.finance.payoffs.base import AT_MATURITY, AmountHints, CashFlows, Outset, PresentValue, scalar_checks
from jaxmc.finance.payoffs.life.history import ContractHistory, Past, dates_of, has_expired, is_history
from jaxmc.finance.payoffs.life.remainder import for_model, remainder_of, with_changes
from jaxmc.finance.payoffs.life.replay import Life, replay_cliquet
from jaxmc.finance.payoffs.traits import Smoothable
from jaxmc.finance.payoffs.underlyings import (
    FIRST_ASSET,
    Asset,
    Underlying,
    as_reference,
    as_underlying,
    reference_checks,
    require_per_asset,
    require_prices,
)


class _CliquetMemory(NamedTuple):
    last: Float[Array, " paths"]
    """The underlying at the start of the period."""
    total: Float[Array, " paths"]


class Cliquet(CashFlows, Smoothable):
    """Pays at maturity the sum of the periods' returns, each clipped, and the sum clipped again:

        notional × clip(Σ clip(Sᵢ / Sᵢ₋₁ − 1, floor, cap), global_floor, global_cap)

    Args:
        maturity: in years.
        dates: the ends of the periods: a count n, for the times T/n, 2T/n … T, or increasing times.
        floor: the least that a period counts for, as a fraction (-0.02, not -2). None is no bound, here and below.
        cap: the most that a period counts for.
        global_floor: the least that the sum counts for.
        global_cap: the most that the sum counts for.
        reference: the spots at the start of the first period: by default today's. Greeks hold it fixed.
        notional: what the sum is multiplied by.
        on: how several assets' performances, spot / reference, become S.
        past: the returns of the periods that have already ended, before clipping. Or a dict from past times to the
            spots then, from which those of any negative `dates` are worked out.
        last_reset: the spots at the end of the last of those: by default the `reference`.
        start: the time at which the first period began. The fixing then is the default `reference`.

    Example:
        >>> import jax, jaxmc as mc
        >>> cliquet = mc.Cliquet(maturity=1.0, dates=12, floor=-0.02, cap=0.02)
        >>> f"{mc.price(mc.BlackScholes(100.0, 0.2, 0.03), cliquet, key=jax.random.key(0)).value:.2f}"
        '2.58'
    """

    maturity: Float[Array, ""]
    dates: Dates
    floor: Float[Array, ""] | None
    cap: Float[Array, ""] | None
    global_floor: Float[Array, ""] | None
    global_cap: Float[Array, ""] | None
    reference: Float[Array, "*assets"] | None
    notional: Float[Array, ""]
    on: Underlying | None
    past: Float[Array, " periods"] | None
    last_reset: Float[Array, "*assets"] | None
    _past_weight: Float[Array, ""] | None = eqx.field(init=False, repr=False)
    """How many periods each of `past` stands for, if not one."""
    _history: ContractHistory | None = eqx.field(repr=False)

    def __init__(
        self,
        maturity: Numbers,
        dates: Numbers,
        floor: Numbers | None = None,
        cap: Numbers | None = None,
        global_floor: Numbers | None = 0.0,
        global_cap: Numbers | None = None,
        reference: Numbers | None = None,
        notional: Numbers = 100.0,
        on: Underlying | None = None,
        past: Numbers | Past | None = None,
        last_reset: Numbers | None = None,
        *,
        start: float | None = None,
        _history: ContractHistory | None = None,
    ) -> None:
        self.maturity = as_numbers("maturity", maturity)
        fixings, returns = (past, None) if is_history(past) else (None, past)
        self._history = ContractHistory.of(fixings, start, self.maturity, _history)
        self.dates = dates_of("dates", dates, self.maturity, self._history)
        bounds = {"floor": floor, "cap": cap, "global_floor": global_floor, "global_cap": global_cap}
        self.floor, self.cap, self.global_floor, self.global_cap = (
            None if bound is None else as_numbers(name, bound) for name, bound in bounds.items()
        )
        self.reference, self.notional = as_reference(reference), as_numbers("notional", notional)
        self.on = as_underlying(on)
        self.past = None if returns is None or np.shape(returns) == (0,) else as_numbers("past", returns, 1)  # pyright: ignore
        self.last_reset = None if last_reset is None else as_numbers("last_reset", last_reset, 0, 1)
        self._past_weight = None

    def checks(self) -> Iterator[Check]:
        if has_expired(self._history):
            return
        yield from scalar_checks(self.maturity, notional=self.notional)
        for names in (("floor", "cap"), ("global_floor", "global_cap")):
            bounds = {name: getattr(self, name) for name in names}
            yield from scalar_checks(self.maturity, **bounds)
            if all(bound is not None for bound in bounds.values()):
                _, floor, cap = inspectable(*bounds.values())
                yield Check(names[1], f"at least `{names[0]}`", cap, cap >= floor)
        yield from self.dates.checks(self.maturity)
        yield from reference_checks(self.reference)
        yield from self.underlying.checks()
        if self.past is not None:
            require_rank("past", self.past, 1)
            yield finite("past", self.past)
        if self.last_reset is not None:
            yield positive("last_reset", self.last_reset)

    def bind(self, model: Dynamics) -> Any:
        require_prices(self, self.on, model)
        on = Asset(0) if self.on is None else self.on
        if self.last_reset is not None:
            require_per_asset("last_reset", self.last_reset, model.assets)
        if has_expired(self._history):
            return remainder_of(Life({}, False), self)
        if self._history is not None:
            life = replay_cliquet(for_model(self._history, model), on, vars(self))
            return remainder_of(life, with_changes(self, life.changes).bind(model))
        if self.last_reset is not None and model.assets > 1 and self.reference is None and on.reference is None:
            refuse("reference", "given beside `last_reset`, since it says how the assets compare", None)
        return replaced(self, on=on.measured_from(self.reference, model), reference=None)

    @property
    def underlying(self) -> Underlying:
        return FIRST_ASSET if self.on is None else self.on

    def schedules(self) -> list[Dates]:
        return [AT_MATURITY, self.dates]

    def calendar(self, grid: Grid) -> Array:
        return grid.marks(self.dates, self.maturity) > 0

    def start(self, market: Market) -> _CliquetMemory:
        zeros = jnp.zeros_like(market.spots[0])
        total = 0 if self.past is None else jnp.clip(self.past, self.floor, self.cap).sum()
        total = total if self._past_weight is None else total * self._past_weight
        on, ones = self.underlying, jnp.ones_like(market.spots)
        last = on.reduce(ones) if self.last_reset is None else on(column(self.last_reset) * ones)
        return _CliquetMemory(last, zeros + total)

    def observe(self, memory: _CliquetMemory, market: Market, today: Array) -> tuple[_CliquetMemory, None]:
        value = jnp.where(today, self.underlying(market.spots), memory.last)
        counted = jnp.clip(value / memory.last - 1, self.floor, self.cap)
        return _CliquetMemory(value, memory.total + jnp.where(today, counted, 0)), None

    def settle(self, memory: _CliquetMemory, market: Market, today: Any) -> PresentValue:
        return market.discount * self.notional * jnp.clip(memory.total, self.global_floor, self.global_cap)

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        return jnp.sqrt(self.dates.values(self.maturity)[0])

    def hints(self, outset: Outset) -> AmountHints:
        return AmountHints(self.cap is None and self.global_cap is None, cancellation=jnp.abs(self.notional))
