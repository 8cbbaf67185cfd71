"""Running one function of stages on many small arguments: on the host's threads, in one XLA loop, or on a mesh."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxmc.core import hardware
from jaxmc.core.numerics import take_rows
from jaxmc.core.programs import Pipeline
from jaxmc.core.tracing import is_traced, to_host
from jaxmc.engine.host import map_in_threads
from jaxmc.engine.mesh import gathered, lane, sharded_stage


def over_tasks(function: Callable[..., Any], shared: Any, tasks: Any, rounds: int = 1, mesh: Mesh | None = None) -> Any:
    """For each row of `tasks`, the mean of `function(*shared, task, round)` over the rounds, stacked."""
    count = len(jax.tree.leaves(tasks)[0])
    if mesh is not None or is_traced((shared, tasks)):
        return to_host(_fused(function, shared, tasks, rounds, mesh))
    hardware.reuse_freed_memory()
    pipeline = Pipeline(functools.partial(function, *shared), take_rows(tasks, 0), np.uint32(0), calls=count * rounds)

    def run(index: int) -> Any:
        total = pipeline(task := take_rows(tasks, index), np.uint32(0))
        for number in range(1, rounds):
            total = jax.tree.map(functools.partial(np.add, dtype=float), total, pipeline(task, np.uint32(number)))
        return (
            total
            if rounds == 1
            else jax.tree.map(lambda x, like: (x / rounds).astype(like.dtype), total, pipeline.shapes)
        )

    with np.errstate(all="ignore"):
        parts = map_in_threads(hardware.as_caller(run), iter(range(count)), hardware.cpu_cores())
        return jax.tree.map(lambda *rows: np.stack(rows), *parts)


@sharded_stage
def _fused(function: Callable[..., Any], shared: Any, tasks: Any, rounds: int, mesh: Mesh | None) -> Any:
    def run(task: Any) -> Any:
        one = functools.partial(function, *shared, task)
        if rounds == 1:
            return one(jnp.uint32(0))

        def add(total: Any, number: Any) -> tuple[Any, None]:
            return jax.tree.map(lambda total, part: total + part / rounds, total, one(number)), None

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, np.uint32(0)))
        return lax.scan(add, zeros, np.arange(rounds, dtype=np.uint32))[0]

    if mesh is None:
        return lax.map(run, tasks)
    count = len(jax.tree.leaves(tasks)[0])
    each = -(-count // mesh.size)
    own = lax.map(run, take_rows(tasks, jnp.minimum(lane(mesh) * each + np.arange(each, dtype=np.uint32), count - 1)))
    own = gathered(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), own), mesh, count)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), own)


def joined(chunks: Any) -> Any:
    """Stacked results, with their paths end to end."""
    xp = jnp if is_traced(chunks) else np
    return jax.tree.map(lambda x: xp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), chunks)
