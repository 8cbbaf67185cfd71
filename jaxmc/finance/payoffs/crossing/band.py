"""A standard normal, given that it lies between two cuts."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.elementary import exp
from jaxmc.core.numerics import working_dtype
from jaxmc.core.quantile import normal_quantile_in_stages
from jaxmc.core.special import REMOTE_NORMAL, normal_tail

# float32 holds no smaller chance. A band so far out has no weight that matters.
_LEAST_TAIL = 1e-36

_Row = Float[Array, " paths"]


class Band(NamedTuple):
    """The normals from `low` to `high`. None is no bound, and costs nothing."""

    low: _Row | None = None
    high: _Row | None = None

    def within(self, other: Self) -> "Band":
        def tighter(pick: Any, mine: Any, theirs: Any) -> Any:
            return theirs if mine is None else mine if theirs is None else pick(mine, theirs)

        return Band(tighter(jnp.maximum, self.low, other.low), tighter(jnp.minimum, self.high, other.high))

    def draw(self, normal: _Row) -> tuple[_Row, _Row, _Row]:
        """The point of the band with the same rank as `normal`; and the chances of the band and of the rest.

        The special functions are computed in the type of `normal`. The results are in the working type.
        """
        low, high = self
        if low is not None and high is not None:
            high = jnp.maximum(low, high)
        below, above_low = (0, 1) if low is None else chances_around(low)
        below_high, above = (1, 0) if high is None else chances_around(high)
        if low is None or high is None:
            inside = jnp.asarray(above_low * below_high)
        else:  # Subtract the two small chances rather than the two that are near 1.
            inside = jnp.where(below < above, below_high - below, above_low - above)
        return Band(low, high).point(normal, below, inside, above), inside, jnp.asarray(below + above)

    def point(self, normal: _Row, below: Any, inside: Array, above: Any) -> _Row:
        """That of `draw`, given the chances below the band, inside it and above it."""
        chances = (jnp.asarray(chance, normal.dtype) for chance in (below, inside, above))
        return _ranked(self, normal, *chances).astype(inside.dtype)


def chances_around(cut: _Row) -> tuple[_Row, _Row]:
    """Those of a standard normal below the cut and above it, in the working type. The smaller keeps its digits."""
    tail = hardware.stored(normal_tail(jnp.where(cut < 0, -cut, cut))).astype(working_dtype())
    return jnp.where(cut < 0, tail, 1 - tail), jnp.where(cut < 0, 1 - tail, tail)


@jax.custom_jvp
def _ranked(band: Band, normal: _Row, below: _Row, inside: _Row, above: _Row) -> _Row:
    lower, upper = (chance.astype(normal.dtype) for chance in chances_around(normal))
    lower, upper = below + lower * inside, above + upper * inside
    tail = jnp.maximum(jnp.minimum(lower, upper), _LEAST_TAIL)
    return jnp.clip(normal_quantile_in_stages(jnp.where(lower < upper, -tail, tail)), *band)


@_ranked.defjvp
def _ranked_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """From Φ(x) = Φ(−z) Φ(low) + Φ(z) Φ(high). Only ratios of densities appear, which stay in range."""
    (band, normal, _, inside, _), (moves, normal_move, *_) = primals, tangents
    point, (lower, upper) = _ranked(*primals), (chance.astype(normal.dtype) for chance in chances_around(normal))

    def density_ratio(place: Array) -> Array:
        return exp(jnp.minimum((point - place) * (point + place) / 2, REMOTE_NORMAL))

    terms = zip((*band, normal), (*moves, normal_move), (upper, lower, inside), strict=True)
    parts = (share * density_ratio(place) * move for place, move, share in terms if place is not None)
    return point, functools.reduce(jnp.add, parts)
