"""Ways to reduce several assets to the one number that an option is written on."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Checked, Numbers, as_numbers, finite, require_rank
from jaxmc.core.errors import ArgumentError
from jaxmc.core.numerics import fold_rows, mix, sum_rows


class Underlying(Checked):
    reduces_assets: ClassVar[bool] = True
    """Whether it speaks for all the assets, so that one level can be watched on it."""

    @property
    def is_increasing(self) -> Any:
        """Whether it rises with every spot, and is never negative while they are positive."""
        return True

    def require_assets(self, assets: int) -> None:
        """Raise if this cannot apply to so many assets."""

    def gross(self, spots: Float[Array, "assets paths"]) -> Float[Array, " paths"]:
        """What the result would be if nothing in it cancelled."""
        return self(spots)

    def deviation(self, moves: Float[Array, "assets 1"]) -> Array | None:
        """That of the result if the spots made independent moves of these sizes, or None if it is not linear."""
        return None

    @abc.abstractmethod
    def __call__(self, spots: Float[Array, "assets paths"]) -> Float[Array, " paths"]:
        """The number on each path. It must be continuous in the spots, since a bridge takes its slope."""


class FirstAsset(Underlying):
    """What a contract without `on` is written on."""

    reduces_assets: ClassVar[bool] = False

    def __call__(self, spots: Float[Array, "assets paths"]) -> Float[Array, " paths"]:
        return spots[0]


FIRST_ASSET = FirstAsset()


class Basket(Underlying):
    """The weighted sum Σ wᵢ Sᵢ.

    Args:
        weights: one per asset; by default equal, and summing to 1. Signed weights give spreads and exchanges.
    """

    weights: Float[Array, " assets"] | None

    def __init__(self, weights: Numbers | None = None) -> None:
        self.weights = None if weights is None else as_numbers("weights", weights, 1)

    def checks(self) -> Iterator[Check]:
        if self.weights is not None:
            require_rank("weights", self.weights, 1)
            yield finite("weights", self.weights)

    @property
    def is_increasing(self) -> Any:
        return self.weights is None or (self.weights >= 0).all() & (self.weights > 0).any()

    def require_assets(self, assets: int) -> None:
        if self.weights is not None and np.shape(self.weights) != (assets,):
            raise ArgumentError(
                "weights", f"must have one entry for each of {assets} assets", f"got {np.size(self.weights)}"
            )

    def gross(self, spots: Float[Array, "assets paths"]) -> Float[Array, " paths"]:
        return self(spots) if self.weights is None else mix(jnp.abs(self.weights), spots)

    def deviation(self, moves: Float[Array, "assets 1"]) -> Array | None:
        return jnp.linalg.norm(moves[:, 0] * (1 / len(moves) if self.weights is None else self.weights))

    def __call__(self, spots: Float[Array, "assets paths"]) -> Float[Array, " paths"]:
        return sum_rows(spots) / len(spots) if self.weights is None else mix(self.weights, spots)


class BestOf(Underlying):
    """The highest of the spots."""

    def __call__(self, spots: Float[Array, "assets paths"]) -> Float[Array, " paths"]:
        return fold_rows(jnp.maximum, spots)


class WorstOf(Underlying):
    """The lowest of the spots."""

    def __call__(self, spots: Float[Array, "assets paths"]) -> Float[Array, " paths"]:
        return fold_rows(jnp.minimum, spots)
