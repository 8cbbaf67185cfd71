"""JAX with its own generators, in chunks of the size that suits it best.

"plain" draws all of a chunk's noise with the default generator and then scans. "in scan" draws a step at a time, with
the fastest generator that JAX has.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.cases import Case, Pricer, Quote
from benchmarks.peers.arrays import fold

CHUNK = 1 << 14


def pricer(case: Case, dtype: str, variant: str) -> Pricer:
    @jax.jit
    def sums(index: int) -> jax.Array:
        key = jax.random.key(index, impl="threefry2x32" if variant == "plain" else "philox2x32")
        drivers, start, step, finish = fold(jnp, case, CHUNK, dtype)
        if variant == "plain":
            rows, draw = jax.random.normal(key, (case.steps, drivers, CHUNK)), lambda row: row
        else:
            rows, draw = jax.random.split(key, case.steps), lambda key: jax.random.normal(key, (drivers, CHUNK))
        values = finish(lax.scan(lambda state, row: (step(state, draw(row)), None), start, rows)[0])
        return jnp.stack([values.sum(), (values * values).sum()])

    return lambda paths: Quote.of_sums(*np.sum([sums(index) for index in range(paths // CHUNK)], axis=0), paths)
