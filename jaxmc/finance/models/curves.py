"""Term structures. Wherever a `Curve` is asked for, a constant will do."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import (
    Check,
    Checked,
    Numbers,
    as_numbers,
    enforce,
    finite,
    increasing,
    positive,
    refuse,
    replaced,
    require_rank,
    unchecked,
)
from jaxmc.core.elementary import exp
from jaxmc.core.numerics import matmul, safe_sqrt
from jaxmc.core.tracing import is_traced


class Piecewise(Checked):
    """A rate, dividend yield or volatility that is constant between given times.

    The values are instantaneous: forward rates and forward volatilities, not zero rates or implied volatilities.

    Args:
        times: increasing positive times.
        values: `values[i]` holds up to `times[i]`, and the last holds for ever. So there are as many values as times,
            or one more. For several assets, each value may be a row with an entry per asset.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.BlackScholes(100.0, vol=mc.Piecewise([0.5], [0.1, 0.3]), rate=mc.Piecewise([1, 2], [0.02, 0.04]))
        >>> f"{mc.price(model, mc.European(100.0, 1.5), key=jax.random.key(0)).value:.2f}"
        '14.07'
    """

    times: Float[Array, " n"]
    values: Float[Array, "pieces *assets"]

    def __init__(self, times: Numbers, values: Numbers) -> None:
        self.times, self.values = as_numbers("times", times, 1), as_numbers("values", values, 1, 2)

    @classmethod
    def from_zero_rates(cls, times: Numbers, rates: Numbers) -> Self:
        """The forward rates under which the discount to each time is exp(−rate × time).

        They are constant between the times, so the logarithm of the discount is linear. The last holds for ever.

        Args:
            times: increasing positive times.
            rates: continuously compounded, one for each time. For yields of several assets, each may be a row.

        Example:
            >>> import jaxmc as mc
            >>> mc.Piecewise.from_zero_rates([1.0, 2.0], [0.03, 0.04]).values.round(4).tolist()
            [0.03, 0.05]
        """
        times, rates = as_numbers("times", times, 1), as_numbers("rates", rates, 1, 2)
        if len(rates) != len(times):
            refuse("rates", f"one for each of {len(times)} `times`", len(rates))
        enforce([positive("times", times), increasing("times", times), finite("rates", rates)])
        xp, spans = jnp if is_traced((times, rates)) else np, times.reshape(-1, *[1] * (rates.ndim - 1))
        return cls(times, xp.diff(rates * spans, axis=0, prepend=0.0) / xp.diff(spans, axis=0, prepend=0.0))

    def checks(self) -> Iterator[Check]:
        require_rank("times", self.times, 1)
        if len(self.values) - len(self.times) not in (0, 1):
            refuse("values", f"one for each of {len(self.times)} `times`, or one more", len(self.values))
        yield positive("times", self.times)
        yield increasing("times", self.times)
        yield finite("values", self.values)


Curve = Piecewise | Float[Array, "*assets"]


def as_curve(name: str, value: Any, *ranks: int) -> Curve:
    return value if isinstance(value, Piecewise) else as_numbers(name, value, *ranks)


def first_value(curve: Curve) -> Float[Array, "*assets"]:
    return curve.values[0] if isinstance(curve, Piecewise) else curve


def _values(curve: Curve) -> Array:
    return curve.values if isinstance(curve, Piecewise) else curve


def least_value(curve: Curve) -> Float[Array, "*assets"]:
    return curve.values.min(axis=0) if isinstance(curve, Piecewise) else curve


def is_zero(curve: Curve) -> Bool[Array, ""]:
    return (_values(curve) == 0).all()


def curve_checks(name: str, curve: Curve, check: Callable[[str, Any], Check], *ranks: int) -> Iterator[Check]:
    require_rank(name, first_value(curve), *ranks)
    if isinstance(curve, Piecewise):
        yield from curve.checks()
    yield check(name, _values(curve))


def knots_of(*curves: Any) -> list[Array]:
    """The times at which any of them changes."""
    return [c.times[: len(c.values) - 1] for c in curves if isinstance(c, Piecewise) and len(c.values) > 1]


def mapped(function: Callable[[Array], Array], curve: Curve) -> Curve:
    return replaced(curve, values=function(curve.values)) if isinstance(curve, Piecewise) else function(curve)


def lifted(curve: Curve, amount: Float[Array, "*assets"]) -> Curve:
    return mapped(lambda values: values + jnp.broadcast_to(amount, values.shape), curve)


def weighted_sum(terms: list[tuple[Any, Curve]]) -> Curve:
    """Of curves that may change at different times. A weight is a number, or has an entry per asset."""
    knots = [next(iter(knots_of(curve)), np.zeros(0, _values(curve).dtype)) for _, curve in terms]
    times, owners = jnp.concatenate(knots), np.repeat(np.arange(len(terms)), [len(own) for own in knots])
    order, total = jnp.argsort(times), 0
    for index, (weight, curve) in enumerate(terms):
        pieces = jnp.pad(jnp.cumsum(jnp.asarray(owners == index)[order], dtype=np.int32), (1, 0))
        rows = jnp.reshape(_values(curve), (-1, first_value(curve).size))
        total = total + jnp.reshape(jnp.asarray(weight, rows.dtype), (1, -1)) * rows[pieces]
    return unchecked(Piecewise, times=times[order], values=total)


def integrals(curve: Curve, starts: Float[Array, " n"], ends: Float[Array, " n"]) -> Float[Array, "n #assets"]:
    if not isinstance(curve, Piecewise):
        return (ends - starts)[:, None] * curve.reshape(1, -1)
    firsts, lasts = overlaps(curve, starts, ends)
    return matmul(lasts - firsts, curve.values.reshape(len(curve.values), -1))


def overlaps(curve: Piecewise, starts: Float[Array, " n"], ends: Float[Array, " n"]) -> tuple[Array, Array]:
    """For each interval, a row of the times at which its part in each piece starts; and likewise ends."""
    knots, far = curve.times[: len(curve.values) - 1], np.full(1, np.inf, ends.dtype)
    lows, highs = jnp.concatenate([-far, knots])[None], jnp.concatenate([knots, far])[None]
    return jnp.clip(starts[:, None], lows, highs), jnp.clip(ends[:, None], lows, highs)


def deviations(vol: Curve, starts: Float[Array, " n"], ends: Float[Array, " n"]) -> Float[Array, "n #assets"]:
    """The standard deviation that builds up over each interval."""
    if isinstance(vol, Piecewise):
        return safe_sqrt(integrals(mapped(jnp.square, vol), starts, ends))
    return safe_sqrt(ends - starts)[:, None] * vol.reshape(1, -1)


def discount_factors(rate: Curve, times: Float[Array, " n"]) -> Float[Array, " n"]:
    return exp(-integrals(rate, jnp.zeros_like(times), times)[:, 0])
