"""JAX with its own generator. "plain" draws all the noise and then scans; "in scan" draws it a step at a time."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from benchmarks.cases import Case, Pricer, Quote
from benchmarks.peers.arrays import fold


def pricer(case: Case, dtype: str, variant: str) -> Pricer:
    @functools.partial(jax.jit, static_argnums=1)
    def sums(key: jax.Array, paths: int) -> tuple[jax.Array, jax.Array]:
        drivers, start, step, finish = fold(jnp, case, paths, dtype)
        if variant == "plain":
            rows, draw = jax.random.normal(key, (case.steps, drivers, paths)), lambda row: row
        else:
            rows, draw = jax.random.split(key, case.steps), lambda key: jax.random.normal(key, (drivers, paths))
        values = finish(lax.scan(lambda state, row: (step(state, draw(row)), None), start, rows)[0])
        return values.sum(), (values * values).sum()

    key = jax.random.key(0, impl="threefry2x32" if variant == "plain" else "rbg")
    return lambda paths: Quote.of_sums(*sums(key, paths), paths)
