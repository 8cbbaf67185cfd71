"""A proposal suits the integrand that it was learned on, but a derivative of that integrand may lie anywhere.

So a derivative's mean is split smoothly in two by the proposal's weight w. Where w is moderate the proposal serves, and
where it is large, plain sampling does.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc.count import Count
from jaxmc.engine.sampler import Draws, Sampler, Weighted
from jaxmc.random import Stream

# The plain share is w⁴ / (w⁴ + 10⁴): next to nothing wherever the proposal is any good, so it adds no noise there.
_LOG_CROSSOVER, _STEEPNESS = 2.3, 4


def _plain_logit(log_weight: Array) -> Array:
    return _STEEPNESS * (log_weight - _LOG_CROSSOVER)


class WithinReach(Sampler):
    proposal: Weighted

    def draw(self, integrand: Any, stream: Stream, first: Count, size: int) -> Draws:
        payoff, root = self.proposal.draw(integrand, stream, first, size)
        assert root is not None
        return Draws(payoff, root * jnp.sqrt(jax.nn.sigmoid(-_plain_logit(2 * jnp.log(root)))))


class BeyondReach(Sampler):
    proposal: Weighted

    def draw(self, integrand: Any, stream: Stream, first: Count, size: int) -> Draws:
        points = stream.normals(first, integrand.dim, size)
        return Draws.weighted(integrand(points), jax.nn.log_sigmoid(_plain_logit(self.proposal.log_weights(points))))
