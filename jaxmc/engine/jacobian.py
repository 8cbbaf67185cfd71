"""First derivatives in a problem's numbers, for autodiff and for Greeks.

The work that paths share, such as building a grid, is differentiated once on the host. The sweep differentiates only
the form that this work gives, and the result is pulled back.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.module import FastModule
from jaxmc.core.numerics import matmul, safe_ratio, working_dtype
from jaxmc.core.problem import FiniteDifferences
from jaxmc.core.programs import host_stage
from jaxmc.core.tracing import is_traced
from jaxmc.engine.partials import Positions, coordinates, dependents, displaced, flattened, slopes_along
from jaxmc.engine.tables import Changes, Partials

# As a share of a number's scale. A larger bump adds to the bias, here a few parts in 10⁴; a smaller one makes the
# difference heavy-tailed.
_BUMP = 0.03


class Differentiable(Protocol):
    """A pytree with these members of a `Problem`."""

    def differentiable_form(self, level: int, capacity: int | None = None) -> Any: ...

    @property
    def finite_differences(self) -> FiniteDifferences | None: ...


class Jacobian(FastModule):
    """That of the values on one level, in the leaves `moved` of `source`."""

    source: Differentiable
    moved: Positions = eqx.field(static=True)
    level: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)

    @property
    def origin(self) -> np.ndarray:
        return np.zeros(coordinates(self.source, self.moved), working_dtype())

    @host_stage
    def form_at(self, moves: Float[Array, " coordinates"]) -> Any:
        return displaced(self.source, self.moved, moves).differentiable_form(self.level, self.capacity)

    @host_stage
    def pathwise(self, most_passes: int = 0) -> Partials:
        """The table of its derivatives path by path: by forward mode, if that takes at most so many passes."""
        origin, directions = jnp.asarray(self.origin), None
        positions = dependents(self.form_at, origin)
        if len(origin) <= most_passes:
            axes = jnp.eye(len(origin), dtype=origin.dtype)
            directions = slopes_along(lambda moves: flattened(self.form_at(moves), positions), axes).T
        return Partials([self.form_at(origin)], (positions,), directions)

    def pulled_back(self, table: Partials, means: Float[Array, "*rows n"]) -> Float[Array, "*rows coordinates"]:
        return means if table.directions is not None else self._pulled_back(table.orders[0], means)

    @host_stage
    def _pulled_back(self, positions: Positions, gradients: Array) -> Array:
        _, pull_back = jax.vjp(lambda moves: flattened(self.form_at(moves), positions), jnp.asarray(self.origin))
        rows = gradients.reshape(math.prod(gradients.shape[:-1]), gradients.shape[-1])
        return jax.vmap(pull_back)(rows)[0].reshape(*gradients.shape[:-1], len(self.origin))

    def differences(self, multiples: tuple[int, ...] = (1,)) -> "CentralDifferences | None":
        """At those multiples of the usual bump, in the numbers that need them."""
        if (bumps := self._bumps(multiples)) is None:
            return None
        apply, moves, widths, axes = bumps
        if not is_traced(apply) and not apply:
            return None
        return CentralDifferences(Changes.at(self.form_at, moves, apply), widths, axes)

    @host_stage
    def _bumps(self, multiples: tuple[int, ...]) -> Any:
        if (differences := self.source.finite_differences) is None:
            return None
        leaves, dtype = jax.tree.leaves(self.source), working_dtype()
        owners = np.repeat(self.moved, [np.size(leaves[position]) for position in self.moved])
        wanted = [(np.flatnonzero([leaves[i] is own.number for i in owners]), own) for own in differences.ranges]
        if not (wanted := [(places, own) for places, own in wanted if len(places)]):
            return None
        axes = np.eye(len(owners), dtype=dtype)[np.concatenate([places for places, _ in wanted])]
        sizes = _BUMP * np.array(multiples, dtype)[:, None] * _in_a_row(own.scale for _, own in wanted)
        ups = jnp.minimum(sizes, _in_a_row(own.most - own.number for _, own in wanted))
        downs = jnp.maximum(-sizes, _in_a_row(own.least - own.number for _, own in wanted))
        moves = (jnp.stack([ups, downs])[..., None] * axes[None, None]).reshape(-1, len(owners))
        return differences.apply, jnp.pad(moves, [(1, 0), (0, 0)]), ups - downs, axes


def _in_a_row(arrays: Iterable[Array]) -> Float[Array, "1 numbers"]:
    return jnp.concatenate([jnp.ravel(array) for array in arrays])[None]


class CentralDifferences(NamedTuple):
    """`axes` has a 1 at the coordinate of each number that is bumped."""

    table: Changes
    widths: Float[Array, "multiples numbers"]
    axes: Float[Array, "numbers coordinates"]

    def replacing(
        self, pathwise: Float[Array, "*rows coordinates"], changes: Array
    ) -> Float[Array, "multiples *rows coordinates"]:
        """The derivatives at each multiple, given the means of the table."""
        return _replacing(self.table.is_wanted, self.widths, self.axes, pathwise, changes)


@host_stage
def _replacing(apply: Array, widths: Array, axes: Array, pathwise: Array, changes: Array) -> Array:
    above, below = changes.reshape(2, *widths.shape, -1)
    slopes = matmul(jnp.swapaxes(safe_ratio(above - below, widths[..., None]), 1, 2), axes[None])
    # The rows may have a further axis, of which the differences know nothing.
    spare = (1,) * (pathwise.ndim - changes.ndim)
    slopes = slopes.reshape(len(widths), *changes.shape[1:], *spare, -1)
    slopes = jnp.broadcast_to(slopes, (len(widths), *pathwise.shape))
    # A number that is held between equal bounds has no difference.
    is_moved = ((axes > 0) & (widths[0] != 0)[:, None]).any(axis=0)
    return jnp.where(jnp.broadcast_to(apply & is_moved, slopes.shape), slopes, pathwise[None])
