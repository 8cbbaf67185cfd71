"""Plain Monte Carlo."""

import equinox as eqx

from jaxmc.core.checks import as_flag
from jaxmc.core.count import Count
from jaxmc.core.integrand import Integrand
from jaxmc.engine.random import Stream
from jaxmc.engine.random.source import generated
from jaxmc.engine.sampler import Points
from jaxmc.sampling.base import Proposal


class Crude(Proposal):
    """The mean of f(G) over independent draws of G.

    Args:
        antithetic: pair each G with −G. A pair counts as two of `samples`, which is rounded up to be even.

    Example:
        >>> import jax, jaxmc as mc
        >>> model, payoff = mc.BlackScholes(100.0, 0.2, 0.05), mc.Digital(140.0, 1.0)
        >>> f"{mc.price(model, payoff, key=jax.random.key(0), samples=10**5, method=mc.Crude()).value:.2f}"
        '0.06'
    """

    antithetic: bool = eqx.field(static=True)

    def __init__(self, antithetic: bool = False) -> None:
        self.antithetic = as_flag("antithetic", antithetic)

    @property
    def group(self) -> int:
        return 2 if self.antithetic else 1

    @property
    def grid_rows(self) -> None:
        return None

    def points(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Points:
        return Points(generated(stream, first, integrand.shape, size, self.antithetic))
