"""The particles that one device holds, and every sum and maximum over all of them. They lie along the last axis."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int32, Shaped, UInt32

from jaxmc.core.numerics import matmul
from jaxmc.engine.mesh import gathered, lane


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Shard:
    """All the `particles`; or with a mesh, in a `sharded_stage`, an equal run of them that may overhang the last."""

    particles: int
    mesh: Mesh | None = None

    @property
    def size(self) -> int:
        # Even, because the generator serves particles in pairs.
        return self.particles if self.mesh is None else 2 * -(-self.particles // (2 * self.mesh.size))

    @property
    def first(self) -> UInt32[Array, ""]:
        return jnp.uint32(0) if self.mesh is None else lane(self.mesh) * np.uint32(self.size)

    @property
    def places(self) -> Int32[Array, " size"]:
        return self.first.astype(np.int32) + jnp.arange(self.size, dtype=np.int32)

    def masked(self, values: Shaped[Array, " size"], filler: Any) -> Shaped[Array, " size"]:
        """`values`, with `filler` beyond the last particle."""
        return values if self.mesh is None else jnp.where(self.places < self.particles, values, filler)

    def gathered(self, values: Shaped[Array, "*rows size"]) -> Shaped[Array, "*rows particles"]:
        return values if self.mesh is None else gathered(values, self.mesh, self.particles)

    def total(self, terms: Float[Array, "*rows size"]) -> Float[Array, "*rows"]:
        return self._across(lax.psum, terms.sum(axis=-1))

    def largest(self, terms: Float[Array, "*rows size"]) -> Float[Array, "*rows"]:
        return self._across(lax.pmax, terms.max(axis=-1))

    def products(self, left: Float[Array, "a size"], right: Float[Array, "b size"]) -> Float[Array, "a b"]:
        return self._across(lax.psum, matmul(left, right.T))

    def halves(self, terms: Float[Array, "*rows size"]) -> Float[Array, "*rows 2 n"]:
        """A row for each half of the particles, filled up with 0. If their number is odd, the first has one more."""
        if self.mesh is None:
            return _padded(terms, self.particles % 2).reshape(*terms.shape[:-1], 2, -1)
        early, real = self.places < self._half, self.places < self.particles
        members = lax.broadcast_to_rank(jnp.stack([early, real & ~early]), terms.ndim + 1)
        return jnp.where(members, terms[..., None, :], 0)

    def peaks(self, halves: Float[Array, "rows 2 n"], most: int) -> Float[Array, "rows 2 groups"]:
        """The largest of each of up to `most` runs within each half, of numbers that are not negative."""
        groups = min(most, self._half)
        if self.mesh is None:
            return _padded(halves, -self._half % groups).reshape(len(halves), 2, groups, -1).max(axis=-1)
        half, place = jnp.divmod(jnp.minimum(self.places, self.particles - 1), self._half)
        runs = half * groups + place // -(-self._half // groups)
        own = jnp.zeros((len(halves), 2 * groups), halves.dtype).at[:, runs].max(halves.max(axis=1))
        return self._across(lax.pmax, own).reshape(len(halves), 2, groups)

    @property
    def _half(self) -> int:
        return (self.particles + 1) // 2

    def _across(self, collective: Any, own: Array) -> Array:
        return own if self.mesh is None else collective(own, self.mesh.axis_names)


def _padded(terms: Array, zeros: int) -> Array:
    return jnp.pad(terms, [(0, 0)] * (terms.ndim - 1) + [(0, zeros)])
