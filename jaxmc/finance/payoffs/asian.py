"""Options on an average."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Numbers, as_choice, as_numbers, enforce, finite, positive, replaced
from jaxmc.core.elementary import exp, log
from jaxmc.core.errors import ArgumentError
from jaxmc.core.numerics import geometric_mean
from jaxmc.finance.grid import Dates, Grid
from jaxmc.finance.market import Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.payoffs.base import AT_MATURITY, Corridor, PresentValue, intrinsic
from jaxmc.finance.payoffs.life.history import ContractHistory, Past, dates_of, has_expired, is_history
from jaxmc.finance.payoffs.life.remainder import for_model, remainder_of, with_changes
from jaxmc.finance.payoffs.life.replay import Life, replay_asian
from jaxmc.finance.payoffs.option import Option, option_inputs
from jaxmc.finance.payoffs.underlyings import Underlying


class Asian(Option):
    """A call or put on the average A of S over the fixings, paid at maturity.

    Args:
        strike: a call pays (A − strike)₊. With None the strike floats, and a call pays (S − A)₊ at maturity.
            A list is a strip, as in `European`.
        fixings: a count n, for the times T/n, 2T/n … T, or increasing times from 0 to the maturity.
        average: "arithmetic" or "geometric".
        past: the values of the fixings that have already been made. They count in the average beside `fixings`,
            which may then be empty. Or a dict from past times to the spots then, from which any negative `fixings`
            are read.
        past_count: with `past_average`, the same in short: how many there were, and their mean. `past` overrides both.
        start: the past time from which a count of `fixings` runs.

    The other arguments are those of `European`.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.BlackScholes(100.0, 0.2, 0.05)
        >>> payoff = mc.Asian(strike=100.0, maturity=1.0, fixings=12)
        >>> f"{mc.price(model, payoff, key=jax.random.key(0), method=mc.Sobol()).value:.2f}"
        '6.16'
    """

    strike: Float[Array, "*strikes"] | None
    maturity: Float[Array, ""]
    fixings: Dates
    kind: str = eqx.field(static=True)
    on: Underlying | None
    average: str = eqx.field(static=True)
    past_count: Float[Array, ""] | None
    past_average: Float[Array, ""] | None
    _past_kind: str | None = eqx.field(static=True, repr=False)
    """The `average` by which `past` was summed up, which `dataclasses.replace` must not change alone."""
    _sign: Float[Array, ""] | None = eqx.field(init=False, repr=False)
    _history: ContractHistory | None = eqx.field(repr=False)

    def __init__(
        self,
        strike: Numbers | None,
        maturity: Numbers,
        fixings: Numbers,
        kind: str = "call",
        on: Underlying | None = None,
        average: str = "arithmetic",
        past: Numbers | Past | None = None,
        *,
        past_count: Numbers | None = None,
        past_average: Numbers | None = None,
        start: float | None = None,
        _past_kind: str | None = None,
        _history: ContractHistory | None = None,
    ) -> None:
        self.strike = None if strike is None else as_numbers("strike", strike, *self.strike_ranks)
        self.maturity, self.kind, self.on, self._sign = option_inputs(maturity, kind, on)
        self._history = ContractHistory.of(past if is_history(past) else None, start, self.maturity, _history)
        past = None if is_history(past) else past
        has_past = past is not None and not _is_empty(past)
        is_seasoned = has_past or past_count is not None
        is_fixed = is_seasoned and _is_empty(fixings)
        self.fixings = Dates.none("fixings") if is_fixed else dates_of("fixings", fixings, self.maturity, self._history)
        self.average = as_choice("average", average, "arithmetic", "geometric")
        self.past_count = self.past_average = None
        self._past_kind = self.average if has_past else _past_kind if past is None else None
        if self._past_kind not in (None, self.average):
            raise ArgumentError("past", f"must be given again to take its {self.average} average")
        if past is None and (past_count is not None or past_average is not None):
            self.past_count = as_numbers("past_count", past_count)
            self.past_average = as_numbers("past_average", past_average)
            enforce([positive("past_count", self.past_count)])
        elif has_past:
            values, geometric = as_numbers("past", past, 1), self.average == "geometric"
            enforce([(positive if geometric else finite)("past", values)])
            self.past_count = as_numbers("past", len(values))
            self.past_average = as_numbers("past", geometric_mean(values) if geometric else values.mean())

    def checks(self) -> Iterator[Check]:
        if has_expired(self._history):
            return
        yield from super().checks()
        yield from self.fixings.checks(self.maturity)
        if self.past_average is not None:
            yield finite("past", self.past_average)

    def bind(self, model: Dynamics) -> Any:
        super().bind(model)
        if self._history is None:
            return self
        if has_expired(self._history):
            return remainder_of(Life({}, False), self)
        life = replay_asian(for_model(self._history, model), self.underlying, vars(self))
        kind = self.average if "past" in life.changes else self._past_kind
        return remainder_of(life, replaced(with_changes(self, life.changes), _past_kind=kind))

    def schedules(self) -> list[Dates]:
        return [AT_MATURITY, self.fixings]

    def calendar(self, grid: Grid) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
        """The fixings on each point, and in all."""
        marks = grid.marks(self.fixings, self.maturity)
        return marks, jnp.full_like(marks, marks.sum())

    def start(self, market: Market) -> tuple[Array, Array]:
        # Summing departures from today's value, not the values, loses fewer digits over many fixings.
        origin = self._term(market)
        return origin[0], jnp.zeros_like(origin)

    def observe(self, memory: tuple[Array, Array], market: Market, today: Any) -> tuple[Any, None]:
        (origin, total), fixings = memory, today[0]
        return (origin, total + jnp.where(fixings > 0, fixings * (self._term(market) - origin), 0)), None

    def settle(self, memory: tuple[Array, Array], market: Market, today: Any) -> PresentValue:
        (origin, total), count = memory, today[1]
        if self.past_count is not None and self.past_average is not None:
            past = log(self.past_average) if self.average == "geometric" else self.past_average
            total, count = total + self.past_count * (past - origin), count + self.past_count
        mean = origin + total / count
        average = exp(mean) if self.average == "geometric" else mean
        if self.strike is None:
            return market.discount * intrinsic(self.sign, self.underlying(market.spots), average)
        return market.discount * intrinsic(self.sign, average, self.strike)

    @property
    def _smoothing_time(self) -> Float[Array, ""]:
        # The variance of an average is at least half of that at its mean time.
        mean = self.fixings.mean(self.maturity)
        return jnp.where(jnp.isnan(mean), self.maturity, mean / 2)

    def _range(self, calendar: Any, corridor: Corridor) -> tuple[Any, Any]:
        if self.past_count is None or self.past_average is None:
            return corridor.low, corridor.high
        share, past = calendar[0].sum() / (calendar[0].sum() + self.past_count), self.past_average

        def average(bound: Any) -> Array:
            is_geometric = self.average == "geometric"
            mixed = (
                jnp.maximum(bound, 0) ** share * past ** (1 - share) if is_geometric else past + share * (bound - past)
            )
            return jnp.where(share > 0, mixed, past)

        return average(corridor.low), average(corridor.high)

    def _term(self, market: Market) -> Array:
        underlying = self.underlying(market.spots)
        return log(underlying) if self.average == "geometric" else underlying


def _is_empty(values: Any) -> bool:
    return not isinstance(values, Dates) and hasattr(values, "__len__") and np.shape(values) == (0,)
