"""Black's formula, and the volatility that a price implies."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import guard
from jaxmc.core.checks import Check, Numbers, as_choice, as_flag, as_numbers, enforce, finite, positive, refuse
from jaxmc.core.elementary import exp, log
from jaxmc.core.numerics import safe_ratio, working_dtype
from jaxmc.core.programs import stage
from jaxmc.core.special import normal_tail
from jaxmc.core.tracing import is_traced
from jaxmc.finance.models.curves import Piecewise, as_curve, curve_checks, integrals

_RANKS = range(5)
# The standard deviations of log S between which to search, by halving their logarithms.
_LEAST, _MOST, _HALVINGS = 1e-9, 40.0, 60
# In epsilons of the forward and the strike: by how much rounding may take a price below its intrinsic value.
_ROUNDING = 4


def moneyness(xp: Any, received: Array, paid: Array) -> tuple[Array, Array]:
    """The intrinsic value, and |log(received / paid)|. Both take one side of their kink, so that the kinks cancel."""
    pays, ratio = received > paid, log(received / paid)
    return xp.where(pays, received - paid, 0), xp.where(pays, ratio, -ratio)


def time_value(distance: Array, deviation: Array) -> Array:
    """Of a call or a put, undiscounted and over √(forward × strike). `distance` is |log(strike / forward)|."""
    nearer, farther = distance / deviation - deviation / 2, distance / deviation + deviation / 2
    tail = normal_tail(jnp.where(nearer < 0, -nearer, nearer))
    return exp(-distance / 2) * jnp.where(nearer < 0, 1 - tail, tail) - exp(distance / 2) * normal_tail(farther)


def implied_vol(
    price: Numbers,
    spot: Numbers,
    strike: Numbers,
    maturity: Numbers,
    kind: str = "call",
    rate: Numbers | Piecewise = 0.0,
    dividend: Numbers | Piecewise = 0.0,
    *,
    throw: bool = True,
) -> Float[Array, "..."]:
    """The volatility under which `BlackScholes` gives a `European` that price.

    The numbers broadcast against each other, and the result can be differentiated in each.

    Args:
        price: at least the discounted intrinsic value of the forward, which gives 0; and less than the discounted
            forward for a call, or the discounted strike for a put.
        throw: if false, any other price gives NaN instead of an error.

    Example:
        >>> import jaxmc as mc
        >>> f"{mc.implied_vol(10.450584, spot=100.0, strike=100.0, maturity=1.0, rate=0.05):.4f}"
        '0.2000'
    """
    given = {"price": price, "spot": spot, "strike": strike, "maturity": maturity}
    numbers = {name: as_numbers(name, value, *_RANKS) for name, value in given.items()}
    curves = {name: as_curve(name, curve, *_RANKS) for name, curve in (("rate", rate), ("dividend", dividend))}
    kind, throw = as_choice("kind", kind, "call", "put"), as_flag("throw", throw)
    checks = [positive(name, numbers[name]) for name in ("spot", "strike", "maturity")]
    for name, curve in curves.items():
        checks += curve_checks(name, curve, finite, *((0,) if isinstance(curve, Piecewise) else _RANKS))
    pending = enforce(checks)

    # Parity cancels digits, so concrete numbers keep their own precision until it is done.
    xp: Any = jnp if is_traced((numbers, curves)) else np
    arrays = numbers | {name: _mean(curve, numbers["maturity"]) for name, curve in curves.items()}
    try:
        price, spot, strike, maturity, rate, dividend = xp.broadcast_arrays(*arrays.values())
    except (ValueError, TypeError):
        refuse("price", "of a shape that broadcasts with the others", {n: np.shape(x) for n, x in arrays.items()})
    asset, cash = spot * exp(-dividend * maturity), strike * exp(-rate * maturity)  # pyright: ignore
    intrinsic, distance = moneyness(xp, *((asset, cash) if kind == "call" else (cash, asset)))
    rounding = _ROUNDING * np.finfo(numbers["price"].dtype).eps * xp.where(intrinsic > 0, asset + cash, 0)
    is_possible = (price >= intrinsic - rounding) & (price < (asset if kind == "call" else cash))
    allowed = f"from the {kind}'s value at a volatility of 0, to below that at an infinite one"
    pending += enforce([Check("price", allowed, price, is_possible)]) if throw else []

    parts = (price - intrinsic) / xp.sqrt(asset * cash), distance, maturity  # pyright: ignore[reportOperatorIssue]
    scaled, distance, years = (xp.asarray(part, working_dtype()) for part in parts)
    vols = _solved(scaled, distance, years, is_possible)
    return vols + guard.raise_unless(pending).astype(vols.dtype) if pending and throw else vols


def _mean(curve: Any, maturity: Array) -> Any:
    if not isinstance(curve, Piecewise):
        return curve
    ends = jnp.asarray(maturity, working_dtype()).ravel()
    means = (integrals(jax.tree.map(lambda x: x.astype(ends.dtype), curve), 0 * ends, ends)[:, 0] / ends).reshape(
        maturity.shape
    )
    return means if is_traced(means) else np.asarray(means)


@stage
def _solved(wanted: Array, distance: Array, maturity: Array, is_possible: Array) -> Array:
    def halved(excess: Any, _: Array) -> Array:
        def step(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(ends[0] * ends[1])
            is_low = excess(middle) < 0
            return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

        return lax.fori_loop(0, _HALVINGS, step, (jnp.full_like(wanted, _LEAST), jnp.full_like(wanted, _MOST)))[1]

    def divided(slope: Any, change: Array) -> Array:
        return change * safe_ratio(1, slope(jnp.ones_like(change)))

    deviation = lax.custom_root(lambda s: time_value(distance, s) - wanted, jnp.ones_like(wanted), halved, divided)
    return jnp.where(is_possible, jnp.where(wanted > 0, deviation, 0) / jnp.sqrt(maturity), jnp.nan)
