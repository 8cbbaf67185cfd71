"""Run-time errors for checks on traced values.

`equinox.error_if` would do, but for three things: it cannot print the offending value, under `vmap` it makes
the noise differ across the batch, and its host callback stops `jax.export`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool, UInt32

from jaxmc.core.checks import Check
from jaxmc.core.numerics import working_dtype


def all_hold(checks: Sequence[Check]) -> Bool[Array, ""]:
    return jnp.all(jnp.concatenate([jnp.ravel(check.holds) for check in checks]))


def raise_unless(checks: Sequence[Check]) -> UInt32[Array, ""]:
    """Raise at run time for the first check that fails. Use the returned 0, or the test is optimised away."""
    holds = [jnp.ravel(check.holds) for check in checks]
    values = [
        jnp.broadcast_to(jnp.asarray(check.value, working_dtype()), jnp.shape(check.holds)).ravel() for check in checks
    ]
    return _raise_unless_p.bind(
        jnp.concatenate(holds),
        lax.stop_gradient(jnp.concatenate(values)),
        complaints=tuple((check.complaint, len(row)) for check, row in zip(checks, holds, strict=True)),
    )


def _raise_on_host(holds: Any, values: Any, *, complaints: tuple[tuple[str, int], ...]) -> Any:
    failures = np.argwhere(~np.asarray(holds))
    if len(failures):
        *element, entry = failures[0].tolist()
        ends = np.cumsum([entries for _, entries in complaints])
        complaint, _ = complaints[np.searchsorted(ends, entry, side="right")]
        batch = f" in batch element {element}; throw=False gives it a status instead" if element else ""
        raise ValueError(f"{complaint} {np.asarray(values)[*element, entry]:.7g}{batch}")
    return np.zeros((), np.uint32)


def _raise_on_device(holds: Array, values: Array, **params: Any) -> Array:
    zero = jnp.zeros((), jnp.uint32)
    report = functools.partial(_raise_on_host, **params)
    return lax.cond(jnp.all(holds), lambda: zero, lambda: jax.pure_callback(report, jax.typeof(zero), holds, values))


def _lower(context: mlir.LoweringRuleContext, *operands: Any, **params: Any) -> Any:
    # An exported program has no Python to raise in; its result carries the status, as under throw=False.
    exported = context.module_context.lowering_parameters.for_export
    rule = (lambda *_, **__: jnp.zeros((), jnp.uint32)) if exported else _raise_on_device
    return mlir.lower_fun(rule, multiple_results=False)(context, *operands, **params)


def _batch(operands: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple[Array, None]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    stacked = [lax.broadcast(x, (size,)) if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    return _raise_unless_p.bind(*stacked, **params), None


_raise_unless_p = Primitive("jaxmc_raise_unless")
_raise_unless_p.def_impl(lambda *operands, **params: jnp.asarray(_raise_on_host(*operands, **params)))
_raise_unless_p.def_abstract_eval(lambda *_, **__: ShapedArray((), np.uint32))
mlir.register_lowering(_raise_unless_p, _lower)
batching.primitive_batchers[_raise_unless_p] = _batch
