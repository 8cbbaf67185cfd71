"""The value of swaps' periods at future times, in closed form, and that of caplets whose rate has been fixed.

A period from s to t pays `floating` / bond(s, t) − `fixed` at t. Until s that is a portfolio of two bonds.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core.dual import array_library
from jaxmc.core.elementary import exp
from jaxmc.core.numerics import matmul, mix, safe_ratio, sum_rows, working_dtype
from jaxmc.finance.fixings import HALF_A_DAY
from jaxmc.finance.grid import Dates, Grid, latest
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.payoffs.swaps import Cap, Swap

# Every bond is exp(a − b r) for one r, so interpolating in b maps any portfolio onto a few bonds. The range of b is
# cut into panels of so many Chebyshev nodes. While b r moves by less than 6 over it, the error is under 10⁻⁸.
_PANELS, _ORDER = 2, 10
_ANGLES = (np.arange(_ORDER) + 0.5) * np.pi / _ORDER
_FROM_MOMENTS = np.cos(np.arange(_ORDER)[:, None] * _ANGLES) * np.where(np.arange(_ORDER), 2, 1)[:, None] / _ORDER
_SLOPE_SHARES = ((np.arange(_PANELS)[:, None] + (1 + np.cos(_ANGLES)) / 2) / _PANELS).ravel()


class Outstanding(NamedTuple):
    """For each node, the payments that have been fixed and not yet made, as rows of some list."""

    rows: Int[Array, "nodes width"]
    are_real: Bool[Array, "nodes width"]

    @classmethod
    def of(cls, fixings: np.ndarray, payments: np.ndarray, nodes: np.ndarray) -> Self:
        reached = latest(nodes)[:, None]
        owners, found = np.nonzero((fixings <= reached) & (payments > reached))
        counts = np.bincount(owners, minlength=len(nodes))
        are_real: Any = np.arange(max(counts.max(), 1)) < counts[:, None]
        rows: Any = np.zeros(are_real.shape, np.int32)
        rows[are_real] = found
        return cls(rows, are_real)


class PeriodTable(NamedTuple):
    """Each array has a row for each node.

    Attributes:
        amounts: of the few bonds that stand for all periods which have not begun. Each is worth exp(−slope × r).
        points: of the grid, on which the periods that are running were fixed.
        running: for each of those, its start; `floating` times the level of its first bond, and that bond's slope;
            `fixed`; the least and the most that it may pay; and the terms of the bond that pays then.
    """

    amounts: Float[Array, "nodes bonds"]
    slopes: Float[Array, "nodes bonds"]
    points: Int[Array, "nodes width"]
    running: Float[Array, "nodes 8 width"]

    def values(self, times: Array, rates: Float[Array, "nodes paths"], fixed_at: Array, entered: Any = None) -> Array:
        """`fixed_at` has the rates at the `points`. A path has only the periods that start once it has `entered`."""

        def at_node(row: tuple[PeriodTable, Array, Array, Array]) -> Array:
            table, time, rate, earlier = row
            start, floating, growth, fixed, least, most, log_level, slope = table.running[:, :, None]
            coupons = jnp.clip(floating * exp(growth * earlier) - fixed, least, most)
            coupons *= exp(log_level - slope * rate[None])
            later = mix(table.amounts, exp(-table.slopes[:, None] * rate[None]))
            if entered is None:
                return later + sum_rows(coupons)
            coupons = jnp.where(entered[None] <= start + HALF_A_DAY, coupons, 0)
            return jnp.where(entered <= latest(time), later + sum_rows(coupons), 0)

        return lax.map(jax.checkpoint(at_node, prevent_cse=False), (self, times, rates, fixed_at))


class FloatingPeriods(NamedTuple):
    """Those of some trades. Swaps' periods with the same dates are one group, and the groups are in order of start.

    Attributes:
        legs: each period's notional, `floating` and `fixed`.
        owners: the trade of each period.
        begun: for each node, how many groups have begun.
    """

    legs: Float[Array, "periods 3"]
    owners: Int[Array, " periods"]
    groups: Int[Array, " periods"]
    starts: Float[Array, " groups"]
    ends: Float[Array, " groups"]
    are_swaps: Bool[Array, " groups"]
    begun: Int[Array, " nodes"]
    running: Outstanding

    @classmethod
    def of(cls, trades: Sequence[tuple[int, Swap | Cap]], nodes: np.ndarray) -> Self:
        dates, dtype = [np.asarray(trade.dates, float) for _, trade in trades], working_dtype()
        counts, legs = [len(own) - 1 for own in dates], [trade.legs() for _, trade in trades]
        starts, ends = (np.concatenate([own[part] for own in dates]) for part in (slice(-1), slice(1, None)))
        are_swaps = np.repeat([isinstance(trade, Swap) for _, trade in trades], counts)
        keys = np.stack([np.where(are_swaps, -1, np.arange(len(ends))), ends, starts])
        order = np.lexsort(keys)
        is_new = np.append(True, np.diff(keys[:, order]).any(axis=0))
        groups, firsts = (np.cumsum(is_new) - 1)[np.argsort(order)], order[is_new]
        starts, ends = starts[firsts].clip(0), ends[firsts].clip(0)
        fields: Any = (
            array_library(legs).concatenate([own.astype(dtype) for own in legs]),
            np.repeat([place for place, _ in trades], counts).astype(np.int32),
            groups.astype(np.int32),
            starts.astype(dtype),
            ends.astype(dtype),
            are_swaps[firsts],
            np.searchsorted(starts, latest(nodes), "right").astype(np.int32),
        )
        return cls(*fields, running=Outstanding.of(starts, ends, nodes))

    @property
    def fixing_times(self) -> np.ndarray:
        """Those on which a value at some node depends."""
        return np.asarray(self.starts)[self.running.rows[self.running.are_real]]

    def laid_out(self, model: Dynamics, quantities: Array, grid: Grid, nodes: Array) -> PeriodTable:
        held, floating, fixed = jax.ops.segment_sum(
            quantities[self.owners, None] * self.legs, self.groups, len(self.starts)
        ).T
        today, is_swap = jnp.zeros((), nodes.dtype), self.are_swaps
        log_levels, slopes = model.bond_terms(self.starts, self.ends, today)
        # An option that has been sold pays at most nothing.
        least, most = (jnp.where(is_swap | (sign * held > 0), sign * np.inf, 0) for sign in (-1, 1))
        terms = jnp.stack([self.starts, floating * exp(-log_levels), slopes, fixed, least, most])
        amounts, dates = jnp.stack([floating, -fixed]), jnp.stack([self.starts, self.ends])

        def at_node(node: tuple[Array, Array, Outstanding]) -> tuple[Array, Array, Array]:
            time, begun, (rows, are_real) = node
            is_left = is_swap & (jnp.arange(len(is_swap), dtype=begun.dtype) >= begun)
            ends = jnp.maximum(dates, time).ravel()
            log_levels, slopes = model.bond_terms(jnp.full_like(ends, time), ends, today)
            bonds = jnp.stack([log_levels, slopes])[:, len(is_left) + rows]
            running = jnp.where(are_real[None], jnp.concatenate([terms[:, rows], bonds]), 0)
            return *_mapped(jnp.where(is_left[None], amounts, 0).ravel() * exp(log_levels), slopes), running

        amounts, slopes, running = lax.map(
            jax.checkpoint(at_node, prevent_cse=False), (nodes, self.begun, self.running)
        )
        points = grid.slots(Dates.of_knots(self.starts)[0], today)[self.running.rows]
        return PeriodTable(amounts, slopes, points, running)


def _mapped(amounts: Float[Array, " n"], slopes: Float[Array, " n"]) -> tuple[Array, Array]:
    """The amounts and the slopes of a few bonds that are worth as much as these, at any rate."""
    widest = lax.stop_gradient(slopes.max())
    places = _PANELS * safe_ratio(slopes, widest)
    panels = jnp.clip(jnp.floor(places), 0, _PANELS - 1)
    within = 2 * (places - panels) - 1
    polynomials = [jnp.ones_like(within), within]
    while len(polynomials) < _ORDER:
        polynomials.append(2 * within * polynomials[-1] - polynomials[-2])
    by_panel = jnp.where(panels[None] == np.arange(_PANELS, dtype=panels.dtype)[:, None], amounts[None], 0)
    moments = matmul(by_panel, jnp.stack(polynomials).T)
    from_moments, shares = (jnp.asarray(own, amounts.dtype) for own in (_FROM_MOMENTS, _SLOPE_SHARES))
    return matmul(moments, from_moments).ravel(), widest * shares
