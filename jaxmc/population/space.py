"""Pytrees of arrays as flat float vectors, and back."""

import dataclasses
import itertools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.numerics import working_dtype


@dataclasses.dataclass(frozen=True)
class Space:
    """The layout of a pytree, whose entries are taken in the order of `jax.flatten_util.ravel_pytree`."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype[Any], ...]

    @classmethod
    def of(cls, example: Any) -> Self:
        leaves, structure = jax.tree.flatten(example)
        dtypes = (working_dtype() if jnp.issubdtype(x.dtype, jnp.floating) else np.dtype(x.dtype) for x in leaves)
        return cls(structure, tuple(leaf.shape for leaf in leaves), tuple(dtypes))

    @classmethod
    def of_shape(cls, shape: tuple[int, ...]) -> Self:
        return cls.of(jax.ShapeDtypeStruct(shape, working_dtype()))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def real(self) -> Self:
        """The same layout with floats in place of integers and booleans."""
        return dataclasses.replace(self, dtypes=(working_dtype(),) * len(self.dtypes))

    def unflatten(self, vectors: Float[Array, "*batch size"]) -> Any:
        ends = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        leaves = [
            vectors[..., start:stop].reshape(vectors.shape[:-1] + shape).astype(dtype)
            for (start, stop), shape, dtype in zip(itertools.pairwise(ends), self.shapes, self.dtypes, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def __str__(self) -> str:
        leaves = (f"{dtype}{list(shape)}" for shape, dtype in zip(self.shapes, self.dtypes, strict=True))
        return str(jax.tree.unflatten(self.structure, leaves))


class Packed(eqx.Module):
    """A pytree of small arrays as one vector. XLA compiles a kernel for each array that a loop stores."""

    vector: Float[Array, "*batch size"]
    space: Space = eqx.field(static=True)

    @classmethod
    def of(cls, tree: Any) -> Self:
        return cls(flatten(tree), Space.of(tree))

    def unpack(self) -> Any:
        return self.space.unflatten(self.vector)


def flatten(tree: Any) -> Float[Array, " size"]:
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf).astype(working_dtype())) for leaf in jax.tree.leaves(tree)])
