"""Errors that arise under JAX's transformations: checks on traced values, and refused derivatives.

`equinox.error_if` would do for the checks, but for three things: it cannot print the offending value, under `vmap` it
makes the noise differ across the batch, and its host callback stops `jax.export`.
"""

import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, UInt32

from jaxmc.core.checks import Check
from jaxmc.core.jax_internals import assertion
from jaxmc.core.numerics import working_dtype
from jaxmc.core.tracing import is_traced

T = TypeVar("T")


def all_hold(checks: Sequence[Check]) -> Bool[Array, ""]:
    return jnp.all(jnp.concatenate([jnp.ravel(check.holds) for check in checks]))


def raise_unless(checks: Sequence[Check]) -> UInt32[Array, ""]:
    """Raise at run time for the first check that fails. Use the returned 0, or the test is optimised away."""
    holds = [jnp.ravel(check.holds) for check in checks]
    values = [
        jnp.broadcast_to(jnp.asarray(check.value, working_dtype()), jnp.shape(check.holds)).ravel() for check in checks
    ]
    return _raise_unless(
        jnp.concatenate(holds),
        lax.stop_gradient(jnp.concatenate(values)),
        blanks=tuple(check._replace(value=None, holds=None) for check in checks),
        sizes=tuple(map(len, holds)),
    )


def _raise_on_host(holds: Any, values: Any, *, blanks: tuple[Check, ...], sizes: tuple[int, ...]) -> Any:
    """`blanks` are the checks without their arrays, and `sizes` how many entries of `holds` each one has."""
    failures = np.argwhere(~np.asarray(holds))
    if len(failures):
        *element, entry = failures[0].tolist()
        check = blanks[np.searchsorted(np.cumsum(sizes), entry, side="right")]
        batch = f" in batch element {element}; throw=False gives it a status instead" if element else ""
        raise check.error(np.asarray(values)[*element, entry], batch)
    return np.zeros((), np.uint32)


def _raise_on_device(holds: Array, values: Array, **params: Any) -> Array:
    zero = jnp.zeros((), jnp.uint32)
    report = functools.partial(_raise_on_host, **params)
    return lax.cond(jnp.all(holds), lambda: zero, lambda: jax.pure_callback(report, jax.typeof(zero), holds, values))


_raise_unless = assertion("jaxmc_raise_unless", _raise_on_host, _raise_on_device)


def refuse_derivatives(result: T, inputs: Any, message: str) -> T:
    """`result`, made to raise `message` if `inputs`, on which it depends, are differentiated."""
    return _underivable(message, result, inputs) if is_traced(inputs) else result


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _underivable(message: str, result: Any, inputs: Any) -> Any:
    return result


@_underivable.defjvp
def _refuse(message: str, *_: Any) -> Any:
    raise ValueError(message)
