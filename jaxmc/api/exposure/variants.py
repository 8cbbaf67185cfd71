"""What longer time steps, or other rules of exercise, do to the figures on the same noise."""

from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxmc.api.exposure.noise import NoiseLaw
from jaxmc.api.exposure.tallies import ExposureTally, Ruler, inverted, tally_chunk
from jaxmc.api.exposure.tasks import over_tasks
from jaxmc.api.exposure.valuation import SetValuation
from jaxmc.api.exposure.values.netting import SetLayout
from jaxmc.core.dual import array_library, jit_if_traced
from jaxmc.core.numerics import safe_ratio

_GROUPS = 16


def changes(
    valuation: SetValuation,
    variants: list[SetLayout],
    law: NoiseLaw,
    ruler: Ruler,
    paths: int,
    tail: Array,
    rounding: Array,
    mesh: Mesh | None,
) -> list[Float[Array, "groups 4 times"]]:
    """For each variant, those in the three mean exposures and in the quantiles, by independent groups of paths."""

    def figures(layout: SetLayout) -> Array:
        shared = valuation._replace(layout=layout), law, ruler, True
        tally = over_tasks(
            tally_chunk, shared, np.arange(_GROUPS, dtype=np.uint32), max(paths // (_GROUPS * law.size), 1), mesh
        )
        return _by_group(tally, ruler.edges, valuation.side, tail, rounding)

    base = figures(valuation.layout) if variants else 0
    return [figures(layout) - base for layout in variants]


@jit_if_traced
def _by_group(tally: ExposureTally, edges: Any, side: Array, tail: Array, rounding: Array) -> Array:
    xp, tails = array_library(tally, edges), tally.tails
    assert tails is not None
    chances = xp.broadcast_to(tail, rounding.shape)
    quantiles = side * xp.stack([inverted(own, edges, chances, rounding)[0] for own in tails])
    quantiles = quantiles if tally.residuals is None else quantiles + tally.residuals
    return xp.concatenate([safe_ratio(tally.exposures, tally.masses), quantiles[:, None]], axis=1)
