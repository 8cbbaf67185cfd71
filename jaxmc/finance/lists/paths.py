"""The values of several contracts on the same paths. The model is stepped once, and each contract reads the record."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmc.core.integrand import ErrorHints, Integrand
from jaxmc.core.noise import Blocks, NoiseSource, StoredNoise
from jaxmc.core.numerics import take_rows
from jaxmc.core.programs import stage
from jaxmc.finance.bonds import priced
from jaxmc.finance.grid import Grid, count_below
from jaxmc.finance.lists.members import MemberPricing
from jaxmc.finance.market import Market
from jaxmc.finance.paths import Paths
from jaxmc.finance.payoffs.base import CashFlows, accrued, settled
from jaxmc.finance.recording import markets_at, origins_of, restored


class RecordReader(NamedTuple):
    """A contract that needs only the market at its own dates.

    Attributes:
        calendar: its rows for today, for each date, and then for repeats of the maturity.
        rows: those of the record that it is shown with them.
    """

    payoff: CashFlows
    calendar: Any
    rows: Int[Array, " dates"]

    @classmethod
    def of(cls, member: MemberPricing, grid: Grid, recorded: Int[Array, " n"], dates: int) -> Self:
        """Padded to that many `dates`, on a record of those grid points."""
        points, spare = member.points_on(grid)[0], len(grid.times)
        is_new = jnp.append(True, points[1:] > points[:-1])
        own = jnp.sort(jnp.pad(jnp.where(is_new, points, spare), (0, dates + 1 - len(points)), constant_values=spare))
        # No date falls on a repeat of the grid's last time.
        calendar = member.payoff.calendar(Grid(jnp.append(grid.times, grid.times[-1]), None))
        payoff, calendar = priced((member.payoff.stripped(), take_rows(calendar, own)), member.model.bond_terms, 0)
        return cls(payoff, calendar, count_below(recorded, jnp.minimum(own, points[-1])))

    def value(self, markets: Market, origins: Array | None) -> Float[Array, " paths"]:
        def observe(carry: tuple[Any, Any], date: tuple[Array, Any]) -> tuple[tuple[Any, Any], None]:
            memory, due = self.payoff.observe(carry[0], restored(markets, date[0], origins), date[1])
            return (memory, accrued(carry[1], due)), None

        dates = self.rows, self.calendar
        start, _ = observe((self.payoff.start(restored(markets, 0, origins)), None), take_rows(dates, 0))
        end, _ = lax.scan(observe, start, take_rows(dates, slice(1, None)))
        return settled(self.payoff, *end, restored(markets, self.rows[-1], origins), take_rows(self.calendar, -1))


class ListPaths(Integrand):
    """As a fold it is the model alone, which is all that a `Drift` follows.

    Attributes:
        shared: the envelope's paths.
        recorded: today's grid point, and those of the envelope's dates.
        readers: stacks of `RecordReader`.
        folds: stacks of the `Paths` of contracts that need more of a step, and so repeat it on the same noise.
    """

    shared: Paths
    recorded: Int[Array, " n"]
    readers: list[Any]
    folds: list[Any]
    order: Int[Array, " outputs"]
    hints: ErrorHints

    @property
    def outputs(self) -> tuple[int, ...]:
        return self.order.shape

    @property
    def drivers(self) -> int:
        return self.shared.drivers

    @property
    def durations(self) -> Float[Array, " steps"]:
        return self.shared.durations

    @property
    def schedule(self) -> Any:
        return self.shared.schedule

    def start(self, paths: int) -> Any:
        return self.shared.start(paths)

    def step(self, state: Any, row: Any, noise: Array) -> Any:
        return self.shared.step(state, row, noise)

    def finish(self, state: Any) -> Array:
        raise NotImplementedError

    def features(self, state: Any, row: Any) -> Array:
        return self.shared.features(state, row)

    def __call__(self, noise: Float[Array, "rows paths"] | NoiseSource) -> Float[Array, "outputs paths"]:
        """An array may have more rows than are needed."""
        source = noise.shared() if isinstance(noise, NoiseSource) else StoredNoise(noise[: self.dim])
        values: list[Any] = []
        if self.readers:
            markets, origins = markets_at(self.shared, source, self.recorded), origins_of(self.shared.scheme)
            values += [_read(readers, markets, origins) for readers in self.readers]
        for folds in self.folds:
            if isinstance(source, Blocks):
                values += [take_rows(folds, index)(source) for index in range(len(folds.first_date))]
            else:
                values.append(lax.map(lambda paths: paths(source), folds))
        return _ordered(values, self.order)


@stage
def _read(readers: RecordReader, markets: Market, origins: Array | None) -> Float[Array, "contracts paths"]:
    return lax.map(lambda reader: reader.value(markets, origins), readers)


@stage
def _ordered(values: list[Array], order: Array) -> Array:
    return jnp.vstack(values)[order]
