"""Errors that arise under JAX's transformations: checks on traced values, and refused derivatives.

`equinox.error_if` would do for the checks, but it cannot print the offending value, under `vmap` it makes the noise
differ across the batch, and its `pure_callback` may not raise, stops `jax.export` and defeats the disk cache.
"""

import functools
import json
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, UInt32

from jaxmc.core import ffi
from jaxmc.core.checks import Check
from jaxmc.core.errors import ArgumentError, worded
from jaxmc.core.jax_internals import (
    ASSERTS_ON_GPU,
    CACHES_CALLBACKS,
    assert_on_gpu,
    assertion,
    io_callback,
    unknown_tangent,
    with_tangent,
)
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
        if platform == "cuda" and ASSERTS_ON_GPU:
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

    def guarded(leaf: Any) -> Any:
        return with_orders(leaf, inputs, (message,)) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(guarded, result) if is_traced(inputs) else result


def with_orders(result: Array, inputs: Any, messages: tuple[str | None, ...]) -> Array:
    """The same with a message for each order of derivative, or None for one that is allowed."""

    def rule(result: Array, traced: Any, tangent: Array | None, _: Any) -> Array | None:
        if messages[0] is not None:
            raise ValueError(messages[0])
        return None if tangent is None else tangent * with_orders(jnp.ones_like(result), traced, messages[1:])

    traced = _traced_leaves(inputs)
    return with_tangent(result, traced, rule) if traced and any(messages) else result


def refuse_if_used(figure: Array, inputs: Any, others: Any, message: str) -> Array:
    """`figure`, whose derivative in `inputs` raises. Other figures of the same call can still be differentiated.

    `others` are those inputs of the call in which some other figure has a derivative.
    """
    count = len(traced := _traced_leaves(inputs))

    def rule(figure: Array, _: Any, tangent: Array | None, moved: dict[int, Array]) -> Array | None:
        if not (own := [move for position, move in moved.items() if position < count]):
            return tangent
        total = jnp.broadcast_to(sum(jnp.sum(move).astype(figure.dtype) for move in own), figure.shape)
        return unknown_tangent(total, message, len(own) == len(moved))

    return with_tangent(figure, [*traced, *_traced_leaves(others)], rule) if traced else figure


def _traced_leaves(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf) and eqx.is_inexact_array(leaf)]
