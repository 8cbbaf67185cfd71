"""A local volatility given on a grid."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import (
    Check,
    Checked,
    Numbers,
    as_numbers,
    finite,
    increasing,
    non_negative,
    refuse,
    require_rank,
    unchecked,
)
from jaxmc.core.numerics import matmul, safe_ratio, safe_sqrt
from jaxmc.finance.models.curves import Piecewise, integrals

# Up to this many spots, adding up a ramp for each is faster on a CPU than a search and a gather.
_FEW_SPOTS = 32


class VolGrid(Checked):
    """Local volatilities at given times and spots: bilinear between them, and flat beyond.

    Args:
        times: increasing times.
        spots: increasing spots.
        vols: of shape (len(times), len(spots)); or (assets, len(times), len(spots)) for a surface per asset.

    Example:
        >>> import jaxmc as mc
        >>> skew = mc.VolGrid(times=[0.0, 1.0], spots=[80.0, 120.0], vols=[[0.3, 0.2], [0.26, 0.22]])
        >>> model = mc.LocalVol(100.0, skew)
    """

    times: Float[Array, " times"]
    spots: Float[Array, " spots"]
    vols: Float[Array, "*assets times spots"]

    def __init__(self, times: Numbers, spots: Numbers, vols: Numbers) -> None:
        self.times, self.spots = as_numbers("times", times, 1), as_numbers("spots", spots, 1)
        self.vols = as_numbers("vols", vols, 2, 3)

    def checks(self) -> Iterator[Check]:
        for name in ("times", "spots"):
            require_rank(name, getattr(self, name), 1)
            yield finite(name, getattr(self, name))
            yield increasing(name, getattr(self, name))
        if self.vols.shape[-2:] != (shape := (len(self.times), len(self.spots))):
            refuse("vols", f"of shape (len(times), len(spots)) = {shape}", self.vols.shape)
        yield non_negative("vols", self.vols)

    @property
    def preferred_times(self) -> Any:
        return self.times.clip(0)

    def smiles_at(self, times: Float[Array, " n"]) -> Float[Array, "n #assets spots"]:
        passed = jnp.clip((times[:, None] - self.times[None, :-1]) / jnp.diff(self.times)[None], 0, 1)
        rows = jnp.moveaxis(self._surfaces, 1, 0)
        changes = matmul(passed, jnp.diff(rows, axis=0).reshape(len(rows) - 1, rows[0].size))
        return rows[:1] + changes.reshape(-1, *rows.shape[1:])

    def root_mean_squares(
        self, starts: Float[Array, " n"], ends: Float[Array, " n"]
    ) -> Float[Array, "n #assets spots"]:
        """Over each interval of time, exactly, at each of the grid's spots."""
        rows = jnp.moveaxis(self._surfaces, 1, 0)
        shape, rows = rows.shape[1:], rows.reshape(len(rows), -1)
        # Between two times the volatility is (1 − u) × the earlier + u × the later, for u from 0 to 1.
        lengths = jnp.diff(self.times)[None]
        low, high = (jnp.clip((time[:, None] - self.times[None, :-1]) / lengths, 0, 1) for time in (starts, ends))
        overlaps, mean, square = (high - low) * lengths, (low + high) / 2, (low * low + low * high + high * high) / 3
        weights = (1 - 2 * mean + square, 2 * (mean - square), square)
        products = (rows[:-1] ** 2, rows[:-1] * rows[1:], rows[1:] ** 2)
        before = jnp.minimum(ends, self.times[0]) - jnp.minimum(starts, self.times[0])
        after = jnp.maximum(ends, self.times[-1]) - jnp.maximum(starts, self.times[-1])
        shares = jnp.concatenate([before[:, None], after[:, None], *(overlaps * weight for weight in weights)], axis=1)
        # Dividing by the sum of the overlaps, and not by the length, cancels their rounding.
        shares = safe_ratio(shares, shares.sum(axis=1, keepdims=True))
        return safe_sqrt(matmul(shares, jnp.concatenate([rows[:1] ** 2, rows[-1:] ** 2, *products]))).reshape(
            -1, *shape
        )

    @property
    def _surfaces(self) -> Float[Array, "#assets times spots"]:
        return self.vols.reshape(-1, *self.vols.shape[-2:])


class SteppedVolGrid(VolGrid):
    """Each row of `vols` holds up to its time, and the last for ever. Each asset has its own times and spots.

    It is read only through its `root_mean_squares`, which have a derivative in time where it jumps.

    Attributes:
        cuts: further times for the grid of a simulation, where the surface is steep; or None.
    """

    cuts: Float[Array, " cuts"] | None

    @property
    def preferred_times(self) -> Any:
        return self.times, self.cuts

    def checks(self) -> Iterator[Check]:
        yield non_negative("vols", self.vols)

    def root_mean_squares(
        self, starts: Float[Array, " n"], ends: Float[Array, " n"]
    ) -> Float[Array, "n #assets spots"]:
        def variances(times: Array, vols: Array) -> Array:
            return safe_ratio(
                integrals(unchecked(Piecewise, times=times, values=vols**2), starts, ends), (ends - starts)[:, None]
            )

        return safe_sqrt(jax.vmap(variances, out_axes=1)(self.times.reshape(-1, self.times.shape[-1]), self._surfaces))


def interpolated(nodes: Float[Array, "*assets nodes"], smiles: Float[Array, "#assets nodes"], spots: Array) -> Array:
    """Volatilities at a grid's spots, carried to any others, of shape (assets, paths)."""
    shape = len(spots), nodes.shape[-1]
    nodes, smiles = jnp.broadcast_to(nodes, shape), jnp.broadcast_to(smiles, shape)
    return jax.vmap(jnp.interp)(spots, nodes, smiles) if shape[1] > _FEW_SPOTS else _by_ramps(nodes, smiles, spots)


def _columns(table: Array) -> list[Array]:
    return [lax.slice_in_dim(table, index, index + 1, axis=1) for index in range(table.shape[1])]


@jax.custom_jvp
@jax.jit
def _by_ramps(nodes: Array, smiles: Array, spots: Array) -> Array:
    """`lax` traces several times as fast as the operators do."""
    slopes, vols = jnp.diff(smiles) / jnp.diff(nodes), jnp.broadcast_to(smiles[:, :1], spots.shape)
    for slope, (low, high) in zip(_columns(slopes), itertools.pairwise(_columns(nodes)), strict=True):
        vols = lax.add(vols, lax.mul(slope, lax.sub(lax.min(lax.max(spots, low), high), low)))
    return hardware.stored(vols)  # Or XLA copies the whole chain into each consumer.


@functools.partial(_by_ramps.defjvp, symbolic_zeros=True)
def _by_ramps_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By the hat function of each node. Through the ramps, each would need several kernels of its own."""
    (nodes, smiles, spots), vols = primals, _by_ramps(*primals)
    in_nodes, in_smiles, in_spots = (None if isinstance(move, SymbolicZero) else move for move in tangents)
    slope = hardware.stored(_slope_at(nodes, smiles, spots))
    change = jnp.zeros_like(vols) if in_spots is None else slope * in_spots
    if in_nodes is None and in_smiles is None:
        return vols, change
    gaps, rates = spots[:, None] - nodes[:, :, None], 1 / jnp.diff(nodes)
    rising, falling = (jnp.pad(rates, [(0, 0), ends])[:, :, None] for ends in ((1, 0), (0, 1)))
    hats = jnp.maximum(1 + gaps * jnp.where(gaps < 0, rising, -falling), 0)

    def along(moves: Array) -> Array:
        return jnp.einsum("an,anp->ap", moves, hats, precision=lax.Precision.HIGHEST)

    change = change if in_smiles is None else change + along(in_smiles)
    return vols, change if in_nodes is None else change - slope * along(in_nodes)


@jax.jit
def _slope_at(nodes: Array, smiles: Array, spots: Array) -> Array:
    """At a node it is the mean of the slopes on either side."""
    bends, slope = jnp.diff(jnp.diff(smiles) / jnp.diff(nodes), prepend=0, append=0) / 2, jnp.zeros_like(spots)
    for bend, node in zip(_columns(bends), _columns(nodes), strict=True):
        slope = lax.add(slope, lax.mul(bend, lax.sign(lax.sub(spots, node))))
    return slope
