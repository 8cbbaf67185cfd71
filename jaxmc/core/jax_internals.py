"""The parts of JAX that are experimental or meant for extensions. They change often, so only this file names them."""

import contextlib
import functools
import importlib
import math
import threading
import types
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax._src import compilation_cache as cache_state
from jax._src.config import persistent_cache_min_compile_time_secs, traceback_in_locations_limit
from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
from jax.experimental import io_callback, multihost_utils, serialize_executable
from jax.experimental.compilation_cache import compilation_cache
from jax.extend.backend import get_compile_options
from jax.extend.core import Jaxpr, Literal, Primitive
from jax.interpreters import ad, batching, mlir
from jaxlib.xla_client import make_cpu_client
from jaxtyping import Array

__all__ = [
    "ASSERTS_ON_GPU",
    "CACHES_CALLBACKS",
    "Jaxpr",
    "Literal",
    "Tracer",
    "applied",
    "assert_on_gpu",
    "assertion",
    "bypassing_disk_cache",
    "calls_behind",
    "compilation_cache",
    "enable_x64",
    "eval_context",
    "eval_jaxpr",
    "evaluated",
    "expanded",
    "io_callback",
    "is_x64_enabled",
    "lazy_tangent",
    "load_lapack",
    "loaded_on",
    "multihost_utils",
    "replace_disk_cache",
    "scan_layout",
    "serialize_executable",
    "synchronous_cpu",
    "unknown_tangent",
    "with_tangent",
    "without_source_locations",
]

# Before JAX 0.8 it was experimental.
enable_x64: Callable[[bool], Any] = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]
_client_lock = threading.Lock()
CACHES_CALLBACKS = jax.__version_info__ >= (0, 12)
ASSERTS_ON_GPU = jax.__version_info__ >= (0, 10)


def assert_on_gpu(holds: Array, message: str) -> None:
    """Stop the program unless `holds`."""
    token = jax.typeof(lax.create_token())
    jax.ffi.ffi_call("__xla_gpu_assert", token, has_side_effect=True)(holds, error_msg=message)


def load_lapack() -> None:
    """Lowering does this, so a CPU program that is loaded without being lowered would call a null pointer."""
    importlib.import_module("jaxlib.cpu._lapack").initialize()


def loaded_on(device: Any, serialized: Sequence[Any]) -> Any:
    """A serialised program for one device, on any device of that kind. JAX would insist on the same device."""

    class Relocating(serialize_executable._JaxPjrtUnpickler):
        def persistent_load(self, pid: Any) -> Any:
            if pid[0] == "exec":
                options = get_compile_options(1, 1, np.array([[device.id]]))
                return device.client.deserialize_executable(pid[1], self.execution_devices, options)
            return device if pid[0] == "device" else super().persistent_load(pid)

    load_lapack()
    load = serialize_executable.deserialize_and_load
    relocating = types.FunctionType(load.__code__, load.__globals__ | {"_JaxPjrtUnpickler": Relocating})
    return relocating(*serialized, backend=device.client, execution_devices=[device])


def replace_disk_cache(cache: Any) -> None:
    """Until JAX's disk cache is next reset, it is this object, which has `get`, `put` and a `_path`."""
    cache_state._cache, cache_state._cache_initialized = cache, True


def bypassing_disk_cache() -> contextlib.AbstractContextManager[None]:
    """Nothing that is compiled meanwhile is written to JAX's own disk cache."""
    return persistent_cache_min_compile_time_secs(math.inf)


def synchronous_cpu() -> Any:
    """A device of our own, whose programs run on the thread that calls them.

    JAX's hands each program to another thread, and with it the arrays that were in this core's cache. A chain of short
    stages then takes a quarter longer.
    """
    with _client_lock:
        return _synchronous_client().local_devices()[0]


@functools.cache
def _synchronous_client() -> Any:
    return make_cpu_client(asynchronous=False, num_devices=1)


def without_source_locations() -> contextlib.AbstractContextManager[None]:
    """Recording the Python stack of every operation is a tenth of the time that lowering takes."""
    return traceback_in_locations_limit(0)


def expanded(equation: Any) -> Any:
    """The closed jaxpr of an operation that is defined by simpler ones."""
    operands = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    return jax.make_jaxpr(functools.partial(equation.primitive.to_lojax, **equation.params))(*operands)


def bodies_of(equation: Any) -> list[Any]:
    """The jaxprs inside it, closed or not, such as a loop's body or a conditional's branches."""
    return [part for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns")]


def calls_behind(equation: Any) -> list[tuple[str, str]]:
    """The file and the name of each Python function that was running when that equation was traced."""
    traceback = equation.source_info.traceback
    return [] if traceback is None else [(frame.file_name, frame.function_name) for frame in traceback.frames]


def applied(jaxpr: Jaxpr, equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The results of one of its equations."""
    given = {atom: x for atom, x in zip(equation.invars, operands, strict=True) if not isinstance(atom, Literal)}
    alone = jaxpr.replace(constvars=[], invars=list(given), outvars=equation.outvars, eqns=[equation])
    return eval_jaxpr(alone, [], *given.values())


def evaluated(jaxpr: Jaxpr, equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The same on known operands, even while something else is being traced."""
    with eval_context():
        return applied(jaxpr, equation, operands)


def scan_layout(equation: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many after those are carried."""
    if "num_carry" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, carry, _ = equation.params["ft_in"].unpack()
    return len(constants), len(carry)


def is_x64_enabled() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def assertion(name: str, on_host: Callable[..., Any], on_device: Callable[..., Array]) -> Callable[..., Array]:
    """An operation that tests its operands and gives a uint32 zero, by `on_host` if eager and `on_device` if compiled.

    `on_device` is first given the platform's name. Under `vmap` it tests the whole batch at once, along leading axes,
    and its zero is not batched. In an exported program, it tests nothing.
    """
    primitive = Primitive(name)

    def lower(context: mlir.LoweringRuleContext, *operands: Any, **params: Any) -> Any:
        exported, platform = context.module_context.lowering_parameters.for_export, context.module_context.platforms[0]
        rule = (lambda *_, **__: jnp.zeros((), jnp.uint32)) if exported else functools.partial(on_device, platform)
        # XLA's partitioner refuses an operation with a side effect, unless each device is told to do it for itself.
        if platform == "cuda" and (devices := getattr(context.module_context.axis_context, "num_devices", 1)) > 1:
            rule, params = _on_each_device(functools.partial(rule, **params), devices), {}
        return mlir.lower_fun(rule, multiple_results=False)(context, *operands, **params)

    def batch(axis: Any, operands: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple[Array, None]:
        if all(place is None for place in axes):
            return primitive.bind(*operands, **params), None
        pairs = zip(operands, axes, strict=True)
        stacked = [lax.broadcast(x, (axis.size,)) if place is None else jnp.moveaxis(x, place, 0) for x, place in pairs]
        return primitive.bind(*stacked, **params), None

    primitive.def_impl(lambda *operands, **params: jnp.asarray(on_host(*operands, **params)))
    primitive.def_abstract_eval(lambda *_, **__: ShapedArray((), np.uint32))
    mlir.register_lowering(primitive, lower)
    batching.fancy_primitive_batchers[primitive] = batch
    return primitive.bind


def _on_each_device(function: Callable[..., Array], devices: int) -> Callable[..., Array]:
    def run(*operands: Array) -> Array:
        mesh, whole = jax.sharding.get_abstract_mesh(), jax.sharding.PartitionSpec()
        mesh = (
            jax.sharding.AbstractMesh((devices,), ("devices",), (jax.sharding.AxisType.Auto,)) if mesh.empty else mesh
        )
        return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(*operands)

    return run


TangentRule = Callable[[Array, Any, Array | None, dict[int, Array]], Array | None]
"""Gives a result's tangent, from the result, its inputs, its tangent so far, and those of the inputs' leaves that have
one, by position. None is a tangent of 0."""


def with_tangent(result: Array, inputs: Any, rule: TangentRule) -> Array:
    """`result`, whose derivative follows `rule` whenever a leaf of `inputs` is differentiated.

    `jax.custom_jvp` would do, but JAX 0.10 drops its rule when it linearises a `scan`. A second derivative through
    `lax.map` would then be 0, in silence.
    """
    leaves, structure = jax.tree.flatten(inputs)

    def on_leaves(result: Array, leaves: Any, *tangents: Any) -> Array | None:
        return rule(result, jax.tree.unflatten(structure, leaves), *tangents)

    return _with_tangent.bind(result, *leaves, rule=on_leaves)


def _with_tangent_jvp(primals: Any, tangents: Any, *, rule: TangentRule) -> tuple[Array, Any]:
    own, *others = (None if type(t) is ad.Zero or jax.typeof(t).dtype == jax.dtypes.float0 else t for t in tangents)
    moved = {position: tangent for position, tangent in enumerate(others) if tangent is not None}
    tangent = rule(primals[0], list(primals[1:]), own, moved) if moved else own
    return _with_tangent.bind(*primals, rule=rule), tangents[0] if tangent is None else tangent


def _with_tangent_batched(axis: Any, operands: Any, axes: Any, *, rule: TangentRule) -> tuple[Array, int | None]:
    if all(place is None for place in axes):
        return _with_tangent.bind(*operands, rule=rule), None
    result, *leaves = operands
    result = lax.broadcast(result, (axis.size,)) if axes[0] is None else jnp.moveaxis(result, axes[0], 0)

    def batched(result: Array, leaves: Any, own: Array | None, moved: dict[int, Array]) -> Array | None:
        places = 0, list(axes[1:]), 0, {position: axes[1 + position] for position in moved}
        return jax.vmap(rule, places)(result, leaves, own, moved)

    return _with_tangent.bind(result, *leaves, rule=batched), 0


_with_tangent = Primitive("jaxmc_with_tangent")
_with_tangent.def_impl(lambda result, *_, rule: jnp.asarray(result))
_with_tangent.def_abstract_eval(lambda result, *_, rule: result)
mlir.register_lowering(_with_tangent, lambda context, result, *_, rule: [result])
ad.primitive_jvps[_with_tangent] = _with_tangent_jvp
batching.fancy_primitive_batchers[_with_tangent] = _with_tangent_batched


def unknown_tangent(tangent: Array, message: str, is_needed: bool) -> Array:
    """A linear function of `tangent` that raises `message` if a derivative turns out to depend on it.

    Eager forward mode computes every tangent, used or not. There it gives NaN, unless it `is_needed`.
    """
    return _unknown_tangent.bind(tangent, message=message, is_needed=is_needed)


def _refuse(*_: Any, message: str, is_needed: bool) -> Any:
    raise ValueError(message)


def _evaluate_unknown(tangent: Array, **params: Any) -> Array:
    return _refuse(**params) if params["is_needed"] else jnp.full_like(tangent, np.nan)


def _transpose_unknown(cotangent: Any, tangent: Any, **params: Any) -> list[Any]:
    return [None] if type(cotangent) is ad.Zero else _refuse(**params)


_unknown_tangent = Primitive("jaxmc_unknown_tangent")
_unknown_tangent.def_impl(_evaluate_unknown)
_unknown_tangent.def_abstract_eval(lambda tangent, **_: tangent)
mlir.register_lowering(_unknown_tangent, mlir.lower_fun(_evaluate_unknown, multiple_results=False))
ad.deflinear2(_unknown_tangent, _transpose_unknown)
batching.defvectorized(_unknown_tangent)


def lazy_tangent(linear: Callable[[Array, Any], Array], tangent: Array, constants: Any, like: Array) -> Array:
    """`linear(tangent, constants)`, which is shaped `like` that array. It is not even traced unless it is needed.

    Eager forward mode needs every tangent. Neither `linear` nor the constants may carry a derivative of their own.
    """
    leaves, structure = jax.tree.flatten(constants)

    def on_leaves(tangent: Array, *leaves: Any) -> Array:
        return linear(tangent, jax.tree.unflatten(structure, leaves))

    return _lazy_tangent.bind(tangent, *leaves, linear=on_leaves, shape=like.shape)


def _lazy_jvp(primals: Any, tangents: Any, **params: Any) -> tuple[Array, Array]:
    own = ad.instantiate_zeros(tangents[0])
    return _lazy_tangent.bind(*primals, **params), _lazy_tangent.bind(own, *primals[1:], **params)


def _transpose_lazy(cotangent: Any, tangent: Any, *leaves: Any, linear: Any, shape: Any) -> list[Any]:
    if type(cotangent) is ad.Zero:
        return [None] * (1 + len(leaves))
    _, pull_back = jax.vjp(lambda own: linear(own, *leaves), jnp.zeros(tangent.aval.shape, tangent.aval.dtype))
    return [*pull_back(cotangent), *(None for _ in leaves)]


def _lazy_batched(axis: Any, operands: Any, axes: Any, *, linear: Any, shape: Any) -> tuple[Array, int | None]:
    if all(place is None for place in axes):
        return _lazy_tangent.bind(*operands, linear=linear, shape=shape), None
    return _lazy_tangent.bind(*operands, linear=jax.vmap(linear, tuple(axes)), shape=(axis.size, *shape)), 0


_lazy_tangent = Primitive("jaxmc_lazy_tangent")
_lazy_tangent.def_impl(lambda *operands, linear, shape: linear(*operands))
_lazy_tangent.def_abstract_eval(lambda tangent, *_, linear, shape: ShapedArray(shape, tangent.dtype))
mlir.register_lowering(_lazy_tangent, mlir.lower_fun(_lazy_tangent.impl, multiple_results=False))
ad.primitive_jvps[_lazy_tangent] = _lazy_jvp
ad.primitive_transposes[_lazy_tangent] = _transpose_lazy
batching.fancy_primitive_batchers[_lazy_tangent] = _lazy_batched
