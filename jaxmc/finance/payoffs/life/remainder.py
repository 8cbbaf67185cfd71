"""What is left of a contract that has begun, in the form that the engine runs."""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, as_numbers, finite, inspectable, replaced, unchecked
from jaxmc.core.tracing import is_traced
from jaxmc.finance.grid import Dates
from jaxmc.finance.market import Bandwidth, Market, Shock
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.payoffs.base import AmountHints, CashFlows, Outset, PresentValue
from jaxmc.finance.payoffs.life.history import ContractHistory, in_one_library
from jaxmc.finance.payoffs.life.replay import Life
from jaxmc.finance.payoffs.survival import share_of
from jaxmc.finance.payoffs.traits import (
    Conditionable,
    Instalments,
    Smoothable,
    Surviving,
    continuous_form_of,
    instalments,
)
from jaxmc.finance.payoffs.underlyings import Underlying
from jaxmc.finance.payoffs.wrapper import Wrapper


class KnownPayments(CashFlows, Smoothable, Instalments):
    """Pays `now` today, and `owed` at maturity, which for a strip has an entry per strike."""

    maturity: Float[Array, ""]
    now: Float[Array, ""]
    owed: Float[Array, "*strikes"]
    on: Underlying
    """For a barrier around it."""

    def checks(self) -> Iterator[Check]:
        yield finite("past", self.now)
        yield finite("past", self.owed)

    @property
    def underlying(self) -> Underlying:
        return self.on

    @property
    def strikes(self) -> Float[Array, " strikes"] | None:
        return self.owed if np.ndim(self.owed) else None

    def at_strike(self, strike: Float[Array, ""]) -> Self:
        return replaced(self, owed=strike)

    def settle(self, memory: None, market: Market, today: Any) -> PresentValue:
        return jnp.zeros_like(market.spots[0]) + self.now + self.owed * market.discount

    def early_dates(self) -> tuple[list[Dates], list[Dates]]:
        return Dates.of_knots(0 * self.maturity), []

    def standing(self, memory: None) -> tuple[Any, Any]:
        return 1.0, self.now

    def hints(self, outset: Outset) -> AmountHints:
        return AmountHints(is_decided=True, is_worthless=(self.now == 0) & (self.owed == 0))

    def smooth_radius(self, today: Market, unit: Bandwidth, side: int) -> Float[Array, ""]:
        return jnp.sqrt(self.maturity)


class Remainder(Wrapper, Conditionable, Instalments):
    """Pays `share` times `payoff`, beside `now` today and `owed` at maturity. `lacking` is as in `Life`."""

    payoff: CashFlows
    share: Float[Array, ""]
    now: Float[Array, ""]
    owed: Float[Array, ""]
    lacking: Float[Array, ""]

    def checks(self) -> Iterator[Check]:
        _, time, share = inspectable(self.lacking, self.share)
        yield Check("past", "a dict with every fixing that is needed", time, time > 0, "it lacks the time")
        for check in super().checks():  # After a knock-out, the payoff needs no fixings of its own.
            yield check._replace(holds=check.holds | (share == 0)) if check.name == "past" else check

    def observe(self, memory: Any, market: Market, today: Any) -> tuple[Any, PresentValue | None]:
        memory, due = super().observe(memory, market, today)
        return memory, None if due is None else share_of(self.share, due)

    def settle(self, memory: Any, market: Market, today: Any) -> PresentValue:
        return share_of(self.share, super().settle(memory, market, today)) + self.now + self.owed * market.discount

    def hints(self, outset: Outset) -> AmountHints:
        inner, is_over = super().hints(outset), self.share == 0
        is_worthless = (inner.is_worthless | is_over) & (self.now == 0) & (self.owed == 0)
        return replaced(inner, is_decided=inner.is_decided | inner.is_worthless | is_over, is_worthless=is_worthless)

    def early_dates(self) -> tuple[list[Dates], list[Dates]]:
        paying, ending = instalments(self.payoff).early_dates()
        return [*paying, *Dates.of_knots(0 * self.maturity)], [*ending, *Dates.of_knots(0 * self.maturity)]

    def standing(self, memory: Any) -> tuple[Any, Any]:
        alive, paid = instalments(self.payoff).standing(memory)
        return self.share * alive + (1 - self.share) * jnp.where(self.owed == 0, 0, 1.0), self.share * paid + self.now

    def continuous_form(self) -> Surviving | None:
        form = continuous_form_of(self.payoff)
        return None if form is None else unchecked(_SurvivingRemainder, **vars(self) | {"payoff": form})


class _SurvivingRemainder(Remainder, Surviving):
    def survive(self, memory: Any, market: Market, shock: Shock, today: Any) -> tuple[Any, Array, Array]:
        assert isinstance(self.payoff, Surviving)
        memory, due, normal = self.payoff.survive(memory, market, shock, today)
        return memory, self.share * due, normal


def for_model(history: ContractHistory, model: Dynamics) -> ContractHistory:
    """Raises unless it has a spot for each asset."""
    history.fixings.require_assets(model.assets)
    if history.fixings.times:
        return history
    return replaced(history, fixings=replaced(history.fixings, spots=np.zeros((0, model.assets))))


def with_changes(contract: Any, changes: dict[str, Any]) -> Any:
    """The contract as it would be written today, with no history, so that it runs the programs of any other."""
    fields = {name: _as_field(value) for name, value in changes.items() if name in vars(contract)}
    return replaced(contract, **fields, _history=None)


def has_ended(life: Life) -> bool:
    """Whether it is known, even under `jit`, that nothing is left to simulate."""
    return not is_traced(life.is_alive) and not life.is_alive


def remainder_of(life: Life, rest: CashFlows) -> CashFlows:
    """`rest` is the contract with its changes, bound to the model unless it `has_ended`."""
    now = _as_field(sum((amount for time, amount in life.paid if time == 0), 0.0))
    if has_ended(life):
        xp, maturity, owed = in_one_library(rest.maturity, life.owed)
        owed = _as_field(xp.broadcast_to(owed, () if rest.strikes is None else rest.strikes.shape))
        rest = unchecked(KnownPayments, maturity=xp.maximum(maturity, 0.0), now=now, owed=owed, on=rest.underlying)
        life, now = Life({}, lacking=life.lacking), _as_field(0.0)
    if not is_traced((life.is_alive, now, life.owed, life.lacking)) and not (now or life.owed):
        return rest
    share, owed, lacking = map(_as_field, (life.is_alive, life.owed, life.lacking))
    return unchecked(Remainder, payoff=rest, share=share, now=now, owed=owed, lacking=lacking)


def _as_field(value: Any) -> Any:
    if value is None or isinstance(value, Dates):
        return value
    _, value = in_one_library(value)
    return as_numbers("past", value.astype(float) if value.dtype == bool else value, 0, 1)
