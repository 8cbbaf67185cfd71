"""Sobol points for all of several outputs, and a few more in the regions of the rare ones."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.elementary import exp, log
from jaxmc.core.integrand import Integrand
from jaxmc.core.noise import StoredNoise
from jaxmc.core.numerics import log_sum_exp, working_dtype
from jaxmc.engine.random import Label, Stream
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.sampler import Draws
from jaxmc.sampling.base import Budget
from jaxmc.sampling.proposals.auto import AutoProposal, Way

_SPACING_BITS = 3
SPACING = 1 << _SPACING_BITS
"""One draw in so many of each replicate has a second path."""
LEAST_PATHS = SPACING * REPLICATES


class Supplemented(AutoProposal):
    """A mixture whose first component has no shift, and whose others are the regions.

    A part of a Sobol net is far less even than the whole. So where the first component has most of the weight, it gets
    a whole net to itself, and the regions get points of their own beside it. A rare output counts both kinds, by Veach
    and Guibas's balance heuristic. Corrections and derivatives simply draw from the mixture.

    Attributes:
        plain_outputs: 1 for each output that counts that net alone, and so fares just as under `Sobol`.
    """

    plain_outputs: Float[Array, " outputs"] | None = eqx.field(default=None, repr=False, kw_only=True)

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Self:
        fitted = super().fitted(shape, budget)
        return fitted if self.paths(budget) >= LEAST_PATHS else replaced(fitted, plain_outputs=None)

    def on(self, integrand: Integrand) -> Self:
        suits = self.plain_outputs is not None and self.plain_outputs.shape == integrand.outputs
        return replaced(super().on(integrand), plain_outputs=self.plain_outputs if suits else None)

    def further_paths(self, draws: Count) -> Count:
        none = Count.of(0)
        return none if self.plain_outputs is None else _thinned(draws).where(self.weights[0] < 1, none)

    @property
    def draws_points(self) -> bool:
        return self.plain_outputs is None or self.specialised()._way == Way.SHIFTED

    def draw(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Draws:
        if self.draws_points:
            return super().draw(integrand, stream, first, size)
        origin = (np.arange(len(self.weights)) == 0).astype(self.weights.dtype)
        has_regions, is_plain = self.weights[0] < 1, self.weights[0] > 0.5
        main = replaced(self, weights=jnp.where(is_plain, origin, self.weights))
        regions = replaced(self, weights=jnp.where(has_regions, self.weights * (1 - origin), origin))
        parts = (
            main.points_by(Way.MIXED, integrand, stream, first, size),
            regions.points_by(Way.MIXED, integrand, stream.fork(Label.SUPPLEMENT), _thinned(first), size // SPACING),
        )
        noise = StoredNoise(jnp.concatenate([points.whole().astype(working_dtype()) for points, _ in parts], axis=1))

        share = has_regions.astype(working_dtype()) / SPACING
        densities = [-main.log_weights(integrand, noise), log(share) - regions.log_weights(integrand, noise)]
        is_main = np.arange(noise.paths) < size
        together = jnp.where(has_regions | is_main, exp(-log_sum_exp(jnp.stack(densities)) / 2), 0)
        counts_net_alone = (self.plain_outputs != 0) & is_plain
        roots = jnp.where(counts_net_alone[:, None], is_main.astype(together.dtype)[None], together[None])
        # A draw is the mean of its two paths, and must be their sum.
        return Draws(_paired(self.evaluate(integrand, noise), size), _paired(roots * 2**0.5, size))


def _thinned(count: Count) -> Count:
    high, low = count
    return Count(high >> _SPACING_BITS, (low >> _SPACING_BITS) | (high << (32 - _SPACING_BITS)))


def _paired(rows: Float[Array, "outputs paths"], size: int) -> Any:
    """The first `size` columns; and the rest, each under a draw of its own replicate, with zeros between."""
    main, further = jnp.split(rows, [size], axis=1)
    spaced = jnp.pad(further.reshape(len(rows), -1, REPLICATES), [(0, 0), (0, 0), (0, LEAST_PATHS - REPLICATES)])
    return jnp.stack([main, spaced.reshape(main.shape)])
