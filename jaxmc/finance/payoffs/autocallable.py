"""The autocallable note."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import (
    Check,
    Numbers,
    as_flag,
    as_numbers,
    finite,
    inspectable,
    non_negative,
    refuse,
    replaced,
    require_rank,
    unchecked,
)
from jaxmc.core.errors import ArgumentError
from jaxmc.core.numerics import take_rows
from jaxmc.core.tracing import is_traced
from jaxmc.finance.grid import Dates, Grid, first_date
from jaxmc.finance.market import Bandwidth, Market, Shock
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.payoffs.base import AT_MATURITY, AmountHints, CashFlows, Outset, PresentValue, scalar_checks
from jaxmc.finance.payoffs.crossing.band import Band, chances_around
from jaxmc.finance.payoffs.crossing.threshold import Look, Threshold, first_hits, looks, looks_for_first_hit
from jaxmc.finance.payoffs.life.history import ContractHistory, Past, dates_of, has_expired
from jaxmc.finance.payoffs.life.remainder import for_model, remainder_of, with_changes
from jaxmc.finance.payoffs.life.replay import Life, replay_autocallable
from jaxmc.finance.payoffs.traits import Conditionable, Instalments, Smoothable, Surviving
from jaxmc.finance.payoffs.underlyings import (
    Underlying,
    WorstOf,
    as_reference,
    as_underlying,
    reference_checks,
    require_prices,
)

_Row = Float[Array, " paths"]


class _NoteMemory(NamedTuple):
    """On a plain path each chance is 0 or 1."""

    alive: _Row
    """The chance that the note has not been called."""
    protected: _Row | None
    """The chance that it has been neither called nor knocked in."""
    owed: _Row | None
    """The coupons missed, times `alive`."""
    reached: Float[Array, "1 paths"] | None = None
    """For `first_hits`, when a knock-in on several dates is smoothed."""


class _NoteDay(NamedTuple):
    call: Look
    knock_in: Look
    coupon: Array
    """0 away from the dates."""
    trigger: Array
    coupon_level: Array
    delay: Array | None
    """The factor on what falls due."""


class Autocallable(CashFlows, Smoothable, Conditionable, Instalments):
    """A note that pays coupons, ends early once its assets have risen, and bears their loss if they fall far.

    Let w be `on` of the performances spot / reference. On each date, if the note is still alive, it pays
    coupon × notional if w ≥ coupon_level; and if w ≥ trigger it repays the notional and ends. At maturity, never
    called, it repays the notional, or notional × min(w, 1) if w < knock_in on any of `knock_in_dates`.

    Args:
        maturity: in years.
        dates: a count n, for the times T/n, 2T/n … T, or increasing times from 0 to the maturity.
        coupon: paid on a date, as a fraction of the notional: a number, or one per date.
        trigger: a number, or one per date. Like the other levels, it is a fraction of `reference` (1.0, not 100).
        coupon_level: a number, or one per date; by default the trigger.
        knock_in: None if the notional is always repaid.
        knock_in_dates: in the form of `dates`; by default the maturity alone.
        memory: whether a coupon that is paid brings those that were missed with it.
        reference: the spots at the start of the contract: by default today's. Greeks hold it fixed.
        notional: the amount of the note.
        on: how several performances become w: by default `WorstOf()`.
        missed_coupons: how many coupons a note with memory has missed so far, each as large as the next is.
        knocked_in: whether the knock-in has been hit already.
        past: a dict from past times to the spots then, for a contract that has begun. Listed dates may then be
            negative, and the state is worked out from those fixings.
        start: the time at which it was struck. The fixing then is the default `reference`.

    Example:
        >>> import jax, jaxmc as mc
        >>> note = mc.Autocallable(maturity=3.0, dates=12, coupon=0.02, coupon_level=0.7, knock_in=0.6)
        >>> f"{mc.price(mc.BlackScholes(100.0, 0.25, 0.03, 0.01), note, key=jax.random.key(0)).value:.1f}"
        '99.4'
    """

    maturity: Float[Array, ""]
    dates: Dates
    coupon: Float[Array, "*dates"]
    trigger: Float[Array, "*dates"]
    coupon_level: Float[Array, "*dates"] | None
    knock_in: Float[Array, ""] | None
    knock_in_dates: Dates | None
    memory: bool = eqx.field(static=True)
    reference: Float[Array, "*assets"] | None
    notional: Float[Array, ""]
    on: Underlying
    missed_coupons: Float[Array, ""]
    knocked_in: Float[Array, ""]
    """1 or 0, so that it can change without recompiling."""
    _history: ContractHistory | None = eqx.field(repr=False)
    _delays: Float[Array, " dates"] | None = eqx.field(init=False, repr=False)
    """A factor on each date's payments. A book discounts by it over a lag that differs from the maturity's."""

    def __init__(
        self,
        maturity: Numbers,
        dates: Numbers,
        coupon: Numbers,
        trigger: Numbers = 1.0,
        coupon_level: Numbers | None = None,
        knock_in: Numbers | None = None,
        knock_in_dates: Numbers | None = None,
        memory: bool = False,
        reference: Numbers | None = None,
        notional: Numbers = 100.0,
        on: Underlying | None = None,
        missed_coupons: Numbers = 0,
        knocked_in: Any = False,
        *,
        past: Past | None = None,
        start: float | None = None,
        _history: ContractHistory | None = None,
    ) -> None:
        self.maturity = as_numbers("maturity", maturity)
        self._history = history = ContractHistory.of(past, start, self.maturity, _history)
        self.dates = dates_of("dates", dates, self.maturity, history)
        self.coupon, self.trigger = as_numbers("coupon", coupon, 0, 1), as_numbers("trigger", trigger, 0, 1)
        self.coupon_level = None if coupon_level is None else as_numbers("coupon_level", coupon_level, 0, 1)
        self.knock_in = None if knock_in is None else as_numbers("knock_in", knock_in)
        self.knock_in_dates = (
            None if knock_in_dates is None else dates_of("knock_in_dates", knock_in_dates, self.maturity, history)
        )
        self.memory, self.reference = as_flag("memory", memory), as_reference(reference)
        self.notional, self.on = as_numbers("notional", notional), as_underlying(on) or WorstOf(None)
        self.missed_coupons, self._delays = as_numbers("missed_coupons", missed_coupons), None
        is_array = eqx.is_inexact_array(knocked_in) or is_traced(knocked_in)  # As `dataclasses.replace` passes it.
        is_hit = knocked_in if is_array else as_flag("knocked_in", knocked_in)
        self.knocked_in = as_numbers("knocked_in", (jnp if is_traced(is_hit) else np).where(is_hit, 1.0, 0.0))

    def checks(self) -> Iterator[Check]:
        if has_expired(self._history):
            return
        yield from scalar_checks(
            self.maturity, notional=self.notional, knock_in=self.knock_in, missed_coupons=self.missed_coupons
        )
        yield from self.dates.checks(self.maturity)
        for name in ("coupon", "trigger", "coupon_level"):
            if (values := getattr(self, name)) is not None:
                require_rank(name, values, 0, 1)
                if np.shape(values) not in ((), (len(self.dates),)):
                    refuse(name, f"a number, or one for each of {len(self.dates)} dates", np.shape(values))
                yield (finite if name == "coupon" else non_negative)(name, values)
        _, missed, knocked_in = inspectable(self.missed_coupons, self.knocked_in)
        yield non_negative("missed_coupons", missed)
        if not self.memory:
            yield Check("missed_coupons", "0 for a note without `memory`", missed, missed == 0)
        if self.knock_in is None:
            yield Check("knocked_in", "False for a note without `knock_in`", knocked_in, knocked_in == 0)
        else:
            yield non_negative("knock_in", self.knock_in)
        if self.knock_in_dates is not None:
            if self.knock_in is None:
                raise ArgumentError("knock_in_dates", "need a `knock_in` level", "got none")
            yield from self.knock_in_dates.checks(self.maturity)
        yield from reference_checks(self.reference)
        yield from self.on.checks()

    def bind(self, model: Dynamics) -> Any:
        require_prices(self, self.on, model)
        if has_expired(self._history):
            return remainder_of(Life({}, False), self)
        if self._history is not None:
            life = replay_autocallable(for_model(self._history, model), self.on, vars(self))
            return remainder_of(life, with_changes(self, life.changes).bind(model))
        return replaced(self, on=self.on.measured_from(self.reference, model), reference=None)

    @property
    def underlying(self) -> Underlying:
        return self.on

    def schedules(self) -> list[Dates]:
        return [self.dates, self.knock_in_dates or AT_MATURITY, AT_MATURITY]

    def calendar(self, grid: Grid) -> _NoteDay:
        slots, coupon_level = grid.slots(self.dates, self.maturity), self.coupon_level

        def on_grid(values: Array) -> Array:
            return jnp.zeros_like(grid.times).at[slots].set(jnp.broadcast_to(values, slots.shape))

        return _NoteDay(
            looks(grid, self.dates, self.maturity),
            looks_for_first_hit(grid, self.knock_in_dates or AT_MATURITY, self.maturity),
            *map(on_grid, (self.coupon, self.trigger, self.trigger if coupon_level is None else coupon_level)),
            delay=None if self._delays is None else 1 + on_grid(self._delays - 1),
        )

    def start(self, market: Market) -> _NoteMemory:
        ones = jnp.ones_like(market.spots[0])
        protected = None if self.knock_in is None else ones * (1 - self.knocked_in)
        owed = ones * self.missed_coupons * self.coupon.ravel()[0] if self.memory else None
        is_smoothed = self.knock_in_dates is not None and market.bandwidth is not None
        return _NoteMemory(ones, protected, owed, 0 * ones[None] if is_smoothed else None)

    def observe(self, memory: _NoteMemory, market: Market, today: _NoteDay) -> tuple[_NoteMemory, PresentValue | None]:
        alive, protected, owed, reached = memory
        called, earned = (self._reached(level, market, today.call, 0) for level in (today.trigger, today.coupon_level))
        coupons = alive * today.coupon + (0 if owed is None else owed)
        if owed is not None:
            owed = coupons * (1 - jnp.maximum(called, earned))
        if protected is not None:
            escapes, reached = self._escapes(market, today.knock_in, reached)
            protected = protected * jnp.maximum(escapes - called, 0)
        due = self._paid(coupons * earned + alive * called, market, today)
        return _NoteMemory(alive * (1 - called), protected, owed, reached), due

    def settle(self, memory: _NoteMemory, market: Market, today: Any) -> PresentValue:
        alive, protected, *_ = memory
        repaid = alive if protected is None else protected + (alive - protected) * jnp.minimum(self.on(market.spots), 1)
        return self.notional * market.discount * repaid

    def early_dates(self) -> tuple[list[Dates], list[Dates]]:
        return [self.dates], [self.dates]

    def standing(self, memory: _NoteMemory) -> tuple[Any, Any]:
        return memory.alive, 0.0

    def continuous_form(self) -> Surviving | None:
        return unchecked(_SurvivingAutocallable, **vars(self)) if self.on.selects else None

    @property
    def discontinuity(self) -> str | None:
        return "an autocallable jumps at its levels"

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        levels = [(self.trigger, self.dates), (self.coupon_level, self.dates), (self.knock_in, self.knock_in_dates)]
        watched = ((self._at(level.ravel()[0]), dates or AT_MATURITY) for level, dates in levels if level is not None)
        radii = (threshold.smooth_radius(today, unit, side, dates, self.maturity) for threshold, dates in watched)
        # A date that falls today leaves the next one to set the scale.
        return jnp.stack([jnp.sqrt(first_date([self.dates], self.maturity)) * 2, *radii]).min()

    def quiet_time(self, today: Market, unit: Bandwidth) -> Float[Array, ""]:
        watched = self._at(self.knock_in).quiet_time(today, unit, self.knock_in_dates, self.maturity)
        return jnp.minimum(first_date([self.dates], self.maturity), watched)

    def hints(self, outset: Outset) -> AmountHints:
        first = take_rows(outset.calendar, 0)
        return AmountHints(is_decided=first.call[0] & self._at(first.trigger).are_hit(outset.today).all())

    def _paid(self, share: _Row, market: Market, today: _NoteDay) -> PresentValue:
        due = self.notional * market.discount * share
        return due if today.delay is None else due * today.delay

    def _at(self, level: Any) -> Threshold:
        return Threshold(level, 1, self.on)

    def _reached(self, level: Any, market: Market, look: Look, otherwise: int) -> _Row:
        """The chance that w ≥ level, at a point where that is watched."""
        return jnp.where(look[0], self._at(level).chances(market, look[1])[0], otherwise)

    def _escapes(self, market: Market, look: Look, reached: Array | None) -> tuple[_Row, Array | None]:
        """The chance of no knock-in at this point if there has been none; and `_NoteMemory.reached` after it."""
        if reached is None:
            return self._reached(self.knock_in, market, look, 1), None
        chances, reached = first_hits(1 - self._at(self.knock_in).chances(market, look[1]), look, reached)
        return 1 - chances[0], reached


class _SurvivingAutocallable(Autocallable, Surviving):
    """Its paths are never called. A knock-in at maturity alone is integrated out, by a last step that always hits it.

    Two small jumps remain where the terms have them: a knock-in on other dates, and the memory of a coupon that was
    paid without a call.
    """

    def survive(self, memory: _NoteMemory, market: Market, shock: Shock, today: _NoteDay) -> tuple[Any, Array, Array]:
        (alive, protected, owed, reached), is_date = memory, today.call[0]
        level, may_end = jnp.where(is_date, today.trigger, np.inf), is_date
        if self._integrates_knock_in and self.knock_in is not None:
            # At maturity, a note that escapes its knock-in is repaid just as one that is called.
            is_last = today.knock_in[0] & (self.knocked_in == 0)
            level, may_end = jnp.where(is_last, jnp.minimum(level, self.knock_in), level), is_date | is_last
        cut = self._at(jnp.where(may_end, level, 1)).cut(market, shock, may_end)
        normal, lives, repaid = Band(high=cut).draw(shock.normal)
        earned = chances_around(self._at(today.coupon_level).cut(market, shock, is_date))[1]
        coupons = alive * today.coupon + (0 if owed is None else owed)
        due = self._paid(coupons * earned + alive * repaid, market, today)
        if protected is not None:
            protected = 0 * protected if self._integrates_knock_in else protected * lives
        return _NoteMemory(alive * lives, protected, None if owed is None else coupons * lives, reached), due, normal

    def observe(self, memory: _NoteMemory, market: Market, today: _NoteDay) -> tuple[_NoteMemory, None]:
        alive, protected, owed, reached = memory

        def under_trigger(chance: _Row, level: Any, look: Look) -> _Row:
            """The path is known to be so, which a ramp would blur."""
            return jnp.where(today.call[0] & look[0] & (level >= today.trigger), 0, chance)

        if owed is not None:
            earned = self._reached(today.coupon_level, market, today.call, 0)
            owed = owed * (1 - under_trigger(earned, today.coupon_level, today.call))
        if self.knock_in_dates is not None and protected is not None:
            escapes, reached = self._escapes(market, today.knock_in, reached)
            protected = protected * under_trigger(escapes, self.knock_in, today.knock_in)
        return _NoteMemory(alive, protected, owed, reached), None

    @property
    def discontinuity(self) -> str | None:
        if self.knock_in_dates is not None:
            return "an autocallable jumps at a knock-in that is watched on `knock_in_dates`"
        return (
            "an autocallable jumps where it remembers a coupon under its trigger" if self._remembers_coupons else None
        )

    @property
    def _integrates_knock_in(self) -> bool:
        return self.knock_in is not None and self.knock_in_dates is None

    @property
    def _remembers_coupons(self) -> bool:
        return self.memory and self.coupon_level is not None
