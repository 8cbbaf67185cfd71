"""A scheme and a payoff on one time grid, as a fold over Gaussian noise."""

import functools
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.integrand import ErrorHints, Hedgeable
from jaxmc.core.noise import Blocks, NoiseSource, StoredNoise
from jaxmc.core.numerics import take_rows, working_dtype
from jaxmc.core.programs import host_stage, stage
from jaxmc.finance.bonds import priced
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bandwidth, Market, Shock
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.models.equity import LEAST_SHOCK
from jaxmc.finance.payoffs.base import CashFlows, PresentValue, accrued, settled
from jaxmc.finance.payoffs.traits import Surviving
from jaxmc.finance.recording import cash_flows_on, record_market
from jaxmc.finance.scheme import ConditionallyGaussian, Jumping, Scheme


class PathState(NamedTuple):
    model: Any
    memory: Any
    """The payoff's."""
    paid: PresentValue | None
    """All that has fallen due so far."""


class ContinuousForm(NamedTuple):
    payoff: Surviving
    calendar: Any


class Layout(NamedTuple):
    """What a step's program must know of the grid. It is coarse, so that most grids share it.

    Attributes:
        moves: the drivers that the scheme takes. Any others are the payoff's.
        hidden_factors: as in `GridPlan`.
        is_padded: likewise.
        has_unseen_steps: whether the payoff may not look at the end of some.
        may_look_today: whether a date may be today, as only one in a list can.
        bridge_steps: as `Bridge.steps`.
    """

    moves: int
    hidden_factors: int
    is_padded: bool
    has_unseen_steps: bool
    may_look_today: bool
    bridge_steps: int


class Paths(Hedgeable):
    """A row of the schedule is an interval, and the row of the payoff's calendar for the point that ends it.

    Attributes:
        edges: the intervals that end today and at the maturity.
        first_date: the first after today, of the payoff or of the model. Passing time shortens the steps before it.
        continuous_form: of the payoff, if it has one under this scheme.
        jump_waves: those from which the scheme can take its jumps, if it has any.
        is_rearranged: whether it does.
        cut_type: that in which a surviving payoff computes its chances.
    """

    model: Dynamics
    scheme: Scheme
    payoff: CashFlows
    calendar: Any
    intervals: Interval
    edges: tuple[Interval, Interval]
    hints: ErrorHints
    first_date: Float[Array, ""]
    drivers: int = eqx.field(static=True)
    dates: int = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    bandwidth: Bandwidth | None = None
    continuous_form: ContinuousForm | None = None
    jump_waves: Float[Array, "steps jumps"] | None = None
    is_rearranged: bool = eqx.field(static=True, default=False)
    cut_type: Any = eqx.field(static=True, default=None)

    def under(self, model: Dynamics, scheme: type[Scheme] | None = None, intervals: Interval | None = None) -> Self:
        """With every number that follows from the model, the scheme or the intervals worked out afresh."""
        built, intervals = (scheme or type(self.scheme))(model), self.intervals if intervals is None else intervals
        # The grid's last time may be a listed date that coincides with the maturity but does not move with it.
        maturity = self.payoff.maturity
        discounts = model.discount(jnp.concatenate([intervals.start[:1], intervals.end, maturity[None]]))
        intervals = intervals._replace(discounts=(discounts[:-2], discounts[1:-1]), terms=None)
        closing = Interval.at(maturity, discounts[-1])._replace(dt=intervals.dt[-1])
        edges = Interval.at(intervals.start[0], discounts[0]), closing
        asking = {name: getattr(self, name) for name in ("payoff", "calendar", "continuous_form")}
        return replaced(
            self,
            **priced(asking, model.bond_terms, intervals.start[0]),
            model=model,
            scheme=built,
            intervals=intervals._replace(terms=built.terms(model, intervals)),
            edges=edges,
        )

    @property
    def outputs(self) -> tuple[int, ...]:
        return () if self.payoff.strikes is None else self.payoff.strikes.shape

    @property
    def durations(self) -> Float[Array, " steps"]:
        return self.intervals.dt

    @property
    def schedule(self) -> tuple[Interval, Any]:
        return self.intervals, take_rows(self.calendar, slice(1, None))

    @property
    def periods(self) -> int:
        return min(self.dates, len(self.durations))

    @property
    def ends_period(self) -> Bool[Array, " steps"]:
        return self.intervals.is_date

    @property
    def today(self) -> Market:
        """On one path."""
        return self.scheme.market(self.scheme.start(1), self.edges[0])

    def stripped(self) -> Self:
        calendar = jax.tree.map(lambda rows: rows[np.array([0, -1])], self.calendar)
        unread = dict.fromkeys(("model", "intervals", "hints", "first_date", "continuous_form", "jump_waves"))
        return replaced(self, **unread, payoff=self.payoff.stripped(), calendar=calendar, dates=0, is_rearranged=False)

    def continuous(self) -> Self:
        """With the payoff in its continuous form, if it has one."""
        if self.continuous_form is None:
            return self
        return replaced(self, continuous_form=None, cut_type=working_dtype(), **self.continuous_form._asdict())

    @host_stage
    def has_wide_shocks(self) -> Any:
        """As the scheme says, unless a date comes just after a cash dividend, where a step must begin."""
        assert isinstance(self.scheme, ConditionallyGaussian)
        intervals, are_wide = self.intervals, self.scheme.has_wide_shocks(self.model, self.intervals)
        if intervals.drops is None:
            return are_wide
        next_look = lax.cummin(jnp.where(intervals.is_seen, intervals.end, intervals.end[-1]), reverse=True)
        is_brief = (next_look - intervals.start) * self.periods < LEAST_SHOCK**2 * intervals.dt.sum()
        return are_wide & ~(intervals.drops.any(axis=1) & is_brief).any()

    def rearranged(self) -> Self:
        """With the scheme's jumps taken from few coordinates, if it can."""
        return replaced(self, is_rearranged=self.jump_waves is not None)

    def equivalent_form(self, dtype: Any = None) -> Self | None:
        if self.continuous_form is None and (self.is_rearranged or self.jump_waves is None):
            return None
        return replaced(self.continuous().rearranged(), cut_type=np.dtype(dtype or working_dtype()))

    @property
    def equivalent_form_converges(self) -> bool:
        return isinstance(self.scheme, ConditionallyGaussian) and self.scheme.shock_spans_period

    @property
    def expected_jumps(self) -> Array | None:
        """As in `PathLaw`."""
        return self.scheme.expected_jumps(self.intervals.terms)

    def arranged(self, noise: NoiseSource) -> NoiseSource:
        if not self.is_rearranged:
            return noise
        assert isinstance(self.scheme, Jumping)
        assert self.jump_waves is not None
        return _rearranged(self.scheme, self.intervals.terms, self.jump_waves, noise)

    def seeded(self, words: Array) -> Self:
        return self if self.bandwidth is None else replaced(self, bandwidth=self.bandwidth._replace(seeds=words))

    def in_stages(self, noise: Blocks) -> Float[Array, "*outputs paths"]:
        # A GPU's thread keeps its path in registers, where a record would go through memory.
        if self.feeds_back or self.shape[0] == 1 or not (self.durations.any() and hardware.on_cpu()):
            return super().in_stages(noise)
        return cash_flows_on(self, record_market(self, noise))

    @property
    def feeds_back(self) -> bool:
        """Whether the payoff needs more of a step than the market at its end, so that the two must be one program."""
        needs_more = isinstance(self.payoff, Surviving) or self.payoff.monitors.levels > 0 or self.payoff.reads_factors
        return needs_more or self.bandwidth is not None

    def start(self, paths: int) -> PathState:
        state, today = self.scheme.start(paths), take_rows(self.calendar, 0)
        market = self._market(state, self.edges[0])
        memory, paid = self.payoff.start(market), None
        if isinstance(self.payoff, Surviving):
            paid = jnp.zeros_like(market.spots[0])
            if self.layout.may_look_today:
                memory, paid, _ = self.payoff.survive(memory, market, Shock.today(market), today)
        memory, due = self.payoff.observe(memory, market, today)
        return PathState(state, memory, accrued(paid, due))

    def step(self, state: PathState, row: Any, noise: Float[Array, "drivers paths"]) -> PathState:
        stepped = functools.partial(self._stepped, state, row, noise)
        if not (hardware.on_cpu() and self.layout.is_padded):
            return stepped()
        # For a derivative, repeating a step is several times as fast as keeping all that was in its branch.
        return jax.checkpoint(lambda: lax.cond(row[0].dt > 0, stepped, lambda: state), prevent_cse=False)()

    def _stepped(self, state: PathState, row: Any, noise: Float[Array, "drivers paths"]) -> PathState:
        (interval, today), scheme, count = row, self.scheme, self.layout.moves
        moves, spare = (noise, None) if count == len(noise) else jnp.split(noise, [count])
        before = scheme.ex_dividend(state.model, interval)
        state = state._replace(model=scheme.step(before, interval, moves))
        if isinstance(self.payoff, Surviving):
            return self._survived(before, state, row, moves)
        market = self._market(state.model, interval)
        if self.payoff.monitors.levels:
            bridge = scheme.bridge(before, state.model, interval, moves)
            market = market._replace(
                bridge=bridge._replace(noise=spare, steps=bridge.steps or self.layout.bridge_steps)
            )
        return self._observed(state, market, today)

    def _observed(self, state: PathState, market: Market, today: Any) -> PathState:
        memory, due = self.payoff.observe(state.memory, market, today)
        return PathState(state.model, memory, accrued(state.paid, due))

    def _survived(self, before: Any, plain: PathState, row: Any, noise: Array) -> PathState:
        """The state after a `plain` step, redrawn given that the contract survives it."""
        scheme, payoff, (interval, today) = self.scheme, self.payoff, row
        assert isinstance(scheme, ConditionallyGaussian)
        assert isinstance(payoff, Surviving)

        def redrawn() -> PathState:
            after = hardware.stored(plain.model)
            shock, moved = scheme.shock(before, after, interval, noise)
            rounded = shock._replace(normal=hardware.stored(shock.normal.astype(self.cut_type)))
            memory, due, normal = payoff.survive(plain.memory, self._market(after, interval), rounded, today)
            state = PathState(
                moved(jnp.where(interval.is_seen, normal, shock.normal)), memory, accrued(plain.paid, due)
            )
            return self._observed(state, self._market(state.model, interval), today)

        # For a derivative through a `scan`, repeating this is several times as fast as keeping all that was in it.
        redrawn = redrawn if self.intervals is None else jax.checkpoint(redrawn, prevent_cse=False)
        return (
            lax.cond(interval.is_seen, redrawn, lambda: plain)
            if hardware.on_cpu() and self.layout.has_unseen_steps
            else redrawn()
        )

    def finish(self, state: PathState) -> Float[Array, "*outputs paths"]:
        return settled(
            self.payoff, state.memory, state.paid, self.final_market(state.model), take_rows(self.calendar, -1)
        )

    def final_market(self, model_state: Any) -> Market:
        return self._market(model_state, self.edges[1])

    def _market(self, model_state: Any, interval: Interval) -> Market:
        return self.scheme.market(model_state, interval)._replace(bandwidth=self.bandwidth)

    def features(self, state: PathState, row: Any) -> Float[Array, "features paths"]:
        """The spots, and then any hidden factors. The spots have the right law only at the payoff's dates."""
        market = self.scheme.market(state.model, self.edges[0] if row is None else row[0])
        return self._with_factors(market.spots, market)

    def _with_factors(self, rows: Array, market: Market) -> Array:
        return jnp.concatenate([rows, cast(Array, market.factors)]) if self.layout.hidden_factors else rows

    @host_stage
    def hedgeable(self) -> Self:
        """The scheme is told that every step is seen."""
        return self.under(self.model, None, self.intervals._replace(is_seen=jnp.ones_like(self.intervals.is_seen)))

    @property
    def hedge_shape(self) -> tuple[int, int] | None:
        return self.model.assets + self.layout.hidden_factors, self.layout.moves

    def factors(self, state: PathState, row: Any) -> Float[Array, "factors paths"]:
        market = self.scheme.market(state.model, row[0].previous)
        return self._with_factors(market.coordinates, market)

    def innovations(self, before: PathState, after: PathState, row: Any, noise: Array) -> Array:
        return self.scheme.innovations(before.model, after.model, row[0], noise[: self.layout.moves])


@stage
def _rearranged(scheme: Jumping, terms: Any, waves: Array, noise: NoiseSource) -> NoiseSource:
    table = noise.whole().astype(waves.dtype).reshape(len(waves), -1, noise.paths)
    table = scheme.rearranged(table, terms, waves).reshape(noise.dim, -1)
    return Blocks.of(table, noise.block) if isinstance(noise, Blocks) else StoredNoise(table)
