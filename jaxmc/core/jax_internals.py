"""The parts of JAX that are experimental or meant for extensions. They change often, so only this file names them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray, Tracer, eval_jaxpr
from jax.custom_derivatives import SymbolicZero
from jax.experimental import multihost_utils
from jax.experimental.compilation_cache import compilation_cache
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

__all__ = ["Jaxpr", "SymbolicZero", "Tracer", "assertion", "compilation_cache", "eval_jaxpr", "multihost_utils"]


def assertion(name: str, on_host: Callable[..., Any], on_device: Callable[..., Array]) -> Callable[..., Array]:
    """An operation that tests its operands and gives a uint32 zero, by `on_host` if eager and `on_device` if compiled.

    Under `vmap` it tests the whole batch at once, along leading axes, and its zero is not batched. In an exported
    program, which has no Python to raise in, it tests nothing.
    """
    primitive = Primitive(name)

    def lower(context: mlir.LoweringRuleContext, *operands: Any, **params: Any) -> Any:
        exported = context.module_context.lowering_parameters.for_export
        rule = (lambda *_, **__: jnp.zeros((), jnp.uint32)) if exported else on_device
        return mlir.lower_fun(rule, multiple_results=False)(context, *operands, **params)

    def batch(operands: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple[Array, None]:
        pairs = list(zip(operands, axes, strict=True))
        size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
        stacked = [lax.broadcast(x, (size,)) if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
        return primitive.bind(*stacked, **params), None

    primitive.def_impl(lambda *operands, **params: jnp.asarray(on_host(*operands, **params)))
    primitive.def_abstract_eval(lambda *_, **__: ShapedArray((), np.uint32))
    mlir.register_lowering(primitive, lower)
    batching.primitive_batchers[primitive] = batch
    return primitive.bind
