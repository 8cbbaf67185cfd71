"""The loop over chunks, on one device or across a mesh. It is pure JAX, so it runs under `jit` and `vmap`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, UInt32

from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.numerics import take_rows
from jaxmc.engine.jobs import Job
from jaxmc.engine.mesh import lane, sharded_stage


@sharded_stage
def sweep(job: Job, start: Count, stop: Count, mesh: Mesh | None) -> Any:
    """The tally of the draws from `start` up to `stop`. The bounds are traced: new ones do not recompile."""
    if mesh is None:
        return _sweep_lane(job, start, stop, jnp.zeros((), jnp.uint32), 1)
    tallies = lax.all_gather(_sweep_lane(job, start, stop, lane(mesh), mesh.size), mesh.axis_names)
    return merged_in_pairs(tallies, job.empty())


def merged_in_pairs(tallies: Any, empty: Any) -> Any:
    """The total of stacked tallies. A thousand take ten rounds, of a merge that is compiled once."""
    count = len(jax.tree.leaves(tallies)[0])
    capacity = hardware.power_of_two(count)

    def filled(parts: Any) -> Any:
        return jax.tree.map(
            lambda x, zero: jnp.concatenate([x, lax.broadcast(zero, (capacity - len(x),))]), parts, empty
        )

    def halve(_: Any, parts: Any) -> Any:
        even, odd = (take_rows(parts, slice(parity, None, 2)) for parity in range(2))
        return filled(jax.vmap(lambda ours, theirs: ours.merge(theirs))(even, odd))

    return take_rows(tallies if count == 1 else lax.fori_loop(0, capacity.bit_length() - 1, halve, filled(tallies)), 0)


def _sweep_lane(job: Job, start: Count, stop: Count, number: UInt32[Array, ""], lanes: int) -> Any:
    """Every `lanes`-th chunk, from chunk `number`."""
    chunk, bits = np.uint32(job.chunk), job.chunk.bit_length() - 1

    def advance(carry: tuple[Count, Any]) -> tuple[Count, Any]:
        first, total = carry
        size = jnp.where(first.plus(Count.of(job.chunk)).below(stop), chunk, stop.low - first.low)
        return first.plus(Count.of(job.chunk * lanes)), total.merge(job.tally(first, size))

    first = start.plus(Count(number >> (32 - bits), number << bits))
    return lax.while_loop(lambda carry: carry[0].below(stop), advance, (first, job.empty()))[1]
