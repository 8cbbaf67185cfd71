"""The interface of a family of functions that approximate the value of holding on."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.exercise.situation import Situation
from jaxmc.finance.payoffs.european import European

Fit = dict[str, Array]
"""One member of the family. The shapes of its arrays are the same on every date."""


class Sample(NamedTuple):
    """What is known at one date: for each path, an estimate of the value of holding on, in that date's money."""

    situation: Situation
    targets: Float[Array, " paths"]


class Approximator(eqx.Module):
    persistence: ClassVar[float] = 1.0
    """The share of a date's residual that is passed back to the date before.

    With 1 the targets have the mean of the cash flows, so that errors of the fits do not build up. Less is quieter.
    """

    @abc.abstractmethod
    def fit(self, option: European, sample: Sample, later: Fit | None) -> Fit:
        """The member that is nearest to the targets. `later` is that of the next date; None asks only for shapes."""

    @abc.abstractmethod
    def value(self, fit: Fit, option: European, situation: Situation) -> Float[Array, " paths"]:
        """In that date's money."""

    @abc.abstractmethod
    def cost(self, option: European, situation: Situation) -> float:
        """The work of one `value` on one path, in normals. It reads only shapes."""

    def blank(self, option: European, situation: Situation) -> Fit:
        """The function 0, which is `later` for the last date before the maturity."""
        shapes = jax.eval_shape(lambda own: self.fit(option, Sample(own, own.deflator), None), situation)
        return jax.tree.map(jnp.zeros_like, shapes)
