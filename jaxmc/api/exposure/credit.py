"""The counterparty and the collateral agreement, and what they make of a netting set's values."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmc.core.checks import Check, Checked, Numbers, as_numbers, bounded, finite, non_negative
from jaxmc.core.dual import array_library
from jaxmc.core.elementary import exp, expm1, log
from jaxmc.core.numerics import safe_ratio
from jaxmc.core.programs import host_stage, stage
from jaxmc.finance.models.curves import Curve, Piecewise, as_curve, curve_checks, integrals

# The exposure given default is defined even in a period with no hazard, and so is the CVA's derivative there.
_LEAST_CHANCE = 1e-12
_BISECTIONS = 24
# A hazard of exp(this) over a period is a sure default, and does not overflow.
_SURE_DEFAULT = 5.0


class Counterparty(Checked):
    """The other side of a netting set, which may default.

    Over the period that ends at each of the times t, its hazard rate is exp(a(t) + wrong_way × V(t)), where V is the
    netting set's value and a(t) makes the mean chance of survival that of `hazard`: Hull and White, "CVA and wrong-way
    risk".

    Args:
        hazard: the yearly rate of default, as a fraction: a number or a `Piecewise`. It is about the credit spread
            over 1 − recovery.
        recovery: the share of the exposure that is recovered after a default.
        wrong_way: the rise in the logarithm of the hazard for each unit of money that the set gains in value.

    Example:
        >>> import jaxmc as mc
        >>> float(mc.Counterparty(hazard=mc.Piecewise([1.0], [0.01, 0.02]), wrong_way=0.03).recovery)
        0.4
    """

    hazard: Curve
    recovery: Float[Array, ""]
    wrong_way: Float[Array, ""]

    def __init__(self, hazard: Numbers | Piecewise, recovery: Numbers = 0.4, wrong_way: Numbers = 0.0) -> None:
        self.hazard = as_curve("hazard", hazard)
        self.recovery, self.wrong_way = as_numbers("recovery", recovery), as_numbers("wrong_way", wrong_way)

    def checks(self) -> Iterator[Check]:
        yield from curve_checks("hazard", self.hazard, non_negative, 0)
        yield bounded("recovery", self.recovery, 0, 1, "a share from 0 to 1")
        yield finite("wrong_way", self.wrong_way)

    @host_stage
    def default_chances(self, times: Float[Array, " times"]) -> Float[Array, " times"]:
        """In the period from the time before, or from today, up to each."""
        starts = jnp.pad(times[:-1], (1, 0))
        before, within = (integrals(self.hazard, *ends)[:, 0] for ends in ((0 * starts, starts), (starts, times)))
        return exp(-before) * -expm1(-within)


class Collateral(Checked):
    """An agreement under which whoever owes more than a threshold posts the excess.

    At a default at t, the collateral is what was due on the value V at t − margin_period, or today if that is later:

        collateral = (V − threshold)₊ − (−V − own_threshold)₊

    Args:
        threshold: what the counterparty may owe without posting.
        margin_period: the years from the last call that is met to the close-out.
        own_threshold: the same for our own side; by default `threshold`. With `math.inf`, we never post.

    Example:
        >>> import jax, jaxmc as mc
        >>> model, call = mc.BlackScholes(100.0, 0.2), mc.European(100.0, 1.0)
        >>> profile = mc.exposure(model, [call], [0.5], key=jax.random.key(0), collateral=mc.Collateral())
        >>> f"{profile.positive.value[0]:.1f}"
        '0.9'
    """

    threshold: Float[Array, ""]
    margin_period: Float[Array, ""]
    own_threshold: Float[Array, ""] | None

    def __init__(
        self, threshold: Numbers = 0.0, margin_period: Numbers = 10 / 252, *, own_threshold: Numbers | None = None
    ) -> None:
        self.threshold = as_numbers("threshold", threshold)
        self.margin_period = as_numbers("margin_period", margin_period)
        self.own_threshold = None if own_threshold is None else as_numbers("own_threshold", own_threshold)

    def checks(self) -> Iterator[Check]:
        yield non_negative("margin_period", self.margin_period)
        for name, threshold in zip(("threshold", "own_threshold"), self.thresholds, strict=True):
            yield bounded(name, threshold, 0, np.inf, "at least 0")

    @property
    def thresholds(self) -> tuple[Array, Array]:
        return self.threshold, self.threshold if self.own_threshold is None else self.own_threshold


class Agreement(NamedTuple):
    """Which of a netting set's nodes are the user's times, and which are their margin calls."""

    at_times: Int[Array, " times"]
    at_calls: Int[Array, " times"] | None = None
    thresholds: tuple[Array, Array] | None = None

    def rows(self, table: Float[Array, "nodes paths"]) -> tuple[Float[Array, "times paths"], Any]:
        """Those at the times, and those at their calls or None."""
        return table[self.at_times], None if self.at_calls is None else table[self.at_calls]

    def uncovered(self, values: Array, at_calls: Array | None) -> Array:
        """The values less the collateral."""
        if self.thresholds is None or at_calls is None:
            return values
        theirs, ours = self.thresholds
        return values - at_calls + array_library(at_calls, theirs, ours).clip(at_calls, -ours, theirs)


def path_default_chances(intercepts: Float[Array, " times"], tilts: Float[Array, "times paths"]) -> Array:
    """In each period on each path, where the `tilts` are wrong_way × V."""

    def period(survival: Array, log_hazard: Array) -> tuple[Array, Array]:
        chance = survival * _chance_of_default(log_hazard)
        return survival - chance, chance

    return lax.scan(period, jnp.ones_like(tilts[0]), intercepts[:, None] + tilts)[1]


@stage
def calibrated(chances: Float[Array, " times"], tilts: Float[Array, "times paths"], weights: Array) -> tuple[Any, Any]:
    """The intercepts under which these paths default with those mean chances; and their `path_default_chances`."""

    def period(alive: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        tilt, target = row[1], jnp.maximum(row[0], _LEAST_CHANCE)

        def excess(intercept: Array) -> Array:
            return (alive * _chance_of_default(intercept + tilt)).sum() - target

        def halved(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            is_high = excess(middle) > 0
            return lax.stop_gradient((jnp.where(is_high, bracket[0], middle), jnp.where(is_high, middle, bracket[1])))

        bracket = lax.stop_gradient((log(target) - tilt.max(), _SURE_DEFAULT - tilt.min()))
        root = lax.fori_loop(0, _BISECTIONS, halved, bracket)[1]
        # The implicit function theorem gives the root its derivative.
        hazards, left = exp(jnp.minimum(root + tilt, _SURE_DEFAULT)), excess(root)
        root -= safe_ratio(left - lax.stop_gradient(left), lax.stop_gradient((alive * hazards * exp(-hazards)).sum()))
        return alive * (1 - _chance_of_default(root + tilt)), root

    intercepts = lax.scan(period, weights / weights.sum(), (chances, tilts))[1]
    return intercepts, path_default_chances(intercepts, tilts)


def _chance_of_default(log_hazard: Array) -> Array:
    return -expm1(-exp(jnp.minimum(log_hazard, _SURE_DEFAULT)))
