"""Derivatives through jumps that no ramp can smooth, from a central difference in a random direction.

Each path is run three times: as it is, and with every number that it reads moved up and down by a sign of its own. The
difference, times how far the market moves along those signs, has the mean of the derivative. Spall, "Multivariate
stochastic approximation using a simultaneous perturbation gradient approximation".
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.numerics import safe_ratio, sum_rows
from jaxmc.core.special import random_words
from jaxmc.finance.bonds import Bonds
from jaxmc.finance.market import Bandwidth, Market

Drift = Float[Array, " paths"]
"""It is 0, but has the derivatives of the market along the signs, over their widths."""

_COPIES = 3
# Every date has so many numbers of rows to itself, half of them for its bonds.
_ROWS_OF_A_DATE = 1 << 14


def perturbed_market(market: Market, root_time: Array, date: Array) -> tuple[Market, Drift]:
    bandwidth, paths = market.bandwidth, market.spots.shape[1]
    assert bandwidth is not None
    if market.is_logarithmic:  # Today's spots move too, and not only the returns.
        fixed = lax.stop_gradient(market.spots)
        moves, drift = _moves(safe_ratio(market.spots - fixed, fixed), bandwidth.assets * root_time, bandwidth, date, 0)
        spots = market._replace(origins=jnp.tile(fixed, _COPIES)).spots_at(moves)
    else:
        moves, drift = _moves(market.spots, bandwidth.assets * root_time, bandwidth, date, 0)
        spots = jnp.tile(lax.stop_gradient(market.spots), _COPIES) + moves
    others = jax.tree.map(
        lambda rows: jnp.tile(rows, _COPIES) if rows.shape[-1:] == (paths,) else rows, (market.discount, market.factors)
    )
    if (rate := market.rate) is not None:
        moves, own = _moves(rate, _rate_width(bandwidth) * root_time, bandwidth, date, _ROWS_OF_A_DATE - 1)
        rate, drift = jnp.tile(lax.stop_gradient(rate), _COPIES) + moves, drift + own
    return Market(spots, others[0], factors=others[1], rate=rate), drift


def perturbed_bonds(bonds: Bonds, bandwidth: Bandwidth, root_time: Array, date: Array) -> tuple[Bonds, Drift]:
    """A bond's logarithm moves as far as a spot does, or as far as the short rate would take it."""
    if not bonds.slopes.size:
        return bonds, jnp.zeros(1, bonds.slopes.dtype)
    slopes = lax.stop_gradient(bonds.slopes[:, None])
    widths = _rate_width(bandwidth) * root_time * jnp.where(slopes > 0, slopes, 1)
    moves, drift = _moves(bonds.log_levels[:, None], widths, bandwidth, date, _ROWS_OF_A_DATE // 2)
    return bonds._replace(log_levels=lax.stop_gradient(bonds.log_levels[:, None]) + moves), drift


def _rate_width(bandwidth: Bandwidth) -> Array:
    return bandwidth.assets.max() if bandwidth.rate is None else bandwidth.rate


def with_slope(values: Float[Array, " copies*paths"], drift: Drift) -> Float[Array, " paths"]:
    own, up, down = jnp.split(values, _COPIES)
    return own + drift * lax.stop_gradient(up - down) / 2


def _moves(numbers: Array, widths: Array, bandwidth: Bandwidth, date: Array, first: int) -> tuple[Array, Drift]:
    assert bandwidth.seeds is not None
    rows = date.astype(np.uint32) * np.uint32(_ROWS_OF_A_DATE) + np.arange(first, first + len(numbers), dtype=np.uint32)
    signs = jnp.where(random_words(bandwidth.seeds, rows) >> 31 == 0, 1, -1).astype(numbers.dtype)
    widths = lax.stop_gradient(widths)
    drift = sum_rows((numbers - lax.stop_gradient(numbers)) * safe_ratio(signs, widths))
    return jnp.hstack([0 * signs, widths * signs, -widths * signs]), drift
