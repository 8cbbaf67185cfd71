"""Zero-coupon bonds, as a payoff asks for them and a model prices them."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core.module import instances_in

T = TypeVar("T")

BondTerms = tuple[Float[Array, " n"], Float[Array, " n"]]
"""The a and the b for which a bond is worth exp(a − b r), where r is a `bond_factor`. Under a known rate, b is 0."""


class Bonds(NamedTuple):
    """A payoff lists these in its calendar or its fields, and whoever runs it has them `priced`.

    Each is read at its start and pays 1 at its end.
    """

    starts: Float[Array, "*rows bonds"]
    ends: Float[Array, "*rows bonds"]
    log_levels: Float[Array, "*rows bonds"]
    slopes: Float[Array, "*rows bonds"]

    @classmethod
    def between(cls, starts: Any, ends: Any) -> Self:
        return cls(starts, ends, 0 * ends, 0 * ends)


def priced(tree: T, terms: Callable[[Array, Array, Any], BondTerms], today: Any) -> T:
    """With the terms of all its `Bonds` worked out afresh. Theta moves `today` past the start of some."""

    def refreshed(node: Any) -> Any:
        if not isinstance(node, Bonds) or not node.ends.size:
            return node
        levels, slopes = terms(jnp.where(node.starts > 0, node.starts, today).ravel(), node.ends.ravel(), today)
        return node._replace(log_levels=levels.reshape(node.ends.shape), slopes=slopes.reshape(node.ends.shape))

    return jax.tree.map(refreshed, tree, is_leaf=lambda node: isinstance(node, Bonds))


def log_levels_in(tree: Any) -> list[Array]:
    """Those of its `Bonds`, through which the rate bears on a payoff."""
    return [bonds.log_levels for bonds in instances_in(tree, Bonds) if bonds.ends.size]


def with_log_levels(tree: T, levels: Iterable[Array]) -> T:
    """With those in the place of its `log_levels_in`."""
    left = iter(levels)

    def placed(node: Any) -> Any:
        return node._replace(log_levels=next(left)) if isinstance(node, Bonds) and node.ends.size else node

    return jax.tree.map(placed, tree, is_leaf=lambda node: isinstance(node, Bonds))
