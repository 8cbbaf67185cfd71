"""Plain Monte Carlo."""

import equinox as eqx
import jax.numpy as jnp

from jaxmc.core.checks import as_flag
from jaxmc.core.count import Count
from jaxmc.core.integrand import Integrand
from jaxmc.engine.random import Stream
from jaxmc.engine.random.source import GeneratedNoise
from jaxmc.engine.sampler import Draws
from jaxmc.sampling.base import Proposal


class Crude(Proposal):
    """The mean of f(G) over independent draws of G.

    Args:
        antithetic: pair each G with −G. A pair counts as two of `samples`, which is rounded up to be even.
    """

    antithetic: bool = eqx.field(static=True)

    def __init__(self, antithetic: bool = False) -> None:
        self.antithetic = as_flag("antithetic", antithetic)

    @property
    def group(self) -> int:
        return 2 if self.antithetic else 1

    def draw(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Draws:
        values = integrand(GeneratedNoise(stream, first, size, self.antithetic))
        return Draws(jnp.moveaxis(values.reshape(*values.shape[:-1], self.group, size), -2, 0))
