"""Options on the highest or the lowest price."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import Check, Numbers, as_numbers
from jaxmc.finance.grid import Dates, Grid
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.payoffs.base import (
    AT_MATURITY,
    Corridor,
    Monitors,
    PresentValue,
    intrinsic,
    scalar_checks,
    without_dates,
)
from jaxmc.finance.payoffs.crossing.bridges import BrownianBridge
from jaxmc.finance.payoffs.crossing.kernel_smoothing import gap, radius_before
from jaxmc.finance.payoffs.european import European
from jaxmc.finance.payoffs.life.history import ContractHistory, Past, dates_of, has_expired
from jaxmc.finance.payoffs.life.remainder import for_model, has_ended, remainder_of, with_changes
from jaxmc.finance.payoffs.life.replay import Life, replay_lookback
from jaxmc.finance.payoffs.option import Option, option_inputs
from jaxmc.finance.payoffs.underlyings import Underlying


class Lookback(Option):
    """A call or put on the most favourable S, paid at maturity.

    Args:
        strike: a call pays (max S − strike)₊ and a put (strike − min S)₊. With None the strike floats: a call pays
            (S − min S)₊ and a put (max S − S)₊.
        dates: when S is watched: a count n, for the times T/n, 2T/n … T, or increasing times from 0 to the maturity.
            None watches it continuously, from today.
        extremum: the maximum or minimum so far, if the contract has already begun.
        past: a dict from past times to the spots then, for a contract that has begun. Listed dates may then be
            negative, and the state is worked out from those fixings.
        start: when it began. A continuous watch has seen the fixings since: by default all of them.

    The other arguments are those of `European`.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.BlackScholes(100.0, 0.2, 0.05)
        >>> payoff = mc.Lookback(strike=None, maturity=1.0)
        >>> f"{mc.price(model, payoff, key=jax.random.key(0), method=mc.Sobol()).value:.2f}"
        '17.22'
    """

    strike: Float[Array, ""] | None
    maturity: Float[Array, ""]
    kind: str = eqx.field(static=True)
    dates: Dates | None
    extremum: Float[Array, ""] | None
    on: Underlying | None

    strike_ranks: ClassVar[tuple[int, ...]] = (0,)
    _sign: Float[Array, ""] | None = eqx.field(init=False, repr=False)
    _history: ContractHistory | None = eqx.field(repr=False)

    def __init__(
        self,
        strike: Numbers | None,
        maturity: Numbers,
        kind: str = "call",
        dates: Numbers | None = None,
        extremum: Numbers | None = None,
        on: Underlying | None = None,
        *,
        past: Past | None = None,
        start: float | None = None,
        _history: ContractHistory | None = None,
    ) -> None:
        self.strike = None if strike is None else as_numbers("strike", strike)
        self.maturity, self.kind, self.on, self._sign = option_inputs(maturity, kind, on)
        self._history = ContractHistory.of(past, start, self.maturity, _history)
        self.dates = None if dates is None else dates_of("dates", dates, self.maturity, self._history)
        self.extremum = None if extremum is None else as_numbers("extremum", extremum)

    def checks(self) -> Iterator[Check]:
        if has_expired(self._history):
            return
        yield from super().checks()
        yield from scalar_checks(self.maturity, extremum=self.extremum)
        if self.dates is not None:
            yield from self.dates.checks(self.maturity)

    def bind(self, model: Dynamics) -> Any:
        super().bind(model)
        if self._history is None:
            return self
        if has_expired(self._history):
            return remainder_of(Life({}, False), self)
        life = replay_lookback(for_model(self._history, model), self.underlying, vars(self))
        rest = with_changes(self, life.changes)
        if life.changes["is_over"] and not has_ended(life):
            rest = European(rest.extremum, self.maturity, self.kind, self.on)
        return remainder_of(life, rest)

    @property
    def monitors(self) -> Monitors:
        return Monitors(levels=1, drivers=1) if self.dates is None else Monitors()

    def schedules(self) -> list[Dates]:
        return [AT_MATURITY] + ([] if self.dates is None else [self.dates])

    def calendar(self, grid: Grid) -> Bool[Array, " points"] | None:
        return None if self.dates is None else grid.marks(self.dates, self.maturity) > 0

    def stripped(self) -> Self:
        """A maximum and a minimum are different programs."""
        return without_dates(self)

    def start(self, market: Market) -> Float[Array, " paths"]:
        return jnp.full_like(market.spots[0], -self._side * np.inf)

    def observe(self, memory: Array, market: Market, today: Array | None) -> tuple[Array, None]:
        if self.dates is None and market.bridge is not None:
            assert market.bridge.noise is not None
            bridge = BrownianBridge.of_assets(market) if self.on is None else BrownianBridge.of(self.underlying, market)
            return self._further(memory, bridge.extreme(self._side, market.bridge.noise)[0]), None
        further = self._further(memory, market.coordinates[0] if self.on is None else self.underlying(market.spots))
        return further if today is None else jnp.where(today, further, memory), None

    def settle(self, memory: Array, market: Market, today: Array | None) -> PresentValue:
        extreme = market.spots_at(memory[None])[0] if self.on is None else memory
        if self.extremum is not None:
            extreme = self._further(extreme, self.extremum)
        if self.strike is None:
            return market.discount * intrinsic(self.sign, self.underlying(market.spots), extreme)
        return market.discount * intrinsic(self.sign, extreme, self.strike)

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        radius = super().smooth_radius(today, unit, side)
        levels = [level for level in (self.strike, self.extremum) if level is not None]
        if not levels:
            return radius
        level = self._further(levels[0], levels[-1])
        gaps = gap(today, self.underlying(today.spots), level, self.underlying.gross(today.spots))
        return jnp.minimum(
            radius,
            radius_before(
                gaps, unit.assets.max(), self.dates, self.maturity, jnp.where(self.underlying.is_increasing, side, 0)
            ),
        )

    def _range(self, calendar: Any, corridor: Corridor) -> tuple[Any, Any]:
        if self.extremum is None:
            return corridor.low, corridor.high
        return jnp.minimum(corridor.low, self.extremum), jnp.maximum(corridor.high, self.extremum)

    @property
    def _side(self) -> int:
        """1 if the maximum counts, and -1 if the minimum does."""
        return 1 if (self.kind == "call") == (self.strike is not None) else -1

    def _further(self, first: Array, second: Array) -> Array:
        return jnp.maximum(first, second) if self._side > 0 else jnp.minimum(first, second)
