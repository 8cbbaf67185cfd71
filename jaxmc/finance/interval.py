"""One time step, as a scheme sees it."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core.numerics import safe_ratio, safe_sqrt, working_dtype


class Interval(NamedTuple):
    """Its numbers are worked out before the loop, where each would be a kernel of its own."""

    start: Array
    end: Array
    dt: Array
    sqrt_dt: Array
    previous_dt: Array
    is_seen: Any = np.True_
    """Whether the payoff looks at the market at its end. Elsewhere a scheme's market need only be finite."""
    is_date: Any = np.True_
    """Whether its end is a date of the payoff or of the model, and not merely a point between two."""
    drops: Any = None
    """1 for each of the model's cash dividends with which it opens, and otherwise 0."""
    discounts: Any = None
    """The model's known `discount` at its start and at its end."""
    terms: Any = None
    """This step's row of `Scheme.terms`."""

    @classmethod
    def at(cls, time: Any = 0.0, discount: Any = 1.0) -> Self:
        """The interval of length 0 at that time."""
        zero, time, discount = (jnp.asarray(number, working_dtype()) for number in (0, time, discount))
        return cls(time, time, zero, zero, zero, discounts=(discount, discount))

    @classmethod
    def between(
        cls, times: Float[Array, " points"], dates: Bool[Array, " points"], seen: Bool[Array, " points"]
    ) -> Self:
        """The intervals between consecutive times, stacked."""
        dt = jnp.diff(times)
        return cls(times[:-1], times[1:], dt, safe_sqrt(dt), jnp.pad(dt[:-1], (1, 0)), seen[1:], dates[1:] | (dt == 0))

    def after(self, elapsed: Float[Array, ""], until: Float[Array, ""]) -> Self:
        """These stacked intervals once some time has passed, out of those before `until`."""
        before, after = (
            elapsed * jnp.where(time < until, 1 - safe_ratio(time, until), 0) for time in (self.start, self.end)
        )
        dt = self.dt + (after - before)
        return self._replace(
            start=self.start + before,
            end=self.end + after,
            dt=dt,
            sqrt_dt=safe_sqrt(dt),
            previous_dt=jnp.pad(dt[:-1], (1, 0)),
        )

    def until(self, last: Int[Array, ""], time: Float[Array, ""]) -> Self:
        """These stacked intervals up to the grid point `last`, which lies at `time`. The later ones have length 0."""
        is_live = jnp.arange(len(self.dt), dtype=last.dtype) < last
        start, end = (jnp.where(is_live, own, time) for own in (self.start, self.end))
        dt, drops = end - start, None if self.drops is None else jnp.where(is_live[:, None], self.drops, 0)
        return self._replace(
            start=start, end=end, dt=dt, sqrt_dt=safe_sqrt(dt), previous_dt=jnp.pad(dt[:-1], (1, 0)), drops=drops
        )

    @property
    def previous(self) -> Self:
        """What a market needs of the interval before this one."""
        return self._replace(end=self.start, dt=self.previous_dt, discounts=self.discounts[:1] * 2)
