"""A model's paths on one grid, kept so that any contract can read them."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.folding import StepTable
from jaxmc.core.numerics import row_of, safe_ratio, safe_sqrt, take_rows, working_dtype
from jaxmc.core.programs import stage
from jaxmc.finance.grid import Grid
from jaxmc.finance.interval import Interval
from jaxmc.finance.models.base import column
from jaxmc.finance.models.curves import Curve
from jaxmc.finance.models.equity import Diffusion, EquityModel
from jaxmc.finance.models.refitted_vol import RefittedLocalVol
from jaxmc.finance.shared.grids import Level, scheme_for
from jaxmc.finance.shared.loops import looped


class GreekBump(NamedTuple):
    """The moves that define the Greeks. They are data, so a price and all its Greeks share their programs.

    Attributes:
        elapsed: the time that has passed, out of the steps before `until`.
    """

    spot: Any
    vol: Any
    rate: Any
    elapsed: Any
    until: Any

    @classmethod
    def none(cls, model: EquityModel) -> Self:
        zero = np.zeros((), working_dtype())
        return cls(np.zeros(model.spot.shape, zero.dtype), *model.zero_bumps, zero, zero)

    def applied(self, model: EquityModel, grid: Grid, maturity: Array) -> tuple[EquityModel, Any, Interval]:
        """The moved model, its scheme, and the steps of the grid with their terms."""
        model = replaced(model.bumped(self.vol, self.rate), spot=model.spot + self.spot)
        model = model.refitted(self.elapsed) if isinstance(model, RefittedLocalVol) else model
        scheme, cash, everywhere = scheme_for(model)(model), model.cash_dividends, np.ones(len(grid.times), bool)
        intervals = Interval.between(grid.times, everywhere, everywhere)  # pyright: ignore[reportArgumentType]
        intervals = intervals.after(self.elapsed, self.until)._replace(drops=cash and cash.drops(grid, maturity))
        discounts = model.discount(intervals.start), model.discount(intervals.end)
        return model, scheme, intervals._replace(discounts=discounts, terms=scheme.terms(model, intervals))


class PathRecord(NamedTuple):
    """Within a step, the log-returns are a Brownian bridge with constant volatilities.

    Attributes:
        ends: the log-returns after each step.
        loadings: as in `Diffusion`.
        skew: as in `Bridge`, for a year.
        today: the time from which `rate` discounts.
    """

    ends: Float[Array, "steps assets paths"]
    vols: Float[Array, "steps assets paths"]
    origins: Float[Array, "#assets 1"]
    loadings: Float[Array, "assets drivers"]
    skew: Float[Array, ""] | None
    rate: Curve
    today: Float[Array, ""]


@stage
def recorded(
    model: EquityModel, bump: GreekBump, level: Level, motions: Float[Array, "points drivers paths"]
) -> PathRecord:
    """`motions` are independent Brownian motions on the finest grid."""
    model, scheme, intervals = bump.applied(model, Grid(level.times, None), level.times[-1])
    assert isinstance(scheme, Diffusion)
    schedule, units = StepTable.of(intervals, len(intervals.dt)), safe_ratio(1, safe_sqrt(jnp.diff(level.times)))

    def step(index: Array, state: Any, scheme: Diffusion, rows: Any) -> tuple[Any, Any]:
        interval, unit = layout.unpacked(rows[0][0]), row_of(units, index)
        start, end = (row_of(motions, row_of(level.points, point)) for point in (index, index + 1))
        before, normals = scheme.ex_dividend(state, interval), (end - start) * unit
        normals = hardware.stored(normals) if len(normals) > 1 else normals
        after = scheme.step(before, interval, normals)
        ends, variances = scheme.log_returns(after), scheme.bridge(before, after, interval, normals).variances
        return after, (ends, jnp.broadcast_to(safe_sqrt(variances) * unit, ends.shape))

    layout, start = replaced(schedule, table=None), scheme.start(motions.shape[-1])
    places = [[np.arange(len(units), dtype=np.int32)]]
    _, (ends, vols) = looped(step, level.steps, start, scheme, [schedule.table], places)  # pyright: ignore[reportArgumentType]
    first = take_rows(intervals, 0)
    skew = scheme.bridge(start, start, first, motions[0]).skew
    skew = None if skew is None else skew / first.dt
    return PathRecord(ends, vols, column(scheme.spot), scheme.loadings(), skew, model.rate, bump.elapsed)


@stage
def pulled_back_to_model(model: EquityModel, level: Level, motions: Array, in_record: PathRecord) -> EquityModel:
    """From the derivatives of a number in a `PathRecord`, to those in the model's numbers."""
    bump = jax.tree.map(jnp.asarray, GreekBump.none(model))
    return eqx.filter_vjp(lambda model: recorded(model, bump, level, motions), model)[1](in_record)[0]
