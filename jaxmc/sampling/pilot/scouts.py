"""Paths drawn far wider than any run's, which show where a rare large payoff may hide.

In many coordinates the weights of such paths say nothing, but their counts do. If a share p of the paths that are s
times as wide land in a half-space, it lies s Φ⁻¹(1 − p) from the origin, and so has the chance Φ(s Φ⁻¹(p)). This is
the idea of Bucher, "Asymptotic sampling for high-dimensional reliability analysis".
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from jaxmc.core.dual import array_library, cond
from jaxmc.core.numerics import log_sum_exp, matmul, working_dtype
from jaxmc.core.tracing import map_each, to_host
from jaxmc.engine.random import Label
from jaxmc.engine.summary import PEAKS, Summary
from jaxmc.sampling.geometry.components import Components
from jaxmc.sampling.pilot.stages import Pilot, Pool, StageLaw

# A spread s suits regions from about 1.5 s to 2.5 s away. Together they serve from 3 to 12 standard deviations.
SPREADS = 1.5, 2.25, 3.4, 5.0
# The bulk of a run's weighted values ends where this share of them are larger. A run meets anything likelier often.
_BULK = 2.0**-9
# An ordinary payoff grows with the spread too, so a value stands out only if it is so many times the bulk's. The
# widest scouts are there for regions beyond 5 standard deviations, which matter only if they pay vastly more.
_ORDINARY_GROWTH = 8, 24, 120, 60_000
# A tail of finite variance adds ever less to the second moment as it goes out. One that adds this many times more than
# the end of the bulk does is another region.
_REBOUND = math.log(4.0)
# A region that holds less than this share of the mean is left out: float32 rounds a value by about as much.
_NEGLIGIBLE = math.log(1e-6)
# Powers of two times the mean size, among which a pool's bulk ends.
_LEVELS = math.log(2.0) * np.arange(16)
# The first many scouts hit a half-space 7 standard deviations away about ten times, and the second about fifty.
_FEWEST_SCOUTS, _ENOUGH_SCOUTS = 1 << 9, 1 << 11


def scouts_among(spare_paths: int) -> int:
    return min(max(spare_paths, _FEWEST_SCOUTS), _ENOUGH_SCOUTS)


class Reach(NamedTuple):
    """What a run can be trusted to see, in logarithms.

    Attributes:
        bulk: the weighted value at which the bulk ends.
        negligible: a part of the mean that would not show beside the run's error.
    """

    bulk: Float[Array, "*outputs"]
    negligible: Float[Array, "*outputs"]

    @classmethod
    def of_run(cls, summary: Summary) -> Self:
        xp, draws = array_library(summary), summary.draws.to_float()
        # Each peak is the largest of a group of draws.
        rank = xp.minimum(PEAKS * -xp.expm1(-_BULK * draws / PEAKS), PEAKS - 1).astype(np.int32)
        mean = xp.log(summary.moments.magnitude) + xp.log(summary.scale)
        bulk = xp.log(-xp.sort(-summary.peaks)[..., rank])
        return cls(xp.maximum(bulk, mean), mean + _NEGLIGIBLE)

    @classmethod
    def of_pool(cls, pool: Pool, law: Components) -> Self:
        """By a pilot's account of a run from that law."""
        xp, mean, log_density = array_library(pool, law), log_sum_exp(pool.log_shares), law.log_density(pool.points[0])
        levels = mean + _LEVELS.astype(mean.dtype)
        are_above = (pool.log_payoffs - log_density)[None] > levels[:-1, None]
        chances = matmul(are_above.astype(mean.dtype), xp.exp(pool.log_weights + log_density))
        return cls(levels[(chances > _BULK).sum()], mean + _NEGLIGIBLE)


class Lead(NamedTuple):
    """The scouts' best sign of a region that a run would miss or hardly hit.

    Attributes:
        point: the lightest of their paths there.
        log_payoff: its payoff's size.
        log_value: its weighted value's.
        log_share: the part of the mean that the region would hold, were it a half-space.
    """

    is_found: Bool[Array, "*outputs"]
    point: Float[Array, "k *outputs"]
    log_payoff: Float[Array, "*outputs"]
    log_value: Float[Array, "*outputs"]
    log_share: Float[Array, "*outputs"]


class Scouts(NamedTuple):
    """As many paths of each of the `SPREADS`, in that order, around the origin."""

    points: Float[Array, "k n"]
    log_payoffs: Float[Array, "*outputs n"]

    @classmethod
    def launched(cls, pilot: Pilot, stages: int = 1, capacity: int = 1) -> Callable[[], Self]:
        """A function that waits for them. Given the `capacity` of the pilot's other stages, they share a program."""
        xp, dtype = array_library(pilot.integrand, pilot.bases, pilot.stream), working_dtype()
        ones, pilot = xp.ones(pilot.coordinates, dtype), pilot._replace(stream=pilot.stream.fork(Label.SCOUTS))

        def draw(number: Array) -> tuple[Array, Array]:
            stage = pilot.launch(number, StageLaw(Components.single(0 * ones, capacity), ones), SPREADS)
            return stage.points[0], stage.payoff

        def by_spread(*parts: Array) -> Array:
            rows = xp.concatenate(parts, axis=-1).reshape(*parts[0].shape[:-1], -1, len(SPREADS), 2)
            return xp.swapaxes(rows, -2, -3).reshape(*rows.shape[:-3], -1)

        def arrived() -> Self:
            points, payoffs = jax.tree.map(by_spread, *to_host(drawn))
            # A model may break down so far out, which is no sign that it pays there.
            return cls(points, xp.log(xp.where(xp.isfinite(payoffs), abs(payoffs), 0)))

        drawn = map_each(draw, list(xp.arange(stages, dtype=np.int32)))
        if xp is np:
            return functools.cache(arrived)
        scouts = arrived()  # Here, and not inside whichever traced loop first asks for them.
        return lambda: scouts

    @property
    def paths(self) -> int:
        return self.log_payoffs.shape[-1]

    def lead(self, reach: Reach, law: Components | None = None) -> Lead:
        """For a run from that law, or a plain one."""
        xp, log_values = array_library(self, reach, law), self.log_payoffs
        if law is not None:
            log_values = log_values - xp.broadcast_to(law.log_density(self.points), log_values.shape)
        growth = self._in_rows(np.repeat(np.log(_ORDINARY_GROWTH), self.paths // len(SPREADS)))
        bars, zero = reach.bulk[..., None] + growth, xp.zeros_like(reach.bulk)
        none = Lead(zero > 0, self.points[:, zero.astype(np.int32)], zero, zero, zero)
        return cond(xp, (log_values > bars).any(), lambda: self._best(log_values, bars, reach), lambda: none)

    def _best(self, log_values: Array, bars: Array, reach: Reach) -> Lead:
        """Each path stands for those of its spread that are as heavy."""
        xp, each = array_library(self, log_values, reach), self.paths // len(SPREADS)
        order = xp.argsort(-log_values.reshape(*log_values.shape[:-1], -1, each), axis=-1).reshape(log_values.shape)
        order = order.astype(np.int32) + self._in_rows(np.arange(self.paths) // each * each, np.int32)
        log_values, log_payoffs = (xp.take_along_axis(rows, order, axis=-1) for rows in (log_values, self.log_payoffs))
        likely, possible = (log_payoffs + self._in_rows(table) for table in _log_chances(each))
        are_leads = (
            (log_values > bars)
            & (possible + log_values > 2 * reach.bulk[..., None] + math.log(_BULK) + _REBOUND)
            & (possible > reach.negligible[..., None])
        )
        best = xp.argmax(xp.where(are_leads, possible, -np.inf), axis=-1)[..., None]
        place, *figures = (
            xp.take_along_axis(rows, best, axis=-1)[..., 0] for rows in (order, log_payoffs, log_values, likely)
        )
        return Lead(are_leads.any(axis=-1), self.points[:, place], *figures)

    def _in_rows(self, table: np.ndarray, dtype: Any = None) -> Any:
        """A number for each path, the same for every output."""
        return np.broadcast_to(table.ravel().astype(dtype or self.log_payoffs.dtype), self.log_payoffs.shape)


@functools.cache
def _log_chances(paths: int) -> list[np.ndarray]:
    """The chance of a region that 1, 2, 3 … of so many paths hit, at each spread: likely, and at most.

    Widening helps a corner less than it does a half-space, so the second takes the hits for `spread` times as many.
    """
    spreads, shares = np.array(SPREADS)[:, None], np.arange(1, paths + 1) / paths
    return [special.log_ndtr(spreads * special.ndtri(np.minimum(p, 0.5))) for p in (shares[None], spreads * shares)]
