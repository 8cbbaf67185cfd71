"""Mixtures of Gaussians in the coordinates of a basis."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.dual import array_library
from jaxmc.core.elementary import log
from jaxmc.core.numerics import log_sum_exp, matmul


class Components(NamedTuple):
    """Each has a unit variance."""

    centres: Float[Array, "components k"]
    weights: Float[Array, " components"]

    @classmethod
    def single(cls, centre: Float[Array, " k"], capacity: int = 1) -> Self:
        """One component, padded to `capacity` with others of no weight."""
        xp = array_library(centre)
        return cls(xp.repeat(centre[None], capacity, axis=0), xp.asarray(np.arange(capacity) == 0, centre.dtype))

    @property
    def mean(self) -> Float[Array, " k"]:
        return matmul(self.weights, self.centres)

    def log_parts(self, points: Float[Array, "k n"], precisions: Array | None = None) -> Float[Array, "components n"]:
        """Each component's weighted density at `points` over the density about 0, in logarithms."""
        slopes = self.centres if precisions is None else self.centres * precisions[None]
        offsets = log(self.weights) - (slopes * self.centres).sum(axis=1) / 2
        return matmul(slopes, points) + offsets[:, None]

    def log_density(self, points: Float[Array, "k n"], precisions: Array | None = None) -> Float[Array, " n"]:
        xp = array_library(self, points)
        if xp is np and not self.centres.any():
            return xp.full(points.shape[1], xp.log(self.weights.sum()))
        return log_sum_exp(self.live(xp).log_parts(points, precisions))

    def joined(self, other: "Components", share: Any) -> "Components":
        """With that `share` of the weight for `other`. Only the heaviest components stay, as many as there were."""
        xp = array_library(self, other, share)
        centres = xp.concatenate([self.centres, other.centres])
        weights = xp.concatenate([(1 - share) * self.weights, share * other.weights])
        kept = xp.argsort(-weights, stable=True)[: len(self.weights)]
        return Components(centres[kept], weights[kept] / weights[kept].sum())

    def live(self, xp: Any) -> "Components":
        """On the host, where shapes are free, a component without weight need cost nothing."""
        return Components(*(rows[self.weights != 0] for rows in self)) if xp is np else self

    def padded(self, capacity: int) -> "Components":
        """Undo `live`, but for the order."""
        if (missing := capacity - len(self.weights)) == 0:
            return self
        return Components(np.pad(self.centres, [(0, missing), (0, 0)]), np.pad(self.weights, (0, missing)))  # pyright: ignore


class Gaussians(NamedTuple):
    """A mixture whose components each have their own standard deviation in each coordinate."""

    components: Components
    spreads: Float[Array, "components k"]

    @property
    def weights(self) -> Float[Array, " components"]:
        return self.components.weights

    def log_density(self, points: Float[Array, "k n"]) -> Float[Array, " n"]:
        """Relative to the standard normal."""
        (centres, weights), spreads = self
        if array_library(self, points) is np:
            if np.all(spreads == 1):
                return self.components.log_density(points)
            centres, weights, spreads = (rows[weights != 0] for rows in (centres, weights, spreads))
        precisions = spreads**-2
        offsets = log(weights) - (centres * centres * precisions / 2 + log(spreads)).sum(axis=1)
        parts = matmul(centres * precisions, points) + matmul((1 - precisions) / 2, points * points)
        return log_sum_exp(parts + offsets[:, None])
