"""One-touch and no-touch options."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Numbers, as_choice, as_numbers, finite, increasing, refuse, replaced, require_rank
from jaxmc.core.numerics import safe_ratio, working_dtype
from jaxmc.core.tracing import without_gradient
from jaxmc.finance.grid import Dates, Grid
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.models.base import Dynamics, column
from jaxmc.finance.payoffs.base import (
    AT_MATURITY,
    AmountHints,
    CashFlows,
    Monitors,
    Outset,
    PresentValue,
    scalar_checks,
)
from jaxmc.finance.payoffs.crossing.bridges import chances_between
from jaxmc.finance.payoffs.crossing.hits import any_of
from jaxmc.finance.payoffs.crossing.threshold import Look, Threshold, looks
from jaxmc.finance.payoffs.life.history import ContractHistory, Past, dates_of, has_expired
from jaxmc.finance.payoffs.life.remainder import for_model, remainder_of, with_changes
from jaxmc.finance.payoffs.life.replay import Life, replay_touch
from jaxmc.finance.payoffs.survival import KnockOut, Payment, Watch
from jaxmc.finance.payoffs.traits import Conditionable, Smoothable, Surviving
from jaxmc.finance.payoffs.underlyings import FIRST_ASSET, Underlying, as_underlying, require_prices


class _TouchMemory(NamedTuple):
    """Two chances that add up to 1. Either may be tiny, so each is kept on its own."""

    untouched: Float[Array, " paths"]
    touched: Float[Array, " paths"]


class Touch(CashFlows, Smoothable, Conditionable):
    """Pays 1 at maturity if a level has been touched, or if it has not.

    Args:
        level: a number, which is touched from the side on which the spot is today; or (low, high), which is touched
            at or below the one and at or above the other.
        maturity: in years.
        kind: "one" pays if it is touched, and "no" if it is not.
        dates: when the level is watched: a count n, for the times T/n, 2T/n … T, or increasing times from 0 to
            the maturity. None watches it continuously, from today.
        on: as in `European`.
        past: a dict from past times to the spots then, for a contract that has begun. Listed dates may then be
            negative, and the state is worked out from those fixings.
        start: when it began: by default at the first fixing. A single `level` is touched from the side of the
            fixing then, and a continuous watch has seen the fixings since.

    Example:
        >>> import jax, jaxmc as mc
        >>> no_touch = mc.Touch((90.0, 110.0), 1.0, "no")
        >>> f"{mc.price(mc.BlackScholes(100.0, 0.25), no_touch, key=jax.random.key(0)).value:.2e}"
        '5.96e-04'
    """

    level: Float[Array, "*two"]
    maturity: Float[Array, ""]
    kind: str = eqx.field(static=True)
    dates: Dates | None
    on: Underlying | None
    _today: Float[Array, "*assets"] | None = eqx.field(init=False, repr=False)
    """The spots from which a single level is approached. Greeks move the model's, and not these."""
    _history: ContractHistory | None = eqx.field(repr=False)

    def __init__(
        self,
        level: Numbers,
        maturity: Numbers,
        kind: str = "one",
        dates: Numbers | None = None,
        on: Underlying | None = None,
        *,
        past: Past | None = None,
        start: float | None = None,
        _history: ContractHistory | None = None,
    ) -> None:
        self.level, self.maturity = as_numbers("level", level, 0, 1), as_numbers("maturity", maturity)
        self.kind, self.on = as_choice("kind", kind, "one", "no"), as_underlying(on)
        self._history, self._today = ContractHistory.of(past, start, self.maturity, _history), None
        self.dates = None if dates is None else dates_of("dates", dates, self.maturity, self._history)

    def checks(self) -> Iterator[Check]:
        if has_expired(self._history):
            return
        yield from scalar_checks(self.maturity)
        require_rank("level", self.level, 0, 1)
        if np.shape(self.level) not in ((), (2,)):
            refuse("level", "a number or a pair (low, high)", self.level)
        yield finite("level", self.level)
        if np.ndim(self.level):
            yield increasing("level", self.level)
        yield from self.underlying.checks()
        if self.dates is not None:
            yield from self.dates.checks(self.maturity)

    def bind(self, model: Dynamics) -> Any:
        require_prices(self, self.on, model)
        if has_expired(self._history):
            return remainder_of(Life({}, False), self)
        if self._history is not None:
            life = replay_touch(for_model(self._history, model), self.underlying, vars(self))
            rest = with_changes(self, life.changes | {"_today": life.changes.get("origin")})
            return remainder_of(life, rest.bind(model))
        today = model.spot if self._today is None else self._today
        return replaced(self, _today=without_gradient(jnp.broadcast_to(today, (model.assets,))))

    @property
    def underlying(self) -> Underlying:
        return FIRST_ASSET if self.on is None else self.on

    def schedules(self) -> list[Dates]:
        return [AT_MATURITY] + ([] if self.dates is None else [self.dates])

    def calendar(self, grid: Grid) -> Look | None:
        return None if self.dates is None else looks(grid, self.dates, self.maturity)

    def start(self, market: Market) -> _TouchMemory:
        zeros = jnp.zeros_like(market.spots[0])
        return _TouchMemory(zeros + 1, zeros)

    def observe(self, memory: _TouchMemory, market: Market, today: Look | None) -> tuple[_TouchMemory, None]:
        missed, hit = self._chances(market, today)
        if today is None and market.bridge is not None and market.bridge.uniform is not None:
            missed = 1 - (hit := market.drawn(hit, self._thresholds[0].side))
        return _TouchMemory(memory.untouched * missed, memory.touched + memory.untouched * hit), None

    def settle(self, memory: _TouchMemory, market: Market, today: Look | None) -> PresentValue:
        return market.discount * (memory.touched if self.kind == "one" else memory.untouched)

    def continuous_form(self) -> Surviving | None:
        if self.dates is None or not self.underlying.selects:
            return None
        watches = tuple(Watch(threshold, self.dates) for threshold in self._thresholds)
        return KnockOut(Payment(self.maturity, float(self.kind == "no")), watches, pays_if_hit=self.kind == "one")

    @property
    def monitors(self) -> Monitors:
        """One bridge serves both levels."""
        return Monitors(int(self.dates is None))

    @property
    def discontinuity(self) -> str | None:
        return None if self.dates is None else "a touch on dates jumps at its level"

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        radii = (
            threshold.smooth_radius(today, unit, side, self.dates, self.maturity) for threshold in self._thresholds
        )
        return jnp.stack([jnp.sqrt(self.maturity), *radii]).min()

    def hints(self, outset: Outset) -> AmountHints:
        today, calendar, corridor, spread = outset
        is_hit = jnp.stack([threshold.are_hit(today) for threshold in self._thresholds]).any()
        is_hit = is_hit if calendar is None else is_hit & calendar[0][0]
        if self.kind == "one":
            return AmountHints(
                is_decided=is_hit, is_worthless=(self.level.max() <= corridor.low) & (self.level.ndim == 0)
            )
        # The chance of no touch is in proportion to the distance from a near level.
        gaps = [threshold.clearance(today) for threshold in self._thresholds if self.dates is None]
        condition = sum((safe_ratio(1, gap) for gap in gaps), 0.0)
        if len(gaps) == 2:  # Within a narrow corridor it also falls as exp(−(π × spread / width)² / 2).
            condition += safe_ratio((np.pi * spread) ** 2, (gaps[0] + gaps[1]) ** 3)
        return AmountHints(level_condition=condition, is_decided=is_hit, is_worthless=is_hit)

    @property
    def _thresholds(self) -> list[Threshold]:
        if np.ndim(self.level):
            return [Threshold(self.level[0], -1, self.underlying), Threshold(self.level[1], 1, self.underlying)]
        assert self._today is not None
        is_above = self.level >= self.underlying(column(self._today))[0]
        return [Threshold(self.level, jnp.where(is_above, 1, -1).astype(working_dtype()), self.underlying)]

    def _chances(self, market: Market, look: Any) -> tuple[Array, Array]:
        """Of no hit since the last grid point, and of one."""
        bridge, thresholds = market.bridge, self._thresholds
        if look is not None:
            chances = [jnp.where(look[0], threshold.chances(market, look[1]), 0) for threshold in thresholds]
        elif bridge is None:
            chances = [threshold.are_hit(market).astype(market.spots.dtype) for threshold in thresholds]
        elif len(thresholds) == 2 and bridge.skew is None:
            missed, hit = chances_between(*(threshold.bridge(market) for threshold in thresholds))
            return missed[0], hit[0]
        else:
            chances = [threshold.bridge(market).chance_of_zero() for threshold in thresholds]
        hit = any_of(jnp.concatenate(chances))
        return 1 - hit, hit
