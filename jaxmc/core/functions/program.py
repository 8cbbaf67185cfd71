"""Users' functions as pytrees, so that their numbers are traced and what they capture is visible."""

import collections
import functools
import math
from collections.abc import Callable, Collection, Hashable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.core.checks import refuse
from jaxmc.core.functions.smoothness import NOISE, Roughness, Variable, roughness
from jaxmc.core.jax_internals import Jaxpr, bodies_of, eval_jaxpr
from jaxmc.core.module import instances_in
from jaxmc.core.numerics import working_dtype
from jaxmc.core.programs.fingerprints import fingerprint
from jaxmc.core.tracing import is_traced, without_gradient

_REMEMBERED = 256
_OPERATIONS_PER_NORMAL = 16
# The work of a callback is unknown and may be vast. Counting it as so many operations cuts a chunk to 1,024 paths,
# which a pilot's stage fills, so that it is not called on padding.
_CALLBACK_OPERATIONS = 1 << 12


class _Trace(NamedTuple):
    jaxpr: Jaxpr
    """Its first arguments are the arrays that the function captured."""
    may_jump: bool | None
    """None if that depends on the values of its arrays."""


_traces: collections.OrderedDict[Hashable, _Trace] = collections.OrderedDict()


class Program(eqx.Module):
    """A user's function, as one call traced it. Every array that it holds or closes over is a leaf."""

    jaxpr: Jaxpr = eqx.field(static=True)
    arrays: list[Array]
    may_jump: bool = eqx.field(static=True)
    """Whether its result depends on comparing or rounding a float, other than in a function known to be continuous."""

    @property
    def shape(self) -> tuple[int, ...]:
        result: Any = self.jaxpr.outvars[0].aval
        return result.shape

    @property
    def cost(self) -> float:
        """About how many normals take as long to draw as it does to run."""
        return _operations(self.jaxpr) / _OPERATIONS_PER_NORMAL

    def is_smooth_in(self, positions: Collection[int]) -> bool:
        """Whether it has no kink or jump that moves both with those of its `arrays` and with its arguments."""
        arrays = [Variable(Roughness.SMOOTH if i in positions else Roughness.CONSTANT) for i in range(len(self.arrays))]
        noise = [Variable(Roughness.CONSTANT, is_random=True)] * (len(self.jaxpr.invars) - len(arrays))
        return roughness(self.jaxpr, [*arrays, *noise]) <= Roughness.SMOOTH

    def results(self, *arguments: Array) -> list[Array]:
        # A constant is no array before JAX 0.8.
        return [jnp.asarray(result) for result in eval_jaxpr(self.jaxpr, [], *self.arrays, *arguments)]

    def __call__(self, *arguments: Array) -> Array:
        (result,) = self.results(*arguments)
        return result


class UserFunction(eqx.Module):
    """A plain function or a callable pytree (an Equinox module, a `jax.tree_util.Partial`)."""

    parameters: list[Any]
    skeleton: tuple[Any, tuple[Any, ...]] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        if isinstance(function, UserFunction):  # As `dataclasses.replace` passes it.
            function = function.given
        if not callable(function):
            refuse(name, "a function", function)
        leaves, structure = jax.tree.flatten(function)
        leaves = [np.asarray(leaf) if isinstance(leaf, float) else leaf for leaf in leaves]
        self.parameters = [leaf for leaf in leaves if eqx.is_array(leaf)]
        self.skeleton = structure, tuple(None if eqx.is_array(leaf) else hashable(leaf) for leaf in leaves)
        self.name = name

    @property
    def given(self) -> Any:
        """The function itself."""
        return self._rebuilt(iter(self.parameters))

    def __call__(self, *arguments: Array) -> Array:
        return self._apply(*self.parameters, *arguments)

    def trace(self, *shapes: tuple[int, ...] | jax.ShapeDtypeStruct, arguments: tuple[Variable, ...] = ()) -> Program:
        """The function at arguments of the given shapes, floats unless they say otherwise."""
        inputs = [jax.ShapeDtypeStruct(s, working_dtype()) if isinstance(s, tuple) else s for s in shapes]
        return program_of(self._apply, self.parameters, inputs, arguments)

    def trace_scalar(self, *shapes: tuple[int, ...]) -> Program:
        program = self.trace(*shapes)
        if program.shape != ():
            refuse(self.name, "a function that returns a scalar, of shape ()", program.shape)
        return program

    def _rebuilt(self, arrays: Iterator[Any]) -> Any:
        structure, leaves = self.skeleton
        return jax.tree.unflatten(structure, [next(arrays) if x is None else x for x in leaves])

    def _apply(self, *arrays: Array) -> Array:
        remaining = iter(arrays)
        result = self._rebuilt(remaining)(*remaining)
        if not eqx.is_array_like(result) or jnp.iscomplexobj(result):
            refuse(self.name, "a function that returns one real array or number", result)
        return jnp.asarray(result).astype(working_dtype())


class _ByIdentity:
    """Lets a callable without a hash, such as a plain dataclass, be part of a cache key."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.function is self.function


def hashable(leaf: Any) -> Any:
    return _ByIdentity(leaf) if callable(leaf) and not isinstance(leaf, Hashable) else leaf


def program_of(
    function: Callable[..., Any], parameters: list[Any], inputs: list[Any], arguments: tuple[Variable, ...] = ()
) -> Program:
    """`function(*parameters, *inputs)`, with the parameters among the program's arrays.

    `arguments` says what is known of each input; by default it is noise.

    A function is traced at every call, so nothing that it reads can go stale. Those that compute the same share one
    jaxpr, and so every compiled program.
    """
    arguments = arguments or (NOISE,) * len(inputs)
    inputs = [*shapes_of(parameters), *inputs]
    # Under `jax.set_mesh` each operation would remember the mesh, and then refuse to run on one of its devices.
    with jax.default_matmul_precision("highest"), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        closed = jax.make_jaxpr(lambda *arrays: function(*arrays))(*inputs)
        trace = _shared(closed, inputs, arguments)
    # JAX 0.7 wraps a captured NumPy array in a class of its own, which a stage would not take for data.
    captured = [const if isinstance(const, jax.Array | np.ndarray) else np.asarray(const) for const in closed.consts]
    arrays = [*captured, *parameters]

    def value_of(index: int) -> Any:
        array = without_gradient(arrays[index]) if index < len(arrays) else None
        return None if is_traced(array) else array

    return Program(
        trace.jaxpr, arrays, _may_jump(trace.jaxpr, value_of, arguments) if trace.may_jump is None else trace.may_jump
    )


def program_on_trees(function: Callable[..., Any], *trees: Any) -> tuple[Program, Any]:
    """`function(*trees)`, from the leaves of its arguments to those of its result; and the shapes of that result."""
    (leaves, structure), results = jax.tree.flatten(shapes_of(trees)), []

    def on_leaves(*leaves: Array) -> list[Any]:
        results.append(shapes_of(result := function(*jax.tree.unflatten(structure, leaves))))
        return jax.tree.leaves(result)

    return program_of(on_leaves, [], leaves, (Variable(Roughness.CONSTANT),) * len(leaves)), results[0]


def shapes_of(tree: Any) -> Any:
    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        aval = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype)

    return jax.tree.map(shape, tree)


def programs_in(tree: Any) -> list[Program]:
    return instances_in(tree, Program)


def _operations(jaxpr: Any) -> float:
    total = 0.0
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        bodies = bodies_of(equation)
        own = max(
            (math.prod(getattr(atom.aval, "shape", ())) for atom in (*equation.invars, *equation.outvars)), default=0
        )
        if equation.primitive.name in ("pure_callback", "io_callback", "ffi_call"):
            own += _CALLBACK_OPERATIONS
        total += sum(map(_operations, bodies)) * equation.params.get("length", 1) if bodies else own
    return total


def _shared(closed: Any, inputs: list[jax.ShapeDtypeStruct], arguments: tuple[Variable, ...]) -> _Trace:
    """The first trace that computed what this one does."""

    def opened(consts: list[Array], *arrays: Array) -> Any:
        return eval_jaxpr(closed.jaxpr, consts, *arrays)

    jaxpr = jax.make_jaxpr(opened)(list(closed.consts), *inputs).jaxpr
    digest, foreign = fingerprint(jaxpr)
    key = digest, arguments, *(part if isinstance(part, Hashable) else id(part) for part in foreign)
    if (trace := _traces.pop(key, None)) is None:
        asked: list[int] = []
        may_jump = _may_jump(jaxpr, asked.append, arguments)
        trace = _Trace(jaxpr, None if asked else may_jump)
    _traces[key] = trace
    if len(_traces) > _REMEMBERED:
        _traces.popitem(last=False)
    return trace


def _may_jump(jaxpr: Jaxpr, value_of: Callable[[int], Any], arguments: tuple[Variable, ...]) -> bool:
    """`value_of` gives each array by its position, or None."""
    count = len(jaxpr.invars) - len(arguments)
    arrays = [Variable(Roughness.SMOOTH, False, functools.partial(value_of, i)) for i in range(count)]
    return roughness(jaxpr, [*arrays, *arguments]) == Roughness.JUMPING


def in_working_precision(tree: Any) -> Any:
    """Cast every number to one type, so that a Python float, an int and an array all compile alike."""

    def cast(leaf: Any) -> Any:
        if isinstance(leaf, Program | UserFunction):
            return leaf
        with np.errstate(over="ignore"):  # An overflow is caught by the checks.
            return (jnp if isinstance(leaf, jax.Array) else np).asarray(leaf, working_dtype())

    return jax.tree.map(cast, tree, is_leaf=lambda node: isinstance(node, Program | UserFunction))
