"""Jumps, smoothed so that a path's derivative sees them. The bias is an even series in the width."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmc.core.elementary import exp
from jaxmc.core.numerics import safe_ratio, sum_rows
from jaxmc.core.special import random_signs
from jaxmc.finance.grid import Dates
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.payoffs.base import CashFlows

# The largest relative spread, since a ramp of that width must fit between 0 and twice the level.
_MOST_SPREAD = 0.7
# The rate's least spread, as a share of the spots'. Even a constant rate must be moved to show its derivative.
_LEAST_RATE_SPREAD = 1e-3
# E √|G| for a standard normal G.
_MEAN_ROOT = 2**0.25 * math.gamma(0.75) / math.sqrt(math.pi)


def gap(market: Market, values: Array, level: Array, gross: Array) -> Array:
    """How far `values` are above a level, in a `Bandwidth`'s units. `gross` is their size before any cancelling."""
    return safe_ratio(2 * (values - level), gross + jnp.abs(level)) if market.is_logarithmic else values - level


def ramp(gaps: Array, width: Array, sharp: Array) -> Array:
    """Rises from 0 to 1 as the gaps go from −width to width. With no width, it is the event `sharp`."""
    place = jnp.clip(safe_ratio(gaps, width), -1, 1)
    return jnp.where(width > 0, 0.5 + place * (0.75 - 0.25 * place * place), sharp.astype(gaps.dtype))


def root_spacing(times: Float[Array, " n"], marked: Bool[Array, " n"]) -> Float[Array, " n"]:
    """The root of the time from each point to the nearest other marked one, or to time 0."""
    times = lax.stop_gradient(times)
    previous = lax.cummax(jnp.pad(jnp.where(marked, times, 0)[:-1], (1, 0)))
    following = lax.cummin(
        jnp.append(jnp.where(marked, times, np.inf)[1:], np.full(1, np.inf, times.dtype)), reverse=True
    )
    return jnp.sqrt(jnp.minimum(times - previous, following - times))


def radius_before(gaps: Array, scale: Array, dates: Dates | None, maturity: Array, side: Array) -> Float[Array, ""]:
    """The `Smoothable.smooth_radius` that a level leaves, which a wait for the first look widens."""
    wait = 0 * maturity if dates is None else dates.values(maturity)[0]
    is_behind = (gaps * side.astype(gaps.dtype) > 0) & (wait == 0)
    distance = jnp.where((scale > 0) & ~is_behind, safe_ratio(jnp.abs(gaps), scale), np.inf).min()
    return jnp.where(wait > 0, jnp.sqrt(distance**2 / 4 + wait), distance)


def with_smoothed_slope(
    function: Callable[[Array], Array], market: Market, path: Float[Array, "times assets paths"], widths: Array
) -> Float[Array, " paths"]:
    """Any function of a path, with a derivative from one central difference in a random direction.

    Spall, "Multivariate stochastic approximation using a simultaneous perturbation gradient approximation".
    """
    assert market.bandwidth is not None
    assert market.bandwidth.seeds is not None
    times, assets, paths = path.shape
    signs = random_signs(market.bandwidth.seeds, times * assets).reshape(path.shape)
    fixed, moves = lax.stop_gradient((path, widths * signs))
    up, down = (fixed * exp(move) if market.is_logarithmic else fixed + move for move in (moves, -moves))
    drift = safe_ratio(path - fixed, fixed) if market.is_logarithmic else path - fixed
    along = sum_rows((drift * safe_ratio(signs, lax.stop_gradient(widths))).reshape(-1, paths))
    return function(fixed) + along * lax.stop_gradient(function(up) - function(down)) / 2


def spread_per_year(payoff: CashFlows, final: Market) -> Bandwidth:
    """The standard deviations of a sample of the market at maturity, over the root of the maturity."""
    underlying = payoff.underlying
    values = underlying(final.spots)
    spreads = _spread(final.coordinates), _spread(gap(final, values, values.mean(), underlying.gross(final.spots)))
    if final.is_logarithmic:
        spreads = (jnp.minimum(spread, _MOST_SPREAD) for spread in spreads)
    assets, whole = (safe_ratio(spread, jnp.sqrt(payoff.maturity)) for spread in spreads)
    if final.rate is None:
        return Bandwidth(assets[:, None], whole)
    rate = safe_ratio(_spread(final.rate[0]), jnp.sqrt(payoff.maturity))
    return Bandwidth(assets[:, None], whole, rate=jnp.maximum(rate, _LEAST_RATE_SPREAD * assets.max()))


def _spread(values: Float[Array, "*rows paths"]) -> Float[Array, "*rows"]:
    """The standard deviation if the values are normal. It gives less weight to tails, which say little of the bulk."""
    return (jnp.sqrt(jnp.abs(values - values.mean(axis=-1, keepdims=True))).mean(axis=-1) / _MEAN_ROOT) ** 2
