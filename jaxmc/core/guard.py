"""Errors that arise under JAX's transformations: checks on traced values, and refused derivatives.

`equinox.error_if` would do for the checks, but it cannot print the offending value, under `vmap` it makes the noise
differ across the batch, and its `pure_callback` may not raise, stops `jax.export` and defeats the disk cache.
"""

import functools
import json
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, UInt32

from jaxmc.core import ffi
from jaxmc.core.checks import Check
from jaxmc.core.errors import ArgumentError, worded
from jaxmc.core.jax_internals import CACHES_CALLBACKS, assert_on_gpu, assertion, io_callback, unknown_tangent
from jaxmc.core.numerics import working_dtype
from jaxmc.core.tracing import is_traced, perturbed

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


def _first_error(holds: Any, values: Any, blanks: Sequence[Check], sizes: Sequence[int]) -> ArgumentError:
    """`blanks` are the checks without their arrays, and `sizes` how many entries of `holds` each one has."""
    *element, entry = np.argwhere(~np.asarray(holds))[0].tolist()
    check = blanks[np.searchsorted(np.cumsum(sizes), entry, side="right")]
    batch = f" in batch element {element}; throw=False gives it a status instead" if element else ""
    return check.error(np.asarray(values)[*element, entry], batch)


def _raise_on_host(holds: Any, values: Any, *, blanks: tuple[Check, ...], sizes: tuple[int, ...]) -> Any:
    if not np.all(holds):
        raise _first_error(holds, values, blanks, sizes)
    return np.zeros((), np.uint32)


def _raise_on_device(platform: str, holds: Array, values: Array, **params: Any) -> Array:
    """Whether or not the device stops, the result is NaN and has a status."""
    zero = jnp.zeros((), jnp.uint32)

    def report() -> Array:
        if platform == "cuda":
            return _fail_on_gpu(holds, **params)
        if platform == "cpu" and jax.config.jax_compilation_cache_dir and not CACHES_CALLBACKS:  # pyright: ignore[reportAttributeAccessIssue]
            return _fail_on_cpu(holds, values, np.frombuffer(json.dumps(params).encode(), np.uint8))
        return io_callback(functools.partial(_raise_on_host, **params), jax.typeof(zero), holds, values)

    return lax.cond(jnp.all(holds), lambda: zero, report)


def _fail_on_gpu(holds: Array, *, blanks: tuple[Check, ...], sizes: tuple[int, ...]) -> Array:
    """By XLA's own assertion, whose message is fixed when compiling."""
    advice = "Call it outside jit to see the value; throw=False gives a status instead"
    for check, own in zip(blanks, jnp.split(holds, np.cumsum(sizes)[:-1], axis=-1), strict=True):
        assert_on_gpu(own.all(), worded(check.name, f"must be {check.allowed}", advice=advice))
    return jnp.zeros((), jnp.uint32)


def _describe(holds: np.ndarray, values: np.ndarray, text: np.ndarray) -> str:
    """The wording travels in the program, which a later process may load from disk."""
    params = json.loads(text.tobytes())
    return str(_first_error(holds, values, [Check(*fields) for fields in params["blanks"]], params["sizes"]))


_fail_on_cpu = ffi.failure("jaxmc_fail", _describe)
_raise_unless = assertion("jaxmc_raise_unless", _raise_on_host, _raise_on_device)


def refuse_derivatives(result: T, inputs: Any, message: str) -> T:
    """`result`, made to raise `message` if `inputs`, on which it depends, are differentiated."""
    return with_orders(result, inputs, (message,))


def with_orders(result: T, inputs: Any, messages: tuple[str | None, ...]) -> T:
    """The same with a message for each order of derivative, or None for one that is allowed."""
    return _guarded(messages, result, inputs) if is_traced(inputs) and any(messages) else result


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded(messages: tuple[str | None, ...], result: Any, inputs: Any) -> Any:
    return result


def _guarded_jvp(messages: tuple[str | None, ...], primals: Any, tangents: Any) -> Any:
    if perturbed(tangents[1]):
        if messages[0] is not None:
            raise ValueError(messages[0])
        messages = messages[1:]
    return with_orders(primals[0], primals[1], messages), tangents[0]


_guarded.defjvp(_guarded_jvp, symbolic_zeros=True)


def refuse_if_used(figure: Array, inputs: Any, others: Any, message: str) -> Array:
    """`figure`, whose derivative in `inputs` raises. Other figures of the same call can still be differentiated.

    `others` are the call's remaining inputs.
    """
    return _unknown_in(message, figure, inputs, others) if is_traced(inputs) else figure


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unknown_in(message: str, figure: Array, inputs: Any, others: Any) -> Array:
    return figure


def _unknown_in_jvp(message: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    figure, leaves = primals[0], jax.tree.leaves(tangents[1])
    if not (moved := perturbed(tangents[1])):
        return figure, jnp.zeros_like(figure)
    total = jnp.broadcast_to(sum(leaves[i].sum().astype(figure.dtype) for i in moved), figure.shape)
    return figure, unknown_tangent(total, message, not perturbed(tangents[2]))


_unknown_in.defjvp(_unknown_in_jvp, symbolic_zeros=True)
