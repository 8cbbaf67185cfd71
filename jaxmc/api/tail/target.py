"""What is asked at one level, and the function of the loss on which a proposal is learned for it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.api.expectation import OneStep
from jaxmc.core.integrand import ErrorHints


class Tail(NamedTuple):
    chance: Float[Array, ""]
    """1 − level. Every "mass" in this package is a probability in units of it, so the quantile has mass 1 beyond it."""
    rounding: Float[Array, ""]
    """The relative error of `chance`, from the type in which the level was given."""


class Importance(NamedTuple):
    """h(L) = 1{L > threshold} √(1 + ((L − threshold) / unit)²).

    With the mean excess as `unit`, the proposal of least variance for h is about that of the least sum of two
    relative variances: of the tail's probability, which gives the quantile, and of its excess, which gives the
    shortfall. An infinite unit leaves the first alone.
    """

    threshold: Float[Array, ""]
    unit: Float[Array, ""]

    def of(self, losses: Array) -> Array:
        excess = jnp.where(jnp.isinf(self.unit), 0, (losses - self.threshold) / self.unit)
        return jnp.where(losses > self.threshold, jnp.hypot(1, excess), 0)

    def integrand(self, loss: OneStep) -> "ImportanceOfLoss":
        return ImportanceOfLoss(f=loss.f, drivers=loss.drivers, hints=ErrorHints(may_jump=True), importance=self)


class ImportanceOfLoss(OneStep):
    importance: Importance

    def finish(self, state: Float[Array, " paths"]) -> Float[Array, " paths"]:
        return self.importance.of(state)
