"""The loop over chunks, on one device or across a mesh. It is pure JAX, so it runs under `jit` and `vmap`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, UInt32

from jaxmc import hardware
from jaxmc.count import Count
from jaxmc.engine.jobs import Job


@functools.partial(hardware.tuned_jit, static_argnums=(3,), one_core=True)
def sweep(job: Job, start: Count, stop: Count, mesh: Mesh | None) -> Any:
    """The tally of the draws from `start` up to `stop`. The bounds are traced: new ones do not recompile."""
    if mesh is None:
        return _sweep_lane(job, start, stop, jnp.zeros((), jnp.uint32), 1)

    # Outside `jax.set_mesh`, a mesh with explicit axes would leave its mark on the type of the result.
    if jax.sharding.get_abstract_mesh().empty:
        mesh = Mesh(mesh.devices, mesh.axis_names)
    axes, whole = mesh.axis_names, PartitionSpec()

    def on_each_device(job: Job, start: Count, stop: Count) -> Any:
        lane = lax.axis_index(axes).astype(jnp.uint32)
        tallies = lax.all_gather(_sweep_lane(job, start, stop, lane, mesh.size), axes)
        return lax.scan(lambda total, part: (total.merge(part), None), job.empty(), tallies)[0]

    sharded = jax.shard_map(on_each_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return sharded(job, start, stop)


def _sweep_lane(job: Job, start: Count, stop: Count, lane: UInt32[Array, ""], lanes: int) -> Any:
    """Every `lanes`-th chunk, from chunk number `lane`."""
    chunk, bits = np.uint32(job.chunk), job.chunk.bit_length() - 1

    def advance(carry: tuple[Count, Any]) -> tuple[Count, Any]:
        first, total = carry
        size = jnp.where(first.plus(Count.of(job.chunk)).below(stop), chunk, stop.low - first.low)
        return first.plus(Count.of(job.chunk * lanes)), total.merge(job.tally(first, size))

    first = start.plus(Count(lane >> (32 - bits), lane << bits))
    return lax.while_loop(lambda carry: carry[0].below(stop), advance, (first, job.empty()))[1]
