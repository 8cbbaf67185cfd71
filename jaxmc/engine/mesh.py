"""Work shared among the devices of a mesh. Inputs and results are whole on every device, and so in every process.

The other functions here are for use inside a `sharded_stage`.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, UInt32

from jaxmc.core import hardware
from jaxmc.core.programs import stage

# A pilot's paths come in antithetic pairs, and the generator serves two pairs at a time.
_GRANULE = 4


def sharded_stage(function: Callable[..., Any]) -> Callable[..., Any]:
    """A stage whose last argument is a mesh or None.

    Given a mesh it runs on each device, and must use collectives to reach the same result on all.
    """

    @stage
    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        *others, mesh = arguments
        if mesh is None:
            return function(*arguments)
        # Outside `jax.set_mesh`, a mesh with explicit axes would leave its mark on the type of the result.
        if jax.sharding.get_abstract_mesh().empty:
            mesh = Mesh(mesh.devices, mesh.axis_names)
        arrays, rest = eqx.partition(others, eqx.is_array)
        sharded = jax.shard_map(mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False)
        return sharded(lambda arrays: function(*eqx.combine(arrays, rest), mesh))(arrays)

    def call(*arguments: Any) -> Any:
        with hardware.running_on(arguments[-1]):
            return run(*arguments)

    return call


def lane(mesh: Mesh) -> UInt32[Array, ""]:
    """This device's number."""
    return lax.axis_index(mesh.axis_names).astype(jnp.uint32)


def gathered(parts: Any, mesh: Mesh, length: int) -> Any:
    """Every device's arrays end to end along their last axis, cut to `length`."""
    return jax.tree.map(lambda x: lax.all_gather(x, mesh.axis_names, axis=x.ndim - 1, tiled=True)[..., :length], parts)


def map_paths(simulate: Callable[[UInt32[Array, ""], int], Any], paths: int, chunk: int, mesh: Mesh | None) -> Any:
    """The arrays of `simulate(first, size)` for `paths` paths, joined along their last axis.

    Each device takes an equal share, at most about `chunk` at a time. It may be asked for a few paths beyond the last.
    """
    if mesh is None:
        return jax.tree.map(lambda x: x[..., :paths], _in_chunks(simulate, jnp.uint32(0), -(-paths // chunk), chunk))
    rounds = -(-paths // (chunk * mesh.size))
    size = _GRANULE * -(-paths // (_GRANULE * rounds * mesh.size))
    return gathered(_in_chunks(simulate, lane(mesh) * np.uint32(rounds * size), rounds, size), mesh, paths)


def _in_chunks(simulate: Callable[[Array, int], Any], first: Array, chunks: int, size: int) -> Any:
    if chunks == 1:
        return simulate(first, size)
    parts = lax.map(lambda start: simulate(start, size), first + size * np.arange(chunks, dtype=np.uint32))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), parts)
